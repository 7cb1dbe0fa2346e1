"""Interweaving moves of the non-centred model, which hold β = β_0 + σz and change its make-up.

The paper's own interweaving step is not among them: it leaves no posterior invariant.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jqvp.kernels.api import Chain, Parts, rate
from jqvp.kernels.likelihood.loss import Loss
from jqvp.numerics import variates, walk
from jqvp.numerics.noise import Noise

Sites = Float[Array, "Q K"]


def _steps(values: Sites) -> Sites:
    return values - jnp.pad(values[:-1], ((1, 0), (0, 0)))


def _below_ones(values: Sites) -> Float[Array, "Q+1 K"]:
    return jnp.pad(values, ((1, 0), (0, 0)), constant_values=1)


def interweave_sites(
    noise: Noise, chain: Chain, loss: Loss, parts: Parts
) -> tuple[Chain, Array | None]:
    """At every other level, propose z from the walk's prior, and rescale σ and √v to match."""
    prior, state = parts.shrinkage, chain.shrinkage
    if not prior.local[1:].any():
        return chain, None
    z = walk.running_sum(chain.model["walk_steps"])
    level = np.arange(len(z), dtype=np.int32)[:, None]
    before, after = jnp.pad(z[:-1], ((1, 0), (0, 0))), jnp.pad(z[1:], ((0, 1), (0, 0)))
    gaussian = noise.normal(*z.shape)
    new = jnp.where(
        level == len(z) - 1, before + gaussian, (before + after + 2**0.5 * gaussian) / 2
    )
    proposed = prior.replaced(state, state["variance"] * _below_ones(z / new) ** 2)
    log_ratio = (prior.log_density(proposed) - prior.log_density(state))[1:]
    tried = ((level % 2 == 0) == (noise.uniform(1, 1) < 0.5)) & prior.local[1:]
    accepted = tried & (log_ratio > -noise.exponential(*z.shape)) & (z * new != 0)

    growth = _below_ones(jnp.where(accepted, z / new, 1))
    steps = _steps(jnp.where(accepted, new, z))
    model = {"coefficients": chain.model["coefficients"] * growth, "walk_steps": steps}
    state = prior.replaced(state, state["variance"] * growth**2)
    return chain._replace(model=model, shrinkage=state), rate(accepted, tried)


def interweave_columns(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> tuple[Chain, Array]:
    """Multiply a column of σ, and divide that of z, by one number drawn from its conditional.

    Then shift β_0, and z by the opposite over σ. Forming (β − β_0)/σ instead would cancel.
    """
    coefficients, steps = chain.model["coefficients"], chain.model["walk_steps"]
    variance, size = parts.shrinkage.variance(chain.shrinkage), steps.shape[1]
    common, sigma, shrunk = coefficients[0], coefficients[1:], jnp.isfinite(variance[1])
    square, accepted = variates.try_balanced_gig(
        (steps**2).sum(0),
        (sigma**2 / variance[1:]).sum(0),
        noise.normal(size),
        noise.exponential(size),
    )
    growth = jnp.sqrt(jnp.where(accepted & shrunk, square, 1))[None]
    sigma, steps = sigma * growth, steps / growth

    slope = _steps(1 / sigma)
    precision = 1 / variance[0] + (slope**2).sum(0)
    linear = (slope * steps).sum(0) - common / variance[0]
    moves = shrunk & jnp.isfinite(precision)  # a σ may be zero at the start
    shift = jnp.where(moves, linear / precision + noise.normal(size) / jnp.sqrt(precision), 0)
    coefficients = jnp.concatenate([(common + shift)[None], sigma])
    steps = jnp.where(moves[None], steps - shift[None] * slope, steps)
    model = {"coefficients": coefficients, "walk_steps": steps}
    return chain._replace(model=model), rate(accepted, shrunk)


MOVES = (("interweave_sites", interweave_sites), ("interweave_columns", interweave_columns))
