"""A panel's group effects: their estimates, and which of them a row gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import Design
from jqvp.data.panel import as_index, group_labels, set_name
from jqvp.data.scaling import Scaling
from jqvp.data.wording import listed, rows
from jqvp.inference.dependence import Dependence, row_counts
from jqvp.inference.panel_influence import Integrated

_SHORT = 20  # rows a group, from which contrasts are about 3% too small or less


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

    def of_rows(self, design: Design, data: Dataset | None, X_new: Any) -> tuple[Any, Any]:
        """The sum of each row's effects, and its variance. None stands for the fitted rows.

        A set whose columns the rows lack adds nothing, and a missing label gives NaN.
        """
        shift, variance = 0.0, 0.0
        for at, columns in enumerate(design.group_columns):
            if X_new is None:
                assert data is not None and data.panel is not None
                codes = data.panel.codes[at]
            elif (table := design.table_with(X_new, columns)) is not None:
                codes = _positions(group_labels(table, columns), self.labels[at])
            else:
                continue
            shift = shift + np.r_[self.estimates[at], np.nan][codes]
            variance = variance + np.r_[self.variances[at], np.nan][codes]
        return shift, variance


def _positions(new: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
    labels, complete = as_index(new), new.notna().all(axis=1).to_numpy()
    codes = np.where(complete, as_index(known).get_indexer(labels), -1)
    if (unseen := complete & (codes < 0)).any():
        raise ValueError(
            f"The fit has no effect for the {set_name(list(new))!r} of {rows(unseen.sum())}: "
            f"{listed(labels[unseen].unique(), 5)}. Its own are such as "
            f"{listed(as_index(known)[:2])}. To predict for the average group, leave out "
            f"{listed(new)}; the spread between groups is then no part of the quantiles."
        )
    return codes


def estimate(data: Dataset, scaling: Scaling, found: Integrated) -> GroupEffects:
    """In the user's units, and with the pilot's effects put back."""
    panel, weights, counts = data.panel, data.weights, row_counts(data)
    assert panel is not None
    totals, squares = panel.totals(weights), panel.totals(weights**2 / np.maximum(counts, 1))
    effects = [a + scaling.y_scale * b for a, b in zip(panel.pilot, found.effects, strict=True)]
    if len(effects) > 1:  # Sets may overlap, and only their sum is then known.
        effects = [own[:, 0] for own in panel.regress(panel.to_rows(effects)[:, None], weights)]
    freedom = max(counts.sum() - sum(map(np.count_nonzero, totals)), 1)
    noise = scaling.y_scale**2 * found.noise * counts.sum() / freedom
    firsts = [np.unique(codes, return_index=True)[1] for codes in panel.codes]
    return GroupEffects(
        tuple(
            group_labels(data.table, columns).iloc[first].reset_index(drop=True)
            for columns, first in zip(data.design.group_columns, firsts, strict=True)
        ),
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


def unclustered_share(data: Dataset, dependence: Dependence) -> float:
    """The share of the rows' freedom that goes to effects whose groups lie in no one cluster."""
    assert data.panel is not None
    present, taken = data.weights > 0, 0
    for codes in data.panel.codes:
        own, ways = codes[present], () if dependence.lags else dependence.codes
        _, first, back = np.unique(own, return_index=True, return_inverse=True)
        if not any((way[present][first][back] == way[present]).all() for way in ways):
            taken += len(first)
    return float(min(taken / row_counts(data).sum(), 0.9))


def short_panel(data: Dataset) -> str:
    """A sentence on the bias of contrasts, if the groups are short enough to have one."""
    if data.panel is None:
        return ""
    largest = data.panel.by_size[0]
    length = row_counts(data).sum() / data.panel.sizes[largest]
    if length >= _SHORT:
        return ""
    return (
        f"With {length:.2g} rows for each {data.design.groups[largest]!r}, the effects take up "
        "some of the noise, and differences across quantiles are understated. split_panel() "
        "corrects that."
    )
