"""Read `cluster=` and `hac_lags=`, and check them against the rows."""

from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.time import places, require_order
from jqvp.inference.dependence import INDEPENDENT, Dependence

_FEWEST_UNITS = 4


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
    codes = _places_in_time(data)
    periods = len(np.unique(codes[present]))
    what = f"{hac_lags} lags in {periods} {'rows' if periods == present.sum() else 'dates'}"
    _require_units(periods / (hac_lags + 1), what, "Use fewer lags")
    return Dependence((codes,), int(hac_lags))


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
    """The rank of each row's time, if that is known; otherwise its position."""
    if data.times is not None:
        return places(data.times)
    require_order(data.index, data.beside_response, "hac_lags needs", either_way=True)
    return np.arange(len(data.index))
