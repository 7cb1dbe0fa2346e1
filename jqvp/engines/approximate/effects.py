"""Rows that are shifted by effects, which a Schur complement eliminates from each Newton step."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from jqvp.data.panel import Panel
from jqvp.variational.gaussian import Coupled, Gaussian
from jqvp.variational.products import Selection, near_pairs
from jqvp.variational.rows import Near, Rates, Rows, Terms


class GivenLines(Protocol):
    """The covariance of the effects given the lines. `blocks` (G, D, D) are given all else too."""

    blocks: np.ndarray

    def times(self, values: np.ndarray) -> np.ndarray: ...


class EffectRows(Rows, ABC):
    """Each of a row's groups has D effects, which shift its levels by these `profiles` (Q, D).

    Arrays over the effects hold the sets one after another, from the largest, and each group's
    effects together.
    """

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        power: np.ndarray,
        levels: np.ndarray,
        panel: Panel,
        profiles: np.ndarray,
    ) -> None:
        super().__init__(y, X, power, levels)
        self.profiles, self.starts = profiles, np.cumsum([0, *sorted(panel.sizes, reverse=True)])
        places = np.column_stack([panel.codes[at] for at in panel.by_size]) + self.starts[:-1]
        ends = places.shape[1] * np.arange(len(y) + 1)
        self._members = sparse.csr_array((np.ones(places.size), places.ravel(), ends))
        self._places, self.effects = places, np.zeros(self.starts[-1] * profiles.shape[1])
        self._pairs = np.einsum("qd,qe->qde", profiles, profiles).reshape(len(levels), -1)
        self._scores, self._fresh = np.zeros((2, len(levels), len(y)))

    @abstractmethod
    def _given_lines(self, precision: sparse.csr_array) -> GivenLines:
        """From the likelihood's precision."""

    def _prior_gradient(self) -> np.ndarray | float:
        return 0.0

    @staticmethod
    def by_set(values: np.ndarray, panel: Panel) -> list[np.ndarray]:
        """Each set's part of an array over the groups, in the formula's order."""
        parts = np.split(values, np.cumsum([panel.sizes[at] for at in panel.by_size])[:-1])
        return [parts[at] for at in np.argsort(panel.by_size)]

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """An array over the effects as (G, D, ...)."""
        return values.reshape(self.starts[-1], self.profiles.shape[1], *values.shape[1:])

    def _to_rows(self, by_group: np.ndarray, rows: Selection) -> np.ndarray:
        return sum(by_group.take(places, 0) for places in self._places[rows].T)  # type: ignore[return-value]

    def _shifts(self, effects: np.ndarray, rows: Selection) -> np.ndarray:
        return self.profiles @ self._to_rows(self.by_group(effects), rows).T

    def start(self, lines: np.ndarray, rates: np.ndarray, densities: np.ndarray) -> None:
        super().start(lines, rates, densities)
        self.curvatures = np.outer(rates * densities, self.power)

    def residuals(self, rows: Selection) -> np.ndarray:
        return super().residuals(rows) - self._shifts(self.effects, rows)

    def _keep(self, rows: slice, terms: Terms) -> Near:
        self._scores[:, rows], self._fresh[:, rows] = terms.scores, terms.all_curvatures()
        return super()._keep(rows, terms)

    def expand(
        self, posterior: Gaussian, levels: np.ndarray, rates_of: Rates, memory: float
    ) -> None:
        """At all levels, since the effects move them all."""
        super().expand(posterior, np.ones_like(levels), rates_of, memory)
        self.curvatures *= memory
        self.curvatures += (1 - memory) * self.rates[:, None] * self._fresh

    def integrated(self, posterior: Gaussian) -> tuple[Gaussian, np.ndarray]:
        groups, shape, degrees = self._members.T, self.lines.shape, self.profiles.shape[1]
        units = np.eye(degrees * degrees).reshape(-1, degrees, degrees)
        parts = (
            groups @ self._members.multiply(w[:, None]) for w in self._pairs.T @ self.curvatures
        )
        precision = sum(map(sparse.kron, parts, units))
        self._given = self._given_lines(sparse.csr_array(precision))
        cross = np.stack([groups @ (own[:, None] * self.design) for own in self.curvatures], 1)
        cross = (cross[:, None] * self.profiles.T[..., None]).reshape(len(self.effects), -1)
        pull = groups @ (self._scores.T @ (self.rates[:, None] * self.profiles))
        self._on_effects = pull.ravel() + self._prior_gradient()
        # The effects move by `_alone`, less `following` times the change of the lines.
        self.following = self._given.times(cross)
        self._alone = self._given.times(self._on_effects[:, None])[:, 0]
        self.coupling = root_of(cross.T @ self.following).reshape(*shape, -1)
        gradient = self.gradient - (self._alone @ cross).reshape(shape)
        return Coupled(posterior, self.coupling, -1), gradient

    def smooth_by(self, posterior: Gaussian) -> None:
        self._covariances, self.with_lines = posterior.blocks, self.following @ posterior.whole()

    def _near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given the lines, a row's effects add up their variances given all else."""
        design, with_lines = self.design[rows], self._to_rows(self.by_group(self.with_lines), rows)
        shared = with_lines @ self._to_rows(self.by_group(self.following), rows).mT
        shared += self._to_rows(self._given.blocks, rows)
        with_lines = with_lines.reshape(len(design), -1, *self.lines.shape)
        with_lines = np.einsum(
            "qd,tdq->qt", self.profiles, np.vecdot(with_lines, design[:, None, None])
        )
        variances = np.einsum("qti,ti->qt", design @ self._covariances, design) - 2 * with_lines
        return near_pairs(residuals, variances + self._pairs @ shared.reshape(len(design), -1).T)

    def _gradients(self, rows: Selection, scores: np.ndarray) -> np.ndarray:
        """A row also moves its groups' effects, which the lines then follow."""
        following = self._to_rows(self.by_group(self.following), rows)
        through = ((scores @ self.profiles)[:, None] @ following).reshape(-1, *self.lines.shape)
        return super()._gradients(rows, scores) - through

    def propose(self, change: np.ndarray) -> float:
        self._shift = self._alone - self.following @ change.ravel()
        return super().propose(change) + self._on_effects @ self._shift

    def _moves(self, rows: slice) -> np.ndarray:
        return super()._moves(rows) + self._shifts(self._shift, rows)

    def move(self, share: float) -> None:
        super().move(share)
        self.effects = self.effects + share * self._shift


def root_of(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, with as many columns as its rank."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    factor, order, rank, _ = lapack.dpstrf(matrix / np.outer(units, units), lower=True)
    return units[:, None] * np.tril(factor)[np.argsort(order), : max(rank, 1)]
