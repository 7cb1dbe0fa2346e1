"""Global-local shrinkage: the horseshoe, and the lasso's exponential local variances.

Row l has a global scale ν_l ~ C⁺(c_l), and each of its coefficients has variance v = ν_l²λ². Every
auxiliary variable is drawn just before its use and never kept, because the other moves integrate
them out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jqvp.kernels.state import State
from jqvp.numerics import variates
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import SMALLEST_VARIANCE, Variances

Entries = Float[Array, "L K"]
PerRow = Float[Array, " L"]


class Shrinkage(NamedTuple):
    """The prior of a model's L rows of shrunk coefficients.

    Attributes:
        scale: The half-Cauchy scale c of each row's ν.
        flat: The coefficients that are left unshrunk.
        lasso: The rows whose λ² is exponential. In the others λ is half-Cauchy.
        intercept_walk: Whether the ν of each level after the first scales the intercept's step.
        two_way: Whether both passes of a walk try new variances, which makes it reversible. That
            costs a tenth of a sweep and mixes no better, so it is off unless it is needed.
    """

    scale: PerRow
    flat: Bool[Array, "L K"]
    lasso: Bool[np.ndarray, " L"]
    intercept_walk: bool
    two_way: bool = False


def bounded(variance: Array) -> Array:
    """Keep a variance, and its inverse, within the range of float32."""
    return jnp.clip(variance, SMALLEST_VARIANCE, 1 / SMALLEST_VARIANCE)


def log_variance_prior(variance: Array, global_variance: Array, lasso: np.ndarray | bool) -> Array:
    """The log density of v given ν², but for terms in v alone."""
    horseshoe = log(jnp.sqrt(global_variance) / (global_variance + variance))
    if not np.any(lasso):
        return horseshoe
    return jnp.where(lasso, -log(global_variance) - variance / global_variance / 2, horseshoe)


def propose_variances(noise: Noise, state: State, prior: Shrinkage) -> Variances:
    """Each coefficient's variance, and new ones from its prior given ν."""

    def from_prior() -> Entries:
        first, second = noise.normal(2, *state.variance.shape) ** 2
        local = jnp.where(prior.lasso[:, None], first + second, first / second)
        return bounded(state.global_variance[:, None] * local)

    variances = Variances(state.variance, from_prior(), from_prior() if prior.two_way else None)
    return jax.tree.map(lambda variance: jnp.where(prior.flat, jnp.inf, variance), variances)


def _intercept_steps(state: State, prior: Shrinkage) -> tuple[PerRow, PerRow]:
    """How many steps of the intercept are N(0, ν²) in each row, and their squares."""
    if not prior.intercept_walk:
        return jnp.zeros_like(prior.scale), jnp.zeros_like(prior.scale)
    steps = jnp.diff(state.alpha)
    return jnp.pad(jnp.ones_like(steps), (2, 0)), jnp.pad(steps**2, (2, 0))


def draw_local(noise: Noise, state: State, prior: Shrinkage) -> State:
    """Draw each λ² given ν and its coefficient (Makalic and Schmidt 2016)."""
    shape, global_variance = state.variance.shape, state.global_variance[:, None]
    square = state.shrunk**2 / global_variance
    auxiliary_rate = noise.exponential(*shape) / (1 + global_variance / state.variance)
    local = (auxiliary_rate + square / 2) / noise.exponential(*shape)
    if prior.lasso.any():
        inverse = variates.inverse_gaussian(
            jnp.sqrt(square), noise.normal(*shape) ** 2, noise.uniform(*shape)
        )
        local = jnp.where(prior.lasso[:, None], 1 / inverse, local)
    return state._replace(variance=jnp.where(prior.flat, 1, bounded(global_variance * local)))


def draw_global(noise: Noise, state: State, prior: Shrinkage) -> State:
    """Draw each ν² given its row's λ and coefficients."""
    old, size = state.global_variance, len(state.global_variance)
    number, squares = _intercept_steps(state, prior)
    number += (~prior.flat).sum(1, dtype=old.dtype)
    squares += old * jnp.where(prior.flat, 0, state.shrunk**2 / state.variance).sum(1)
    auxiliary_rate = noise.exponential(size) / (prior.scale**-2 + 1 / old)
    gamma, accepted = variates.try_gamma(
        (number + 1) / 2, noise.normal(size), noise.exponential(2, size)
    )
    new = jnp.where(accepted, bounded((auxiliary_rate + squares / 2) / gamma), old)
    variance = jnp.where(prior.flat, 1, bounded(state.variance * (new / old)[:, None]))
    return state._replace(variance=variance, global_variance=new)


def log_global_density(
    candidates: Float[Array, "n L"], state: State, prior: Shrinkage, held: Bool[Array, "L K"]
) -> Float[Array, "n L"]:
    """The log density of log ν² at each candidate, given the variances v that are held."""
    number, squares = _intercept_steps(state, prior)
    lasso = prior.lasso[None, :, None]
    entries = log_variance_prior(state.variance[None], candidates[..., None], lasso)
    return (
        jnp.where((held & ~prior.flat)[None], entries, 0).sum(2)
        + ((1 - number)[None] * log(candidates) - squares[None] / candidates) / 2
        - log(prior.scale[None] ** 2 + candidates)
    )


def move_global(noise: Noise, state: State, prior: Shrinkage) -> State:
    """A Metropolis step on log ν² that holds every v = ν²λ², and so every coefficient's prior."""
    old = state.global_variance
    step = noise.normal(len(old)) * 6 / (state.variance.shape[1] + 2) ** 0.5
    both = jnp.stack([old, bounded(old * jnp.exp(step))])
    log_density = log_global_density(both, state, prior, ~prior.flat)
    accepted = log_density[1] - log_density[0] > -noise.exponential(len(old))
    return state._replace(global_variance=jnp.where(accepted, both[1], old))


def updates(prior: Shrinkage) -> tuple[Callable[[Noise, State, Shrinkage], State], ...]:
    """The updates of λ and ν, in order. Each is reversible."""
    return (draw_local, draw_global, move_global) if len(prior.scale) else ()


def update_shrinkage(noise: Noise, state: State, prior: Shrinkage) -> State:
    for update in updates(prior):
        state = update(noise, state, prior)
    return state
