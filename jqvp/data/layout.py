"""Marks that a file's layout leaves on a table: separators, titles, totals and row numbers."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jqvp.data.wording import listed

_TOTAL = r"(grand )?(totals?|sum|summe|gesamt|average|mean):?"


def is_unnamed(name: object) -> bool:
    """Whether pandas, polars or R gave this name to a column that had none."""
    return bool(re.fullmatch(r"Unnamed: \d+|index|level_0|rownames|\.\.\.1|", str(name)))


def misread(table: pd.DataFrame) -> str:
    """How to read the file again, if its header was not split or not found; or nothing."""
    first, *others = [str(name) for name in table.columns] or [""]
    if first.lower().startswith("sep="):
        return f"Its first line is 'sep=': read the file with skiprows=1, sep={first[4:] or ','!r}."
    # Where lines have more cells than the header, pandas takes the first ones as an index.
    top = table.head(10)
    labels = top.index.to_frame(index=False).select_dtypes(exclude="number").to_numpy(object)
    cells = np.column_stack([labels, top.to_numpy(object)])
    if not others and (separator := re.search("[;\t|]", first)):
        decimal = ", decimal=','" * (labels.size > 0 and separator[0] in str(cells[0, 0]))
        return f"Read the file with sep={separator[0]!r}{decimal}."
    # Under a title, the true header is a row of words above the numbers.
    words = [
        [isinstance(x, str) and bool(re.match(r"\s*[^\W\d]", x)) for x in row] for row in cells
    ]
    if cells.shape[1] > 1 and any(map(all, words)) and not all(words[-1]):
        return (
            f"Its header, {first!r}, looks like a title. Read the file with skiprows=, to begin at "
            "the line of column names."
        )
    return ""


def totals_row(table: pd.DataFrame) -> str:
    """A sentence on the last row, if it sums up the others; or nothing."""
    if len(table) < 6:
        return ""
    last = table.iloc[-1:]
    cells = [last.index[0], *last.iloc[0]]
    named = [x for x in cells if isinstance(x, str) and re.fullmatch(_TOTAL, x.strip(), re.I)]
    named = [x for x in named if not table.iloc[:-1].isin([x]).any(axis=None)]
    numbers = table.select_dtypes("number", exclude=["timedelta", "complex"]).to_numpy(
        float, na_value=np.nan
    )
    with np.errstate(all="ignore"):
        sums = np.isclose(np.nansum(numbers[:-1], axis=0), numbers[-1], 1e-5, 0)
        sums &= (numbers[-1] % 1 != 0) | (abs(numbers[-1]) > 100)  # small counts agree by chance
        # So do rounded changes, whose sum is no larger than they are, unless it has many digits.
        size = abs(numbers[-1])
        digits = size * 10 ** (2 - np.floor(np.log10(size)))
        sums &= (size > np.fmax.reduce(abs(numbers[:-1]))) | ~np.isclose(
            digits, digits.round(), 1e-9
        )
    if not named and 2 * sums.sum() < max(len(sums), 1):
        return ""
    label = f", {named[0]!r}," if named else ""
    return (
        f"The last row{label} looks like a total of the others. Remove it with table.iloc[:-1], "
        "or read the file with skipfooter=1."
    )


def layout_notes(table: pd.DataFrame | None, variables: Iterable[str]) -> list[str]:
    """Warnings of a row or a covariate that the file's layout added to the data."""
    if table is None:
        return []
    notes = [totals_row(table)]
    if counters := [name for name in variables if name.startswith("Unnamed: ")]:
        notes.append(
            f"The covariate {listed(counters)} had no name in its file, and may be row numbers. If "
            "so, read the file with index_col=0."
        )
    return notes
