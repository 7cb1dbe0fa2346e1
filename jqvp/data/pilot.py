"""Plain regressions: a rough one at the median, which gives y its scale, and exact ones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jqvp.arrays import namespace, while_loop
from jqvp.data.weights import weighted_quantile

_MOST_STEPS = 20
_BLOCK_ROWS = 4096  # few enough to stay in the cache
# Residuals under this share of the typical one are all weighted alike.
_SMOOTHING = 0.02
# Stop once a step moves the fit by less than this share of the typical residual.
_TOLERANCE = 0.005


def median_regression(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray, loop: Callable = while_loop
) -> np.ndarray:
    """Fit the median by reweighted least squares, from a flat line.

    A row counts by the sign of its residual and not its size, so an outlier has no more say than
    any other. Ordinary least squares would be a ruinous start for that reason.

    Args:
        y: The response, less its median.
        design: The intercept and the standardised covariates.
        weights: The rows' weights.
        loop: JAX's own `while_loop`, if the arrays are traced.
    """
    xp, total = namespace(y), weights.sum()

    def improve(carry: tuple) -> tuple:
        left, line, residuals = carry
        typical = weighted_quantile(abs(residuals), weights, 0.9)
        reweighted = weights / xp.maximum(abs(residuals) / (typical + (typical == 0)), _SMOOTHING)
        step = gram_inverse(design, reweighted) @ ((reweighted * residuals) @ design)
        change = design @ (step := step * (typical > 0))
        moving = weights @ abs(change) > _TOLERANCE * typical * total
        return (left - 1) * moving, line + step, residuals - change

    steps = _MOST_STEPS if 1 < design.shape[1] <= total / 2 else 0
    return loop(lambda carry: carry[0] > 0, improve, (steps, xp.zeros(design.shape[1]), y))[1]


def quantile_regression(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray, level: float
) -> np.ndarray:
    """The line of least pinball loss, as the multipliers of the dual linear programme."""
    from scipy.optimize import linprog

    start = weighted_quantile(y, weights, level)
    unit = max(1, abs(y - start).max() / 1e8)
    solution = linprog(
        (start - y) / unit,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.outer(weights / weights.mean(), [level - 1, level]),
        options={"presolve": False},
    )
    if not solution.success:
        raise ValueError(f"The response's outliers defeat the solver ({solution.message}).")
    return start * np.eye(design.shape[1])[0] - unit * solution.eqlin.marginals


def gram_inverse(design: Any, weights: np.ndarray) -> np.ndarray:
    """The inverse of Z'WZ, with a tiny ridge in case columns are collinear."""
    blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(design), _BLOCK_ROWS))
    gram: Any = sum((design[rows].T * weights[rows]) @ design[rows] for rows in blocks)
    return namespace(gram).linalg.inv(gram + 1e-10 * gram[0, 0] * np.eye(len(gram)))
