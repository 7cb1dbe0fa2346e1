"""The Gibbs iteration that every model shares: moves, likelihood, groups, model, shrinkage."""

from functools import partial

from jaxtyping import Array, Float

from jqvp.kernels import columns, groups
from jqvp.kernels.api import Arrays, Chain, Parts
from jqvp.kernels.likelihood.grouped_rows import GroupedRows
from jqvp.kernels.likelihood.loss import Rows
from jqvp.numerics.noise import Noise


def iterate(
    noise: Noise, chain: Chain, data: Rows | GroupedRows, parts: Parts
) -> tuple[Chain, Float[Array, " Q"], Arrays]:
    """Update every parameter once. Also give the loss, and each Metropolis move's acceptance."""
    acceptance = {}
    rows = data.given(groups.effects_of(chain.groups)) if isinstance(data, GroupedRows) else data

    # 1. Metropolis moves, with ω integrated out.
    for name, move in parts.model.moves:
        chain, accepted = move(noise, chain, chain.loss(rows), parts)
        if accepted is not None:
            acceptance[name] = accepted

    # 2. The likelihood's scales s, with ω integrated out.
    loss = chain.loss(rows).draw_scale(noise, parts.prior)
    chain, total = chain._replace(scale=loss.scale), loss.total

    # 3. ω, which makes each level a Gaussian factor; any group effects; the coefficients; then α.
    if isinstance(data, GroupedRows):
        shift = partial(groups.shift_slopes, noise, parts=parts)
        chain, loss = groups.draw_effects(noise, chain, loss, data, shift)
    chain = columns.draw_lines(noise, chain, loss, parts)

    # 4. The variances of the coefficients.
    coefficients = chain.model["coefficients"]
    state, rates = parts.shrinkage.update(noise, chain.shrinkage, coefficients, chain.alpha)
    return chain._replace(shrinkage=state), total, acceptance | rates
