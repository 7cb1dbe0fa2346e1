"""`jqvp.growth_at_risk` and its result."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.wording import listed, rows
from jqvp.errors import ConvergenceWarning, warn
from jqvp.fitting.many import fit_all
from jqvp.fitting.models import Fitter
from jqvp.forecast.backtests.backtesting import run_backtest
from jqvp.forecast.backtests.forecasters import Exercise
from jqvp.forecast.backtests.scoring import Backtest, chosen_levels
from jqvp.forecast.growth import forecast, plots, report
from jqvp.forecast.growth.regression import Regression, parse_model, read_horizons, read_predictors
from jqvp.forecast.growth.windows import rival
from jqvp.forecast.series import Series, read_columns
from jqvp.inference.dependence import Dependence
from jqvp.inference.options import read_dependence
from jqvp.results import checks
from jqvp.results.fit import Fit
from jqvp.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def growth_at_risk(
    table: Any,
    target: str,
    predictors: str | Sequence[str],
    *,
    horizons: int | Sequence[int],
    average: bool = True,
    lags: int = 1,
    time: Hashable | None = None,
    sampling_weights: Any = None,
    hac_lags: int | None = None,
    missing: str = "raise",
    **options: Any,
) -> "GrowthAtRisk":
    """Regress the future of one series on what is known today, at each horizon and all levels.

    Args:
        table: Dated series, as for `jqvp.qvar`, like `time`. Do not shift any of them.
        target: The column to forecast.
        predictors: The columns that explain it. Name the target too, if it should be one.
        horizons: A list of periods ahead, or a number for all from 1 up to it.
        average: Forecast the target's mean over the next h periods. If False, its value at h.
        lags: How many periods of each predictor to use, from today's back.
        sampling_weights: A column's name, or a weight for each date. An outcome has the least
            weight among its periods, so a period of weight 0 is in none, but is still a predictor.
        hac_lags: The lags of Newey–West's standard errors. By default 1.5 h, rounded up.
        missing: "raise" refuses a gap inside the sample. "drop" leaves out each row whose outcome
            or predictors have one.
        **options: Any other option of `jqvp.sample`. `model="brw"` gives the non-crossing point
            estimate instead, with its `tightness`.

    Examples:
        >>> us = jqvp.datasets.us_macro()
        >>> risk = jqvp.growth_at_risk(us, "gdp_growth", ["gdp_growth", "infl"], horizons=[1, 4])
        >>> risk.fits[4].summary().columns.name
        '90% calibrated, Newey-West(6)'
    """
    if not isinstance(target, str):
        raise TypeError("target must be the name of one column of the table.")
    for name, remedy in ("cluster", "hac_lags"), ("freq_weights", "sampling_weights"):
        if name in options:
            raise TypeError(f"Each row is one date, so there is no {name} here. Use {remedy}.")
    names, steps = read_predictors(predictors), read_horizons(horizons)
    series = read_columns(
        table,
        names=list(dict.fromkeys([target, *names])),
        lags=lags,
        time=time,
        sampling_weights=sampling_weights,
        missing=missing,
    )
    regression = Regression(names, series.lags, arguments.flag("average", average))
    estimator = parse_model(regression, **options)
    if estimator.savs:
        raise ValueError(
            f"Fit without SAVS, and call fits[h].savs(). A backtest takes {estimator.name!r}."
        )
    if hac_lags is not None and estimator.estimator is not None:
        raise TypeError("model='brw' has no intervals, and so no use for hac_lags.")
    for horizon in reversed(steps):
        regression.check(series, horizon)
    if (lost := regression.lost_to_gaps(series, steps[-1])).size:
        note = (
            f"Dropped {rows(lost.size)} at horizon {steps[-1]}, because the outcome or a predictor "
            f"is missing; the first is {series.timeline.label(lost[0])}."
        )
        series = replace(series, notes=(*series.notes, note))
    for note in series.notes:
        warn(note)

    fits = _fit_horizons(series, regression, estimator, steps, hac_lags)
    for note in report.warnings_of(fits):
        warn(note)
    result = GrowthAtRisk(series, regression, estimator, fits)
    if not result.converged:
        warn(report.convergence(fits), ConvergenceWarning)
    return result


def _fit_horizons(
    series: Series, regression: Regression, estimator: Fitter, horizons: Sequence[int], lags: Any
) -> dict[int, Result]:
    """One batch, in which each horizon has its own random stream and so ignores the others."""
    data = {h: regression.dataset(series, h) for h in horizons}
    sampled = horizons if estimator.estimator is None else ()
    dependences = {h: _newey_west(data[h], h, lags) for h in sampled}

    fits: dict[int, Result] = {}

    def keep(h: int, fit: Any, _: bool) -> None:
        fits[h] = Fit(fit.posterior.assuming(dependences[h])) if sampled else fit

    length = len(series.values) - series.lags
    try:
        errors = fit_all(estimator, horizons, lambda h: (data[h], (h,)), keep, length)
    except KeyboardInterrupt:
        if not fits:
            raise
        warn(f"Interrupted: only the horizons {sorted(fits)} were fitted.", ConvergenceWarning)
        errors = {}
    for h, error in errors.items():
        if error is not None:
            raise type(error)(f"At horizon {h}: {error}") from error
    return dict(sorted(fits.items()))


def _newey_west(data: Dataset, horizon: int, lags: Any) -> Dependence:
    """Bartlett's kernel discounts every lag, so by default it reaches beyond the overlap."""
    if lags is None:
        periods = np.count_nonzero(data.weights)
        lags = min(-(-3 * horizon // 2), int(periods) // 4 - 1)
        if lags < horizon - 1:
            raise ValueError(
                f"At horizon {horizon} fewer than four of the {periods} outcomes do not overlap, "
                "too few for a standard error. Use shorter horizons, or a longer sample."
            )
    return read_dependence(data, None, lags)


class GrowthAtRisk:
    """A quantile regression for each horizon. Made by `jqvp.growth_at_risk` or `jqvp.load`.

    Its answers for past dates use the coefficients of the whole sample. For what could have been
    said at the time, use `backtest`.

    Examples:
        >>> us = jqvp.datasets.us_macro()
        >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
        >>> list(risk.fits)
        [1, 2]
    """

    def __init__(
        self, series: Series, regression: Regression, estimator: Fitter, fits: Mapping[int, Result]
    ) -> None:
        self._series, self._regression, self._estimator = series, regression, estimator
        self._fits = dict(fits)

    @property
    def fits(self) -> dict[int, Any]:
        """Each horizon's `Fit`, whose rows are dated by their predictors; or its BRW estimate."""
        return dict(self._fits)

    @property
    def predictors(self) -> pd.DataFrame:
        """The terms at each date, to the last: rows for a fit's `predict`, `cdf` and the like."""
        return self._rows().dropna()

    @property
    def quantiles(self) -> np.ndarray:
        """The fitted levels, ascending."""
        return self._estimator.settings.quantiles.copy()

    @property
    def converged(self) -> bool:
        """Whether the chains of every horizon have converged."""
        return all(fit.converged for fit in self._fits.values())

    def summary(self, **options: Any) -> pd.DataFrame:
        """Every horizon's `summary(**options)` in one table, with the column `horizon` first."""
        return forecast.joined({h: fit.summary(**options) for h, fit in self.fits.items()})

    def forecast(
        self,
        quantiles: float | Sequence[float] | None = None,
        *,
        start: Any = None,
        at: Mapping[str, float] | None = None,
        method: str = "interpolated",
        prob: float = 0.9,
        intervals: str = "calibrated",
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """The term structure of growth-at-risk and expected shortfall, in either tail.

        Args:
            quantiles: Some of the fitted levels. By default those nearest to 0.05, 0.5 and 0.95.
            start: The last observed date, or a list of them. By default the sample's last.
            at: Other values for some predictors, such as `{"nfci": 2}`.
            method: The distribution behind the shortfall, as in `Fit.expected_shortfall`.
            prob: As for `Fit.summary`, like `intervals` and `hac_lags`. Not for BRW.

        Returns:
            The columns `origin horizon date tau estimate se lower upper shortfall`. The interval
            is for the quantile itself. The shortfall is the mean of the outcomes below it, or for
            a level above 0.5, of those above it.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> table = risk.forecast(0.05, at={"infl": 10})
            >>> table["date"].astype(str).tolist(), bool((table.shortfall < table.estimate).all())
            (['2009Q4', '2010Q1'], True)
        """
        levels = checks.nearest_levels(self.quantiles, (0.05, 0.5, 0.95)).tolist()
        levels = levels if quantiles is None else chosen_levels(self.quantiles, quantiles)
        if self._estimator.estimator and (prob, intervals, hac_lags) != (0.9, "calibrated", None):
            raise ValueError("A BRW fit has no intervals. Leave out prob, intervals and hac_lags.")
        origins, timeline = self._origins(start, "start"), self._series.timeline
        today = forecast.changed(self._rows().iloc[origins], at)
        options = {"prob": prob, "intervals": intervals, "hac_lags": hac_lags}
        table = forecast.joined(
            {
                h: forecast.quantile_table(fit, today, levels, method, **options)
                for h, fit in self._fits.items()
            }
        )
        places = np.tile(np.repeat(origins, len(levels)), len(self._fits))
        dates = timeline.after(-1, max(len(timeline), origins.max() + max(self._fits) + 1))
        table.insert(0, "origin", dates[places])
        table.insert(2, "date", dates[places + table["horizon"].to_numpy()])
        return table.sort_values("origin", kind="stable", ignore_index=True)

    def contributions(self, horizon: int | None = None, *, tau: float = 0.05) -> pd.DataFrame:
        """What each predictor adds to a quantile, at each date.

        Args:
            horizon: By default the longest.
            tau: One of the fitted levels.

        Returns:
            Rows that add up to the forecast. `Intercept` is the quantile with every predictor at
            its mean. A predictor's column is its slope times its distance from that mean, summed
            over its lags. `Sorting` is zero except at dates where the lines cross.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> list(risk.contributions(2))
            ['Intercept', 'infl', 'Sorting']
        """
        fit = self._fits[self._horizon(horizon)]
        fit.solution.data("A table of contributions")
        level = checks.level_position(self.quantiles, tau)
        return forecast.contributions(fit, self.predictors, self._regression.predictors, level)

    def plot(
        self, *, start: Any = None, history: int | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a fan chart of the quantiles at each horizon.

        Args:
            start: The last observed date, by default the sample's last.
            history: How many observed rows to show first. By default twice the longest horizon,
                and at least 8.
            ax: The matplotlib axes. By default a new figure.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> risk.plot(start="2007Q4").get_title()
            'gdp_growth, seen from 2007Q4: the average up to each date'
        """
        series, steps = self._series, np.array(list(self._fits))
        if len(origins := self._origins(start, "start")) > 1:
            raise ValueError("A fan chart has one start. For all dates, use plot_history.")
        origin, timeline = origins[0], series.timeline
        count = max(8, 2 * steps[-1]) if history is None else arguments.count("history", history)
        observed = series.values[: origin + 1, 0][-count:]
        today = self._rows().iloc[[origin]]
        fan = pd.concat(fit.predict(today, quantiles=plots.FAN) for fit in self._fits.values())
        outcomes = np.array([self._outcomes(h).iloc[origin] for h in steps])
        dates = timeline.after(origin - len(observed), len(observed) + steps[-1])
        names = list(map(timeline.period, dates))
        title = f"{series.names[0]}, seen from {names[len(observed) - 1]}"
        title += ": the average up to each date" * bool(self._regression.average and steps[-1] > 1)
        return plots.fan_chart(observed, fan.set_axis(steps), outcomes, names, title, ax)

    def plot_history(self, horizon: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the quantiles at one horizon, by default the longest, from each date."""
        horizon = self._horizon(horizon)
        fit = self._fits[horizon]
        fit.solution.data("This plot")
        fan = fit.predict(self._rows(), quantiles=plots.FAN)
        return plots.through_time(fan, self._outcomes(horizon), fit.design.response, ax)

    def plot_contributions(
        self, horizon: int | None = None, *, tau: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `contributions` through time, stacked around the quantile's usual value."""
        table = self.contributions(horizon, tau=tau)
        usual, table = table.iloc[0, 0], table.reindex(self._series.timeline.index)
        total = table.sum(axis=1, skipna=False).rename(f"{100 * tau:.4g}% quantile")
        title = (
            f"What moves the {total.name} of {self._fits[self._horizon(horizon)].design.response}"
        )
        return plots.contributions(table.iloc[:, 1:-1], usual, total, title, ax)

    def plot_density(
        self,
        dates: Any = None,
        horizon: int | None = None,
        *,
        method: str = "smooth",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the density of the outcome, as seen from one or more dates.

        Args:
            dates: By default the sample's last.
            horizon: By default the longest.
            method: As for `Fit.pdf`. "skew-t" is Adrian, Boyarchenko and Giannone's.
            ax: The matplotlib axes. By default a new figure.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> [line.get_label() for line in risk.plot_density(["1980Q1", "1998Q1"]).lines]
            ['1980Q1', '1998Q1']
        """
        origins, timeline = self._origins(dates, "dates"), self._series.timeline
        labels = pd.Index(map(timeline.period, timeline.index[origins]), name="seen from")
        today = self._rows().iloc[origins].set_axis(labels)
        return self._fits[self._horizon(horizon)].plot_density(today, method=method, ax=ax)

    def backtest(
        self,
        *,
        first: Any = None,
        last: Any = None,
        step: int = 1,
        refit: int = 1,
        window: int | None = None,
        models: Sequence[Any] | Mapping[str, Any] | None = None,
        executor: Executor | None = None,
        folder: str | PathLike[str] | None = None,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> Backtest:
        """Refit on each window of the sample, and score the forecasts from its end.

        A window's regressions use only the outcomes that were known on its last date.

        Args:
            first: As for `jqvp.backtest`, like `last`, `step`, `refit`, `window`, `executor`,
                `folder` and `progress`.
            models: As there too; by default this model and "historical". Each has this fit's
                options, but for those it is given. These may include `lags`, some of the
                `predictors`, or `"iterated": True` for the VAR of the target and the predictors.
            **options: Options for all the models.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> risk.backtest(step=25).scores()["model"].tolist()
            ['brw', 'brw', 'historical', 'historical']
        """
        series, estimator, average = self._series, self._estimator, self._regression.average
        next(iter(self._fits.values())).solution.data("A backtest")
        if np.isnan(np.column_stack([series.values, series.weights])).any():
            raise ValueError("A backtest needs a sample with no gaps. Fill them in, and fit again.")
        if {"horizon", "horizons"} & options.keys():
            raise TypeError(f"This backtest has the fit's own horizons, {listed(self._fits)}.")
        if models is None and "model" in options:
            models = [options.pop("model"), "historical"]
        elif models is None:
            models = {estimator.name: estimator.estimator or {}, "historical": "historical"}
        plan = Exercise(
            series, 1, list(self._fits), average, window, arguments.count("refit", refit)
        )
        seed = np.array(estimator.settings.seed, np.uint32)
        return run_backtest(
            plan,
            partial(rival, plan, self._regression, estimator),
            models,
            {"quantiles": self.quantiles, "seed": seed} | options,
            span=(first, last, step),
            settings={"horizons": plan.horizons, "average": average},
            executor=executor,
            folder=folder,
            progress=progress,
        )

    def save(self, path: str | PathLike[str], include_data: bool = True) -> None:
        """Write one NetCDF file for `jqvp.load`. If the write fails, an older file stays whole.

        Args:
            path: The file, usually ending in `.nc`.
            include_data: If False, keep only the dates and the last `lags` rows. The loaded result
                still forecasts from those.

        Examples:
            >>> us = jqvp.datasets.us_macro()
            >>> risk = jqvp.growth_at_risk(us, "gdp_growth", "infl", horizons=2, model="brw")
            >>> risk.save("risk.nc")
            >>> list(jqvp.load("risk.nc").fits)
            [1, 2]
        """
        from jqvp.forecast.growth.storage import to_tree
        from jqvp.storage.codec import write_tree

        parts = self._series, self._regression, self._estimator, self._fits
        write_tree(to_tree(*parts, include_data), path, kind="growth_at_risk")

    def __repr__(self) -> str:
        parts = self._series, self._regression, self._estimator, self._fits
        return report.text(*parts, self.forecast())

    def _rows(self) -> pd.DataFrame:
        series, regression = self._series, self._regression
        return pd.DataFrame(regression.covariates(series), series.timeline.index, regression.terms)

    def _outcomes(self, horizon: int) -> pd.Series:
        values = self._series.outcomes(horizon, self._regression.average)[:, 0]
        return pd.Series(values, self._series.timeline.index)

    def _horizon(self, horizon: int | None) -> int:
        horizon = max(self._fits) if horizon is None else arguments.count("horizon", horizon)
        if horizon not in self._fits:
            raise ValueError(f"Horizon {horizon} was not fitted. Choose from {listed(self._fits)}.")
        return horizon

    def _origins(self, dates: Any, what: str) -> np.ndarray:
        """The rows of one date or several, at each of which the predictors are all known."""
        timeline = self._series.timeline
        origins = [len(timeline) - 1]
        if dates is not None:
            origins = [timeline.position(d, what) for d in (dates if np.ndim(dates) else [dates])]
        if not origins:
            raise ValueError(f"{what} is empty. Give a date, or leave it out for the last one.")
        if (gaps := np.isnan(self._regression.covariates(self._series)[origins]).any(axis=1)).any():
            raise ValueError(
                f"There is no forecast from {timeline.label(origins[gaps.argmax()])}: a predictor "
                "or one of its lags is missing there, or the fit was saved with include_data=False."
            )
        return np.array(origins)
