"""A collapsed move of the centred walk, which shifts jumps to the next level.

Given ω, the data seem several times more precise than they are, and a jump stays where it is. With
many rows and correlated columns, which must jump together, it can stay for hundreds of iterations.
This move is judged by the pinball loss itself.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jqvp.kernels.api import Chain, Parts, rate
from jqvp.kernels.likelihood.loss import Loss
from jqvp.numerics.noise import Noise


def shift_jumps(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> tuple[Chain, Array | None]:
    """At every other level, propose to exchange the steps into and out of it, with their variances.

    That changes the level's slopes and no others, so each level decides for itself. A random
    subset of the columns takes part; if most do, the two global scales change places as well.
    """
    (levels, size), prior = chain.beta.shape, parts.shrinkage
    pairs, movable = levels // 2, np.asarray(prior.local[1:].all(0))
    if not (pairs and movable.any()):
        return chain, None
    first = (noise.uniform() < 0.5).astype(jnp.int32)
    level = first + 2 * jnp.arange(pairs, dtype=jnp.int32)
    possible, level = level < levels - 1, jnp.minimum(level, levels - 2)
    share = 1.5 * noise.uniform(pairs)
    chosen = (noise.uniform(pairs, size) < share[:, None]) & (movable & parts.unknown)[None]

    # Level q's step is in row q + 1. Each row has a partner, which is itself if it is left over.
    row = jnp.arange(1 + levels, dtype=jnp.int32)
    place = row - 1 - first
    pair = jnp.clip(place // 2, 0, pairs - 1)
    partner = (place ^ 1) + 1 + first
    partner = jnp.where((place >= 0) & (partner <= levels), partner, row)

    def exchanged(taken: Array) -> tuple[Array, dict[str, Array]]:
        swapped = (chosen & taken[:, None])[pair]
        state = prior.permute(
            chain.shrinkage, jnp.where((taken & (share > 0.75))[pair], partner, row)
        )
        steps, variance = (
            jnp.where(swapped, values[partner], values)
            for values in (chain.model["coefficients"], state["variance"])
        )
        return steps, state | {"variance": variance}

    steps, state = exchanged(possible)
    change = (steps - chain.model["coefficients"])[level + 1]
    gain = (prior.log_density(state) - prior.log_density(chain.shrinkage)).sum(1)
    cost = loss.at_levels(level).cost(jnp.pad(change, ((0, 0), (1, 0))))
    accepted = possible & (gain[level + 1] + gain[level + 2] - cost > -noise.exponential(pairs))

    steps, state = exchanged(accepted)
    model = chain.model | {"coefficients": steps}
    chain = chain._replace(beta=parts.model.slopes(model, parts), model=model, shrinkage=state)
    return chain, rate(accepted, possible)
