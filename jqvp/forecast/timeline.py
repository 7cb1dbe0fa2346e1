"""Evenly spaced dates: checking that none is skipped, finding one, and going on past the last."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jqvp.data.dates import are_years, as_dates

_DAY = pd.Timedelta(days=1)
# The longest regular closures of a market, such as the Chinese New Year, last about 11 days.
_LONGEST_HOLIDAY = 14
_PERIODS = {
    ("day", 1): "day",
    ("week", 1): "week",
    ("month", 1): "month",
    ("month", 3): "quarter",
    ("month", 12): "year",
}


@dataclass(frozen=True)
class Timeline:
    """The dates of a table's rows, oldest first.

    Attributes:
        index: Timestamps, periods or whole numbers.
        unit: What the dates count. A "tick" is any fixed length of time.
        step: The units from one row to the next: 3 months for quarters.
    """

    index: pd.Index
    unit: Literal["number", "month", "week", "day", "tick"]
    step: Any

    @classmethod
    def of(cls, index: pd.Index) -> "Timeline":
        """Work out the spacing of at least two ascending dates, and refuse any break in it."""
        timeline = cls(index, *_spacing(index))
        timeline._refuse_breaks()
        return timeline

    def __len__(self) -> int:
        return len(self.index)

    @property
    def order(self) -> str:
        """What a report adds after the first and the last row, if these have no dates."""
        undated = self.unit == "number" and not (self.index.name or are_years(self.index))
        return ", in the table's order (time= names a column of dates)" * undated

    def label(self, position: int) -> str:
        """The date of a row, for a message."""
        return label(self.index[position])

    def period(self, date: Any) -> str:
        """A date as the year, quarter or month that its row stands for, if that is one."""
        unit = {1: "M", 3: "Q", 12: "Y"}.get(self.step) if self.unit == "month" else None
        if unit is None or not isinstance(date, pd.Timestamp):
            return label(date)
        return str(date.tz_localize(None).to_period(unit))

    def ahead(self, horizon: int, average: bool = False) -> str:
        """Such as "4 quarters ahead", or "average over the next 4 quarters"."""
        period = _PERIODS.get((self.unit, self.step), "period")
        if horizon == 1:
            return f"1 {period} ahead"
        return (
            f"average over the next {horizon} {period}s"
            if average
            else f"{horizon} {period}s ahead"
        )

    def after(self, position: int, count: int) -> pd.Index:
        """The `count` dates that follow a row: those of the sample, and then future ones."""
        known = self.index[position + 1 : position + 1 + count]
        if len(known) == count:
            return known
        try:
            return known.append(self._future(count - len(known))).rename(self.index.name)
        except (ValueError, OverflowError):
            raise ValueError(
                f"The calendar ends less than {count:,} steps after {self.label(position)}."
            ) from None

    def position(self, date: Any, what: str) -> int:
        """The row of a date in the sample. Any day of a month finds that month's row."""
        found = int(self.positions([date], what, ahead=0)[0])
        if found < 0:
            raise ValueError(
                f"{what}={date!r} is not a date of the sample, which runs from {self.label(0)} "
                f"to {self.label(-1)}."
            )
        return found

    def positions(self, dates: Any, what: str, ahead: int) -> np.ndarray:
        """The rows of dates, among the sample and `ahead` more; -1 for those not among them."""
        known = self.after(-1, len(self) + ahead)
        return pd.Index(self._slots(known)).get_indexer([self._slot(d, what) for d in dates])

    def _slot(self, date: Any, what: str) -> Any:
        if self.unit == "number":
            if not str(date).lstrip("-").isdigit():
                raise ValueError(
                    f"{what} has {date!r}, but the table has no dates: its rows are numbered "
                    f"from {self.label(0)} to {self.label(-1)}."
                )
            return int(date)
        try:
            first, last = self._slots(_first_and_last_moment(date, self.index))
        except (ValueError, TypeError, OverflowError):
            raise ValueError(
                f"{what} has {date!r}, which is not a date such as {self.label(-1)!r}."
            ) from None
        if first != last and self.unit != "tick":
            raise ValueError(
                f"{what} has {date!r}, which spans several rows. Give one date, such as "
                f"{self.label(-1)!r}."
            )
        return first

    def _slots(self, dates: pd.Index) -> np.ndarray:
        """A whole number for each date, which is the same for all dates of one row."""
        if self.unit == "number":
            return dates.to_numpy()
        if isinstance(self.index, pd.PeriodIndex):
            periods = (
                dates if isinstance(dates, pd.PeriodIndex) else dates.to_period(self.index.freq)
            )
            return periods.asi8
        if self.unit == "tick":
            return _instants(dates, self.index.tz).as_unit(self.index.unit).asi8
        stamps = wall_clock(dates)
        if self.unit == "month":
            return _months(stamps) // self.step
        days = (stamps.normalize() - wall_clock(self.index)[0].normalize()).days.to_numpy()
        return days if self.unit == "day" else np.round(days / (7 * self.step)).astype(int)

    def _refuse_breaks(self) -> None:
        if self.unit == "day" and len(_weekdays(self.index)) < 7:
            days = np.diff(self._slots(self.index))
            steps = np.where(days > _LONGEST_HOLIDAY, 2, np.minimum(days, 1))
        elif self.unit == "number":
            steps = np.diff(self.index) / self.step
        elif self.unit == "tick":
            steps = np.diff(_instants(self.index, None)) / self.step
        elif self.unit == "month":
            steps = np.diff(_months(wall_clock(self.index))) / self.step
        else:
            days = np.diff(wall_clock(self.index)) / _DAY
            steps = np.round(days / (7 * self.step if self.unit == "week" else 1))
        if np.all(steps == 1):
            return
        row = int(np.argmax(steps != 1))
        pair = f"{self.label(row)} is followed by {self.label(row + 1)}"
        if steps[row] < 1:
            raise ValueError(
                f"{pair}, which falls in the same period. Keep one row for each period, or, if "
                "uneven rows are what you want to lag, remove the dates."
            )
        skipped = label(self._future(1, row)[0])
        raise ValueError(
            f"The dates skip {skipped}: {pair}, so the lags would be wrong. Add the missing "
            "rows, or use only the rows on one side of the gap."
        )

    def _future(self, count: int, position: int = -1) -> pd.Index:
        steps = np.arange(1, count + 1)
        if self.unit == "number":
            return pd.Index(self.index[position] + self.step * steps)
        stamps = wall_clock(self.index)
        last = stamps[position]
        if self.unit == "tick":
            last = (
                stamps[position] if isinstance(self.index, pd.PeriodIndex) else self.index[position]
            )
            future = [last + self.step * int(k) for k in steps]
        elif self.unit == "month":
            future = [_months_later(last, self.step * int(k), stamps) for k in steps]
        elif self.unit == "week":
            usual_day = int(np.bincount(stamps.day_of_week).argmax())
            last += _DAY * ((usual_day - last.day_of_week + 3) % 7 - 3)
            future = [last + _DAY * int(7 * self.step * k) for k in steps]
        else:
            days = pd.date_range(last + _DAY, periods=7 * count)
            future = days[days.day_of_week.isin(_weekdays(self.index))][:count]
        dates = pd.DatetimeIndex(future)
        if isinstance(self.index, pd.PeriodIndex):
            return dates.to_period(self.index.freq)
        if dates.tz is None:
            dates = dates.tz_localize(self.index.tz, ambiguous=True, nonexistent="shift_forward")
        return dates.as_unit(self.index.unit)


