"""Covariances smoothed across levels, since the few rows nearest to a line decide its own."""

import numpy as np

from jqvp.arrays import namespace
from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores

_BANDWIDTH = 0.6  # in Φ⁻¹(τ)
_FARTHEST = 2.0  # the most that smoothing may divide or multiply by: a sharper peak is real
_TIED = 0.05  # the share of the rows on one value of y, and on a line, that makes a kink
_ON_THE_LINE = 0.02  # of the other responses' median distance from that value


class Smoother:
    """A local regression in Φ⁻¹(τ), which joins only levels of the same stretch."""

    def __init__(self, levels: np.ndarray, stretches: np.ndarray) -> None:
        z = normal_scores(levels)
        apart = (z - z[:, None]) / _BANDWIDTH
        roots = np.exp(-(apart**2) / 4) * (stretches == stretches[:, None])
        basis = np.stack([roots, roots * apart], axis=-1)
        self._linear = np.linalg.pinv(basis, rtol=1e-8)[:, 0] * roots
        self._mean = roots**2 / (roots**2).sum(axis=1, keepdims=True)
        self._normal = (np.log(levels * (1 - levels)) + z**2)[:, None] / 2

    def values(self, values: np.ndarray) -> np.ndarray:
        """Local linear fits to (Q, n)."""
        return self._linear @ values

    def errors(self, se: np.ndarray) -> np.ndarray:
        """Smooth the departure of log se (Q, n) from the U that it has under normal noise."""
        xp, limit = namespace(se), np.log(_FARTHEST)
        logs = xp.log(se) - self._normal
        return se * xp.exp(xp.clip(self.values(logs) - logs, -limit, limit))

    def covariances(self, blocks: np.ndarray, se: np.ndarray) -> np.ndarray:
        """Smooth covariances (Q, P, P): their sizes `se` as errors, and the rest by local means."""
        shapes = namespace(blocks).tensordot(self._mean, blocks / outer(se), 1)
        return shapes * outer(self.errors(se))


def outer(se: np.ndarray) -> np.ndarray:
    """Each level's outer product: (Q, P) gives (Q, P, P)."""
    return se[:, :, None] * se[:, None]


def stretches(data: Dataset, estimates: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Number the runs of levels with no kink between them.

    The error of a line that lies on a mass of tied responses is far below its neighbours'. The
    levels marked `apart` do not join the others either.
    """
    some = np.flatnonzero(data.weights)
    some = some[:: 1 + len(some) // 20_000]
    y, shares = data.y[some], data.weights[some] / data.weights[some].sum()
    values, codes = np.unique(y, return_inverse=True)
    tied = np.flatnonzero((np.bincount(codes, shares) >= _TIED) & (np.bincount(codes) >= 5))
    marks = np.where(apart, -2, -1)
    for code in tied if len(values) > 1 else ():
        on = codes == code
        residuals = values[code] - estimates[:, 0] - data.X[some[on]] @ estimates[:, 1:].T
        close = np.abs(residuals) < _ON_THE_LINE * np.median(np.abs(y[~on] - values[code]))
        marks[(shares[on] @ close >= max(_TIED, shares[on].sum() / 2)) & ~apart] = code
    return np.cumsum(np.r_[0, np.diff(marks) != 0])
