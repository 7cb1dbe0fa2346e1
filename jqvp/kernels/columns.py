"""The Gaussian step: all the columns at once or, where that would cost too much, in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jqvp.kernels.api import Chain, Entries, Parts
from jqvp.kernels.likelihood.loss import Loss
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise, with_noise
from jqvp.numerics.walk import Variances

_MOST_COLUMNS, _MOST_IN_BLOCK = 48, 50


def is_wide(length: int, size: int) -> bool:
    """Whether data of `length` rows are too short to see most of their `size` covariates."""
    return block_width(length, size) < size and length < 4 * size


def block_width(length: int, size: int) -> int:
    """How many of `size` covariates are drawn together, for data of `length` rows.

    A joint draw costs the cube of its width at each level. Short, wide data take narrow blocks,
    since the prior then ties most slopes to the common ones.
    """
    if size <= _MOST_COLUMNS:
        return size
    return 12 if length < 4 * size else -(-size // -(-size // _MOST_IN_BLOCK))


def draw_lines(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> Chain:
    """Draw ω and then the lines, with a collapsed move on each local variance."""
    prior, size = parts.shrinkage, chain.beta.shape[1]
    variances = Variances(prior.variance(chain.shrinkage), prior.propose(noise, chain.shrinkage))
    width = block_width(loss.residuals.shape[1], size) if parts.model.in_blocks else size
    if width == size:
        chain, variance = parts.model.draw_lines(
            noise, chain, loss.factors(noise), variances, parts
        )
        return chain._replace(shrinkage=prior.replaced(chain.shrinkage, variance))

    chain, loss, variance = _draw_blocks(noise, chain, loss, variances, parts, width)
    chain = chain._replace(shrinkage=prior.replaced(chain.shrinkage, variance))
    return _draw_common(noise, chain, loss, parts) if parts.model.has_common else chain


def _draw_blocks(
    noise: Noise, chain: Chain, loss: Loss, variances: Variances, parts: Parts, width: int
) -> tuple[Chain, Loss, Entries]:
    """Take random blocks of columns in turn, each with the intercepts and its own draw of ω."""

    def draw_block(carry: tuple[Chain, Array, Entries], block: tuple) -> tuple[tuple, None]:
        (chain, residuals, variance), (key, columns, is_again) = carry, block
        own = jax.tree.map(lambda x: x[..., columns], (chain.beta, chain.model, variance))
        part = chain._replace(beta=own[0], model=own[1])
        proposed = jnp.where(is_again[None], own[2], variances.proposed[:, columns])  # type: ignore[index]
        rows = loss.rows.in_columns(jnp.pad(1 + columns, (1, 0)))
        old = Loss(rows, jnp.column_stack([part.alpha, part.beta]), residuals, chain.scale)

        def draw(noise: Noise) -> tuple[Chain, Entries]:
            its = Variances(own[2], proposed)
            narrower = parts.with_columns(lambda picks: picks[:, columns])
            return parts.model.draw_lines(noise, part, old.factors(noise), its, narrower)

        part, taken = with_noise(key, residuals.dtype, draw)
        beta, model, variance = jax.tree.map(
            lambda whole, new: whole.at[..., columns].set(new),
            (chain.beta, chain.model, variance),
            (part.beta, part.model, taken),
        )
        residuals = old.moved(jnp.column_stack([part.alpha, part.beta]) - old.lines).residuals
        return (part._replace(beta=beta, model=model), residuals, variance), None

    size = chain.beta.shape[1]
    count = -(-size // width)
    # The last block is filled up from the first, whose proposed variances are then spent.
    columns = jnp.resize(jnp.argsort(noise.uniform(size)), (count, width))
    blocks = noise.key(count), columns, np.arange(count * width).reshape(count, width) >= size
    start = chain, loss.residuals, variances.present
    (chain, residuals, variance), _ = lax.scan(draw_block, start, blocks)
    lines = jnp.column_stack([chain.alpha, chain.beta])
    return chain, loss._replace(lines=lines, residuals=residuals), variance


def _draw_common(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> Chain:
    """Draw all of β_0 at once, which moves every level alike. Blocks cannot follow collinearity."""
    prior, state, coefficients = parts.shrinkage, chain.shrinkage, chain.model["coefficients"]
    variances = Variances(prior.variance(state)[:1], prior.propose(noise, state)[:1])
    factor = loss.common_factor(noise, coefficients[0])
    if parts.known is not None:
        factor = parts.known.added_to(factor, coefficients[0], chain.beta)
    common, variance = walk.draw_from_zero(noise, factor[None], variances, coefficients[:1])
    return chain._replace(
        beta=chain.beta + (common - coefficients[:1]),
        model=chain.model | {"coefficients": coefficients.at[:1].set(common)},
        shrinkage=prior.replaced(state, state["variance"].at[:1].set(variance)),
    )
