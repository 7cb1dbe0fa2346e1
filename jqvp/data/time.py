"""The one rule for which column or level of the index tells the time.

1. It is the one that `time=` names.
2. Otherwise it is an index of dates, periods or years, or of whole numbers that repeat.
3. Otherwise it is a column of dates, if the table is sorted by it.
4. Otherwise rows are taken in the table's order, unless something in the table speaks against it.

Values decide, and not whether a column is called "year" or "date".
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.dates import are_years, as_dates, from_digits, readings
from jqvp.data.layout import is_unnamed
from jqvp.data.wording import choices, listed

_LONGEST_SEASON = 12  # a count that starts again after so few rows may be the month


class Clock(NamedTuple):
    """Values that may tell the time, and whether they are a calendar's and not a mere count."""

    values: pd.Index
    calendar: bool

    @property
    def in_order(self) -> bool:
        return self.values.is_monotonic_increasing or self.values.is_monotonic_decreasing


def find_time(
    index: pd.Index, table: pd.DataFrame | None, time: Hashable | None = None
) -> pd.Index | None:
    """Each row's date or number, under its name; or None if only the table's order can tell."""
    if time is not None:
        return as_time(named_time(index, table, time))
    levels = _levels(index)
    dated = [one for one in levels if len(readings(one)) == 1 or one.dtype.kind == "m"]
    # Numbers with no name and no repeats may be those of the rows, even if they look like years.
    numbers = [one for one in levels if _is_whole(one) and (one.name or one.has_duplicates)]
    dated = dated or [one for one in numbers if _is_calendar(one)]
    if dated:
        return as_time(dated[0]) if len(dated) == 1 else None
    calendars = [clock for clock in _clocks(_columns(table)) if clock.calendar]
    if not calendars:
        counts = [one for one in numbers if one.has_duplicates]
        return as_time(counts[0]) if len(counts) == 1 else None
    # Dates that the rows do not follow may be those of something else, such as birth.
    sorted_by = [c.values for c in calendars if c.in_order and len(c.values) == len(index)]
    finest = max(sorted_by, key=pd.Index.nunique, default=None)
    if finest is None or finest.dtype.kind in "iuf":
        return None
    others = {c.values.name for c in calendars} - {values.name for values in sorted_by}
    return finest if finest.is_unique or not others else None


def named_time(index: pd.Index, table: pd.DataFrame | None, time: Hashable) -> pd.Index:
    """The column or level that `time=` names, as it stands. A level may be given by position."""
    if not isinstance(time, str | int) or isinstance(time, bool):
        raise TypeError(
            "time must be the name of a column, or of a level of the index. Put the dates in the "
            "table, and name them."
        )
    if table is not None and list(table.columns).count(str(time)) == 1:
        return pd.Index(table[str(time)])
    if time in index.names or time in range(index.nlevels):
        return index.get_level_values(time)
    names = [*([] if table is None else table.columns), *filter(None, index.names)]
    remedy = choices(str(time), map(str, names)) if names else "Pass a table that has it."
    raise ValueError(f"time={time!r} must name one column, or one level of the index. {remedy}")


def as_time(values: pd.Index) -> pd.Index:
    """Values that are known to tell the time, as dates or as numbers, which sort in its order."""
    if (dates := as_dates(values)) is not None:
        return dates
    if values.dtype.kind == "m":
        return values
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    if (unread := numbers.isna() & values.notna()).any():
        if isinstance(values, pd.CategoricalIndex) and values.ordered:
            return pd.Index(values.codes, name=values.name).where(values.notna())
        raise ValueError(
            f"{listed(values[unread][:1])} in {name_of(values)} cannot be read as a date. Convert "
            "the column with pd.to_datetime(..., format=...)."
        )
    if numbers.hasnans or not _is_whole(numbers):
        return numbers
    dates = from_digits(numbers)
    return numbers.astype("int64") if dates is None else dates


