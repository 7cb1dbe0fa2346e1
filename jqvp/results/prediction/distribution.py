"""The distribution that a few quantiles imply.

Between two levels the quantile function is linear in z = Φ⁻¹(τ), and beyond the outermost it goes
on as the last segment. So the tails are normal, and a normal distribution is recovered exactly.
Everywhere `values` is (..., Q), sorted along its last axis, and `levels` is (Q,).
"""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from jqvp.data.levels import normal_scores


def value_at_score(values: np.ndarray, levels: np.ndarray, z: ArrayLike) -> np.ndarray:
    """The quantile at the level Φ(z). `z` broadcasts against the leading axes of `values`."""
    knots = _knots(levels)
    z = np.asarray(z)
    segment = np.clip(np.searchsorted(knots, z) - 1, 0, len(knots) - 2)
    low, high = _ends(values, segment)
    return low + (high - low) * (z - knots[segment]) / np.diff(knots)[segment]


def cdf(values: np.ndarray, levels: np.ndarray, y: ArrayLike) -> np.ndarray:
    """The chance of a response at or below `y`, which broadcasts against the leading axes."""
    from scipy.special import ndtr

    knots = _knots(levels)
    y = np.asarray(y)
    segment = np.clip((values <= y[..., None]).sum(axis=-1) - 1, 0, len(knots) - 2)
    low, high = _ends(values, segment)
    tied = high == low  # only in an outermost segment, whose whole tail then sits on one value
    share = np.where(
        tied, np.where(y >= low, np.inf, -np.inf), (y - low) / np.where(tied, 1.0, high - low)
    )
    return np.where(np.isnan(y), np.nan, ndtr(knots[segment] + share * np.diff(knots)[segment]))


def expected_shortfall(values: np.ndarray, levels: np.ndarray, tau: float) -> np.ndarray:
    """The mean of the lowest share `tau` of the distribution, in closed form."""
    knots = _knots(levels)
    edges = np.minimum(np.r_[0.0, levels[1:-1], 1.0], tau)
    density = np.array(
        [NormalDist().pdf(NormalDist().inv_cdf(e)) if 0 < e < 1 else 0 for e in edges]
    )
    slopes = np.diff(values, axis=-1) / np.diff(knots)
    offsets = values[..., :-1] - slopes * knots[:-1]
    return (offsets @ np.diff(edges) - slopes @ np.diff(density)) / tau


def _knots(levels: np.ndarray) -> np.ndarray:
    if len(levels) < 2:
        raise ValueError(
            "One quantile does not describe a distribution. Fit several, such as quantiles=19."
        )
    return normal_scores(levels)


def _ends(values: np.ndarray, segment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at both ends of each chosen segment."""
    shape = np.broadcast_shapes(values.shape[:-1], np.shape(segment))
    values = np.broadcast_to(values, (*shape, values.shape[-1]))
    first = np.broadcast_to(segment, shape)[..., None]
    return (
        np.take_along_axis(values, first, axis=-1)[..., 0],
        np.take_along_axis(values, first + 1, axis=-1)[..., 0],
    )
