"""The non-centred model: β_q = β_0 + σ_q ⊙ z_q, with z a standard random walk."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels.api import Arrays, Entries, Model, Parameter, Parts, Shrinkage, Slopes
from jqvp.kernels.likelihood.loss import Factors
from jqvp.kernels.moves import interweaving
from jqvp.kernels.moves.levels import move_levels
from jqvp.kernels.moves.tails import switch_tails
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage.choice import walk_shrinkage
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances


class Noncentred(Model):
    """Its coefficients are β_0 and then σ, and it keeps the steps of z as "walk_steps".

    A free term has a flat σ, and its z stays at 1.
    """

    options = ("common_scale", "step_scale", "unshrunk", "free", "normal", "steps")

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {**super().parameters, "sigma": Parameter(("tau", "term"), "slope_sd")}

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        return walk_shrinkage(prior, count, levels, size)

    def init(self, noise: Noise, sd: Entries, parts: Parts) -> Arrays:
        steps = _held_if_free(noise.normal(*sd[1:].shape), parts)
        return super().init(noise, sd, parts) | {"walk_steps": steps}

    def log_prior(self, state: Arrays, parts: Parts) -> tuple[Arrays, Array]:
        steps = state["walk_steps"]
        return state | {"walk_steps": _held_if_free(steps, parts)}, -(steps**2).sum() / 2

    def slopes(self, state: Arrays, parts: Parts) -> Slopes:
        coefficients = state["coefficients"]
        return coefficients[:1] + coefficients[1:] * walk.running_sum(state["walk_steps"])

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        free = jnp.isinf(variances.present[1:2]) if parts.prior.free else jnp.array(False)
        state = draw_walk(noise, flip_signs(noise, state, free), factors, free)
        return draw_offsets(noise, state, factors, variances)

    def report(self, state: Arrays, parts: Parts) -> Arrays:
        return super().report(state, parts) | {"sigma": state["coefficients"][1:]}


def _held_if_free(steps: Array, parts: Parts) -> Array:
    for column in parts.prior.free:
        steps = steps.at[:, column].set(0).at[0, column].set(1)
    return steps


def flip_signs(noise: Noise, state: Arrays, free: Array) -> Arrays:
    """Change the sign of a whole column of σ and of z, or not, with even chances.

    That changes no slope and no prior density. A flip at one level alone would change z's steps.
    """
    steps, coefficients = state["walk_steps"], state["coefficients"]
    flipped = (noise.uniform(1, steps.shape[1]) < 0.5) & ~free
    sigma, steps = (jnp.where(flipped, -values, values) for values in (coefficients[1:], steps))
    return state | {"coefficients": coefficients.at[1:].set(sigma), "walk_steps": steps}


def draw_walk(noise: Noise, state: Arrays, factors: Factors, free: Array) -> Arrays:
    """Draw z given β_0 and σ."""
    common, sigma, old = state["coefficients"][:1], state["coefficients"][1:], state["walk_steps"]
    held, sigma = common + jnp.where(free, sigma, 0), jnp.where(free, 0, sigma)
    precision = factors[:, :, :-1]
    linear = factors[:, :, -1:] - (precision * held[:, None]).sum(2, keepdims=True)
    scaled = jnp.concatenate([precision * sigma[:, None], linear], 2) * sigma[:, :, None]
    steps, _ = walk.draw_from_zero(noise, scaled, Variances(jnp.ones_like(sigma)), old)
    return state | {"walk_steps": jnp.where(free, old, steps)}


def draw_offsets(
    noise: Noise, state: Arrays, factors: Factors, variances: Variances
) -> tuple[Arrays, Entries]:
    """Draw β_0 with σ integrated out, and then σ.

    Given z, each level's offset σ_q ⊙ z_q is one step away from β_0, with variances v·z².
    """
    z = walk.running_sum(state["walk_steps"])
    z = jnp.where(z == 0, jnp.finfo(z.dtype).eps, z)  # a sum can round to 0, and σ is offset/z
    of_common = jax.tree.map(lambda variance: variance[:1], variances)
    of_offsets = walk.apart(jax.tree.map(lambda variance: variance[1:] * z**2, variances))
    old_common, old_offsets = state["coefficients"][:1], walk.apart(state["coefficients"][1:] * z)

    old_start = jnp.broadcast_to(old_common, z.shape).T
    levels, left = walk.integrate(walk.apart(factors), of_offsets.present, old_offsets, old_start)
    common, common_variance = walk.draw_from_zero(noise, left.sum(-1)[None], of_common, old_common)
    start = jnp.broadcast_to(common, z.shape).T
    offsets, variance = walk.together(walk.draw(noise, levels, of_offsets, start))
    state = state | {"coefficients": jnp.concatenate([common, offsets / z])}
    return state, jnp.concatenate([common_variance, variance / z**2])


_TAILS, _LEVELS = ("tails", switch_tails), ("levels", move_levels)
NONCENTRED = Noncentred("noncentred", (_TAILS,), (_LEVELS,))
ASIS = Noncentred("asis", (*interweaving.MOVES, _TAILS), (*interweaving.MOVES, _LEVELS))
