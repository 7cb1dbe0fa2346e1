"""The two halves of a panel, whose fits measure the bias that short groups cause."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset

_FEWEST_ROWS = 4  # of a group that is cut in two


def split(dataset: Dataset) -> list[Dataset]:
    """The data twice, with weight only on the first or the second half of each group's rows.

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
    place = pd.Series(present * 1).groupby(codes).cumsum().to_numpy()
    first = np.where(length < _FEWEST_ROWS, codes % 2 == 1, 2 * place <= length + codes % 2)
    halves = [replace(dataset, weights=dataset.weights * side) for side in (first, ~first)]
    for half in halves:
        if (absorbed := panel.absorbs(dataset.X, half.weights)).any():
            raise ValueError(
                f"{dataset.design.terms[absorbed.argmax()]!r} does not vary within the groups of "
                "one half of the panel, which takes each group's rows in the table's order. Leave "
                "it out, or, if their order means nothing, shuffle the rows and fit again."
            )
    return halves
