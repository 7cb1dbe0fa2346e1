"""Reduce one fit to one row of numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jqvp.arrays import namespace
from jqvp.inference.options import read_dependence
from jqvp.results.fit import Fit
from jqvp.results.intervals import choose
from jqvp.results.prediction.scores import SCORE_NAMES, crossing_incidence, pinball, weighted_scores
from jqvp.results.result import Result
from jqvp.study.trials import Cell, Trial

METRICS = (
    "slope_rmse",
    *SCORE_NAMES,
    "crossing",
    "coverage",
    "interval_width",
    "posterior_coverage",
    "r_hat",
    "ess_bulk",
    "seconds",
)
KEYS = ("design", "rows", "quantiles", "model", "dataset")
RESERVED = (*KEYS, *METRICS, "status", "message", "coefficients")


Metric = Callable[[Any, Trial], Any]


def checked_metrics(metrics: Any) -> dict[str, Metric]:
    """The user's own."""
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(metric) for name, metric in metrics.items()
    ):
        raise TypeError("metrics must be a dict from names to functions of (fit, trial).")
    if taken := [name for name in metrics if name in (*RESERVED, "converged", "regular")]:
        raise ValueError(f"A sweep already has a column {taken[0]!r}. Rename your metric.")
    return dict(metrics)


def as_columns(name: str, value: Any) -> dict[str, float]:
    """A metric's number, or one column such as "name[0, 2]" for each entry of its array."""
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise TypeError(f"The metric {name!r} must return a number or an array, not {value!r}.")
    return {f"{name}{list(at) or ''}": float(x) for at, x in np.ndenumerate(array)}


def line_metrics(
    lines: Any, X: Any, y_test: Any, X_test: Any, levels: np.ndarray, truth: Any
) -> dict[str, Any]:
    """What needs only the estimates (Q, 1 + K), which may be traced."""
    xp, alpha, beta = namespace(lines), lines[:, 0], lines[:, 1:]
    losses = pinball(y_test, xp.sort(alpha + X_test @ beta.T), levels)
    row: dict[str, Any] = weighted_scores(losses.mean(axis=0), levels)
    row |= {"crossing": crossing_incidence(alpha + X @ beta.T), "coefficients": lines}
    if truth is not None:
        row["slope_rmse"] = xp.sqrt(((beta - truth[:, 1:]) ** 2).sum() / len(beta))
    return row


@dataclass(frozen=True)
class Measures:
    """What to record of each fit. `prob` is None where coverage is not wanted."""

    prob: float | None
    own: Mapping[str, Metric]
    cluster: Any = None
    hac_lags: int | None = None

    def told(self, fit: Fit) -> Fit:
        """The fit, told which of its rows may be dependent."""
        found = read_dependence(fit.posterior.data("A sweep"), self.cluster, self.hac_lags)
        return Fit(fit.posterior.assuming(found)) if found.codes else fit

    def blank(self) -> dict[str, Any]:
        """A row with every column, and nothing measured."""
        numbers = dict.fromkeys([*METRICS, *self.own], np.nan)
        return {"status": "ok", "message": "", **numbers, "coefficients": np.empty(0)}

    def of_lines(self, lines: Result, trial: Trial, cell: Cell) -> dict[str, Any]:
        if not (np.isfinite(trial.y_test).all() and np.isfinite(trial.X_test).all()):
            raise ValueError("The test rows are not all finite.")
        rows = trial.X, trial.y_test, trial.X_test
        row = line_metrics(lines.coefficients, *rows, cell.levels, cell.truth)
        for name, metric in self.own.items():
            row |= as_columns(name, metric(lines, trial))
        return row

    def of_chains(self, fit: Fit) -> dict[str, Any]:
        return {
            "status": "ok" if fit.converged else "unconverged",
            "message": " ".join(fit.posterior.notes),
            **fit.posterior.worst,
        }

    def of_intervals(self, fit: Fit, cell: Cell) -> dict[str, Any]:
        smooth = cell.continuous & ~fit.posterior.reached
        if self.prob is None or cell.truth is None or not cell.truth[smooth, 1:].size:
            return {}
        truth, row = cell.truth[smooth, 1:], {}
        for name, intervals in ("posterior_coverage", "posterior"), ("coverage", "calibrated"):
            found = choose(fit.posterior, self.prob, intervals).of_coefficients()
            lower, upper = found["lower"][smooth, 1:], found["upper"][smooth, 1:]
            row[name] = np.mean((lower <= truth) & (truth <= upper))
        return {**row, "interval_width": np.mean(upper - lower)}
