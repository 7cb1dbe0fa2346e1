"""A move of the centred walk that shifts jumps to the next level.

Given the mixing weights, the data seem several times more precise than they are, and a jump stays
where it is. With many rows and correlated columns, which must jump together, it can stay for
hundreds of sweeps. This move is judged by the pinball loss itself.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels import likelihood
from jqvp.kernels.data import Rows
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage, log_variance_prior
from jqvp.kernels.state import State
from jqvp.numerics.noise import Noise


def shift_jumps(
    noise: Noise, state: State, rows: Rows, shrinkage: Shrinkage, prior: Prior
) -> State:
    """At every other level, propose to exchange the steps into and out of it, with their variances.

    That changes the level's slopes and no others, so each level decides for itself. A random
    subset of the columns takes part; if most do, the two global scales change places as well.
    """
    levels, size = state.beta.shape
    pairs = levels // 2
    if not (pairs and size):
        return state
    first = (noise.uniform() < 0.5).astype(jnp.int32)
    level = first + 2 * jnp.arange(pairs, dtype=jnp.int32)
    possible = level < levels - 1
    level = jnp.minimum(level, levels - 2)
    ends = jnp.stack([level + 1, level + 2])
    steps, variance, global_variance = (
        part[ends] for part in (state.shrunk, state.variance, state.global_variance)
    )

    share = 1.5 * noise.uniform(pairs)
    chosen = noise.uniform(pairs, size) < share[:, None]
    with_globals = (share > 0.75) & (not prior.intercept_walk)
    new_variance = jnp.where(chosen[None], variance[::-1], variance)
    new_global = jnp.where(with_globals[None], global_variance[::-1], global_variance)
    change = jnp.where(chosen, steps[1] - steps[0], 0)

    residuals, rows = likelihood.at_levels(state, rows, level)
    loss_change = likelihood.loss_change(residuals, jnp.pad(change, ((0, 0), (1, 0))), rows)
    lasso = prior.steps == "lasso"
    log_ratio = (
        log_variance_prior(new_variance, new_global[..., None], lasso)
        - log_variance_prior(variance, global_variance[..., None], lasso)
    ).sum((0, 2)) - loss_change / state.scale[level]
    accepted = possible & (log_ratio > -noise.exponential(pairs))

    def put(values: Array, places: Array, new: Array) -> Array:
        return values.at[jnp.where(accepted[None], places, len(values))].set(new, mode="drop")

    return state._replace(
        beta=put(state.beta, level[None], (state.beta[level] + change)[None]),
        shrunk=put(state.shrunk, ends, jnp.where(chosen[None], steps[::-1], steps)),
        variance=put(state.variance, ends, new_variance),
        global_variance=put(state.global_variance, ends, new_global),
    )
