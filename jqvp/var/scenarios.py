"""What the user assumes about the periods ahead: a scenario's levels, and exogenous values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jqvp.inputs import arguments
from jqvp.inputs.columns import as_numbers
from jqvp.inputs.tables import as_array, as_table, own_index, require_columns
from jqvp.inputs.wording import choices, listed, rows
from jqvp.var.dates import are_years, as_dates
from jqvp.var.series import Series
from jqvp.var.timeline import Timeline, label

# How far past the sample, beyond the table's own length, a dated table's rows are looked for.
_AHEAD = 120


def series_position(series: Series, name: Any, what: str) -> int:
    """Where a series stands in the causal order."""
    if str(name) not in series.names:
        raise ValueError(
            f"{what} names {name!r}, which is not a series of this VAR. "
            f"{choices(str(name), series.names, 'series')}"
        )
    return series.names.index(str(name))


def read_scenario(
    series: Series, scenario: Any, start: Any, horizon: int | None
) -> tuple[int, np.ndarray]:
    """The row that a stress test goes on from, and its levels (horizon, series), NaN if open."""
    timeline = series.timeline
    horizon = None if horizon is None else arguments.count("horizon", horizon)
    table, dated_rows = _periods(scenario, timeline, horizon or 1, "The scenario")
    if table.empty:
        raise ValueError("The scenario is empty. Give levels, such as {'growth': [0.1, 0.1]}.")
    origin = len(timeline) - 1 if start is None else timeline.position(start, "start")
    if dated_rows is None:
        steps = np.arange(len(table))
    else:
        if start is None and dated_rows.min() > 0:
            origin = min(origin, int(dated_rows.min()) - 1)
        steps = dated_rows - origin - 1
        if steps.min() < 0:
            raise ValueError(
                f"The scenario's date {table.index[steps.argmin()]} must come after "
                f"{'the first row' if start is None else 'start, the last observed date'}, "
                "and not far beyond the sample."
            )
    length = int(steps.max()) + 1
    if horizon is not None and horizon < length:
        raise ValueError(f"horizon={horizon} would cut off the scenario, which lasts {length}.")

    levels = np.full((horizon or length, len(series.names)), np.nan)
    for name in table.columns:
        column = table[name].astype(object).map(_blank_to_nan)
        levels[steps, series_position(series, name, "The scenario")] = as_numbers(column, name)
    if (wrong := (levels <= 0) | (levels >= 1)).any():
        raise ValueError(
            f"A scenario holds quantile levels strictly between 0 and 1, not values of the series, "
            f"but it has {levels[wrong][0]:g}. The 10th percentile is 0.1; a blank is left random."
        )
    return origin, levels


def future_exog(series: Series, given: Any, origin: int, horizon: int) -> np.ndarray:
    """The exogenous values after `origin`: those given, and otherwise those of the sample."""
    names = list(series.exog_names)
    if given is not None and not names:
        raise ValueError("exog was given, but this VAR has no exogenous columns.")
    values = np.full((horizon, len(names)), np.nan)
    known = series.exog[origin + 1 : origin + 1 + horizon]
    values[: len(known)] = known
    if given is not None:
        if not isinstance(given, Mapping) and as_table(given) is None:
            array = as_array(given, "exog")
            array = array[:, None] if array.ndim == 1 else array
            if array.shape[1:] != (len(names),):
                raise ValueError(f"exog needs a column for each of {listed(names)}.")
            given = pd.DataFrame(array, own_index(given), names)
        table, dated_rows = _periods(given, series.timeline, horizon, "exog")
        require_columns(table, names, "exog")
        steps = np.arange(len(table)) if dated_rows is None else dated_rows - origin - 1
        if dated_rows is None and len(table) != horizon:
            raise ValueError(
                f"exog has {rows(len(table))} and no dates, so it needs one for each of the "
                f"{horizon} periods ahead."
            )
        used = (steps >= 0) & (steps < horizon)
        values[steps[used]] = np.column_stack([as_numbers(table[n], n) for n in names])[used]
    if not np.isfinite(values).all():
        step, column = np.argwhere(~np.isfinite(values))[0]
        date = label(series.timeline.after(origin, horizon)[step])
        raise ValueError(
            f"The exogenous column {names[column]!r} has no value for {date}. Pass its future "
            f"values as exog=: a table, or one number to hold, as in exog={{{names[column]!r}: 0}}."
        )
    return values


def _blank_to_nan(value: Any) -> Any:
    return np.nan if isinstance(value, str) and not value.strip() else value


def _periods(
    given: Any, timeline: Timeline, held: int, what: str
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """A table of periods and, if it has dates, their rows on the timeline (-1 if not on it).

    In a mapping, a single number is held for as long as the longest list, or `held` periods.
    """
    if isinstance(given, Mapping):
        columns = {
            n: pd.Series(v) for n, v in given.items() if np.ndim(v) or isinstance(v, Mapping)
        }
        index = pd.DataFrame(columns).index if columns else pd.RangeIndex(held)
        if isinstance(index, pd.RangeIndex) and len(columns) < len(given):
            index = pd.RangeIndex(max(held, len(index)))
        given = pd.DataFrame({**given, **columns}, index)
    table = as_table(given)
    if table is None:
        raise TypeError(f"{what} must be a table, or a dict of lists, with a name for each column.")
    if table.empty:
        return table, None
    for name in table.columns:
        if as_dates(pd.Index(table[name])) is not None or name == timeline.index.name:
            table = table.set_index(name)
            break
    dates = as_dates(table.index)
    if dates is None and not pd.api.types.is_integer_dtype(table.index):
        raise ValueError(f"{what} has the row {table.index[0]!r}, which is not a date.")
    named_alike = table.index.name is not None and table.index.name == timeline.index.name
    if dates is None and not (are_years(table.index) or named_alike):
        if np.any(np.diff(table.index) != 1):
            raise ValueError(f"{what} needs dates, or one row for each period in turn.")
        return table, None
    found = timeline.positions(table.index if dates is None else dates, what, len(table) + _AHEAD)
    if (repeated := pd.Index(found).duplicated() & (found >= 0)).any():
        raise ValueError(f"{what} has two rows for the period of {table.index[repeated][0]}.")
    return table, found
