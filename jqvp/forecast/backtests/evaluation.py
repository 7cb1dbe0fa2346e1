"""Tests of a run of forecasts, on arrays whose first axis is time.

Neighbouring forecasts more than a step ahead share some of their shocks. `overlap` is the number
of later forecasts with which one does: h − 1, if there is a forecast from every period.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jqvp.data.levels import normal_scores

_FEWEST_APART = 4
# Shocks have Student's t with these degrees of freedom, since one large shock makes a run of hits.
_SHOCK_TAILS = 4


def testable(count: int, overlap: int) -> bool:
    """Whether so many forecasts hold a few that do not overlap."""
    return count >= _FEWEST_APART * (overlap + 1)


class Mean(NamedTuple):
    """An average over time, its standard error, and the degrees of freedom of their ratio."""

    estimate: float
    se: float
    freedom: float

    @property
    def statistic(self) -> float:
        """The ratio. Values that are all the same are certain."""
        if self.se == 0:
            return np.copysign(np.inf, self.estimate) if self.estimate else 0.0
        return self.estimate / self.se

    @property
    def p_value(self) -> float:
        """Two-sided, for a true mean of zero."""
        from scipy.special import stdtr

        return float(2 * stdtr(self.freedom, -abs(self.statistic)))

    def interval(self, prob: float) -> tuple[float, float]:
        from scipy.special import stdtrit

        half = self.se * stdtrit(self.freedom, 0.5 + prob / 2)
        return self.estimate - half, self.estimate + half


def mean_over_time(values: np.ndarray, overlap: int, lags: int | None = None) -> Mean:
    """The mean with Newey–West's error, and Harvey, Leybourne and Newbold's correction.

    Bartlett's kernel discounts every lag, so by default it reaches well beyond the overlap. Then
    the error is itself noisy, which the kernel's equivalent degrees of freedom allow for.
    """
    count, mean = len(values), float(values.mean())
    if not testable(count, overlap):
        return Mean(mean, np.nan, np.nan)
    width = int(1.3 * np.sqrt(count)) + 2 * overlap if lags is None else lags + 1
    sums = np.convolve(values - mean, np.ones(width))
    # The correction is for equal weights on h − 1 lags, which add up to Bartlett's at this h.
    h = (width + 1) / 2
    variance = sums @ sums / width / count / (count + 1 - 2 * h + h * (h - 1) / count)
    return Mean(mean, float(np.sqrt(variance)), min(count - 1, 1.5 * count / width))


class Null:
    """Simulated runs of the hits of true quantiles, which overlap as some forecasts do.

    With no overlap hits are independent, and the tests are exact. Otherwise a forecast's error is
    a sum of `overlap + 1` shocks with falling weights, as persistent as the ranks of the PITs.
    """

    def __init__(
        self, pits: np.ndarray, levels: np.ndarray, overlap: int, runs: int = 1999, seed: Any = 0
    ) -> None:
        self._levels, self._overlap = levels, overlap
        generator, shape = np.random.default_rng(seed), (runs, len(pits) + overlap)
        if not overlap:
            self._errors, self._quantiles = generator.random(shape), levels
            return
        shocks = sliding_window_view(generator.standard_t(_SHOCK_TAILS, shape), overlap + 1, 1)
        self._errors = shocks @ _shock_weights(pits, overlap)
        self._quantiles = np.quantile(self._errors, levels)

    @property
    def ranks(self) -> np.ndarray:
        """(run, time), each simulated outcome's place in its forecast, which is uniform."""
        if not self._overlap:
            return self._errors
        order = self._errors.argsort(axis=None).argsort().reshape(self._errors.shape)
        return (order + 0.5) / order.size

    def kupiec(self, hits: np.ndarray, level: int) -> tuple[float, float]:
        """Kupiec's likelihood ratio for the rate of hits at the level in this position, and p."""
        from scipy.special import rel_entr

        rate, tau = self._with_runs(hits, level).mean(axis=1), self._levels[level]
        return judged(2 * len(hits) * (rel_entr(rate, tau) + rel_entr(1 - rate, 1 - tau)))

    def dynamic_quantile(
        self, hits: np.ndarray, forecasts: np.ndarray, level: int
    ) -> tuple[float, float]:
        """Engle and Manganelli's statistic, and p.

        Hits are regressed on a constant, the forecast, and the last hit known when it was made.
        """
        tau, lag = self._levels[level], self._overlap + 1
        runs = self._with_runs(hits, level) - tau
        now, known = runs[:, lag:], runs[:, :-lag]
        regressors = [np.ones_like(now), known]
        if np.ptp(forecasts[lag:]) > 1e-12 * np.abs(forecasts).max():
            regressors.append(_following(forecasts, runs, lag)[:, lag:])
        return judged(_explained(now, regressors) / (tau * (1 - tau)))

    def uniformity(self, hits: np.ndarray, prob: float) -> tuple[float, float, float]:
        """The largest gap between a level and its rate of `hits` (time, level); p; and its band.

        This is Kolmogorov and Smirnov's distance for the PITs, taken at the forecast's own levels.
        """
        rates = [self._with_runs(row, level).mean(axis=1) for level, row in enumerate(hits.T)]
        gaps = np.abs(np.transpose(rates) - self._levels).max(axis=1)
        return *judged(gaps), float(np.quantile(gaps[1:], prob, method="higher"))

    def _with_runs(self, hits: np.ndarray, level: int) -> np.ndarray:
        """The observed hits, and under them the simulated ones."""
        return np.vstack([hits, self._errors <= self._quantiles[level]])


