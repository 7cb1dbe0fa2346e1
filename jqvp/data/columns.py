"""Decide what one column holds: numbers, categories, or something that needs the user's care."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jqvp.data.wording import listed

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date", "period", "time"}
_DURATIONS = {"timedelta64", "timedelta"}

# Up to this many numbers in a categorical column are taken for codes, as of a rating or a decile.
_MOST_CODES = 10
_VALUE_LABELS = (
    "If it is a number with value labels from Stata or SPSS, read the file with "
    "convert_categoricals=False, and make gaps of any codes for missing answers."
)

# Digits with any separators, sign, exponent, currency, per cent, short unit or brackets.
_NUMBER_TEXT = re.compile(
    r"[(\s]*[-+−–]?\s*[$€£¥]?\s*[-+−–]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%‰$€£¥]?[-−–]?[)\s]*"
    r"( [A-Za-z]{1,3})?"
)
# Negative numbers as accountants, ledgers and typesetters write them.
_MINUS_FORMS = (r"\((.*)\)", r"^\s*(.*\d.*)[-−–]\s*$", r"[−–]\s*(.*)")
_DATE_TEXT = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d{4}[-/](0[1-9]|1[0-2])"
    r"|\d{4}[- :]?[QqMm]\d\d?|[Qq][1-4][- ]?\d{4}|(\d\d?[- ])?(?i:jan|feb|mar|apr|may|jun|jul|aug"
    r"|sep|oct|nov|dec)[a-z]*[- ](\d\d?, )?(\d{4}|\d\d))([T ]\d\d?:\d\d.*)?\s*"
)


def holds_numbers(column: pd.Series) -> bool:
    """Whether the values are real numbers or booleans, however they are stored."""
    if column.dtype.kind in "biuf":
        return True
    return infer_dtype(column, skipna=True) in _NUMBERS or bool(column.isna().all())


def gaps_of(column: pd.Series) -> np.ndarray:
    """Mark the missing values. Empty or blank text is one, as it is in Stata and SPSS."""
    if column.dtype.kind == "f":  # Nullable floats can hold a NaN that `isna` passes over.
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    gaps = column.isna().to_numpy(dtype=bool)
    if column.dtype.kind in "OSU" and (blanks := [*filter(is_blank, _distinct(column))]):
        return gaps | column.astype(object).isin(blanks).to_numpy(dtype=bool)
    return gaps


def is_blank(value: Any) -> bool:
    """Whether it is text that holds nothing but white space."""
    return isinstance(value, str | bytes) and not value.strip()


def blanks_as_gaps(column: pd.Series) -> pd.Series:
    """The column with pandas' own missing value in place of empty or blank text."""
    return column.mask(gaps_of(column)) if column.dtype.kind in "OSU" else column


def as_numbers(column: pd.Series, name: str) -> np.ndarray:
    """A new float64 vector with NaN for gaps, or an error that says what the column holds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if holds_numbers(column := blanks_as_gaps(column)):
        return column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64, copy=True)
    refuse_disguised(column, name)
    raise ValueError(f"{name!r} must hold numbers, but it holds {listed(_distinct(column), 3)}.")


def refuse_disguised(column: pd.Series, name: str) -> None:
    """Refuse a column that is not numeric, yet is no set of categories either."""
    kind = infer_dtype(column, skipna=True)
    if kind in _DURATIONS:
        raise ValueError(
            f"{name!r} holds durations. Give them a unit: table[{name!r}] / pd.Timedelta(days=1)."
        )
    if kind == "complex":
        raise ValueError(f"{name!r} holds complex numbers. Pass their real part or their modulus.")
    values = _distinct(column)
    texts = [str(value) for value in values[:2000]]
    if kind in _DATES or _mostly(_DATE_TEXT, texts):
        raise ValueError(
            f"{name!r} holds dates, such as {texts[0]!r}, which cannot enter a regression as they "
            f"are. Make them the index, with table.set_index({name!r}), or derive a number from "
            f"them, such as pd.to_datetime(table[{name!r}]).dt.year."
        )
    if _mostly(_NUMBER_TEXT, texts):
        words = [value for value in values if isinstance(value, str)]
        if isinstance(column.dtype, pd.CategoricalDtype) and _has_numbers(values):
            raise ValueError(_labelled(name, values))
        labels = f" {_VALUE_LABELS}" if _has_numbers(values) else ""
        raise ValueError(_numbers_as_text(name, words or texts) + labels)


def refuse_labelled(column: pd.Series, name: str) -> None:
    """Refuse a categorical column that seems to be a number with value labels.

    pandas makes categories of any variable that has labels, though they cover two of its codes or
    none that occurs. In the second case only the type is left to tell by: Stata's categories are
    ordered and ascending, and SPSS's are floats.
    """
    used = column.cat.remove_unused_categories().cat.categories
    if used.dtype.kind in "iuf":
        as_read = used.dtype.kind == "f" or (column.cat.ordered and used.is_monotonic_increasing)
        if as_read and len(used) > _MOST_CODES:
            raise ValueError(_labelled(name, list(used)))
    elif _has_numbers(list(used)) and _mostly(_NUMBER_TEXT, list(map(str, used))):
        raise ValueError(_labelled(name, list(used)))


def _has_numbers(values: list[Any]) -> bool:
    return any(isinstance(value, Real) for value in values)


def _labelled(name: str, values: list[Any]) -> str:
    words = [value for value in values if isinstance(value, str)]
    return (
        f"{name!r} is categorical, but holds {len(values) - len(words):,} different numbers"
        f"{f' beside {listed(words, 3)}' if words else ''}. {_VALUE_LABELS} If you do want a dummy "
        f"for each value, write C({quoted(name)}) in a formula."
    )


def _numbers_as_text(name: str, texts: list[str]) -> str:
    odd = [text for text in texts if not _parses(text)]
    example = (odd or texts)[0]
    numbers = [text for text in odd[:2000] if _NUMBER_TEXT.fullmatch(text[:60])]
    signed = [
        (text, form) for form in _MINUS_FORMS for text in numbers if re.search(form, text[:60])
    ]
    if signed:
        remedy = (
            f"{signed[0][0]!r} is a negative number: give it a plain minus with table[{name!r}]"
            f".str.replace(r'{signed[0][1]}', r'-\\1', regex=True), and then use pd.to_numeric"
        )
    elif not odd:
        remedy = f"Convert it with pd.to_numeric(table[{name!r}])"
    elif example not in numbers:
        remedy = f"If that marks a gap, read the file with na_values=[{example!r}]"
    elif "%" in example:
        remedy = f"Convert it with pd.to_numeric(table[{name!r}].str.rstrip('% '))"
    elif re.fullmatch(r"[-+\d.,\s]*,\d+(\.\d+)?\s*", example[:60]):
        remedy = "Read the file with decimal=',' or with thousands=',', whichever the comma means"
    else:
        remedy = (
            "Remove the symbols, but not the sign, the decimal mark or what a unit multiplies by, "
            "and convert it with pd.to_numeric"
        )
    return (
        f"{name!r} holds numbers that were read as text, such as {example!r}. {remedy}. If they "
        f"are codes for categories, write C({quoted(name)}) in a formula."
    )


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if name.isidentifier() else f"`{name}`"


def _distinct(column: pd.Series) -> list[Any]:
    present = column.dropna()
    try:
        return list(present.unique())
    except TypeError:  # lists, dicts and the like
        raise ValueError(
            f"{column.name!r} must have one plain value in each row, but holds {present.iloc[0]!r}."
        ) from None


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text[:60])) for text in texts) >= max(len(texts), 1)


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
