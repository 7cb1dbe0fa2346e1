"""Standard errors smoothed across levels, since the few rows nearest to a line decide its own."""

import numpy as np

from jqvp.arrays import namespace
from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores

_BANDWIDTH = 0.6  # in Φ⁻¹(τ)
_FARTHEST = 2.0  # the most that smoothing may divide or multiply by: a sharper peak is real
_TIED = 0.05  # the share of the rows on one value of y, and on a line, that makes a kink
_ON_THE_LINE = 0.02  # of the other responses' median distance from that value


def smoother(levels: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """The change (Q, 1 + Q) that smoothing makes to log se: a constant, and a matrix to apply.

    It is a local linear regression in Φ⁻¹(τ), which joins only levels of the same stretch. What it
    smooths is the departure from the U that the errors have under normal noise.
    """
    z = normal_scores(levels)
    apart = (z - z[:, None]) / _BANDWIDTH
    roots = np.exp(-(apart**2) / 4) * (stretches == stretches[:, None])
    basis = np.stack([roots, roots * apart], axis=-1)
    change = np.linalg.pinv(basis, rtol=1e-8)[:, 0] * roots - np.eye(len(z))
    normal = (np.log(levels * (1 - levels)) + z**2) / 2
    return np.column_stack([-change @ normal, change])


def smooth(se: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply a `smoother` to standard errors (..., Q). Profiles with a zero stay as they are."""
    xp, whole = namespace(se), (se > 0).all(axis=-1, keepdims=True)
    logs, limit = xp.log(xp.where(whole, se, 1)), np.log(_FARTHEST)
    return se * xp.exp(whole * xp.clip(change[:, 0] + logs @ change[:, 1:].T, -limit, limit))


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
