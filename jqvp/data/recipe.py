"""How factors multiply into the columns of X."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.curves import Curve
from jqvp.data.factors import Factor, Values
from jqvp.data.limits import TooLarge, require_within
from jqvp.machine import available_memory

_FEWER = "Use fewer categories or interactions."

# The factors of one product: the position of each, and whether it drops a column.
Block = tuple[tuple[int, bool], ...]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Fitted factors, the products to take of them, and the names of each product's columns."""

    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]
    block_names: tuple[tuple[str, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of every column."""
        return tuple(name for names in self.block_names for name in names)

    def encode(self, table: pd.DataFrame, terms: Sequence[str]) -> np.ndarray:
        """The named columns, for new complete rows."""
        _, values = _within_room((f, f.evaluate(table)) for f in self.factors)
        _, X = _multiply_out(self.factors, values, self.blocks, len(table))
        position = {name: j for j, name in enumerate(self.names)}
        return X[:, [position[term] for term in terms]]

    def made_from(self, name: str) -> set[str]:
        """The columns that a variable or a factor enters, or that a product such as a:b gives."""
        made, wanted = set[str](), _parts(name)
        for block, names in zip(self.blocks, self.block_names, strict=True):
            factors = [self.factors[at] for at, _ in block]
            spellings = [":".join(f.name for f in factors), *(f.name for f in factors)]
            if wanted in map(_parts, [*spellings, *(v for f in factors for v in f.variables)]):
                made.update(names)
        return made

    def line_of(self, curve: Curve) -> list[str]:
        """The columns of a curve's straight line: x, and its products with the categories."""
        found, by = list[str](), curve.by.variables if curve.by else None
        for block, names in zip(self.blocks, self.block_names, strict=True):
            factors = [self.factors[at] for at, _ in block]
            others = [factor for factor in factors if factor.name != curve.x.name]
            if len(others) < len(factors) and all(other.variables == by for other in others):
                found += names
        return found

    def to_record(self) -> dict[str, Any]:
        """Plain values for JSON."""
        factors = [factor.to_record() for factor in self.factors]
        return {"factors": factors, "blocks": self.blocks, "block_names": self.block_names}

    @classmethod
    def from_record(cls, record: dict[str, Any], table: pd.DataFrame | None) -> "Recipe":
        """Undo `to_record`."""
        return cls(
            tuple(
                (Curve if "splines" in factor else Factor).from_record(factor, table)
                for factor in record["factors"]
            ),
            tuple(tuple((at, reduced) for at, reduced in block) for block in record["blocks"]),
            tuple(map(tuple, record["block_names"])),
        )


def same_term(first: str, second: str) -> bool:
    """Whether two names differ only in their spacing, or in the order of a product."""
    return _parts(first) == _parts(second)


def fit_recipe(products: list[list[Factor]], table: pd.DataFrame) -> tuple[Recipe, np.ndarray]:
    """Fit the factors of a formula's terms to complete rows, and make X."""
    distinct = list(dict.fromkeys(factor for product in products for factor in product))
    factors, values = _within_room(factor.fit(table) for factor in distinct)
    spanning = [f.spans_intercept(value) for f, value in zip(factors, values, strict=True)]
    position = {factor: at for at, factor in enumerate(distinct)}
    blocks = _full_rank_blocks([[position[f] for f in product] for product in products], spanning)
    names, X = _multiply_out(factors, values, blocks, len(table))
    return Recipe(factors, blocks, names), X


def _parts(name: str) -> list[str]:
    """A term's factors, in any order, and with any spacing and quotes inside their brackets."""
    plain = re.sub(r"\(.*?\)+", lambda found: re.sub(r"[\s'\"]", "", found[0]), name)
    return sorted(part.strip() for part in plain.replace("`", "").split(":"))


def _full_rank_blocks(products: list[list[int]], spanning: list[bool]) -> tuple[Block, ...]:
    """Decide where a categorical factor drops a column, once the terms are known to be few."""
    from jqvp.data.matrices import full_rank_blocks

    crossed = [sum(spanning[at] for at in factors) for factors in products]
    require_within(max(crossed, default=0), "categorical factors", "A term crosses", _FEWER)
    # A term has a column or more for each subset of its categorical factors.
    subsets: set[frozenset[int]] = set()
    for factors in products:
        choices = itertools.product(*([[at], []] if spanning[at] else [[at]] for at in factors))
        subsets.update(frozenset(itertools.chain(*choice)) for choice in choices)
        require_within(len(subsets), "columns", "The terms expand to at least", _FEWER)
    return tuple(map(tuple, full_rank_blocks(products, spanning)))


def _multiply_out(
    factors: Sequence[Factor], values: Sequence[Values], blocks: Sequence[Block], n_rows: int
) -> tuple[tuple[tuple[str, ...], ...], np.ndarray]:
    from jqvp.data.matrices import multiply_out

    widths = [factor.width(value) for factor, value in zip(factors, values, strict=True)]
    _require_room(n_rows, sum(math.prod(widths[at] for at, _ in block) for block in blocks))
    parts = dict.fromkeys(itertools.chain(*blocks))
    columns = {(at, reduced): factors[at].columns(values[at], reduced) for at, reduced in parts}
    names, matrix = multiply_out(blocks, columns, n_rows)
    X = matrix.toarray()
    for factor, value in zip(factors, values, strict=True):
        if factor.expression:  # A plain column's infinity is kept, so that it can be refused.
            X[value.undefined] = np.nan
    return tuple(map(tuple, names)), X


def _within_room(found: Iterable[tuple[Factor, Values]]) -> tuple[tuple[Factor, ...], list[Values]]:
    """Gather factors with their values, and stop as soon as they are too many columns."""
    factors, values, width = [], [], 0
    for factor, value in found:
        width += factor.width(value)
        _require_room(len(value.data), width)
        factors.append(factor)
        values.append(value)
    return tuple(factors), values


def _require_room(n_rows: int, n_columns: int) -> None:
    needed = 2 * 8 * n_rows * min(n_columns, 10**18)
    size = f"columns of {n_rows:,} rows need {needed / 1e9:,.2f} GB"
    require_within(n_columns, "columns", "The terms expand to about", f"So many {size}. {_FEWER}")
    if needed > 2**26 and needed > (free := available_memory()):
        raise TooLarge(f"The terms' {n_columns:,} {size}; {free / 1e9:,.1f} GB is free. {_FEWER}")
