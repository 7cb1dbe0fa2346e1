"""The user's own columns behind the terms: set to other values (`at`), or split (`by`)."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.recipe import same_term
from jqvp.data.wording import choices, listed
from jqvp.errors import warn

Setting = dict[Hashable, Any]  # a value for each of some columns


def table_of(data: Dataset) -> pd.DataFrame:
    """The fitted rows as a table, even if they came as an array."""
    if data.table is None:
        return pd.DataFrame(data.X, columns=list(data.design.variables))
    return data.table


def typical_rows(data: Dataset, count: int) -> pd.DataFrame:
    """So many rows with each covariate at its median, or at its most common value."""

    def typical(column: pd.Series) -> Any:
        return column.quantile(0.5, "lower") if is_number(column) else column.mode().iloc[0]

    table = table_of(data)
    return pd.DataFrame({name: [typical(table[name])] * count for name in data.design.variables})


def encode_all(design: DesignSpec, rows: pd.DataFrame) -> np.ndarray:
    """The terms, and then the columns that were left out, for rows of such a table."""
    return design.encode_all(rows if design.labelled else rows.to_numpy())[0]


def along(design: DesignSpec, rows: pd.DataFrame, name: str) -> np.ndarray:
    """The terms of rows that differ in one covariate, with NaN in any that is not estimable."""
    space, X = design.null_space, encode_all(design, rows)
    moves = space.missed(np.column_stack([np.zeros(len(X)), X - X[0]])) & space.absorbed
    if moves.any():
        raise ValueError(f"The effect of {name!r} is not identified. {space.reason(moves)}")
    missed = space.missed(np.column_stack([np.ones(len(X)), X])) & ~space.absorbed
    if (lacking := missed.any(axis=1)).any():
        part = "The lines" if lacking.all() else "Parts of the lines"
        warn(
            f"{part} over {name!r} are not identified at these values of the other covariates, and "
            f"are not drawn. {space.reason(missed)} Choose other values with at=."
        )
    return np.where(lacking[:, None], np.nan, X[:, : len(design.terms)])


def variable_named(design: DesignSpec, name: Any, option: str) -> str:
    """The source column meant by its name, by a term made of it alone, or by its position."""
    if isinstance(name, str) and name in design.variables:
        return name
    if isinstance(name, int) and not isinstance(name, bool) and design.recipe is None:
        return design.terms[design.positions(name)[0]]
    for factor in design.recipe.factors if design.recipe else ():
        if len(factor.variables) == 1 and same_term(factor.name, str(name)):
            return factor.variables[0]
    raise ValueError(
        f"{option}={name!r} is not a covariate of this fit. "
        f"{choices(str(name), design.variables, 'covariates')}"
    )


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def distinct(column: pd.Series) -> pd.Series:
    """A column's values, once each and in order."""
    values = column.drop_duplicates()
    try:
        return values.sort_values().reset_index(drop=True)
    except TypeError:
        return values.sort_values(key=lambda mixed: mixed.astype(str)).reset_index(drop=True)


def is_discrete(design: DesignSpec, column: pd.Series) -> bool:
    """Whether a covariate has categories or only two values, and so nothing between them."""
    if not is_number(column) or (count := column.nunique()) <= 2:
        return True
    factors = design.recipe.factors if design.recipe else ()
    own = (factor for factor in factors if factor.variables == (column.name,))
    return any(len(factor.categories or ()) >= count for factor in own)


def require_within_groups(data: Dataset, name: str) -> None:
    """Refuse a covariate that does not vary within a panel's groups.

    Their effects hold its own, even where the formula has it only in a product.
    """
    design, panel, column = data.design, data.panel, table_of(data)[name]
    if panel is None or column.nunique() == 1:
        return
    own = pd.get_dummies(column) if is_discrete(design, column) else column.to_frame()
    if panel.absorbs(own.to_numpy(float), data.weights).all():
        raise ValueError(
            f"The effect of {name!r} is not identified, since the effects of "
            f"{listed(design.groups)} absorb it. summary() has the terms that were "
            f"fitted, and effects(x, by={name!r}) shows how it changes another's effect."
        )


def settings(design: DesignSpec, at: Mapping[str, Any] | None) -> list[Setting]:
    """Every combination of the values that `at` gives to some covariates."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must map columns to values, such as {{'age': [30, 50]}}, not {at!r}.")
    given = {}
    for name, values in (at or {}).items():
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if not values or any(
            not pd.api.types.is_scalar(v) and not isinstance(v, pd.Interval) for v in values
        ):
            raise ValueError(f"at needs a value or a list of values for {name!r}, not {values!r}.")
        if any(map(pd.isna, values)):
            raise ValueError(f"at has a missing value for {name!r}. Leave that value out.")
        given[variable_named(design, name, "at")] = values
    return [dict(zip(given, values, strict=True)) for values in product(*given.values())]


def with_values(rows: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """The rows with some columns set to one value each."""
    changed = rows.copy(deep=False)
    for name, value in setting.items():
        changed[name] = value
    return changed


def shown(value: Any) -> str:
    """A covariate's value in a label."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def names_of(by: Any) -> list[Any]:
    """The columns that `by` names, or whose positions it gives."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str | int) for name in names):
        raise TypeError("by must be the name of a column of the fit's table, or a list of names.")
    return list(dict.fromkeys(names))
