"""The products X'WX of a design that is mostly dummies, from each row's few nonzero entries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_FEWEST_COLUMNS = 32
_SCATTER_COST = 12  # of a product that is added at a scattered place, over one in a dense table


class Nonzeros(NamedTuple):
    """Each row's m entries in which it differs from the `origin`, the columns' commonest values.

    Attributes:
        columns: Those of each row's entries. A row that has fewer is filled up with zero `values`.
        chosen: The columns whose products are wanted.
    """

    origin: Float[Array, " K+1"]
    columns: Int[Array, "m T"]
    values: Float[Array, "m T"]
    chosen: Int[Array, " B"]

    @classmethod
    def of(cls, X: np.ndarray) -> "Nonzeros | None":
        """Those of a column of ones and the covariates (T, K); None if they save no time."""
        if X.shape[1] < _FEWEST_COLUMNS:
            return None
        design = np.vstack([np.ones(len(X)), X.T])
        origin = np.append(0, np.quantile(design[1:], 0.5, axis=1, method="lower"))
        entries = design - origin[:, None]
        count = np.count_nonzero(entries, axis=0).max()
        if _SCATTER_COST * count**2 > len(design) ** 2 / 4:  # Wide data go in blocks of half that.
            return None
        columns = np.argsort(entries == 0, axis=0, kind="stable")[:count].astype(np.int32)
        values, every = (
            np.take_along_axis(entries, columns, 0),
            np.arange(len(design), dtype=np.int32),
        )
        parts: Any = origin, columns, values, every
        return cls(*parts)

    def products(self, weights: Float[Array, "Q T"]) -> Float[Array, "Q B B"]:
        """X'WX for each row of weights."""
        size, (first, second) = len(self.origin), np.triu_indices(len(self.columns))
        places = self.columns[first] * size + self.columns[second]
        halves = jnp.asarray(np.where(first == second, 0.5, 1)[:, None], weights.dtype)
        terms = (halves * self.values[first] * self.values[second])[..., None] * weights.T[None]
        sums = jnp.zeros((size * size, len(weights)), weights.dtype)
        sums = sums.at[places].add(terms, mode="promise_in_bounds").reshape(size, size, -1)

        # A column is its entries plus its origin times the ones, which are column 0.
        origin = self.origin[self.chosen]
        with_ones = (sums[0] + sums[:, 0])[self.chosen] + origin[:, None] * sums[0, :1]
        half = (
            sums[self.chosen[:, None], self.chosen[None]] + origin[:, None, None] * with_ones[None]
        )
        return (half + half.swapaxes(0, 1)).transpose(2, 0, 1)
