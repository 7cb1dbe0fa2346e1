"""Row weights: frequency weights count rows, and sampling weights only compare them."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jqvp.arrays import namespace
from jqvp.data.wording import rows

WeightKind = Literal["none", "freq", "sampling"]

_SAMPLE = 10_000


class Weighting(NamedTuple):
    """The kind of a fit's weights, and the column that holds them, if one does."""

    kind: WeightKind
    column: str | None


def weighting_of(
    kind: WeightKind, weights: np.ndarray, table: pd.DataFrame | None
) -> Weighting | None:
    """That of weights given as a vector, whose column is one that they are proportional to."""
    if kind == "none" or not np.ptp(weights):
        return None
    top = weights.argmax()
    for name, column in () if table is None else table.select_dtypes("number").items():
        values = column.to_numpy(np.float64, na_value=np.nan)
        if 0 < values[top] < np.inf and np.allclose(values / values[top], weights / weights[top]):
            return Weighting(kind, str(name))
    return Weighting(kind, None)


def chosen_weights(freq_weights: Any, sampling_weights: Any) -> tuple[WeightKind, Any]:
    """Which of the two options was given, and its value."""
    if freq_weights is not None and sampling_weights is not None:
        raise ValueError("Give freq_weights or sampling_weights, not both.")
    if freq_weights is not None:
        return "freq", freq_weights
    return "none" if sampling_weights is None else "sampling", sampling_weights


def checked_weights(weights: np.ndarray, kind: WeightKind) -> np.ndarray:
    """Check finite weights, and rescale sampling weights to mean 1 over the rows that count."""
    negative = weights < 0
    if negative.any():
        raise ValueError(
            f"{kind}_weights cannot be negative, but they are in {rows(negative.sum())}, such as "
            f"{weights[negative][0]:g}. A weight of 0 leaves a row out."
        )
    if not weights.any():
        raise ValueError(f"{kind}_weights are all zero, which leaves no row to fit.")
    if kind == "sampling":
        relative = weights / weights.max()
        return relative * (np.count_nonzero(relative) / relative.sum())
    counts = np.round(weights)
    broken = np.abs(weights - counts) > 1e-9 * weights
    if broken.any():
        raise ValueError(
            f"freq_weights count rows, so they must be whole numbers; got {weights[broken][0]:g}. "
            "For survey or importance weights use sampling_weights."
        )
    return counts


def standardised(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns less their weighted means and over their standard deviations; and those two."""
    xp, shares, origin = namespace(X), weights / weights.sum(), X[weights.argmax()]
    # First, to stay accurate far from zero.
    centred = np.subtract(X, origin, order="F") if xp is np else X - origin
    if not weights.all():
        centred[weights == 0] = 0
    centred -= (offset := shares @ centred)
    sd = xp.sqrt(xp.einsum("t,tj,tj->j", shares, centred, centred))
    sd = xp.where(sd == 0, 1, sd)
    centred /= sd
    return centred, origin + offset, sd


def weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> Any:
    """The value at or just below the level, as if each row were repeated by its weight."""
    if (weights == 1).all():
        at = int((len(values) - 1) * level + 1e-9)
        xp = namespace(values)
        return float(np.partition(values, at)[at]) if xp is np else xp.sort(values)[at]
    rank = int(max(weights.sum() - 1, 0) * level + 1e-9) + 1e-9
    if len(values) > 4 * _SAMPLE:
        # Sort only the values that a sample shows to be near the answer, if it is among them.
        some = slice(None, None, len(values) // _SAMPLE)
        low, high = (
            _at_rank(values[some], weights[some], (level + margin) * weights[some].sum())
            for margin in (-0.03, 0.03)
        )
        near, below = (values >= low) & (values <= high), weights @ (values < low)
        if below <= rank < below + weights @ near:
            return _at_rank(values[near], weights[near], rank - below)
    return _at_rank(values, weights, rank)


def _at_rank(values: np.ndarray, weights: np.ndarray, rank: float) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order])[:-1], rank, "right")]])
