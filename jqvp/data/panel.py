"""The groups of a panel: which rows share an effect, and regressions on the groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from jqvp.data.elimination import solve
from jqvp.data.outliers import gap
from jqvp.data.tables import named_column
from jqvp.data.weights import standardised

# The columns whose combinations make each set of groups.
GroupColumns = tuple[tuple[str, ...], ...]
_ABSORBED = 1e-10  # the share of a column's variance that is left within the groups
_REACH = 2.0  # in 90th percentiles of the residuals: the pilot gives less weight to rows beyond
_MOST_STEPS = 12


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


def parents(inner: np.ndarray, outer: np.ndarray) -> np.ndarray | None:
    """For each group of one set, the group of another in which it lies; None unless nested."""
    found = np.zeros(inner.max() + 1, outer.dtype)
    found[inner] = outer
    return found if (found[inner] == outer).all() else None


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

        starts, length = np.cumsum([0, *self.sizes]), len(weights)
        places = np.column_stack(self.codes) + starts[:-1]
        ends = places.shape[1] * np.arange(length + 1)
        members = sparse.csr_array((np.ones(places.size), places.ravel(), ends))
        columns = np.subtract(columns, columns[weights.argmax()], order="C")
        columns[weights == 0] = 0
        columns -= weights @ columns / weights.sum()
        sums, totals = members.T @ (weights[:, None] * columns), members.T @ weights
        if len(self.codes) == 1:
            return self._centred([sums / np.where(totals > 0, totals, 1)[:, None]], weights)
        gram = members.T @ (sparse.diags_array(weights) @ members)
        effects = solve(gram, sums, 1e-11 * np.sqrt(weights @ columns**2 * totals.max()))
        return self._centred(np.split(effects, starts[1:-1]), weights)

    def _centred(self, effects: list[np.ndarray], weights: np.ndarray) -> list[np.ndarray]:
        """Effects (G, n) with the same differences between rows, and means of zero.

        Only the sum of two sets' means is known in each connected set, so they get half each.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        totals, used, sizes = self.totals(weights), weights > 0, self.sizes
        for a, b in combinations(range(len(effects)), 2):
            size, ends = sizes[a] + sizes[b], (self.codes[a][used], sizes[a] + self.codes[b][used])
            count, labels = connected_components(coo_array((used[used], ends), (size, size)))
            mass = np.r_[totals[a], totals[b]]
            shares = mass / np.where(mass > 0, np.bincount(labels, mass)[labels], 1)
            means = coo_array((shares, (labels, np.arange(size))), (count, size)).tocsr()
            excess = (means @ np.vstack([effects[a], -effects[b]]))[labels]
            effects[a], effects[b] = (
                effects[a] - excess[: sizes[a]],
                effects[b] + excess[sizes[a] :],
            )
        return [own - its @ own / its.sum() for own, its in zip(effects, totals, strict=True)]

    def within(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns less their effects, which leaves their overall means."""
        return columns - self.to_rows(self.regress(columns, weights))

    def absorbs(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Mark the columns that the effects explain in full."""
        within = self.within(standardised(columns, weights)[0], weights)
        return weights @ within**2 < _ABSORBED * weights.sum()

    def varies(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Mark the rows whose y is not constant in any of their groups. Only they show noise."""
        counted = pd.Series(np.where(weights > 0, y, np.nan))
        groups = (counted.groupby(codes) for codes in self.codes)
        return np.all([own.transform("max") > own.transform("min") for own in groups], axis=0)

    def with_pilot(self, y: np.ndarray, X: np.ndarray, weights: np.ndarray) -> "Panel":
        """With rough effects, from reweighted least squares in which far rows have little say.

        Each step fits the slopes and all the effects together. Whatever its weights, it then errs
        on clean data by about the noise, however large those are or however skewed the covariates.
        """
        used, varying, first = weights > 0, self.varies(y, weights), self.by_size[0]
        effects = [np.zeros(size) for size in self.sizes]
        effects[first] = medians(np.where(used, y, np.nan), self.codes[first])
        residuals = np.where(used, y - self.to_rows(effects), 0)
        # Covariates that could fit half the rows would leave no residuals to measure.
        X = standardised(X if 1 + X.shape[1] <= weights.sum() / 2 else X[:, :0], weights)[0]
        for _ in range(_MOST_STEPS):
            sizes = abs(residuals[varying & (residuals != 0)])
            if not sizes.size:
                break
            each = np.ones(len(sizes))
            reach = _REACH * np.quantile(sizes[sizes <= gap(sizes, each, each)], 0.9)
            bounds = np.maximum(abs(residuals), reach)
            steps, change = self._fit(residuals, X, weights * (reach / bounds) ** 2)
            effects = [old + step for old, step in zip(effects, steps, strict=True)]
            residuals = residuals - used * change
            if (abs(used * change) < 0.1 * bounds).all():
                break
        pilot = self._centred([own[:, None] for own in effects], weights)
        return replace(self, pilot=tuple(own[:, 0] for own in pilot))

    def _fit(
        self, y: np.ndarray, X: np.ndarray, weights: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The effects and fitted values of least squares on the groups and standardised columns."""
        columns, roots = np.column_stack([y, X]), np.sqrt(weights)
        centres = self.regress(columns, weights)
        within = columns - self.to_rows(centres)
        design = np.column_stack([roots, roots[:, None] * within[:, 1:]])
        intercept, *slopes = np.linalg.lstsq(design, roots * within[:, 0], rcond=1e-8)[0]
        effects = [own[:, 0] - own[:, 1:] @ slopes for own in centres]
        return effects, intercept + X @ slopes + self.to_rows(effects)


def medians(y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each group's median. Between two middle rows, it is the value nearest to that of all rows."""
    groups = pd.Series(y).groupby(codes)
    low, high = (groups.quantile(0.5, side).to_numpy() for side in ("lower", "higher"))
    return np.nan_to_num(np.clip(np.nanmedian(y), low, high))
