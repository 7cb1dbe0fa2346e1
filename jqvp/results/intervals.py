"""A choice of intervals: checked once, and named on every table and plot that shows them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.engines.debiasing import ROWS_A_COEFFICIENT
from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior
from jqvp.errors import ConvergenceWarning, warn
from jqvp.inference.covariance import Errors, student
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.effective_size import LeastSquares
from jqvp.inference.options import asks_for_independence, read_dependence
from jqvp.inference.warnings import scarce_units
from jqvp.results.tables.table import Table

Columns = dict[str, np.ndarray]  # estimate and, if there are intervals, se, lower and upper

_SIMULATIONS = 20_000  # of the largest |t|, which fixes its 90% point to within half a percent


@dataclass(frozen=True, eq=False)
class Intervals(ABC):
    """One way to put intervals on what a fit estimates. Make one with `choose`."""

    kind: ClassVar[str]
    prob: float
    fit: Estimate
    debiased: bool = False

    @property
    @abstractmethod
    def label(self) -> str:
        """Such as "90% calibrated, clustered"."""

    def of_lines(self, combinations: np.ndarray) -> Columns:
        """Intervals (n, Q) for combinations (n, 1 + K) of each level's coefficients."""
        return blank(self._of_lines(combinations), self.fit.reached)

    def of_coefficients(self) -> Columns:
        """Intervals (Q, 1 + K) for the coefficients themselves."""
        found = self.of_lines(np.eye(len(self.fit.names)))
        return {name: values.T for name, values in found.items()}

    def of_contrast(self, first: int, second: int) -> Columns:
        """Intervals (1 + K,) for the coefficients at one level less those at another."""
        each = np.eye(len(self.fit.names))
        jacobian = np.zeros((len(each), *self.fit.coefficients.shape))
        jacobian[:, first], jacobian[:, second] = each, -each
        lines = self.fit.draws if isinstance(self, Raw) else self.fit.coefficients[None, None]
        return self.of_function(lines[:, :, first] - lines[:, :, second], jacobian)

    def of_function(self, values: np.ndarray, jacobian: np.ndarray) -> Columns:
        """Intervals (n,) for a function's values (chain, draw, n), of Jacobian (n, Q, 1 + K).

        What the design cannot estimate is NaN, with a warning.
        """
        reached = jacobian[:, self.fit.reached].any(axis=(1, 2))
        found = blank(self._of_function(values, jacobian), reached)
        space = self.fit.design.null_space
        missed = space.missed_across_levels(jacobian)
        if (lacking := missed.any(axis=1)).any():
            warn(f"The results that are NaN are not identified. {space.reason(missed)}")
        return {name: np.where(lacking, np.nan, column) for name, column in found.items()}

    def table(
        self, columns: dict[Any, Any], index: pd.Index | None = None, notes: Iterable[str] = ()
    ) -> pd.DataFrame:
        """A table that prints the label above, and any notes below."""
        flat = {k: v.ravel() if isinstance(v, np.ndarray) else v for k, v in columns.items()}
        table = Table(flat, index)
        if self.label:
            table.columns.name = self.label
            table.attrs.update(label=self.label, intervals=self.kind, prob=self.prob)
        reached = "Levels that outliers reach have no intervals." * bool(self.fit.reached.any())
        if note := "\n".join(filter(None, [*notes, reached])):
            table.attrs["note"] = note
        return table

    @abstractmethod
    def _of_lines(self, combinations: np.ndarray) -> Columns: ...

    @abstractmethod
    def _of_function(self, values: np.ndarray, jacobian: np.ndarray) -> Columns: ...


def choose(
    fit: Estimate,
    prob: float = 0.9,
    intervals: str = "calibrated",
    cluster: Any = None,
    hac_lags: int | None = None,
    uniform: bool = False,
    debiased: bool = False,
) -> Intervals:
    """Check the options that all methods with intervals share."""
    prob, uniform = arguments.probability("prob", prob), arguments.flag("uniform", uniform)
    if not isinstance(intervals, str) or intervals not in ("calibrated", "posterior"):
        raise ValueError(f"intervals must be 'calibrated' or 'posterior', not {intervals!r}.")
    adjusted = cluster is not None or hac_lags is not None or uniform
    debiased = arguments.flag("debiased", debiased)
    if not isinstance(fit, Posterior):
        if adjusted or debiased or (prob, intervals) != (0.9, "calibrated"):
            raise ValueError(
                "A point estimate has no intervals and no prior. Leave out prob, intervals, "
                "cluster, hac_lags, uniform and debiased."
            )
        return NoIntervals(prob, fit)
    if intervals == "posterior" and adjusted:
        raise ValueError(
            "cluster, hac_lags and uniform change calibrated intervals only. "
            "Leave them out, or leave out intervals='posterior'."
        )
    fit = assuming(fit, cluster, hac_lags)
    kind = Raw if intervals == "posterior" else Uniform if uniform else Calibrated
    return kind(prob, _debiased(fit) if debiased else fit, debiased)


def why_not_debiased(fit: Posterior) -> str:
    """For a fit that has no debiased answers."""
    remedy = "To estimate a term without shrinkage, name it in Prior(free=[...]) and fit again."
    if "free" not in fit.settings.model.options:
        remedy = "Fit fewer columns."
    if fit.dataset is None and fit.covariance.whole is None:
        return (
            "An earlier release saved this fit with include_data=False, and so without its "
            "debiased answers. Load a fit that was saved with its data."
        )
    return f"Debiasing takes {ROWS_A_COEFFICIENT} rows for each coefficient. {remedy}"


