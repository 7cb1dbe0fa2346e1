"""The draws whose lines do not cross."""

import numpy as np

from jqvp.caching import read_only
from jqvp.engines.estimate import Estimate
from jqvp.results.result import PointEstimate


class NoncrossingFit(PointEstimate):
    """The draws of a fit that do not cross on some rows. Made by `Fit.noncrossing`.

    It predicts from their mean, which cannot cross on those rows or anywhere between them.

    Examples:
        >>> fit.noncrossing({"income": [900]}).predict({"income": [900]}).shape
        (1, 19)
    """

    def __init__(self, fit: Estimate, X: np.ndarray) -> None:
        self._kept = _do_not_cross(fit.draws, X)
        if not self._kept.any():
            raise ValueError(
                f"None of the {self._kept.size} draws is free of crossing on these {len(X)} rows. "
                "Use predict(), which sorts each row; or try fewer rows or fewer quantiles."
            )
        left = f"{self._kept.sum():,} of {self._kept.size:,} draws ({self._kept.mean():.1%})"
        super().__init__(fit.with_draws(fit.draws[self._kept][None], f"{left} do not cross."))

    @property
    def kept(self) -> np.ndarray:
        """Which of the fit's draws are left: booleans, (chain, draw).

        Examples:
            >>> fit.noncrossing({"income": [900]}).kept.shape == fit.alpha.shape[:2]
            True
        """
        return read_only(self._kept)

    @property
    def alpha(self) -> np.ndarray:
        """The intercepts of those draws, (kept, Q)."""
        return self._solution.draws[0, ..., 0]

    @property
    def beta(self) -> np.ndarray:
        """The slopes of those draws, (kept, Q, K)."""
        return self._solution.draws[0, ..., 1:]


def _do_not_cross(draws: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Test draws (chain, draw, Q, 1 + K) on blocks of rows, dropping each at its first crossing."""
    gaps = np.diff(draws, axis=2).reshape(draws[..., 0, 0].size, draws.shape[2] - 1, draws.shape[3])
    left, start = np.arange(len(gaps)), 0
    while start < len(X) and gaps.size:
        rows = X[start : start + max(64, 2**20 // gaps[..., 0].size)]
        narrowest = np.tensordot(gaps[..., 1:], rows, (2, 1)).min(axis=2) + gaps[..., 0]
        ordered = (narrowest >= 0).all(axis=1)
        left, gaps, start = left[ordered], gaps[ordered], start + len(rows)
    kept = np.zeros(draws.shape[:2], dtype=bool)
    kept.flat[left] = True
    return kept
