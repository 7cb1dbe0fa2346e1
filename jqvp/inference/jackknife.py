"""The infinitesimal jackknife: from each row's influence to a sampling covariance.

The working likelihood counts each row once for every level, so the posterior is too narrow. The
variance of an estimate over repeated samples is Σ_t (g_t − ḡ)(g_t − ḡ)' instead. The influence g_t
is the derivative of the estimate in the weight of row t. Clusters sum g first, and Newey–West takes
its moving sums.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from jqvp.inference.dependence import Dependence, Units

_BLOCK = 2**20  # scores that are turned into influences at a time


class Influences(Protocol):
    """What an engine says of its rows. Each has `width` scores, in which its influence is linear.

    An engine that samples gives one estimate of that linear map from each of several independent
    runs. One that does not has a single run.
    """

    width: int

    def scores(self, rows: np.ndarray) -> np.ndarray:
        """(rows, width), for the rows with these positions."""

    def of_scores(self, scores: np.ndarray) -> Iterable[np.ndarray]:
        """For each run, the influences (n, Q, 1 + K) of sums of rows with the scores (n, width)."""

    def of_all_rows(self, scores: np.ndarray) -> np.ndarray:
        """Σ_t g_t, (Q, 1 + K), given the scores (width,) summed over all the rows."""


class Jackknife(NamedTuple):
    """What the influences come to.

    Attributes:
        sampling: (Q, 1 + K, 1 + K), each level's sampling covariance, free of Monte Carlo noise.
        bias: (Q, 1 + K), Σ_t g_t. It is how far the estimate would move if the data counted for
            more against the prior, so it measures the bias of shrinkage.
    """

    sampling: np.ndarray
    bias: np.ndarray


def jackknife(influences: Influences, dependence: Dependence, counts: np.ndarray) -> Jackknife:
    """Visit the rows a block at a time. `counts` are those of `row_counts`."""
    sampling: Any = 0
    for part in dependence.parts:
        scores, total = _unit_scores(influences, part, counts)
        for some in np.array_split(scores, 1 + scores.size // _BLOCK):
            sampling = sampling + part.sign * _products_across_runs(influences.of_scores(some))
    return Jackknife(sampling, influences.of_all_rows(total))


def of_independent_rows(influences: Influences, scores: np.ndarray) -> Jackknife:
    """`jackknife` for unweighted rows whose scores are all at hand, and may be traced."""
    sampling = _products_across_runs(influences.of_scores(scores - scores.mean(axis=0)))
    return Jackknife(sampling, influences.of_all_rows(scores.sum(axis=0)))


def of_units(influences: Influences, dependence: Dependence, counts: np.ndarray) -> np.ndarray:
    """The influences (n, Q, 1 + K) of independent units, whose products correlate the levels."""
    scores = (_unit_scores(influences, way, counts)[0] for way in dependence.ways)
    return np.concatenate([np.mean([*influences.of_scores(own)], axis=0) for own in scores])


def gram(root: np.ndarray) -> np.ndarray:
    """Each level's sums of products: (n, Q, P) gives (Q, P, P)."""
    return root.transpose(1, 2, 0) @ root.transpose(1, 0, 2)


def _products_across_runs(by_run: Iterable[np.ndarray]) -> np.ndarray:
    """`gram`, averaged over pairs of different runs.

    A run's Monte Carlo error would inflate its own square, but cancels against another run's.
    """
    total: Any = 0
    own: Any = 0
    runs = 0
    for values in by_run:
        total, own, runs = total + values, own + gram(values), runs + 1
    return own if runs == 1 else (gram(total) - own) / (runs * (runs - 1))


def _unit_scores(
    influences: Influences, part: Units, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scores that have the same products as those of the centred units; and the rows' total."""
    total = np.zeros(influences.width)

    # The rows' counts are summed too, so that one visit to each row is enough.
    def of_rows(rows: np.ndarray) -> np.ndarray:
        scores = influences.scores(rows)
        total[:] += scores.sum(axis=0)
        return np.column_stack([scores, counts[rows]])

    units = _compressed(part.blocks(of_rows, counts, 1 + influences.width))
    return units[:, :-1] - np.outer(units[:, -1], total / counts.sum()), total


def _compressed(blocks: Iterator[np.ndarray]) -> np.ndarray:
    """The blocks stacked or, if that is far longer than wide, a root of their products."""
    from scipy.linalg import lapack

    held: list[np.ndarray] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) > 4 * block.shape[1]:
            products = sum(b.T @ b for b in held) + sum(b.T @ b for b in blocks)
            norms = np.sqrt(np.maximum(np.diagonal(products), 1e-300))
            # Cholesky's with pivots, since the products may be singular.
            factor, order, rank, _ = lapack.dpstrf(products / norms / norms[:, None])
            return np.triu(factor)[: max(rank, 1), np.argsort(order)] * norms
    return np.concatenate(held)
