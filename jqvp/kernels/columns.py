"""The Gaussian step: all the columns at once or, where that would cost too much, in blocks."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jqvp.kernels import likelihood
from jqvp.kernels.data import Rows
from jqvp.kernels.likelihood import Residuals
from jqvp.kernels.model import Model
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage, propose_variances
from jqvp.kernels.state import State
from jqvp.kernels.stretch import stretch_rows
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise, with_noise

_COLUMN_FIELDS = ("beta", "shrunk", "variance", "walk_steps")


def _is_short(length: int, size: int) -> bool:
    return length < 4 * size


def block_width(length: int, size: int) -> int:
    """How many of `size` covariates are drawn together, for data of `length` rows.

    A joint draw costs the cube of its width at each level. Short, wide data take narrow blocks,
    since the prior then ties most slopes to the common ones.
    """
    if size <= 48:
        return size
    return 12 if _is_short(length, size) else 48


def draw_coefficients(
    model: Model,
    noise: Noise,
    state: State,
    residuals: Residuals,
    rows: Rows,
    shrinkage: Shrinkage,
    prior: Prior,
) -> State:
    """Draw the mixing weights and then the coefficients, for each random block of columns."""
    size = state.beta.shape[1]
    width = block_width(len(rows.power), size)
    if width == size:
        factors = likelihood.gaussian_factors(noise.key(), state, residuals, rows)
        return model.draw_coefficients(noise, state, factors, shrinkage, prior)

    def draw_block(carry: tuple[State, Array], block: tuple[Array, Int[Array, " B"]]) -> tuple:
        (state, residuals), (key, columns) = carry, block
        old = state._replace(**{name: getattr(state, name)[:, columns] for name in _COLUMN_FIELDS})
        part = rows._replace(design=jnp.concatenate([rows.design[:1], rows.design[1 + columns]]))
        part = part._replace(y=residuals + likelihood.fitted(old, part))
        its_prior = shrinkage._replace(flat=shrinkage.flat[:, columns])

        def draw(noise: Noise) -> State:
            factors = likelihood.gaussian_factors(noise.key(), old, residuals, part)
            return model.draw_coefficients(noise, old, factors, its_prior, prior)

        new = with_noise(key, residuals.dtype, draw)
        whole = {n: getattr(state, n).at[:, columns].set(getattr(new, n)) for n in _COLUMN_FIELDS}
        return (new._replace(**whole), likelihood.residuals(new, part)), None

    if _is_short(len(rows.power), size):  # with more rows, it costs more than it gains
        state, residuals = stretch_rows(model, noise, state, residuals, rows, shrinkage)
    count = -(-size // width)
    order = jnp.argsort(noise.uniform(size))
    blocks = jnp.resize(order, (count, width))  # the last block is filled up from the first
    (state, residuals), _ = lax.scan(draw_block, (state, residuals), (noise.key(count), blocks))
    return _draw_common(noise, state, residuals, rows, shrinkage) if model.common else state


def _draw_common(
    noise: Noise, state: State, residuals: Residuals, rows: Rows, shrinkage: Shrinkage
) -> State:
    """Draw all of β_0 at once, which moves every level alike. Blocks cannot follow collinearity."""
    old = state.shrunk[:1]
    first = state._replace(variance=state.variance[:1], global_variance=state.global_variance[:1])
    its_prior = shrinkage._replace(flat=shrinkage.flat[:1], lasso=shrinkage.lasso[:1])
    variances = propose_variances(noise, first, its_prior)
    factor = likelihood.common_factor(noise.key(), state, residuals, rows)
    common, variance = walk.draw_from_zero(noise, factor[None], variances, old)
    return state._replace(
        beta=state.beta + (common - old),
        shrunk=state.shrunk.at[:1].set(common),
        variance=state.variance.at[:1].set(variance),
    )
