"""Forecasts and stress tests: simulated paths, and the figures that are read from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jqvp.caching import read_only
from jqvp.data import arguments
from jqvp.data.levels import quantile_levels
from jqvp.data.wording import listed
from jqvp.forecast.series import Series
from jqvp.forecast.var import plots
from jqvp.forecast.var.scenarios import Scenario, series_position
from jqvp.results import checks
from jqvp.results.tables import reports

Names = str | Sequence[str] | None

_MOST_HORIZONS = 8  # in a printed table


class Forecast:
    """Simulated paths of every series. Made by `VarFit.forecast`.

    The tables of one figure have a row for each date ahead and a column for each series.

    Examples:
        >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
        >>> len(var.forecast(4).dates)
        4
    """

    def __init__(
        self,
        series: Series,
        origin: int,
        paths: np.ndarray,
        quantiles: np.ndarray,
        averaged: bool = False,
    ) -> None:
        self._series, self._origin, self._averaged = series, origin, averaged
        self._paths, self._quantiles = read_only(paths), quantiles

    @property
    def paths(self) -> np.ndarray:
        """The simulated values, (path, horizon, series)."""
        return self._paths

    @property
    def dates(self) -> pd.Index:
        """The dates ahead, in the form of the table's own; row numbers if it had none."""
        return self._series.timeline.after(self._origin, self._paths.shape[1]).rename("date")

    def to_frame(self, quantiles: int | Sequence[float] | None = None) -> pd.DataFrame:
        """The forecast quantiles, with the columns `variable horizon date tau value`.

        Args:
            quantiles: Any levels. By default those of the fit.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast(4).to_frame([0.05, 0.95]).shape
            (16, 5)
        """
        levels = self._quantiles if quantiles is None else quantile_levels(quantiles)
        horizons = np.arange(1, self._paths.shape[1] + 1)
        table = pd.MultiIndex.from_product(
            [self._series.names, horizons, levels], names=["variable", "horizon", "tau"]
        ).to_frame(index=False)
        table.insert(2, "date", self.dates[table["horizon"].to_numpy() - 1])
        return table.assign(value=np.quantile(self._paths, levels, axis=0).T.ravel())

    def growth_at_risk(self, tau: float = 0.05) -> pd.DataFrame:
        """The value that each series falls below with the chance `tau`.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast(4).growth_at_risk(0.05).shape
            (4, 2)
        """
        return self._table(np.quantile(self._paths, arguments.probability("tau", tau), axis=0))

    def expected_shortfall(self, tau: float = 0.05) -> pd.DataFrame:
        """The mean of the lowest share `tau` of outcomes.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast(4).expected_shortfall(0.05).shape
            (4, 2)
        """
        count = len(self._paths)
        weights = np.clip(arguments.probability("tau", tau) * count - np.arange(count), 0, 1)
        return self._table(np.average(np.sort(self._paths, axis=0), axis=0, weights=weights))

    def probability_below(self, value: float | Mapping[str, float]) -> pd.DataFrame:
        """The chance of an outcome below `value`: one number, or one for each named series.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.forecast(4).probability_below({"gdp_growth": 0}).shape
            (4, 1)
        """
        names = self._series.names
        limits = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
        shown = [series_position(self._series, name, "value") for name in limits]
        numbers = checks.row_values("value", list(limits.values()), len(shown), None)
        if np.isnan(numbers).any():
            raise ValueError(f"value must be a number, not {value!r}.")
        chances = (self._paths[..., shown] < numbers).mean(axis=0)
        return pd.DataFrame(chances, self.dates, pd.Index(names, name="variable")[shown])

    def average(self) -> "Forecast":
        """The forecast of each series' average from the first period ahead up to each horizon.

        For a growth rate, this is growth over the whole horizon. Its quantiles are not the
        averages of the single periods' quantiles.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> over_the_year = var.forecast(4).average().growth_at_risk().iloc[-1]
        """
        if self._averaged:
            return self
        return Forecast(
            self._series, self._origin, _running_mean(self._paths), self._quantiles, True
        )

    def plot(self, variables: Names = None, *, history: int | None = None, ax: Any = None) -> Any:
        """Draw a fan chart for each series, and return the array of axes.

        Args:
            variables: The series to show. By default all.
            history: How many observed rows to show first. By default three times the horizon.
            ax: One matplotlib axes for each series. By default a new figure.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> axes = var.forecast(4).plot("gdp_growth", history=20)
        """
        return self._plot({"forecast": self}, variables, history, ax)

    def __repr__(self) -> str:
        what = "Forecast of the average so far" if self._averaged else "Forecast"
        return self._report(what, self._glance())

    def _report(self, what: str, table: pd.DataFrame, remarks: Sequence[str] = ()) -> str:
        start, (paths, horizon, _) = self._series.timeline.label(self._origin), self._paths.shape
        title = f"{what} from {start}, on {paths:,} paths; the columns are quantile levels"
        if horizon > _MOST_HORIZONS:
            remarks = [*remarks, f"Some horizons are left out; to_frame() has all {horizon}."]
        rows = table.to_string(float_format="{:.4g}".format)
        return "\n".join([reports.wrapped([title]), rows, reports.wrapped(remarks)]).rstrip()

    def _glance(self) -> pd.DataFrame:
        """Three quantiles, at evenly spread horizons."""
        table = self.to_frame([0.05, 0.5, 0.95])
        horizons = np.linspace(1, self._paths.shape[1], _MOST_HORIZONS).round()
        table = table[table["horizon"].isin(horizons)].set_index(["variable", "horizon", "date"])
        wide = table["value"].to_numpy().reshape(-1, 3)
        return pd.DataFrame(wide, table.index[::3], ["0.05", "0.5", "0.95"])

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.dates, pd.Index(self._series.names, name="variable"))

    def _plot(
        self, fans: Mapping[str, "Forecast"], variables: Names, history: int | None, ax: Any
    ) -> np.ndarray:
        series, origin, horizon = self._series, self._origin, self._paths.shape[1]
        history = max(12, 3 * horizon) if history is None else arguments.count("history", history)
        seen = slice(max(0, origin + 1 - history), origin + 1)
        outcome = series.values[origin + 1 : origin + 1 + horizon]
        outcome = _running_mean(outcome) if self._averaged else outcome
        shown = chosen_series(series, variables)
        axes = plots.panels(len(shown), ax, (7.0, 2.8), columns=1 if len(shown) < 4 else 2)
        for j, panel in zip(shown, axes, strict=True):
            plots.fan_chart(
                panel,
                series.names[j] + (", average so far" if self._averaged else ""),
                pd.Series(series.values[seen, j], series.timeline.index[seen]),
                self.dates,
                {name: fan.paths[..., j] for name, fan in fans.items()},
                outcome[:, j],
            )
        plots.legend(axes, own_figure=ax is None)
        return axes


