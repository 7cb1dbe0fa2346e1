"""The two halves of a panel, whose fits measure the bias that short groups cause."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset, Halves
from jqvp.data.time import name_of, places

_FEWEST_ROWS = 4  # of a group that is cut in two


class CannotSplit(ValueError):
    """The panel has no such halves."""


def halved(dataset: Dataset, seed: Any, by_time: bool = True) -> Dataset:
    """The data with each row put in a half: by time if that is known, and otherwise at random.

    The seed also orders a group's rows of one date. The table's order is never used, since a
    table may be sorted by anything, even by the response.
    """
    by_value = np.lexsort([*dataset.X.T[:2], dataset.y])
    order, how = np.random.default_rng(seed).permutation(by_value), "at random"
    if (times := dataset.times if by_time else None) is not None:
        order = order[np.argsort(places(times)[order], kind="stable")]
        how = f"by the time in {name_of(times)}"
    dataset = replace(
        dataset, halves=Halves(first_half(dataset, order, _numbers_in(dataset, order)), how)
    )
    assert dataset.panel is not None
    for half in split(dataset):
        if (absorbed := dataset.panel.absorbs(dataset.X, half.weights)).any():
            remedy = "fit again with another seed"
            if times is not None:
                remedy = "fit again without the time, which gives random halves"
            raise CannotSplit(
                f"{dataset.design.terms[absorbed.argmax()]!r} does not vary within the groups of "
                f"one half of the panel, which is cut {how}. Leave it out, or {remedy}."
            )
    return dataset


def first_half(
    dataset: Dataset, order: np.ndarray, numbers: np.ndarray | None = None
) -> np.ndarray:
    """Whether each row is in the first half of its group, when the rows are taken in this order.

    The groups are those of the largest set. One too short to cut goes whole to either side, and
    an odd one's middle row too, by the parity of its rows' `numbers`: by default its own code.
    """
    panel, present = dataset.panel, dataset.weights > 0
    if panel is None:
        raise ValueError("split_panel corrects a fit with group effects, such as 'y ~ x | person'.")
    name, codes = dataset.design.groups[panel.by_size[0]], panel.codes[panel.by_size[0]]
    length = np.bincount(codes, present)[codes]
    if (length[present] < _FEWEST_ROWS).mean() > 0.5:
        raise CannotSplit(
            f"Most rows are in groups of {name!r} with fewer than {_FEWEST_ROWS}, which cannot be "
            "cut into two halves of two or more. Report the slopes without their contrasts."
        )
    place = np.empty(len(codes))
    place[order] = pd.Series(present[order] * 1).groupby(codes[order]).cumsum()
    odd = (codes if numbers is None else numbers) % 2
    return np.where(length < _FEWEST_ROWS, odd == 1, 2 * place <= length + odd)


def _numbers_in(dataset: Dataset, order: np.ndarray) -> np.ndarray | None:
    """Each row's group, numbered as the groups first come up in this order."""
    if (panel := dataset.panel) is None:
        return None
    return pd.factorize(panel.codes[panel.by_size[0]][order])[0][np.argsort(order)]


def split(dataset: Dataset) -> list[Dataset]:
    """The data of `halved` twice, with weight only on the first half or only on the second."""
    assert dataset.halves is not None
    first = dataset.halves.first
    return [replace(dataset, weights=dataset.weights * side) for side in (first, ~first)]
