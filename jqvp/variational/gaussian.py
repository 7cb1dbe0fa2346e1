"""The Gaussian posterior of a model's coefficients, at a cost of Q·K³ and not (QK)³.

Arrays on the lines are (Q, 1 + K, n), and those on the coefficients (D + Q, 1 + K, n).
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from jqvp.variational.structure import Structure

Pair = tuple[np.ndarray, np.ndarray]  # on the lines, and on the coefficients


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """A triangle R whose R·R' is the inverse. Unlike `inv`, it is blind to the rows' units."""
    factor, failed = lapack.dpotrf(precision)
    if failed:
        raise np.linalg.LinAlgError("A precision matrix is not positive definite.")
    return lapack.dtrtri(factor, overwrite_c=True)[0] if len(factor) else factor


class Gaussian(ABC):
    """A covariance C of the lines.

    Attributes:
        blocks: (Q, 1 + K, 1 + K), the covariance within each level.
        variances: (D + Q, 1 + K), of the model's coefficients.
        rank: The number of coefficients that are not nil.
    """

    blocks: np.ndarray
    variances: np.ndarray
    rank: int

    @abstractmethod
    def solve(self, on_lines: np.ndarray, on_coefficients: np.ndarray | None = None) -> Pair:
        """The change of the mean that a gradient, given in these two parts, brings about."""

    @abstractmethod
    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn independent noise (rank, n) into deviations of the lines."""

    def times(self, on_lines: np.ndarray) -> np.ndarray:
        """C times (Q, 1 + K, n)."""
        return self.solve(on_lines)[0]

    def root(self) -> np.ndarray:
        """(Q, 1 + K, rank), whose product with its transpose is C."""
        return self.colour(np.eye(self.rank))

    def whole(self) -> np.ndarray:
        """C itself, as a square of Q·(1 + K)."""
        levels, size = self.blocks.shape[:2]
        return self.times(np.eye(levels * size).reshape(levels, size, -1)).reshape(
            levels * size, -1
        )


