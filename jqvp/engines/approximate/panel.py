"""A panel's rows. Each group has one effect, with a flat prior, which shifts all levels alike."""

import numpy as np
from scipy import sparse

from jqvp.data.panel import Panel
from jqvp.engines.approximate.effects import EffectRows
from jqvp.variational.gaussian import inverse_root


class _Effects:
    """The covariance of the effects given the lines, when each set's mean is held at zero.

    The first set's precision is diagonal. It is eliminated, and the others are then dense.
    """

    def __init__(self, precision: sparse.csr_array, shares: list[np.ndarray]) -> None:
        first, diagonal = len(shares[0]), precision.diagonal()
        variances = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        self.blocks = variances[:, None, None]
        self._own, self._cross = variances[:first, None], precision[:first, first:]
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


class PanelRows(EffectRows):
    """Rows that are shifted by the effects of their groups."""

    def __init__(
        self, y: np.ndarray, X: np.ndarray, power: np.ndarray, levels: np.ndarray, panel: Panel
    ) -> None:
        super().__init__(y, X, power, levels, panel, np.ones((len(levels), 1)))
        shares = panel.totals(power / power.sum())
        self._shares = [shares[at] for at in panel.by_size]

    def _given_lines(self, precision: sparse.csr_array) -> _Effects:
        return _Effects(precision, self._shares)
