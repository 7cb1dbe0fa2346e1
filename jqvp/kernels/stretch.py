"""A move for wide data, which stretches each global scale ν with the coefficients that it rules.

Hundreds of coefficients that the data cannot see all follow ν, and so hold it fast: the other
updates change log ν by about 1/√K. Here those change in step with ν, keeping their λ. The few that
the data do see keep their value and their variance v. Which is which is drawn at random.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jqvp.kernels import likelihood
from jqvp.kernels.data import Rows
from jqvp.kernels.likelihood import Residuals
from jqvp.kernels.model import Model
from jqvp.kernels.shrinkage import Shrinkage, bounded, log_global_density
from jqvp.kernels.state import State
from jqvp.numerics.noise import Noise

_STEP = 2.0  # the spread of a proposal for log ν²
_MOST_ROWS = 20  # in one sweep, since each costs a pass over every level


def _reach(model: Model, state: State, chosen: Int[Array, " n"]) -> Float[Array, "n Q K"]:
    """How far each level's slopes move with these rows of `shrunk`. They are linear in it."""

    def of_row(row: Array) -> Array:
        unit = jnp.zeros_like(state.shrunk).at[row].set(1)
        return jnp.broadcast_to(model.slopes(unit, state.walk_steps), state.beta.shape)

    return jax.vmap(of_row)(chosen)


def _accept_in_turn(
    state: State,
    residuals: Residuals,
    rows: Rows,
    changes: Float[Array, "n Q K"],
    allowances: Float[Array, " n"],
) -> tuple[Residuals, Bool[Array, " n"]]:
    """Take each change of the slopes that costs the log likelihood less than its allowance."""

    def cost(residuals: Residuals) -> Float[Array, " Q"]:
        return likelihood.pinball_totals(residuals, rows) / state.scale

    def try_row(old: Residuals, row: tuple[Array, Array]) -> tuple[Residuals, Array]:
        change, allowance = row
        new = old - change @ rows.design[1:]
        accepted = (cost(new) - cost(old)).sum() < allowance
        return jnp.where(accepted, new, old), accepted

    return lax.scan(try_row, residuals, (changes, allowances))


def stretch_rows(
    model: Model, noise: Noise, state: State, residuals: Residuals, rows: Rows, prior: Shrinkage
) -> tuple[State, Residuals]:
    """A Metropolis step for the ν of some rows, with the mixing weights integrated out."""
    count, old = len(state.shrunk), state.global_variance
    if not count:
        return state, residuals
    chosen = jnp.argsort(noise.uniform(count))[:_MOST_ROWS]
    reach = _reach(model, state, chosen)
    per_square = rows.quantiles * (1 - rows.quantiles) / state.scale**2
    information = jnp.outer(per_square, rows.design[1:] ** 2 @ rows.power)
    # A coefficient follows ν with the chance 1/(1 + seen), which enters the ratio.
    seen = state.variance.at[chosen].multiply((reach**2 * information[None]).sum(1))
    follows = ~prior.flat & (noise.uniform(*seen.shape) * (1 + seen) < 1)
    new = bounded(old * jnp.exp(_STEP * noise.normal(count)))
    growth = jnp.where(follows, (new / old)[:, None], 1)

    before, after = log_global_density(jnp.stack([old, new]), state, prior, ~follows)
    log_ratio = after - before + (jnp.log1p(seen) - jnp.log1p(growth * seen)).sum(1)
    allowances = (log_ratio + noise.exponential(count))[chosen]
    changes = reach * (state.shrunk * (jnp.sqrt(growth) - 1))[chosen, None]
    residuals, passed = _accept_in_turn(state, residuals, rows, changes, allowances)

    accepted = jnp.zeros(count, bool).at[chosen].set(passed)
    growth = jnp.where(accepted[:, None], growth, 1)
    state = state._replace(
        beta=state.beta + jnp.where(passed[:, None, None], changes, 0).sum(0),
        shrunk=state.shrunk * jnp.sqrt(growth),
        variance=bounded(state.variance * growth),
        global_variance=jnp.where(accepted, new, old),
    )
    return state, residuals
