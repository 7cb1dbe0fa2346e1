"""The quantiles of a population of rows, whose distribution is the mean of the rows' own.

See Machado and Mata (2005), and Chernozhukov, Fernández-Val and Melly (2013). Such a quantile errs
in two ways: through the lines, and because the rows are a sample of the population.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jqvp.engines.estimate import Estimate
from jqvp.inference.covariance import Errors
from jqvp.inference.dependence import row_counts
from jqvp.results.intervals import Calibrated, Columns, Intervals, NoIntervals, blank
from jqvp.results.prediction import distribution
from jqvp.variational.rows import density

_WINDOW = 0.25  # in normal scores, on each side. A row's density is measured over it.
_MOST_REACHED = 0.05  # of a quantile's weight on levels that outliers reach


class Quantiles(NamedTuple):
    """A population's quantiles at the fit's Q levels, or a linear combination of several such.

    Attributes:
        values: (Q,).
        jacobian: (Q, Q, 1 + K), in the fit's coefficients.
        influences: (T, Q), how each fitted row moves them by being in the population.
    """

    values: np.ndarray
    jacobian: np.ndarray
    influences: np.ndarray

    def less(self, other: "Quantiles", over: float = 1.0) -> "Quantiles":
        """The difference, divided by a number."""
        return Quantiles(*((a - b) / over for a, b in zip(self, other, strict=True)))


def quantiles_of(fit: Estimate, X: np.ndarray, weights: np.ndarray) -> Quantiles:
    """Those of the fitted rows with the columns X (T, K) for their own, and these weights."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    levels, tails, rows = fit.levels, fit.tails, np.flatnonzero(weights)
    distribution.require_reach(levels, distribution.WHOLE, "A population's quantile")
    design, shares = np.column_stack([np.ones(len(rows)), X[rows]]), weights[rows] / weights.sum()
    lines = design @ fit.coefficients.T + np.broadcast_to(fit.shifts(), (len(X), len(levels)))[rows]
    order = np.argsort(lines, axis=1)
    lines, each = np.take_along_axis(lines, order, axis=1), np.arange(len(rows))

    def excess(y: float, tau: float) -> float:
        return shares @ distribution.cdf(lines, levels, y, tails) - tau

    count = len(levels)
    found = Quantiles(
        np.empty(count), np.empty((count, count, design.shape[1])), np.zeros((len(X), count))
    )
    for at, tau in enumerate(levels):
        low, high = lines[:, at].min(), lines[:, at].max()  # between which it must lie
        if excess(low, tau) >= 0 or excess(high, tau) <= 0:
            y = low if excess(low, tau) >= 0 else high
        else:
            y = brentq(
                excess,
                low,
                high,
                (tau,),
                xtol=1e-9 * np.median(lines[:, -1] - lines[:, 0]) + 1e-300,
            )
        z = distribution.score_of_value(lines, levels, y, tails).clip(-8, 8)
        below, above = (
            distribution.value_at_score(lines, levels, z + s * _WINDOW, tails) for s in (-1, 1)
        )
        widths = (above - below) / (2 * _WINDOW)
        # Where a row's lines meet, its density would be all of the population's.
        densities = shares * density(z) / np.maximum(widths, 0.05 * np.median(widths) + 1e-300)

        # The quantile moves with each row's own at that place, in proportion to its density there.
        on_levels, (first, second, share) = (
            np.zeros(lines.shape),
            distribution.bracket(levels, z, tails),
        )
        on_levels[each, order[each, first]] = densities * (1 - share)
        on_levels[each, order[each, second]] = densities * share
        found.values[at], found.jacobian[at] = y, on_levels.T @ design / densities.sum()
        found.influences[rows, at] = shares * (shares @ ndtr(z) - ndtr(z)) / densities.sum()
    return found


def intervals(chosen: Intervals, estimands: Sequence[Quantiles]) -> Columns:
    """(n, Q), for so many estimands. Uniform ones hold at all the levels of each."""
    values = np.array([own.values for own in estimands])
    if isinstance(chosen, NoIntervals):
        return {"estimate": values}
    if not isinstance(chosen, Calibrated):
        raise ValueError(
            "A population's quantiles also vary with the sample of rows, which the posterior's "
            "draws do not show. Leave out intervals='posterior'."
        )
    fit, parts = chosen.fit, []
    counts, covariance = row_counts(fit.data("An interval")), fit.covariance
    for own in estimands:
        # Given the covariates, the lines' errors have mean zero, so the two parts are uncorrelated.
        of_rows = [way.sums(own.influences, counts) for way in fit.dependence.ways]
        root = np.concatenate([covariance.moves(own.jacobian), *of_rows])
        errors = Errors(np.linalg.norm(root, axis=0), covariance.of_functions(own.jacobian).freedom)
        found = chosen.around(own.values, errors, chosen.critical(root))
        reached = abs(own.jacobian[:, fit.reached, 0]).sum(axis=1) > _MOST_REACHED
        parts.append(blank(found, reached | fit.reached))
    return {name: np.array([part[name] for part in parts]) for name in parts[0]}
