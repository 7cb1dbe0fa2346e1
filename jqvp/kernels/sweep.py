"""The Gibbs sweep that every model shares: moves, likelihood, model, shrinkage."""

from jaxtyping import Array, Float

from jqvp.kernels import columns
from jqvp.kernels.api import Arrays, Chain, Parts
from jqvp.kernels.likelihood.loss import Loss, Rows
from jqvp.kernels.moves.stretch import stretch
from jqvp.numerics.noise import Noise


def sweep(
    noise: Noise, chain: Chain, rows: Rows, parts: Parts
) -> tuple[Chain, Float[Array, " Q"], Arrays]:
    """Update every parameter once. Also give the loss, and each Metropolis move's acceptance."""
    moves, acceptance = dict(parts.model.moves), {}
    if columns.is_wide(rows.y.shape[1], chain.beta.shape[1]):  # else it costs more than it gains
        moves["stretch"] = stretch

    # 1. Metropolis moves, with ω integrated out.
    for name, move in moves.items():
        chain, accepted = move(noise, chain, Loss.around(rows, *chain[:3]), parts)
        if accepted is not None:
            acceptance[name] = accepted

    # 2. The likelihood's scales s, with ω integrated out.
    loss = Loss.around(rows, *chain[:3]).draw_scale(noise, parts.prior)
    chain = chain._replace(scale=loss.scale)

    # 3. ω, which makes each level a Gaussian factor; then the model's coefficients; then α.
    chain = columns.draw_lines(noise, chain, loss, parts)

    # 4. The variances of the coefficients.
    coefficients = chain.model["coefficients"]
    state, rates = parts.shrinkage.update(noise, chain.shrinkage, coefficients, chain.alpha)
    return chain._replace(shrinkage=state), loss.total, acceptance | rates
