"""What a backtest asks of a model, and the two benchmarks that need no fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jqvp.fitting.identity import code_identity
from jqvp.fitting.many import attempt
from jqvp.forecast.backtests.refitting import Schedule
from jqvp.forecast.backtests.shortfall import depths_of
from jqvp.forecast.series import Series
from jqvp.forecast.var import report
from jqvp.results.result import Result


@dataclass(frozen=True)
class Exercise:
    """What every model of a backtest forecasts, and from which rows.

    Attributes:
        series: The whole sample.
        targets: How many series, from the first, are forecast.
        horizons: Ascending.
        average: Whether an outcome is the mean up to its horizon, and not the value there.
        window: The rows in a rolling window, or None if windows expand.
        refit: A model is fitted at one origin in so many, and forecasts from those that follow.
    """

    series: Series
    targets: int
    horizons: Sequence[int]
    average: bool
    window: int | None
    refit: int = 1

    def fitted_at(self, origins: range) -> dict[int, int]:
        """For each of a batch's origins, that of the latest fit. A batch begins with one."""
        return {origin: origins[at - at % self.refit] for at, origin in enumerate(origins)}

    def start(self, origin: int) -> int:
        """The first row of the window that ends with `origin`."""
        return origin + 1 - self.window if self.window else 0

    def known(self, origin: int) -> Series:
        """The rows of that window."""
        return self.series.cut(self.start(origin), origin + 1)

    def scored(self, origin: int) -> list[int]:
        """The horizons whose outcome lies in the sample."""
        return [h for h in self.horizons if origin + h < len(self.series.values)]


class Health(NamedTuple):
    """How one fit went, or the worst of several."""

    converged: bool = True
    r_hat: float = np.nan
    ess_bulk: float = np.nan
    note: str = ""

    @classmethod
    def of(cls, fit: Result, converged: bool) -> "Health":
        note = next(iter(report.notes(fit)), "")
        return cls(converged, **fit.solution.worst, note=note)

    @classmethod
    def worst(cls, fits: Sequence["Health"]) -> "Health":
        converged, r_hat, ess, notes = zip(*fits, strict=True)
        return cls(all(converged), np.max(r_hat), np.min(ess), next(filter(None, notes), ""))


class Window(NamedTuple):
    """One window's forecasts.

    Attributes:
        values: The quantiles, (target, scored horizon, level).
        depths: (target, scored horizon), as `LowerTails` has them. NaN if the model has none.
    """

    values: np.ndarray
    depths: np.ndarray
    health: Health = Health()


class Forecaster(Protocol):
    """One model of a backtest, with its `Exercise`. It must be picklable."""

    @property
    def quantiles(self) -> np.ndarray:
        """The levels."""

    @property
    def name(self) -> str:
        """Its label, if the user gave none."""

    @property
    def fewest_rows(self) -> int:
        """The shortest window that it can use."""

    def identity(self) -> dict[str, Any]:
        """Its options, for the folder. Leave out a later option that is at its default."""

    def own_code(self) -> dict[str, Any]:
        """The identity of each part that the user wrote."""

    def run(self, origins: range, schedule: Schedule) -> list[Window | Exception]:
        """The forecast from each origin."""


@dataclass(frozen=True)
class Benchmark:
    """The user's `function(past, horizon, quantiles)`; or, with none, the historical quantiles.

    Neither has a fit to keep, so each sees the window of every origin, whatever the `refit`.
    """

    plan: Exercise
    quantiles: np.ndarray
    function: Callable[..., Any] | None = None

    @property
    def name(self) -> str:
        return "historical" if self.function is None else function_name(self.function)

    @property
    def fewest_rows(self) -> int:
        return self.plan.horizons[-1] + 1 if self.plan.average and not self.function else 2

    def identity(self) -> dict[str, Any]:
        kind = "function" if self.function else "historical"
        return {"model": kind, "quantiles": self.quantiles.tolist()}

    def own_code(self) -> dict[str, Any]:
        return {"function": code_identity(self.function, self.name)} if self.function else {}

    def run(self, origins: range, schedule: Schedule) -> list[Window | Exception]:
        return [attempt(self._window, origin) for origin in origins]

    def _window(self, origin: int) -> Window:
        known, ask = self.plan.known(origin), self._ask if self.function else self._historical
        values, depths = zip(*(ask(known, h) for h in self.plan.scored(origin)), strict=True)
        return Window(np.transpose(values, (2, 0, 1)), np.transpose(depths))

    def _historical(self, known: Series, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles and depths of every outcome that lies wholly in the window."""
        span = horizon if self.plan.average else 1
        weights = sliding_window_view(known.weights, span).min(axis=-1)
        outcomes = sliding_window_view(known.values, span, axis=0).mean(axis=-1)
        outcomes = outcomes[weights > 0, : self.plan.targets]
        if np.ptp(weights := weights[weights > 0]) == 0:
            values = np.quantile(outcomes, self.quantiles, axis=0)
        else:
            values = np.quantile(
                outcomes, self.quantiles, 0, method="inverted_cdf", weights=weights
            )
        return values, depths_of(outcomes, values[0], self.quantiles[0], weights)

    def _ask(self, known: Series, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        assert self.function is not None
        columns, targets = [*known.names, *known.exog_names], known.names[: self.plan.targets]
        past = pd.DataFrame(np.c_[known.values, known.exog], known.timeline.index, columns)
        try:
            answer = self.function(past, horizon, self.quantiles.copy())
        except Exception as error:
            error.add_note(f"A backtest calls {self.name}(past, horizon, quantiles).")
            raise
        if isinstance(answer, pd.DataFrame) and set(targets) <= set(answer.columns):
            answer = answer[list(targets)]
        values, shape = np.asarray(answer, float), (len(self.quantiles), len(targets))
        if values.shape != shape and (values.shape, 1) != (shape[:1], len(targets)):
            raise TypeError(
                f"The model {self.name!r} returned shape {values.shape}. In a backtest a function "
                "takes (past, horizon, quantiles), and returns the forecast quantiles, with a row "
                f"for each level and a column for each series: {shape}."
            )
        if not np.isfinite(values).all():
            raise ValueError("The forecast is not finite.")
        return np.sort(values.reshape(shape), axis=0), np.full(len(targets), np.nan)


def function_name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))
