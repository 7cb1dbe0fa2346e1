"""A fitted VAR as a tree of arrays: its series, and one node for each equation."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from jqvp.data import arguments
from jqvp.engines.settings import Settings
from jqvp.forecast.packing import (
    pack_series,
    regression_from_node,
    regression_to_node,
    unpack_series,
)
from jqvp.forecast.series import Series
from jqvp.forecast.var.estimation import Equation
from jqvp.forecast.var.model import VarModel
from jqvp.results.result import Result
from jqvp.storage.codec import from_group, to_group


def var_to_tree(
    series: Series,
    estimator: VarModel,
    equations: Sequence[Equation],
    shock_sizes: np.ndarray,
    include_data: bool,
) -> xr.DataTree:
    """All that a VAR needs to be made again. Without data, only the last lags keep their values."""
    has_data = equations[0].fit.dataset is not None
    include_data = arguments.flag("include_data", include_data) and has_data
    about, arrays = pack_series(series, include_data)
    about |= {"tightness": estimator.tightness, "assumptions": estimator.assumptions}
    attrs: dict[str, Any] = {"about": json.dumps(about), "settings": estimator.settings.to_json()}
    arrays["shock_sizes"] = shock_sizes
    nodes: dict[str, Any] = {"/": xr.Dataset(attrs=attrs), "series": to_group(arrays)}
    for i, equation in enumerate(equations):
        nodes[f"equation{i}"] = regression_to_node(equation.fit, include_data)
        if estimator.savs and not include_data:
            nodes[f"sparse{i}"] = to_group({"draws": equation.draws})
    return xr.DataTree.from_dict(nodes)


def var_from_tree(tree: xr.DataTree) -> tuple[Series, VarModel, list[Equation], np.ndarray]:
    """The inverse of `var_to_tree`."""
    about, arrays = json.loads(tree.attrs["about"]), from_group(tree["series"])
    series, count = unpack_series(about, arrays), len(about["names"])
    estimator = VarModel(Settings.from_json(tree.attrs["settings"]), **about.get("assumptions", {}))
    if about["tightness"] is not None:
        estimator = replace(estimator, estimator="brw", options={"tightness": about["tightness"]})

    def fit(i: int) -> Result:
        rows = partial(estimator.regression, series, i) if about["has_data"] else None
        return regression_from_node(tree[f"equation{i}"], estimator, series, rows)

    def sparse(i: int) -> np.ndarray | None:
        stored = estimator.savs and not about["has_data"]
        return from_group(tree[f"sparse{i}"])["draws"] if stored else None

    equations = [Equation(estimator, series, i, fit(i), sparse(i)) for i in range(count)]
    return series, estimator, equations, arrays["shock_sizes"]
