"""A collapsed move for wide data, which stretches each global scale ν with its coefficients.

Hundreds of coefficients that the data cannot see all follow ν, and so hold it fast: the other
updates change log ν by about 1/√K. Here those change in step with ν, keeping their λ. The few that
the data do see keep their value and their variance v. Which is which is drawn at random.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jqvp.kernels.api import Chain, Parts, bounded, rate
from jqvp.kernels.likelihood.loss import Loss
from jqvp.kernels.shrinkage.blocks import Block
from jqvp.kernels.shrinkage.horseshoe import Horseshoe
from jqvp.numerics.noise import Noise

_STEP = 2.0  # the spread of a proposal for log ν²
_MOST_ROWS = 20  # of one horseshoe in one iteration, since each costs a pass over every level


def stretch(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> tuple[Chain, Array | None]:
    """A Metropolis step for the ν of some rows of each horseshoe."""
    accepted = []
    for block in getattr(parts.shrinkage, "blocks", ()):
        if isinstance(block.prior, Horseshoe):
            chain, loss, passed = _stretch_rows(noise, chain, loss, parts, block, block.prior)
            accepted.append(passed)
    return chain, rate(jnp.concatenate(accepted), np.array(True)) if accepted else None


def _stretch_rows(
    noise: Noise, chain: Chain, loss: Loss, parts: Parts, block: Block, prior: Horseshoe
) -> tuple[Chain, Loss, Array]:
    state, coefficients = block.view(chain.shrinkage), chain.model["coefficients"]
    count, old = prior.shape[0], state["global_variance"]
    chosen = jnp.argsort(noise.uniform(count))[:_MOST_ROWS]
    columns = np.array(block.columns, np.int32)

    def reach_of(row: Array) -> Array:
        """How far each level's slopes move with a row of the coefficients."""
        unit = {"coefficients": jnp.zeros_like(coefficients).at[block.first + row].set(1)}
        return jnp.broadcast_to(parts.model.slopes(chain.model | unit, parts), chain.beta.shape)

    reach = jax.vmap(reach_of)(chosen)
    information = (reach**2 * loss.information[None]).sum(1)[:, columns]
    # A coefficient follows ν with the chance 1/(1 + seen), which enters the ratio.
    seen = state["variance"].at[chosen].multiply(information)
    follows = (noise.uniform(*seen.shape) * (1 + seen) < 1) & parts.unknown[None, columns]
    new = bounded(old * jnp.exp(_STEP * noise.normal(count)))
    growth = jnp.where(follows, (new / old)[:, None], 1)
    log_ratio = prior.log_global_ratio(state, new, chain.alpha, ~follows)
    log_ratio += (jnp.log1p(seen) - jnp.log1p(growth * seen)).sum(1)

    def grown(growth: Array) -> Array:
        return block.put(coefficients, block.take(coefficients) * jnp.sqrt(growth))

    def try_row(held: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        here, change = (
            loss._replace(lines=held[0], residuals=held[1]),
            jnp.pad(row[0], ((0, 0), (1, 0))),
        )
        accepted, there = here.cost(change).sum() < row[1], here.moved(change)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), there[1:3], held), accepted

    changes = reach * (grown(growth) - coefficients)[block.first + chosen, None]
    allowances = (log_ratio + noise.exponential(count))[chosen]
    (lines, residuals), passed = lax.scan(try_row, loss[1:3], (changes, allowances))

    accepted = jnp.zeros(count, bool).at[chosen].set(passed)
    growth = jnp.where(accepted[:, None], growth, 1)
    variance, overall = bounded(state["variance"] * growth), jnp.where(accepted, new, old)
    chain = chain._replace(
        beta=lines[:, 1:],
        model=chain.model | {"coefficients": grown(growth)},
        shrinkage=block.merge(chain.shrinkage, {"variance": variance, "global_variance": overall}),
    )
    return chain, loss._replace(lines=lines, residuals=residuals), passed
