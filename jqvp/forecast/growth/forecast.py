"""What the regressions say of some dates: quantiles, the means beyond them, and their parts."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.wording import choices
from jqvp.engines.estimate import INTERCEPT
from jqvp.results.result import Result
from jqvp.results.tables.table import Table

SORTING = "Sorting"


def changed(rows: pd.DataFrame, at: Any) -> pd.DataFrame:
    """The rows, with the terms in `at` set to its numbers."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict from predictors to their values; got {at!r}.")
    rows = rows.copy()
    for name, value in (at or {}).items():
        if name not in rows.columns:
            remedy = choices(str(name), rows.columns, "terms")
            raise ValueError(f"at has {name!r}, which is not a predictor. {remedy}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"at must give one number for {name!r}, not {value!r}.")
        rows[name] = float(value)
    return rows


def quantile_table(
    fit: Result, rows: pd.DataFrame, levels: list[int], method: str, **intervals: Any
) -> pd.DataFrame:
    """For each row and each of the levels at these positions, the sorted quantile and its tail."""
    estimates = fit.predict(rows).to_numpy().ravel()
    table = fit.quantile_intervals(rows, **intervals)
    for name in {"lower", "upper"} & {*table}:  # Sorting moves them with the estimate.
        table[name] += estimates - table["estimate"].to_numpy()
    table["estimate"] = estimates
    table = table.iloc[np.add.outer(len(fit.quantiles) * np.arange(len(rows)), levels).ravel()]
    if len(fit.quantiles) > 1:
        tails = [_shortfall(fit, rows, tau, method) for tau in fit.quantiles[levels]]
        table = table.assign(shortfall=np.transpose(tails).ravel())
    return table


def contributions(
    fit: Result, rows: pd.DataFrame, predictors: tuple[str, ...], level: int
) -> Table:
    """Each row's quantile in parts. `rows` holds the predictors, one lag after another."""
    assert fit.dataset is not None
    intercept, slopes = fit.coefficients[level, 0], fit.coefficients[level, 1:]
    means = np.average(fit.dataset.X, axis=0, weights=fit.dataset.weights)
    terms = (rows.to_numpy() - means) * slopes
    parts = [terms[:, j :: len(predictors)].sum(axis=1) for j in range(len(predictors))]
    moved = (fit.predict(rows) - fit.predict(rows, sort=False)).iloc[:, level]
    columns = [np.full(len(rows), intercept + means @ slopes), *parts, moved]
    return Table(np.column_stack(columns), rows.index, [INTERCEPT, *predictors, SORTING])


def joined(tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    """The horizons' tables as one, with a label and a note that hold for all."""
    whole = Table(
        pd.concat([t.rename_axis(columns=None) for t in tables.values()], ignore_index=True)
    )
    whole.insert(0, "horizon", np.repeat(list(tables), [len(t) for t in tables.values()]))
    whole.attrs = {key: value for t in tables.values() for key, value in t.attrs.items()}
    if labels := {t.attrs["label"] for t in tables.values() if "label" in t.attrs}:
        label = max(labels) if len(labels) == 1 else re.sub(r"\(\d+\)", "", max(labels))
        whole.columns.name = whole.attrs["label"] = label
    return whole


def _shortfall(fit: Result, rows: pd.DataFrame, tau: float, method: str) -> np.ndarray:
    """The mean beyond the quantile: below it up to the median, and above it from there on."""
    if tau <= 0.5:
        return fit.expected_shortfall(rows, tau=tau, method=method).to_numpy()
    return fit._mean_above(rows, tau, method)
