"""Impulse responses at each quantile level, with their bands."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.inputs import arguments
from jqvp.results import checks
from jqvp.results.intervals import Intervals
from jqvp.running.memory import require_memory
from jqvp.var import plots
from jqvp.var.forecast import Names, chosen_series
from jqvp.var.scenarios import series_position
from jqvp.var.series import Series
from jqvp.var.system import System

# Responses are computed for this many numbers at a time: draws × levels × horizons × series.
_BLOCK = 2**23


def held_levels(series: Series, others: float | Mapping[str, float]) -> np.ndarray:
    """The level of each series while it is not the responding one."""
    named = others if isinstance(others, Mapping) else dict.fromkeys(series.names, others)
    levels = np.full(len(series.names), 0.5)
    for name, level in named.items():
        levels[series_position(series, name, "others")] = arguments.probability("others", level)
    return levels


def response_columns(
    system: System,
    summarise: Callable[[np.ndarray], dict[str, np.ndarray]],
    shock: int,
    size: float,
    horizon: int,
    quantiles: np.ndarray,
    held: np.ndarray,
) -> dict[str, np.ndarray]:
    """What `summarise` makes of each series' responses (draws, horizon, level), stacked."""
    count, series = system.coefficients.shape[:2]
    require_memory(
        8 * count * (horizon + 1) * len(quantiles) * 5,
        "The responses",
        "ask for a shorter horizon or fewer quantiles",
    )
    at_once = max(1, _BLOCK // (count * series * (horizon + 1 + 4 * series * system.lags)))
    found = []
    for responding in range(series):
        levels = _levels(responding, quantiles, held)
        with np.errstate(over="ignore", invalid="ignore"):
            blocks = [
                size
                * system.responses(levels[first : first + at_once], shock, horizon)[..., responding]
                for first in range(0, len(levels), at_once)
            ]
        draws = np.concatenate(blocks, axis=1).swapaxes(1, 2)
        if not np.abs(draws).max() < 1e140:
            raise OverflowError(
                "The responses overflow, because the system is explosive at these levels. "
                "Use a shorter horizon, or levels nearer to the median."
            )
        found.append(summarise(draws))
    return {name: np.stack([part[name] for part in found]) for name in found[0]}


def explosive_levels(system: System, quantiles: np.ndarray, held: np.ndarray) -> list[np.ndarray]:
    """For each responding series, the levels at which the mean system has a root of 1 or more."""
    mean = replace(system, coefficients=system.coefficients.mean(axis=0, keepdims=True))
    return [
        quantiles[[mean.largest_root(row)[0] >= 1 for row in _levels(responding, quantiles, held)]]
        for responding in range(len(held))
    ]


def _levels(responding: int, quantiles: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(held)) == responding, quantiles[:, None], held)


class ImpulseResponse:
    """How each series answers a shock, by horizon and level. Made by `VarFit.irf`.

    At the level τ the responding series stays at its τ-quantile in every period. That is a
    scenario, and not the τ-quantile of the series some periods ahead.

    Examples:
        >>> var = jqvp.qvar(jqvp.datasets.us_macro()[["gdp_growth", "infl"]], model="brw")
        >>> var.irf("infl", 8).to_frame().horizon.unique().tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8]
    """

    def __init__(
        self,
        series: Series,
        shock: str,
        size: float,
        quantiles: np.ndarray,
        columns: dict[str, np.ndarray],
        intervals: Intervals | None,
        explosive: list[np.ndarray],
    ) -> None:
        self._series, self._shock, self._size, self._explosive = series, shock, size, explosive
        self._quantiles, self._columns, self._intervals = quantiles, columns, intervals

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
        if horizons is None:
            picked = list(checks.nearest_levels(self._quantiles, (0.05, 0.5, 0.95)))
            if quantiles is not None:
                picked = [checks.level_position(self._quantiles, t) for t in np.ravel(quantiles)]
            x, x_label = np.arange(last + 1), "horizon"
            labels = [f"τ = {self._quantiles[q]:.4g}" for q in picked]
            slices = {name: v.swapaxes(1, 2)[:, picked] for name, v in self._columns.items()}
        elif quantiles is None:
            picked = [arguments.count("horizons", h, 0) for h in np.ravel(horizons)]
            if max(picked) > last:
                raise ValueError(f"The responses go up to horizon {last}, not {max(picked)}.")
            x, x_label = self._quantiles, "quantile level τ"
            labels = [f"horizon {h}" for h in picked]
            slices = {name: v[:, picked] for name, v in self._columns.items()}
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
        for j, panel in zip(shown, axes, strict=True):
            plots.response_surface(panel, self._title(j), self._quantiles, estimates[j])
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
        lines = [
            f"Responses to a shock of {self._size:.4g} in {self._shock}",
            table.to_string(float_format="{:z.3g}".format),
            "Each column holds the responding series at that level in every period: a scenario,",
            "and not a quantile of its forecast.",
        ]
        for name, levels in zip(self._series.names, self._explosive, strict=True):
            if len(levels):
                lines.append(f"The system is explosive while {name} stays at {_span(levels)}.")
        return "\n".join(lines)

    def _title(self, responding: int) -> str:
        title = f"{self._series.names[responding]} after {self._size:+.3g} in {self._shock}"
        levels = self._explosive[responding]
        return f"{title}\nexplosive at {_span(levels)}" if len(levels) else title


def _span(levels: np.ndarray) -> str:
    if len(levels) == 1:
        return f"the level {levels[0]:.4g}"
    return f"{len(levels)} levels from {levels[0]:.4g} to {levels[-1]:.4g}"
