"""The two halves of a panel, whose fits measure the bias that short groups cause."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset, Halves
from jqvp.data.time import name_of, places

_FEWEST_ROWS = 4  # of a group that is cut in two


def halved(dataset: Dataset, seed: np.ndarray) -> Dataset:
    """The data with each row put in a half: by time if that is known, and otherwise at random.

    The seed also orders a group's rows of one date. The table's order is never used, since a
    table may be sorted by anything, even by the response.
    """
    order, how = np.random.default_rng(seed).permutation(len(dataset.y)), "at random"
    if (times := dataset.times) is not None:
        order = order[np.argsort(places(times)[order], kind="stable")]
        how = f"by the time in {name_of(times)}"
    dataset = replace(dataset, halves=Halves(first_half(dataset, order), how))
    assert dataset.panel is not None
    for half in split(dataset):
        if (absorbed := dataset.panel.absorbs(dataset.X, half.weights)).any():
            remedy = "fit again with another seed"
            if times is not None:
                remedy = "fit again without the time, which gives random halves"
            raise ValueError(
                f"{dataset.design.terms[absorbed.argmax()]!r} does not vary within the groups of "
                f"one half of the panel, which is cut {how}. Leave it out, or {remedy}."
            )
    return dataset


def first_half(dataset: Dataset, order: np.ndarray) -> np.ndarray:
    """Whether each row is in the first half of its group, when the rows are taken in this order.

    The groups are those of the largest set. One too short to cut goes whole to either side.
    """
    panel, present = dataset.panel, dataset.weights > 0
    if panel is None:
        raise ValueError("split_panel corrects a fit with group effects, such as 'y ~ x | person'.")
    name, codes = dataset.design.groups[panel.by_size[0]], panel.codes[panel.by_size[0]]
    length = np.bincount(codes, present)[codes]
    if (length[present] < _FEWEST_ROWS).mean() > 0.5:
        raise ValueError(
            f"Most rows are in groups of {name!r} with fewer than {_FEWEST_ROWS}, which cannot be "
            "cut into two halves of two or more. Report the slopes without their contrasts."
        )
    place = np.empty(len(codes))
    place[order] = pd.Series(present[order] * 1).groupby(codes[order]).cumsum()
    return np.where(length < _FEWEST_ROWS, codes % 2 == 1, 2 * place <= length + codes % 2)


def split(dataset: Dataset) -> list[Dataset]:
    """The data of `halved` twice, with weight only on the first half or only on the second."""
    assert dataset.halves is not None
    first = dataset.halves.first
    return [replace(dataset, weights=dataset.weights * side) for side in (first, ~first)]
