"""What the user assumes about the periods ahead: a scenario, and exogenous values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.columns import as_numbers
from jqvp.data.dates import are_years, as_dates
from jqvp.data.tables import as_array, as_table, own_index, require_columns
from jqvp.data.wording import choices, listed, rows
from jqvp.forecast.series import Series
from jqvp.forecast.timeline import Timeline, label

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


class Scenario(NamedTuple):
    """The row that paths go on from, and what is fixed (horizon, series) after it; NaN is open."""

    origin: int
    levels: np.ndarray
    values: np.ndarray


def read_scenario(
    series: Series, levels: Any, values: Any, start: Any, horizon: int | None
) -> Scenario:
    """Check a scenario in quantile levels, one in values, or both."""
    timeline = series.timeline
    horizon = None if horizon is None else arguments.count("horizon", horizon)
    given = {"The scenario": levels, "values": values}

    def read(held: int) -> dict[str, tuple[pd.DataFrame, np.ndarray | None]]:
        return {k: _periods(v, timeline, held, k) for k, v in given.items() if v is not None}

    tables = read(horizon or 1)
    if not tables or any(table.empty for table, _ in tables.values()):
        raise ValueError(
            "The scenario is empty. Give levels, such as {'growth': [0.1, 0.1]}, or values, as in "
            "values={'growth': [-2, -1]}."
        )
    tables = read(horizon or max(len(table) for table, _ in tables.values()))
    origin = len(timeline) - 1 if start is None else timeline.position(start, "start")
    if start is None:
        firsts = [int(dated.min()) for _, dated in tables.values() if dated is not None]
        origin = min([origin, *(first - 1 for first in firsts if first > 0)])
    steps = {}
    for what, (table, dated) in tables.items():
        steps[what] = np.arange(len(table)) if dated is None else dated - origin - 1
        if steps[what].min() < 0:
            raise ValueError(
                f"The scenario's date {table.index[steps[what].argmin()]} must come after "
                f"{'the first row' if start is None else 'start, the last observed date'}, "
                "and not far beyond the sample."
            )
    length = max(int(some.max()) for some in steps.values()) + 1
    if horizon is not None and horizon < length:
        raise ValueError(f"horizon={horizon} would cut off the scenario, which lasts {length}.")

    fixed = {what: np.full((horizon or length, len(series.names)), np.nan) for what in given}
    for what, (table, _) in tables.items():
        for name in table.columns:
            column = table[name].astype(object).map(_blank_to_nan)
            fixed[what][steps[what], series_position(series, name, what)] = as_numbers(column, name)
    return _checked(series, Scenario(origin, *fixed.values()))


def _checked(series: Series, scenario: Scenario) -> Scenario:
    origin, levels, values = scenario
    if (wrong := (levels <= 0) | (levels >= 1)).any():
        raise ValueError(
            f"A scenario holds quantile levels strictly between 0 and 1, not values of the series, "
            f"but it has {levels[wrong][0]:g}. The 10th percentile is 0.1; a blank is left random. "
            "To fix a series at values in its own units, pass them as values=."
        )
    for wrong, fault in [
        (np.isinf(values), "an infinite value for {}. Give a number, or a blank"),
        (~np.isnan(levels) & ~np.isnan(values), "both a level and a value for {}. Give only one"),
    ]:
        if wrong.any():
            step, column = np.argwhere(wrong)[0]
            date = label(series.timeline.after(origin, len(levels))[step])
            raise ValueError(f"{series.names[column]!r} has {fault.format(date)}.")
    return scenario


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
