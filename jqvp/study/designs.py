"""Data-generating processes with known quantile lines: the paper's five, or your own."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


@dataclass(frozen=True)
class Design:
    """A way to simulate data, and what is true of them.

    Attributes:
        simulate: `simulate(key, rows)` returns `y` of shape (rows,) and `X` of shape (rows, K),
            with no intercept column. All its randomness must come from the JAX key.
        coefficients: `coefficients(quantiles)` returns the true lines, (Q, 1 + K), intercept
            first. Without it a sweep reports neither slope RMSE nor coverage.
        kinds: A label for each covariate, by which slope RMSE can be split. By default a slope
            is "constant" or "varying".
        jumps: Levels at which a true slope jumps. They are left out of coverage.

    Examples:
        >>> import jax
        >>> def simulate(key, rows):
        ...     normal = jax.random.normal(key, (rows, 2))
        ...     return normal.sum(axis=1), normal[:, 1:]
        >>> result = jqvp.study.sweep(jqvp.study.Design(simulate), "brw", rows=60, datasets=2)
    """

    simulate: Callable[[Any, int], tuple[Any, Any]]
    coefficients: Callable[[Any], Any] | None = None
    _: KW_ONLY
    kinds: Sequence[str] | None = None
    jumps: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not callable(self.simulate):
            raise TypeError("simulate must be a function of (key, rows) that returns (y, X).")
        if not (self.coefficients is None or callable(self.coefficients)):
            raise TypeError("coefficients must be a function of the levels, or None.")


# Each covariate's effect on the location, on the spread, and on the spread in the tails only.
_EFFECTS = {
    1: 4 * [(1, 0.1, 0)],
    2: 4 * [(1, 0.1, 0)] + 6 * [(0, 0, 0)],
    3: 3 * [(1, 0.1, 0)] + 4 * [(1, 0, 0)],
    4: 4 * [(1, 0.1, 0)] + 4 * [(0, 0, 1)] + 2 * [(0, 0, 0)],
    5: 2 * [(1, 0.1, 0)] + 2 * [(1, 1, 0)],
}
_KINDS = {0: "constant", 0.1: "mild", 1: "strong"}
_TAIL = 0.1


def paper_design(number: int, *, correlation: float = 0.0) -> Design:
    """One of the five designs of Kohns and Szendrei, as pure JAX functions.

    In each, y = 1 + x'b + (1 + x'e)ε with ε ~ N(0, 1), so the slopes at τ are b + e·Φ⁻¹(τ).

    Args:
        number: From 1 to 5.
        correlation: At 0 the covariates are independent and uniform on [0, 1]. Otherwise they
            are normal with this correlation, and each is mapped to [0, 1] by its range.

    Examples:
        >>> jqvp.study.paper_design(5).kinds
        ('mild', 'mild', 'strong', 'strong')
    """
    if number not in _EFFECTS:
        raise ValueError(f"The paper's designs are numbered 1 to 5, not {number!r}.")
    if not 0 <= correlation < 1:
        raise ValueError(f"correlation must be at least 0 and below 1, not {correlation!r}.")
    return Design(
        partial(_simulate, number=number, correlation=float(correlation)),
        partial(_coefficients, number=number),
        kinds=tuple(_KINDS[spread + tail] for _, spread, tail in _EFFECTS[number]),
        jumps=(_TAIL, 1 - _TAIL) if number == 4 else (),
    )


def _simulate(
    key: PRNGKeyArray, rows: int, number: int, correlation: float
) -> tuple[Float[Array, " T"], Float[Array, "T K"]]:
    with jax.threefry_partitionable(True):  # which changes the numbers that a key gives
        return _draw(key, rows, np.array(_EFFECTS[number], float), correlation or None)


def _coefficients(quantiles: Any, number: int) -> Float[Array, "Q 1+K"]:
    return _lines(jnp.asarray(quantiles), np.array(_EFFECTS[number], float))


@partial(jax.jit, static_argnums=1)
def _draw(
    key: PRNGKeyArray, rows: int, effects: Array, correlation: float | None
) -> tuple[Array, Array]:
    smallest = jnp.finfo(effects.dtype).eps
    uniform = jax.random.uniform(key, (rows, 2 + len(effects)), effects.dtype, minval=smallest)
    X = uniform[:, 2:]
    if correlation is not None:
        normal = _normal_quantile(uniform[:, 1:])
        X = correlation**0.5 * normal[:, :1] + (1 - correlation) ** 0.5 * normal[:, 1:]
        X = (X - X.min(0, keepdims=True)) / jnp.ptp(X, axis=0, keepdims=True)
    lines = _lines(uniform[:, 0], effects)
    return lines[:, 0] + jnp.sum(X * lines[:, 1:], axis=1), X


def _normal_quantile(levels: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * levels - 1)  # compiles much sooner than ndtri


@jax.jit
def _lines(levels: Array, effects: Array) -> Array:
    location, spread, tail_spread = effects.T[:, None].astype(levels.dtype)
    in_tail = jnp.minimum(levels, 1 - levels)[:, None] < _TAIL + 1e-7
    normal = _normal_quantile(levels)[:, None]
    slopes = location + jnp.where(in_tail, spread + tail_spread, spread) * normal
    return jnp.hstack([1 + normal, slopes])
