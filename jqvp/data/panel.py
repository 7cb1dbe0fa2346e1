"""The groups of a panel: which rows share an effect, and regressions on the groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.pilot import median_regression
from jqvp.data.tables import named_column
from jqvp.data.weights import standardised, weighted_quantile

# The columns whose combinations make each set of groups.
GroupColumns = tuple[tuple[str, ...], ...]
_ABSORBED = 1e-10  # the share of a column's variance that is left within the groups
_CLIP = 2.0  # of the pilot's residuals, in their 90th percentiles


def set_name(columns: Sequence[str]) -> str:
    """As a formula writes it."""
    return ":".join(columns)


def group_labels(table: pd.DataFrame | None, columns: Sequence[str]) -> pd.DataFrame:
    """The columns, or levels of the index, that tell a row's group."""
    return pd.DataFrame({name: named_column(table, name, "a group").array for name in columns})


def as_index(labels: pd.DataFrame) -> pd.Index:
    """One label for each row, which is a tuple if there are several columns."""
    plain = pd.DataFrame({name: np.asarray(column) for name, column in labels.items()})
    return pd.MultiIndex.from_frame(plain) if plain.shape[1] > 1 else pd.Index(plain.iloc[:, 0])


def number_groups(labels: pd.DataFrame) -> np.ndarray:
    """Each row's group, from 0 in the order of appearance; −1 if its label is missing."""
    groups = labels.groupby(list(labels), sort=False, observed=True).ngroup()
    return groups.fillna(-1).to_numpy(int)


def lone_rows(codes: Sequence[np.ndarray], present: np.ndarray) -> np.ndarray:
    """The rows of groups with under two that are `present`, once all such rows are gone."""
    lone = np.zeros(len(present), bool)
    while True:
        counted = present & ~lone
        found = lone | np.any([np.bincount(own, counted)[own] < 2 for own in codes], axis=0)
        if (found == lone).all():
            return lone
        lone = found


@dataclass(frozen=True, eq=False)
class Panel:
    """One or more sets of groups, in the formula's order.

    Attributes:
        codes: For each set, each row's group.
        pilot: Rough effects (G,), in the units of y. The sampler sees y less these, so the rest of
            the fit measures y by its spread within the groups. They change no estimate.
    """

    codes: tuple[np.ndarray, ...]
    pilot: tuple[np.ndarray, ...] = ()

    @property
    def sizes(self) -> list[int]:
        """The number of groups in each set."""
        return [int(codes.max()) + 1 for codes in self.codes]

    @property
    def by_size(self) -> list[int]:
        """The positions of the sets, from that with most groups."""
        return np.argsort(np.negative(self.sizes), kind="stable").tolist()

    def totals(self, values: np.ndarray) -> list[np.ndarray]:
        """For each set, the sum over each group."""
        return [np.bincount(codes, values) for codes in self.codes]

    def to_rows(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of each row's effects, given (G, ...) for each set."""
        return np.sum([own[codes] for codes, own in zip(self.codes, effects, strict=True)], axis=0)

    def regress(self, columns: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """The least-squares effects (G, n) of each set on columns (T, n), with means of zero."""
        from scipy import sparse
        from scipy.sparse.linalg import cg

        starts, length = np.cumsum([0, *self.sizes]), len(weights)
        places = np.column_stack(self.codes) + starts[:-1]
        ends = places.shape[1] * np.arange(length + 1)
        members = sparse.csr_array((np.ones(places.size), places.ravel(), ends))
        columns = np.subtract(columns, columns[weights.argmax()], order="C")
        columns[weights == 0] = 0
        columns -= weights @ columns / weights.sum()
        sums, totals = members.T @ (weights[:, None] * columns), members.T @ weights
        inverse = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        effects = inverse[:, None] * sums
        if len(self.codes) > 1:
            gram = members.T @ (sparse.diags_array(weights) @ members)
            options: Any = {"M": sparse.diags_array(inverse), "rtol": 0, "maxiter": 5000}
            for j, size in enumerate(np.sqrt(weights @ columns**2 * totals.max())):
                effects[:, j] = cg(gram, sums[:, j], atol=1e-11 * size, **options)[0] if size else 0
        parts = zip(np.split(effects, starts[1:-1]), np.split(totals, starts[1:-1]), strict=True)
        return [own - total @ own / total.sum() for own, total in parts]

    def within(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns less their effects, which leaves their overall means."""
        return columns - self.to_rows(self.regress(columns, weights))

    def absorbs(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Mark the columns that the effects explain in full."""
        within = self.within(standardised(columns, weights)[0], weights)
        return weights @ within**2 < _ABSORBED * weights.sum()

    def with_pilot(self, y: np.ndarray, X: np.ndarray, weights: np.ndarray) -> "Panel":
        """With rough effects, on which an outlier has little more say than any other row."""
        y, X = np.where(weights > 0, y, np.nan), standardised(X, weights)[0]
        centres, effects = self.regress(X, weights), []
        design = np.column_stack([np.ones(len(y)), X - self.to_rows(centres)])
        for codes in self.codes:
            effects.append(pd.Series(y).groupby(codes).median().fillna(0).to_numpy())
            y = y - effects[-1][codes]
        residuals, slopes = np.nan_to_num(y), np.zeros(X.shape[1])
        for _ in range(3):
            residuals = residuals - weighted_quantile(residuals, weights, 0.5)
            line = median_regression(residuals, design, weights)
            residuals, slopes = residuals - design @ line, slopes + line[1:]
            reach = _CLIP * weighted_quantile(abs(residuals), weights, 0.9)
            steps = [s[:, 0] for s in self.regress(residuals.clip(-reach, reach)[:, None], weights)]
            residuals = residuals - self.to_rows(steps)
            effects = [old + step for old, step in zip(effects, steps, strict=True)]
        effects = [own - its @ slopes for own, its in zip(effects, centres, strict=True)]
        pairs = zip(effects, self.totals(weights), strict=True)
        return replace(self, pilot=tuple(own - total @ own / total.sum() for own, total in pairs))
