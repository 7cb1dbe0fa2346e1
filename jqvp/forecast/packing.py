"""What the files of a VAR and of growth-at-risk share: the series, and each regression."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.packing import from_arrow, to_arrow
from jqvp.engines.estimate import Point, WithoutData
from jqvp.fitting.models import Fitter
from jqvp.forecast.series import Series
from jqvp.forecast.timeline import Timeline
from jqvp.inference.tails import Tails
from jqvp.results.fit import result_of
from jqvp.results.result import Result
from jqvp.storage.codec import from_group, to_group
from jqvp.storage.estimates import from_tree, to_tree


def pack_series(series: Series, include_data: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Values for JSON, and arrays. Without data, only the last lags keep their values."""
    index = series.timeline.index
    columns = np.column_stack([series.values, series.exog, series.weights])
    if not include_data:
        columns[: -series.lags] = np.nan
    about = {
        "names": series.names,
        "exog_names": series.exog_names,
        "weight_kind": series.weight_kind,
        "lags": series.lags,
        "notes": series.notes,
        "date_name": None if index.name is None else str(index.name),
        "has_data": include_data,
    }
    return about, {"columns": columns, "dates": to_arrow([("date", pd.Series(index))])}


def unpack_series(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Series:
    """The inverse of `pack_series`."""
    count, columns = len(about["names"]), arrays["columns"]
    index = pd.Index(from_arrow(arrays["dates"]).iloc[:, 0]).rename(about["date_name"])
    return Series(
        names=tuple(about["names"]),
        values=columns[:, :count],
        exog_names=tuple(about["exog_names"]),
        exog=columns[:, count:-1],
        weights=columns[:, -1],
        weight_kind=about["weight_kind"],
        timeline=Timeline.of(index),
        lags=about["lags"],
        notes=tuple(about["notes"]),
    )


def regression_to_node(fit: Result, include_data: bool) -> Any:
    """A whole fit; or for BRW, whose rows the series give again, its lines and tails."""
    if not isinstance(fit.solution, Point):
        return to_tree(fit.solution, include_data)
    attrs = {"design": fit.design.to_json(), "tails": json.dumps(fit.tails)}
    return to_group({"coefficients": fit.coefficients}).assign_attrs(attrs)


def regression_from_node(
    node: Any, estimator: Fitter, series: Series, regression: Callable[[], Dataset] | None
) -> Result:
    """The inverse of `regression_to_node`. `regression` gives the rows, if they were saved."""
    if estimator.tightness is None:
        return result_of(from_tree(node))
    source: Dataset | WithoutData
    if regression is None:
        design, rows = DesignSpec.from_json(node.attrs["design"]), len(series.values) - series.lags
        source = WithoutData(design, rows, tails=Tails.of(json.loads(node.attrs["tails"])))
    else:
        source = regression()
    levels, lines = estimator.settings.quantiles, from_group(node)["coefficients"]
    method = f"Non-crossing quantile regression (BRW), tightness {estimator.tightness:g}"
    return result_of(Point(source, levels, lines, method))
