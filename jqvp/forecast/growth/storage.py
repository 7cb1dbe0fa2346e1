"""Growth-at-risk as a tree of arrays: its series, and one node for each horizon."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import xarray as xr

from jqvp.data import arguments
from jqvp.engines.settings import Settings
from jqvp.fitting.models import Fitter
from jqvp.forecast.growth.regression import Regression
from jqvp.forecast.packing import (
    pack_series,
    regression_from_node,
    regression_to_node,
    unpack_series,
)
from jqvp.forecast.series import Series
from jqvp.results.result import Result
from jqvp.storage.codec import from_group, to_group


def to_tree(
    series: Series,
    regression: Regression,
    estimator: Fitter,
    fits: Mapping[int, Result],
    include_data: bool,
) -> xr.DataTree:
    """All that is needed to make it again. Without data, only the last lags keep their values."""
    has_data = all(fit.dataset is not None for fit in fits.values())
    include_data = arguments.flag("include_data", include_data) and has_data
    about, arrays = pack_series(series, include_data)
    about |= asdict(regression) | {"horizons": list(fits), "tightness": estimator.tightness}
    attrs = {"about": json.dumps(about), "settings": estimator.settings.to_json()}
    nodes: dict[str, Any] = {"/": xr.Dataset(attrs=attrs), "series": to_group(arrays)}
    nodes |= {f"horizon{h}": regression_to_node(fit, include_data) for h, fit in fits.items()}
    return xr.DataTree.from_dict(nodes)


def from_tree(tree: xr.DataTree) -> tuple[Series, Regression, Fitter, dict[int, Result]]:
    """The inverse of `to_tree`."""
    about = json.loads(tree.attrs["about"])
    series = unpack_series(about, from_group(tree["series"]))
    regression = Regression(tuple(about["predictors"]), about["lags"], about["average"])
    estimator = Fitter(Settings.from_json(tree.attrs["settings"]))
    if about["tightness"] is not None:
        estimator = Fitter(estimator.settings, "brw", {"tightness": about["tightness"]})

    def fit(horizon: int) -> Result:
        rows = partial(regression.dataset, series, horizon) if about["has_data"] else None
        return regression_from_node(tree[f"horizon{horizon}"], estimator, series, rows)

    return series, regression, estimator, {h: fit(h) for h in about["horizons"]}
