"""Simulated paths of a quantile VAR: a scan over time, vmapped over paths."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jqvp.forecast.var.system import System, spread_evenly
from jqvp.memory import require_memory
from jqvp.results.prediction.distribution import WHOLE, require_reach

Method = Literal["interpolate", "grid"]

# Paths go through the program this many at a time, so memory and the compiled program are the
# same for any number of them.
_PATHS_AT_ONCE = 500


def check_simulation(method: str, quantiles: np.ndarray) -> None:
    """Refuse a method that is unknown, or levels that do not describe a distribution."""
    if method not in get_args(Method):
        raise ValueError(f"method must be 'interpolate' or 'grid', not {method!r}.")
    if len(quantiles) < 2:
        raise ValueError("Paths need a fit at two or more levels. Refit with quantiles=19, say.")
    require_reach(quantiles, WHOLE, "A simulated path")


def simulate(
    system: System,
    recent: Float[np.ndarray, "lags series"],
    exog: Float[np.ndarray, "horizon exog"],
    *,
    paths: int,
    method: Method,
    seed: Sequence[int],
    scenario: Float[np.ndarray, "horizon series"] | None = None,
    values: Float[np.ndarray, "horizon series"] | None = None,
    shocks: Float[np.ndarray, "horizon series"] | None = None,
) -> Float[np.ndarray, "paths horizon series"]:
    """Simulate paths that go on from the rows `recent`, which are oldest first.

    Where they are not NaN, `scenario` fixes an equation's level, and `values` takes the place of
    its outcome. `shocks` are added to the outcomes. The random numbers are those of the same seed
    without any of these, and those of a shorter horizon are the first of a longer one.
    """
    horizon, series = len(exog), recent.shape[1]
    require_memory(
        48 * paths * horizon * series, "The paths", "ask for fewer paths or a shorter horizon"
    )
    level_rng, draw_rng = np.random.default_rng(list(seed)).spawn(2)
    uniform = _stratified(level_rng, (horizon, series, paths)).transpose(2, 0, 1)
    count, quantiles = len(system.coefficients), system.quantiles
    if method == "grid":
        levels = quantiles[(uniform * len(quantiles)).astype(int)]
        draws = draw_rng.integers(count, size=(horizon, paths)).T
    else:
        levels = uniform
        draws = np.repeat(spread_evenly(count, paths)[:, None], horizon, axis=1)
    if scenario is not None:
        levels = np.where(np.isnan(scenario), levels, scenario)
    low, high, share = system.bracket(levels)
    values = np.full((horizon, series), np.nan) if values is None else values
    shocks = np.zeros((horizon, series)) if shocks is None else shocks

    with jax.enable_x64(True):
        coefficients = jax.device_put(system.coefficients)
        run = partial(_paths, coefficients, recent[::-1], exog, values, shocks)
        rows = np.arange(paths + -paths % _PATHS_AT_ONCE) % paths
        parts = [
            np.asarray(run(draws[part], low[part], high[part], share[part], sort=method != "grid"))
            for part in rows.reshape(-1, _PATHS_AT_ONCE)
        ]
    found = np.concatenate(parts)[:paths]
    if not np.isfinite(found).all():
        step = int(np.argmin(np.isfinite(found).all(axis=(0, 2)))) + 1
        raise OverflowError(
            f"Some paths overflow at horizon {step}, because the system is explosive. Use a "
            "shorter horizon, or fit growth rates in place of levels."
        )
    return found


def _stratified(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Uniform numbers, one in each of n equal cells along the last axis (a Latin hypercube)."""
    count = shape[-1]
    rows = [(rng.permutation(count) + rng.random(count)) / count for _ in np.ndindex(shape[:-1])]
    return np.clip(np.reshape(rows, shape), 1e-15, 1 - 1e-15)


@partial(jax.jit, static_argnames="sort")
def _paths(
    coefficients: Float[Array, "draws series levels regressors"],
    newest_first: Float[Array, "lags series"],
    exog: Float[Array, "horizon exog"],
    values: Float[Array, "horizon series"],
    shocks: Float[Array, "horizon series"],
    draws: Int[Array, "paths horizon"],
    low: Int[Array, "paths horizon series"],
    high: Int[Array, "paths horizon series"],
    share: Float[Array, "paths horizon series"],
    sort: bool,
) -> Float[Array, "paths horizon series"]:
    series = newest_first.shape[1]

    def one_period(lagged: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        exog, given, shock, draw, low, high, share = inputs

        def one_equation(current: Array, i: Array) -> tuple[Array, None]:
            regressors = jnp.concatenate([jnp.ones(1), current, lagged.ravel(), exog])
            fitted = coefficients[draw, i] @ regressors
            rank = _ranks(fitted) if sort else jnp.arange(len(fitted))
            lower, upper = (jnp.where(rank == at[i], fitted, 0.0).sum() for at in (low, high))
            outcome = lower + share[i] * (upper - lower) + shock[i]
            return current.at[i].set(jnp.where(jnp.isnan(given[i]), outcome, given[i])), None

        current, _ = jax.lax.scan(one_equation, jnp.zeros(series), jnp.arange(series))
        return jnp.concatenate([current[None], lagged[:-1]]), current

    def one_path(*inputs: Array) -> Array:
        return jax.lax.scan(one_period, newest_first, (exog, values, shocks, *inputs))[1]

    return jax.vmap(one_path)(draws, low, high, share)


def _ranks(values: Float[Array, " levels"]) -> Int[Array, " levels"]:
    """Each value's place in sorted order. On short rows, comparing all pairs beats XLA's sort."""
    place = jnp.arange(len(values))
    before = (values[:, None] < values[None, :]) | (
        (values[:, None] == values[None, :]) & (place[:, None] < place[None, :])
    )
    return before.sum(axis=0, dtype=place.dtype)
