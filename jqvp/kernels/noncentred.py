"""The non-centred model: β_q = β_0 + σ_q ⊙ z_q, with z a standard random walk."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels.intercepts import SlopeFactors, intercepts_last
from jqvp.kernels.model import Model
from jqvp.kernels.shrinkage import Shrinkage, propose_variances
from jqvp.kernels.state import State
from jqvp.kernels.tails import switch_tails
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise


def slopes(shrunk: Array, walk_steps: Array) -> Array:
    return shrunk[:1] + shrunk[1:] * walk_steps.cumsum(0)


def draw_walk(noise: Noise, state: State, factors: SlopeFactors, shrinkage: Shrinkage) -> State:
    """Draw z given β_0 and σ."""
    common, sigma = state.shrunk[:1], state.shrunk[1:]
    precision = factors[:, :, :-1]
    linear = factors[:, :, -1:] - (precision * common[None]).sum(2, keepdims=True)
    scaled = jnp.concatenate([precision * sigma[:, None], linear], 2) * sigma[:, :, None]
    unit = walk.Variances(jnp.ones_like(sigma))
    walk_steps, _ = walk.draw_from_zero(noise, scaled, unit, state.walk_steps)
    return state._replace(beta=slopes(state.shrunk, walk_steps), walk_steps=walk_steps)


def draw_offsets(noise: Noise, state: State, factors: SlopeFactors, shrinkage: Shrinkage) -> State:
    """Draw β_0 with σ integrated out, and then σ.

    Given z, each level's offset σ_q ⊙ z_q is one step away from β_0, with variances v·z².
    """
    z = walk.running_sum(state.walk_steps)
    z = jnp.where(z == 0, jnp.finfo(z.dtype).eps, z)  # a sum can round to 0, and σ is offset/z
    variances = propose_variances(noise, state, shrinkage)
    of_common = jax.tree.map(lambda variance: variance[:1], variances)
    of_offsets = walk.apart(jax.tree.map(lambda variance: variance[1:] * z**2, variances))
    old_common, old_offsets = state.shrunk[:1], walk.apart(state.shrunk[1:] * z)

    old_start = jnp.broadcast_to(old_common, z.shape).T
    levels, left = walk.integrate(noise, walk.apart(factors), of_offsets, old_offsets, old_start)
    common, common_variance = walk.draw_from_zero(noise, left.sum(-1)[None], of_common, old_common)
    start = jnp.broadcast_to(common, z.shape).T
    offsets, variance = walk.together(walk.draw(noise, levels, of_offsets.forward, start))
    return state._replace(
        beta=common + offsets,
        shrunk=jnp.concatenate([common, offsets / z]),
        variance=jnp.concatenate([common_variance, variance / z**2]),
    )


def draw_slopes(noise: Noise, state: State, factors: SlopeFactors, shrinkage: Shrinkage) -> State:
    return draw_offsets(noise, draw_walk(noise, state, factors, shrinkage), factors, shrinkage)


NONCENTRED = Model(
    "noncentred",
    intercepts_last(draw_slopes),
    slopes,
    standard_walk=True,
    free=switch_tails,
    reversible=(intercepts_last(draw_walk), intercepts_last(draw_offsets)),
)
