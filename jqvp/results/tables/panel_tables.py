"""Intervals that involve a panel's group effects."""

import numpy as np
import pandas as pd

from jqvp.data.panel import as_index
from jqvp.results.intervals import Calibrated, Columns, Intervals


def group_effects(chosen: Intervals) -> pd.DataFrame:
    """A row for each group. An effect's error is its own rows' noise, and that of the slopes."""
    fit, design = chosen.posterior, chosen.posterior.design
    if not design.groups:
        raise ValueError(
            "This fit has no group effects. Name groups as in 'y ~ x | person + year'."
        )
    data, effects = fit.data("A table of group effects"), fit.group_effects
    assert data.panel is not None
    assert isinstance(chosen, Calibrated)
    middle, parts = abs(np.where(fit.reached, np.inf, fit.levels) - 0.5).argmin(), []
    for at, counts in enumerate(data.panel.totals(data.weights > 0)):
        slopes = chosen.of_lines(np.pad(data.centres[at], ((0, 0), (1, 0))))["se"][:, middle]
        se, labels = np.sqrt(slopes**2 + effects.variances[at]), as_index(effects.labels[at])
        part = pd.DataFrame(
            {"term": design.groups[at], "group": labels.to_flat_index().astype(object)}
        )
        part = part.assign(rows=counts.astype(int), **chosen.around(effects.estimates[at], se))
        parts.append(part.iloc[_in_order(labels)])
    table = pd.concat(parts, ignore_index=True)
    return chosen.table(dict(table.items()), note="Each is against the mean over the fitted rows.")


def shifted(found: Columns, shift: np.ndarray, variance: np.ndarray) -> Columns:
    """Intervals (n, Q) of lines, for rows with these group effects (n,) and their variances."""
    estimate, se = found["estimate"], np.sqrt(found["se"] ** 2 + np.reshape(variance, (-1, 1)))
    centre = estimate + np.reshape(shift, (-1, 1))
    ends = {end: centre + (found[end] - estimate) * se / found["se"] for end in ("lower", "upper")}
    return {"estimate": centre, "se": se, **ends}


def _in_order(labels: pd.Index) -> np.ndarray:
    try:
        return labels.argsort()
    except TypeError:
        return np.arange(len(labels))
