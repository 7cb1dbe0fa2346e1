"""The rows of a data set, every one of which enters at every level."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jqvp.kernels.data import Data
from jqvp.kernels.likelihood import mixture
from jqvp.kernels.likelihood.mixture import Residuals
from jqvp.kernels.likelihood.nonzeros import Nonzeros
from jqvp.numerics.compiling import as_one_loop

Lines = Float[Array, "Q K+1"]

_BLOCK_ROWS = 512


class AllRows(NamedTuple):
    """The data in one float type, with the rows on the last axis, and masked rows zeroed.

    Attributes:
        y: The response.
        design: A row of ones, and the covariates.
        power: Each row's weight, times the learning rate.
        quantiles: The levels.
        count: The sum of the weights, which the priors call T.
        nonzeros: The design again, if it is mostly dummies.
    """

    y: Float[Array, "#Q T"]
    design: Float[Array, "K+1 T"]
    power: Float[Array, " T"]
    quantiles: Float[Array, " Q"]
    count: Float[Array, ""]  # type: ignore[assignment]
    nonzeros: Nonzeros | None = None

    @property
    def total_power(self) -> Float[Array, ""]:
        return self.power.sum()

    @property
    def tilt(self) -> Lines:
        """The loss is Σ w|r|/2 less this times the line, and a constant."""
        return jnp.outer(self.quantiles - 0.5, self.design @ self.power)

    @property
    def squares(self) -> Float[Array, " K"]:
        """The weighted sum of squares of each covariate."""
        return self.design[1:] ** 2 @ self.power

    def fitted(self, lines: Lines) -> Residuals:
        return lines @ self.design

    def sum(self, values: Residuals) -> Float[Array, " Q"]:
        """The weighted sum over each level's rows."""
        return values @ self.power

    def loss(self, lines: Lines, residuals: Residuals) -> Float[Array, " Q"]:
        """The weighted pinball loss at each level."""
        levels = self.quantiles[:, None]
        return self.sum(residuals * jnp.where(residuals < 0, levels - 1, levels))

    def less(self, lines: Lines) -> "AllRows":
        """The rows with these lines taken off the response."""
        return self._replace(y=self.y - self.fitted(lines))

    def at_levels(self, levels: Array | np.ndarray) -> "AllRows":
        y = self.y[levels] if len(self.y) > 1 else self.y
        return self._replace(y=y, quantiles=self.quantiles[levels])

    def in_columns(self, columns: Int[Array, " B"]) -> "AllRows":
        """Some rows of the design. The residuals must then come from elsewhere."""
        nonzeros = self.nonzeros and self.nonzeros._replace(chosen=self.nonzeros.chosen[columns])
        return self._replace(design=self.design[columns], nonzeros=nonzeros)

    def by_level(self) -> tuple[Float[Array, "1 K+1 T"], Float[Array, "1 T"]]:
        """The design and the power, with an axis that broadcasts over the levels."""
        return self.design[None], self.power[None]

    def pooled_products(
        self, key: Array, residuals: Residuals, scale: Array
    ) -> tuple[Array, Array]:
        """As `products`, summed over the levels."""
        rate = self.power[None] * (0.5 / scale)[:, None]
        weights = mixture.mixing_weights(key, jnp.arange(len(self.power)), residuals, rate)
        total = weights.sum(0)[None]
        if self.nonzeros is None:
            precision = (self.design * total) @ self.design.T
        else:
            precision = self.nonzeros.products(total)[0]
        return precision, self.design @ (weights * residuals).sum(0)

    def products(self, key: Array, residuals: Residuals, scale: Array) -> tuple[Array, Lines]:
        """Draw the mixing weights W, and give each level's X'WX and X'Wr."""

        def draw(power: Array, index: Array, residuals: Residuals) -> Residuals:
            return mixture.mixing_weights(key, index, residuals, power * (0.5 / scale)[:, None])

        if self.nonzeros is None:
            return weighted_products(self.design, residuals, self.power[None], draw)
        weights = draw(self.power[None], jnp.arange(len(self.power)), residuals)
        return self.nonzeros.products(weights), (weights * residuals) @ self.design.T


def weighted_products(
    design: Float[Array, "K+1 T"],
    residuals: Residuals,
    power: Float[Array, "#Q T"],
    weigh: Callable[[Array, Array, Residuals], Residuals],
) -> tuple[Array, Lines]:
    """Each level's X'WX and X'Wr, where `weigh(power, numbers, residuals)` gives some rows' W.

    All the X'WX are one product of the weights with a table of the columns' pairwise products.
    Long data go in blocks of rows, so that the table stays in the cache.
    """
    size, length = design.shape
    first, second = np.triu_indices(size)
    blocks = -(-length // _BLOCK_ROWS)
    height = -(-length // blocks)

    def add_block(totals: tuple[Array, Array], block: Array) -> tuple[tuple[Array, Array], None]:
        start = jnp.minimum(block * height, length - height)  # the last may overlap another
        index = start + jnp.arange(height, dtype=jnp.int32)
        residual, columns, powers = (
            lax.dynamic_slice_in_dim(part, start, height, -1, allow_negative_indices=False)
            for part in (residuals, design, power)
        )
        weights = weigh(jnp.where((index >= block * height)[None], powers, 0), index, residual)
        # Apart from the product, or XLA would form the table inside it, several times slower.
        table = as_one_loop(lambda columns: columns[first] * columns[second])(columns)
        sums = table @ weights.T, columns @ (weights * residual).T
        return (totals[0] + sums[0], totals[1] + sums[1]), None

    zeros = tuple(jnp.zeros((n, len(residuals)), residuals.dtype) for n in (len(first), size))
    products, gradient = lax.scan(add_block, zeros, jnp.arange(blocks, dtype=jnp.int32))[0]  # type: ignore[arg-type]
    return symmetric(products, size), gradient.T


def symmetric(pairs: Float[Array, "pairs Q"], size: int) -> Float[Array, "Q size size"]:
    """Matrices from their upper triangles."""
    first, second = np.triu_indices(size)
    place = np.empty((size, size), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return pairs[place].T


def arrange(data: Data) -> AllRows:
    """Check the shapes, and lay the data out for an iteration."""
    y, X, quantiles = (jnp.asarray(part) for part in data[:3])
    weights = jnp.ones(X.shape[:1]) if data.weights is None else jnp.asarray(data.weights)
    length = X.shape[:1]
    if (X.ndim, quantiles.ndim, weights.shape) != (2, 1, length) or y.shape not in (
        length,
        quantiles.shape + length,
    ):
        raise ValueError(
            "Data needs y of shape (T,) or (Q, T), X (T, K), quantiles (Q,) and weights (T,), but "
            f"they are {y.shape}, {X.shape}, {quantiles.shape} and {weights.shape}. "
            "For a batch of data sets, use jax.vmap."
        )
    floats = [part.dtype for part in (y, X) if jnp.issubdtype(part.dtype, jnp.floating)]
    dtype = max(
        [jnp.dtype("float32"), *(floats or [jnp.result_type(float)])], key=lambda d: d.itemsize
    )
    weights = weights.astype(dtype)
    design = jnp.concatenate([jnp.ones((1, *length), dtype), X.T.astype(dtype)])
    used = weights[None] != 0
    return AllRows(
        y=jnp.where(used, jnp.atleast_2d(y).astype(dtype), 0),
        design=jnp.where(used, design, 0),
        power=weights * jnp.asarray(data.learning_rate, dtype),
        quantiles=quantiles.astype(dtype),
        count=weights.sum(),
    )
