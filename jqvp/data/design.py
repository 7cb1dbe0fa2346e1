"""What a fit remembers of its columns, so that new rows are read as the fitted ones were."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.censoring import Limits, read_limits
from jqvp.data.checks import refuse_infinite
from jqvp.data.columns import gaps_of
from jqvp.data.curves import Curve
from jqvp.data.estimability import NullSpace
from jqvp.data.factors import Factor
from jqvp.data.panel import GroupColumns, set_name
from jqvp.data.recipe import Recipe
from jqvp.data.tables import as_array, as_matrix, as_table, own_index, require_columns
from jqvp.data.weights import Weighting
from jqvp.data.wording import choices, listed
from jqvp.errors import warn

_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class DesignSpec:
    """The names of a fit's columns, and the way to make them.

    Attributes:
        terms: The names of the K columns of X.
        response: The name of y.
        labelled: Whether the covariates came from a table.
        variables: The table's columns from which the terms are made.
        recipe: How they are made; None if the terms are the variables as they stand.
        outcome: How a formula makes y.
        indexed: Whether the rows came with labels of their own.
        group_columns: For each set of group effects, the columns that tell a row's group.
        random_columns: Likewise for each term re(g).
        limits: The lower and upper limit of a censored response.
        null_space: What the fitted rows cannot estimate.
        weighting: Where new rows have their weights, if the fit had any.
    """

    terms: tuple[str, ...]
    response: str
    labelled: bool
    variables: tuple[str, ...]
    recipe: Recipe | None = None
    outcome: Factor | None = None
    indexed: bool = False
    group_columns: GroupColumns = ()
    random_columns: GroupColumns = ()
    limits: Limits | None = None
    null_space: NullSpace = field(default_factory=NullSpace)
    weighting: Weighting | None = None

    def __post_init__(self) -> None:
        repeated = [term for term, count in Counter(self.terms).items() if count > 1]
        if repeated:
            raise ValueError(f"Two terms would be named {listed(repeated)}. Rename a column.")

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the sets of group effects."""
        return tuple(map(set_name, self.group_columns))

    @property
    def random(self) -> tuple[str, ...]:
        """The names of the terms re(g)."""
        return tuple(f"re({set_name(columns)})" for columns in self.random_columns)

    @property
    def left_out(self) -> tuple[str, ...]:
        """The formula's columns that are constant, or that a panel's effects absorb."""
        terms = set(self.terms)
        return tuple(name for name in self.recipe.names if name not in terms) if self.recipe else ()

    @property
    def curves(self) -> tuple[Curve, ...]:
        """The formula's terms s(...)."""
        return tuple(f for f in self.recipe.factors if isinstance(f, Curve)) if self.recipe else ()

    @property
    def penalised(self) -> tuple[str, ...]:
        """The names of the terms that have a prior of their own."""
        return (*(curve.name for curve in self.curves), *self.random)

    @cached_property
    def spline_widths(self) -> tuple[int, ...]:
        """How many columns each of the curves' splines has. They are the last columns of X."""
        names = (own for curve in self.curves for own in curve.column_names)
        return tuple(filter(None, (len(self.columns_named(own)) for own in names)))

    @property
    def linear(self) -> int:
        """How many columns come before those, and have the model's own prior."""
        return len(self.terms) - sum(self.spline_widths)

    @property
    def portable(self) -> bool:
        """Whether a file holds all that it takes to make the columns."""
        return not (self.recipe and _own_code(self.recipe.factors))

    def as_table(self, X_new: Any) -> pd.DataFrame | None:
        """New rows as a table, unless they are an array."""
        return as_table(self._as_rows(X_new))

    def table_with(self, X_new: Any, names: Sequence[str]) -> pd.DataFrame | None:
        """New rows as a table, if they have any of these columns, or such levels in their index."""
        if isinstance(X_new, pd.Series) and set(names) & set(X_new.index):
            X_new = X_new.to_frame().T.infer_objects()
        table = self.as_table(X_new)
        has = table is not None and set(names) & {*table.columns, *table.index.names}
        return table if has else None

    def encode(self, X_new: Any) -> tuple[np.ndarray, pd.Index | None]:
        """Make the K columns for new rows.

        Returns:
            The matrix, with a row of NaN for each incomplete row, and the rows' labels if they
            came as a table.
        """
        X, index = self.encode_all(X_new)
        return X[:, : len(self.terms)], index

    def encode_all(self, X_new: Any) -> tuple[np.ndarray, pd.Index | None]:
        """As `encode`, followed by the columns `left_out`, which are NaN if the rows lack them."""
        X_new = self._as_rows(X_new)
        table = as_table(X_new)
        if table is None:
            X, index = self._by_position(X_new), own_index(X_new)
        elif self.labelled or set(self.variables) <= set(table.columns):
            X, index = self._by_name(table), table.index
        else:
            X, index = self._by_position(as_matrix(table)), table.index
        terms = X[:, : len(self.terms)]
        refuse_infinite(terms, self.terms, pd.RangeIndex(len(X)) if index is None else index)
        X[np.isnan(terms).any(axis=1)] = np.nan
        return X, index

    def encode_response(self, table: Any) -> np.ndarray:
        """The response for new rows, transformed as in the fit, with NaN where it is missing."""
        frame = as_table(table)
        if frame is None:
            raise TypeError(f"The response {self.response!r} can only be looked up in a table.")
        outcome = self.outcome or Factor(self.response)
        require_columns(frame, outcome.variables, "For the response, the new table")
        complete = _complete(frame, outcome.variables)
        y = np.full(len(frame), np.nan)
        if complete.any():
            y[complete] = outcome.evaluate(frame[complete]).data[:, 0]
        refuse_infinite(y[:, None], [self.response], frame.index)
        return y

    def positions(self, names: str | int | Iterable[str | int]) -> tuple[int, ...]:
        """The columns meant by terms, by the variables or factors behind them, or by positions.

        A variable means every column that is made from it, and "[x]" means the column x alone.
        """
        wanted = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        return tuple(dict.fromkeys(j for name in wanted for j in self._positions(name)))

    def columns_named(self, names: Iterable[str]) -> list[int]:
        """The positions of those of a recipe's columns that were not left out."""
        wanted = set(names)
        return [j for j, term in enumerate(self.terms) if term in wanted]

    def alone(self, name: str | int) -> str | int:
        """The spelling that means just the column of this name, if there is one."""
        return f"[{name}]" if name in self.terms and len(self._positions(name)) > 1 else name

    def to_json(self) -> str:
        """The design as text. Warns if a formula holds code that a loaded fit will not run."""
        if unsaved := _own_code([*(self.recipe.factors if self.recipe else ()), self.outcome]):
            warn(
                f"{listed(unsaved)} uses code beyond the listed transforms, and a file holds no "
                "code. The loaded fit will have all its draws and tables, but cannot compute that "
                "for new rows. To keep this ability, add it to the table as a column and refit."
            )
        return self._text()

    def with_types_of(self, table: pd.DataFrame) -> "DesignSpec":
        """A loaded design, told by the fit's table which columns were booleans."""
        return self.from_json(self._text(), table)

    def _text(self) -> str:
        return json.dumps(
            {
                "version": _FORMAT_VERSION,
                "terms": self.terms,
                "response": self.response,
                "labelled": self.labelled,
                "indexed": self.indexed,
                "variables": self.variables,
                "recipe": self.recipe and self.recipe.to_record(),
                "outcome": self.outcome and self.outcome.to_record(),
                "null_space": self.null_space.to_record(),
            }
            | ({"groups": self.group_columns} if self.group_columns else {})
            | ({"random": self.random_columns} if self.random_columns else {})
            | ({"limits": self.limits} if self.limits else {})
            | ({"weighting": self.weighting} if self.weighting else {})
        )

    @classmethod
    def from_json(cls, text: str, table: pd.DataFrame | None = None) -> "DesignSpec":
        """Read a design. Runs no code, and refuses a formula that goes beyond the listed kind."""
        try:
            record = json.loads(text)
            if record["version"] != _FORMAT_VERSION:
                raise ValueError(
                    f"The stored design has version {record['version']}, and this jqvp reads "
                    f"version {_FORMAT_VERSION}. Upgrade jqvp."
                )
            space = record.get("null_space")
            return cls(
                terms=tuple(record["terms"]),
                response=record["response"],
                labelled=record["labelled"],
                variables=tuple(record["variables"]),
                recipe=record["recipe"] and Recipe.from_record(record["recipe"], table),
                outcome=record["outcome"] and Factor.from_record(record["outcome"], table),
                indexed=record["indexed"],
                group_columns=tuple(map(tuple, record.get("groups", ()))),
                random_columns=tuple(map(tuple, record.get("random", ()))),
                limits=read_limits(record.get("limits")),
                null_space=NullSpace.from_record(space) if space else NullSpace(),
                weighting=Weighting(*record["weighting"]) if "weighting" in record else None,
            )
        except (
            json.JSONDecodeError,
            AttributeError,
            LookupError,
            TypeError,
            RecursionError,
        ) as error:
            raise ValueError(f"The stored design is damaged ({error!r}).") from error

    def _as_rows(self, X_new: Any) -> Any:
        """Make a table of a list of records, or of one row such as table.iloc[0]."""
        if isinstance(X_new, list) and X_new and isinstance(X_new[0], dict):
            return pd.DataFrame(X_new)
        if not isinstance(X_new, pd.Series) or X_new.name in self.variables:
            return X_new
        is_row = len(self.variables) > 1 or any(name in X_new.index for name in self.variables)
        return X_new.to_frame().T.infer_objects() if is_row else X_new

    def _by_name(self, table: pd.DataFrame) -> np.ndarray:
        if self.recipe is None:
            require_columns(table, self.variables, "The new table")
            return as_matrix(table[list(self.variables)])
        recipe = _needed(self.recipe, set(self.terms), set(table.columns))
        variables = dict.fromkeys(name for factor in recipe.factors for name in factor.variables)
        require_columns(table, variables, "The new table")
        names, complete = self.terms + self.left_out, _complete(table, variables)
        made = np.isin(names, recipe.names)
        X = np.full((len(table), len(names)), np.nan)
        if complete.any():
            X[np.ix_(complete, made)] = recipe.encode(table[complete], list(compress(names, made)))
        return X

    def _by_position(self, X_new: Any) -> np.ndarray:
        if self.terms != self.variables or self.left_out:
            raise TypeError(
                f"This fit makes its terms from the columns {listed(self.variables)}, so new rows "
                "must come as a table or a dict with those names."
            )
        n_terms = len(self.terms)
        X = as_array([X_new] if np.isscalar(X_new) else X_new, "X_new")
        shape = X.shape
        if X.ndim == 1:
            X = X[:, None] if n_terms == 1 else X[None, :]
        if X.ndim != 2 or X.shape[1] != n_terms:
            raise ValueError(
                f"New rows need one column for each of the fit's {n_terms} covariates, and no "
                f"intercept; their shape is {shape}."
            )
        return X

    def _positions(self, name: Any) -> list[int]:
        if isinstance(name, Integral) and not isinstance(name, bool):
            if not 0 <= int(name) < len(self.terms):
                raise ValueError(
                    f"There is no covariate {name}: the {len(self.terms)} are numbered from 0."
                )
            return [int(name)]
        if name in self.terms and name not in self.variables:
            return [self.terms.index(name)]
        made = self.recipe.made_from(str(name)) if self.recipe else set()
        found = [j for j, term in enumerate(self.terms) if term in made or term == name]
        found = found or [j for j, term in enumerate(self.terms) if f"[{term}]" == name]
        if made and not found:
            why = "does not vary within the groups" if self.groups else "is constant"
            raise ValueError(f"{name!r} was left out of the fit, since it {why}. Name another.")
        if not found and (name in self.random or (name,) in self.random_columns):
            raise ValueError(f"{name!r} has random effects, and no slope. See group_effects().")
        if not found:
            known = dict.fromkeys(self.terms + self.variables)
            raise ValueError(
                f"The fit has no covariate {name!r}. {choices(str(name), known, 'covariates')}"
            )
        return found


def _own_code(factors: Iterable[Factor | None]) -> list[str]:
    parts = (part for factor in factors if factor for part in factor.parts)
    return [*dict.fromkeys(f.name for f in parts if f.expression and not f.expression.portable)]


def _needed(recipe: Recipe, terms: set[str], columns: set[str]) -> Recipe:
    """The recipe less any product that gives no term and reads more than these columns."""
    wanted = [
        not terms.isdisjoint(names)
        or all(columns.issuperset(recipe.factors[at].variables) for at, _ in block)
        for block, names in zip(recipe.blocks, recipe.block_names, strict=True)
    ]
    blocks = list(compress(recipe.blocks, wanted))
    place = {at: new for new, at in enumerate(sorted({at for block in blocks for at, _ in block}))}
    return Recipe(
        tuple(recipe.factors[at] for at in place),
        tuple(tuple((place[at], reduced) for at, reduced in block) for block in blocks),
        tuple(compress(recipe.block_names, wanted)),
    )


def _complete(table: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
    complete = np.ones(len(table), dtype=bool)
    for name in names:
        complete &= ~gaps_of(table[name])
    return complete
