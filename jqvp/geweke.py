"""The joint-distribution test of a sampler (Geweke 2004), on many short chains."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqvp.data import arguments
from jqvp.engines.settings import Settings
from jqvp.kernels import kernel
from jqvp.kernels.api import Model
from jqvp.kernels.data import Data
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.prior import Prior
from jqvp.kernels.state import State, by_name

_LEVELS = np.array([0.1, 0.3, 0.45, 0.7, 0.85])
_X = np.random.default_rng(0).normal(0.3, 1.5, (7, 4)) @ (np.eye(4) + 0.8 * np.eye(4, k=1))
_PROPER = {"scale_shape": 5.0, "scale_rate": 4.0, "intercept_sd": 1.5}
_GROUP = 100  # chains at a time, which stay in the cache
_FALSE_ALARM = 0.001


@dataclass(frozen=True)
class JointTest:
    """The outcome of `joint_distribution_test`. It is true if the sampler passed.

    Attributes:
        z: For each array of the state, the largest drift of its statistics, in standard errors.
        limit: What an exact sampler exceeds for at most one seed in 1,000.
    """

    z: dict[str, float]
    limit: float

    @property
    def passed(self) -> bool:
        return all(z < self.limit for z in self.z.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        worst = max(self.z, key=self.z.__getitem__)
        return (
            f"{'Passed' if self.passed else 'FAILED'}: the largest drift, in {worst}, is "
            f"{self.z[worst]:.1f} standard errors, and the limit is {self.limit:.1f}."
        )


def joint_distribution_test(
    model: Any = "asis",
    prior: Prior | None = None,
    *,
    chains: int = 4000,
    sweeps: int = 20,
    seed: int = 0,
) -> JointTest:
    """Test that a sampler leaves its posterior unchanged, as an exact one does.

    Each chain starts from the prior, and alternates a fresh response for each level with one
    iteration. The joint law of parameters and data must then stay as it was, and with it the mean
    of any bounded function. So `init` must draw from just the prior that `update` assumes. The
    problem has 7 rows, 4 covariates and 5 levels, and proper priors of its own on the intercepts
    and scales. The covariates are scaled so that the data matter, however tight the prior.

    Args:
        model: As for `jqvp.sample`.
        prior: Likewise, with covariates by position.
        chains: More of them find smaller faults. It is rounded up to hundreds.
        sweeps: How many iterations each makes. More let a fault build up.
        seed: The test's seed.

    Returns:
        An outcome with `passed`, and in `z` the drift of each part of the state. A sampler whose
        slopes never move, or leave the finite numbers, has an infinite drift.

    Examples:
        >>> jqvp.joint_distribution_test("composite", chains=500).passed
        True
    """
    settings = Settings.parse(model=model, prior=prior)
    model, prior = settings.model, replace(settings.prior, **_PROPER)  # type: ignore[arg-type]
    groups = -(-arguments.count("chains", chains) // _GROUP)
    rng = np.random.default_rng(arguments.count("seed", seed, 0))
    flat = model.flat_columns(prior, _X.shape[1])

    def keys() -> np.ndarray:
        return rng.integers(0, 2**32, (groups, _GROUP, 2), np.uint32)

    with jax.enable_x64():
        model = kernel.recognised(model, prior, len(_LEVELS), _X.shape[1], "float64")
        X, centre = _covariates(rng, _draw_prior(model, keys(), prior).beta)
        first = state = jax.tree.map(np.asarray, _draw_prior(model, keys(), prior))
        before = dict(_statistics(state, _draw_response(rng, state, X), X, centre, flat))
        for _ in range(arguments.count("sweeps", sweeps)):
            y = _draw_response(rng, state, X)
            state = jax.tree.map(np.asarray, _iterate(model, keys(), state, y, X, prior))

    z, count = {}, 0
    for name, after in _statistics(state, y, X, centre, flat):
        drift = after - before[name]
        drift = drift[:, ~(drift.std(0) < 1e-9)]  # a constant is no evidence, but a NaN is
        count += drift.shape[1]
        scores = np.nan_to_num(abs(drift.mean(0)) / drift.std(0), nan=np.inf, posinf=np.inf)
        z[name] = float(scores.max(initial=0) * len(drift) ** 0.5)
    if np.allclose(state.beta, first.beta, atol=0):
        z["beta"] = np.inf
    return JointTest(z, NormalDist().inv_cdf(1 - _FALSE_ALARM / 2 / count))


@partial(jax.jit, static_argnums=0)
def _draw_prior(model: Model, keys: Any, prior: Prior) -> State:
    rows = arrange(Data(jnp.zeros(len(_X)), _X, _LEVELS))
    return jax.vmap(jax.vmap(lambda key: kernel.draw_prior(model, key, rows, prior)))(keys)


@partial(jax.jit, static_argnums=0)
def _iterate(model: Model, keys: Any, states: State, ys: Any, Xs: Any, prior: Prior) -> State:
    def one(chain: tuple) -> State:
        key, state, y, X = chain
        return kernel.step(model, key, state, arrange(Data(y, X, _LEVELS)), prior)[0]

    return jax.lax.map(jax.vmap(one), (keys, states, ys, Xs))


def _covariates(rng: np.random.Generator, beta: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's X, given slopes from the prior; and those slopes' medians (Q, K).

    A prior may be wide for a slope and tight for its changes across levels. So from chain to chain,
    the data go from hardly seeing the one to seeing the other well.
    """
    centre = np.median(beta, axis=(0, 1))
    deviations = np.asarray(beta) - centre
    wide, tight = (np.median(abs(x), (0, 1, 2)) for x in (deviations, np.diff(deviations, axis=2)))
    wide = np.where(wide > 0, wide, 1)
    tight = np.where(tight > 1e-9 * wide, np.minimum(tight, wide), wide)
    share = rng.uniform(size=(*beta.shape[:2], 1, 1))
    return _X * (0.2 / wide) ** (1 - share) * (5 / tight) ** share, centre


