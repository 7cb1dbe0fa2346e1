"""Finding a table's dates, in whichever form they come."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from jqvp.data.layout import is_unnamed, misread, totals_row

_DATE_NAMES = {"date", "dates", "year", "quarter", "month", "period", "time_period"}
_QUARTER = r"(\d{4})[-: ]?[Qq]([1-4])"
_MONTH = r"(\d{4})[-M:/](\d{1,2})"
_DAY = r"\d{4}[-/]\d{1,2}[-/]\d{1,2}([ T].*)?"
_DAY_OR_MONTH_FIRST = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}"


def split_dates(table: pd.DataFrame, date: Hashable | None) -> tuple[pd.Index | None, pd.DataFrame]:
    """The table's dates, in the order of its rows, or None; and its other columns."""
    if cause := misread(table):
        raise ValueError(f"The table was not read as columns of series. {cause}")
    if totals := totals_row(table):
        raise ValueError(totals)
    if date is not None:
        if date in table.columns:
            return _required(pd.Index(table[date])), table.drop(columns=[date])
        if date == table.index.name:
            return _required(table.index), table
        raise ValueError(f"date={date!r} is not a column. The columns are {list(table.columns)}.")

    found = {name: as_dates(pd.Index(table[name])) for name in table.columns}
    found = {name: dates for name, dates in found.items() if dates is not None}
    seen = {"the index": as_dates(table.index), **{repr(name): found[name] for name in found}}
    places = {place: dates for place, dates in seen.items() if dates is not None}
    if places:
        dates, *others = places.values()
        if not all(dates.equals(other) for other in others):
            raise ValueError(
                f"The dates in {' and in '.join(places)} differ. Join the series on their dates, "
                "and keep one column of them."
            )
        return dates, _refuse_second_dates(table.drop(columns=list(found)), dates)

    for name in table.columns:
        if str(name).lower() in _DATE_NAMES:
            _refuse_serials(pd.Index(table[name]))
            raise ValueError(
                f"The column {name!r} looks like the dates. Pass date={name!r} if it is, "
                "or rename it if it is a series."
            )
    if types.is_integer_dtype(table.index) and (table.index.name or are_years(table.index)):
        return _required(table.index), table
    if not types.is_integer_dtype(table.index):
        raise ValueError(
            f"The table's index, which starts with {table.index[0]!r}, is not one of dates. "
            "Convert it with pd.to_datetime(..., format=...), or, if the rows are in order of "
            "time, use table.reset_index(drop=True)."
        )
    return None, table


def as_dates(values: pd.Index) -> pd.Index | None:
    """Values as a DatetimeIndex or a PeriodIndex, or None if they are not dates.

    Text is read only where the year comes first, because 01/02/2000 has two meanings.
    """
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        return values
    known = values.dropna() if values.nlevels == 1 else values[:0]
    if types.is_numeric_dtype(values) or known.empty:
        return None
    kind = types.infer_dtype(known.astype(object))
    form = None
    if kind == "string":
        first = known[0].strip()
        if re.fullmatch(_DAY_OR_MONTH_FIRST, first):
            raise ValueError(
                f"Dates such as {first!r} may have the day or the month first. Convert them with "
                "pd.to_datetime(..., format=...)."
            )
        form = next((form for form in (_QUARTER, _MONTH, _DAY) if re.fullmatch(form, first)), None)
    if form is None and kind not in ("date", "datetime", "datetime64"):
        return None
    try:
        return _read(values.astype(object), form)
    except (ValueError, OverflowError) as error:
        odd = [value for value in known if form and not re.fullmatch(form, value.strip())]
        cause = f"{odd[0]!r} is none" if odd else re.split(r"\n|\. You might", str(error))[0]
        raise ValueError(
            f"{values.name or 'The index'} starts with the date {str(known[0])!r}, but not all "
            f"of it can be read as dates: {cause.rstrip('.')}. Correct or remove that row."
        ) from None


def _read(values: pd.Index, form: str | None) -> pd.Index:
    if form in (_QUARTER, _MONTH):
        unit, joined = ("Q", r"\1Q\2") if form == _QUARTER else ("M", r"\1-\2")
        dates = pd.PeriodIndex(values.str.strip().str.replace(form, joined, regex=True), freq=unit)
    else:
        dates = (
            pd.to_datetime(values.str.strip(), format="ISO8601") if form else pd.to_datetime(values)
        )
    if dates.dropna().year.min() < 1:
        raise ValueError("there is no year 0")
    return dates


def _refuse_second_dates(table: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """Some exports give each date twice, the second time in words."""
    for name, first in table.iloc[0].items():
        if isinstance(first, str) and re.search(r"[A-Za-z]{3}.*\d{4}", first):
            raise ValueError(
                f"{name!r} holds text such as {first!r}, and the dates are already in "
                f"{dates.name or 'the index'!r}. Drop it with table.drop(columns={name!r})."
            )
    return table


def _required(values: pd.Index) -> pd.Index:
    """Values that are known to tell the time. Whole numbers may be 2008, 200809 or 20080915."""
    dates = as_dates(values)
    if dates is not None:
        return dates
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.isna().any() or (numbers % 1 != 0).any():
        wrong = values[numbers.isna() | (numbers % 1 != 0)][0]
        raise ValueError(
            f"{wrong!r} in {values.name!r} cannot be read as a date. Convert the column with "
            "pd.to_datetime(..., format=...)."
        )
    numbers = numbers.astype("int64")
    for digits, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if are_years(numbers // digits):
            stamps = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
            if not stamps.isna().any():
                return stamps.to_period("M") if digits == 100 else stamps
    if len(set(np.diff(numbers.sort_values()))) > 1:
        _refuse_serials(numbers)
    return numbers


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
                f"it, or pass date={name!r}. For a trend, pass exog={name!r}."
            )


def _are_dates(values: np.ndarray) -> bool:
    """Whether whole numbers read as 20080930 does, or are midnights in seconds."""
    stamps = pd.to_datetime(pd.Index(values).map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    return (not stamps.hasnans and are_years(stamps.year)) or not any(values % 86_400)


def _refuse_serials(values: pd.Index) -> None:
    """Spreadsheets count days from 1899, so 20,000 is in 1954 and 60,000 in 2064."""
    if not types.is_numeric_dtype(values) or len(values) < 6:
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


def are_years(numbers: pd.Index) -> bool:
    return bool(numbers.min() >= 1700 and numbers.max() <= 2200)
