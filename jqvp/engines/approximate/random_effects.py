"""The rows of a formula with re(g), whose categories' effects have a penalised term's prior."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from jqvp.data.panel import Panel
from jqvp.engines.approximate.effects import EffectRows, root_of
from jqvp.kernels import penalised
from jqvp.memory import require_memory
from jqvp.variational.gaussian import Gaussian, inverse_root
from jqvp.variational.mixtures import RIDGE, Mixture
from jqvp.variational.sites import Sites
from jqvp.variational.structure import Structure

_BLOCK = 2**22  # numbers


class _Covariance:
    """That of the effects given the lines.

    The first set's precision is block diagonal. It is eliminated, and the others are then dense.
    """

    def __init__(self, precision: sparse.csr_array, first: int, degrees: int) -> None:
        places = np.arange(precision.shape[0]).reshape(-1, degrees)
        own = precision[places.repeat(degrees, 1).ravel(), np.tile(places, degrees).ravel()]
        self.blocks = np.linalg.inv(own.reshape(-1, degrees, degrees))
        at, self._size = np.arange(first + 1), first * degrees
        self._own = sparse.bsr_array((self.blocks[:first], at[:-1], at)).tocsr()
        cross = precision[: self._size, self._size :]
        self._following = self._own @ cross
        left = precision[self._size :, self._size :] - cross.T @ self._following
        self._root = inverse_root(left.toarray())

    def times(self, values: np.ndarray) -> np.ndarray:
        first, others = np.split(values, [self._size])
        others = self._root @ (self._root.T @ (others - self._following.T @ first))
        return np.concatenate([self._own @ first - self._following @ others, others])

    def marginal_blocks(self) -> np.ndarray:
        """As `blocks`, with the other sets' effects left free."""
        degrees, width = self.blocks.shape[1], len(self._root)
        if not width:
            return self.blocks
        step = degrees * (1 + _BLOCK // (degrees * width))
        roots = (self._following[at : at + step] @ self._root for at in range(0, self._size, step))
        first = np.concatenate([_squares(root, root, degrees) for root in roots])
        others = _squares(self._root, self._root, degrees)
        return np.concatenate([self.blocks[: len(first)] + first, others])


class RandomRows(EffectRows):
    """The prior's Gaussian `sites` (2, G·D), a precision and a shift, follow the fit by EP."""

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        power: np.ndarray,
        levels: np.ndarray,
        categories: Panel,
        profiles: np.ndarray,
    ) -> None:
        super().__init__(y, X, power, levels, categories, profiles)
        others = len(self.effects) - self.starts[1] * profiles.shape[1]
        size = 3 * others**2 + 4 * len(self.effects) * self.gradient.size
        require_memory(8 * size, "The terms re()", "keep only one that has thousands of categories")

    def start(self, lines: np.ndarray, rates: np.ndarray, densities: np.ndarray) -> None:
        super().start(lines, rates, densities)
        places = self.by_group(np.arange(len(self.effects)))
        mixtures = [
            Mixture(places[start:end].T, RIDGE, penalised.SCALE)
            for start, end in pairwise(self.starts)
        ]
        model = Structure(np.ones((1, 0)), {}, np.zeros(places.shape, bool), mixtures)
        information = np.full(places.shape[1], self.curvatures.sum() / self.starts[1])
        self._sites = Sites(model, np.zeros(places.shape), information, len(self.y))
        self.sites = self._sites.precision.ravel(), self._sites.shift.ravel()  # which are views

    def _given_lines(self, precision: sparse.csr_array) -> _Covariance:
        precision = sparse.csr_array(precision + sparse.diags_array(self.sites[0]))
        self._covariance = _Covariance(precision, self.starts[1], self.profiles.shape[1])
        return self._covariance

    def _prior_gradient(self) -> np.ndarray:
        return self.sites[1] - self.sites[0] * self.effects

    def propose(self, change: np.ndarray) -> float:
        slope = super().propose(change)
        self._target, shifts = self.effects + self._shift, self.by_group(self._shift)
        moves = ((shifts @ self.profiles.T) ** 2).mean(axis=1)
        self.unsettled = np.sqrt(
            np.mean(moves / self.variances(self._covariance.blocks).mean(axis=1))
        )
        return slope

    def remainder(self) -> Callable[[float], float]:
        of_loss, square = super().remainder(), self.sites[0] @ self._shift**2
        return lambda share: of_loss(share) + share**2 * square / 2

    def update_prior(self, posterior: Gaussian, late: bool) -> None:
        self.smooth_by(posterior)
        variances = self.marginal_blocks().diagonal(0, 1, 2)
        self._sites.update(self.by_group(self._target), variances, late)

    def variances(self, blocks: np.ndarray | None = None) -> np.ndarray:
        """(G, Q), of each category's shift at each level; by default given all else."""
        blocks = self._covariance.blocks if blocks is None else blocks
        return blocks.reshape(len(blocks), -1) @ self._pairs.T

    def marginal_blocks(self) -> np.ndarray:
        """(G, D, D), the posterior covariance of each category's effects."""
        through_lines = _squares(self.with_lines, self.following, self.profiles.shape[1])
        return self._covariance.marginal_blocks() + through_lines

    def between(self) -> list[np.ndarray]:
        """For each set, a root (n, Q, 1 + K) of how the lines would vary with other categories."""
        moves = np.sqrt(self.sites[0])[:, None] * self.with_lines
        parts = np.split(moves, self.starts[1:-1] * self.profiles.shape[1])
        return [root_of(own.T @ own).T.reshape(-1, *self.lines.shape) for own in parts]


def _squares(left: np.ndarray, right: np.ndarray, degrees: int) -> np.ndarray:
    """The blocks (G, D, D) on the diagonal of left·right'."""
    shape = -1, degrees, left.shape[1]
    return left.reshape(shape) @ right.reshape(shape).mT
