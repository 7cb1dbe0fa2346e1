"""What the fitted rows can estimate: the null space of the design, group effects included.

A combination of coefficients is estimable if it is orthogonal to that space (Searle 1971, ch. 5).
Of any other, the posterior says only what the prior or the order of the categories put there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np

from jqvp.data.checks import constant_columns
from jqvp.data.panel import Panel
from jqvp.data.weights import standardised
from jqvp.data.wording import listed

# The variance of a unit combination of standardised columns, below which it counts as constant.
_COLLINEAR = 1e-12
# A part in the null space that is this small beside the whole combination is rounding.
_NEGLIGIBLE = 1e-4

# For each set of a panel, each row's group; or None for the average group.
Codes = Sequence[np.ndarray | None]


def principal_axes(
    standard: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances and directions in which standardised columns vary, and those in which not."""
    scaled = standard * np.sqrt(weights / weights.sum())[:, None]
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    varying = variances >= _COLLINEAR
    return variances[varying], axes[:, varying], axes[:, ~varying]


def collinear_columns(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark the columns that are a linear combination of the others and the intercept."""
    return _involved(principal_axes(standardised(X, weights)[0], weights)[2])


class Split(NamedTuple):
    """Two of a panel's sets that fall apart, and the connected set of each of their groups."""

    first: int
    second: int
    of_first: np.ndarray
    of_second: np.ndarray


@dataclass(frozen=True, eq=False)
class ConnectedSets:
    """Groups that rows link, as movers link firms (Abowd, Creecy and Kramarz 2002).

    Within a connected set, a constant can pass from one set's effects to the other's.

    Attributes:
        splits: The pairs of sets with several connected sets.
        totals: If there are any, the weight of each group of each set.
    """

    splits: tuple[Split, ...] = ()
    totals: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, panel: Panel, weights: np.ndarray) -> "ConnectedSets":
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        splits, present = [], weights > 0
        for first, second in combinations(range(len(panel.codes)), 2):
            start, size = panel.sizes[first], panel.sizes[first] + panel.sizes[second]
            edges = panel.codes[first][present], start + panel.codes[second][present]
            graph = sparse.coo_array((weights[present], edges), (size, size))
            count, labels = connected_components(graph, directed=False)
            if count > 1:
                splits.append(Split(first, second, labels[:start], labels[start:]))
        return cls(tuple(splits), tuple(panel.totals(weights)) if splits else ())

    def of_groups(self, at: int) -> np.ndarray | None:
        """Number a set's groups so that those with one number can be compared; None if all can."""
        labels = [split.of_first for split in self._from(at)]
        return np.unique(labels, axis=1, return_inverse=True)[1].ravel() if labels else None

    def means(self, at: int, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The mean over the fitted rows of a set's values (G, ...), for each of its labels."""
        shares = self.totals[at] / np.bincount(labels, self.totals[at])[labels]
        means = np.zeros((labels.max() + 1, *values.shape[1:]))
        np.add.at(means, labels, (shares * values.T).T)
        return means

    def to_rows(self, effects: Sequence[np.ndarray], codes: Codes) -> Any:
        """The sum of each row's effects. The average group is that of the row's connected set."""
        total: Any = 0.0
        for at, own in enumerate(codes):
            if own is not None:
                total = total + effects[at][own]
            for split in self._from(at) if own is None else ():
                if (other := codes[split.second]) is not None:
                    means = self.means(at, effects[at], split.of_first)
                    total = total + means[split.of_second[other]]
        return total

    def crossed(self, codes: Codes) -> Any:
        """Mark the rows that do not lie in one connected set."""
        marks: Any = False
        for at, own in enumerate(codes):
            splits = self._from(at)
            given = [(s, other) for s in splits if (other := codes[s.second]) is not None]
            if own is None:  # Its average can be taken within one kind of connected set only.
                marks = marks | (len(splits) > 1 and bool(given))
                continue
            for split, other in given:
                marks = marks | (split.of_first[own] != split.of_second[other])
        return marks

    def sentence(self, groups: Sequence[str]) -> str:
        """Count the connected sets, given the names of the panel's sets."""
        return " ".join(
            f"The groups of {groups[split.first]!r} and {groups[split.second]!r} fall into "
            f"{split.of_first.max() + 1:,} connected sets, which no row links."
            for split in self.splits
        )

    def _from(self, at: int) -> list[Split]:
        """The splits that one set is part of, with that set first."""
        turned = (Split(s.second, s.first, s.of_second, s.of_first) for s in self.splits)
        return [split for split in (*self.splits, *turned) if split.first == at]


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class NullSpace:
    """The changes in the coefficients that move no fitted row. By default there are none.

    The M columns are the K terms, and then those that were left out as constant or absorbed. Each
    of the latter is a direction of its own.

    Attributes:
        names: Those of the M columns.
        centre: Their means, (M,).
        scale: Their spreads, (M,).
        collinear: (K, n), the combinations of standardised terms that are constant within groups.
        between: (n + M − K,), whether a direction varies between a panel's groups.
        offsets: For each set of a panel, each direction's value in each group, (G, n + M − K).
        connected: The connected sets of a panel's groups.
    """

    names: tuple[str, ...] = ()
    centre: np.ndarray = field(default_factory=_nothing)
    scale: np.ndarray = field(default_factory=_nothing)
    collinear: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    between: np.ndarray = field(default_factory=_nothing)
    offsets: tuple[np.ndarray, ...] = ()
    connected: ConnectedSets = ConnectedSets()

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        left_out: np.ndarray,
        names: Sequence[str],
        weights: np.ndarray,
        panel: Panel | None,
        linear: int,
    ) -> "NullSpace":
        """That of the terms (T, K) and of the columns that were left out (T, M − K).

        With no more rows than terms, any terms are collinear. The priors are made for that, so
        such terms count as estimable. So do those after the `linear` ones, which are curves.
        """
        connected = ConnectedSets() if panel is None else ConnectedSets.of(panel, weights)
        standard, centre, scale = standardised(X, weights)
        collinear = np.zeros((X.shape[1], 0))
        effects = 1 if panel is None else sum(panel.sizes) - len(panel.sizes) + 1
        effects -= sum(split.of_first.max() for split in connected.splits)
        if 0 < linear <= np.count_nonzero(weights) - effects:
            own = standard[:, :linear]
            within = own if panel is None else panel.within(own, weights)
            collinear = np.pad(
                principal_axes(within, weights)[2], ((0, X.shape[1] - linear), (0, 0))
            )
        if not collinear.size and not left_out.size:
            return cls(connected=connected)

        _, between, plain = principal_axes(standard @ collinear, weights)
        collinear = collinear @ np.hstack([plain, between])
        constant = constant_columns(left_out, weights, names[X.shape[1] :])
        others, their_centre, their_scale = standardised(left_out, weights)
        # A constant has no spread to measure by, so any change in it beyond rounding counts.
        their_scale[constant] = np.maximum(1e-6 * abs(their_centre[constant]), 1e-100)
        values = np.hstack([standard @ collinear, others * ~constant])
        return cls(
            tuple(names),
            np.r_[centre, their_centre],
            np.r_[scale, their_scale],
            collinear,
            np.r_[np.arange(collinear.shape[1]) >= plain.shape[1], ~constant],
            () if panel is None else tuple(panel.regress(values, weights)),
            connected,
        )

    @property
    def collinear_terms(self) -> list[str]:
        """The terms whose slopes the rows cannot tell apart."""
        return list(compress(self.names, _involved(self.collinear)))

    @property
    def absorbed(self) -> np.ndarray:
        """Mark the directions that are columns which a panel's effects absorbed."""
        return (self.between > 0) & (np.arange(len(self.between)) >= self.collinear.shape[1])

    def missed(self, weights: np.ndarray, codes: Codes = ()) -> np.ndarray:
        """Mark, for each combination, the directions to which it is not orthogonal.

        Args:
            weights: (rows, 1 + M), on the intercept and the columns; or (rows, 1 + K). A column
                that was left out and has no weight here, or NaN, is part of the intercept or of
                the group effects.
            codes: The groups whose effects each combination adds.
        """
        if not self.names:
            return np.zeros((len(weights), 0), bool)
        ones, size = weights[:, :1], len(self.collinear)
        columns = np.full((len(weights), len(self.names)), np.nan)
        columns[:, : weights.shape[1] - 1] = weights[:, 1:]
        standard = (columns - ones * self.centre) / self.scale
        parts = np.hstack([standard[:, :size] @ self.collinear, standard[:, size:]])
        parts -= self.connected.to_rows(self.offsets, codes)
        whole = abs(ones) + abs(standard[:, :size]).max(axis=1, keepdims=True, initial=0)
        return abs(parts) > _NEGLIGIBLE * whole

    def missed_across_levels(self, weights: np.ndarray) -> np.ndarray:
        """As `missed`, for weights (rows, Q, 1 + K) on all the levels' coefficients.

        A group's effect is the same at every level, so it can hide only in their sum.
        """
        if not self.names:
            return self.missed(weights[:, 0])
        each = np.any([self.missed(level) for level in weights.swapaxes(0, 1)], axis=0)
        total = weights.sum(axis=1)
        total[abs(total) < _NEGLIGIBLE * abs(weights).sum(axis=1)] = 0
        return np.where(self.between > 0, self.missed(total), each)

    def reason(self, missed: np.ndarray) -> str:
        """Say in sentences why combinations are not estimable, given what they `missed`."""
        marks, (size, count) = np.asarray(missed.any(axis=0)), self.collinear.shape
        terms = compress(self.names, _involved(self.collinear[:, marks[:count]]))
        constant = compress(self.names[size:], (marks & ~self.absorbed)[count:])
        absorbed = compress(self.names[size:], (marks & self.absorbed)[count:])
        where = " within the groups" * bool(self.between[:count][marks[:count]].any())
        sentences = {
            f"The columns {{}} are collinear{where} in the fitted rows.": listed(terms),
            "The fitted rows have only one value of {}.": listed(constant),
            "The group effects absorb {}.": listed(absorbed),
        }
        return " ".join(text.format(names) for text, names in sentences.items() if names)

    def to_record(self) -> dict[str, Any]:
        """Plain values for JSON."""
        arrays = ("centre", "scale", "collinear", "between")
        return {name: getattr(self, name).tolist() for name in arrays} | {
            "names": self.names,
            "offsets": [offsets.tolist() for offsets in self.offsets],
            "splits": [[np.asarray(part).tolist() for part in s] for s in self.connected.splits],
            "totals": [totals.tolist() for totals in self.connected.totals],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "NullSpace":
        """Undo `to_record`."""
        splits = (Split(a, b, np.array(c), np.array(d)) for a, b, c, d in record["splits"])
        return cls(
            tuple(record["names"]),
            np.array(record["centre"]),
            np.array(record["scale"]),
            np.array(record["collinear"] or np.zeros((0, 0))),
            np.array(record["between"]),
            tuple(map(np.array, record["offsets"])),
            ConnectedSets(tuple(splits), tuple(map(np.array, record["totals"]))),
        )


def _involved(directions: np.ndarray) -> np.ndarray:
    """Mark the columns that have a part in any of some orthonormal directions."""
    return np.linalg.norm(directions, axis=1) > _NEGLIGIBLE
