"""`jqvp.qvar` and its result."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.levels import quantile_levels
from jqvp.engines.estimate import INTERCEPT
from jqvp.errors import ConvergenceWarning, warn
from jqvp.forecast.series import Series, read_series
from jqvp.forecast.var import paths as simulation
from jqvp.forecast.var import report
from jqvp.forecast.var.estimation import Equation, fit_equations, mean_system, path_system
from jqvp.forecast.var.forecast import Forecast, StressTest
from jqvp.forecast.var.impulses import Impulse, choose_bands, held_levels
from jqvp.forecast.var.model import VarModel, parse_model
from jqvp.forecast.var.responses import ImpulseResponse
from jqvp.forecast.var.scenarios import future_exog, read_scenario, series_position
from jqvp.forecast.var.system import System, at_level
from jqvp.inference.options import read_dependence
from jqvp.results.fit import Fit, result_of


def qvar(
    table: Any,
    *,
    lags: int = 1,
    exog: Any = None,
    time: Hashable | None = None,
    zeros: Mapping[str, str | Sequence[str]] | None = None,
    random_walk: bool | str | Sequence[str] = False,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    hac_lags: int | None = None,
    missing: str = "raise",
    **options: Any,
) -> "VarFit":
    """Fit a quantile vector autoregression.

    Each series is regressed, at all levels jointly, on the current values of the series to its
    left and on the lags of all series. So the order of the columns is the causal order.

    Args:
        table: One column for each series. Dates may be the index or a column, or be absent.
        lags: The number of lags.
        exog: The names of exogenous columns, or their values. They enter every equation unlagged.
        time: The column or level of the index that dates the rows. Needed only for a column of
            numbers, such as years, or to choose among several.
        zeros: For some series, the terms that its equation leaves out, such as
            `{"oil": ["gdp", "gdp_lag2"]}`. `"gdp_lag*"` stands for all lags of that series.
        random_walk: The series in levels, or True for all. Their prior shrinks towards a random
            walk, and not towards white noise.
        freq_weights: As for `jqvp.sample`, like `sampling_weights`. A row of weight 0 is not
            fitted, but still serves as a lag.
        cluster: A label for each fitted date, or a Series of labels by date.
        hac_lags: As for `jqvp.sample`. Either serves every equation, and the impulse responses.
        missing: "raise" refuses a gap inside the sample. "drop" forms the lags first, and then
            leaves out each row that has a gap or looks back at one.
        **options: Any other option of `jqvp.sample`. `model="asis+savs"` makes each draw sparse,
            and `model="brw"` gives the non-crossing point estimate, with its `tightness`.

    Examples:
        >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
        >>> jqvp.qvar(macro, lags=1).equations["infl"].terms
        ['gdp_growth', 'gdp_growth_lag1', 'infl_lag1']
    """
    series = read_series(
        table,
        lags=lags,
        exog=exog,
        time=time,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        missing=missing,
    )
    if "batch_size" in options:
        raise TypeError("batch_size is an option of jqvp.backtest: one fit is one batch.")
    estimator = parse_model(series, zeros=zeros, random_walk=random_walk, **options)
    rows = series.regression(0)
    dependence = read_dependence(rows, _on_dates(cluster, rows), hac_lags)
    if dependence.codes and estimator.estimator is not None:
        raise TypeError("model='brw' has no intervals, and so no use for cluster or hac_lags.")
    for note in series.notes:
        warn(note)
    fits = [
        result_of(fit.solution.assuming(dependence)) for fit in fit_equations(estimator, series)
    ]
    equations = [Equation(estimator, series, i, fit) for i, fit in enumerate(fits)]
    fit = VarFit(series, estimator, equations)
    for remark in report.warnings_of(equations, fit.largest_root):
        warn(remark)
    solutions = [equation.solution for equation in fits]
    if not fit.converged or any(solution.interrupted for solution in solutions):
        warn(report.convergence(solutions), ConvergenceWarning)
    return fit


class VarFit:
    """A fitted quantile VAR. Made by `jqvp.qvar` or `jqvp.load`.

    Examples:
        >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
        >>> var.largest_root < 1
        True
    """

    def __init__(
        self,
        series: Series,
        estimator: VarModel,
        equations: Sequence[Equation],
        shock_sizes: np.ndarray | None = None,
    ) -> None:
        self._series, self._estimator, self._equations = series, estimator, list(equations)
        self._fits = [equation.fit for equation in equations if isinstance(equation.fit, Fit)]
        if shock_sizes is not None:
            self._shock_sizes = shock_sizes

    @property
    def equations(self) -> dict[str, Any]:
        """Each series' own `Fit`, in causal order; its sparse form after SAVS; or BRW's estimate.

        Under `random_walk`, such a series enters these regressions as its change, `name_change`.
        """
        return {self._series.names[e.position]: e.lines for e in self._equations}

    @property
    def quantiles(self) -> np.ndarray:
        """The fitted levels, ascending."""
        return self._equations[0].fit.quantiles

    @property
    def converged(self) -> bool:
        """Whether the chains of every equation have converged."""
        return all(fit.converged for fit in self._fits)

    @cached_property
    def largest_root(self) -> float:
        """The largest modulus of a root of the median system. Above 1, it is explosive."""
        middle = np.full(len(self._equations), self._middle)
        return float(mean_system(self._equations).largest_root(middle)[0])

    def to_frame(self) -> pd.DataFrame:
        """The coefficients, with a row for each equation and term, and a column for each level.

        They explain the series themselves, even under `random_walk`, and include any `zeros`.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.to_frame().loc["gdp_growth"].index.tolist()
            ['Intercept', 'gdp_growth_lag1', 'infl_lag1']
        """
        series, levels = self._series, pd.Index(self.quantiles, name="tau")
        tables = {
            series.names[i]: pd.DataFrame(e.coefficients.T, [INTERCEPT, *series.terms(i)], levels)
            for i, e in enumerate(self._equations)
        }
        return pd.concat(tables, names=["equation", "term"])

    def summary(self, **options: Any) -> pd.DataFrame:
        """Every equation's `summary(**options)` in one table, with the column `variable` first.

        Under `random_walk` a variable is `name_change`, so its slope on its own lag is the
        departure from a random walk. After SAVS there are only estimates, as for BRW.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> list(var.summary())
            ['variable', 'tau', 'term', 'estimate']
        """
        fits = list(self.equations.values())
        if self._fits and not self._estimator.savs:
            if "cluster" in options:
                options["cluster"] = _on_dates(options["cluster"], fits[0].dataset)
            tables = [fit.summary(**options) for fit in fits]
        elif options:
            raise TypeError(
                f"The coefficients of model={self._estimator.name!r} have no intervals. "
                f"Leave out {next(iter(options))}."
            )
        else:
            tables = [fit.to_frame().stack().rename("estimate").reset_index() for fit in fits]
        table = pd.concat(tables, ignore_index=True)
        responses = [fit.design.response for fit in fits]
        table.insert(0, "variable", np.repeat(responses, [len(t) for t in tables]))
        return table

    def forecast(
        self,
        horizon: int,
        *,
        exog: Any = None,
        start: Any = None,
        paths: int = 10_000,
        method: simulation.Method = "interpolate",
        seed: int = 0,
    ) -> Forecast:
        """Simulate the next `horizon` periods.

        Args:
            horizon: The number of periods.
            exog: Future exogenous values: a table with dates, or with one row for each period, or
                a dict of lists or of numbers to hold.
            start: The last observed date, by default the sample's last. The coefficients are
                those of the whole sample; for true out-of-sample forecasts use `jqvp.backtest`.
            paths: The number of paths.
            method: "interpolate" draws each level from U(0, 1), interpolates the sorted fitted
                quantiles, and keeps one posterior draw for a whole path. "grid" is the paper's
                way, which cuts off the tails: fitted levels only, and a new draw in each period.
            seed: Another value gives other paths from the same posterior draws.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast(4).paths.shape
            (10000, 4, 2)
        """
        horizon, origin = arguments.count("horizon", horizon), self._origin(start)
        simulate = self._simulator(origin, horizon, exog, method, seed)
        values = simulate(self._path_system, paths=arguments.count("paths", paths))
        return Forecast(self._series, origin, values, self.quantiles)

    def stress(
        self,
        scenario: Any = None,
        start: Any = None,
        *,
        values: Any = None,
        horizon: int | None = None,
        exog: Any = None,
        paths: int = 10_000,
        method: simulation.Method = "interpolate",
        seed: int = 0,
    ) -> StressTest:
        """Simulate with some levels or values fixed, beside a baseline with none fixed.

        Args:
            scenario: Quantile levels, as a table or a dict of lists, with a row for each period
                and a column for each stressed series. Blanks and other series are left random.
            start: The last observed date: the scenario's first row is the period after it. By
                default the sample's last date, or the one before a scenario's own first date.
            values: Values in the series' own units, in the same form, with or without levels.
                A value takes the place of its equation: it moves the series after it in the
                causal order at once, and those before it from the next period.
            horizon: Go on, with open levels, for this many periods in all. By default the length
                of the scenario.
            exog: As for `forecast`, like `paths`, `method` and `seed`.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.stress({"infl": [0.95, 0.9]}, horizon=4).scenario["infl"].tolist()
            [0.95, 0.9, nan, nan]
            >>> var.stress(values={"infl": [8, 10]}, horizon=4).stressed.paths[0, :2, 1].tolist()
            [8.0, 10.0]
        """
        fixed = read_scenario(self._series, scenario, values, start, horizon)
        simulator = self._simulator(fixed.origin, len(fixed.levels), exog, method, seed)
        simulate = partial(simulator, self._path_system, paths=arguments.count("paths", paths))
        stressed, baseline = (
            Forecast(self._series, fixed.origin, found, self.quantiles)
            for found in (simulate(scenario=fixed.levels, values=fixed.values), simulate())
        )
        return StressTest(stressed, baseline, fixed)

    def irf(
        self,
        shock: str,
        horizon: int = 30,
        *,
        size: float | None = None,
        quantiles: int | Sequence[float] | None = None,
        others: float | Mapping[str, float] = 0.5,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> ImpulseResponse:
        """The response of every series to a shock in one, from the impact up to `horizon`.

        The responding series is held at the level τ in every period. That is a scenario, and not
        the τ-quantile of the series some periods ahead, for which see `forecast_irf`.

        Args:
            shock: The series that is shocked.
            horizon: The last horizon.
            size: The shock, in the units of its series. By default one standard deviation of
                that equation's median residuals.
            quantiles: The levels τ. By default those of the fit; others are interpolated.
            others: The level of the series that are not responding, or one for each named series.
            prob: As for `Fit.summary`, like `intervals`, `cluster` and `hac_lags`. Not for BRW.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.irf("infl", horizon=8, size=1).size
            1.0
        """
        held = held_levels(self._series, others)
        impulse = self._impulse(shock, horizon, size, quantiles, prob, intervals, cluster, hac_lags)
        columns = impulse.at_held_levels(held)
        return ImpulseResponse(impulse, columns, explosive=impulse.roots(held) >= 1)

    def forecast_irf(
        self,
        shock: str,
        horizon: int = 12,
        *,
        size: float | None = None,
        quantiles: int | Sequence[float] | None = None,
        start: Any = None,
        exog: Any = None,
        paths: int = 50_000,
        seed: int = 0,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> ImpulseResponse:
        """How a shock shifts the quantiles of every series' forecast, such as its growth-at-risk.

        The forecast is simulated twice on the same random numbers, once with the shock added to
        its equation in the first period ahead. The answer depends on the date, and need not be
        proportional to the shock.

        Args:
            shock: As for `irf`, like `size`, `quantiles` and the options of the bands.
            horizon: The last horizon. The impact is 0, so this takes `horizon + 1` periods.
            start: As for `forecast`, like `exog`, `paths` and `seed`.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast_irf("infl", 3, quantiles=[0.05]).to_frame().shape
            (8, 4)
        """
        impulse = self._impulse(shock, horizon, size, quantiles, prob, intervals, cluster, hac_lags)
        origin = self._origin(start)
        simulate = self._simulator(origin, impulse.horizon + 1, exog, "interpolate", seed)
        columns = impulse.of_forecast(simulate, arguments.count("paths", paths))
        return ImpulseResponse(impulse, columns, origin=origin)

    def savs(self) -> "VarFit":
        """The same fit with SAVS applied to every draw, as `model="asis+savs"` gives it.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]])
            >>> list(var.savs().equations["infl"].inclusion)
            ['has_effect', 'varies']
        """
        if not self._fits or "sigma" not in self._fits[0].posterior.settings.parameters:
            raise ValueError(
                f"SAVS needs model='asis' or 'noncentred', but this fit is "
                f"{self._estimator.name!r}. Fit again with one of those."
            )
        if self._estimator.savs:
            return self
        self._fits[0].solution.data("SAVS")
        model = replace(self._estimator, savs=True)
        return VarFit(self._series, model, [replace(e, model=model) for e in self._equations])

    def extend(self, draws: int) -> "VarFit":
        """A new fit with `draws` more draws in each chain of every equation.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]])
            >>> longer = var.extend(100)
            >>> longer.equations["infl"].alpha.shape[1] - var.equations["infl"].alpha.shape[1]
            100
        """
        if not self._fits:
            raise ValueError("A BRW fit has no draws to extend.")
        pairs = zip(self._equations, self._fits, strict=True)
        longer = [replace(equation, fit=fit.extend(draws)) for equation, fit in pairs]
        return VarFit(self._series, self._estimator, longer)

    def to_arviz(self, *, log_likelihood: bool = False, predictive: bool = False) -> Any:
        """The equations' draws, as `Fit.to_arviz` gives them, with a series' name on each variable.

        The equations are independent, and all are cut to the length of the shortest chains.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
            >>> jqvp.qvar(macro, engine="approximate").to_arviz().posterior["beta_infl"].dims
            ('chain', 'draw', 'tau', 'term_infl')
        """
        from jqvp.results.arviz_export import for_arviz, groups_of, side_by_side

        if not self._fits:
            raise ValueError("A point estimate has no draws. Fit a model that has a prior.")
        pairs = zip(self._series.names, self._fits, strict=True)
        groups = {name: groups_of(fit.posterior, log_likelihood, predictive) for name, fit in pairs}
        return for_arviz(side_by_side(groups))

    def save(self, path: str | PathLike[str], include_data: bool = True) -> None:
        """Write one NetCDF file for `jqvp.load`. If the write fails, an older file stays whole.

        Args:
            path: The file, usually ending in `.nc`.
            include_data: If False, keep only the dates and the last `lags` rows. The loaded fit
                forecasts and stresses from those, and its responses have raw bands only.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.save("var.nc")
            >>> list(jqvp.load("var.nc").equations)
            ['gdp_growth', 'infl']
        """
        from jqvp.forecast.var.storage import var_to_tree
        from jqvp.storage.codec import write_tree

        parts = self._series, self._estimator, self._equations, self._shock_sizes
        write_tree(var_to_tree(*parts, include_data), path, kind="qvar")

    def __repr__(self) -> str:
        return report.text(self._equations, self.to_frame(), self.largest_root)

    @property
    def _middle(self) -> float:
        """The median, or the level nearest to it if all lie on one side."""
        return float(np.clip(0.5, self.quantiles[0], self.quantiles[-1]))

    @cached_property
    def _shock_sizes(self) -> np.ndarray:
        """The standard deviation of each equation's median residuals."""
        sizes = []
        for fit in self.equations.values():
            data = fit.solution.data("The size of a shock")
            residuals = (
                data.y - data.X @ at_level(fit.coefficients, self.quantiles, self._middle)[1:]
            )
            weights = {"fweights" if data.weight_kind == "freq" else "aweights": data.weights}
            sizes.append(np.sqrt(np.cov(residuals, **weights)))  # type: ignore[call-overload]
        return np.array(sizes)

    @cached_property
    def _path_system(self) -> System:
        return path_system(self._equations)

    def _origin(self, start: Any) -> int:
        timeline = self._series.timeline
        return len(timeline) - 1 if start is None else timeline.position(start, "start")

    def _simulator(
        self, origin: int, horizon: int, exog: Any, method: simulation.Method, seed: int
    ) -> partial[np.ndarray]:
        """`paths.simulate` from this date, always on the same random numbers."""
        simulation.check_simulation(method, self.quantiles)
        return partial(
            simulation.simulate,
            recent=self._series.recent(origin),
            exog=future_exog(self._series, exog, origin, horizon),
            method=method,
            seed=(*self._estimator.settings.seed, arguments.count("seed", seed, 0)),
        )

    def _impulse(
        self,
        shock: str,
        horizon: int,
        size: float | None,
        quantiles: int | Sequence[float] | None,
        prob: float,
        intervals: str,
        cluster: Any,
        hac_lags: int | None,
    ) -> Impulse:
        shocked = series_position(self._series, shock, "shock")
        horizon = arguments.count("horizon", horizon, 0)
        levels = self.quantiles if quantiles is None else quantile_levels(quantiles)
        size = self._shock_sizes[shocked] if size is None else size
        if isinstance(size, bool) or not isinstance(size, Real) or not math.isfinite(size):
            raise ValueError(f"size must be a number in the units of {shock!r}, not {size!r}.")
        cluster = _on_dates(cluster, self._equations[0].fit.dataset)
        bands = choose_bands(self._equations, prob, intervals, cluster, hac_lags)
        return Impulse(self._equations, shocked, float(size), horizon, levels, bands)


def _on_dates(cluster: Any, data: Dataset | None) -> Any:
    """A Series of labels for the whole table, less the dates that only serve as lags."""
    if data is None or not isinstance(cluster, pd.Series) or not cluster.index.is_unique:
        return cluster
    return cluster.loc[data.index] if data.index.isin(cluster.index).all() else cluster
