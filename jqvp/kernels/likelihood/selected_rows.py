"""The rows of a censored response: at each level, those whose line lies within the limits.

There Powell's loss is the pinball loss, and the other rows say nothing of the line (Chernozhukov
and Hong 2002). `data/censoring.py` selects them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jqvp.kernels.likelihood import mixture
from jqvp.kernels.likelihood.all_rows import Lines, weighted_products
from jqvp.kernels.likelihood.mixture import Residuals


class SelectedRows(NamedTuple):
    """As `AllRows`, whose methods it has, with a power for each row at each level."""

    y: Float[Array, "#Q T"]
    design: Float[Array, "K+1 T"]
    power: Float[Array, "Q T"]
    quantiles: Float[Array, " Q"]
    count: Float[Array, ""]  # type: ignore[assignment]

    @property
    def total_power(self) -> Float[Array, " Q"]:
        return self.power.sum(1)

    @property
    def tilt(self) -> Lines:
        return (self.quantiles - 0.5)[:, None] * (self.power @ self.design.T)

    @property
    def squares(self) -> Float[Array, " K"]:
        """Those of the average level, which serve to size proposals."""
        return self.design[1:] ** 2 @ self.power.mean(0)

    def fitted(self, lines: Lines) -> Residuals:
        return lines @ self.design

    def sum(self, values: Residuals) -> Float[Array, " Q"]:
        return jnp.einsum("qt,qt->q", values, self.power)

    def loss(self, lines: Lines, residuals: Residuals) -> Float[Array, " Q"]:
        levels = self.quantiles[:, None]
        return self.sum(residuals * jnp.where(residuals < 0, levels - 1, levels))

    def less(self, lines: Lines) -> "SelectedRows":
        return self._replace(y=self.y - self.fitted(lines))

    def at_levels(self, levels: Array | np.ndarray) -> "SelectedRows":
        y = self.y[levels] if len(self.y) > 1 else self.y
        return self._replace(y=y, power=self.power[levels], quantiles=self.quantiles[levels])

    def in_columns(self, columns: Int[Array, " B"]) -> "SelectedRows":
        return self._replace(design=self.design[columns])

    def by_level(self) -> tuple[Float[Array, "1 K+1 T"], Float[Array, "Q T"]]:
        return self.design[None], self.power

    def pooled_products(
        self, key: Array, residuals: Residuals, scale: Array
    ) -> tuple[Array, Array]:
        rate = self.power * (0.5 / scale)[:, None]
        weights = mixture.mixing_weights(key, jnp.arange(rate.shape[1]), residuals, rate)
        precision = (self.design * weights.sum(0)[None]) @ self.design.T
        return precision, self.design @ (weights * residuals).sum(0)

    def products(self, key: Array, residuals: Residuals, scale: Array) -> tuple[Array, Lines]:
        def draw(power: Array, index: Array, residuals: Residuals) -> Residuals:
            return mixture.mixing_weights(key, index, residuals, power * (0.5 / scale)[:, None])

        return weighted_products(self.design, residuals, self.power, draw)
