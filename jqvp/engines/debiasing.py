"""Two corrections of bias, which serve every engine and are worked out by approximations.

The prior's shrinkage is undone by fitting the same rows under flat priors. The bias of a panel's
short groups is measured by fitting each half of them (Dhaene and Jochmans 2015).
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jqvp.data import halves
from jqvp.data.dataset import Dataset
from jqvp.engines.approximate.approximated import Approximated
from jqvp.engines.posterior import Correction, Posterior, is_composite
from jqvp.inference.dependence import row_counts
from jqvp.inference.jackknife import Influences
from jqvp.kernels.prior import Prior

ROWS_A_COEFFICIENT = 2.5  # with fewer, lines under flat priors all but pass through the rows


def unshrunk(fit: Posterior, data: Dataset) -> Posterior | None:
    """The fit under flat priors, if the rows are enough. A composite one keeps its one slope.

    Curves keep their penalty, without which they would pass through the rows.
    """
    effects = 0 if data.panel is None else sum(data.panel.sizes)
    rows = min(row_counts(data).sum(), np.count_nonzero(data.weights))
    if rows - effects < ROWS_A_COEFFICIENT * (1 + fit.design.linear):
        return None
    model, prior = "independent", Prior()
    if is_composite(fit.settings):
        model, prior = "composite", Prior(unshrunk=range(fit.design.linear))
    settings = fit.settings.approximating(model, prior)
    found = Approximated.of(data, fit.scaling, settings).assuming(fit.dependence)
    return corrected(found) if fit.split_panel else found


def corrected_if_short(fit: Posterior) -> Posterior:
    """What a fit gets by default: the split-panel correction, if it needs one and can have it."""
    data = fit.data("A fit")
    if fit.settings.split_panel and data.panel and (data.halves or fit.short_panel):
        for by_time in (True, False)[data.times is None :]:
            with suppress(halves.CannotSplit):
                return corrected(
                    replace(fit, source=halves.halved(data, fit.settings.seed, by_time))
                )
    return fit


def corrected(fit: Posterior) -> Posterior:
    """Move a fit, whose rows are `halved`, by the whole's estimate less the mean of the halves'."""
    whole, first, second = runs = tuple(part.run for part in _approximations(fit))
    return replace(fit, correction=Correction(whole.lines - (first.lines + second.lines) / 2, runs))


def corrected_influences(fit: Posterior) -> Influences:
    """Those of a fit and of its correction together."""
    parts = [part.own_influences() for part in _approximations(fit)]
    if isinstance(fit, Approximated):
        return WeightedSum(parts, (2, -0.5, -0.5))
    return WeightedSum([fit.own_influences(), *parts], (1, 1, -0.5, -0.5))


def _approximations(fit: Posterior) -> list[Posterior]:
    """Of the whole and each half, under the fit's own model or the nearest that has one."""
    data, settings = fit.data("The split-panel correction"), fit.settings.nearest_approximation()
    sources, runs = [data, *halves.split(data)], fit.correction.runs if fit.correction else ()
    if not runs:
        runs = (fit.run,) if isinstance(fit, Approximated) else ()
        runs += tuple(
            Approximated.of(rows, fit.scaling, settings).run for rows in sources[len(runs) :]
        )
    pairs = zip(sources, runs, strict=True)
    return [Approximated(rows, fit.scaling, settings, run, fit.dependence) for rows, run in pairs]


class WeightedSum:
    """The influences on a weighted sum of estimates. Only the first may have several runs."""

    def __init__(self, parts: Sequence[Influences], weights: Sequence[float]) -> None:
        self._parts, self._weights = parts, weights
        *self._ends, self.width = np.cumsum([part.width for part in parts])

    def scores(self, rows: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._weights, strict=True)
        return np.hstack([weight * part.scores(rows) for part, weight in pairs])

    def of_scores(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        pairs = zip(self._parts, np.split(scores, self._ends, axis=1), strict=True)
        runs, *others = (part.of_scores(own) for part, own in pairs)
        rest = sum(one for other in others for one in other)
        return (run + rest for run in runs)

    def of_all_rows(self, scores: np.ndarray) -> np.ndarray:
        return self._parts[0].of_all_rows(np.split(scores, self._ends)[0])
