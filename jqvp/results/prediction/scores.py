"""Scores of predicted quantiles, on arrays whose last axis runs over the levels."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jqvp.arrays import namespace

SCORE_NAMES = ("crps", "centre", "left", "right")


def pinball(y: ArrayLike, predicted: ArrayLike, levels: np.ndarray) -> np.ndarray:
    """The loss ρ_τ(y − prediction), for `y` (...) and `predicted` (..., Q)."""
    xp = namespace(y, predicted)
    residuals = xp.asarray(y)[..., None] - xp.asarray(predicted)
    return residuals * (levels - (residuals < 0))


def weighted_scores(losses: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Average pinball losses (..., Q) over the levels, in four ways.

    The weights are 1 (`crps`, which is half the usual CRPS), τ(1 − τ) (`centre`), (1 − τ)² (`left`)
    and τ² (`right`).
    """
    weights = (np.ones_like(levels), levels * (1 - levels), (1 - levels) ** 2, levels**2)
    return {name: (losses * w).mean(axis=-1) for name, w in zip(SCORE_NAMES, weights, strict=True)}


def crossing_incidence(fitted: np.ndarray, weights: np.ndarray | None = None) -> Any:
    """The share of the fitted values (rows, Q) that sorting each row changes."""
    xp = namespace(fitted)
    moved = xp.sort(fitted, axis=-1) != fitted
    share = xp.average(moved.mean(axis=-1, dtype=float), weights=weights)
    return float(share) if xp is np else share
