"""A choice of intervals: checked once, and named on every table and plot that shows them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jqvp.inputs import arguments
from jqvp.results import jackknife
from jqvp.results.posterior import Posterior

Columns = dict[str, np.ndarray]  # estimate, se, lower and upper


@dataclass(frozen=True, eq=False)
class Intervals(ABC):
    """One way to put intervals on what is estimated. Make one with `choose`."""

    kind: ClassVar[str]
    prob: float

    @property
    @abstractmethod
    def label(self) -> str:
        """Such as "90% calibrated, clustered"."""

    @abstractmethod
    def of_lines(self, posterior: Posterior, combinations: np.ndarray) -> Columns:
        """Intervals (n, Q) for combinations (n, 1 + K) of each level's coefficients."""

    @abstractmethod
    def of_draws(self, draws: np.ndarray, posteriors: Sequence[Posterior]) -> Columns:
        """Intervals for any function (chain, draw, ...) of the draws of fits to the same rows."""

    def of_coefficients(self, posterior: Posterior) -> Columns:
        """Intervals (Q, 1 + K) for the coefficients themselves."""
        found = self.of_lines(posterior, np.eye(len(posterior.names)))
        return {name: values.T for name, values in found.items()}

    def table(self, columns: dict[str, Any], index: pd.Index | None = None) -> pd.DataFrame:
        """A table that prints the label in its corner."""
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
        table.columns.name = self.label
        table.attrs.update(intervals=self.kind, prob=self.prob)
        return table


def choose(
    prob: float = 0.9,
    intervals: str = "calibrated",
    cluster: Any = None,
    hac_lags: int | None = None,
) -> Intervals:
    """Check the options that all methods with intervals share."""
    prob = arguments.probability("prob", prob)
    if intervals == "calibrated":
        return Calibrated(prob, cluster, hac_lags)
    if intervals != "posterior":
        raise ValueError(f"intervals must be 'calibrated' or 'posterior', not {intervals!r}.")
    if cluster is not None or hac_lags is not None:
        raise ValueError(
            "cluster and hac_lags change calibrated intervals only. "
            "Leave them out, or leave out intervals='posterior'."
        )
    return Raw(prob)


class Raw(Intervals):
    """The spread and quantiles of the draws."""

    kind = "posterior"

    @property
    def label(self) -> str:
        return f"{100 * self.prob:g}% raw posterior"

    def of_lines(self, posterior: Posterior, combinations: np.ndarray) -> Columns:
        draws = posterior.draws
        blocks = np.array_split(combinations, 1 + len(combinations) * draws[..., 0].size // 2**22)
        found = [self.of_draws(np.tensordot(draws, b, (3, 1)), [posterior]) for b in blocks]
        return {name: np.concatenate([part[name].T for part in found]) for name in found[0]}

    def of_draws(self, draws: np.ndarray, posteriors: Sequence[Posterior]) -> Columns:
        pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        lower, upper = np.quantile(pooled, [0.5 - self.prob / 2, 0.5 + self.prob / 2], axis=0)
        spread = pooled.std(axis=0, ddof=1)
        return {"estimate": pooled.mean(axis=0), "se": spread, "lower": lower, "upper": upper}


@dataclass(frozen=True, eq=False)
class Calibrated(Intervals):
    """The estimate ± z·se, made to cover the truth in repeated samples."""

    kind = "calibrated"
    cluster: Any
    hac_lags: int | None

    @property
    def label(self) -> str:
        label = f"{100 * self.prob:g}% calibrated"
        if self.cluster is not None:
            return f"{label}, clustered"
        return f"{label}, Newey-West({self.hac_lags})" if self.hac_lags else label

    def of_lines(self, posterior: Posterior, combinations: np.ndarray) -> Columns:
        if self.cluster is None and self.hac_lags is None:
            spread = posterior.spread
        else:
            spread = jackknife.spread(
                posterior.scaled_draws(),
                [posterior.likelihood("A clustered or Newey-West interval")],
                **self._dependence(posterior),
            )
        se = spread.se(posterior.scaled(combinations))
        return self._around(combinations @ posterior.estimates.T, se)

    def of_draws(self, draws: np.ndarray, posteriors: Sequence[Posterior]) -> Columns:
        what = "This calibrated interval, unlike intervals='posterior',"
        likelihoods = [posterior.likelihood(what) for posterior in posteriors]
        se = jackknife.calibrated_se(draws, likelihoods, **self._dependence(posteriors[0]))
        return self._around(draws.mean(axis=(0, 1)), se)

    def _dependence(self, posterior: Posterior) -> dict[str, Any]:
        cluster = self.cluster
        clusters = None if cluster is None else posterior.data("Clustering").groups(cluster)
        return {"clusters": clusters, "hac_lags": self.hac_lags}

    def _around(self, estimate: np.ndarray, se: np.ndarray) -> Columns:
        half = NormalDist().inv_cdf(0.5 + self.prob / 2) * se
        return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