def _debiased(fit: Posterior) -> Posterior:
    if fit.debiased is None:
        raise ValueError(why_not_debiased(fit))
    if fit.is_shrunk and not fit.debiased.converged:
        warn(f"The debiased estimates are {fit.debiased.convergence}", ConvergenceWarning)
    return fit.debiased


def assuming(posterior: Posterior, cluster: Any, hac_lags: int | None) -> Posterior:
    """The fit with the dependence that these options name, or with its own if they are None."""
    if cluster is None and hac_lags is None:
        return posterior
    if asks_for_independence(cluster, hac_lags):
        if not posterior.dependence.codes:
            return posterior
        posterior.data("This choice")
        return posterior.assuming(INDEPENDENT)
    data = posterior.data("A clustered or Newey-West interval")
    dependence = read_dependence(data, cluster, hac_lags)
    for note in scarce_units(data, LeastSquares(data, posterior.scaling), dependence):
        warn(note)
    return posterior.assuming(dependence)


class NoIntervals(Intervals):
    """The estimates alone, for a point estimate."""

    kind = label = ""  # type: ignore[assignment]

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        return {"estimate": combinations @ self.fit.coefficients.T}

    def _of_function(self, values: np.ndarray, jacobian: np.ndarray) -> Columns:
        return {"estimate": values.mean(axis=(0, 1))}


class Raw(Intervals):
    """The spread and quantiles of the draws."""

    kind = "posterior"
    fit: Posterior

    @property
    def label(self) -> str:
        return f"{100 * self.prob:g}% raw posterior"

    def of_draws(self, draws: np.ndarray) -> Columns:
        """Summarise (draws, ...)."""
        lower, upper = np.quantile(draws, [0.5 - self.prob / 2, 0.5 + self.prob / 2], axis=0)
        spread = draws.std(axis=0, ddof=1)
        return {"estimate": draws.mean(axis=0), "se": spread, "lower": lower, "upper": upper}

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        draws = np.concatenate(self.fit.draws)
        found = [
            self.of_draws(draws @ some.T) for some in _blocks(combinations, draws[..., 0].size)
        ]
        return {name: np.concatenate([part[name].T for part in found]) for name in found[0]}

    def _of_function(self, values: np.ndarray, jacobian: np.ndarray) -> Columns:
        return self.of_draws(np.concatenate(values))


class Calibrated(Intervals):
    """The estimate ± t·√(J V J'), made to cover the truth in repeated samples."""

    kind = "calibrated"
    fit: Posterior

    @property
    def label(self) -> str:
        return f"{100 * self.prob:g}% calibrated, {self.fit.dependence.label}".strip(", ")

    def around(self, estimate: np.ndarray, errors: Errors, z: Any = None) -> Columns:
        """The intervals. `z` is the critical value for errors that are known exactly."""
        z = self._pointwise if z is None else z
        half = errors.se * student(z, errors.freedom)
        ends = {"lower": estimate - half, "upper": estimate + half}
        return {"estimate": estimate, "se": errors.se, **ends}

    def critical(self, root: np.ndarray) -> float:
        """That value, for one estimand with this root (rows, Q) of its covariance across levels."""
        return self._pointwise

    def _of_lines(self, combinations: np.ndarray) -> Columns:
        errors = self.fit.covariance.of_lines(combinations)
        return self.around(combinations @ self.fit.coefficients.T, errors, self._z(combinations))

    def _of_function(self, values: np.ndarray, jacobian: np.ndarray) -> Columns:
        return self.around(values.mean(axis=(0, 1)), self.fit.covariance.of_functions(jacobian))

    @property
    def _pointwise(self) -> float:
        return NormalDist().inv_cdf(0.5 + self.prob / 2)

    def _z(self, combinations: np.ndarray) -> Any:
        return self._pointwise


class Uniform(Calibrated):
    """Bands that hold at all levels at once: z gives way to a quantile of the largest |z|."""

    @property
    def label(self) -> str:
        return super().label.replace("calibrated", "calibrated, uniform")

    def critical(self, root: np.ndarray) -> float:
        root = root * ~self.fit.reached / np.maximum(np.linalg.norm(root, axis=0), 1e-300)
        values, vectors = np.linalg.eigh(root.T @ root)
        draws = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ _normals(len(values))
        return max(float(np.quantile(abs(draws).max(axis=0), self.prob)), self._pointwise)

    def _z(self, combinations: np.ndarray) -> Any:
        covariance = self.fit.covariance
        largest = [
            self.critical(root)
            for some in _blocks(combinations, covariance.root[..., 0].size)
            for root in np.moveaxis(covariance.root_of(some), 2, 0)
        ]
        return np.array(largest)[:, None]


@lru_cache(maxsize=1)
def _normals(levels: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((levels, _SIMULATIONS))


def _blocks(combinations: np.ndarray, numbers: int) -> list[np.ndarray]:
    """So few combinations at a time that this many numbers for each fit in memory."""
    count = len(combinations)
    return np.array_split(combinations, max(1, min(count, count * numbers // 2**22)))


def blank(columns: Columns, lacking: Any) -> Columns:
    """Keep only the estimates where outliers reach a level."""
    if not np.any(lacking):
        return columns
    return {k: v if k == "estimate" else np.where(lacking, np.nan, v) for k, v in columns.items()}
