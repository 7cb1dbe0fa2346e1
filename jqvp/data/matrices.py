"""formulaic's model matrix, of factors that are already evaluated.

formulaic decides which columns a term needs, and multiplies them out. It is given values under
made-up names and no code, so nothing that a file holds can reach its evaluator.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from scipy import sparse


def full_rank_blocks(
    products: Sequence[Sequence[int]], spanning: Sequence[bool]
) -> list[list[tuple[int, bool]]]:
    """The products that span these with no redundant column, and which factors drop one in each.

    Args:
        products: The positions of each term's factors.
        spanning: Whether each factor's columns add up to the intercept.
    """
    stand_ins = {
        str(at): FactorValues(np.ones(1), kind="numerical", spans_intercept=spans)
        for at, spans in enumerate(spanning)
    }
    terms = [Term([Factor("1.0", eval_method="literal")]), *map(_term, products)]
    _, *structure = _materialise(terms, stand_ins, 1, output="numpy").model_spec.structure
    return [
        [(int(part.factor.expr), part.reduced) for part in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def multiply_out(
    products: Sequence[Sequence[Any]], columns: Mapping[Any, tuple[list[str], Any]], n_rows: int
) -> tuple[list[list[str]], sparse.csc_matrix]:
    """The names of each product's columns, and all the columns.

    Args:
        products: The keys in `columns` of each product's factors.
        columns: The names of each factor's columns, and their values, dense or sparse.
        n_rows: The number of rows.
    """
    factors = {
        str(key): FactorValues({}, kind="numerical", encoder=partial(_numbered, at, values))
        for at, (key, (_, values)) in enumerate(columns.items())
    }
    terms = map(_term, products)
    matrix = _materialise(terms, factors, n_rows, output="sparse", ensure_full_rank=False)

    def spell(keys: Sequence[Any], numbers: str) -> str:
        parts = zip(keys, numbers.split(":"), strict=True)
        return ":".join(columns[key][0][int(number.partition(".")[2])] for key, number in parts)

    made = zip(products, matrix.model_spec.structure, strict=True)
    return [[spell(keys, one) for one in term.columns] for keys, term in made], matrix.__wrapped__


def _term(keys: Iterable[Any]) -> Term:
    return Term(Factor(str(key), eval_method="lookup") for key in keys)


def _numbered(factor: int, values: Any, *_: Any, **__: Any) -> FactorValues:
    """Number the columns "factor.column", since formulaic silently merges two of one name."""
    columns = {f"{factor}.{j}": _sparse_column(values[:, j]) for j in range(values.shape[1])}
    return FactorValues(columns, format="{field}")


def _sparse_column(column: Any) -> sparse.csc_matrix:
    """Numbers are stored whole, which is much quicker than searching them for zeros."""
    if sparse.issparse(column):
        return column
    n_rows = len(column)
    return sparse.csc_matrix((column, np.arange(n_rows, dtype=np.int32), [0, n_rows]), (n_rows, 1))


def _materialise(
    terms: Iterable[Term], factors: Mapping[str, Any], n_rows: int, **options: Any
) -> Any:
    formula = SimpleFormula(list(terms), _ordering="none")
    spec = ModelSpec(formula, na_action="ignore", materializer="pandas", **options)
    return spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=factors)
