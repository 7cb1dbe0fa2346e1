"""One ingredient of a term: a column or an expression, holding numbers or categories."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.categories import Label, category_codes, coding, find_categories
from jqvp.data.columns import as_numbers, holds_numbers
from jqvp.data.expressions import Categories, Expression
from jqvp.data.wording import listed, rows
from jqvp.errors import warn


class Values(NamedTuple):
    """A factor on some rows: numbers (n, fields), or the codes (n,) of its categories."""

    data: np.ndarray
    fields: tuple[str, ...] = ()
    contrasts: Any = None

    @property
    def undefined(self) -> np.ndarray:
        """Mark the rows that have no finite value."""
        return self.data < 0 if self.data.ndim == 1 else ~np.isfinite(self.data).all(axis=1)


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor, before or after it has met the rows of the fit.

    Attributes:
        name: As the user wrote it.
        expression: How to compute it; None if it is the column of that name.
        categories: Those of the fit, if it is categorical.
    """

    name: str
    expression: Expression | None = None
    categories: tuple[Label, ...] | None = None

    @property
    def parts(self) -> tuple["Factor", ...]:
        """The factors whose expressions it evaluates."""
        return (self,)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.expression.variables if self.expression else (self.name,)

    def fit(self, table: pd.DataFrame, as_response: bool = False) -> tuple["Factor", Values]:
        """Learn categories, knots and so on from complete rows, and evaluate on those."""
        expression, raw = (
            self.expression.fit(table) if self.expression else (None, table[self.name])
        )
        fitted = replace(self, expression=expression)
        if not as_response:
            fitted = replace(fitted, categories=self._find_categories(raw, len(table)))
        values = fitted._values(raw, len(table))
        if values.undefined.any():
            raise ValueError(
                f"{self._undefined(values, table)}. Correct or remove those rows"
                + (", or change the transform." if self.expression else ".")
            )
        if as_response and values.data.shape[1] != 1:
            raise ValueError(f"The response must be one column, and {self.name!r} is several.")
        fitted._require_row_by_row(table, values)
        return fitted, values

    def evaluate(self, table: pd.DataFrame) -> Values:
        """Evaluate on new complete rows, with NaN and a warning where a transform has no value."""
        raw = self.expression.evaluate(table) if self.expression else table[self.name]
        values = self._values(raw, len(table))
        if self.expression and values.undefined.any():
            warn(f"{self._undefined(values, table)}. The results for those rows are NaN.")
        return values

    def spans_intercept(self, values: Values) -> bool:
        """Whether its columns add up to one, as dummies and some spline bases do."""
        if self.categories is not None:
            return True
        return len(values.fields) > 1 and np.allclose(values.data.sum(axis=1), 1, rtol=0)

    def width(self, values: Values) -> int:
        """The most columns that it can give."""
        return values.data.shape[1] if self.categories is None else len(self.categories)

    def columns(self, values: Values, reduced: bool) -> tuple[list[str], Any]:
        """Names and values of its columns, sparse for categories; one fewer if `reduced`."""
        from scipy import sparse

        if self.categories is None:
            names = [f"{self.name}[{field}]" for field in values.fields] or [self.name]
            return names[int(reduced) :], values.data[:, int(reduced) :]
        names, matrix = coding(self.categories, values.contrasts, self.name, reduced)
        return names, sparse.csr_matrix(matrix)[values.data].tocsc()

    def to_record(self) -> dict[str, Any]:
        """Plain values for JSON."""
        expression = self.expression and self.expression.to_record()
        return {"name": self.name, "expression": expression, "categories": self.categories}

    @classmethod
    def from_record(cls, record: dict[str, Any], table: pd.DataFrame | None) -> "Factor":
        """Undo `to_record`."""
        expression, categories = record["expression"], record["categories"]
        return cls(
            record["name"],
            None
            if expression is None
            else Expression.from_record(record["name"], expression, table),
            None if categories is None else tuple(categories),
        )

    def _find_categories(self, raw: Any, n_rows: int) -> tuple[Label, ...] | None:
        if isinstance(raw, Categories):
            return find_categories(self._series(raw.values, n_rows), self.name, True, raw.levels)
        if isinstance(raw, dict) or np.ndim(raw) == 2:
            return None
        column = self._series(raw, n_rows)
        return None if holds_numbers(column) else find_categories(column, self.name, False, None)

    def _values(self, raw: Any, n_rows: int) -> Values:
        if self.categories is not None:
            given = raw if isinstance(raw, Categories) else Categories(raw)
            codes = category_codes(self._series(given.values, n_rows), self.name, self.categories)
            return Values(codes, (), given.contrasts)
        if isinstance(raw, Categories):
            raise ValueError(f"The response must be a number, and {self.name!r} is a category.")
        fields, columns = _split(raw)
        numbers = [as_numbers(self._series(column, n_rows), self.name) for column in columns]
        return Values(np.array(numbers).T, fields)

    def _series(self, raw: Any, n_rows: int) -> pd.Series:
        raw = getattr(raw, "__wrapped__", raw)
        if np.shape(raw) != (n_rows,):
            raise ValueError(
                f"{self.name!r} must give one value for each of {rows(n_rows)}, but its shape is "
                f"{np.shape(raw)}."
            )
        return pd.Series(raw)

    def _require_row_by_row(self, table: pd.DataFrame, values: Values) -> None:
        """Refuse an expression like x - x.mean(), which would mean something else on new rows."""
        if self.expression is None or self.expression.portable:
            return
        for part in (slice(len(table) // 2, None), slice(0, 1), slice(-1, None)):
            piece, expected = table.iloc[part], values.data[part]
            try:
                again = self._values(self.expression.evaluate(piece), len(piece)).data
            except ValueError:
                again = np.empty(0)
            noise = 1e-9 * np.ptp(values.data)
            if again.shape != expected.shape or not np.allclose(again, expected, 1e-12, noise):
                raise ValueError(
                    f"The value of {self.name!r} in a row depends on the other rows, so it would "
                    "be wrong for new data. Use center() or scale(), which remember the fit's "
                    "rows, or add it to the table as a column."
                )

    def _undefined(self, values: Values, table: pd.DataFrame) -> str:
        at = int(values.undefined.argmax())
        inputs = ", ".join(f"{name} is {listed([table[name].iloc[at]])}" for name in self.variables)
        return (
            f"{self.name!r} is NaN or infinite in {rows(values.undefined.sum())}, first at row "
            f"{listed([table.index[at]])}, where {inputs}"
        )


def _split(raw: Any) -> tuple[tuple[str, ...], list[Any]]:
    """The labels and the columns of a value that may have several."""
    if isinstance(raw, dict | pd.DataFrame):
        return tuple(map(str, raw)), [raw[field] for field in raw]
    if np.ndim(raw) != 2:
        return (), [raw]
    labels = getattr(getattr(raw, "__formulaic_metadata__", None), "column_names", None)
    columns = list(np.asarray(raw).T)
    return tuple(map(str, labels or range(len(columns)))), columns
