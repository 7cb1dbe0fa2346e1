"""From the user's table to series in order of time, and from those to each equation's rows."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from jqvp.data import arguments
from jqvp.data.checks import constant_columns
from jqvp.data.columns import as_numbers
from jqvp.data.dataset import Dataset, prepare
from jqvp.data.limits import require_within
from jqvp.data.tables import (
    as_array,
    as_pandas,
    as_table,
    as_vector,
    own_index,
    require_columns,
    require_same_index,
)
from jqvp.data.time import as_time
from jqvp.data.weights import WeightKind, checked_weights, chosen_weights
from jqvp.data.wording import listed, rows
from jqvp.forecast.dates import ONE_UNIT, order_of_table, refuse_clocks, split_time
from jqvp.forecast.timeline import Timeline, label


@dataclass(frozen=True, eq=False)
class Series:
    """A VAR's data, oldest row first, in the user's units.

    Attributes:
        names: The series, in causal order.
        values: (T, series). NaN only if the user chose missing="drop".
        exog_names: The exogenous columns.
        exog: (T, exogenous columns).
        weights: (T,), ones if none were given.
        weight_kind: "none", "freq" or "sampling".
        timeline: The dates.
        lags: The number of lags in every equation.
        notes: What the user should be told.
    """

    names: tuple[str, ...]
    values: np.ndarray
    exog_names: tuple[str, ...]
    exog: np.ndarray
    weights: np.ndarray
    weight_kind: WeightKind
    timeline: Timeline
    lags: int
    notes: tuple[str, ...] = ()

    def terms(self, equation: int) -> list[str]:
        """An equation's covariates: the series before it, then all lags, then the exogenous."""
        lagged = [f"{name}_lag{lag}" for lag in range(1, self.lags + 1) for name in self.names]
        return [*self.names[:equation], *lagged, *self.exog_names]

    def regression(
        self,
        equation: int,
        start: int = 0,
        stop: int | None = None,
        *,
        without: Collection[str] = (),
        changes: Collection[str] = (),
    ) -> Dataset:
        """One equation on the rows from `start` up to `stop`, the first of which serve as lags.

        Nothing outside those rows is read. A covariate that is constant in them is left out, like
        the terms in `without`. A series in `changes` enters less its first lag, as `name_change`.
        """
        used = self.complete_rows(start, stop)
        X, weights = self.covariates(equation + 1, used), self.weights[used]
        index, names = self.timeline.index.take(used), self.terms(equation + 1)
        for j in map(self.names.index, changes):
            X[:, j] -= self.values[used - 1, j]
            names[j] += "_change"
        name, y, X = names.pop(equation), X[:, equation], np.delete(X, equation, axis=1)
        terms = pd.Index(names)
        varying = ~constant_columns(X, weights, terms) & ~terms.isin(without)
        weighted = {f"{self.weight_kind}_weights": weights}
        return prepare(
            pd.Series(y, index, name=name),
            pd.DataFrame(X[:, varying], index, terms[varying]),
            time=0,
            quiet=True,
            **({} if self.weight_kind == "none" else weighted),  # type: ignore[arg-type]
        )

    def complete_rows(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The rows of a window that have all their values, and all their lags within it."""
        gaps = np.r_[0, np.cumsum(np.isnan(self.values).any(axis=1))]
        rows = np.arange(len(self.values))[start:stop][self.lags :]
        others = np.column_stack([self.exog[rows], self.weights[rows]])
        return rows[(gaps[rows + 1] == gaps[rows - self.lags]) & ~np.isnan(others).any(axis=1)]

    def covariates(self, equation: int, rows: np.ndarray) -> np.ndarray:
        """The columns of an equation's `terms`, in some rows."""
        lagged = [self.values[rows - lag] for lag in range(1, self.lags + 1)]
        return np.column_stack([self.values[rows, :equation], *lagged, self.exog[rows]])

    def recent(self, origin: int) -> np.ndarray:
        """The rows that paths from `origin` go on from, which end with that one."""
        if origin + 1 < self.lags:
            raise ValueError(
                f"With {self.lags} lags the earliest start is {self.timeline.label(self.lags - 1)}."
            )
        recent = self.values[origin + 1 - self.lags : origin + 1]
        if np.isnan(recent).any():
            raise ValueError(
                f"Paths cannot start from {self.timeline.label(origin)}: a value is missing in "
                f"the {rows(self.lags)} up to it, or the fit was saved with include_data=False."
            )
        return recent

    def outcomes(self, horizon: int, average: bool = False) -> np.ndarray:
        """For each row, the values `horizon` rows on, or their mean up to there; else NaN."""
        padded = np.pad(self.values[1:], [(0, horizon), (0, 0)], constant_values=np.nan)
        ahead = sliding_window_view(padded, horizon, axis=0)
        return ahead.mean(axis=-1) if average else ahead[..., -1]

    def outcome_weights(self, horizon: int, average: bool = False) -> np.ndarray:
        """The weights of `outcomes`. A mean has the least weight among its periods."""
        padded = np.pad(self.weights[1:], (0, horizon), constant_values=np.nan)
        ahead = sliding_window_view(padded, horizon)
        return ahead.min(axis=-1) if average else ahead[..., -1]

    def cut(self, start: int, stop: int) -> "Series":
        """The rows from `start` up to `stop`, and nothing of any other."""
        rows = slice(start, stop)
        timeline = replace(self.timeline, index=self.timeline.index[rows])
        parts = {name: getattr(self, name)[rows] for name in ("values", "exog", "weights")}
        return replace(self, timeline=timeline, **parts)

    def fewest_rows(self) -> int:
        """The lags, and then one row more than the last equation has coefficients."""
        return self.lags + len(self.terms(len(self.names) - 1)) + 2


def read_series(table: Any, **options: Any) -> Series:
    """Check the data arguments of `qvar`, which are those of `read_columns`."""
    series = read_columns(table, **options)
    notes = _check_regressions(series)
    refuse_clocks(pd.DataFrame(series.values, columns=series.names))
    return replace(series, notes=(*series.notes, *notes))


def with_lags(series: Series, lags: Any) -> Series:
    """The same series for a VAR with these lags, if its equations can be fitted."""
    series = replace(series, lags=arguments.count("lags", lags))
    if series.lags >= len(series.values):
        raise ValueError(f"The table has {rows(len(series.values))}, too few for lags={lags}.")
    _check_regressions(series)
    return series


def read_columns(
    table: Any,
    *,
    lags: int,
    names: Sequence[str] | None = None,
    exog: Any = None,
    time: Hashable | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
) -> Series:
    """Put the rows in order of time. The series are the columns in `names`, by default all."""
    lags = arguments.count("lags", lags)
    arguments.check_missing(missing)
    kind, given = chosen_weights(freq_weights, sampling_weights)

    table = _as_columns(table, "y")
    if len(table) < lags + 2:
        raise ValueError(f"The table has {rows(len(table))}, too few for lags={lags}.")
    require_columns(table, table.columns)
    dates, table = split_time(table, time)
    table, exog_table = _split_off(table, exog, "exog", "x")
    table, weight_table = _split_off(table, given, f"{kind}_weights", "weight")
    names = list(table.columns if names is None else names)
    require_columns(table, names)
    years = order_of_table(table.drop(columns=names)) if dates is None else None
    if years is not None and (years := as_time(years)).dtype.kind != "f":
        Timeline.of(years)  # refuses a period that is skipped
    table = table[names]
    if table.shape[1] == 0:
        raise ValueError("The table has no series: every column is the date, exog or a weight.")
    parts = [table, exog_table, weight_table]
    names = [name for part in parts for name in part.columns]
    numbers = np.column_stack([as_numbers(p[name], name) for p in parts for name in p.columns])

    index, order = _in_order(dates, table.index)
    index, numbers, notes = _without_ragged_ends(index, numbers[order], names)
    if len(index) < lags + 2:
        raise ValueError(f"The table has {len(index)} complete rows, too few for lags={lags}.")
    if dates is None:
        _refuse_dropped_rows(index)
    timeline = Timeline.of(index)
    _refuse_gaps(timeline, numbers, names, missing)
    values, exog_values, weights = np.split(numbers, np.cumsum([p.shape[1] for p in parts[:2]]), 1)
    if given is None:
        weights = np.ones(len(index))
    else:
        weights = as_vector(weights, f"{kind}_weights")
        checked_weights(weights[np.isfinite(weights)], kind)
    columns = tuple(table.columns), values, tuple(exog_table.columns), exog_values
    return Series(*columns, weights, kind, timeline, lags, tuple(notes))


def _as_columns(values: Any, stem: str) -> pd.DataFrame:
    """A table with text for names. Unnamed columns are called y1, y2 and so on."""
    table = as_table(values)
    if table is not None:
        return table
    array = as_array(values, "The table" if stem == "y" else stem)
    if array.ndim > 2:
        raise ValueError(f"Give rows by columns; this array has the shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    names = [f"{stem}{j + 1}" for j in range(array.shape[1])]
    return pd.DataFrame(array, own_index(values), names)


def _split_off(
    table: pd.DataFrame, given: Any, option: str, stem: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table without, and then only, some columns that are given by name or as values."""
    given = [] if given is None else [given] if isinstance(given, str) else as_pandas(given)
    if isinstance(given, list | tuple | pd.Index) and all(isinstance(n, str) for n in given):
        names = list(dict.fromkeys(given))
        require_columns(table, names, f"For {option}, the table")
        return table.drop(columns=names), table[names]
    extra = _as_columns(given, stem)
    if own_index(given) is not None and not isinstance(given, Mapping):
        require_same_index("The table", table.index, option, extra.index)
    if len(extra) != len(table):
        raise ValueError(f"{option} has {rows(len(extra))}, but the table has {len(table):,}.")
    require_columns(extra, extra.columns, option)
    if both := [name for name in extra.columns if name in table.columns]:
        raise ValueError(
            f"{listed(both)} is both in {option} and in the table, where it would be a series. "
            f"Pass {option}={both[0]!r}, or drop the column from the table."
        )
    return table, extra


def _in_order(dates: pd.Index | None, own: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The ascending dates, and where each stood. Rows without dates stay as they are."""
    if dates is None:
        steps = np.diff(own)
        reversed_evenly = steps[0] < 0 and np.all(steps == steps[0])
        return pd.RangeIndex(len(own)) if reversed_evenly else own, np.arange(len(own))
    if dates.hasnans:
        raise ValueError(f"Row {dates.isna().argmax()} of the table has no date.")
    order = dates.argsort()
    dates = dates[order]
    if dates.has_duplicates:
        raise ValueError(
            f"The date {label(dates[dates.duplicated()][0])} is repeated. Keep one row for each "
            f"date. {ONE_UNIT}"
        )
    return dates, order


def _refuse_dropped_rows(index: pd.Index) -> None:
    steps = np.diff(index)
    if (uneven := (steps != np.abs(steps).min()) | (steps == 0)).any():
        row = int(uneven.argmax())
        raise ValueError(
            f"The table has no dates, and its row {index[row]} is followed by row "
            f"{index[row + 1]}, so rows may have been dropped or shuffled. Name the column that "
            "dates them with time=. If they do follow one another in time, pass "
            "table.reset_index(drop=True)."
        )


def _without_ragged_ends(
    index: pd.Index, numbers: np.ndarray, names: list[str]
) -> tuple[pd.Index, np.ndarray, list[str]]:
    """Keep the span from the first complete row to the last, as series begin and end apart."""
    gaps = np.isnan(numbers)
    complete = np.flatnonzero(~gaps.any(axis=1))
    if not complete.size:
        empty = [name for name, column in zip(names, gaps.T, strict=True) if column.all()]
        cause = f"{listed(empty)} has none" if empty else "check that their dates agree"
        raise ValueError(f"No row has a value in every column: {cause}.")
    first, stop = complete[0], complete[-1] + 1
    notes = [
        f"Left out the {end} {rows(len(cut))}, with no value for "
        f"{listed(np.array(names)[cut.any(axis=0)])}: the sample {verb} at {label(index[row])}."
        for end, cut, verb, row in [
            ("first", gaps[:first], "starts", first),
            ("last", gaps[stop:], "ends", stop - 1),
        ]
        if len(cut)
    ]
    return index[first:stop], numbers[first:stop], notes


def _refuse_gaps(timeline: Timeline, numbers: np.ndarray, names: list[str], missing: str) -> None:
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        raise ValueError(f"{names[column]!r} is infinite at {timeline.label(row)}. Correct it.")
    gaps = np.isnan(numbers)
    if missing == "raise" and gaps.any():
        row, column = np.argwhere(gaps)[0]
        remedy = "Fill them in, or use only the rows on one side."
        if timeline.unit == "day":
            remedy = "If those days are holidays, remove them with table.dropna()."
        raise ValueError(
            f"{names[column]!r} is missing (NaN) at {timeline.label(row)}, inside the sample, "
            f"which has gaps in {rows(gaps.any(axis=1).sum())}. {remedy}"
        )


def _check_regressions(series: Series) -> list[str]:
    """Refuse equations that cannot be fitted, and note the rows that gaps take from them."""
    last, lags = len(series.names) - 1, series.lags
    terms = pd.Index([series.names[last], *series.terms(last)])
    if terms.has_duplicates:
        raise ValueError(
            f"The name {terms[terms.duplicated()][0]!r} is taken by a lag. Rename that column."
        )
    complete = series.complete_rows()
    used = complete[series.weights[complete] > 0]
    if lags + len(used) < series.fewest_rows():
        raise ValueError(
            f"Too few rows for lags={lags}: the equation of {series.names[last]!r} has "
            f"{len(terms)} coefficients, and only {rows(len(used))} would be left to fit them. "
            "Use fewer lags or series, or a longer sample."
        )
    require_within(len(terms), "columns", f"With lags={lags} an equation has", "Use fewer.")
    X = np.column_stack([series.values[used, last], series.covariates(last, used)])
    if (constant := constant_columns(X, np.ones(len(X)), terms)).any():
        raise ValueError(
            f"{terms[constant.argmax()]!r} is constant in the fitted rows. Every equation has its "
            "own intercept, so drop that column."
        )
    if not (lost := np.setdiff1d(np.arange(lags, len(series.values)), complete)).size:
        return []
    return [
        f"Dropped {rows(lost.size)} from every equation, because a value or one of its lags is "
        f"missing; the first is {series.timeline.label(lost[0])}."
    ]
