"""The non-crossing estimate of Bondell, Reich and Wang (2010), as a linear programme."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jqvp.data import arguments
from jqvp.data.dataset import Dataset, prepare
from jqvp.data.levels import quantile_levels
from jqvp.data.weights import weighted_quantile
from jqvp.engines.estimate import Point
from jqvp.estimators.estimate import in_user_units, median_residuals, warn_of_data
from jqvp.memory import require_memory
from jqvp.results.result import PointEstimate

# Lines that touch are parted by this share of the residual spread, lest rounding cross them.
_CLEARANCE = 1e-9


def brw(
    y: Any,
    X: Any = None,
    *,
    quantiles: int | Sequence[float] = 19,
    tightness: float = 1.0,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
) -> PointEstimate:
    """Fit quantile lines that do not cross (Bondell, Reich and Wang 2010).

    With each covariate mapped to [−1, 1], this minimises the summed pinball loss subject to
    ς·Σ_j |β_qj − β_(q−1)j| ≤ α_q − α_(q−1).

    Args:
        y: The response, or a formula.
        X: The covariates, with no intercept column, or the formula's table.
        quantiles: A count Q, for levels q/(Q+1), or the levels themselves.
        tightness: ς. At 1 the lines cannot cross inside the data's bounding box. At 0 the slopes
            are free, and only the intercepts are kept in order. At `inf` the lines are parallel.
        freq_weights: How many times each row counts.
        sampling_weights: Survey weights.
        missing: "raise", or "drop" to leave out incomplete rows.

    Returns:
        Lines that predict, score and plot like a fit, but have no intervals.

    Examples:
        >>> float(jqvp.brw("foodexp ~ income", engel).crossing())
        0.0
    """
    levels = quantile_levels(quantiles)
    dataset = prepare(
        y, X, freq_weights=freq_weights, sampling_weights=sampling_weights, missing=missing
    )
    warn_of_data(dataset, levels)
    return fit_brw(dataset, levels, tightness)


def fit_brw(dataset: Dataset, levels: np.ndarray, tightness: float = 1.0) -> PointEstimate:
    """Fit `brw` to data that have been checked."""
    arguments.magnitude("tightness", tightness, infinite=True)
    used = dataset.weights > 0
    X, weights = dataset.X[used], dataset.weights[used]
    require_memory(
        150 * len(levels) * len(X) * (X.shape[1] + 5),
        "The linear programme",
        "Use fewer quantiles, or jqvp.fused_lasso, which needs far less.",
    )
    scaling, residuals = median_residuals(dataset, levels)
    scaling = replace(scaling, plain={})  # the programme is exact among outliers too
    X = (X - scaling.x_centre) / scaling.x_scale
    middle, radius = (X.max(0) + X.min(0)) / 2, np.ptp(X, axis=0) / 2
    radius[radius == 0] = 1
    lines = _solve(
        residuals[used], (X - middle) / radius, weights / weights.mean(), levels, tightness
    )
    lines[:, 1:] /= radius
    lines[:, 0] -= lines[:, 1:] @ middle
    method = f"Non-crossing quantile regression (BRW), tightness {tightness:g}"
    return PointEstimate(Point(dataset, levels, in_user_units(lines, scaling), method))


def _solve(
    y: np.ndarray, X: np.ndarray, weights: np.ndarray, levels: np.ndarray, tightness: float
) -> np.ndarray:
    """Solve the dual programme, whose multipliers are the lines, (Q, 1 + K).

    The primal has a constraint for each row and level. The dual has one for each coefficient:
    maximise Σ y·a over w(τ − 1) ≤ a ≤ wτ, where Z'a_q + m_q − m_(q+1) = 0, and the multipliers
    m of the steps between levels satisfy |m_qj| ≤ ς·m_q0.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    n_levels, n_slopes = len(levels), X.shape[1]
    columns = sparse.csr_array(np.vstack([np.ones(len(y)), X.T]))
    steps = sparse.csr_array(np.diff(np.eye(n_levels), axis=0).T)
    balance = sparse.hstack(
        [
            sparse.kron(sparse.eye_array(n_levels), columns, format="csr"),
            sparse.kron(steps, sparse.eye_array(1 + n_slopes), format="csr"),
        ]
    )
    signs = np.vstack([np.eye(n_slopes), -np.eye(n_slopes)]) / max(tightness, 1)
    cone = sparse.csr_array(np.column_stack([np.full(2 * n_slopes, -min(tightness, 1)), signs]))
    cones = sparse.hstack(
        [
            sparse.csr_array((2 * n_slopes * (n_levels - 1), n_levels * len(y))),
            sparse.kron(sparse.eye_array(n_levels - 1), cone, format="csr"),
        ]
    )
    step_floor = np.tile(np.r_[0, np.full(n_slopes, -np.inf)], n_levels - 1)
    lower = np.r_[np.outer(levels - 1, weights).ravel(), step_floor]
    upper = np.r_[np.outer(levels, weights).ravel(), np.full(len(step_floor), np.inf)]
    # Measuring the lines from a first guess starts most of a at the right bound: half the steps.
    start = np.zeros((n_levels, 1 + n_slopes))
    start[:, 0] = [weighted_quantile(y, weights, level) for level in levels]
    gain = np.r_[np.tile(y, n_levels), np.zeros(len(step_floor))] - balance.T @ start.ravel()
    solution = linprog(
        -gain,
        A_ub=cones,
        b_ub=np.zeros(cones.shape[0]),
        A_eq=balance,
        b_eq=np.zeros(balance.shape[0]),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options={"presolve": False, "simplex_dual_edge_weight_strategy": "devex"},
    )
    if not solution.success:
        raise RuntimeError(
            f"The linear programme was not solved: {solution.message} Look for nearly collinear "
            "covariates or outliers in them."
        )
    return _parted(start - solution.eqlin.marginals.reshape(start.shape), tightness)


def _parted(lines: np.ndarray, tightness: float) -> np.ndarray:
    """Raise intercepts by what the solver's tolerance has left the constraints short of."""
    steps = np.diff(lines, axis=0)
    needed = min(tightness, 1) * np.abs(steps[:, 1:]).sum(1) + _CLEARANCE
    lines[1:, 0] += np.cumsum(np.maximum(needed - steps[:, 0], 0))
    return lines