def label(date: Any) -> str:
    """A date as people write it, with no time of day at midnight."""
    if isinstance(date, pd.Timestamp) and date == date.normalize():
        return str(date.date())
    return str(date)


def wall_clock(dates: pd.Index) -> pd.Index:
    """Dates as plain timestamps in their own time zone; whole numbers stay as they are."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    return dates.tz_localize(None) if isinstance(dates, pd.DatetimeIndex) else dates


def _instants(dates: pd.Index, zone: Any) -> pd.DatetimeIndex:
    """Dates as plain timestamps in UTC, in which no hour is skipped or repeated."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    dates = dates.tz_localize(zone) if dates.tz is None else dates
    return dates if dates.tz is None else dates.tz_convert(None)


def _spacing(index: pd.Index) -> tuple[Any, Any]:
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return "number", int(_commonest(np.diff(index)))
    stamps = wall_clock(index)
    gap = pd.Timedelta(_commonest(np.diff(stamps)))
    days = round(gap / _DAY)
    if days >= 28 and (days % 7 or np.any(np.diff(stamps) % gap)):
        return "month", int(_commonest(np.diff(_months(stamps))))
    if days and days % 7 == 0:
        return "week", days // 7
    return ("day", 1) if gap == _DAY else ("tick", gap)


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _months(stamps: pd.DatetimeIndex) -> np.ndarray:
    return (12 * stamps.year + stamps.month - 1).to_numpy()


def _weekdays(index: pd.Index) -> np.ndarray:
    """The days of the week on which there is usually a row."""
    counts = np.bincount(wall_clock(index).day_of_week, minlength=7)
    return np.flatnonzero(counts > counts.max() / 4)


def _months_later(last: pd.Timestamp, months: int, stamps: pd.DatetimeIndex) -> pd.Timestamp:
    """A date some months on, at the place in its month that the sample's dates have."""
    first = last.replace(day=1) + pd.DateOffset(months=months)
    if stamps.is_month_end.all():
        return first + pd.offsets.MonthEnd(0)
    if stamps.day.nunique() > 1 and stamps.day_of_week.max() < 5:
        if stamps.day.min() > 20:
            return first + pd.offsets.BMonthEnd(1)
        if stamps.day.max() < 7:
            return first + pd.offsets.BMonthBegin(0)
    return first.replace(day=min(int(np.median(stamps.day)), first.days_in_month))


def _first_and_last_moment(date: Any, like: pd.Index) -> pd.DatetimeIndex:
    if isinstance(date, str | int | np.integer):
        read = as_dates(pd.Index([str(date)]))
        date = pd.Period(str(date)) if read is None else read[0]
    if not isinstance(date, pd.Period):
        return pd.DatetimeIndex([date, date])
    if isinstance(like, pd.PeriodIndex) and date.freqstr[0] == like.freqstr[0]:
        date = pd.Period(str(date), freq=like.freq)  # "2008Q3" means the table's own fiscal quarter
    return pd.DatetimeIndex([date.start_time, date.end_time])
