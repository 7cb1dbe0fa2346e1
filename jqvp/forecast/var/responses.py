"""The result of `VarFit.irf` and `VarFit.forecast_irf`: its table, plots and printed form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.forecast.var import plots
from jqvp.forecast.var.forecast import Names, chosen_series
from jqvp.forecast.var.impulses import Impulse
from jqvp.results import checks
from jqvp.results.intervals import Columns
from jqvp.results.tables import reports

# In a plot, an explosive response may grow to this many times the largest of the others.
_ROOM = 2


class ImpulseResponse:
    """How each series answers a shock, by horizon and level.

    From `VarFit.irf`, the responding series stays at its τ-quantile in every period, which is a
    scenario. From `VarFit.forecast_irf`, it is the τ-quantile of the forecast that responds.

    Examples:
        >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
        >>> var.irf("infl", 8).to_frame().horizon.unique().tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8]
    """

    def __init__(
        self,
        impulse: Impulse,
        columns: Columns,
        *,
        explosive: np.ndarray | None = None,
        origin: int | None = None,
    ) -> None:
        self._series, self._size = impulse.equations[0].series, impulse.size
        self._shock, self._origin = self._series.names[impulse.shock], origin
        self._quantiles, self._columns, self._intervals = impulse.quantiles, columns, impulse.bands
        stable = np.zeros((len(self._series.names), len(self._quantiles)), dtype=bool)
        self._explosive = stable if explosive is None else explosive

    @property
    def size(self) -> float:
        """The size of the shock, in the units of its series."""
        return self._size

    def to_frame(self) -> pd.DataFrame:
        """The columns `variable horizon tau value se lower upper`; horizon 0 is the impact.

        A BRW fit has no bands, and so lacks the last three.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> list(var.irf("infl", 8).to_frame())
            ['variable', 'horizon', 'tau', 'value']
        """
        horizons = np.arange(self._columns["estimate"].shape[1])
        keys = pd.MultiIndex.from_product(
            [self._series.names, horizons, self._quantiles], names=["variable", "horizon", "tau"]
        ).to_frame(index=False)
        values = {"value" if k == "estimate" else k: v.ravel() for k, v in self._columns.items()}
        if self._intervals is None:
            return keys.assign(**values)
        return self._intervals.table({**keys, **values})

    def plot(
        self,
        variables: Names = None,
        *,
        quantiles: float | Sequence[float] | None = None,
        horizons: int | Sequence[int] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw slices of the surface with their bands, and return the array of axes.

        A line that runs away loses its band and leaves its panel, at a label that says how far
        it goes.

        Args:
            variables: The responding series to show. By default all.
            quantiles: Draw these levels along the horizon. By default the two ends and the middle.
            horizons: Instead, draw these horizons along the levels.
            ax: One matplotlib axes for each series. By default a new figure.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> axes = var.irf("infl", 8).plot("gdp_growth", horizons=[1, 4])
        """
        last = self._columns["estimate"].shape[1] - 1
        columns = {**self._columns, "runs_away": self._runs_away()}
        if horizons is None:
            picked = list(checks.nearest_levels(self._quantiles, (0.05, 0.5, 0.95)))
            if quantiles is not None:
                picked = [checks.level_position(self._quantiles, t) for t in np.ravel(quantiles)]
            x, x_label = np.arange(last + 1), "horizon"
            labels = [f"τ = {self._quantiles[q]:.4g}" for q in picked]
            slices = {name: v.swapaxes(1, 2)[:, picked] for name, v in columns.items()}
            # Where all the lines run away, there is none for them to flatten.
            slices["runs_away"][np.all(slices["runs_away"].any(axis=2), axis=1)] = False
        elif quantiles is None:
            picked = [arguments.count("horizons", h, 0) for h in np.ravel(horizons)]
            if max(picked) > last:
                raise ValueError(f"The responses go up to horizon {last}, not {max(picked)}.")
            x, x_label = self._quantiles, "quantile level τ"
            labels = [f"horizon {h}" for h in picked]
            slices = {name: v[:, picked] for name, v in columns.items()}
            slices["runs_away"][slices["runs_away"].all(axis=(1, 2))] = False
        else:
            raise ValueError("Slice by quantiles or by horizons, not by both.")

        shown = chosen_series(self._series, variables)
        axes = plots.panels(len(shown), ax, (4.4, 3.2))
        for j, panel in zip(shown, axes, strict=True):
            lines = {name: values[j] for name, values in slices.items()}
            plots.response_slices(panel, self._title(j), x, x_label, labels, lines)
        bands = None if self._intervals is None else f"bands: {self._intervals.label}"
        plots.legend(axes, own_figure=ax is None, title=bands)
        return axes

    def plot_surface(self, variables: Names = None, *, ax: Any = None) -> Any:
        """Draw the estimates over horizon and level, and return the array of axes.

        Responses that run away do not set the scale.

        Args:
            variables: The responding series to show. By default all.
            ax: One matplotlib axes for each series. Flat axes, the default, get a map of colours,
                and those made with `projection="3d"` get the surface itself.

        Examples:
            >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
            >>> axes = var.irf("infl", 8).plot_surface("gdp_growth")
        """
        estimates = self._columns["estimate"]
        if min(estimates.shape[1:]) < 2:
            raise ValueError("A surface needs two levels and two horizons or more. Use plot().")
        shown = chosen_series(self._series, variables)
        axes = plots.panels(len(shown), ax, (4.8, 3.4))
        away = self._runs_away()
        for j, panel in zip(shown, axes, strict=True):
            plots.response_surface(panel, self._title(j), self._quantiles, estimates[j], away[j])
        return axes

    def __repr__(self) -> str:
        estimates = self._columns["estimate"]
        horizons = [h for h in (0, 1, 2, 3, 6, 12, 24) if h < estimates.shape[1]]
        shown = checks.nearest_levels(self._quantiles, (0.05, 0.25, 0.5, 0.75, 0.95))
        table = pd.DataFrame(
            estimates[:, horizons][..., shown].reshape(-1, len(shown)),
            pd.MultiIndex.from_product(
                [self._series.names, horizons], names=["variable", "horizon"]
            ),
            pd.Index([f"{tau:.4g}" for tau in self._quantiles[shown]], name="tau"),
        )
        title = f"Responses to a shock of {self._size:.4g} in {self._shock}"
        if self._origin is None:
            remarks = [
                "Each column holds the responding series at that level in every period: a "
                "scenario, and not a quantile of its forecast. For those, see forecast_irf()."
            ]
        else:
            title += f", in the period after {self._series.timeline.label(self._origin)}"
            remarks = ["Each column is the shift in that quantile of the forecast."]
        for name, explosive in zip(self._series.names, self._explosive, strict=True):
            if len(levels := self._quantiles[explosive]):
                remarks.append(f"The system is explosive while {name} stays at {_span(levels)}.")
        rows = table.to_string(float_format="{:z.3g}".format)
        return "\n".join([title, rows, reports.wrapped(remarks)])

    def _runs_away(self) -> np.ndarray:
        """Where an explosive level's response has outgrown the others of its series."""
        sizes = np.abs(self._columns["estimate"])
        largest = sizes.max(axis=1)
        stable = np.where(self._explosive, sizes[:, :2].max(axis=1), largest).max(axis=1)
        usual = np.maximum(stable, largest.min(axis=1))
        return sizes > _ROOM * usual[:, None, None]

    def _title(self, responding: int) -> str:
        name, shock = self._series.names[responding], f"{self._size:+.3g} in {self._shock}"
        if self._origin is not None:
            start = self._series.timeline.label(self._origin)
            return f"{name} after {shock}\nquantiles of the forecast from {start}"
        levels = self._quantiles[self._explosive[responding]]
        return f"{name} after {shock}" + (f"\nexplosive at {_span(levels)}" if len(levels) else "")


def _span(levels: np.ndarray) -> str:
    if len(levels) == 1:
        return f"the level {levels[0]:.4g}"
    return f"{len(levels)} levels from {levels[0]:.4g} to {levels[-1]:.4g}"
