"""The two sums that cost K² a row: the variance x'Cx of a fitted value, and the curvature Σκ·xx'.

Only the *near* pairs of a level and a row need them: those whose residual is within `REACH`
standard deviations of zero. They go by their ascending places in a block of residuals (Q, n).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jqvp.variational.gaussian import inverse_root

Selection = slice | np.ndarray
REACH = 4.0
_SMALL = 2**19  # products that stay in the cache
_SPARSE = 1 / 12  # the share of products under which it pays to skip the zeros
_SAMPLE = 1000  # the rows that show each column's commonest value


def near_pairs(residuals: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their places, and their standard deviations."""
    near = np.flatnonzero(abs(residuals) < REACH * (sd := np.sqrt(abs(variances))))
    return near, sd.take(near)


class ByLevel:
    """Gather each level's near rows, which a bound on the variances finds."""

    def __init__(self, design: np.ndarray) -> None:
        self._design = design

    def use(self, covariances: np.ndarray) -> None:
        """Bound each variance by a level's factor times a row's."""
        shape = (covariances / covariances.trace(0, 1, 2)[:, None, None]).mean(0)
        self._covariances, self._shape = covariances, shape + 1e-9 * np.diag(shape.diagonal())
        root = inverse_root(self._shape)
        self._reach = REACH * np.sqrt(np.linalg.eigvalsh(root.T @ covariances @ root)[:, -1:])

    def near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `near_pairs`."""
        design, distances = self._design[rows], abs(residuals)
        distances *= np.einsum("ti,ti->t", design @ self._shape, design) ** -0.5
        places = np.flatnonzero(distances < self._reach)
        variances = np.empty(len(places))
        for level, part, own in _by_level(design, places, len(residuals)):
            np.einsum("ti,ti->t", own @ self._covariances[level], own, out=variances[part])
        near, sd = near_pairs(residuals.take(places), variances)
        return places[near], sd

    def gram(self, rows: Selection, near: np.ndarray, weights: np.ndarray, levels: int) -> Any:
        """(Q, 1 + K, 1 + K), the weighted sums over these pairs."""
        found = _by_level(self._design[rows], near, levels)
        return np.stack([(own.T * weights[part]) @ own for _, part, own in found])


def _by_level(design: np.ndarray, places: np.ndarray, levels: int) -> Iterator[tuple]:
    """Each level, its part of these pairs, and their rows of the design."""
    ends = np.searchsorted(places, len(design) * np.arange(levels + 1)).tolist()
    for level in range(levels):
        part = slice(ends[level], ends[level + 1])
        yield level, part, design.take(places[part] - level * len(design), 0)


class Tabulated:
    """Keep a `table` (T, (1 + K)²) of each row's products, with the covariates less `origin`."""

    def __init__(self, table: Any, origin: np.ndarray) -> None:
        self._table, self._back = table, np.eye(len(origin))
        self._back[0] += origin

    def use(self, covariances: np.ndarray) -> None:
        """Take the variances from these."""
        moved = self._back @ covariances @ self._back.T
        self._covariances = moved.reshape(len(moved), -1).T.copy()

    def near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `near_pairs`."""
        return near_pairs(residuals, (self._table[rows] @ self._covariances).T.copy())

    def gram(self, rows: Selection, near: np.ndarray, weights: np.ndarray, levels: int) -> Any:
        """(Q, 1 + K, 1 + K), the weighted sums over these pairs."""
        table = self._table[rows]
        every = np.zeros((levels, table.shape[0]))
        every.put(near, weights)
        sums = np.ascontiguousarray(every @ table).reshape(levels, *self._back.shape)
        return self._back.T @ sums @ self._back


def choose_products(design: np.ndarray) -> ByLevel | Tabulated:
    """A table is the faster for few rows, and for dummies, most of whose products are zero."""
    length, size = design.shape
    if length * size**2 <= _SMALL:
        return Tabulated((design[:, :, None] * design[:, None]).reshape(length, -1), np.zeros(size))
    some = design[:: 1 + length // _SAMPLE]
    origin = np.append(0, np.median(some[:, 1:], axis=0))
    if np.mean((some != origin).sum(1) ** 2) > min(_SPARSE * size**2, 2 * size):
        return ByLevel(design)
    entries = sparse.csr_array(design - origin)
    counts = np.diff(entries.indptr).astype(int)
    row = np.repeat(np.arange(length), counts**2)
    ends = np.append(0, np.cumsum(counts**2))
    left, right = entries.indptr[row] + np.divmod(np.arange(len(row)) - ends[row], counts[row])
    columns = entries.indices[left].astype(int) * size + entries.indices[right]
    values = entries.data[left] * entries.data[right]
    return Tabulated(sparse.csr_array((values, columns, ends), (length, size**2)), origin)
