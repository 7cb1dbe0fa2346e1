"""Average marginal effects. The lines are linear in the coefficients, and so is each effect."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.design import Design
from jqvp.data.tables import named_column
from jqvp.data.wording import listed, rows
from jqvp.memory import require_memory
from jqvp.results.estimands import covariates
from jqvp.results.intervals import Intervals

_STEP = 1e-5  # of a derivative's central difference, in standard deviations
_OWN_COLUMNS = ("tau", "term", "contrast", "estimate", "se", "lower", "upper")


def table(chosen: Intervals, variable: Any, at: Mapping[str, Any] | None, by: Any) -> pd.DataFrame:
    """A row for each level, setting of `at`, group of `by` and, for a category, difference."""
    data, levels = chosen.posterior.data("A marginal effect"), chosen.posterior.levels
    design, present = data.design, data.weights > 0
    name = covariates.variable_named(design, variable, "variable")
    covariates.require_within_groups(data, name)
    settings, whole = covariates.settings(design, at), covariates.table_of(data)[present]
    names = [_column_named(design, whole, name) for name in covariates.names_of(by)]
    groups, codes = _groups(whole, names)
    if taken := [c for c in groups if c in settings[0]]:
        raise ValueError(f"{listed(taken)} is in both at and by. Set it, or split by it.")
    if taken := [c for c in (*settings[0], *groups) if c in _OWN_COLUMNS]:
        raise ValueError(f"The table of effects has its own column {listed(taken)}. Rename yours.")
    size = len(settings) * len(groups) * (len(design.terms) + 8 * len(levels))
    require_memory(8 * size, "The effects", "Use fewer values in at, or fewer groups in by.")

    weights = data.weights[present]
    weights = weights / np.bincount(codes, weights)[codes]
    keys, combinations = [], []
    for setting in settings:
        for contrast, changes in _changes(design, whole[list(design.variables)], name, setting):
            if not np.isfinite(changes).all():
                raise ValueError(f"The terms have no value at {setting}. Choose others for at.")
            means = [np.bincount(codes, weights * column) for column in changes.T]
            combinations.append(np.column_stack([np.zeros(len(groups)), *means]))
            key: dict[Any, Any] = {"term": name, **contrast}
            keys.append(pd.DataFrame(key | setting, groups.index).join(groups))
    labels = pd.concat(keys * len(levels), ignore_index=True)
    found = chosen.of_lines(np.concatenate(combinations))
    tau = np.repeat(levels, len(labels) // len(levels))
    note = "These are effects on the response before censoring." * bool(design.limits)
    return chosen.table({"tau": tau, **labels, **{k: v.T for k, v in found.items()}}, note=note)


def _column_named(design: Design, whole: pd.DataFrame, name: str) -> str:
    """The column behind a term such as C(region). Any other name is left for the table."""
    if name not in whole.columns:
        with suppress(ValueError):
            return covariates.variable_named(design, name, "by")
    return name


def _groups(whole: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The groups' labels, and each row's group."""
    if not names:
        return pd.DataFrame(index=range(1)), np.zeros(len(whole), int)
    labels = pd.DataFrame({name: named_column(whole, name, "by").array for name in names})
    if gaps := labels.isna().any(axis=1).sum():
        raise ValueError(f"by is missing in {rows(gaps)} of the fit. Give every row a group.")
    grouped = labels.groupby(names, observed=True)
    return grouped.size().index.to_frame(index=False), grouped.ngroup().to_numpy()


def _changes(
    design: Design, fitted: pd.DataFrame, name: str, setting: covariates.Setting
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """How each row of X changes with the variable: its derivative, or its differences."""
    column, moved = fitted[name], covariates.with_values(fitted, setting)

    def terms(values: Any, rows: pd.DataFrame = moved) -> np.ndarray:
        return covariates.encode(design, covariates.with_values(rows, {name: values}))

    if covariates.is_discrete(design, column):
        if name in setting:
            raise ValueError(f"The effect of {name!r} compares its values, so at cannot set it.")
        values, own = list(covariates.distinct(column)), list(design.positions(name))
        # The base of a category is the value that its columns leave out.
        base = next((v for v in values if not terms(v, fitted[:64])[:, own].any()), values[0])
        reference = terms(base)
        for value in (value for value in values if value != base):
            label = " - ".join(map(covariates.shown, (value, base)))
            yield {"contrast": label}, terms(value) - reference
        return

    if not covariates.is_number(moved[name]):
        raise ValueError(f"at must give numbers for {name!r}, not {setting[name]!r}.")
    x, seen = moved[name].to_numpy(float), column.to_numpy(float)
    step = _STEP * (np.minimum(seen.std(), 10 * x) if min(x.min(), seen.min()) > 0 else seen.std())
    # A spline has no value beyond the fitted range, so the difference is one-sided at its ends.
    ends = min(seen.min(), x.min()), max(seen.max(), x.max())

    def derivative(step: Any) -> np.ndarray:
        low, high = np.clip(x - step, *ends), np.clip(x + step, *ends)
        return (terms(high) - terms(low)) / (high - low)[:, None]

    changes = derivative(step)
    if design.recipe is not None and np.isfinite(changes).all():
        wider, own = derivative(2 * step), list(design.positions(name))
        jumps = (
            np.abs(changes - wider).sum(axis=0)
            > 0.25 * np.abs(changes).sum(axis=0) + 1e-3 * np.abs(changes).sum()
        )
        if jumps.any() or not (setting or changes[:, own].any()):
            raise ValueError(
                f"The terms change with {name!r} in steps, so its derivative says nothing. Make "
                "the steps a column of the table and fit again, or compare rows with predict."
            )
    yield {}, changes
