"""`jqvp.qvar` and its result."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from jqvp.errors import ConvergenceWarning, warn
from jqvp.inputs import arguments
from jqvp.inputs.dataset import Dataset
from jqvp.inputs.levels import quantile_levels
from jqvp.results import checks
from jqvp.results.dependence import read_dependence
from jqvp.results.fit import Fit
from jqvp.results.intervals import Columns, choose
from jqvp.results.lines import Lines
from jqvp.results.posterior import Posterior
from jqvp.study.models import Model
from jqvp.var import paths as simulation
from jqvp.var import report
from jqvp.var.estimation import fit_equations, parse_model, path_draws
from jqvp.var.forecast import Forecast, StressTest
from jqvp.var.responses import ImpulseResponse, explosive_levels, held_levels, response_columns
from jqvp.var.scenarios import future_exog, read_scenario, series_position
from jqvp.var.series import Series, read_series
from jqvp.var.system import System, at_level, spread_evenly

# Responses use at most this many draws of each equation, over all its chains.
_RESPONSE_DRAWS = 4000


def qvar(
    table: Any,
    *,
    lags: int = 1,
    exog: Any = None,
    date: Hashable | None = None,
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
        date: The name of the date column. Needed only if it holds numbers, such as years.
        freq_weights: As for `jqvp.sample`, like `sampling_weights`. A row of weight 0 is not
            fitted, but still serves as a lag.
        cluster: A label for each fitted date, or a Series of labels by date.
        hac_lags: As for `jqvp.sample`. Either serves every equation, and the impulse responses.
        missing: "raise" refuses a gap inside the sample. "drop" forms the lags first, and then
            leaves out each row that has a gap or looks back at one.
        **options: Any other option of `jqvp.sample`. `model="brw"` gives the non-crossing point
            estimate instead, with its `tightness`.

    Examples:
        >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
        >>> jqvp.qvar(macro, lags=1).equations["infl"].terms
        ['gdp_growth', 'gdp_growth_lag1', 'infl_lag1']
    """
    series = read_series(
        table,
        lags=lags,
        exog=exog,
        date=date,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        missing=missing,
    )
    if "batch_size" in options:
        raise TypeError("batch_size is an option of jqvp.backtest: one fit is one batch.")
    estimator = parse_model(series, **options)
    rows = series.regression(0)
    dependence = read_dependence(rows, _on_dates(cluster, rows), hac_lags)
    if dependence.codes and estimator.estimator is not None:
        raise TypeError("model='brw' has no intervals, and so no use for cluster or hac_lags.")
    for note in series.notes:
        warn(note)
    equations = [
        Fit.of(replace(fit.posterior, dependence=dependence)) if isinstance(fit, Fit) else fit
        for fit in fit_equations(estimator, series)
    ]
    fit = VarFit(series, estimator, equations)
    for remark in report.doubts(fit.equations, fit.largest_root):
        warn(remark)
    sampled = [equation.posterior for equation in equations if isinstance(equation, Fit)]
    if not fit.converged or any(equation.run.interrupted for equation in sampled):
        warn(report.convergence(sampled), ConvergenceWarning)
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
        estimator: Model,
        equations: Sequence[Lines],
        shock_sizes: np.ndarray | None = None,
    ) -> None:
        self._series, self._estimator, self._equations = series, estimator, list(equations)
        self._fits = [fit for fit in equations if isinstance(fit, Fit)]
        if shock_sizes is not None:
            self._shock_sizes = shock_sizes

    @property
    def equations(self) -> dict[str, Any]:
        """Each series' own `Fit`, in causal order; for BRW, its point estimate."""
        return dict(zip(self._series.names, self._equations, strict=True))

    @property
    def quantiles(self) -> np.ndarray:
        """The fitted levels, ascending."""
        return self._equations[0].quantiles

    @property
    def converged(self) -> bool:
        """Whether the chains of every equation have converged."""
        return all(fit.converged for fit in self._fits)

    @cached_property
    def largest_root(self) -> float:
        """The largest modulus of a root of the median system. Above 1, it is explosive."""
        means = [fit.coefficients[None] for fit in self._equations]
        system = System.stack(self.quantiles, self._series.lags, means)
        return float(system.largest_root(np.full(len(means), self._middle))[0])

    def summary(self, **options: Any) -> pd.DataFrame:
        """Every equation's `summary(**options)` in one table, with the column `variable` first.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> list(var.summary())
            ['variable', 'tau', 'term', 'estimate']
        """
        if "cluster" in options:
            options["cluster"] = _on_dates(options["cluster"], self._equations[0].dataset)
        tables = [fit.summary(**options) for fit in self.equations.values()]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "variable", np.repeat(self._series.names, [len(t) for t in tables]))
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
        horizon, timeline = arguments.count("horizon", horizon), self._series.timeline
        origin = len(timeline) - 1 if start is None else timeline.position(start, "start")
        no_scenario = np.full((horizon, len(self._equations)), np.nan)
        return self._simulate(origin, no_scenario, exog, paths, method, seed)

    def stress(
        self,
        scenario: Any,
        start: Any = None,
        *,
        horizon: int | None = None,
        exog: Any = None,
        paths: int = 10_000,
        method: simulation.Method = "interpolate",
        seed: int = 0,
    ) -> StressTest:
        """Simulate with some levels fixed, beside a baseline with none fixed.

        Args:
            scenario: Quantile levels, as a table or a dict of lists, with a row for each period
                and a column for each stressed series. Blanks and other series are left random.
            start: The last observed date: the scenario's first row is the period after it. By
                default the sample's last date, or the one before a scenario's own first date.
            horizon: Go on, with open levels, for this many periods in all. By default the length
                of the scenario.
            exog: As for `forecast`, like `paths`, `method` and `seed`.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.stress({"infl": [0.95, 0.9]}, horizon=4).scenario["infl"].tolist()
            [0.95, 0.9, nan, nan]
        """
        origin, levels = read_scenario(self._series, scenario, start, horizon)
        stressed, baseline = (
            self._simulate(origin, fixed, exog, paths, method, seed)
            for fixed in (levels, np.full_like(levels, np.nan))
        )
        return StressTest(stressed, baseline, levels)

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
        the τ-quantile of the series some periods ahead.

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
        series = self._series
        shocked, horizon = (
            series_position(series, shock, "shock"),
            arguments.count("horizon", horizon, 0),
        )
        levels = self.quantiles if quantiles is None else quantile_levels(quantiles)
        held = held_levels(series, others)
        size = self._shock_sizes[shocked] if size is None else size
        if isinstance(size, bool) or not isinstance(size, Real) or not math.isfinite(size):
            raise ValueError(f"size must be a number in the units of {shock!r}, not {size!r}.")

        draws, bands = [fit.coefficients[None] for fit in self._equations], None
        summarise: Callable[[np.ndarray], Columns] = _without_bands
        if self._fits:
            paired = _paired([fit.posterior for fit in self._fits])
            draws = [np.concatenate(equation.draws) for equation in paired]
            cluster = _on_dates(cluster, paired[0].dataset)
            bands = choose(self._fits[0].posterior, prob, intervals, cluster, hac_lags)
            summarise = bands.of_responses(paired, levels)
        elif cluster is not None or (prob, intervals, hac_lags) != (0.9, "calibrated", None):
            raise ValueError(
                "A BRW fit has no bands. Leave out prob, intervals, cluster and hac_lags."
            )
        chains = len(self._fits[0].alpha) if self._fits else 1

        system = System.stack(self.quantiles, series.lags, draws)
        columns = response_columns(
            system,
            lambda pooled: summarise(pooled.reshape(chains, -1, *pooled.shape[1:])),
            shocked,
            float(size),
            horizon,
            levels,
            held,
        )
        explosive = explosive_levels(system, levels, held)
        return ImpulseResponse(series, str(shock), float(size), levels, columns, bands, explosive)

    def extend(self, draws: int) -> "VarFit":
        """A new fit with `draws` more draws in each chain of every equation.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]])
            >>> var.extend(500).converged
            True
        """
        if not self._fits:
            raise ValueError("A BRW fit has no draws to extend.")
        return VarFit(self._series, self._estimator, [fit.extend(draws) for fit in self._fits])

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
        from jqvp.results.storage import write_tree
        from jqvp.var.storage import var_to_tree

        parts = self._series, self._estimator, self._equations, self._shock_sizes
        write_tree(var_to_tree(*parts, include_data), path, kind="qvar")

    def __repr__(self) -> str:
        return report.text(self._series, self._estimator, self.equations, self.largest_root)

    @property
    def _middle(self) -> float:
        """The median, unless the fit has only one level."""
        return 0.5 if len(self.quantiles) > 1 else float(self.quantiles[0])

    @cached_property
    def _shock_sizes(self) -> np.ndarray:
        """The standard deviation of each equation's median residuals."""
        sizes = []
        for fit in self._equations:
            data = checks.require_data(fit.dataset, "The size of a shock")
            residuals = (
                data.y - data.X @ at_level(fit.coefficients, self.quantiles, self._middle)[1:]
            )
            weights = {"fweights" if data.weight_kind == "freq" else "aweights": data.weights}
            sizes.append(np.sqrt(np.cov(residuals, **weights)))  # type: ignore[call-overload]
        return np.array(sizes)

    @cached_property
    def _path_system(self) -> System:
        draws = [path_draws(fit, fit.terms) for fit in self._equations]
        return System.stack(self.quantiles, self._series.lags, draws)

    def _simulate(
        self,
        origin: int,
        scenario: np.ndarray,
        exog: Any,
        paths: int,
        method: simulation.Method,
        seed: int,
    ) -> Forecast:
        simulation.check_simulation(method, self.quantiles)
        values = simulation.simulate(
            self._path_system,
            self._series.recent(origin),
            future_exog(self._series, exog, origin, len(scenario)),
            paths=arguments.count("paths", paths),
            method=method,
            seed=(*self._estimator.settings.seed, arguments.count("seed", seed, 0)),
            scenario=scenario,
        )
        return Forecast(self._series, origin, values, self.quantiles)


def _paired(equations: Sequence[Posterior]) -> list[Posterior]:
    """As many draws of each equation, which may have run for different lengths."""
    chains = equations[0].settings.chains
    length = min(-(-_RESPONSE_DRAWS // chains), *(equation.run.length for equation in equations))
    paired = []
    for equation in equations:
        run, some = equation.run, spread_evenly(equation.run.length, length)
        draws = {name: run.draws[name][:, some] for name in ("alpha", "beta", "scale")}
        paired.append(replace(equation, run=replace(run, draws=draws, diagnostics=None)))
    return paired


def _without_bands(responses: np.ndarray) -> Columns:
    return {"estimate": responses[0, 0]}


def _on_dates(cluster: Any, data: Dataset | None) -> Any:
    """A Series of labels for the whole table, less the dates that only serve as lags."""
    if data is None or not isinstance(cluster, pd.Series) or not cluster.index.is_unique:
        return cluster
    return cluster.loc[data.index] if data.index.isin(cluster.index).all() else cluster