def judged(statistics: np.ndarray) -> tuple[float, float]:
    """The first of some statistics, and the share of them that are as large."""
    return float(statistics[0]), float(
        np.mean(statistics >= statistics[0] - 1e-9 * abs(statistics[0]))
    )


def _following(forecasts: np.ndarray, runs: np.ndarray, lag: int) -> np.ndarray:
    """The forecasts, standardised, as they would have been after each run of hits (run, time).

    A forecast follows the outcomes: after a hit, that of a random walk stays lower for good. So a
    regression on it has Stambaugh's (1999) bias, which the simulated runs must share. Forecasts
    are taken as an AR(1) whose innovations answer to the hits, and the observed hits, those of the
    first run, are exchanged for each run's own.
    """
    from scipy.signal import lfilter

    count, level = len(forecasts), (forecasts - forecasts.mean()) / forecasts.std()
    slope = level[1:] @ level[:-1] / (level[:-1] @ level[:-1])
    # Least squares falls short by about (1 + 3 slope)/count (Kendall 1954).
    slope = np.clip(slope + (1 + 3 * slope) / count, -1, 1)
    innovations = (level[1:] - slope * level[:-1])[lag - 1 :]
    # The long-run covariance with the hits, over their long-run variance.
    sharing = sliding_window_view(runs[0, :-1] - runs[0].mean(), lag).sum(axis=1)
    variance = max(np.mean(runs[1:].sum(axis=1) ** 2) / count, 1 / count)
    response = np.mean(innovations * sharing) / variance
    exchanged = np.pad((runs - runs[0])[:, :-lag], [(0, 0), (lag, 0)])
    return level + lfilter([response], [1, -slope], exchanged)


def _explained(values: np.ndarray, regressors: list[np.ndarray]) -> np.ndarray:
    """The explained sum of squares of each run's regression, in which any term may be redundant."""
    X = np.stack(regressors, axis=1)
    products = np.vecdot(X, values[:, None])
    inverse = np.linalg.pinv(X @ X.mT, rcond=1e-12, hermitian=True)
    return np.einsum("ri,rij,rj->r", products, inverse, products)


def _shock_weights(pits: np.ndarray, overlap: int) -> np.ndarray:
    """The least persistent geometric weights that match the PITs' normal scores.

    Both their first autocorrelation and their long-run variance must be reached: each is a noisy
    estimate, and too little persistence makes a test reject too often.
    """
    from scipy.stats import rankdata

    count, lags = len(pits), np.arange(overlap + 1)
    weights = np.linspace(0, 1, 201)[:, None] ** lags
    if np.ptp(pits) == 0:
        return weights[-1]
    scores = normal_scores(rankdata(pits) / (count + 1))
    scores = (scores - scores.mean()) / scores.std()
    found = np.array([scores[lag:] @ scores[: count - lag] / (count - lag) for lag in lags])
    # Taking out the mean takes a share of the variance from each of the 2·overlap + 1 terms.
    long_run = (2 * found.sum() - 1) / (1 - (2 * overlap + 1) / count)
    variance = np.vecdot(weights, weights)
    enough = weights.sum(axis=1) ** 2 >= long_run * variance
    enough &= np.vecdot(weights[:, 1:], weights[:, :-1]) >= found[1] * variance
    return weights[enough.argmax() if enough.any() else -1]
