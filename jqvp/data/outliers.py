"""Outliers in the response: which rows they are, which levels they reach, and what stands in.

A quantile fit depends only on which side of it a far row lies. The likelihood's scale, though, is
the mean loss, so far rows would flatten the posterior at every level. They are winsorised instead,
which changes no quantile but those that lie among them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jqvp.arrays import namespace
from jqvp.data.pilot import gram_inverse, quantile_regression
from jqvp.data.weights import weighted_quantile

# In spreads: a residual that is far out, and the least that is an outlier with no gap before it.
FAR, _VERY_FAR = 10.0, 100.0
# A gap is a ratio of distances. Even in a Cauchy tail, k rows lie beyond one of R with chance R⁻ᵏ.
_GAP, _ODDS = 3.0, 1e4
# The most that one value of y counts for, as a share of the rows, in telling the bulk from the few.
_ONE_VALUE = 0.05


@dataclass(frozen=True, eq=False)
class Winsorising:
    """What becomes of far residuals from the pilot fit. Each field holds (below, above).

    Attributes:
        beyond: The residuals past which a row is an outlier; infinite where none is.
        to: The residuals that outliers are given instead.
        width: How much further out they are scattered. At a level among them, rows on one plane
            would pin the slopes, and through the prior those of the other levels too.
    """

    beyond: np.ndarray
    to: np.ndarray
    width: np.ndarray

    def apply(self, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """The response with its outliers moved in."""
        scatter = np.arange(len(y)) * (5**0.5 - 1) / 2 % 1  # even, in any subset of the rows
        low, high = (fitted + self.to[side] + self.width[side] * scatter for side in (0, 1))
        y = np.where(y - fitted < self.beyond[0], np.maximum(y, low), y)
        return np.where(y - fitted > self.beyond[1], np.minimum(y, high), y)


LEFT_ALONE = Winsorising(np.array([-np.inf, np.inf]), np.zeros(2), np.zeros(2))


def shares_of_bulk(y: np.ndarray, centre: float, used: np.ndarray) -> np.ndarray:
    """How much each row counts towards the bulk of the data, in which ties must not dominate."""
    used = used & (y != centre)
    _, value, ties = np.unique(y[used], return_inverse=True, return_counts=True)
    shares = np.zeros(len(y))
    shares[used] = np.minimum(1, max(1, _ONE_VALUE * used.sum()) / ties[value])
    return shares


def gap(distances: np.ndarray, shares: np.ndarray, counts: np.ndarray) -> float:
    """The distance past which a minority of rows lies apart from the rest; or infinity.

    Args:
        distances: Each row's distance from the median fit.
        shares: From `shares_of_bulk`.
        counts: How many rows each stands for.
    """
    order = np.argsort(-distances)
    order = order[shares[order] > 0]
    distances, outside = distances[order], np.cumsum(shares[order])
    last = np.flatnonzero(2 * outside < outside[-1:])
    apart = last[_ends_at_a_gap(distances, last, np.cumsum(counts[order])[last])]
    return float(distances[apart[-1]]) * (1 - 1e-6) if apart.size else np.inf


def _ends_at_a_gap(descending: np.ndarray, last: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether the distances up to each `last`, which stand for so many rows, lie apart."""
    # The rest's own tail may stray into the gap, with up to a tenth as many rows.
    inner = descending[np.minimum(last + 1 + last // 10, len(descending) - 1)]
    return descending[last] / np.maximum(_GAP, _ODDS ** (1 / counts)) > inner


def are_possible(y: np.ndarray, residuals: np.ndarray) -> Any:
    """False only if unweighted rows, which may be traced, have no outlier and no mass of ties.

    `y` is less its median, and the residuals are in spreads.
    """
    xp, last = namespace(y), np.arange(len(y) // 2)
    descending = -xp.sort(-abs(xp.stack([y, residuals])))
    gaps = [_ends_at_a_gap(distances, last, last + 1).any() for distances in descending]
    ordered, ties = xp.sort(y), max(1, int(_ONE_VALUE * len(y)) - 1)
    lone = descending[1, 0] > max(_VERY_FAR, len(y))
    return gaps[0] | gaps[1] | lone | (ordered[ties:] == ordered[:-ties]).any()


def limits(
    residuals: np.ndarray, weights: np.ndarray, apart: float, levels: np.ndarray
) -> np.ndarray:
    """Below and above, the residual past which rows are outliers. All are in spreads.

    Those are the far rows beyond a gap. A residual of T spreads doubles the likelihood's scale by
    itself, so it needs no gap, while such rows are too few to be a quantile.
    """
    total, beyond = weights.sum(), np.array([-np.inf, np.inf])
    for side, (sign, tail) in enumerate([(-1, levels[0]), (1, 1 - levels[-1])]):
        limit, lone = max(apart, FAR), max(_VERY_FAR, total)
        if weights @ (sign * residuals > lone) < tail * total * (1 - 1e-9):
            limit = min(limit, lone)
        if weights @ (sign * residuals > limit):
            beyond[side] = sign * limit
    return beyond


def reached_levels(
    residuals: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    levels: np.ndarray,
) -> dict[int, np.ndarray]:
    """The positions of the levels whose lines meet an outlier, each with its line.

    Args:
        residuals: From the pilot fit, in spreads.
        design: The intercept and the standardised covariates.
        weights: The rows' weights.
        sides: −1 for an outlier below, 1 for one above, and 0 for the other rows.
        levels: The ascending quantile levels.
    """
    others = weights * (sides == 0)
    inverse = gram_inverse(design, others)
    clipped, lines = np.clip(residuals, -1e6, 1e6), {}
    for at, level in enumerate(levels):
        # A line stays among the other rows if their signs, each in (τ − 1, τ), can balance the
        # outliers'. Least squares mostly finds such signs, which spares a linear programme.
        signs = design @ (inverse @ (((weights - others) * ((sides < 0) - level)) @ design))
        if (abs(signs[weights > 0] - level + 0.5) < 0.5).all():
            continue
        line = quantile_regression(clipped, design, weights, level)
        if (sides * (clipped - design @ line) < 1e-3)[(sides != 0) & (weights > 0)].any():
            if (clipped != residuals).any():  # what the line leaves is easier on the solver
                line = line + quantile_regression(residuals - design @ line, design, weights, level)
            lines[at] = line
    return lines


def reachable(
    sides: np.ndarray, weights: np.ndarray, columns: int, levels: np.ndarray
) -> np.ndarray:
    """Mark the levels at which a plain line that meets an outlier is to be believed.

    It also meets one by overfitting, where there are few rows to a column or the outliers are one
    or two. Shrunk slopes do not, so there only the outliers' share of the rows counts.
    """
    total = weights.sum()
    if np.count_nonzero(sides) > 2 and np.count_nonzero(weights) >= 5 * columns:
        return np.ones(len(levels), dtype=bool)
    below, above = (weights @ (sides == side) / total + 1e-9 for side in (-1, 1))
    return (levels <= below) | (1 - levels <= above)


def targets(
    residuals: np.ndarray, weights: np.ndarray, sides: np.ndarray, clear: np.ndarray, reached: bool
) -> np.ndarray:
    """Below and above, the residual to give the outliers, in spreads.

    It is the largest other residual, unless that would add much to the mean loss. It stays well
    beyond the levels `clear`, which the outliers do not reach.
    """
    largest = abs(residuals[(sides == 0) & (weights > 0)]).max(initial=0)
    affordable = weights.sum() / (weights @ (sides != 0))
    edges = np.abs([weighted_quantile(residuals, weights, level) for level in clear[[0, -1]]])
    to = np.minimum(largest, np.maximum(max(FAR, affordable), 3 * edges))
    return np.maximum(to, FAR / 2 if reached else FAR) * [-1, 1]
