"""The asymmetric Laplace likelihood, turned into one Gaussian factor for each level.

The pinball loss is |r|/2 + (τ − ½)r. With c = w/2s for a row of power w, exp(−c|r|) is a normal
scale mixture whose precision, given r, is c² times an inverse Gaussian with mean 1/(c|r|) and
shape 1. That precision is the paper's 1/(ζ²sω). The linear part needs no latent variable.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jqvp.kernels.data import Rows
from jqvp.kernels.prior import Prior
from jqvp.kernels.state import State
from jqvp.numerics.bits import random_words
from jqvp.numerics.compiling import as_one_loop
from jqvp.numerics.elementary import half_normal_quantile
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import inverse_gaussian, try_gamma, uniform

Residuals = Float[Array, "Q T"]
Factors = Float[Array, "Q K+1 K+2"]

_BLOCK_ROWS = 512


def coefficients(state: State) -> Float[Array, "Q K+1"]:
    """Each level's intercept and slopes."""
    return jnp.concatenate([state.alpha[:, None], state.beta], axis=1)


def fitted(state: State, rows: Rows) -> Float[Array, "Q T"]:
    return coefficients(state) @ rows.design


def residuals(state: State, rows: Rows) -> Residuals:
    return rows.y - fitted(state, rows)


def pinball_totals(residuals: Residuals, rows: Rows) -> Float[Array, " Q"]:
    """The weighted pinball loss at each level."""
    levels = rows.quantiles[:, None]
    return (residuals * jnp.where(residuals < 0, levels - 1, levels)) @ rows.power


def at_levels(state: State, rows: Rows, levels: Array | np.ndarray) -> tuple[Residuals, Rows]:
    """The residuals and the data of some of the levels."""
    y = rows.y[levels] if len(rows.y) > 1 else rows.y
    rows = rows._replace(y=y, quantiles=rows.quantiles[levels])
    return y - coefficients(state)[levels] @ rows.design, rows


def loss_change(
    residuals: Residuals, change: Float[Array, "Q K+1"], rows: Rows
) -> Float[Array, " Q"]:
    """What adding `change` to each level's coefficients would add to its pinball loss."""
    kinked = (abs(residuals - change @ rows.design) - abs(residuals)) @ rows.power
    return kinked / 2 - (rows.quantiles - 0.5) * (change @ (rows.design @ rows.power))


def draw_scale(
    noise: Noise, old: Float[Array, " Q"], loss: Float[Array, " Q"], rows: Rows, prior: Prior
) -> Float[Array, " Q"]:
    """Draw each s_q from its inverse gamma, with the mixing weights integrated out."""
    shape = jnp.broadcast_to(prior.scale_shape + rows.power.sum(), old.shape)
    gamma, accepted = try_gamma(shape, noise.normal(len(old)), noise.exponential(2, len(old)))
    return jnp.where(accepted, (prior.scale_rate + loss) / gamma, old)


def mixing_weights(key: Array, index: Array, residuals: Residuals, rate: Residuals) -> Residuals:
    """The precision of each row at each level. Its noise depends on `index`, the rows' numbers."""
    dtype = residuals.dtype
    first, second = random_words(key, jnp.arange(len(residuals))[:, None], index[None], dtype)
    # Table look-ups would keep the rest out of SIMD lanes, so they get a loop of their own.
    size = as_one_loop(lambda words: half_normal_quantile(uniform(words, dtype)))(first)
    return rate**2 * inverse_gaussian(rate * abs(residuals), size**2, uniform(second, dtype))


def _weights_and_pulls(
    key: Array, index: Array, residuals: Residuals, scale: Array, power: Array, quantiles: Array
) -> tuple[Residuals, Residuals]:
    """Given the mixing weights, each row's curvature and gradient of the log likelihood."""
    rate = power[None] * (0.5 / scale)[:, None]
    weights = mixing_weights(key, index, residuals, rate)
    return weights, weights * residuals + rate * (2 * quantiles - 1)[:, None]


def common_factor(
    key: Array, state: State, residuals: Residuals, rows: Rows
) -> Float[Array, "K K+1"]:
    """Draw the mixing weights, and give the factor in β_0 when every level moves with it."""
    index, X = jnp.arange(len(rows.power)), rows.design[1:]
    weights, pulls = _weights_and_pulls(
        key, index, residuals, state.scale, rows.power, rows.quantiles
    )
    precision = (X * weights.sum(0)[None]) @ X.T
    return jnp.column_stack([precision, X @ pulls.sum(0) + precision @ state.shrunk[0]])


def gaussian_factors(key: Array, state: State, residuals: Residuals, rows: Rows) -> Factors:
    """Draw the mixing weights, and give each level's factor in (intercept, slopes).

    All the levels' precision matrices are one product of the weights with a table of the columns'
    pairwise products. Long data go in blocks of rows, so that the table stays in the cache.
    """
    lines, scale = coefficients(state), state.scale
    size, length = rows.design.shape
    first, second = np.triu_indices(size)
    blocks = -(-length // _BLOCK_ROWS)
    height = -(-length // blocks)

    def block_sums(block: Array) -> tuple[Array, Array]:
        start = jnp.minimum(block * height, length - height)  # the last may overlap the one before
        index = start + jnp.arange(height, dtype=jnp.int32)
        residual, design, power = (
            lax.dynamic_slice_in_dim(part, start, height, -1, allow_negative_indices=False)
            for part in (residuals, rows.design, rows.power)
        )
        power = jnp.where(index >= block * height, power, 0)
        weights, pulls = _weights_and_pulls(key, index, residual, scale, power, rows.quantiles)
        # Apart from the product, or XLA would form the table inside it, several times slower.
        table = as_one_loop(lambda design: design[first] * design[second])(design)
        return table @ weights.T, design @ pulls.T

    def add_block(totals: tuple[Array, Array], block: Array) -> tuple[tuple[Array, Array], None]:
        products, gradient = block_sums(block)
        return (totals[0] + products, totals[1] + gradient), None

    zeros = (jnp.zeros((len(first), len(scale)), scale.dtype), jnp.zeros_like(lines.T))
    products, gradient = lax.scan(add_block, zeros, jnp.arange(blocks, dtype=jnp.int32))[0]
    place = np.empty((size, size), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    precision = products[place].T
    linear = gradient.T + (precision * lines[:, None]).sum(2)
    return jnp.concatenate([precision, linear[:, :, None]], axis=2)
