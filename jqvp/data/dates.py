"""Read values as dates: pandas' own types, text, and whole numbers such as 200809."""

import numpy as np
import pandas as pd

# How statistical offices, Stata and spreadsheets write what pandas knows in another spelling.
_SPELLINGS = {
    r"^(\d{4})[-: ]?Q([1-4])$": r"\1Q\2",
    r"^Q([1-4])\W?(\d{4})$": r"\2Q\1",
    r"^(\d{4})[-: ]?[M:](\d\d?)$": r"\1-\2",
    r"^([A-Z]{3,9})-(\d\d)$": r"1 \1 \2",
}
_NUMBER = r"[\d\s,]*\.?[\d\s,]*"  # pandas would take 1999.5 for May 1999
_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.]"


def readings(values: pd.Index) -> list[pd.Index]:
    """Each way to read the values as timestamps or periods, with NaT for any that is none.

    There is no way if they are not dates. There are several for text such as 01/02/2000, unless
    some row shows which number is the day, and for years of two digits that fit either century.
    """
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        return [values]
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(object)
    if values.nlevels > 1 or values.dtype.kind not in "OUM":
        return []
    kind = pd.api.types.infer_dtype(values.dropna().astype(object))
    if kind not in ("string", "date", "datetime", "datetime64"):
        return []
    codes, distinct = pd.factorize(values.astype(object))
    found = _from_text(distinct) if kind == "string" else [_timestamps(distinct)]
    return [
        dates.take(codes, fill_value=pd.NaT).rename(values.name)
        for dates in found
        if dates.notna().mean() >= 0.5
    ]


def as_dates(values: pd.Index) -> pd.Index | None:
    """The one reading of the values as dates, or None if they are not dates."""
    if not (found := readings(values)):
        return None
    dates, first = found[0], str(values.dropna()[0]) if values.notna().any() else ""
    if len(found) > 1:
        raise ValueError(
            f"Dates such as {first!r} may have the day or the month first, or lie in either "
            "century. Convert them with pd.to_datetime(..., format=...)."
        )
    if (unread := dates.isna() & values.notna()).any():
        raise ValueError(
            f"{values.name or 'The index'} starts with the date {first!r}, but not all of it can "
            f"be read as dates: {values[unread][0]!r} is none. Correct or remove that row."
        )
    return dates


def from_digits(numbers: pd.Index) -> pd.Index | None:
    """Whole numbers as months if all are like 200809, or as days if all are like 20080915."""
    for digits, form in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if are_years(numbers // digits):
            text = numbers.astype("int64").astype(str)
            stamps = pd.to_datetime(text, format=form, errors="coerce")
            if not stamps.hasnans:
                return stamps.to_period("M") if digits == 100 else stamps
    return None


def are_years(numbers: pd.Index) -> bool:
    return bool(numbers.min() >= 1700 and numbers.max() <= 2200)


def _from_text(texts: pd.Index) -> list[pd.Index]:
    # The first text decides, so that a long column of other words costs nothing.
    unit = _unit(_respelt(texts[:1]))
    if unit is None:
        return []
    texts = _respelt(texts)
    texts = texts.where(texts.str.contains(r"\d"))  # pandas reads "today" too
    if unit in ("Q", "M"):
        return [pd.PeriodIndex([_period(text, unit) for text in texts], freq=unit)]
    # The day comes first only if the second number can be the month, and the other way round.
    pairs = texts.str.extract(_DAY_AND_MONTH).astype(float)
    orders = [bool(at) for at in (0, 1) if pairs[at].max() <= 12] or [False]
    found = [_timestamps(texts, dayfirst) for dayfirst in orders]
    if not texts.str.contains(r"\d{4}", na=False).any():
        today, century = pd.Timestamp.now(found[0].tz), pd.DateOffset(years=100)
        found += [dates.where(~(dates > today), dates - century) for dates in found]
    return [dates for at, dates in enumerate(found) if not any(map(dates.equals, found[:at]))]


def _respelt(texts: pd.Index) -> pd.Index:
    texts = texts.str.strip().str.upper()
    for theirs, ours in _SPELLINGS.items():
        texts = texts.str.replace(theirs, ours, regex=True)
    return texts


def _unit(first: pd.Index) -> str | None:
    """pandas' letter for the length of time that a text names, if that is a part of a year."""
    period = _period(first[0])
    if period is pd.NaT or first.str.fullmatch(_NUMBER)[0] or period.freqstr[0] == "Y":
        return None
    return period.freqstr[0]


def _period(text: str, unit: str | None = None) -> pd.Period:
    try:
        period = pd.Period(text, unit)
    except (ValueError, OverflowError):
        return pd.NaT
    return period if period.year >= 1000 else pd.NaT  # "May" and "10:30" get the year 1


def _timestamps(values: pd.Index, dayfirst: bool = False) -> pd.Index:
    options = {"format": "mixed", "dayfirst": dayfirst, "errors": "coerce"}
    try:
        return pd.to_datetime(np.asarray(values, object), **options)
    except ValueError:  # the offsets differ, as those of summer and winter do
        return pd.to_datetime(np.asarray(values, object), utc=True, **options)
