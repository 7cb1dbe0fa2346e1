"""Groups or a censored response as an ordinary regression, on which the tests hold their size.

Each keeps the rows, and the covariates in their places. Further columns are controls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores
from jqvp.data.scaling import Scaling, choose_scaling
from jqvp.data.weights import weighted_quantile
from jqvp.inference.dependence import Dependence, row_counts
from jqvp.inference.groups import in_clusters, unclustered_share
from jqvp.inference.unshrunk import Untestable

_FEWEST_CLUSTERS = 30  # with fewer categories, they are controls
_MOST_UNCLUSTERED = 0.05  # the share by which a variance may be too small


class Testable(NamedTuple):
    """What to test, and what the table should say of that."""

    data: Dataset
    scaling: Scaling
    levels: np.ndarray
    dependence: Dependence
    notes: tuple[str, ...] = ()


def testable(
    data: Dataset, scaling: Scaling, levels: np.ndarray, dependence: Dependence
) -> Testable:
    """Ordinary data stay as they are."""
    if data.panel is not None:
        data, note = _within_groups(data, scaling, dependence)
        levels = np.delete(levels, scaling.reached)
    elif data.random is not None:
        data, dependence, note = _across_categories(data, dependence)
    elif data.censoring is not None:
        data, levels, note = _common_rows(data, levels)
    else:
        return Testable(data, scaling, levels, dependence)
    return Testable(data, choose_scaling(data, True, levels), levels, dependence, (note,))


def _across_categories(data: Dataset, dependence: Dependence) -> tuple[Dataset, Dependence, str]:
    """A set of few categories as dummies, and one of many as clusters, unless those were named."""
    assert data.random is not None
    columns, clusters, said = [data.X], list[np.ndarray](), []
    for at in data.random.by_size[::-1]:
        codes, name = data.random.codes[at], data.design.random[at]
        if data.random.sizes[at] < _FEWEST_CLUSTERS:
            columns.append(np.eye(data.random.sizes[at])[codes, 1:])
            said.append(f"The categories of {name} are controls.")
        elif not in_clusters(codes, data.weights > 0, Dependence(tuple(clusters))):
            clusters.append(codes)
            said += [] if dependence.codes else [f"The categories of {name} are clusters."]
    if clusters and not dependence.codes:
        dependence = Dependence(tuple(clusters[:2]))
    return replace(data, X=np.hstack(columns)), dependence, " ".join(said)


def _within_groups(data: Dataset, scaling: Scaling, dependence: Dependence) -> tuple[Dataset, str]:
    """The response and the covariates less their group means.

    Those depend on a group's own rows alone, so clustering allows for them exactly, however short
    the panel. What is left of the noise depends on a group's length and its covariates' means,
    which are therefore controls.
    """
    panel, weights = data.panel, data.weights
    assert panel is not None
    codes, name = panel.codes[panel.by_size[0]], data.design.groups[panel.by_size[0]]
    length = np.maximum(np.bincount(codes, weights > 0), 2)[codes]
    if np.average(length < 3, weights=row_counts(data)) > 0.75:
        raise Untestable(
            f"Nearly all groups of {name!r} have two rows, which mirror each other about their "
            "mean. Opposite levels then have one slope whatever the truth, so no test holds its "
            "size. See summary() for the slopes' intervals."
        )
    if unclustered_share(data, dependence) > _MOST_UNCLUSTERED:
        raise Untestable(
            "Taking out the effects of short groups makes their rows dependent, so a test holds "
            "its size only if each such group lies in one cluster. Name them in cluster=, as in "
            f"cluster={data.design.group_columns[panel.by_size[0]][0]!r}."
        )
    y, X = scaling.in_basis(None).apply(data)
    within = panel.within(np.column_stack([y, X]), weights)
    controls = np.column_stack([X - within[:, 1:], 1 / length])
    spreads = np.ptp(np.column_stack([X, 1 / length])[weights > 0], axis=0)
    controls = controls[:, np.ptp(controls[weights > 0], axis=0) > 1e-6 * spreads]
    plain = replace(data, y=within[:, 0], X=np.column_stack([within[:, 1:], controls]), panel=None)
    return plain, "It rests on the variation within groups, which blurs neighbouring levels."


def _common_rows(data: Dataset, levels: np.ndarray) -> tuple[Dataset, np.ndarray, str]:
    """A run of levels, and the rows that all of them selected.

    The run is that with the most information on a trend across levels. The test's kernel reaches a
    little past a limit, so rows at one are spread out beyond it, as a normal tail would be.
    """
    from scipy.special import log_ndtr, ndtri_exp

    censoring, weights, z = data.censoring, data.weights, normal_scores(levels)
    assert censoring is not None
    best, low, high = 0.0, 0, 0
    for first in range(len(levels)):
        counts = np.logical_and.accumulate(censoring.selected[first:]) @ weights
        worth = counts * (levels[first:] - levels[first]) ** 2
        if worth.max() > best:
            best, low, high = worth.max(), first, first + int(worth.argmax())
    common = censoring.selected[low : high + 1].all(axis=0)
    weights, sides, y = weights * common, censoring.sides(data.y) * common, data.y.copy()
    if data.weight_kind == "sampling":
        weights *= np.count_nonzero(weights) / weights.sum()

    # The tail's spread comes from the rows on the open side of the line nearest to the limit.
    lines = censoring.lines[:, :1] + censoring.lines[:, 1:] @ data.X.T
    uniforms = np.random.default_rng(0).uniform(size=len(y))
    for side, at in ((-1, low), (1, high)):
        cut, distances = sides == side, side * (lines[at] - data.y)
        if not cut.any():
            continue
        inward = weights * (distances > 0)
        beyond = (1 - levels[at] if side < 0 else levels[at]) / 2
        spread = weighted_quantile(distances, inward, 0.5) / (side * z[at] - normal_scores(beyond))
        score = distances[cut] / spread - side * z[at]
        y[cut] += side * spread * (score - ndtri_exp(log_ndtr(score) + np.log(uniforms[cut])))
    span = " to ".join(f"{levels[at]:.4g}" for at in sorted({low, high}))
    note = (
        f"It rests on tau = {span}, and on the "
        f"{common.sum():,} rows whose quantiles there lie within the limits."
    )
    return replace(data, y=y, weights=weights, censoring=None), levels[low : high + 1], note
