"""The shortfall that a run of forecasts implies, its test, and its score with the quantile."""

from typing import NamedTuple

import numpy as np

from jqvp.data.levels import normal_scores
from jqvp.results.prediction import distribution

_BASEL_DAYS = 250


class LowerTails(NamedTuple):
    """Forecasts, interpolated between their levels, with exponential tails below the lowest.

    Attributes:
        values: (time, level), the quantiles.
        levels: Those levels.
        depths: (time,), how far below the lowest quantile an outcome there lies on average.
    """

    values: np.ndarray
    levels: np.ndarray
    depths: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, levels: np.ndarray, depths: np.ndarray) -> "LowerTails":
        """A forecast that states no depth gets that of a normal tail."""
        return cls(
            values, levels, np.where(np.isnan(depths), normal_depths(values, levels), depths)
        )

    def shortfalls(self, tau: float) -> np.ndarray:
        """The mean outcome below each quantile at this level."""
        deeper = self.depths - normal_depths(self.values, self.levels)
        normal = distribution.expected_shortfall(self.values, self.levels, tau)
        return normal - deeper * self.levels[0] / tau

    def quantiles(self, times: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Those of the forecasts at these times, each at a level of its own."""
        within = normal_scores(np.maximum(chances, self.levels[0]))
        found = distribution.value_at_score(self.values[times], self.levels, within)
        return found + self.depths[times] * np.log(np.minimum(chances / self.levels[0], 1))

    def acerbi_szekely(self, outcomes: np.ndarray, level: int, ranks: np.ndarray) -> np.ndarray:
        """Their Z₂ for the outcomes, and then for simulated runs with these `ranks` (run, time).

        It is the mean of y·hit/(τ·ES), less 1. So it is positive if the losses were understated.
        """
        tau, count = self.levels[level], len(outcomes)
        units = count * tau * self.shortfalls(tau)
        runs, times = np.nonzero(ranks <= tau)
        simulated = self.quantiles(times, ranks[runs, times]) / units[times]
        observed = (outcomes / units) @ (outcomes <= self.values[:, level])
        return np.append(observed, np.bincount(runs, simulated, len(ranks))) - 1

    def fissler_ziegel(self, outcomes: np.ndarray, level: int) -> np.ndarray:
        """Each forecast's joint score, in the form of Patton, Ziegel and Chen (2019)."""
        tau, quantiles = self.levels[level], self.values[:, level]
        shortfalls = self.shortfalls(tau)
        excess = np.maximum(quantiles - outcomes, 0) / tau
        return (quantiles - excess) / shortfalls + np.log(-shortfalls) - 1


def normal_depths(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The `depths` under a normal tail."""
    return values[..., 0] - distribution.expected_shortfall(values, levels, levels[0])


def depths_of(
    outcomes: np.ndarray, lowest: np.ndarray, level: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """The `depths` of samples along the first axis, below their quantiles at the lowest level."""
    return np.average(np.maximum(lowest - outcomes, 0), 0, weights) / level


def basel_zone(hits: np.ndarray) -> str:
    """The traffic light at the 1% level (Basel Committee 1996). Empty if the days are too few."""
    if len(hits) < _BASEL_DAYS:
        return ""
    count = hits[-_BASEL_DAYS:].sum()
    return "green" if count <= 4 else "yellow" if count <= 9 else "red"
