"""The rows to predict: their terms and group effects, where the fit can estimate them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.design import DesignSpec
from jqvp.data.estimability import Codes
from jqvp.data.wording import listed, rows
from jqvp.engines.estimate import Estimate
from jqvp.errors import warn


class NewRows(NamedTuple):
    """Terms (n, K), labels, and the sum of each row's group effects with its variance.

    That sum is (n, 1) or (n, Q), and NaN for a row that the fit cannot estimate. `spared` is the
    part of the lines' variance that the effects cancel.
    """

    X: np.ndarray
    labels: pd.Index | None
    shift: np.ndarray
    variance: np.ndarray
    spared: Callable[[], Any]


def to_predict(fit: Estimate, X_new: Any) -> NewRows:
    """New rows, with a warning of any that are not estimable; or the fitted ones for None."""
    design, effects = fit.design, fit.group_effects
    codes: Codes = ()
    if X_new is None:
        data = fit.data("Using the fitted rows", "Pass the rows as X_new.")
        X, index = data.X, data.index if design.labelled else None
        groups = data.panel or data.random
        codes, lacking = groups.codes if groups else (), np.zeros(len(X), bool)
    else:
        if effects is not None:
            codes = effects.codes(design, fit.dataset, X_new)
        X, index = design.encode_all(X_new)
        lacking = _not_estimable(design, X, index, codes if design.groups else ())
        X = X[:, : len(design.terms)]
    blank = np.where(lacking, np.nan, 0)[:, None]
    if effects is None:
        return NewRows(X, index, blank, blank, lambda: 0)
    shift, variance = effects.of_rows(design, codes)
    return NewRows(X, index, blank + shift, blank + variance, partial(effects.spared, X, codes))


def _not_estimable(
    design: DesignSpec, columns: np.ndarray, index: pd.Index | None, codes: Codes
) -> np.ndarray:
    space = design.null_space
    complete = ~np.isnan(columns[:, : len(design.terms)]).any(axis=1)
    complete &= np.all([own >= 0 for own in codes if own is not None], axis=0)
    crossed = space.connected.crossed(codes) & complete
    missed = space.missed(np.column_stack([np.ones(len(columns)), columns]), codes)
    missed &= (complete & ~crossed)[:, None]
    if any(own is None for own in codes):
        # The average group's effect holds the average of all that the groups absorbed.
        if (ignored := missed & space.absorbed).any():
            warn(
                f"{space.reason(ignored)} These rows get the average group, so their own values "
                "of that cannot move the prediction. Give their groups, or leave out that column."
            )
        missed &= ~space.absorbed
    lacking = crossed | missed.any(axis=1)
    if lacking.any():
        first = lacking.argmax() if index is None else index[lacking.argmax()]
        apart = f"{space.connected.sentence(design.groups)} Give groups of one such set."
        reasons = " ".join(filter(None, [space.reason(missed), apart * bool(crossed.any())]))
        warn(
            f"The fit cannot estimate {rows(lacking.sum())}, first at row {listed([first])}, so "
            f"the results there are NaN. {reasons}"
        )
    return lacking
