"""The rows of a long data set: at each level, those near its line, and a sum for the rest.

A row whose residual keeps its sign has a loss that is linear in the line, and needs no ω (Portnoy
and Koenker 1997). Where a far row's sign does change, this loss is too small. `running/near.py`
drops draws so as to make up for that exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jqvp.kernels.likelihood import mixture
from jqvp.kernels.likelihood.all_rows import Lines
from jqvp.kernels.likelihood.mixture import Residuals


class NearRows(NamedTuple):
    """As `AllRows`, whose methods it has, with N rows of its own at each level.

    A level's loss is Σ w|r|/2 over those, plus `offset`, less `tilt` times the line. The other
    sums are over all the rows of the data.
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

    def fitted(self, lines: Lines) -> Residuals:
        return jnp.einsum("qk,qkn->qn", lines, self.design)

    def sum(self, values: Residuals) -> Float[Array, " Q"]:
        return (values * self.power).sum(1)

    def loss(self, lines: Lines, residuals: Residuals) -> Float[Array, " Q"]:
        linear = self.offset - (self.tilt * lines).sum(1)
        return jnp.maximum(self.sum(abs(residuals)) / 2 + linear, 0)

    def less(self, lines: Lines) -> "NearRows":
        lines = jnp.broadcast_to(lines, self.tilt.shape)
        offset = self.offset - (self.tilt * lines).sum(1)
        return self._replace(y=self.y - self.fitted(lines), offset=offset)

    def at_levels(self, levels: Array | np.ndarray) -> "NearRows":
        return NearRows(*(part[levels] for part in self[:6]), *self[6:])  # type: ignore[call-arg]

    def in_columns(self, columns: Int[Array, " B"]) -> "NearRows":
        return self._replace(design=self.design[:, columns], tilt=self.tilt[:, columns])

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
        weighted = self.design * weights[:, None]
        precision = jnp.einsum("qin,qjn->qij", weighted, self.design)
        return precision, jnp.einsum("qin,qn->qi", weighted, residuals)
