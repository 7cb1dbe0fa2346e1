"""From dated series to the regression of one horizon: what is known today, and what follows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.checks import constant_columns
from jqvp.data.dataset import Dataset, prepare
from jqvp.data.limits import require_within
from jqvp.data.wording import choices, rows
from jqvp.fitting.models import Fitter, is_point_estimator
from jqvp.forecast.series import Series
from jqvp.kernels.prior import BY_COLUMN


@dataclass(frozen=True)
class Regression:
    """The direct form for the first of some series. It reads only the rows that it is given.

    Attributes:
        predictors: The series that explain it.
        lags: How many periods of each do so, from today's back.
        average: Whether the outcome is the mean up to the horizon, and not the value there.
    """

    predictors: tuple[str, ...]
    lags: int
    average: bool

    @property
    def terms(self) -> list[str]:
        """Today's values, then their lags."""
        older = [f"{name}_lag{lag}" for lag in range(1, self.lags) for name in self.predictors]
        return [*self.predictors, *older]

    def fewest_rows(self, horizon: int) -> int:
        """Those of the lags and the last outcome, and one more than there are coefficients."""
        return self.lags - 1 + horizon + len(self.terms) + 2

    def covariates(self, series: Series) -> np.ndarray:
        """(dates, terms), with NaN where a lag would come before the first date."""
        values = series.values[:, [series.names.index(name) for name in self.predictors]]
        padded = np.pad(values, [(self.lags - 1, 0), (0, 0)], constant_values=np.nan)
        return np.hstack([padded[k : k + len(values)] for k in reversed(range(self.lags))])

    def dataset(self, series: Series, horizon: int) -> Dataset:
        """Each date's covariates beside the outcome that followed, less any constant covariate."""
        y, X, weights, used = self._parts(series, horizon)
        index, terms = series.timeline.index[used], pd.Index(self.terms)
        varying = ~constant_columns(X[used], weights[used], terms)
        name = f"{series.names[0]}, {series.timeline.ahead(horizon, self.average)}"
        weighted = {f"{series.weight_kind}_weights": weights[used]}
        return prepare(
            pd.Series(y[used], index, name=name),
            pd.DataFrame(X[used][:, varying], index, terms[varying]),
            time=0,
            quiet=True,
            **({} if series.weight_kind == "none" else weighted),  # type: ignore[arg-type]
        )

    def check(self, series: Series, horizon: int) -> None:
        """Refuse a regression that cannot be fitted at this horizon."""
        count = 1 + len(self.predictors) * self.lags
        require_within(count, "columns", f"With lags={self.lags} a regression has", "Use fewer.")
        if (terms := pd.Index(self.terms)).has_duplicates:
            raise ValueError(
                f"The name {terms[terms.duplicated()][0]!r} is taken by a lag. Rename that column."
            )
        _, X, weights, used = self._parts(series, horizon)
        if (left := np.count_nonzero(weights[used])) <= count:
            raise ValueError(
                f"Too few rows for horizon {horizon} and lags={self.lags}: only {rows(left)} would "
                f"be left for {count} coefficients. Use shorter horizons, fewer lags or "
                "predictors, or a longer sample."
            )
        if (constant := constant_columns(X[used], weights[used], terms)).any():
            raise ValueError(
                f"{terms[constant.argmax()]!r} is constant in the rows that have an outcome at "
                f"horizon {horizon}, so its effect cannot be estimated. Leave that predictor out."
            )

    def lost_to_gaps(self, series: Series, horizon: int) -> np.ndarray:
        """The rows that would be fitted if no value were missing."""
        possible = np.arange(self.lags - 1, len(series.values) - horizon)
        return possible[~self._parts(series, horizon)[-1][possible]]

    def _parts(self, series: Series, horizon: int) -> tuple[np.ndarray, ...]:
        y, X = series.outcomes(horizon, self.average)[:, 0], self.covariates(series)
        weights = series.outcome_weights(horizon, self.average)
        return y, X, weights, ~np.isnan(np.column_stack([y, X, weights])).any(axis=1)


def read_predictors(given: Any) -> tuple[str, ...]:
    """One name or several, each of them once."""
    names = list(given) if isinstance(given, list | tuple | pd.Index | np.ndarray) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("predictors must be a column's name or a list of them, such as ['nfci'].")
    if len(set(names)) < len(names):
        raise ValueError(f"predictors names one twice: {names}. For its past values, use lags=.")
    return tuple(map(str, names))


def read_horizons(given: Any) -> tuple[int, ...]:
    """The horizons up to a number, or those in a list; ascending."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return tuple(range(1, arguments.count("horizon", given) + 1))
    if not (horizons := sorted({arguments.count("horizon", one) for one in given})):
        raise ValueError("horizons is empty. Give some, such as [1, 4].")
    return tuple(horizons)


def parse_model(regression: Regression, **options: Any) -> Fitter:
    """Check the options of `jqvp.sample`, or those of model="brw"."""
    if is_point_estimator(given := options.get("model")) and given != "brw":
        raise ValueError(f"Growth-at-risk takes a model of jqvp.sample or 'brw', not {given!r}.")
    model = Fitter.parse(**options)
    for option in BY_COLUMN:
        for name in getattr(model.settings.prior, option):
            if name not in regression.terms:
                raise ValueError(
                    f"{option} has {name!r}, which is not the name of a term of these regressions. "
                    f"{choices(str(name), regression.terms, 'terms')}"
                )
    return model
