"""Intervals that involve group effects."""

from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.panel import as_index
from jqvp.errors import warn
from jqvp.inference.covariance import Errors
from jqvp.inference.random_effects import RandomEffects
from jqvp.results.intervals import Calibrated, Columns, Intervals


def group_effects(chosen: Intervals) -> pd.DataFrame:
    """A row for each group. An effect's error is its own rows' noise, and that of the slopes."""
    fit, design = chosen.fit, chosen.fit.design
    if design.random:
        return _random_effects(chosen)
    if not design.groups:
        raise ValueError(
            "This fit has no group effects. Name groups as in 'y ~ x | person + year', or "
            "in 'y ~ x + re(school)'."
        )
    data, effects = fit.data("A table of group effects"), fit.group_effects
    assert data.panel is not None and effects is not None
    assert isinstance(chosen, Calibrated)
    middle, parts = abs(np.where(fit.reached, np.inf, fit.levels) - 0.5).argmin(), []
    space, connected, missed = design.null_space, design.null_space.connected, []
    for at, counts in enumerate(data.panel.totals(data.weights > 0)):
        estimates, centres = effects.estimates[at], data.centres[at]
        variances, sets = effects.variances[at], connected.of_groups(at)
        labels = as_index(effects.labels[at]).to_flat_index().astype(object)
        part = pd.DataFrame({"term": design.groups[at], "group": labels})
        if connected.splits:
            part["connected_set"] = 0 if sets is None else sets
        if sets is not None:
            estimates, centres = (
                x - connected.means(at, x, sets)[sets] for x in (estimates, centres)
            )
            estimates[np.bincount(sets)[sets] == 1] = np.nan
            shares = connected.totals[at] / np.bincount(sets, connected.totals[at])[sets]
            variances = (1 - 2 * shares) * variances + np.bincount(sets, shares**2 * variances)[
                sets
            ]
        # An effect is its rows' mean less their terms' part, so it needs that to be estimable.
        weights = np.pad(centres, ((0, 0), (1, 0)))
        missed.append(space.missed(weights))
        estimates = np.where(missed[-1].any(axis=1), np.nan, estimates)
        slopes = chosen.of_lines(weights)["se"][:, middle]
        se = np.sqrt(np.where(np.isnan(estimates), np.nan, slopes**2 + variances))
        part = part.assign(rows=counts.astype(int), **chosen.around(estimates, Errors(se, np.inf)))
        parts.append(part.iloc[_in_order(effects.labels[at])])
    note = "Each is against the mean over the fitted rows."
    if connected.splits:
        note = (
            f"{connected.sentence(design.groups)}\nEach effect is against the mean over the rows "
            "of its own set, and a group that is alone there has none."
        )
    if reason := space.reason(np.concatenate(missed)):
        warn(reason := f"Some effects are not identified, and are NaN. {reason}")
        note += f"\n{reason}"
    return chosen.table(dict(pd.concat(parts, ignore_index=True).items()), notes=[note])


def _random_effects(chosen: Intervals) -> pd.DataFrame:
    """A row for each category and level, with the posterior's error."""
    fit, effects, parts = chosen.fit, chosen.fit.group_effects, []
    categories = (data := fit.data("A table of group effects")).random
    assert isinstance(effects, RandomEffects) and isinstance(chosen, Calibrated) and categories
    for at, counts in enumerate(categories.totals(data.weights > 0)):
        order = _in_order(effects.labels[at])
        labels = as_index(effects.labels[at]).to_flat_index().astype(object)[order]
        found = chosen.around(
            effects.estimates[at][order], Errors(effects.errors[at][order], np.inf)
        )
        part = {"term": fit.design.random[at], "group": labels.repeat(len(fit.levels))}
        part |= {
            "tau": np.tile(fit.levels, len(order)),
            "rows": counts[order].astype(int).repeat(len(fit.levels)),
        }
        parts.append(pd.DataFrame(part | {name: own.ravel() for name, own in found.items()}))
    note = "Each is against the typical category, and is shrunk towards it."
    return chosen.table(dict(pd.concat(parts, ignore_index=True).items()), notes=[note])


def shifted(found: Columns, shift: np.ndarray, variance: np.ndarray, spared: Any) -> Columns:
    """Intervals (n, Q) of lines, for rows with these group effects. The rest is as in `NewRows`."""
    estimate = found["estimate"]
    centre = estimate + shift
    if "se" not in found:
        return {"estimate": centre}
    se = np.sqrt(np.maximum(found["se"] ** 2 - spared, 0) + variance)
    ends = {end: centre + (found[end] - estimate) * se / found["se"] for end in ("lower", "upper")}
    return {"estimate": centre, "se": se, **ends}


def _in_order(labels: pd.DataFrame) -> np.ndarray:
    try:
        return labels.sort_values(list(labels)).index.to_numpy()
    except TypeError:
        return np.arange(len(labels))
