"""Which rows lie near each level's line, and the correction that keeps the posterior exact.

The sampler takes a far row's loss to be linear. The true loss is greater by the *excess*, the sum
of w|r| over the far rows whose residual has changed sign. So keeping a draw with the chance
exp(−Σ excess/s) gives the exact posterior, whichever rows were chosen. The chain runs on from a
refused draw, and only the record drops it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jqvp.kernels.data import Data
from jqvp.kernels.likelihood.near_rows import NearRows
from jqvp.kernels.state import State
from jqvp.numerics.bits import threefry

_GIVE_UP_SHARE, _PATIENCE = 0.5, 100  # a chain gives up beyond this share, and so many more draws
_BAND = 3  # the far rows that are kept at hand for the check, for each near one
_BLOCK = 2**17  # numbers in one product of the check


def merge_repeats(data: Data) -> Data:
    """Give rows that repeat one another a single row, with the sum of their weights.

    On a fitted line, n equal rows with a mixing weight each would slow the chain n times.
    """
    y, X, weights = (np.asarray(part) for part in (data.y, data.X, data.weights))
    digest = y + np.einsum("tk,k->t", X, np.random.default_rng(0).uniform(1, 2, X.shape[1]))
    used = np.flatnonzero(weights)
    order = used[np.argsort(digest[used], kind="stable")]
    same = np.flatnonzero(digest[order[1:]] == digest[order[:-1]])
    later, earlier = order[same + 1], order[same]
    is_first = np.ones(len(order), bool)
    is_first[1 + same[(y[later] == y[earlier]) & (X[later] == X[earlier]).all(1)]] = False
    if is_first.sum() == len(y):
        return data
    totals = np.zeros(len(y))
    totals[order[is_first]] = np.add.reduceat(weights[order], np.flatnonzero(is_first))
    kept = np.flatnonzero(totals)
    return data._replace(y=y[kept], X=X[kept], weights=totals[kept])


class LongData:
    """A long data set, and how far its rows lie from a line.

    With M the columns' weighted products, a change Δ of a line moves row x's fitted value by at
    most ‖Δ‖_M·‖x‖_(M⁻¹). So a row's *distance* is |r|/‖x‖_(M⁻¹), and no shorter Δ changes its sign.
    Of a censored response, a row that is not `selected` at a level has no power there.
    """

    def __init__(self, data: Data, dtype: str, selected: np.ndarray | None = None) -> None:
        self._selected = selected
        self.y, self.levels, self._dtype = np.asarray(data.y), np.asarray(data.quantiles), dtype
        self.design = np.empty((1 + data.X.shape[1], len(self.y)))
        self.design[0], self.design[1:] = 1, data.X.T
        self.count = np.sum(data.weights)  # type: ignore[arg-type]
        self.power = np.asarray(data.weights) * np.asarray(data.learning_rate)
        blocks = [slice(first, first + 8192) for first in range(0, len(self.y), 8192)]
        gram: Any = sum((self.design[:, b] * self.power[b]) @ self.design[:, b].T for b in blocks)
        self._squares = gram.diagonal()[1:].copy()
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        roots = np.sqrt(np.maximum(values, 1e-12 * values[-1]))  # columns may be collinear
        self._root, inverse = sizes[:, None] * vectors * roots, vectors / sizes[:, None] / roots
        self.norms = np.concatenate(
            [np.sqrt(np.square(inverse.T @ self.design[:, b]).sum(0)) for b in blocks]
        )

    def length(self, changes: np.ndarray) -> np.ndarray:
        """‖Δ‖_M along the last axis."""
        return np.sqrt(np.square(changes @ self._root).sum(-1))

    def power_at(self, q: int) -> np.ndarray:
        """The rows' power at the level in this position."""
        return self.power if self._selected is None else self.power * self._selected[q]

    def around(
        self, lines: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
        """Each level, with the rows' power, and their residuals and distances from its line."""
        for q, (level, line) in enumerate(zip(self.levels, lines, strict=True)):
            residuals = self.y - line @ self.design
            distances = abs(residuals) / self.norms
            if self._selected is not None:
                distances[~self._selected[q]] = np.inf
            yield level, self.power_at(q), residuals, distances

    def rows(self, levels: list[tuple]) -> NearRows:
        """What a kernel takes, from each level's y, design, power, tilt and offset."""
        y, design, power, tilt, offset = zip(*levels, strict=True)
        parts = y, design, power, self.levels, tilt, offset
        total = self.power.sum() if self._selected is None else self._selected @ self.power
        totals = self.count, total, self._squares
        arrays: Any = [np.array(part, self._dtype) for part in (*parts, *totals)]
        return NearRows(*arrays).prepared()


class Neighbourhood:
    """The `size` rows nearest to each of the lines `centre`, which are `rows`."""

    def __init__(self, table: LongData, centre: np.ndarray, size: int) -> None:
        self.table, self.centre, self.size = table, centre, size
        self._near: list[np.ndarray] = []
        self._bands: list[_Band] = []
        levels, most = [], min((1 + _BAND) * size, len(table.y) - 1)
        for level, power, residuals, distances in table.around(centre):
            order = np.argpartition(distances, most)[: most + 1]
            order = order[np.argsort(distances[order], kind="stable")]
            near, band = order[:size], order[size:]
            slopes = power * (level - (residuals < 0))
            slopes[near] = power[near] * (level - 0.5)
            linear = table.design @ slopes, table.y @ slopes
            levels.append((table.y[near], table.design[:, near], power[near], *linear))
            self._near.append(near)
            self._bands.append(_Band.of(table, power, band, residuals, distances))
        self.rows = table.rows(levels)

    def excess(self, lines: np.ndarray) -> np.ndarray:
        """How much the true loss exceeds that of `rows`, (n, Q), for draws (n, Q, 1 + K)."""
        changes = lines - self.centre
        lengths, excess = self.table.length(changes) * (1 + 1e-9), np.zeros(lines.shape[:2])
        for q, band in enumerate(self._bands):
            if (beyond := lengths[:, q] >= band.distances[-1]).any():
                excess[beyond, q] = self._whole_band(q).excess(changes[beyond, q], np.inf)
            if (within := ~beyond & (lengths[:, q] > band.distances[0])).any():
                excess[within, q] = band.excess(changes[within, q], lengths[within, q].max())
        return excess

    def keeps(self, draws: dict[str, np.ndarray], exponentials: np.ndarray) -> np.ndarray:
        """Which of these draws (n, ...) are kept, given a standard exponential for each."""
        lines = lines_of(draws)
        finite = np.isfinite(lines).all((1, 2)) & (abs(lines) < 1e100).all((1, 2))
        excess = self.excess(np.where(finite[:, None, None], lines, self.centre))
        with np.errstate(all="ignore"):
            return finite & ((excess / draws["scale"]).sum(1) < exponentials)

    def _whole_band(self, q: int) -> "_Band":
        """Every far row of a level, in no order."""
        table, is_far = self.table, np.ones(len(self.table.y), bool)
        is_far[self._near[q]] = False
        residuals = table.y - self.centre[q] @ table.design
        return _Band.of(
            table, table.power_at(q), np.flatnonzero(is_far), residuals, np.zeros(len(residuals))
        )


@dataclass(frozen=True)
class _Band:
    """Far rows in order of distance. A change Δ takes a row (Δ, 1)·`margins` past its line."""

    margins: np.ndarray
    power: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(
        cls,
        table: LongData,
        power: np.ndarray,
        rows: np.ndarray,
        residuals: np.ndarray,
        distances: Any,
    ) -> "_Band":
        signs = np.where(residuals[rows] < 0, -1.0, 1.0)
        margins = np.vstack([table.design[:, rows], -residuals[rows]]) * signs
        return cls(margins, power[rows], distances[rows])

    def excess(self, changes: np.ndarray, longest: float) -> np.ndarray:
        changes, total = np.column_stack([changes, np.ones(len(changes))]), np.zeros(len(changes))
        count, width = int(np.searchsorted(self.distances, longest)), _BLOCK // len(changes) + 1
        for first in range(0, count, width):
            some = slice(first, min(first + width, count))
            past = changes @ self.margins[:, some]
            crossed = np.flatnonzero(past.max(1) > 0)
            total[crossed] += np.maximum(past[crossed], 0) @ self.power[some]
        return total


class TooNarrowError(Exception):
    """So many draws were refused that the near rows must be chosen again."""


def draw_exactly(
    near: Neighbourhood,
    call: Callable[..., tuple[State, dict]],
    keys: np.ndarray,
    state: State,
    refused: np.ndarray,
    iterations: int,
    plan: tuple[int, int],
) -> tuple[tuple[State, np.ndarray], dict[str, np.ndarray]]:
    """Run each chain until it has the `plan`'s draws, not counting those that are refused.

    Args:
        near: The near rows.
        call: `call(first, state, plan=(draws, thin))` makes draws, from iteration `first` on.
        keys: Each chain's key, (1, chain, 2).
        state: Their states.
        refused: The iterations that they have spent on refused draws, (1, chain).
        iterations: The others that they have made.
        plan: The draws wanted, and the iterations from one to the next.

    Returns:
        The new `state` and `refused`, and the draws.
    """
    (wanted, thin), refused = plan, refused.copy()
    have, kept = np.zeros_like(refused), {}  # type: ignore[var-annotated]
    while (going := have < wanted).any():
        count, first = int(wanted - have[going].max()), iterations + refused + have * thin
        new, draws = call(first, state, plan=(count, thin))
        kept = kept or {name: np.empty_like(x[:, :, :wanted]) for name, x in draws.items()}
        chains = np.flatnonzero(going)
        fresh = {name: x[0, chains, :count] for name, x in draws.items()}
        numbers = (first[0, chains, None] + thin * np.arange(1, count + 1)).astype(np.uint32)
        words, _ = threefry((keys[0, chains, :1], keys[0, chains, 1:]), numbers * 0 + 1, numbers)
        pooled = {name: np.concatenate(fresh[name]) for name in ("alpha", "beta", "scale")}
        keeps = near.keeps(pooled, -np.log((words.ravel() + 0.5) / 2**32)).reshape(words.shape)
        for k, (chain, keep) in enumerate(zip(chains, keeps, strict=True)):
            for name, x in fresh.items():
                kept[name][0, chain, have[0, chain] :][: keep.sum()] = x[k, keep]
            have[0, chain] += keep.sum()
            refused[0, chain] += (count - keep.sum()) * thin
        # Chains that had their draws stay put. Transposed, the chains' axes broadcast.
        state = jax.tree.map(lambda a, b: np.where(going.T, a.T, b.T).T, new, state)
        if (refused > _GIVE_UP_SHARE * (iterations + wanted * thin) + _PATIENCE * thin).any():
            raise TooNarrowError
    return (state, refused), kept


def lines_of(draws: dict[str, np.ndarray]) -> np.ndarray:
    """The intercepts beside the slopes, in float64."""
    return np.concatenate([draws["alpha"][..., None], draws["beta"]], -1, dtype=float)