class StressTest:
    """Paths under a scenario, beside those with nothing fixed. Made by `VarFit.stress`.

    Both use the same random numbers, so their difference is the scenario's alone.

    Examples:
        >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
        >>> stress = var.stress({"infl": 0.95}, horizon=1)
        >>> bool(stress.stressed.paths[..., 1].mean() > stress.baseline.paths[..., 1].mean())
        True
    """

    def __init__(self, stressed: Forecast, baseline: Forecast, scenario: Scenario) -> None:
        self._stressed, self._baseline, self._scenario = stressed, baseline, scenario

    @property
    def stressed(self) -> Forecast:
        """The forecast under the scenario."""
        return self._stressed

    @property
    def baseline(self) -> Forecast:
        """The forecast from the same date with no scenario."""
        return self._baseline

    @property
    def scenario(self) -> pd.DataFrame:
        """The levels as they were read, by date and series; NaN where none was given."""
        return self._stressed._table(self._scenario.levels.copy())

    @property
    def values(self) -> pd.DataFrame:
        """The fixed values as they were read, in the same form."""
        return self._stressed._table(self._scenario.values.copy())

    def to_frame(self, quantiles: int | Sequence[float] | None = None) -> pd.DataFrame:
        """The quantiles, with the columns `variable horizon date tau value baseline`.

        Args:
            quantiles: Any levels. By default those of the fit.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> var.stress({"infl": 0.9}, horizon=4).to_frame([0.5]).shape
            (8, 6)
        """
        baseline = self._baseline.to_frame(quantiles)["value"]
        return self._stressed.to_frame(quantiles).assign(baseline=baseline)

    def plot(self, variables: Names = None, *, history: int | None = None, ax: Any = None) -> Any:
        """Draw both fans, and what then happened if it is known. Options as for a forecast.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> axes = var.stress({"infl": 0.9}, "2007Q4", horizon=4).plot()
        """
        fans = {"baseline": self._baseline, "scenario": self._stressed}
        return self._baseline._plot(fans, variables, history, ax)

    def __repr__(self) -> str:
        both = {"scenario": self._stressed._glance(), "baseline": self._baseline._glance()}
        remarks = [
            f"{what} of {name}: {', '.join('open' if np.isnan(x) else f'{x:g}' for x in fixed)}."
            for what, table in (("Levels", self.scenario), ("Values", self.values))
            for name, fixed in table.dropna(axis=1, how="all").items()
        ]
        series, medians = self._stressed._series, np.median(self._stressed.paths, axis=0)
        beyond = (medians < series.values.min(axis=0)) | (medians > series.values.max(axis=0))
        if names := listed(np.array(series.names)[beyond.any(axis=0)]):
            remarks.append(f"The median of {names} leaves the observed range: it extrapolates.")
        return self._baseline._report("Stress test", pd.concat(both, axis=1), remarks)


def chosen_series(series: Series, variables: Names) -> list[int]:
    """The positions of some series, or of all."""
    if variables is None:
        return list(range(len(series.names)))
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise ValueError("variables is empty. Name some, or leave it out to get all.")
    return [series_position(series, name, "variables") for name in names]


def _running_mean(values: np.ndarray) -> np.ndarray:
    """Along the horizons of (..., horizon, series)."""
    return values.cumsum(axis=-2) / np.arange(1, values.shape[-2] + 1)[:, None]