def places(times: pd.Index) -> np.ndarray:
    """The rank of each row's time among the distinct ones, from 0."""
    if times.hasnans:
        raise ValueError(
            f"Each row needs a date, but {times.isna().sum():,} have none in {name_of(times)}. "
            "Fill them in, or drop those rows."
        )
    return pd.factorize(times, sort=True)[0]


def require_order(
    index: pd.Index, table: pd.DataFrame | None, needs: str, *, either_way: bool = False
) -> pd.Index | None:
    """Refuse rows whose time is unknown, if the table casts doubt on their order.

    Args:
        index: The labels of the rows.
        table: The columns that may tell the time.
        needs: Who needs the order, for the message.
        either_way: Whether the newest row may come first.

    Returns:
        The years or dates that bear the order out, if there are any.
    """
    levels = _levels(index)
    # Row numbers in order are what any table has, however it was sorted, and say nothing.
    numbered = _is_whole(index) and index.is_unique and Clock(index, False).in_order
    found = [*_clocks(_columns(table)), *([] if numbered else _clocks(levels))]
    found = [clock for clock in found if clock.calendar] or found
    for clock in found:
        ordered = clock.in_order if either_way else clock.values.is_monotonic_increasing
        if ordered and clock.values.is_unique:
            return clock.values if clock.calendar else None
    repeating = [one for one in levels if _is_whole(one) and one.has_duplicates]
    if not found and not repeating:
        return None
    values = found[0].values if found else repeating[-1]
    fault = "repeats" if values.has_duplicates else "is out of order"
    named = "time= with its name" if values.name is None else f"time={values.name!r}"
    raise ValueError(
        f"{needs} the rows in order of time, but {name_of(values)} {fault}. If that is their time, "
        f"pass {named} when you fit. If not, name the column that is. For one series whose rows "
        "are in order already, add a column that numbers them, and name that."
    )


def name_of(values: pd.Index) -> str:
    """What a message calls a column or a level."""
    return "the index" if values.name is None else repr(values.name)


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(at) for at in range(index.nlevels)]


def _columns(table: pd.DataFrame | None) -> Iterator[pd.Index]:
    for _, column in () if table is None else table.items():
        if column.dtype.kind in "iufMOU":
            yield pd.Index(column.astype(float) if column.dtype.kind == "f" else column)


def _clocks(candidates: Iterable[pd.Index]) -> Iterator[Clock]:
    """Those that look like a time, without their gaps. Ambiguous text comes once for each way."""
    for values in candidates:
        if values.dtype.kind not in "iuf":
            found = (dates.dropna() for dates in readings(values))
            yield from (Clock(dates, True) for dates in found if dates.nunique() > 1)
        elif len(values := values.dropna()) > 2 and values.min() < values.max():
            if _is_calendar(values):
                yield Clock(values, True)
            elif _is_whole(values) and _counts(values) and not is_unnamed(values.name):
                yield Clock(values, False)


def _is_whole(values: pd.Index) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    numbers = values.dropna().to_numpy(float)
    return bool(np.all((numbers == numbers.round()) & (abs(numbers) < 2**63)))


def _is_calendar(numbers: pd.Index) -> bool:
    """Whether the numbers are like 2008, 2008.75, 200809 or 20080915."""
    numbers = numbers.dropna()
    if len(numbers) and are_years(numbers):
        return _is_whole(numbers) or _are_even(np.diff(np.unique(numbers)))
    return len(numbers) > 0 and _is_whole(numbers) and from_digits(numbers.unique()) is not None


def _counts(numbers: pd.Index) -> bool:
    """Whether whole numbers count the rows, in any order, or count up and start again."""
    values = numbers.to_numpy(float)
    if numbers.has_duplicates:
        return numbers.nunique() > _LONGEST_SEASON and _are_even(np.diff(values))
    return Clock(numbers, False).in_order or _are_even(np.diff(np.sort(values)))


def _are_even(steps: np.ndarray) -> bool:
    """Whether most steps are alike, as far as the lengths of months are."""
    usual = np.median(steps)
    return bool(np.mean(abs(steps - usual) < 0.15 * abs(usual)) > 0.7)
