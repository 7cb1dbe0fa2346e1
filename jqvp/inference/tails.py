"""The tails beyond the outermost fitted levels, estimated from the rows that lie there.

At u normal scores beyond the outermost level, a row's quantile lies s·a·(exp(bu) − 1)/b beyond its
outermost one. The scale s is the row's own: the slope of its quantiles in Φ⁻¹(τ), from the
outermost level to an inner one. So the excesses, in units of s, follow the tail of a shifted
lognormal law. It is the normal's at b = 0, has no end point, and has a finite mean for every b.

a and b match the mean and the Gini coefficient of the rows' excesses, which is the method of
L-moments (Hosking 1990). Both are shrunk towards those of a normal tail.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores

# How many excesses the normal tail counts for, in the mean and in the Gini coefficient.
_PRIOR_FOR_MEAN, _PRIOR_FOR_GINI = 2.0, 10.0
# Rows this many times as far out as the next are taken for codes, such as 99999. The chance of
# such a gap under t(3) noise is one in a thousand.
_GAP = 10.0
_ON_THE_LINE = 1e-6  # an excess, in units of the row's scale, that is a solver's rounding
_SHAPES = np.linspace(0, 3, 61)
_BLOCK = 2**16  # rows


class Tail(NamedTuple):
    """One tail. By default it is the normal one that continues the outermost segment.

    Attributes:
        span: How many levels inwards from the outermost a row's scale is measured.
        scale: a.
        shape: b, which is never negative.
    """

    span: int = 1
    scale: float = 1.0
    shape: float = 0.0

    def excess(self, u: np.ndarray) -> np.ndarray:
        """The excess at u normal scores beyond the outermost level."""
        return self.scale * (np.expm1(self.shape * u) / self.shape if self.shape else u)

    def score(self, excess: np.ndarray) -> np.ndarray:
        """The inverse of `excess`, for a tail whose scale is not zero."""
        u = excess / self.scale
        return np.log1p(self.shape * u) / self.shape if self.shape else u

    def integral(self, mass: float, outer: float) -> float:
        """That of the excess over the farthest chance `outer`, in a tail whose chance is `mass`."""
        from scipy.special import ndtr, ndtri

        edge, start, b = -ndtri(mass), -ndtri(outer), self.shape
        if b < 1e-6:
            return self.scale * (np.exp(-(start**2) / 2) / np.sqrt(2 * np.pi) - edge * outer)
        return self.scale * (np.exp(b * (b / 2 - edge)) * ndtr(b - start) - outer) / b


class Tails(NamedTuple):
    """Both tails of a fit."""

    lower: Tail = Tail()
    upper: Tail = Tail()

    @classmethod
    def of(cls, numbers: Iterable[Iterable[float]]) -> "Tails":
        """From three numbers for each tail, as JSON holds them."""
        return cls(*(Tail(int(span), float(a), float(b)) for span, a, b in numbers))


NORMAL = Tails()


def estimate_tails(
    data: Dataset, levels: np.ndarray, coefficients: np.ndarray, shift: np.ndarray | float = 0.0
) -> Tails:
    """The tails of these rows beyond these lines (Q, 1 + K). `shift` is any group effects."""
    if len(levels) < 2:
        return NORMAL
    counts = data.weights if data.weight_kind == "freq" else np.ones(len(data.y))
    limits = np.full((2, 1), np.inf) * [[-1], [1]]
    if data.censoring is not None:
        limits = np.stack([data.censoring.lower, data.censoring.upper])
    ranks = [_span(1 - levels[::-1]), 1, 0, -1 - _span(levels), -2, -1]
    lower, upper = np.split(_sorted_quantiles(data.X, coefficients, shift, ranks).T, 2)
    size = coefficients.shape[1]
    # The lower tail is the upper tail of the negated response.
    return Tails(
        _upper(-data.y, -lower, data.weights, counts, -limits[::-1], 1 - levels[::-1], size),
        _upper(data.y, upper, data.weights, counts, limits, levels, size),
    )


def _span(levels: np.ndarray) -> int:
    """How many places the level nearest to the median lies below the highest."""
    return 1 + int(np.argmin(abs(levels[-2::-1] - 0.5).round(9)))


def _upper(
    y: np.ndarray,
    quantiles: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    limits: np.ndarray,
    levels: np.ndarray,
    columns: int,
) -> Tail:
    """The upper tail. Each row stands for `counts` observations, and lies within its `limits`.

    The `quantiles` (3, T) are at the level nearest to the median, and at the two highest.
    """
    mass, knots, span = 1 - levels[-1], normal_scores(levels), _span(levels)
    inner, neighbour, line = quantiles
    width, length = line - inner, knots[-1] - knots[-1 - span]
    used = (weights > 0) & (width > 0) & (limits[0] < line) & (line < limits[1])
    if not used.any():
        return Tail()
    y, censored, line, width = y[used], (y >= limits[1])[used], line[used], width[used]
    weights, counts, last = weights[used], counts[used], line - neighbour[used]

    # Where lines cross, a width near zero makes any excess huge. Such a row counts for less.
    floored = np.maximum(width, np.quantile(width, 0.5, method="inverted_cdf", weights=weights) / 2)
    excess = _without_codes(np.maximum(y - line, 0) / floored) * floored * length / width
    weights = weights * width / floored
    weights = weights * weights.sum() / (weights**2 / counts).sum()  # Kish's effective rows
    continued = weights @ (last / width) / weights.sum() * length / (knots[-1] - knots[-2])

    # The tail is the farthest share `mass` of the rows. A line passes through up to 1 + K of them
    # by being fitted to them. Any more that lie on it are ties, and count as excesses of zero.
    beyond, expected = np.flatnonzero(excess > _ON_THE_LINE), mass * weights.sum()
    size = np.clip(weights[beyond].sum(), expected - columns, expected)
    beyond = beyond[np.argsort(-excess[beyond])]
    weights = np.diff(np.minimum(np.cumsum(weights[beyond]), size), prepend=0)
    excess, censored = excess[beyond], censored[beyond]

    # A censored excess adds to the total and not to the count, as under an exponential law.
    seen = max(size - weights @ censored, 0)
    normal_mean = Tail(span, continued).integral(mass, mass) / mass
    mean = (weights @ excess + _PRIOR_FOR_MEAN * normal_mean) / (seen + _PRIOR_FOR_MEAN)
    shape = _shape(excess + mean * censored, weights, size, seen, mass)
    return Tail(span, float(mean * mass / Tail(span, 1, shape).integral(mass, mass)), shape)


def _sorted_quantiles(
    X: np.ndarray, coefficients: np.ndarray, shift: Any, ranks: list[int]
) -> np.ndarray:
    """Some of each row's sorted quantiles, without holding all of them at once."""
    shift = np.broadcast_to(shift, (len(X), len(coefficients)))
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(X), _BLOCK))
    fitted = (X[rows] @ coefficients[:, 1:].T + coefficients[:, 0] + shift[rows] for rows in blocks)
    return np.concatenate([np.sort(block, axis=1)[:, ranks] for block in fitted])


