"""The VAR as a model of a backtest: its equations on each window, and paths from their ends."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jqvp.data import arguments
from jqvp.fitting.identity import settings_identity
from jqvp.fitting.many import attempt
from jqvp.forecast.backtests.forecasters import Exercise, Health, Window
from jqvp.forecast.backtests.refitting import Schedule, fit_jobs
from jqvp.forecast.backtests.shortfall import depths_of
from jqvp.forecast.series import Series, with_lags
from jqvp.forecast.var import paths as simulation
from jqvp.forecast.var.estimation import Equation
from jqvp.forecast.var.model import VarModel, parse_model
from jqvp.forecast.var.system import System
from jqvp.inference.tails import Tails
from jqvp.results.result import Result

# All that is kept of one equation in one window.
_Fitted = tuple[np.ndarray, Tails, Health]


@dataclass(frozen=True)
class VarForecaster:
    """A `Forecaster`. Its `series` is the plan's, with the model's own lags."""

    plan: Exercise
    series: Series
    estimator: VarModel
    paths: int
    method: simulation.Method

    @classmethod
    def parse(
        cls,
        plan: Exercise,
        *,
        lags: int,
        paths: int = 5000,
        method: simulation.Method = "interpolate",
        **options: Any,
    ) -> "VarForecaster":
        """Check the options of `jqvp.qvar` that are not about the data, and those of its paths."""
        series = with_lags(plan.series, lags)
        estimator = parse_model(series, **options)
        simulation.check_simulation(method, estimator.settings.quantiles)
        return cls(plan, series, estimator, arguments.count("paths", paths), method)

    @property
    def quantiles(self) -> np.ndarray:
        return self.estimator.settings.quantiles

    @property
    def name(self) -> str:
        return self.estimator.name

    @property
    def fewest_rows(self) -> int:
        return self.series.fewest_rows()

    def identity(self) -> dict[str, Any]:
        model = self.estimator
        return (
            settings_identity(model.settings) | {"tightness": model.tightness} | model.assumptions
        )

    def own_code(self) -> dict[str, Any]:
        return self.estimator.own_code()

    def run(self, origins: range, schedule: Schedule) -> list[Window | Exception]:
        refits, windows = origins[:: self.plan.refit], []
        equations = [self._fit(i, refits, schedule) for i in range(len(self.series.names))]
        for origin, fitted_at in self.plan.fitted_at(origins).items():
            fits = [equation[fitted_at] for equation in equations]
            errors = [fit for fit in fits if isinstance(fit, Exception)]
            windows.append(errors[0] if errors else attempt(self._forecast, origin, fits))
        return windows

    def _fit(self, equation: int, origins: range, schedule: Schedule) -> dict[int, Any]:
        model, series = self.estimator, self.series

        def keep(_: int, fit: Result, converged: bool) -> _Fitted:
            draws = Equation(model, series, equation, fit).path_draws()
            return draws, fit.tails, Health.of(fit, converged)

        regression = partial(attempt, model.regression, series, equation)
        jobs = {t: (regression(self.plan.start(t), t + 1), (t, equation)) for t in origins}
        return fit_jobs(
            jobs, partial(model.for_regression, series, equation), keep, schedule, series.lags
        )

    def _forecast(self, origin: int, fits: list[_Fitted]) -> Window:
        plan, series = self.plan, self.series
        exog = series.exog[origin + 1 : origin + 1 + plan.horizons[-1]]
        draws, tails, healths = zip(*fits, strict=True)
        paths = simulation.simulate(
            System.stack(self.quantiles, series.lags, draws, tails),
            series.recent(origin),
            np.pad(exog, [(0, plan.horizons[-1] - len(exog)), (0, 0)]),
            paths=self.paths,
            method=self.method,
            seed=(*self.estimator.settings.seed, origin),
        )[..., : plan.targets]
        if plan.average:
            paths = paths.cumsum(axis=1) / np.arange(1, paths.shape[1] + 1)[:, None]
        paths = paths[:, np.array(plan.scored(origin)) - 1]
        values = np.quantile(paths, self.quantiles, axis=0)
        return Window(
            values.T, depths_of(paths, values[0], self.quantiles[0]).T, Health.worst(healths)
        )
