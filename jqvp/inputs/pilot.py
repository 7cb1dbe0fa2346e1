"""Plain regressions: a rough one at the median, which gives y its scale, and exact ones."""

import numpy as np

from jqvp.inputs.moments import centred_blocks
from jqvp.inputs.weights import weighted_quantile

_MOST_STEPS = 20
# Residuals under this share of the typical one are all weighted alike.
_SMOOTHING = 0.02
# Stop once a step moves the fit by less than this share of the typical residual.
_TOLERANCE = 0.005


def median_regression(
    y: np.ndarray, X: np.ndarray, weights: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the median by reweighted least squares, from a flat line.

    A row counts by the sign of its residual and not its size, so an outlier has no more say than
    any other. Ordinary least squares would be a ruinous start for that reason.

    Args:
        y: The response, less its median.
        X: The covariates.
        weights: The rows' weights.
        centre: The means of the covariates.
        scale: Their standard deviations.

    Returns:
        The intercept and slopes on the standardised covariates, and the fitted values.
    """
    line, fitted, total = np.zeros(1 + X.shape[1]), np.zeros(len(y)), weights.sum()
    if X.shape[1] == 0 or len(line) > total / 2:
        return line, fitted
    blocks = [
        (rows, np.vstack([np.ones(block.shape[1]), block / scale[:, None]]))
        for rows, block in centred_blocks(X, centre)
    ]
    for _ in range(_MOST_STEPS):
        residuals = y - fitted
        distance = np.abs(residuals)
        typical = weighted_quantile(distance, weights, 0.9)
        if typical == 0:
            break
        step = _regress(residuals, blocks, weights / np.maximum(distance / typical, _SMOOTHING))
        change = np.concatenate([step @ block for _, block in blocks])
        line += step
        fitted += change
        if weights @ np.abs(change) < _TOLERANCE * typical * total:
            break
    return line, fitted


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


def _regress(
    y: np.ndarray, blocks: list[tuple[slice, np.ndarray]], weights: np.ndarray
) -> np.ndarray:
    """Weighted least squares, with a tiny ridge in case columns are collinear."""
    size = len(blocks[0][1])
    gram, target = np.zeros((size, size)), np.zeros(size)
    for rows, block in blocks:
        weighted = block * weights[rows]
        gram += weighted @ block.T
        target += weighted @ y[rows]
    gram.flat[:: size + 1] += 1e-10 * gram[0, 0]
    return np.linalg.solve(gram, target)