class Walk(Gaussian):
    """For a likelihood with a `curvature` at each level, and a `precision` for each coefficient.

    The steps are integrated out from the ends of the walk inwards, which leaves the profiles.
    """

    def __init__(self, model: Structure, curvature: np.ndarray, precision: np.ndarray) -> None:
        (levels, degrees), size = model.profiles.shape, curvature.shape[1]
        self._model, self._precision = model, precision[degrees:, :, None].copy()
        self.rank, width = int((~model.nil).sum()), degrees * size

        # A level's precision with its own walk, and then with each profile.
        weights = np.column_stack([np.ones(levels), model.profiles])
        factors = (curvature[:, :, None] * weights[:, None, :, None]).reshape(levels, size, -1)
        top = np.tensordot(model.profiles, factors[..., size:], (0, 0)).reshape(width, width)
        own = self._precision * np.eye(size)
        self._roots, gains = np.empty_like(own), np.empty_like(factors)
        for level, parent in reversed(model.parents.items()):
            self._roots[level] = root = inverse_root(factors[level, :, :size] + own[level])
            np.matmul(root @ root.T, factors[level], out=gains[level])
            if parent >= 0:
                factors[parent] += self._precision[level] * gains[level]
        # A step's mean falls by these times its parent's walk, and times the profiles.
        self._on_parent = gains[..., :size].copy()
        self._on_profiles = gains[..., size:].reshape(levels * size, width)
        top -= factors[..., size:].reshape(levels * size, width).T @ self._on_profiles
        self._top_root = inverse_root(top + np.diag(precision[:degrees].ravel()))
        self._conditional = self._roots @ self._roots.mT
        self.blocks, self.variances = self._marginals()

    def _marginals(self) -> Pair:
        """The sums of what the profiles bring about, and of what is left given them."""
        conditional, on_parent = self._conditional, self._on_parent
        lines, coefficients = self._unfold(self._top_root, 0.0)
        walks, inherited = conditional.copy(), np.zeros_like(conditional)
        kept = np.eye(conditional.shape[1]) - on_parent
        for level, parent in self._model.parents.items():
            if parent >= 0:
                taken = np.matmul(on_parent[level], walks[parent], out=inherited[level])
                walks[level] += (walks[parent] - taken) @ kept[level].T
        variances = np.vecdot(coefficients, coefficients)
        variances[-len(walks) :] += conditional.diagonal(0, 1, 2) + np.vecdot(inherited, on_parent)
        return walks + lines @ lines.mT, variances

    def solve(self, on_lines: np.ndarray, on_coefficients: np.ndarray | None = None) -> Pair:
        profiles, count = self._model.profiles, on_lines.shape[-1]
        if on_coefficients is None:
            on_coefficients = np.zeros((*self._model.nil.shape, 1))
        on_top, on_steps = np.split(on_coefficients, [profiles.shape[1]])
        totals, steps = on_lines + on_steps, np.empty(on_lines.shape)
        for level, parent in reversed(self._model.parents.items()):
            np.matmul(self._conditional[level], totals[level], out=steps[level])
            if parent >= 0:
                totals[parent] += self._precision[level] * steps[level] - on_steps[level]
        top = (on_top + np.tensordot(profiles, on_lines, (0, 0))).reshape(-1, count)
        top -= self._on_profiles.T @ totals.reshape(-1, count)
        return self._unfold(self._top_root @ (self._top_root.T @ top), steps)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        spread = np.zeros((*self._model.nil.shape, noise.shape[1]))
        spread[~self._model.nil] = noise
        top, steps = np.split(spread, [self._model.profiles.shape[1]])
        return self._unfold(self._top_root @ top.reshape(-1, noise.shape[1]), self._roots @ steps)[
            0
        ]

    def _unfold(self, top: np.ndarray, steps: np.ndarray | float) -> Pair:
        """From the profiles' coefficients, and the steps as they would be if all else were zero."""
        (levels, degrees), size = self._model.profiles.shape, self._on_parent.shape[1]
        shape = (size, top.shape[1])
        steps = steps - (self._on_profiles @ top).reshape(levels, *shape)
        walks = steps.copy()
        for level, parent in self._model.parents.items():
            if parent >= 0:
                steps[level] -= self._on_parent[level] @ walks[parent]
                np.add(walks[parent], steps[level], out=walks[level])
        walks += (self._model.profiles @ top.reshape(degrees, size * shape[1])).reshape(walks.shape)
        return walks, np.concatenate([top.reshape(degrees, *shape), steps])


class Coupled(Gaussian):
    """Another Gaussian with sign·UU' added to its precision, by Woodbury's identity.

    The `columns` U are on the lines, and may tie all the levels together.
    """

    def __init__(self, base: Gaussian, columns: np.ndarray, sign: int) -> None:
        self._base, self._sign, self.rank = base, sign, base.rank
        self._columns = columns.reshape(-1, columns.shape[-1])
        lines, coefficients = base.solve(columns)
        self._inner = np.eye(columns.shape[-1]) + sign * self._seen(lines)
        self._root = inverse_root(self._inner)
        self._lines, self._coefficients = lines @ self._root, coefficients @ self._root
        self.blocks = base.blocks - sign * self._lines @ self._lines.mT
        self.variances = base.variances - sign * np.vecdot(self._coefficients, self._coefficients)

    def _seen(self, lines: np.ndarray) -> np.ndarray:
        return self._columns.T @ lines.reshape(len(self._columns), -1)

    def solve(self, on_lines: np.ndarray, on_coefficients: np.ndarray | None = None) -> Pair:
        lines, coefficients = self._base.solve(on_lines, on_coefficients)
        taken = self._sign * self._root.T @ self._seen(lines)
        return lines - self._lines @ taken, coefficients - self._coefficients @ taken

    def colour(self, noise: np.ndarray) -> np.ndarray:
        lines = self._base.colour(noise)
        return lines - self._lines @ (self._correction @ self._seen(lines))

    @cached_property
    def _correction(self) -> np.ndarray:
        """That of Andrews's (1968) update of a root."""
        return self._sign * np.linalg.inv(np.eye(len(self._root)) + self._root.T) @ self._root.T
