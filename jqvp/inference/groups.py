"""A panel's group effects: their estimates, and which of them a row gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.estimability import Codes
from jqvp.data.panel import GroupColumns, Panel, as_index, group_labels, parents, set_name
from jqvp.data.scaling import Scaling
from jqvp.data.tables import named_column
from jqvp.data.wording import listed, rows
from jqvp.errors import warn
from jqvp.inference.dependence import Dependence, row_counts

_SHORT = 30  # rows a group, from which contrasts are about 2% too small or less


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """For each set, in the user's units: its groups' labels, effects and those effects' noise.

    Attributes:
        labels: The columns of the table that name the groups.
        estimates: The effects, whose mean over the fitted rows is zero.
        variances: What the noise of each group's own rows adds to its effect.
    """

    labels: tuple[pd.DataFrame, ...]
    estimates: tuple[np.ndarray, ...]
    variances: tuple[np.ndarray, ...]

    def codes(self, design: DesignSpec, data: Dataset | None, X_new: Any) -> Codes:
        """For each set, the groups of new rows: −1 for a missing label, None for no column."""
        tables = [design.table_with(X_new, columns) for columns in map(list, self.labels)]
        lacking = [own for own, table in zip(self.labels, tables, strict=True) if table is None]
        if lacking and (doubts := _misspelt(design, data, X_new, lacking)):
            warn(f"{doubts} Rename it, or these rows get the average group.")
        return [
            None if table is None else self._positions(group_labels(table, list(known)), known)
            for table, known in zip(tables, self.labels, strict=True)
        ]

    def of_rows(self, design: DesignSpec, codes: Codes) -> tuple[Any, Any]:
        """The sum (n, 1) of each row's effects, and its variance. A missing label gives NaN."""
        given = [(own, at) for at, own in enumerate(codes) if own is not None]
        blank = sum(np.where(own < 0, np.nan, 0) for own, _ in given)
        variance = sum(self.variances[at][own] for own, at in given)
        shift = blank + design.null_space.connected.to_rows(self.estimates, codes)
        return np.reshape(shift, (-1, 1)), np.reshape(blank + variance, (-1, 1))

    def spared(self, X: np.ndarray, codes: Codes) -> Any:
        """The part of the lines' variance that the rows' own effects cancel. Here, none."""
        return 0.0

    def _positions(self, new: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
        text = [name for name, own in known.items() if infer_dtype(np.asarray(own)) == "string"]
        new = new.assign(**{str(name): _as_text(new[name]) for name in text})
        complete = new.notna().all(axis=1).to_numpy()
        codes = np.where(complete, as_index(known).get_indexer(as_index(new)), -1)
        if (unseen := complete & (codes < 0)).any():
            codes[unseen] = self._unseen(new[unseen], known)
        return codes

    def _unseen(self, new: pd.DataFrame, known: pd.DataFrame) -> int:
        raise ValueError(
            f"The fit has no effect for the {set_name(list(new))!r} of {rows(len(new))}: "
            f"{listed(as_index(new).unique(), 5)}. Its own are such as "
            f"{listed(as_index(known)[:2])}. To predict for the average group, leave out "
            f"{listed(new)}; the spread between groups is then no part of the quantiles."
        )


def _misspelt(
    design: DesignSpec, data: Dataset | None, X_new: Any, lacking: list[pd.DataFrame]
) -> str:
    """Name the new columns that look like a lacking group column, by their name or their values."""
    if (table := design.as_table(X_new)) is None:
        return ""
    known = {
        *design.variables,
        design.response,
        *chain(*design.group_columns, *design.random_columns),
    }
    if data is not None and data.table is not None:
        known |= {*data.table.columns, *data.table.index.names}
    names = [name for name in (*table.columns, *table.index.names) if isinstance(name, str)]
    strangers = [
        (name, named_column(table, name, "a group")) for name in names if name not in known
    ]
    return " ".join(
        f"The new rows have no column {wanted!r}, but they have {name!r}."
        for labels in lacking
        for wanted, own in labels.items()
        for name, column in strangers
        if get_close_matches(str(wanted).casefold(), [name.strip().casefold()], cutoff=0.75)
        or (len(column) and _as_text(column).isin(_as_text(own)).all())
    )


def _as_text(column: pd.Series) -> pd.Series:
    """Labels as a file holds those that it has no type for, such as the intervals of pd.cut."""
    return column.map(str, na_action="ignore").astype(object)


def labels_of(data: Dataset, sets: GroupColumns, panel: Panel) -> tuple[pd.DataFrame, ...]:
    """For each set, the columns of the table that name its groups, in the order of their codes."""
    firsts = (np.unique(codes, return_index=True)[1] for codes in panel.codes)
    return tuple(
        group_labels(data.table, columns).iloc[first].reset_index(drop=True)
        for columns, first in zip(sets, firsts, strict=True)
    )


def estimate(
    data: Dataset, scaling: Scaling, found: Sequence[np.ndarray], noise: float
) -> GroupEffects:
    """An engine's effects in the user's units, and with the pilot's effects put back.

    `noise` is the variance of an effect that rests on one row, in the engine's units.
    """
    panel, weights, counts = data.panel, data.weights, row_counts(data)
    assert panel is not None
    totals, squares = panel.totals(weights), panel.totals(weights**2 / np.maximum(counts, 1))
    effects = [a + scaling.y_scale * b for a, b in zip(panel.pilot, found, strict=True)]
    if len(effects) > 1:  # Sets may overlap, and only their sum is then known.
        effects = [own[:, 0] for own in panel.regress(panel.to_rows(effects)[:, None], weights)]
    freedom = max(counts.sum() - sum(map(np.count_nonzero, totals)), 1)
    noise = scaling.y_scale**2 * noise * counts.sum() / freedom
    return GroupEffects(
        labels_of(data, data.design.group_columns, panel),
        tuple(np.where(total > 0, own, 0) for own, total in zip(effects, totals, strict=True)),
        tuple(
            noise * s / np.where(t > 0, t, np.nan) ** 2
            for s, t in zip(squares, totals, strict=True)
        ),
    )


def variance_of_mean(data: Dataset, effects: GroupEffects) -> float:
    """That of the first set's mean effect, over samples of groups. The intercepts hold it."""
    assert data.panel is not None
    shares = data.panel.totals(data.weights)[0] / data.weights.sum()
    count = np.count_nonzero(shares)
    return float(((shares * effects.estimates[0]) ** 2).sum() * count / max(count - 1, 1))


def inflation(data: Dataset, dependence: Dependence) -> float:
    """The factor on the rows' influences for the noise that a panel's effects take up."""
    return 1.0 if data.panel is None else (1 - unclustered_share(data, dependence)) ** -0.5


def unclustered_share(data: Dataset, dependence: Dependence) -> float:
    """The share of the rows' freedom that goes to effects whose groups lie in no one cluster."""
    assert data.panel is not None
    present, taken = data.weights > 0, 0
    for codes in data.panel.codes:
        if not in_clusters(codes, present, dependence):
            taken += len(np.unique(codes[present]))
    return float(min(taken / row_counts(data).sum(), 0.9))


def in_clusters(codes: np.ndarray, present: np.ndarray, dependence: Dependence) -> bool:
    """Whether each group's rows that are `present` lie in one cluster."""
    ways = () if dependence.lags else dependence.codes
    return any(parents(codes[present], way[present]) is not None for way in ways)


def short_panel(design: DesignSpec, effects: GroupEffects, rows: float) -> str:
    """A sentence on the bias of contrasts, if the groups are short enough to have one."""
    sizes = [len(labels) for labels in effects.labels]
    largest = int(np.argmax(sizes))
    length = rows / sizes[largest]
    if length >= _SHORT:
        return ""
    return (
        f"With {length:.2g} rows for each {design.groups[largest]!r}, the effects take up "
        "some of the noise, and differences across quantiles are understated. split_panel() "
        "corrects that."
    )
