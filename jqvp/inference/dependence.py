"""Which rows may be dependent, and the sums of their influences that are not.

An estimate that moves by g_t with row t has the variance Σ u², where u runs over independent
units: rows, sums over clusters, or the moving sums that give Newey–West's kernel.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset

_BLOCK = 2**18  # numbers in an array for one block of rows


class Units(NamedTuple):
    """One way to sum rows into units.

    Attributes:
        codes: Each row's cluster, or its place in time, from 0. None if each row is a unit.
        lags: Each unit is a window of one more than this many places.
        sign: Whether the units' squares are added or taken away.
    """

    codes: np.ndarray | None = None
    lags: int = 0
    sign: int = 1

    def blocks(
        self, of: Callable[[np.ndarray], np.ndarray], counts: np.ndarray, width: int
    ) -> Iterator[np.ndarray]:
        """Blocks (units, width) of sums, given a function from row numbers to their values.

        `counts` are those of `row_counts`. Only a block of the rows' values is held at a time.
        """
        order = np.arange(len(counts))
        if self.codes is not None:
            order = np.argsort(self.codes, kind="stable")
        size = max(16, width, _BLOCK // width)
        pieces = (order[start : start + size] for start in range(0, len(order), size))
        if self.codes is not None:
            sums = filter(len, _cluster_sums(map(of, pieces), self.codes[order]))
            return _moving_sums(sums, self.lags) if self.lags else sums
        if counts.max() <= 1:
            return map(of, pieces)
        # A row of frequency w stands for w units, with a share 1/w of its value each.
        return (of(rows) / np.sqrt(np.maximum(counts[rows, None], 1)) for rows in pieces)

    def sums(self, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The units (n, P) of values (T, P) that are all in memory."""
        if self.codes is None and counts.max() <= 1:
            return values
        return np.concatenate(list(self.blocks(values.__getitem__, counts, values.shape[1])))


@dataclass(frozen=True, eq=False)
class Dependence:
    """What `cluster` and `hac_lags` said of some rows. Make one with `read_dependence`.

    Attributes:
        codes: Each row's cluster in one or two ways, or its place in time. Empty if independent.
        lags: Newey–West's lags; 0 for clusters.
    """

    codes: tuple[np.ndarray, ...] = ()
    lags: int = 0

    @property
    def label(self) -> str:
        """Its name on a table. Empty for independent rows."""
        if self.lags:
            return f"Newey-West({self.lags})"
        return ("", "clustered", "two-way clustered")[len(self.codes)]

    @property
    def ways(self) -> list[Units]:
        """The units of each way in which rows are grouped."""
        return [Units(codes, self.lags) for codes in self.codes] or [Units()]

    @property
    def parts(self) -> list[Units]:
        """The ways, less the cells that two of them would count twice."""
        if len(self.codes) < 2:
            return self.ways
        first, second = self.codes
        cells = pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]
        return [*self.ways, Units(cells, sign=-1)]

    def covariance(self, influences: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The covariance (P, P) of estimates with these weighted influences (T, P).

        It has no allowance for few units, and two-way clusters can make it indefinite.
        """
        centred = influences - np.outer(counts, influences.sum(axis=0) / counts.sum())
        units = ((part.sign, part.sums(centred, counts)) for part in self.parts)
        return np.sum([sign * sums.T @ sums for sign, sums in units], axis=0)


INDEPENDENT = Dependence()


def row_counts(data: Dataset) -> np.ndarray:
    """How many observations each row stands for."""
    return data.weights if data.weight_kind == "freq" else (data.weights > 0).astype(float)


def _cluster_sums(blocks: Iterable[np.ndarray], sorted_codes: np.ndarray) -> Iterator[np.ndarray]:
    closes = np.r_[sorted_codes[1:] != sorted_codes[:-1], True]
    start, open_sum = 0, np.zeros(())
    for block in blocks:
        ends = closes[start : start + len(block)]
        start += len(block)
        sums = block.copy() if ends.all() else np.add.reduceat(block, _starts(ends))
        sums[0] += open_sum
        open_sum = np.zeros(()) if ends[-1] else sums[-1]
        yield sums if ends[-1] else sums[:-1]


def _starts(ends: np.ndarray) -> np.ndarray:
    return np.r_[0, 1 + np.flatnonzero(ends[:-1])]


def _moving_sums(blocks: Iterable[np.ndarray], lags: int) -> Iterator[np.ndarray]:
    """Sums over each window of lags + 1 rows. Their squares weigh pairs as Bartlett's kernel."""
    running, root = np.zeros((lags + 1, 1)), np.sqrt(lags + 1)
    for block in blocks:
        before = np.broadcast_to(running[-lags - 1 :], (lags + 1, block.shape[1]))
        running = np.concatenate([before, before[-1] + np.cumsum(block, axis=0)])
        yield (running[lags + 1 :] - running[: -lags - 1]) / root
    yield (running[-1] - running[-lags - 1 : -1]) / root
