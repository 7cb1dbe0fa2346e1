"""The sampling covariance of the unshrunk slopes, and its degrees of freedom."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jqvp.inference.dependence import Dependence, Units
from jqvp.inference.effective_size import TOO_FEW, effective_number
from jqvp.inference.unshrunk import UnshrunkFit

# The share of a row's density, and of its ψ², for which the mean over all rows stands in, in
# multiples of its leverage. The density gets less, since it does differ between rows.
_POOLED_DENSITY, _POOLED_SCORE = 2, 8
_MOST_GAINED = 0.75  # of a variance's own noise, by that pooling
_MOST_HIDDEN = 0.7  # of a variance, by the leverage of clusters


class SmallSample(NamedTuple):
    """What a small sample asks for, in each way of grouping the rows.

    Attributes:
        freedom: Satterthwaite's degrees of freedom.
        factor: On the covariance, for the leverage that clusters have beyond that of their rows.
    """

    freedom: np.ndarray
    factor: np.ndarray


class ByWays(NamedTuple):
    """One estimate of a covariance, and the positions of the ways of grouping that it rests on."""

    matrix: np.ndarray
    ways: list[int]


class Sandwich:
    """Row t moves a level's line by H⁻¹z_t·ψ_t, for the loss's Hessian H and derivative ψ.

    A line follows a row of high leverage, which hides its ψ and overstates its density. So both
    are pooled with the other rows'; otherwise a category of ten rows would seem to differ twice as
    often as it should. The pooling fades as rows are added.

    Attributes:
        precisions: (Q,), of the levels, up to a common factor.
        nearby: (Q,), the effective share of the rows that lies under each level's kernel.
    """

    def __init__(self, fit: UnshrunkFit, dependence: Dependence) -> None:
        self._fit, self._dependence = fit, dependence
        loss, total = fit.loss, fit.loss.weights.sum()
        Z, weights = loss.Z, loss.weights
        each = weights / np.maximum(fit.counts, 1)  # the weight of one observation
        leverages = np.minimum(each * np.einsum("tp,tp->t", Z, Z) / total, 1)
        self._squares = weights * each
        self._row_leverage = (Z.T * (weights * leverages)) @ Z / total

        pooled = np.minimum(_POOLED_DENSITY * leverages, 1)
        hessian = loss.hessian(fit.lines, 1 - pooled)
        density = hessian[:, 0, 0] * total / (weights @ (1 - pooled))
        hessian += density[:, None, None] * ((Z.T * (weights * pooled)) @ Z) / total
        self._inverses = np.linalg.inv(hessian) / total

        scores = (self._scores(rows) * np.sqrt(weights[rows, None]) for rows in loss.blocks())
        self._mean_square = np.sum([s.T @ s for s in scores], axis=0) / (weights @ (1 - leverages))
        self._pooled = np.minimum(_POOLED_SCORE * leverages, 1)
        self._pooled_gram = (Z.T * (self._squares * self._pooled)) @ Z
        self._kept = (1 - self._pooled) / np.maximum(1 - leverages, 1e-9)
        self.precisions = density**2 / np.diagonal(self._mean_square)
        self.nearby = np.minimum(2 * np.sqrt(np.pi) * density * loss.widths, 1)

    def of_profiles(self, shapes: np.ndarray) -> list[ByWays]:
        """Covariances (D, P, D, P) of D weighted sums (Q, D) of the lines."""
        size = (shapes.shape[1], self._fit.lines.shape[1])
        side_by_side = np.hstack(list(self._inverses))

        def influences(rows: np.ndarray) -> np.ndarray:
            moves = (self._fit.loss.Z[rows] @ side_by_side).reshape(len(rows), len(shapes), -1)
            return (self._scores(rows)[:, None] * shapes.T) @ moves

        parts = shapes[:, :, None, None] * self._inverses[:, None]
        halves = np.tensordot(self._mean_square, parts @ self._pooled_gram, 1)
        pooled = np.tensordot(halves, parts, ((0, 3), (0, 3)))
        return self._sum(influences, lambda units: (units.T @ units).reshape(*size, *size), pooled)

    def of_levels(self, directions: np.ndarray) -> list[ByWays]:
        """Covariances (n, Q, Q) across the levels, for each of the directions (P, n)."""
        parts = (self._inverses @ directions).transpose(2, 0, 1)
        size, stacked = parts.shape[:2], parts.reshape(-1, len(directions)).T

        def influences(rows: np.ndarray) -> np.ndarray:
            moves = (self._fit.loss.Z[rows] @ stacked).reshape(len(rows), *size)
            return moves * self._scores(rows)[:, None]

        def products(units: np.ndarray) -> np.ndarray:
            units = units.reshape(-1, *size).transpose(1, 0, 2)
            return units.mT @ units

        pooled = self._mean_square * (parts @ self._pooled_gram @ parts.mT)
        return self._sum(influences, products, pooled)

    def corrections(self, spans: Sequence[np.ndarray]) -> list[SmallSample | None]:
        """For each set of orthonormal directions; None if it rests on too few rows or clusters."""
        loss, counts = self._fit.loss, self._fit.counts
        directions, starts = np.hstack(spans), np.cumsum([0, *(s.shape[1] for s in spans[:-1])])
        squares = ((loss.Z[rows] @ directions) ** 2 for rows in loss.blocks())
        shares = np.vstack([np.add.reduceat(block, starts, axis=1) for block in squares])
        shares *= self._squares[:, None]
        units = np.array([effective_number(shares, way, counts) for way in self._dependence.ways])
        gains = np.minimum(self._pooled, _MOST_GAINED) / np.maximum(counts, 1)
        steadied = np.einsum("t,ts,ts->s", gains, shares, shares) / shares.sum(axis=0) ** 2
        freedom = 1 / (1 / units - steadied)

        ways = self._dependence.ways if self._dependence.codes else []
        leverages = np.array([self._leverage(way) for way in ways] or [self._row_leverage])
        # A cluster with its own coefficient shows nothing of the shock that its rows share.
        values, vectors = np.linalg.eigh(leverages)
        absorbed = vectors.swapaxes(1, 2)[values > 1 - 1e-6]
        found: list[SmallSample | None] = []
        for at, span in enumerate(spans):
            hidden = np.linalg.eigvalsh(span.T @ leverages @ span)
            unseen = hidden.max() > _MOST_HIDDEN or ((absorbed @ span) ** 2).sum() > 1e-4
            if units[:, at].min() < TOO_FEW or (ways and unseen):
                found.append(None)
            else:
                by_rows = np.trace(span.T @ self._row_leverage @ span) / span.shape[1]
                found.append(SmallSample(freedom[:, at], (1 - by_rows) / (1 - hidden.mean(axis=1))))
        return found

    def _scores(self, rows: slice | np.ndarray) -> np.ndarray:
        loss = self._fit.loss
        return loss.scores(loss.distances(self._fit.lines, rows)).T

    def _sum(
        self,
        influences: Callable[[np.ndarray], np.ndarray],
        products: Callable[[np.ndarray], np.ndarray],
        pooled: np.ndarray,
    ) -> list[ByWays]:
        """One covariance for each way of grouping and, if there are two, one for both."""
        weights, counts = self._fit.loss.weights, self._fit.counts

        def total(part: Units, factors: np.ndarray) -> np.ndarray:
            blocks = part.blocks(
                partial(_weighted, influences, factors), counts, self._fit.lines.size
            )
            return sum(map(products, blocks), np.zeros(()))

        if not self._dependence.codes:
            return [ByWays(pooled + total(Units(), weights * np.sqrt(self._kept)), [0])]
        pooled = pooled - total(Units(), weights * np.sqrt(1 - self._kept))
        found = [pooled + total(part, weights) for part in self._dependence.parts]
        one_way = [ByWays(matrix, [way]) for way, matrix in enumerate(found[:2])]
        if len(found) == 1:
            return one_way
        return [*one_way, ByWays(found[0] + found[1] - found[2], [0, 1])]

    def _leverage(self, way: Units) -> np.ndarray:
        """Σ M² over the units, where M is a unit's share of Z'WZ: what the fit hides of them."""
        Z, weights = self._fit.loss.Z, self._fit.loss.weights
        squares = np.zeros((Z.shape[1], Z.shape[1]))
        for column in Z.T:
            rows = partial(_weighted, Z.__getitem__, weights * column / weights.sum())
            squares += sum(
                sums.T @ sums for sums in way.blocks(rows, self._fit.counts, len(squares))
            )
        return squares


def _weighted(
    of: Callable[[np.ndarray], np.ndarray], factors: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return of(rows).reshape(len(rows), -1) * factors[rows, None]
