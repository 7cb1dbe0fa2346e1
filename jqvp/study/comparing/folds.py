"""Which rows each fold of a cross-validation fits, and which it scores."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.panel import lone_rows
from jqvp.data.wording import rows
from jqvp.errors import warn
from jqvp.inference.dependence import Dependence


class Folds(NamedTuple):
    """The weight of each row in each fold, (folds, T), when it is fitted and when it is scored."""

    fitted: np.ndarray
    scored: np.ndarray
    label: str


def split(
    data: Dataset,
    folds: Any,
    dependence: Dependence,
    dated: bool,
    seed: int,
    groups: Sequence[np.ndarray] = (),
) -> Folds:
    """Folds that keep dependent rows apart.

    Args:
        data: The rows.
        folds: How many, or each row's.
        dependence: The rows' clusters or lags.
        dated: Whether an index of dates makes a time series.
        seed: For the split.
        groups: Each row's group, in every set that has effects in one of the fits.
    """
    rng = np.random.default_rng(arguments.count("seed", seed, 0))
    if isinstance(folds, str) or np.ndim(folds):
        found = _given(data, folds)
    else:
        count = arguments.count("folds", folds, 2)
        found = _chosen(data, count, dependence, dated, groups, rng)
    return _in_known_groups(found, groups) if groups else found


def _chosen(
    data: Dataset,
    count: int,
    dependence: Dependence,
    dated: bool,
    groups: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> Folds:
    index = data.index
    if dependence.lags:
        return _forward(data, dependence.codes[0], count, dependence.lags)
    if dependence.codes and not any(_nested(own, dependence.codes[0]) for own in groups):
        codes = _dealt(dependence.codes[0], data.weights, count, "clusters", rng)
        return _each_left_out(data, codes, "folds of whole clusters")
    if groups:  # A group that is held out whole would have no effect.
        order = np.lexsort((rng.random(len(index)), max(groups, key=np.max), data.weights == 0))
        return _each_left_out(data, np.argsort(order) % count, "folds within the groups")
    if dated and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.hasnans:
        return _forward(data, pd.factorize(index, sort=True)[0], count, 0)
    codes = _dealt(np.arange(len(index)), data.weights, count, "rows", rng)
    if data.weight_kind == "freq":  # The copies that a row stands for go their own ways.
        scored = rng.multinomial(data.weights.astype(np.int64), [1 / count] * count).T
        return Folds(data.weights - scored, scored.astype(float), f"{count} random folds")
    return _each_left_out(data, codes, "random folds")


def _nested(groups: np.ndarray, clusters: np.ndarray) -> bool:
    return pd.Series(clusters).groupby(groups).nunique().max() == 1


def _in_known_groups(folds: Folds, groups: Sequence[np.ndarray]) -> Folds:
    """Leave out, for all the fits, the groups that keep under two rows to estimate an effect."""
    known = ~np.array([lone_rows(groups, weights > 0) for weights in folds.fitted])
    scored, cause = folds.scored * known, "their groups keep fewer than two rows to fit an effect"
    if not scored.any(axis=1).all():
        raise ValueError(
            f"With {folds.label}, a fold has no rows to score: {cause}. Choose folds that cut "
            "across the groups. Effects of periods cannot be predicted in time, so pass cluster= "
            "in place of hac_lags=."
        )
    if lost := np.count_nonzero(folds.scored) - np.count_nonzero(scored):
        warn(f"No fit is scored on {rows(lost)}, since {cause}.")
    return Folds(folds.fitted * known, scored, folds.label)


def _given(data: Dataset, labels: Any) -> Folds:
    try:
        codes = data.groups(labels)
    except (ValueError, KeyError) as error:
        raise type(error)(str(error.args[0]).replace("cluster", "folds", 1)) from None
    return _each_left_out(data, codes, "given folds")


def _each_left_out(data: Dataset, codes: np.ndarray, kind: str) -> Folds:
    held = codes == np.unique(codes[data.weights > 0])[:, None]
    return Folds(data.weights * ~held, data.weights * held, f"{len(held)} {kind}")


def _dealt(
    units: np.ndarray, weights: np.ndarray, count: int, what: str, rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold, with whole units dealt out in turn: by size, and then at random."""
    sizes = np.bincount(units, weights > 0)
    if (present := np.count_nonzero(sizes)) < count:
        raise ValueError(f"{present} {what} cannot fill {count} folds. Ask for fewer folds.")
    return np.argsort(np.lexsort((rng.random(len(sizes)), -sizes)))[units] % count


def _forward(data: Dataset, places: np.ndarray, count: int, gap: int) -> Folds:
    """The later half of the periods in blocks, each predicted from the periods before it."""
    periods = np.unique(places[data.weights > 0])
    half = len(periods) // 2
    if half < max(count, gap + 2):
        raise ValueError(
            f"{len(periods)} periods are too few for {count} folds in time. Ask for fewer, or "
            "pass cluster=False if the rows are independent."
        )
    blocks = np.array_split(periods[half:], count)
    fitted = np.array([places < block[0] - gap for block in blocks])
    scored = np.array([np.isin(places, block) for block in blocks])
    label = f"{count} folds in time, each predicted from earlier rows"
    return Folds(data.weights * fitted, data.weights * scored, label)
