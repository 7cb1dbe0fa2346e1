"""The three ways to pass data: arrays, a table of covariates, and a formula with its table."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.columns import gaps_of, holds_numbers
from jqvp.data.design import DesignSpec
from jqvp.data.factors import Factor
from jqvp.data.recipe import fit_recipe
from jqvp.data.tables import as_array, as_matrix, as_pandas, as_table, as_vector, require_columns
from jqvp.data.wording import rows

# From version 3, pandas copies a table's data by itself when the user changes the original.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Source:
    """The data as they came, gaps and all.

    Attributes:
        y: The response, or a formula's way to make it.
        response: Its name.
        X: A matrix, or a table, whose text and categorical columns become dummies.
        products: The factors of each term.
    """

    y: np.ndarray | Factor
    response: str
    X: np.ndarray | pd.DataFrame
    products: list[list[Factor]]

    @property
    def table(self) -> pd.DataFrame | None:
        return self.X if isinstance(self.X, pd.DataFrame) else None

    @property
    def variables(self) -> tuple[str, ...]:
        names = (name for factors in self.products for f in factors for name in f.variables)
        return tuple(dict.fromkeys(names))

    def gaps(self) -> dict[str, np.ndarray]:
        """Mark the missing values of each column in use."""
        if self.table is None:
            gaps = dict(zip(self.variables, np.isnan(self.X).T, strict=True))
        else:
            outcome = self.y.variables if isinstance(self.y, Factor) else ()
            gaps = {name: gaps_of(self.table[name]) for name in outcome + self.variables}
        if isinstance(self.y, Factor):
            return gaps
        return {
            self.response + " (the response)" * (self.response in gaps): np.isnan(self.y),
            **gaps,
        }

    def keep(self, kept: np.ndarray | None, index: pd.Index) -> "Source":
        """Some of the rows, or all, safe from later changes to the user's table."""
        X: Any = self.X if kept is None else self.X[kept]
        if self.table is not None:
            X = X.copy(deep=not _COPIES_ON_WRITE)
            X.index = index
        return replace(
            self, X=X, y=self.y if kept is None or isinstance(self.y, Factor) else self.y[kept]
        )

    def build(self) -> tuple[np.ndarray, np.ndarray, DesignSpec, pd.DataFrame | None]:
        """The response, covariates, design and table."""
        y, table, names, outcome = self.y, self.table, self.variables, None
        if isinstance(y, Factor):
            outcome, values = y.fit(table, as_response=True)
            y = values.data[:, 0]
        elif table is None or all(holds_numbers(table[name]) for name in names):
            X = self.X if table is None else as_matrix(table[list(names)])
            return y, X, DesignSpec(names, self.response, table is not None, names), table
        recipe, X = fit_recipe(self.products, table)
        return y, X, DesignSpec(recipe.names, self.response, True, names, recipe, outcome), table


def read_source(y: Any, X: Any, reserved: Collection[str]) -> Source:
    """Tell the three ways apart, and check shapes and names.

    Args:
        y: The response, or a formula.
        X: The covariates, or the formula's table.
        reserved: The columns of weights, groups or limits, which are covariates only by name.
    """
    table = as_table(X)
    if table is not None and len(table) == 0 and table.shape[1] > 0:
        raise ValueError("The table has no rows.")
    if isinstance(y, str):
        if table is None:
            raise TypeError(
                f"A formula needs a table as the second argument, such as a pandas or polars "
                f"DataFrame; got {type(X).__name__}."
            )
        from jqvp.data.formula import parse_formula

        outcome, products = parse_formula(y, table, reserved)
        return Source(outcome, outcome.name, table, products)
    if isinstance(X, str):
        raise TypeError("The formula comes first and its table second: sample('y ~ x', table).")

    y = as_pandas(y)
    name = y.columns[0] if isinstance(y, pd.DataFrame) and y.shape[1] else getattr(y, "name", None)
    response = "y" if name in (None, "") else str(name)
    y = as_vector(y, "y")
    if len(y) == 0:
        raise ValueError("y has no rows.")
    if X is None or (table is not None and table.shape == (0, 0)):
        X, table = np.empty((len(y), 0)), None
    if table is None:
        matrix = _matrix(X, len(y))
        return Source(y, response, matrix, [[Factor(f"x{j}")] for j in range(matrix.shape[1])])
    _require_rows(table.shape, len(y))
    variables = [column for column in table.columns if column not in reserved]
    require_columns(table, variables, "X")
    return Source(y, response, table, [[Factor(name)] for name in variables])


def _matrix(X: Any, n_rows: int) -> np.ndarray:
    matrix = as_array(X, "X")
    if matrix.ndim > 2:
        raise ValueError(
            f"X must be a matrix of rows by covariates; its shape is {matrix.shape}. For many "
            "data sets at once, use jqvp.sample_many."
        )
    _require_rows(matrix.shape, n_rows)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _require_rows(shape: tuple[int, ...], n_rows: int) -> None:
    if shape[0] != n_rows:
        hint = " Transpose X: it needs one row for each value of y." if shape[-1] == n_rows else ""
        raise ValueError(f"y has {rows(n_rows)}, but X has {shape[0]:,} (shape {shape}).{hint}")
