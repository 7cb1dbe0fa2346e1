"""A move of the non-centred model that switches the outer levels' offsets on and off.

Given the mixing weights, the data seem several times more precise than they are, most of all in
the tails, where an offset σz then keeps its state for dozens of sweeps. This move is judged by the
pinball loss itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jqvp.kernels import likelihood
from jqvp.kernels.data import Rows
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage, bounded
from jqvp.kernels.state import State
from jqvp.numerics import walk
from jqvp.numerics.compiling import as_one_loop, plain_sum
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise

_DEPTH = 2  # the levels that it treats, from each end
_FROM_PRIOR = 0.4  # the share of its proposals
_REACH = 4.0  # of the others, in standard errors of the working likelihood

Entries = Float[Array, "n K"]


def _propose(noise: Noise, old: Entries, width: Entries, reach: Entries) -> tuple[Entries, Entries]:
    """Mix draws from the Cauchy(`width`) prior with normal steps of size `reach`.

    The first can switch an offset off, and the second on. Also give the Metropolis-Hastings log
    ratio, but for the likelihood.
    """
    gaussian = noise.normal(*old.shape)
    from_prior = noise.uniform(*old.shape) < _FROM_PRIOR
    new = jnp.where(from_prior, width * gaussian / noise.normal(*old.shape), old + reach * gaussian)
    step_density = jnp.exp(-(((new - old) / reach) ** 2) / 2) / (reach * (2 * np.pi) ** 0.5)

    def proposal_over_prior(value: Entries) -> Entries:
        return _FROM_PRIOR + (1 - _FROM_PRIOR) * step_density * np.pi * (width + value**2 / width)

    return new, log(proposal_over_prior(old) / proposal_over_prior(new))


def _accept_in_turn(
    residuals: Float[Array, "n T"], change: Entries, allowance: Entries, rows: Rows
) -> Bool[Array, "n K"]:
    """Take each column's change, in turn, where it adds less than its allowance to the loss."""

    def loss(residuals: Array) -> Array:
        return plain_sum(abs(residuals) * rows.power[:, None]) / 2

    def try_column(carry: tuple[Array, Array], column: tuple[Array, ...]) -> tuple:
        (residuals, old), (values, change, allowance) = carry, column
        new = loss(residuals - values[:, None] * change[None])
        accepted = new - old < allowance
        residuals -= values[:, None] * jnp.where(accepted, change, 0)[None]
        return (residuals, jnp.where(accepted, new, old)), accepted

    def try_all(residuals: Array, *columns: Array) -> Array:
        return lax.scan(try_column, (residuals, loss(residuals)), columns)[1]

    # The pinball loss is |r|/2 + (τ − ½)r, and the second part is known beforehand.
    allowance += (rows.quantiles - 0.5)[:, None] * change * (rows.design[1:] @ rows.power)[None]
    return as_one_loop(try_all)(residuals.T, rows.design[1:], change.T, allowance.T).T


def switch_tails(
    noise: Noise, state: State, rows: Rows, shrinkage: Shrinkage, prior: Prior
) -> State:
    """A Metropolis step for each σ_qj of the outer levels, with σ²/v held.

    Given that ratio, the horseshoe makes σ a Cauchy variable of scale ν|σ|/√v.
    """
    levels, size = state.beta.shape
    if not size:
        return state
    depth = np.minimum(np.arange(levels), np.arange(levels)[::-1])
    outer = np.flatnonzero(depth < _DEPTH)
    residuals, rows = likelihood.at_levels(state, rows, outer)
    offset = (state.shrunk[1:] * walk.running_sum(state.walk_steps))[outer]
    scale = state.scale[outer, None]
    width = abs(offset) * jnp.sqrt(state.global_variance[1:, None] / state.variance[1:])[outer]
    squares = rows.design[1:] ** 2 @ rows.power
    information = jnp.outer(rows.quantiles * (1 - rows.quantiles), squares)
    new, log_ratio = _propose(noise, offset, width, _REACH * scale * lax.rsqrt(information))

    allowance = scale * (log_ratio + noise.exponential(*offset.shape))
    change = jnp.where(jnp.isfinite(allowance), new - offset, 0)
    accepted = _accept_in_turn(residuals, change, allowance, rows) & (change != 0)

    def at_every_level(values: Entries, unchanged: float) -> Float[Array, "Q K"]:
        low, high = jnp.split(jnp.where(accepted, values, unchanged), [len(outer) // 2])
        inner = jnp.full((levels - len(outer), size), unchanged, values.dtype)
        return jnp.concatenate([low, inner, high])

    growth = jnp.pad(at_every_level(new / offset, 1), ((1, 0), (0, 0)), constant_values=1)
    return state._replace(
        beta=state.beta + at_every_level(change, 0),
        shrunk=state.shrunk * growth,
        variance=bounded(state.variance * growth**2),
    )
