"""The weights of the rows on which a fit is scored."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.tables import as_table, as_vector, named_column, own_index
from jqvp.data.weights import Weighting, checked_weights, weighting_of
from jqvp.errors import warn
from jqvp.results import checks


class RowWeights(NamedTuple):
    """The weight of each row, and whether those count rows or only compare them."""

    values: np.ndarray
    counted: bool

    @property
    def size(self) -> float:
        """The number of unweighted rows that would give a mean as precisely."""
        total = self.values.sum()
        return float(total if self.counted else total**2 / (self.values**2).sum())


def weighting(design: DesignSpec, data: Dataset | None) -> Weighting | None:
    """How a fit was weighted. Older files say so only in their data."""
    if design.weighting is None and data is not None:
        return weighting_of(data.weight_kind, data.weights, data.table)
    return design.weighting


def row_weights(
    design: DesignSpec, data: Dataset | None, X_new: Any, given: Any, count: int
) -> RowWeights:
    """Weigh `count` rows as the fit weighed its own.

    Args:
        design: The fit's.
        data: Its rows, if it has them.
        X_new: The rows to weigh, or None for its own.
        given: A column's name or a weight for each row, of the fit's kind; False for equal
            weights; or None for the column that held the fit's weights.
        count: The number of rows.
    """
    own, equal = weighting(design, data), RowWeights(np.ones(count), False)
    if given is False:
        return equal
    if X_new is None:
        assert data is not None
        if given is None:
            return RowWeights(data.weights, data.weight_kind == "freq")
        X_new = pd.DataFrame(index=data.index) if data.table is None else data.table
    if given is None:
        if own is None:
            return equal
        if own.column is None or design.table_with(X_new, [own.column]) is None:
            warn(
                "The fit is weighted, but these rows were scored with equal weights"
                f"{f', since they have no column {own.column!r}' if own.column else ''}. Give "
                "theirs as weights=, or pass weights=False."
            )
            return equal
        given = own.column
    if isinstance(given, str):
        table = design.table_with(X_new, [given])
        column = named_column(as_table(X_new) if table is None else table, given, "weights")
        given = as_vector(column, "weights")
    values = checks.row_values("weights", given, count, own_index(X_new))
    if not np.isfinite(values).all():
        raise ValueError("Some of these rows have no finite weight. Drop those first.")
    kind = "sampling" if own is None else own.kind
    return RowWeights(checked_weights(values, kind), kind == "freq")
