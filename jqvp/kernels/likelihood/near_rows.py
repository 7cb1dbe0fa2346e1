"""The rows of a long data set: at each level, those near its line, and a sum for the rest.

A row whose residual keeps its sign has a loss that is linear in the line, and needs no ω (Portnoy
and Koenker 1997). Where a far row's sign does change, this loss is too small.
`engines/gibbs/near.py` drops draws so as to make up for that exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jqvp.kernels.likelihood import mixture
from jqvp.kernels.likelihood.all_rows import Lines, symmetric
from jqvp.kernels.likelihood.mixture import Residuals

_CACHED = 200_000  # numbers


class NearRows(NamedTuple):
    """As `AllRows`, whose methods it has, with N rows of its own at each level.

    A level's loss is Σ w|r|/2 over those, plus `offset`, less `tilt` times the line. The other
    sums are over all the rows of the data. `prepared` adds the design in a form for `products`.
    """

    y: Float[Array, "Q N"]
    design: Float[Array, "Q K+1 N"]
    power: Float[Array, "Q N"]
    quantiles: Float[Array, " Q"]
    tilt: Lines
    offset: Float[Array, " Q"]
    count: Float[Array, ""]  # type: ignore[assignment]
    total_power: Float[Array, ""]
    squares: Float[Array, " K"]
    pairs: Float[Array, "Q pairs N"] | None = None
    transposed: Float[Array, "Q N K+1"] | None = None

    def prepared(self) -> "NearRows":
        """With the columns' pairwise products, or else their transpose, if that fits the cache."""
        levels, size, length = self.design.shape
        first, second = np.triu_indices(size)
        if levels * len(first) * length <= _CACHED:
            return self._replace(pairs=self.design[:, first] * self.design[:, second])
        return self._replace(
            transposed=self.design.mT.copy() if self.design.size <= 2 * _CACHED else None
        )

    def fitted(self, lines: Lines) -> Residuals:
        return jnp.einsum("qk,qkn->qn", lines, self.design)

    def sum(self, values: Residuals) -> Float[Array, " Q"]:
        return jnp.einsum("qn,qn->q", values, self.power)

    def loss(self, lines: Lines, residuals: Residuals) -> Float[Array, " Q"]:
        """Only a chain that has run away can make it negative, and the driver starts that again."""
        linear = self.offset - (self.tilt * lines).sum(1)
        return jnp.maximum(self.sum(abs(residuals)) / 2 + linear, 0)

    def less(self, lines: Lines) -> "NearRows":
        lines = jnp.broadcast_to(lines, self.tilt.shape)
        offset = self.offset - (self.tilt * lines).sum(1)
        return self._replace(y=self.y - self.fitted(lines), offset=offset)

    def at_levels(self, levels: Array | np.ndarray) -> "NearRows":
        by_level = ("y", "design", "power", "quantiles", "tilt", "offset")
        some = {name: getattr(self, name)[levels] for name in by_level}
        return self._replace(**some, pairs=None, transposed=None)

    def in_columns(self, columns: Int[Array, " B"]) -> "NearRows":
        design, tilt = self.design[:, columns], self.tilt[:, columns]
        squares = self.squares[columns[1:] - 1]
        return self._replace(design=design, tilt=tilt, squares=squares, pairs=None, transposed=None)

    def by_level(self) -> tuple[Float[Array, "Q K+1 N"], Float[Array, "Q N"]]:
        return self.design, self.power

    def pooled_products(
        self, key: Array, residuals: Residuals, scale: Array
    ) -> tuple[Array, Array]:
        precision, gradient = self.products(key, residuals, scale)
        return precision.sum(0), gradient.sum(0)

    def products(self, key: Array, residuals: Residuals, scale: Array) -> tuple[Array, Lines]:
        rate = self.power * (0.5 / scale)[:, None]
        weights = mixture.mixing_weights(key, jnp.arange(rate.shape[1]), residuals, rate)
        if self.pairs is not None:
            precision = symmetric(jnp.einsum("qpn,qn->pq", self.pairs, weights), len(self.tilt.T))
        elif self.transposed is not None:
            precision = (self.design * weights[:, None]) @ self.transposed
        else:  # a level at a time, which stays in the cache
            precision = lax.map(lambda level: _gram(*level), (self.design, jnp.sqrt(weights)))
        return precision, jnp.einsum("qin,qn->qi", self.design, weights * residuals)


def _gram(design: Float[Array, "K+1 N"], roots: Float[Array, " N"]) -> Float[Array, "K+1 K+1"]:
    weighted = design * roots[None]
    return weighted @ weighted.T
