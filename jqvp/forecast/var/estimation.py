"""Fitting a VAR's equations, by one of the samplers or by BRW."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jqvp.engines.running import fit_one
from jqvp.errors import SamplingError
from jqvp.forecast.series import Series
from jqvp.forecast.var.model import VarModel
from jqvp.forecast.var.system import System, spread_evenly
from jqvp.results.fit import Fit
from jqvp.results.result import PointEstimate, Result

# Paths use this many posterior draws whatever the run's length, so they share one compilation.
PATH_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Equation:
    """One fitted regression, and what it says of the VAR's coefficients.

    Attributes:
        model: That of the whole VAR, like `series`.
        position: Its place in the causal order.
        fit: A `Fit`, before any SAVS; or the point estimate.
        saved: The draws after SAVS, from a file that lacks the data to work them out.
    """

    model: VarModel
    series: Series
    position: int
    fit: Result
    saved: np.ndarray | None = None

    @cached_property
    def lines(self) -> Result:
        """The regression's estimate, after any SAVS."""
        if self.saved is not None:
            return PointEstimate(self.fit.solution.with_draws(self.saved, "After SAVS"))
        return self.fit.savs() if self.model.savs else self.fit  # type: ignore[attr-defined]

    @property
    def before_savs(self) -> "Equation":
        return replace(self, model=replace(self.model, savs=False), saved=None)

    @property
    def draws(self) -> np.ndarray:
        """The regression's (chain, draw, Q, 1 + K), after any SAVS. A point estimate is one."""
        return self.lines.solution.draws

    @property
    def coefficients(self) -> np.ndarray:
        """The estimates (Q, 1 + the VAR's terms)."""
        return self.in_levels(self.lines.coefficients)

    def in_levels(self, lines: np.ndarray) -> np.ndarray:
        """See `VarModel.in_levels`."""
        return self.model.in_levels(self.series, self.position, self.fit.terms, lines)

    def path_draws(self, count: int = PATH_DRAWS) -> np.ndarray:
        """The coefficients (count, Q, 1 + the VAR's terms) for paths; a point estimate has one."""
        pooled = np.concatenate(self.draws)
        return self.in_levels(pooled[spread_evenly(len(pooled), count if len(pooled) > 1 else 1)])


def system_of(equations: list[Equation], draws: list[np.ndarray]) -> System:
    """Join draws (draws, Q, 1 + the VAR's terms) of these equations."""
    tails = [equation.fit.tails for equation in equations]
    return System.stack(equations[0].fit.quantiles, equations[0].series.lags, draws, tails)


def mean_system(equations: list[Equation]) -> System:
    """The system whose one draw is the estimate."""
    return system_of(equations, [equation.coefficients[None] for equation in equations])


def path_system(equations: list[Equation], count: int = PATH_DRAWS) -> System:
    """The system of evenly spread draws."""
    return system_of(equations, [equation.path_draws(count) for equation in equations])


def fit_equations(model: VarModel, series: Series) -> list[Result]:
    """Fit every equation to the whole sample, each on a random stream of its own.

    After Ctrl-C, the equations that are left get only as many draws as the interrupted one.
    """
    fits: list[Result] = []
    shortened: dict[str, Any] = {}
    for i, name in enumerate(series.names):
        data = model.regression(series, i)
        if model.estimator is not None:
            fits.append(model.estimate(data)[0])
            continue
        settings = model.for_regression(series, i, data.design.terms).settings
        try:
            fit = Fit(fit_one(data, replace(settings, **shortened), (i,), quiet=True))
        except (SamplingError, ValueError) as error:
            raise type(error)(f"In the equation of {name!r}: {error}") from error
        if fit.posterior.interrupted:
            shortened = {"draws": fit.posterior.run.length, "max_draws": None}
        fits.append(fit)
    return fits
