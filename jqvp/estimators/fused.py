"""The fused-lasso estimate: pinball loss plus a penalty on steps, smoothed and descended."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jqvp.data import arguments
from jqvp.data.dataset import Dataset, prepare
from jqvp.data.levels import quantile_levels
from jqvp.engines.estimate import Point
from jqvp.errors import ConvergenceWarning, warn
from jqvp.estimators.estimate import in_user_units, median_residuals, warn_of_data
from jqvp.results.result import PointEstimate

# The width over which kinks are rounded, in residual spreads. It narrows geometrically, and
# Adam's stride stays a fixed share of it.
_FIRST_WIDTH, _LAST_WIDTH, _STRIDE = 0.3, 1e-3, 0.7
# A run is long enough when one half as long came this close in the mean loss.
_TOLERANCE = 2e-5
_RUN_LENGTHS = tuple(250 * 2**n for n in range(8))


def fused_lasso(
    y: Any,
    X: Any = None,
    *,
    penalty: float,
    quantiles: int | Sequence[float] = 19,
    standardize: bool = True,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
) -> PointEstimate:
    """Fit quantile lines whose slopes are shrunk together from one level to the next.

    This minimises Σ_q Σ_t w_t ρ_τq(r_qt) + penalty·Σ_q Σ_j |β_qj − β_(q−1)j|, with the kinks
    slightly rounded, so fused slopes are nearly equal and not exactly so.

    Args:
        y: The response, or a formula.
        X: The covariates, with no intercept column, or the formula's table.
        penalty: 0 gives separate quantile regressions, and a large one parallel lines. The square
            root of the number of rows is a fair first try.
        quantiles: A count Q, for levels q/(Q+1), or the levels themselves.
        standardize: Whether the penalty is on slopes per standard deviation of each covariate,
            or on slopes in the units given.
        freq_weights: How many times each row counts.
        sampling_weights: Survey weights.
        missing: "raise", or "drop" to leave out incomplete rows.

    Returns:
        Lines that predict, score and plot like a fit, but have no intervals.

    Examples:
        >>> jqvp.fused_lasso("foodexp ~ income", engel, penalty=15).coefficients.shape
        (19, 2)
    """
    levels = quantile_levels(quantiles)
    dataset = prepare(
        y, X, freq_weights=freq_weights, sampling_weights=sampling_weights, missing=missing
    )
    warn_of_data(dataset, levels)
    estimate, settled = fit_fused_lasso(dataset, levels, penalty, standardize)
    if not settled:
        warn(
            f"The loss was still moving after {_RUN_LENGTHS[-1]:,} steps, so the estimate is "
            "rough. Look for nearly collinear covariates or outliers in them.",
            ConvergenceWarning,
        )
    return estimate


def fit_fused_lasso(
    dataset: Dataset, levels: np.ndarray, penalty: float, standardize: bool = True
) -> tuple[PointEstimate, bool]:
    """Fit `fused_lasso` to data that have been checked, and say whether the descent settled."""
    arguments.magnitude("penalty", penalty)
    arguments.flag("standardize", standardize)
    scaling, y = median_residuals(dataset, levels)
    winsorised, X = scaling.apply(dataset)
    if scaling.reached:  # too far for a descent to travel
        y = winsorised - scaling.pilot[0] - X @ scaling.pilot[1:]
    penalties = np.full(X.shape[1], float(penalty)) / (1 if standardize else scaling.x_scale)
    previous, settled = np.inf, False
    with jax.enable_x64(True):
        for steps in _RUN_LENGTHS:
            lines = np.asarray(_descend(y, X, levels, penalties, dataset.weights, steps))
            residuals = y - lines[:, :1] - lines[:, 1:] @ X.T
            loss = np.sum(residuals * (levels[:, None] - (residuals < 0)) @ dataset.weights)
            loss += np.sum(np.abs(np.diff(lines[:, 1:], axis=0)) @ penalties)
            if settled := abs(previous - loss) < _TOLERANCE * len(levels) * dataset.weights.sum():
                break
            previous = loss
    method = f"Fused-lasso quantile regression, penalty {penalty:g}"
    found = Point(dataset, levels, in_user_units(lines, scaling), method)
    return PointEstimate(found), bool(settled)


def fused_lasso_lines(
    y: Float[ArrayLike, " T"],
    X: Float[ArrayLike, "T K"],
    quantiles: Float[ArrayLike, " Q"],
    penalty: Float[ArrayLike, "*#K"],
    *,
    weights: Float[ArrayLike, " T"] | None = None,
    steps: int = 1000,
) -> Float[Array, "Q 1+K"]:
    """The descent inside `fused_lasso`, as a pure function to `jit` and `vmap`.

    Like the kernels, it checks and scales nothing.

    Args:
        y: The response, with a spread of about one.
        X: The covariates, centred and with spreads of about one.
        quantiles: Ascending levels.
        penalty: One number, or one for each covariate.
        weights: A weight for each row; 0 masks the row.
        steps: How many steps of Adam to take.

    Returns:
        The coefficients at each level, intercept first.

    Examples:
        >>> X, y = ((engel - engel.mean()) / engel.std()).to_numpy().T
        >>> jqvp.estimators.fused_lasso_lines(y, X[:, None], np.array([0.1, 0.9]), 15.0).shape
        (2, 2)
    """
    y = jnp.asarray(y)
    dtype = y.dtype if jnp.issubdtype(y.dtype, jnp.floating) else float
    weights = jnp.ones_like(y) if weights is None else weights
    y, X, quantiles, penalty, weights = (
        jnp.asarray(part, dtype) for part in (y, X, quantiles, penalty, weights)
    )
    return _descend(y, X, quantiles, jnp.broadcast_to(penalty, X.shape[1:]), weights, steps)


@jax.jit
@jax.default_matmul_precision("highest")  # or a GPU rounds float32 products to three digits
def _descend(
    y: Array, X: Array, levels: Array, penalties: Array, weights: Array, steps: int
) -> Array:
    import optax

    n_levels, n_slopes = len(levels), X.shape[1]
    shares = weights / weights.sum()
    columns = jnp.vstack([jnp.ones_like(y), X.T])
    # Adam moves each parameter on its own. So the mean slopes are measured along uncorrelated
    # directions, and the rest as steps, each of which meets one kink of the penalty.
    variances, directions = jnp.linalg.eigh((X.T * shares[None]) @ X)
    whitening = directions.T / jnp.sqrt(jnp.maximum(variances, 1e-3))[:, None]
    # A great penalty would magnify the rounding of its kink, so its steps get a finer unit.
    unit = 1 / jnp.maximum(1, 30 * penalties[None] / weights.sum())
    climb = np.tril(np.ones((n_levels, n_levels - 1)), -1)
    climb = (climb - climb.mean(0)).astype(y.dtype)

    def lines(parameters: tuple[Array, ...]) -> Array:
        intercepts, mean_slopes, slope_steps = parameters
        slopes = (mean_slopes @ whitening)[None] + climb @ (unit * slope_steps)
        return jnp.column_stack([intercepts, slopes])

    def loss(parameters: tuple[Array, ...], width: Array) -> Array:
        residuals = y[None] - lines(parameters) @ columns
        pinball = (levels[:, None] - 0.5) * residuals + jnp.sqrt(residuals**2 + width**2) / 2
        fusion = unit * jnp.sqrt(parameters[2] ** 2 + (width / 30) ** 2)
        return jnp.sum(pinball @ shares) + jnp.sum(fusion @ penalties) / weights.sum()

    adam = optax.scale_by_adam(b1=0.9, b2=0.99)

    def step(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        parameters, state = carry
        done = jnp.asarray(number, y.dtype) / jnp.asarray(steps, y.dtype)
        width = _FIRST_WIDTH * (_LAST_WIDTH / _FIRST_WIDTH) ** done
        gradient = jax.grad(loss)(parameters, width)
        with jax.numpy_dtype_promotion("standard"):  # Optax raises a float to its integer count
            moves, state = adam.update(gradient, state)
        strides = _STRIDE * width, _STRIDE * width, _STRIDE * width / 3
        return tuple(p - s * m for p, s, m in zip(parameters, strides, moves, strict=True)), state

    shapes = (n_levels,), (n_slopes,), (n_levels - 1, n_slopes)
    start = tuple(jnp.zeros(shape, y.dtype) for shape in shapes)
    return lines(jax.lax.fori_loop(0, steps, step, (start, adam.init(start)))[0])