def _without_codes(excess: np.ndarray) -> np.ndarray:
    """Move the excesses beyond a wide gap in to the last before it. The inner line is at −1."""
    distances = 1 + np.r_[0, np.sort(excess[excess > 0])]
    before_a_gap = distances[:-1][distances[1:] > _GAP * distances[:-1]]
    return np.minimum(excess, before_a_gap.min(initial=np.inf) - 1)


def _shape(excess: np.ndarray, weights: np.ndarray, size: float, seen: float, mass: float) -> float:
    """The b whose Gini coefficient is that of the excesses, after shrinkage to the normal's.

    The excesses are made up with zeros to `size` rows, of which `seen` are not censored.
    """
    from scipy.special import ndtr, ndtri

    if seen <= 1 or not len(excess):
        return 0.0
    edges = np.linspace(0, 12, 601)
    chances = -np.diff(ndtr(ndtri(mass) - edges)) / mass
    u = (edges[1:] + edges[:-1]) / 2
    ginis = [_gini(Tail(shape=b).excess(u), chances, 1) for b in _SHAPES]
    order = np.argsort(excess)
    found = _gini(excess[order], weights[order], size) * size / (size - 1)
    shrunk = (seen * found + _PRIOR_FOR_GINI * ginis[0]) / (seen + _PRIOR_FOR_GINI)
    return float(np.interp(shrunk, ginis, _SHAPES))


def _gini(ascending: np.ndarray, weights: np.ndarray, size: float) -> float:
    """The Gini coefficient of values that follow enough zeros to make the weights sum to `size`."""
    above = weights.sum() - np.cumsum(weights) + weights / 2
    return float(1 - 2 * (weights * above) @ ascending / (size * weights @ ascending))
