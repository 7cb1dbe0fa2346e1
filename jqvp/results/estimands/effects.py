"""Marginal effects: on the rows' own quantiles, on average; or on those of their population."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.design import DesignSpec
from jqvp.data.tables import named_column
from jqvp.data.wording import listed, rows
from jqvp.engines.estimate import Estimate
from jqvp.errors import warn
from jqvp.memory import require_memory
from jqvp.results import shrinkage
from jqvp.results.estimands import covariates, population
from jqvp.results.estimands.derivatives import derivative
from jqvp.results.intervals import Intervals

_OWN_COLUMNS = ("tau", "term", "contrast", "estimate", "se", "lower", "upper")
_STEP = 0.2  # in standard deviations: the shift over which a population's derivative is taken


class _Change(NamedTuple):
    """Each row's columns go from `start` by `step` times their `slopes`."""

    label: dict[str, str]
    start: np.ndarray
    slopes: np.ndarray
    step: float


def table(
    chosen: Intervals,
    variable: Any,
    at: Mapping[str, Any] | None,
    by: Any,
    unconditional: bool = False,
) -> pd.DataFrame:
    """A row for each level, setting of `at`, group of `by` and, for a category, difference."""
    data, levels = chosen.fit.data("A marginal effect"), chosen.fit.levels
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
    keys, combinations, of_populations = [], [], list[population.Quantiles]()
    for setting in settings:
        for change in _changes(design, whole[list(design.variables)], name, setting):
            contrast, changes = change.label, change.slopes
            if not np.isfinite(changes).all():
                raise ValueError(f"The terms have no value at {setting}. Choose others for at.")
            means = [np.bincount(codes, weights * column) for column in changes.T]
            combinations.append(np.column_stack([np.zeros(len(groups)), *means]))
            key: dict[Any, Any] = {"term": name, **contrast}
            keys.append(pd.DataFrame(key | setting, groups.index).join(groups))
            if unconditional:
                of_populations += _unconditional(chosen.fit, change, codes)
    labels = pd.concat(keys * len(levels), ignore_index=True)
    stacked = np.concatenate(combinations)
    missed = design.null_space.missed(stacked)
    lacking, reason = missed.any(axis=1), design.null_space.reason(missed)
    if lacking.all():
        raise ValueError(
            f"The effect of {name!r} is not identified. {reason} With by= or at=, it is given for "
            "any part of the rows in which it is."
        )
    notes = ["These are effects on the response before censoring."] * bool(design.limits)
    if lacking.any():
        notes.append(f"The effect of {name!r} is NaN where it is not identified. {reason}")
        warn(notes[-1])
    if unconditional:
        found = population.intervals(chosen, of_populations)
        notes.insert(0, "Unconditional: the effects on the quantiles of all the rows together.")
    else:
        found = chosen.of_lines(stacked[:, : 1 + len(design.terms)])
    found = {key: np.where(lacking, np.nan, values.T) for key, values in found.items()}
    tau = np.repeat(levels, len(labels) // len(levels))
    return chosen.table(
        {"tau": tau, **labels, **found},
        notes=[*notes, shrinkage.note(chosen, design.positions(name))],
    )


def _unconditional(fit: Estimate, change: _Change, codes: np.ndarray) -> list[population.Quantiles]:
    """The effect on the quantiles of each group's rows."""
    data, found = fit.data("A marginal effect"), []
    present, (start, end) = data.weights > 0, (data.X.copy(), data.X.copy())
    start[present] = change.start[:, : data.X.shape[1]]
    end[present] = start[present] + change.step * change.slopes[:, : data.X.shape[1]]
    for code in range(codes.max() + 1):
        weights = data.weights.copy()
        weights[present] *= codes == code
        after, before = (population.quantiles_of(fit, X, weights) for X in (end, start))
        found.append(after.less(before, change.step))
    return found


def _column_named(design: DesignSpec, whole: pd.DataFrame, name: str) -> str:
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
    design: DesignSpec, fitted: pd.DataFrame, name: str, setting: covariates.Setting
) -> Iterator[_Change]:
    """How each row's columns change with the variable: their derivatives, or differences."""
    column, moved = fitted[name], covariates.with_values(fitted, setting)
    own = list(design.positions(name))

    def terms(values: Any, rows: pd.DataFrame = moved) -> np.ndarray:
        return covariates.encode_all(design, covariates.with_values(rows, {name: values}))

    if covariates.is_discrete(design, column):
        if name in setting:
            raise ValueError(f"The effect of {name!r} compares its values, so at cannot set it.")
        # The base of a category is the value that its columns leave out.
        values, made = (
            list(covariates.distinct(column)),
            design.recipe and design.recipe.made_from(name),
        )
        own += [j for j, n in enumerate(design.left_out, len(design.terms)) if n in (made or ())]
        base = next((v for v in values if not terms(v, fitted[:64])[:, own].any()), values[0])
        reference = terms(base)
        for value in (value for value in values if value != base):
            label = " - ".join(map(covariates.shown, (value, base)))
            yield _Change({"contrast": label}, reference, terms(value) - reference, 1.0)
        return

    if not covariates.is_number(moved[name]):
        raise ValueError(f"at must give numbers for {name!r}, not {setting[name]!r}.")
    changes, steep = derivative(
        lambda values, at: terms(values, moved.iloc[at]),
        moved[name].to_numpy(float),
        column.to_numpy(float),
    )
    if steep.any() or not (setting or changes[:, own].any()):
        raise ValueError(
            f"The terms change with {name!r} in steps, or infinitely fast as a root does at zero, "
            "so its derivative says nothing. Make the steps a column of the table and fit again, "
            "or compare rows with predict."
        )
    step = _STEP * column.std()
    yield _Change({}, terms(moved[name]) - step / 2 * changes, changes, step)
