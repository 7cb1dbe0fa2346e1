"""Faults that only show in the finished arrays: gaps, infinities and constants."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jqvp.data.wording import listed, rows

# A range this small beside the values themselves is rounding error.
_ROUNDING = 4 * np.finfo(np.float64).eps
# Squares of values beyond this, or of ranges below its inverse, leave the range of float64.
_LARGEST = 1e140


def complete_rows(gaps: Mapping[str, np.ndarray], missing: str) -> tuple[np.ndarray | None, str]:
    """Which rows to keep (None for all), and a note on the others, from each column's gaps."""
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    if not counts:
        return None, ""
    kept = ~np.logical_or.reduce([gaps[name] for name in counts])
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    detail = ", ".join(f"{name}: {counts[name]:,}" for name in worst[:20])
    detail += f", and {len(worst) - 20} more columns" if len(worst) > 20 else ""
    share = f"{(~kept).sum():,} of {rows(len(kept))}"
    if not kept.any():
        raise ValueError(f"Every row has a missing value (NaN). Counts by column: {detail}.")
    if missing == "raise":
        raise ValueError(
            f"Values are missing (NaN) in {share}. Counts by column: {detail}. Fill them in, or "
            "pass missing='drop' to leave those rows out."
        )
    return kept, f"Dropped {share} with missing values ({detail})."


def refuse_infinite(values: np.ndarray, names: Sequence[str], index: pd.Index) -> None:
    """Refuse a matrix that holds an infinite value, naming its column and row."""
    infinite = np.isinf(values)
    if infinite.any():
        j = int(infinite.any(axis=0).argmax())
        raise ValueError(
            f"{names[j]!r} is infinite in {rows(infinite[:, j].sum())}, first at row "
            f"{listed([index[infinite[:, j].argmax()]])}. Correct or remove those rows."
        )


def constant_columns(X: np.ndarray, weights: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Mark the columns that have one value in all the rows that count."""
    counted = X if weights.all() else X[weights > 0]
    low, high = counted.min(axis=0), counted.max(axis=0)
    size = np.maximum(-low, high)
    constant = high - low <= _ROUNDING * size
    extreme = ~constant & ((size > _LARGEST) | (high - low < 1 / _LARGEST))
    if extreme.any():
        j = int(extreme.argmax())
        raise ValueError(
            f"{names[j]!r} runs from {low[j]:g} to {high[j]:g}, too extreme to compute with. "
            "Change its units, or replace the value if it is a code for a gap."
        )
    return constant
