"""A collapsed move of the non-centred model, which switches the outer levels' offsets on and off.

Given ω, the data seem several times more precise than they are, most of all in the tails, where an
offset σz then keeps its state for dozens of iterations. This move is judged by the pinball loss.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jqvp.kernels.api import Chain, Parts, rate
from jqvp.kernels.likelihood.loss import Loss
from jqvp.numerics import walk
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise

_DEPTH = 2  # the levels that it treats, from each end
_FROM_CAUCHY = 0.4  # the share of its proposals
_REACH = 4.0  # of the others, in standard errors of the working likelihood

Entries = Float[Array, "n K"]


def _propose(noise: Noise, old: Entries, width: Entries, reach: Entries) -> tuple[Entries, Entries]:
    """Mix Cauchy(`width`) draws, which can switch an offset off, with normal steps of `reach`.

    Also give the log of the proposal's density for log|old| over that for log|new|.
    """
    gaussian = noise.normal(*old.shape)
    is_cauchy = noise.uniform(*old.shape) < _FROM_CAUCHY
    new = jnp.where(is_cauchy, width * gaussian / noise.normal(*old.shape), old + reach * gaussian)
    step_density = jnp.exp(-(((new - old) / reach) ** 2) / 2) / (reach * (2 * np.pi) ** 0.5)

    def density(value: Entries) -> Entries:
        cauchy = 1 / (np.pi * (width + value**2 / width))
        return abs(value) * (_FROM_CAUCHY * cauchy + (1 - _FROM_CAUCHY) * step_density)

    return new, log(density(old) / density(new))


def switch_tails(
    noise: Noise, chain: Chain, loss: Loss, parts: Parts
) -> tuple[Chain, Array | None]:
    """A Metropolis step for each σ_qj of the outer levels."""
    levels = np.arange(len(chain.beta))
    outer = np.flatnonzero(np.minimum(levels, levels[::-1]) < _DEPTH)
    if not parts.shrinkage.local[1 + outer].any():
        return chain, None
    loss = loss.at_levels(outer)
    change, allowance, take = propose_offsets(noise, chain, parts, outer, loss.information)
    return take(loss.accept_in_turn(change, allowance))


def propose_offsets(
    noise: Noise, chain: Chain, parts: Parts, outer: np.ndarray, information: Entries
) -> tuple[Entries, Entries, Callable[[Array], tuple[Chain, Array]]]:
    """Propose each σ_qj of some levels from each end, with σ²/v held.

    Given that ratio, the horseshoe makes σ a Cauchy variable of scale ν|σ|/√v.

    Returns:
        Each slope's change, the most that it may cost, and a function that makes the changes that
        were accepted, and also gives their share.
    """
    (levels, size), prior, state = chain.beta.shape, parts.shrinkage, chain.shrinkage
    movable = prior.local[1 + outer] & parts.unknown[None]

    def in_every_row(values: Entries, elsewhere: float) -> Float[Array, "L K"]:
        low, high = jnp.split(values, [len(outer) // 2])
        inner = jnp.full((1 + levels - len(outer), size), elsewhere, values.dtype)
        return jnp.concatenate([inner[:1], low, inner[1:], high])

    coefficients = chain.model["coefficients"]
    offset = (coefficients[1:] * walk.running_sum(chain.model["walk_steps"]))[outer]
    width = abs(offset) * jnp.sqrt(prior.global_variance(state) / state["variance"])[1 + outer]
    new, log_ratio = _propose(noise, offset, width, _REACH * lax.rsqrt(information))
    proposed = prior.replaced(state, state["variance"] * in_every_row(new / offset, 1) ** 2)
    log_ratio += (prior.log_density(proposed) - prior.log_density(state))[1 + outer]

    allowance = log_ratio + noise.exponential(*offset.shape)
    change = jnp.where(
        movable & jnp.isfinite(allowance) & jnp.isfinite(new / offset), new - offset, 0
    )

    def take(accepted: Array) -> tuple[Chain, Array]:
        accepted &= change != 0
        growth = in_every_row(jnp.where(accepted, new / offset, 1), 1)
        moved = chain._replace(
            beta=chain.beta + in_every_row(jnp.where(accepted, change, 0), 0)[1:],
            model=chain.model | {"coefficients": coefficients * growth},
            shrinkage=prior.replaced(state, state["variance"] * growth**2),
        )
        return moved, rate(accepted, movable)

    return change, allowance, take
