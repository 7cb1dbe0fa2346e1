"""A panel's rows, whose group effects a Schur complement eliminates from each Newton step."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from jqvp.data.panel import Panel
from jqvp.variational.gaussian import Coupled, Gaussian, inverse_root
from jqvp.variational.products import Selection, near_pairs
from jqvp.variational.rows import Near, Rates, Rows, Terms


class _Effects:
    """The covariance of the effects given the lines, when each set's mean is held at zero.

    The first set's precision is diagonal. It is eliminated, and the others are then dense.
    """

    def __init__(self, precision: sparse.csr_array, shares: list[np.ndarray]) -> None:
        first, diagonal = len(shares[0]), precision.diagonal()
        self.variances = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        self._own, self._cross = self.variances[:first, None], precision[:first, first:]
        self._held = self._own * shares[0][:, None] / np.sqrt(self._own[:, 0] @ shares[0] ** 2)
        left = precision[first:, first:] - self._cross.T @ self._cross.multiply(self._own)
        # The ridge is for sets that are nested in others, and for groups that have no weight.
        ridge = np.where(diagonal > 0, 1e-8 * diagonal, 1)[first:]
        seen = self._cross.T @ self._held
        left, start = left.toarray() + seen @ seen.T + np.diag(ridge), 0
        for own in shares[1:]:
            part, start = slice(start, start + len(own)), start + len(own)
            left[part, part] += 1e4 * diagonal.sum() * np.outer(own, own)
        self._root = inverse_root(left)

    def _of_first(self, values: np.ndarray) -> np.ndarray:
        return self._own * values - self._held @ (self._held.T @ values)

    def times(self, values: np.ndarray) -> np.ndarray:
        first, others = np.split(values, [len(self._own)])
        others = self._root @ (self._root.T @ (others - self._cross.T @ self._of_first(first)))
        return np.concatenate([self._of_first(first - self._cross @ others), others])


class PanelRows(Rows):
    """Rows that are shifted by the effects of their groups.

    Arrays over the groups hold the sets one after another, from the largest.
    """

    def __init__(
        self, y: np.ndarray, X: np.ndarray, power: np.ndarray, levels: np.ndarray, panel: Panel
    ) -> None:
        super().__init__(y, X, power, levels)
        shares = panel.totals(power / power.sum())
        self._shares = [shares[at] for at in panel.by_size]
        self._starts = np.cumsum([0, *map(len, self._shares)])
        places = np.column_stack([panel.codes[at] for at in panel.by_size]) + self._starts[:-1]
        ends = places.shape[1] * np.arange(len(y) + 1)
        self._members = sparse.csr_array((np.ones(places.size), places.ravel(), ends))
        self._places, self.effects = places, np.zeros(self._starts[-1])
        self._scores, self._fresh = np.zeros((2, len(levels), len(y)))

    @staticmethod
    def by_set(effects: np.ndarray, panel: Panel) -> list[np.ndarray]:
        """Each set's effects, in the formula's order."""
        parts = np.split(effects, np.cumsum([panel.sizes[at] for at in panel.by_size])[:-1])
        return [parts[at] for at in np.argsort(panel.by_size)]

    def _to_rows(self, values: np.ndarray, rows: Selection) -> np.ndarray:
        return sum(values.take(places, 0) for places in self._places[rows].T)  # type: ignore[return-value]

    def start(self, lines: np.ndarray, rates: np.ndarray, densities: np.ndarray) -> None:
        super().start(lines, rates, densities)
        self.curvatures = np.outer(rates * densities, self.power)

    def residuals(self, rows: Selection) -> np.ndarray:
        return super().residuals(rows) - self._to_rows(self.effects, rows)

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
        groups, shape = self._members.T, self.lines.shape
        precision = groups @ self._members.multiply(self.curvatures.sum(0)[:, None])
        self._given = _Effects(precision.tocsr(), self._shares)
        cross = np.hstack([groups @ (own[:, None] * self.design) for own in self.curvatures])
        self._on_effects = groups @ (self.rates @ self._scores)
        # The effects move by `_alone`, less `_following` times the change of the lines.
        self._following = self._given.times(cross)
        self._alone = self._given.times(self._on_effects[:, None])[:, 0]
        self.coupling = _root(cross.T @ self._following).reshape(*shape, -1)
        gradient = self.gradient - (self._alone @ cross).reshape(shape)
        return Coupled(posterior, self.coupling, -1), gradient

    def smooth_by(self, posterior: Gaussian) -> None:
        self._covariances, self._with_lines = posterior.blocks, self._following @ posterior.whole()

    def _near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Given the lines, it takes the effects of different sets to be independent."""
        design, with_lines = self.design[rows], self._to_rows(self._with_lines, rows)
        shared = np.vecdot(with_lines, self._to_rows(self._following, rows))
        shared += self._to_rows(self._given.variances, rows)
        with_lines = with_lines.reshape(len(design), *self.lines.shape).swapaxes(0, 1)
        variances = np.einsum("qti,ti->qt", design @ self._covariances - 2 * with_lines, design)
        return near_pairs(residuals, variances + shared)

    def _gradients(self, rows: Selection, scores: np.ndarray) -> np.ndarray:
        """A row also moves its groups' effects, which the lines then follow."""
        following = self._to_rows(self._following, rows).reshape(-1, *self.lines.shape)
        return super()._gradients(rows, scores) - scores.sum(axis=1)[:, None, None] * following

    def propose(self, change: np.ndarray) -> float:
        self._shift = self._alone - self._following @ change.ravel()
        return super().propose(change) + self._on_effects @ self._shift

    def _moves(self, rows: slice) -> np.ndarray:
        return super()._moves(rows) + self._to_rows(self._shift, rows)

    def move(self, share: float) -> None:
        super().move(share)
        self.effects = self.effects + share * self._shift


def _root(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, with as many columns as its rank."""
    units = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    factor, order, rank, _ = lapack.dpstrf(matrix / np.outer(units, units), lower=True)
    return units[:, None] * np.tril(factor)[np.argsort(order), : max(rank, 1)]
