"""The centred model: β_q = β_(q−1) + δ_q from β_0, with shrinkage on β_0 and on each step."""

import jax
import jax.numpy as jnp

from jqvp.kernels.intercepts import intercepts_last
from jqvp.kernels.jumps import shift_jumps
from jqvp.kernels.likelihood import Factors
from jqvp.kernels.model import Model
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage, propose_variances
from jqvp.kernels.state import State
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise


def _after_unseen_step(factors: Factors) -> Factors:
    """β_0 is a first step of the walk, which no data see directly."""
    return jnp.concatenate([jnp.zeros_like(factors[:1]), factors])


def draw_slopes(noise: Noise, state: State, factors: Factors, shrinkage: Shrinkage) -> State:
    """Draw the whole walk of the slopes, and its variances."""
    variances = propose_variances(noise, state, shrinkage)
    steps, variance = walk.draw_from_zero(
        noise, _after_unseen_step(factors), variances, state.shrunk
    )
    return state._replace(beta=walk.running_sum(steps)[1:], shrunk=steps, variance=variance)


def draw_with_intercepts(
    noise: Noise, state: State, factors: Factors, shrinkage: Shrinkage, prior: Prior
) -> State:
    """QVP_α: the intercept is one more column of the walk, with step variances ν_q²."""
    slopes = propose_variances(noise, state, shrinkage)
    # It starts at the first level: its step 0 has its own prior, and its step 1 is nil.
    fixed = state.global_variance.at[0].set(prior.intercept_sd**2).at[1].set(0)
    variances = jax.tree.map(lambda variance: jnp.column_stack([fixed, variance]), slopes)
    old = jnp.concatenate([state.alpha[:1], jnp.diff(state.alpha, prepend=state.alpha[:1])])
    old = jnp.concatenate([old[:, None], state.shrunk], 1)
    steps, variance = walk.draw_from_zero(noise, _after_unseen_step(factors), variances, old)
    lines = walk.running_sum(steps)[1:]
    return state._replace(
        alpha=lines[:, 0], beta=lines[:, 1:], shrunk=steps[:, 1:], variance=variance[:, 1:]
    )


def draw_coefficients(
    noise: Noise, state: State, factors: Factors, shrinkage: Shrinkage, prior: Prior
) -> State:
    draw = draw_with_intercepts if prior.intercept_walk else intercepts_last(draw_slopes)
    return draw(noise, state, factors, shrinkage, prior)


CENTRED = Model(
    "centred",
    draw_coefficients,
    slopes=lambda shrunk, _: shrunk.cumsum(0)[1:],
    free=shift_jumps,
    reversible=(draw_coefficients,),
    options=("steps", "intercept_walk"),
)