def _lines(state: Any, X: np.ndarray) -> np.ndarray:
    return state.alpha[..., None] + state.beta @ X.mT


def _draw_response(rng: np.random.Generator, state: Any, X: np.ndarray) -> np.ndarray:
    lines, tau = _lines(state, X), _LEVELS[:, None]
    left, right = rng.exponential(size=(2, *lines.shape))
    return lines + state.scale[..., None] * (right / tau - left / (1 - tau))


def _statistics(
    state: Any, y: np.ndarray, X: np.ndarray, centre: np.ndarray, flat: list[int]
) -> Iterator[tuple[str, np.ndarray]]:
    """Bounded functions (chain, statistic), without the columns that a flat prior lets drift."""
    errors = (y - _lines(state, X)) / state.scale[..., None]
    signs = _LEVELS[:, None] - (errors < 0)
    arrays = by_name(state) | {
        "changes of beta": np.diff(state.beta, axis=2),
        "shrunk over its sd": state.shrunk / np.sqrt(state.variance),
        "beta times its score": np.sign(state.beta - centre) * (signs @ _X) / 2,
    }
    arrays = {
        name.replace(".own_", "."): np.delete(x, flat, -1) if x.shape[-1] == _X.shape[1] else x
        for name, x in arrays.items()
    }
    arrays["the residuals"] = np.concatenate([errors / 3, errors @ _X / 30], -1)
    arrays["the loss"] = np.log((errors * signs).mean(-1))
    for name, values in arrays.items():
        if values.size:
            values = values.reshape(len(y) * _GROUP, -1)
            parts = [np.tanh(values), np.tanh(np.log(values**2 + 1e-300) / 4)]
            yield name, np.column_stack([*parts, *(part.mean(1) for part in parts)])
