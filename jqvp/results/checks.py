"""Checks of arguments against a fit: its levels, and its rows."""

from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.arguments import probability
from jqvp.memory import require_memory


def level_position(levels: np.ndarray, tau: Any) -> int:
    """Where a fitted level stands. It may be rounded as the reports print it."""
    distance = np.abs(levels - probability("A quantile level", tau))
    if distance.min() > 5e-4 * tau:
        fitted = ", ".join(f"{level:.4g}" for level in levels)
        raise ValueError(f"The level {tau} was not fitted. Choose from {fitted}, or fit again.")
    return int(distance.argmin())


def nearest_levels(levels: np.ndarray, wanted: tuple[float, ...]) -> np.ndarray:
    """The positions of a few levels to show: all of them, or those nearest to `wanted`."""
    if len(levels) <= len(wanted):
        return np.arange(len(levels))
    spanned = np.clip(wanted, levels[0], levels[-1])
    nearest = np.unique(np.abs(levels[:, None] - spanned).argmin(axis=0))
    if len(nearest) == len(wanted):
        return nearest
    return np.linspace(0, len(levels) - 1, len(wanted)).round().astype(int)


def row_values(name: str, values: Any, rows: int, index: pd.Index | None) -> np.ndarray:
    """One number for each row, never paired with the rows against their labels."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    try:
        if isinstance(values, pd.Series):
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if numbers.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} needs one value for each of the {rows} rows, but has shape {numbers.shape}."
        )
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        raise ValueError(
            f"{name} and the rows have different indexes. Align them, or pass "
            f"{name}.to_numpy() to pair them by position."
        )
    return numbers.reshape(rows)


def points(at: Any, grid: Any, rows: int, index: pd.Index | None) -> np.ndarray:
    """Where to evaluate the rows' distributions: (rows, 1) for `at`, or (1, m) for `grid`."""
    if at is not None and grid is not None:
        raise ValueError("Give at=, with a value for each row, or grid=, but not both.")
    if grid is not None:
        if np.ndim(grid) != 1 or not len(grid) or pd.isna(np.asarray(grid)).any():
            raise ValueError("grid must be a list of values with no gaps, such as np.arange(9).")
        require_memory(64 * rows * len(grid), "This grid", "Use fewer values or rows.")
        return row_values("grid", grid, len(grid), None)[None]
    if np.ndim(at) == 0:
        if pd.isna(at):
            raise ValueError(
                "at is missing. Give one number, or one for each row; or grid=, with many values "
                "for every row."
            )
        at = np.full(rows, at)
    return row_values("at", at, rows, index)[:, None]
