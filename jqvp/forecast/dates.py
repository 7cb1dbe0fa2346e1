"""Take the time off a table of series, and refuse a series that only tells the time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jqvp.data.dates import are_years, as_dates, from_digits
from jqvp.data.layout import is_unnamed, misread, totals_row
from jqvp.data.time import as_time, find_time, name_of, require_order

ONE_UNIT = (
    "If the table stacks several countries or firms, fit each by itself, or give each of their "
    "series a column with table.pivot(...) or table.unstack(...)."
)


def split_time(table: pd.DataFrame, time: Hashable | None) -> tuple[pd.Index | None, pd.DataFrame]:
    """The rows' dates or whole numbers, or None; and the table's other columns.

    Series have one row for each period, and any break in that is refused later. So here a column
    of dates needs no sorted rows to show that it is the time, nor an index any repeats.
    """
    if cause := misread(table):
        raise ValueError(f"The table was not read as columns of series. {cause}")
    if totals := totals_row(table):
        raise ValueError(totals)
    index = table.index
    if time is not None:
        table, times = table.drop(columns=str(time), errors="ignore"), find_time(index, table, time)
    elif columns := _date_columns(table):
        table, times = table.drop(columns=[one.name for one in columns]), _agreed(index, columns)
    elif (times := find_time(index, None)) is None and index.nlevels == 1:
        as_dates(index)  # refuses dates that can be read in two ways
        if index.dtype.kind in "iu" and (index.name or are_years(index)):
            times = as_time(index)
    return None if times is None else _in_periods(times), table


def order_of_table(table: pd.DataFrame) -> pd.Index | None:
    """Check that undated rows may be taken as they stand; give any years that bear that out.

    The table has only the columns that are not modelled, since a series may hold any numbers.
    """
    if table.index.nlevels > 1 or table.index.has_duplicates:
        raise ValueError(
            "The table's index has several levels or repeats a label, and it is not clear what in "
            f"it tells the time. Name the level or column that does with time=. {ONE_UNIT}"
        )
    if table.index.dtype.kind not in "iu":
        raise ValueError(
            f"The table's index, which starts with {table.index[0]!r}, is not one of dates. "
            "Convert it with pd.to_datetime(..., format=...), or name a column with time=. If it "
            "is one series in order of time, use table.reset_index(drop=True)."
        )
    for _, column in table.items():
        if not column.is_monotonic_increasing:
            _refuse_serials(pd.Index(column))
    return require_order(pd.RangeIndex(len(table)), table, "Lags and leads need")


def _date_columns(table: pd.DataFrame) -> list[pd.Index]:
    """The columns of dates, but for one that never changes, such as the day of an export."""
    texts = (column for _, column in table.items() if column.dtype.kind in "MOU")
    found = (as_dates(pd.Index(column)) for column in texts if column.astype(str).nunique() > 1)
    return [dates for dates in found if dates is not None]


def _agreed(index: pd.Index, columns: list[pd.Index]) -> pd.Index:
    """Some exports give each date twice."""
    levels = (as_dates(index.get_level_values(at)) for at in range(index.nlevels))
    first, *others = found = [*(dates for dates in levels if dates is not None), *columns]
    if not all(first.equals(other) for other in others):
        raise ValueError(
            f"The dates in {' and in '.join(map(name_of, found))} differ. Join the series on their "
            "dates and keep one column of them, or say which dates the rows with time=."
        )
    return first


def _in_periods(times: pd.Index) -> pd.Index:
    """Dates, or whole numbers that count periods. Nothing else can be stepped into the future."""
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or times.hasnans:
        return times
    if times.dtype.kind not in "iu":
        raise ValueError(
            f"{name_of(times)} holds values such as {times[1]}, and series need dates or whole "
            "numbers. Convert it with pd.to_datetime(..., format=...), or number the periods."
        )
    if len(set(np.diff(times.sort_values()))) > 1:
        _refuse_serials(times)
    return times


def refuse_clocks(table: pd.DataFrame) -> None:
    """Refuse a series, given in order of time, that only counts the rows or tells their dates."""
    for name, column in table.items():
        values = column.dropna().to_numpy()
        _refuse_serials(pd.Index(values, name=name))
        steps = np.diff(values)
        even = abs(steps - np.median(steps)) <= 1e-4 * abs(steps)
        steady = len(steps) > 5 and abs(np.sign(steps).sum()) == len(steps) and even.mean() > 0.7
        whole = (values % 1 == 0).all() and len(set(values)) == len(values)
        if steady or (whole and (is_unnamed(name) or _are_dates(values))):
            raise ValueError(
                f"The column {name!r} counts the rows or tells the time, and is no series. Drop "
                f"it, or pass time={name!r}. For a trend, pass exog={name!r}."
            )


def _are_dates(values: np.ndarray) -> bool:
    """Whether whole numbers read as 200809 or 20080930 does, or are midnights in seconds."""
    return from_digits(pd.Index(values)) is not None or not any(values % 86_400)


def _refuse_serials(values: pd.Index) -> None:
    """Spreadsheets count days from 1899, so 20,000 is in 1954 and 60,000 in 2064."""
    if values.dtype.kind not in "iuf" or len(values) < 6:
        return
    days = np.sort(values.to_numpy(float, na_value=np.nan))
    steps = np.diff(days)
    spans = [(26, 35), (88, 94), (363, 368)] + [(1, 1), (7, 7)] * int(days[0] >= 20_000)
    share = max(np.mean((steps >= low) & (steps <= high)) for low, high in spans)
    if share > 0.7 and steps.min() > 0 and days[0] > 0 and days[-1] < 60_000 and not any(days % 1):
        name = "table.index" if values.name is None else f"table[{values.name!r}]"
        raise ValueError(
            f"{name} holds dates as a spreadsheet's serial numbers, such as {days[0]:.0f}. Convert "
            f"them with pd.to_datetime({name}, unit='D', origin='1899-12-30')."
        )
