"""Read `cluster=` and `hac_lags=`, and check them against the rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.errors import warn
from jqvp.inference.dependence import INDEPENDENT, Dependence

_FEWEST_UNITS = 4
_TIME_NAMES = ("date", "time", "period", "year", "quarter", "month", "week", "day")
_YEAR_LAST = r"(\w{1,9}[-/., ]+){1,2}\d{4}|\d{1,2}[-/.]\w{1,3}[-/.]\d\d"


def asks_for_independence(cluster: Any, hac_lags: Any) -> bool:
    """Whether the options, one of which was given, name no dependence. Refuses a bad pair."""
    lags = 0 if hac_lags is None else arguments.count("hac_lags", hac_lags, 0)
    if isinstance(cluster, bool | np.bool_) and cluster:
        raise ValueError("cluster must be a column's name, one label for each row, or False.")
    clustered = not isinstance(cluster, bool | np.bool_ | None)
    if clustered and hac_lags is not None:
        raise ValueError("Give cluster= for groups or hac_lags= for a time series, not both.")
    return not clustered and not lags


def read_dependence(data: Dataset, cluster: Any = None, hac_lags: Any = None) -> Dependence:
    """Check the two options against the rows."""
    if asks_for_independence(cluster, hac_lags):
        return INDEPENDENT
    present = data.weights > 0
    if not hac_lags:
        ways = tuple(data.groups(way) for way in _ways(cluster, len(data.y)))
        fewest = min(len(np.unique(codes[present])) for codes in ways)
        _require_units(fewest, f"{fewest} clusters", "Cluster at a finer level")
        return Dependence(ways)
    if data.weight_kind == "freq":
        raise ValueError(
            "hac_lags needs one row for each date, but this fit has frequency weights. "
            "Fit the repeated rows instead."
        )
    places = _places_in_time(data)
    periods = len(np.unique(places[present]))
    what = f"{hac_lags} lags in {periods} {'rows' if periods == present.sum() else 'dates'}"
    _require_units(periods / (hac_lags + 1), what, "Use fewer lags")
    return Dependence((places,), int(hac_lags))


def dependence_of_fit(data: Dataset, cluster: Any, hac_lags: Any) -> Dependence:
    """As `read_dependence`, but a panel is clustered on its first set unless told otherwise."""
    if data.panel is None or cluster is not None or hac_lags is not None:
        return read_dependence(data, cluster, hac_lags)
    count = data.panel.sizes[0]
    remedy = "Name a larger set first after the |, or pass cluster= a column or False"
    _require_units(count, f"the {count} clusters of {data.design.groups[0]!r}", remedy)
    return Dependence(data.panel.codes[:1])


def _require_units(units: float, what: str, remedy: str) -> None:
    if units < _FEWEST_UNITS:
        raise ValueError(f"A standard error cannot be estimated from {what}. {remedy}.")


def _ways(cluster: Any, rows: int) -> list[Any]:
    """One or two names, or vectors of labels."""
    if isinstance(cluster, list | tuple) and 0 < len(cluster) < min(rows, _FEWEST_UNITS):
        ways = list(cluster)
    elif isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif len(getattr(cluster, "shape", ())) == 2:
        ways = list(np.asarray(cluster).T)
    else:
        return [cluster]
    if not 1 <= len(ways) <= 2:
        raise ValueError(f"cluster takes one or two ways to group the rows, not {len(ways)}.")
    return ways


def _places_in_time(data: Dataset) -> np.ndarray:
    """The rank of each row's date, if the index has dates; otherwise its position."""
    index = data.index
    levels = (_as_dates(index.get_level_values(at)) for at in range(index.nlevels))
    dates = next((found for found in levels if found is not None), None)
    if dates is None:
        _doubt_the_order(data)
        return np.arange(len(index))
    if dates.hasnans:
        raise ValueError(
            f"hac_lags needs a date for each row, but {dates.isna().sum()} have none in the index."
        )
    return pd.factorize(dates, sort=True)[0]


def _as_dates(labels: pd.Index) -> pd.Index | None:
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    if labels.dtype.kind in "Mm" or labels.inferred_type in ("period", "date", "datetime"):
        return labels
    if labels.inferred_type != "string":
        return None
    # Text that starts with the year has one reading only.
    if labels.str.fullmatch(r"\d{4}[- ]?Q[1-4]").all():
        return labels
    if labels.str.match(r"\d{4}[-/]\d").all():
        dates = pd.to_datetime(labels, format="mixed", errors="coerce", utc=True)
        return None if dates.hasnans else dates
    return None


def _doubt_the_order(data: Dataset) -> None:
    """Warn if what looks like the time is out of order. It could be another date, such as birth."""
    columns = [] if data.table is None else list(data.table.items())
    times = [
        (repr(name), reading)
        for name, values in [(data.index.name, data.index), *columns]
        for reading in _as_times(name, pd.Index(values.dropna()))
    ]
    if times and not any(v.is_monotonic_increasing or v.is_monotonic_decreasing for _, v in times):
        name = "the index" if times[0][0] == "None" else times[0][0]
        warn(
            f"hac_lags takes the rows in the order given, but {name} is out of order. If "
            "that is their time, sort the table by it, or make it an index of dates."
        )


def _as_times(name: Hashable, values: pd.Index) -> list[pd.Index]:
    """Each way to read the values as times. Text such as 01/02/2000 has two."""
    if values.dtype.kind in "iuf":
        years = name is None and ((values >= 1700) & (values <= 2200)).all()
        return [values] if years or str(name).lower() in _TIME_NAMES else []
    if _as_dates(values[:100]) is not None:
        return [values if (dates := _as_dates(values)) is None else dates]
    if values.inferred_type != "string" or not values[:100].str.fullmatch(_YEAR_LAST).all():
        return []
    text = values.str.replace(r"^Q([1-4])\W(\d{4})$", r"\2-\1", regex=True)
    readings = (
        pd.to_datetime(text, format="mixed", dayfirst=first, errors="coerce")
        for first in (False, True)
    )
    return [dates for dates in readings if not dates.hasnans]
