"""The rows of a panel, in which each group shifts the lines of all levels alike (Koenker 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jqvp.kernels.likelihood import mixture
from jqvp.kernels.likelihood.all_rows import AllRows, Lines, weighted_products
from jqvp.kernels.likelihood.mixture import Residuals


class Groups(NamedTuple):
    """One set of G groups. Their effects have a flat prior, and their mean is held.

    Attributes:
        codes: Each row's group.
        shares: Each group's weight in that mean. It is zero for a group with no rows.
        centres: The covariates' regression on the groups, with a mean of zero. Any values give the
            same posterior, and these a chain that mixes.
    """

    codes: Int[Array, " T"]
    shares: Float[Array, " G"]
    centres: Float[Array, "G K"]


class GroupedRows(NamedTuple):
    """All the rows, their sets of groups with the largest first, and X less each set's centres."""

    rows: AllRows
    sets: tuple[Groups, ...]
    within: Float[Array, "T K"]

    @property
    def y(self) -> Float[Array, "#Q T"]:
        return self.rows.y

    @property
    def quantiles(self) -> Float[Array, " Q"]:
        return self.rows.quantiles

    @property
    def count(self) -> Float[Array, ""]:  # type: ignore[override]
        return self.rows.count

    def less(self, lines: Lines) -> "GroupedRows":
        return self._replace(rows=self.rows.less(lines))

    def in_columns(self, columns: Int[Array, " B"]) -> "GroupedRows":
        slopes = columns[1:] - 1
        sets = tuple(groups._replace(centres=groups.centres[:, slopes]) for groups in self.sets)
        return GroupedRows(self.rows.in_columns(columns), sets, self.within[:, slopes])

    def given(self, effects: Sequence[Array]) -> AllRows:
        """The rows with these effects of each set taken off the response."""
        shifts = (own[groups.codes] for groups, own in zip(self.sets, effects, strict=True))
        return self.rows._replace(y=self.y - sum(shifts, jnp.zeros_like(self.y[0]))[None])


class MixedRows(NamedTuple):
    """Rows whose ω has been drawn, so that several Gaussian steps can share it."""

    rows: AllRows
    weights: Residuals

    @classmethod
    def draw(cls, key: Array, rows: AllRows, residuals: Residuals, scale: Array) -> "MixedRows":
        rate = rows.power[None] * (0.5 / scale)[:, None]
        return cls(rows, mixture.mixing_weights(key, jnp.arange(len(rows.power)), residuals, rate))

    @property
    def tilt(self) -> Lines:
        return self.rows.tilt

    def fitted(self, lines: Lines) -> Residuals:
        return self.rows.fitted(lines)

    def in_columns(self, columns: Int[Array, " B"]) -> "MixedRows":
        return self._replace(rows=self.rows.in_columns(columns))

    def by_row(self, residuals: Residuals, scale: Array) -> tuple[Array, Array]:
        """Each row's precision and gradient, for a change that all its levels share."""
        tilt = self.rows.power * ((self.rows.quantiles - 0.5) / scale).sum()
        ones = jnp.ones_like(scale)  # a product is faster than a sum down the columns
        return ones @ self.weights, ones @ (self.weights * residuals) + tilt

    def pooled_products(
        self, key: Array, residuals: Residuals, scale: Array
    ) -> tuple[Array, Array]:
        design, weights = self.rows.design, self.weights
        return (design * weights.sum(0)[None]) @ design.T, design @ (weights * residuals).sum(0)

    def products(self, key: Array, residuals: Residuals, scale: Array) -> tuple[Array, Lines]:
        return weighted_products(self.rows.design, residuals, self.weights, lambda w, *_: w)
