"""A choice of intervals: checked once, and named on every table and plot that shows them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.errors import warn
from jqvp.inference import doubts
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.jackknife import Jackknife
from jqvp.inference.options import asks_for_independence, read_dependence
from jqvp.inference.support import LeastSquares
from jqvp.results.posterior import Posterior
from jqvp.results.tables.table import Table

Columns = dict[str, np.ndarray]  # estimate, se, lower and upper

_SIMULATIONS = 20_000  # of the largest |t|, which fixes its 90% point to within half a percent


@dataclass(frozen=True, eq=False)
class Intervals(ABC):
    """One way to put intervals on what a fit estimates. Make one with `choose`."""

    kind: ClassVar[str]
    prob: float
    posterior: Posterior

    @property
    @abstractmethod
    def label(self) -> str:
        """Such as "90% calibrated, clustered"."""

    def of_lines(self, combinations: np.ndarray) -> Columns:
        """Intervals (n, Q) for combinations (n, 1 + K) of each level's coefficients."""
        return _blank(self._of_lines(combinations), self.posterior.reached)

    def of_coefficients(self) -> Columns:
        """Intervals (Q, 1 + K) for the coefficients themselves."""
        found = self.of_lines(np.eye(len(self.posterior.names)))
        return {name: values.T for name, values in found.items()}

    def of_contrast(self, first: int, second: int) -> Columns:
        """Intervals (1 + K,) for the coefficients at one level less those at another."""
        reached = self.posterior.reached[[first, second]].any()
        each = np.eye(len(self.posterior.names))
        weights = np.zeros((len(each), *self.posterior.estimates.shape))
        weights[:, first], weights[:, second] = each, -each
        return self._estimable(_blank(self._of_contrast(first, second), reached), weights)

    def of_function(self, draws: np.ndarray, gradient: np.ndarray) -> Columns:
        """Intervals (n,) for a function's draws (chain, draw, n), of gradient (n, Q, 1 + K)."""
        reached = gradient[:, self.posterior.reached].any(axis=(1, 2))
        return self._estimable(_blank(self._of_function(draws, gradient), reached), gradient)

    def _estimable(self, found: Columns, gradient: np.ndarray) -> Columns:
        """No number, and a warning, for what the design cannot estimate."""
        space = self.posterior.design.null_space
        missed = space.missed_across_levels(gradient)
        if not (lacking := missed.any(axis=1)).any():
            return found
        warn(f"The results that are NaN are not identified. {space.reason(missed)}")
        return {name: np.where(lacking, np.nan, values) for name, values in found.items()}

    def of_responses(
        self, equations: Sequence[Posterior], levels: np.ndarray
    ) -> Callable[[np.ndarray], Columns]:
        """How to summarise functions (chain, draw, ..., level) of several fits to these rows."""
        marks = np.any([equation.reached for equation in equations], axis=0)
        reached = np.interp(levels, self.posterior.levels, marks) > 0
        summarise = self._of_responses(equations, levels)
        return lambda draws: _blank(summarise(draws), reached)

    def table(
        self, columns: dict[Any, Any], index: pd.Index | None = None, note: str = ""
    ) -> pd.DataFrame:
        """A table that prints the label above, and any note below."""
        flat = {k: v.ravel() if isinstance(v, np.ndarray) else v for k, v in columns.items()}
        table = Table(flat, index)
        table.columns.name = table.attrs["label"] = self.label
        if self.posterior.reached.any():
            note = f"{note}\nLevels that outliers reach have no intervals.".strip()
        table.attrs.update(intervals=self.kind, prob=self.prob, **({"note": note} if note else {}))
        return table

    def _in_blocks(self, combinations: np.ndarray) -> list[np.ndarray]:
        """So few at a time that their draws fit in memory."""
        numbers = len(combinations) * self.posterior.run.draws["alpha"].size
        return np.array_split(combinations, max(1, min(len(combinations), numbers // 2**22)))

    @abstractmethod
    def _of_lines(self, combinations: np.ndarray) -> Columns: ...

    @abstractmethod
    def _of_contrast(self, first: int, second: int) -> Columns: ...

    @abstractmethod
    def _of_function(self, draws: np.ndarray, gradient: np.ndarray) -> Columns: ...

    @abstractmethod
    def _of_responses(
        self, equations: Sequence[Posterior], levels: np.ndarray
    ) -> Callable[[np.ndarray], Columns]: ...


def choose(
    posterior: Posterior,
    prob: float = 0.9,
    intervals: str = "calibrated",
    cluster: Any = None,
    hac_lags: int | None = None,
    uniform: bool = False,
) -> Intervals:
    """Check the options that all methods with intervals share."""
    prob, uniform = arguments.probability("prob", prob), arguments.flag("uniform", uniform)
    if not isinstance(intervals, str) or intervals not in ("calibrated", "posterior"):
        raise ValueError(f"intervals must be 'calibrated' or 'posterior', not {intervals!r}.")
    if intervals == "calibrated":
        return (Uniform if uniform else Calibrated)(prob, assuming(posterior, cluster, hac_lags))
    if cluster is not None or hac_lags is not None or uniform:
        raise ValueError(
            "cluster, hac_lags and uniform change calibrated intervals only. "
            "Leave them out, or leave out intervals='posterior'."
        )
    return Raw(prob, posterior)


def assuming(posterior: Posterior, cluster: Any, hac_lags: int | None) -> Posterior:
    """The fit with the dependence that these options name, or with its own if they are None."""
    if cluster is None and hac_lags is None:
        return posterior
    if asks_for_independence(cluster, hac_lags):
        if not posterior.dependence.codes:
            return posterior
        return replace(posterior, source=posterior.data("This choice"), dependence=INDEPENDENT)
    data = posterior.data("A clustered or Newey-West interval")
    dependence = read_dependence(data, cluster, hac_lags)
    for doubt in doubts.of_dependence(data, LeastSquares(data, posterior.scaling), dependence):
        warn(doubt)
    return replace(posterior, dependence=dependence)


class Raw(Intervals):
    """The spread and quantiles of the draws."""

    kind = "posterior"

    @property
    def label(self) -> str:
        return f"{100 * self.prob:g}% raw posterior"

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        draws, blocks = self.posterior.draws, self._in_blocks(combinations)
        found = [self._of_draws(np.tensordot(draws, block, (3, 1))) for block in blocks]
        return {name: np.concatenate([part[name].T for part in found]) for name in found[0]}

    def _of_contrast(self, first: int, second: int) -> Columns:
        draws = self.posterior.draws
        return self._of_draws(draws[:, :, first] - draws[:, :, second])

    def _of_function(self, draws: np.ndarray, gradient: np.ndarray) -> Columns:
        return self._of_draws(draws)

    def _of_responses(
        self, equations: Sequence[Posterior], levels: np.ndarray
    ) -> Callable[[np.ndarray], Columns]:
        return self._of_draws

    def _of_draws(self, draws: np.ndarray) -> Columns:
        pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        lower, upper = np.quantile(pooled, [0.5 - self.prob / 2, 0.5 + self.prob / 2], axis=0)
        spread = pooled.std(axis=0, ddof=1)
        return {"estimate": pooled.mean(axis=0), "se": spread, "lower": lower, "upper": upper}


class Calibrated(Intervals):
    """The estimate ± z·se, made to cover the truth in repeated samples."""

    kind = "calibrated"

    @property
    def label(self) -> str:
        return f"{100 * self.prob:g}% calibrated, {self.posterior.dependence.label}".strip(", ")

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        fit = self.posterior
        return self.around(combinations @ fit.estimates.T, fit.spread.se(fit.scaled(combinations)))

    def _of_contrast(self, first: int, second: int) -> Columns:
        fit = self.posterior
        roots = map(fit.root, self._in_blocks(np.eye(len(fit.names))))
        se = np.concatenate([np.linalg.norm(r[..., first] - r[..., second], axis=1) for r in roots])
        estimate = fit.estimates[first] - fit.estimates[second]
        return self.around(
            estimate, se * (fit.draws[:, :, first] != fit.draws[:, :, second]).any((0, 1))
        )

    def _of_function(self, draws: np.ndarray, gradient: np.ndarray) -> Columns:
        """The function's own jackknife, changed by as much as calibration changes its tangent's."""
        fit, used = self.posterior, np.flatnonzero(gradient.any(axis=(0, 1)))
        se = fit.jackknife.variances(draws).se()
        if len(used):
            plain = fit.jackknife.variances(
                np.tensordot(fit.draws, gradient, ((2, 3), (1, 2)))
            ).se()
            root = fit.root(np.eye(len(fit.names))[used])
            steady = np.linalg.norm(
                np.tensordot(gradient[..., used], root, ((1, 2), (2, 0))), axis=1
            )
            se *= np.divide(steady, plain, out=np.ones_like(se), where=plain > 0)
        return self.around(draws.mean(axis=(0, 1)), se)

    def _of_responses(
        self, equations: Sequence[Posterior], levels: np.ndarray
    ) -> Callable[[np.ndarray], Columns]:
        """Their own jackknife, changed at each level as calibration changes the coefficients'."""
        dependence = self.posterior.dependence
        jackknife = Jackknife([equation.likelihood() for equation in equations], dependence)
        logs = []
        for equation in equations:
            spread = replace(equation, dependence=dependence).spread
            each = np.eye(len(equation.names))
            logs += list(np.log(spread.se(each) / spread.parts.along(each).se()))
        factor = np.exp(np.interp(levels, self.posterior.levels, np.mean(logs, axis=0)))
        return lambda draws: self.around(
            draws.mean(axis=(0, 1)), factor * jackknife.variances(draws).se()
        )

    def around(self, estimate: np.ndarray, se: np.ndarray, critical: Any = None) -> Columns:
        half = se * (NormalDist().inv_cdf(0.5 + self.prob / 2) if critical is None else critical)
        return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}


class Uniform(Calibrated):
    """Bands that hold at all levels at once: z gives way to a quantile of the largest |t|."""

    @property
    def label(self) -> str:
        return super().label.replace("calibrated", "calibrated, uniform")

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        fit, pointwise = self.posterior, super()._of_lines(combinations)
        roots = (root for block in self._in_blocks(combinations) for root in fit.root(block))
        normal = np.random.default_rng(0).standard_normal((len(fit.levels), _SIMULATIONS))
        critical = [self._critical(root * ~fit.reached, normal) for root in roots]
        return self.around(pointwise["estimate"], pointwise["se"], np.array(critical)[:, None])

    def _critical(self, root: np.ndarray, normal: np.ndarray) -> float:
        root = root / np.maximum(np.linalg.norm(root, axis=0), 1e-300)
        values, vectors = np.linalg.eigh(root.T @ root)
        largest = np.abs((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ normal).max(
            axis=0
        )
        return max(
            float(np.quantile(largest, self.prob)), NormalDist().inv_cdf(0.5 + self.prob / 2)
        )


def _blank(columns: Columns, lacking: Any) -> Columns:
    """Keep only the estimates where outliers reach a level."""
    if not np.any(lacking):
        return columns
    return {k: v if k == "estimate" else np.where(lacking, np.nan, v) for k, v in columns.items()}
