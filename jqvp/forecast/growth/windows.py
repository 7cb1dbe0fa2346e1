"""The direct form as a model of a backtest, and the options that its rivals take from a fit."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jqvp.data import arguments
from jqvp.data.wording import choices
from jqvp.fitting.identity import settings_identity
from jqvp.fitting.many import attempt
from jqvp.fitting.models import Fitter, is_point_estimator
from jqvp.forecast.backtests.forecasters import Exercise, Forecaster, Health, Window
from jqvp.forecast.backtests.refitting import Schedule, fit_jobs
from jqvp.forecast.growth.regression import Regression, parse_model, read_predictors
from jqvp.forecast.var.windows import VarForecaster
from jqvp.inference.tails import Tails
from jqvp.results.prediction.distribution import expected_shortfall
from jqvp.results.sparse import SparseFit

_INHERITED = ("warmup", "thin", "chains", "standardize", "dtype", "batch_size")


class _Fitted(NamedTuple):
    """All that is kept of one horizon's fit. Its `lines` are in these `columns` of the terms."""

    columns: list[int]
    lines: np.ndarray
    tails: Tails
    health: Health


@dataclass(frozen=True)
class DirectForecaster:
    """A `Forecaster` that fits each horizon on each window."""

    plan: Exercise
    regression: Regression
    estimator: Fitter

    @property
    def quantiles(self) -> np.ndarray:
        return self.estimator.settings.quantiles

    @property
    def name(self) -> str:
        return self.estimator.name

    @property
    def fewest_rows(self) -> int:
        return self.regression.fewest_rows(self.plan.horizons[-1])

    def identity(self) -> dict[str, Any]:
        own = {"tightness": self.estimator.tightness, "savs": self.estimator.savs}
        return settings_identity(self.estimator.settings) | own | {"terms": self.regression.terms}

    def own_code(self) -> dict[str, Any]:
        return self.estimator.own_code()

    def run(self, origins: range, schedule: Schedule) -> list[Window | Exception]:
        plan, fitted_at = self.plan, self.plan.fitted_at(origins)

        def keep(_: tuple[int, int], fit: Any, converged: bool) -> _Fitted:
            lines = (SparseFit(fit.posterior) if self.estimator.savs else fit).coefficients
            columns = [self.regression.terms.index(term) for term in fit.terms]
            return _Fitted(columns, lines, fit.tails, Health.of(fit, converged))

        jobs = {
            (origin, h): (attempt(self.regression.dataset, plan.known(origin), h), (origin, h))
            for origin in origins[:: plan.refit]
            for h in plan.scored(origin)
        }
        found = fit_jobs(jobs, self._for_terms, keep, schedule, self.regression.lags)
        return [
            self._forecast(t, [found[fitted_at[t], h] for h in plan.scored(t)]) for t in origins
        ]

    def _forecast(self, origin: int, horizons: list[Any]) -> Window | Exception:
        if errors := [one for one in horizons if isinstance(one, Exception)]:
            return errors[0]
        recent = self.plan.series.cut(origin + 1 - self.regression.lags, origin + 1)
        today, levels = self.regression.covariates(recent)[-1], self.quantiles
        values = np.sort([fit.lines @ np.r_[1, today[fit.columns]] for fit in horizons])
        depths = np.full(len(values), np.nan)
        for at, fit in enumerate(horizons if len(levels) > 1 else ()):
            depths[at] = values[at, 0] - expected_shortfall(
                values[at], levels, levels[0], fit.tails
            )
        return Window(values[None], depths[None], Health.worst([fit.health for fit in horizons]))

    def _for_terms(self, terms: tuple[str, ...]) -> Fitter:
        settings = self.estimator.settings
        return replace(self.estimator, settings=replace(settings, prior=settings.prior.only(terms)))


def rival(plan: Exercise, regression: Regression, fitted: Fitter, /, **own: Any) -> Forecaster:
    """A model that is like the fitted one, but for these options."""
    lags = own.pop("lags", regression.lags)
    if arguments.flag("iterated", own.pop("iterated", False)):
        if "predictors" in own:
            raise TypeError("An iterated model is the VAR of all the series. Leave out predictors.")
        return VarForecaster.parse(plan, lags=lags, **_inheriting(fitted, [], own))
    predictors = read_predictors(own.pop("predictors", regression.predictors))
    for name in predictors:
        if name not in plan.series.names:
            raise ValueError(
                f"predictors has {name!r}, but a backtest knows only the series that were given to "
                f"growth_at_risk. {choices(name, plan.series.names, 'series')}"
            )
    regression = Regression(predictors, arguments.count("lags", lags), plan.average)
    regression.check(plan.series, plan.horizons[-1])
    estimator = parse_model(regression, **_inheriting(fitted, regression.terms, own))
    return DirectForecaster(plan, regression, estimator)


def _inheriting(fitted: Fitter, terms: list[str], own: dict[str, Any]) -> dict[str, Any]:
    """The options `own`, and those of the fit that their model can use."""
    settings = fitted.settings
    options = {"model": own.get("model", fitted.estimator or settings.model)}
    if is_point_estimator(options["model"]):
        return options | dict(fitted.options) | own
    engine = own.get("engine", settings.engine)
    alike = engine == settings.engine == "gibbs"
    options |= {name: getattr(settings, name) for name in _INHERITED} if alike else {}
    options |= {"engine": engine, "standardize": settings.standardize}
    options["prior"] = settings.prior.only(terms)
    if alike and not {"draws", "max_draws"} & own.keys():
        options |= {"draws": settings.draws, "max_draws": settings.max_draws}
    if settings.learning_rate != settings.model.learning_rate(len(settings.quantiles)):
        options["learning_rate"] = settings.learning_rate
    return options | own
