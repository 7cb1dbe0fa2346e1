"""Smooth distributions that pass near a few quantiles, one for each row.

Each method picks a shape for a row, and tabulates it finely. The shape is then moved and stretched
onto the row's quantiles by least squares, and all answers are read from the table.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jqvp.data.levels import normal_scores
from jqvp.inference.tails import NORMAL, Tails
from jqvp.results.prediction.distribution import require_reach, value_at_score

METHODS = ("smooth", "skew-t")

_Z = 2 * np.sinh(np.linspace(-3.4, 3.4, 1201))  # normal scores, out to ±30
_WIDTHS = (0.7, 0.25)  # of the bumps, in normal scores
_NONE = 1e9
# Ridge penalties on the parabola and on the bumps of each width, from stiff to supple.
_PENALTIES = (
    *((parabola, _NONE, _NONE) for parabola in (1e-5, 0.05, 0.2, _NONE)),
    *((1e-5, wide, _NONE) for wide in (1e-2, 1e-3, 1e-4)),
    *((1e-3, 1e-2, narrow) for narrow in (3e-2, 1e-2, 3e-3, 1e-3)),
)
_PEAK = 12.0  # the deviance that each further peak must save, beyond Akaike's penalty
_CLIFF = 40.0  # the same for the square of a negative parabola, whose density ends in cliffs
_BLOCK = 1024  # rows

_SKEW_T_LEVELS = np.array([0.05, 0.25, 0.75, 0.95])
_SLANTS = np.linspace(-3.5, 3.5, 25)  # asinh of the slant
_TAILS = np.linspace(0.01, 0.5, 8)  # the inverse of the degrees of freedom


class Curve(NamedTuple):
    """One distribution, at many ascending values."""

    values: np.ndarray
    log_pdf: np.ndarray
    cdf: np.ndarray

    def onto(self, quantiles: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> "Curve":
        """Moved and stretched, so that its quantiles have the least weighted squared error."""
        own = np.interp(levels, self.cdf, self.values)
        weights = weights / weights.sum()
        centre, mean = weights @ own, weights @ quantiles
        scale = weights @ ((own - centre) * (quantiles - mean)) / (weights @ (own - centre) ** 2)
        return Curve(mean + scale * (self.values - centre), self.log_pdf - np.log(scale), self.cdf)


@dataclass(frozen=True, eq=False)
class Density:
    """The distributions of n rows. Make one with `density`. A row with a gap gives NaN.

    Each method takes m points, (m,) for all rows or (n, m), and gives (n, m).
    """

    complete: np.ndarray
    curves: Callable[[], Iterator[Curve]]  # of the complete rows, made one at a time

    def pdf(self, y: ArrayLike) -> np.ndarray:
        return np.exp(
            self._read(y, lambda at, c: np.interp(at, c.values, c.log_pdf, -np.inf, -np.inf))
        )

    def cdf(self, y: ArrayLike) -> np.ndarray:
        return self._read(y, lambda at, c: np.interp(at, c.values, c.cdf, 0, 1))

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        return self._read(levels, lambda at, c: np.interp(at, c.cdf, c.values))

    def expected_shortfall(self, tau: float) -> np.ndarray:
        """(n,), the mean of the lowest share `tau`."""

        def mean(at: np.ndarray, curve: Curve) -> np.ndarray:
            capped = np.minimum(curve.values, np.interp(at, curve.cdf, curve.values))
            return np.trapezoid(capped, np.minimum(curve.cdf, at)) / at

        return self._read([tau], mean)[:, 0]

    def mean_above(self, tau: float) -> np.ndarray:
        """(n,), the mean of all but that share."""
        nearly_all = 1 - 1e-10
        total = nearly_all * self.expected_shortfall(nearly_all)
        return (total - tau * self.expected_shortfall(tau)) / (nearly_all - tau)

    def _read(self, points: ArrayLike, read: Callable[..., np.ndarray]) -> np.ndarray:
        points = np.atleast_1d(np.asarray(points, dtype=float))
        points = np.broadcast_to(points, (len(self.complete), points.shape[-1]))
        found = np.full(points.shape, np.nan)
        for row, curve in zip(np.flatnonzero(self.complete), self.curves(), strict=True):
            found[row] = read(points[row], curve)
        return found


def density(
    values: np.ndarray,
    levels: np.ndarray,
    method: str = "smooth",
    rows: float = 100,
    tails: Tails = NORMAL,
) -> Density:
    """A smooth distribution for each row of quantiles.

    Args:
        values: The quantiles (n, Q), sorted along each row.
        levels: Their levels, (Q,).
        method: "smooth", or the "skew-t" of Adrian, Boyarchenko and Giannone (2019).
        rows: The size of a sample whose quantiles would be as precise as one row's. It tells
            "smooth" which features are more than noise.
        tails: They give "skew-t" any of its four quantiles that lie beyond the levels.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"A density's method must be 'smooth' or 'skew-t', not {method!r}.")
    if method == "skew-t":
        require_reach(levels, _SKEW_T_LEVELS, "The skew-t")
    complete = np.isfinite(values).all(axis=1)
    values = values[complete]
    quartet = value_at_score(values[:, None], levels, normal_scores(_SKEW_T_LEVELS), tails)
    fitted = values if method == "smooth" else quartet
    if tied := int((fitted[:, 0] == fitted[:, -1]).sum()):
        raise ValueError(
            f"In {tied} of the rows the quantiles are all equal, so they have no density. Fit "
            "a model with an intercept for each level, or use cdf(), which allows for ties."
        )

    def curves() -> Iterator[Curve]:
        for start in range(0, len(fitted), _BLOCK):
            block = fitted[start : start + _BLOCK]
            yield from _smooth(block, levels, rows) if method == "smooth" else _skew_t(block)

    return Density(complete, curves)


def _smooth(values: np.ndarray, levels: np.ndarray, rows: float) -> Iterator[Curve]:
    """Model g = log dQ/dz, where z = Φ⁻¹(τ), as a parabola plus bumps. The density is φ(z)/exp g.

    A constant g is the normal distribution, a line the lognormal, and a parabola has the tails
    of a power law. Beyond the levels, the tails are kept between the normal's and those of t(2).
    """
    from scipy.special import ndtr

    knots, steps = normal_scores(levels), np.diff(_Z)
    basis, cdf = _basis(_Z, knots)[0], ndtr(_Z)
    middle = _Z[1:] - steps / 2
    beyond = middle - np.clip(middle, knots[0], knots[-1])
    fade = np.exp(-((beyond / 0.5) ** 2))
    steepest = np.where(beyond * middle > 0, middle * steps / 2, 0)
    least, most = np.minimum(steepest, 0), np.maximum(steepest, 0)
    centre = len(_Z) // 2
    for quantiles, coefficients in zip(values, _shapes(values, levels, rows), strict=True):
        rises = np.diff(basis @ coefficients)
        g = _sums_from(centre, fade * rises + (1 - fade) * np.clip(rises, least, most))
        # Simpson's rule on a line through g at both ends of a step.
        areas = (np.exp(g[:-1]) + 4 * np.exp((g[:-1] + g[1:]) / 2) + np.exp(g[1:])) * steps / 6
        log_pdf = -(_Z**2 + np.log(2 * np.pi)) / 2 - g
        sparsity = np.exp(-np.interp(knots, _Z, log_pdf))
        precision = np.maximum(sparsity, sparsity.mean() / 10) ** -2 / (levels * (1 - levels))
        yield Curve(_sums_from(centre, areas), log_pdf, cdf).onto(quantiles, levels, precision)


def _shapes(values: np.ndarray, levels: np.ndarray, rows: float) -> np.ndarray:
    """The coefficients of g for each row, under the penalty that has the least criterion.

    The gaps between a sample's quantiles are nearly independent gamma variates, so this is a
    gamma regression with a log link. Its weights are the same in every row and iteration.
    """
    knots, shares = normal_scores(levels), np.diff(levels)
    inside = (np.arange(4) + 0.5) / 4
    nodes = (knots[:-1, None] + np.diff(knots)[:, None] * inside).ravel()
    basis, kinds = _basis(nodes, knots)
    design = basis.reshape(len(shares), len(inside), -1).mean(axis=1)
    gaps = np.diff(values, axis=1) / np.diff(knots)
    gaps = np.maximum(gaps / (gaps @ shares / shares.sum())[:, None], 1e-3)

    def ratios(coefficients: np.ndarray) -> np.ndarray:
        return gaps / np.exp(coefficients @ basis.T).reshape(*gaps.shape, -1).mean(axis=2)

    fits, criteria = [], []
    peak = _PEAK * max(1, rows / 200)  # or, with many rows, ripples beside a gap would pass
    for penalties in _PENALTIES:
        ridge = np.diag(np.r_[0, 1e-9, penalties][kinds])
        smoother = np.linalg.solve(design.T * shares @ design + ridge, design.T * shares)
        found = np.zeros((len(gaps), len(kinds)))
        for _ in range(20):
            working = found @ design.T + np.minimum(ratios(found) - 1, 3)
            found += 0.6 * (working @ smoother.T - found)
        ratio = ratios(found)
        # Sorting makes near ties, which the deviance alone would take for strong evidence.
        misfit = np.minimum(2 * (ratio - 1 - np.log(ratio)), (ratio - 1) ** 2) @ shares
        rising = np.diff(-(nodes**2) / 2 - found @ basis.T, prepend=-np.inf, append=-np.inf) > 0
        peaks = (rising[:, :-1] & ~rising[:, 1:]).sum(axis=1)
        bumps = max(np.trace(design @ smoother) - 3, 0)  # degrees of freedom
        fits.append(found)
        cliffs = _CLIFF * np.minimum(found[:, 2], 0) ** 2
        criteria.append(rows * misfit + 2 * bumps + peak * (peaks - 1) + cliffs)
    return np.array(fits)[np.argmin(criteria, axis=0), np.arange(len(gaps))]


def _basis(z: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1, z, z² and the bumps of each width, with the number of each column's kind."""
    parts = [z[:, None] ** power for power in range(3)]
    for width in _WIDTHS:
        centres = np.linspace(knots[0], knots[-1], 2 + int(np.ptp(knots) / width))
        parts.append(np.exp(-(((z[:, None] - centres) / width) ** 2) / 2))
    return np.hstack(parts), np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])


def _sums_from(start: int, steps: np.ndarray) -> np.ndarray:
    """Running sums that are zero at `start`. They go outwards, lest huge tails drown the centre."""
    return np.concatenate([-np.cumsum(steps[:start][::-1])[::-1], [0], np.cumsum(steps[start:])])


def _skew_t(quartets: np.ndarray) -> Iterator[Curve]:
    """Azzalini and Capitanio's skew-t that is nearest to four quantiles, by least squares."""
    slants, tails, shapes = _skew_t_shapes()
    for quartet in quartets:
        best = np.argmax(shapes @ (quartet - quartet.mean()))
        curve = _standard_skew_t(slants[best], tails[best])
        yield curve.onto(quartet, _SKEW_T_LEVELS, np.ones(4))


@cache
def _skew_t_shapes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fine grid of both parameters, and their four quantiles as centred unit vectors."""
    from scipy.interpolate import make_interp_spline

    curves = [[_standard_skew_t(slant, tail) for tail in _TAILS] for slant in _SLANTS]
    shapes = np.array([[np.interp(_SKEW_T_LEVELS, c.cdf, c.values) for c in row] for row in curves])
    fine = np.linspace(_SLANTS[0], _SLANTS[-1], 401), np.linspace(_TAILS[0], _TAILS[-1], 99)
    for axis, coarse in enumerate((_SLANTS, _TAILS)):
        shapes = make_interp_spline(coarse, shapes, axis=axis)(fine[axis])
    shapes = (shapes - shapes.mean(axis=2, keepdims=True)).reshape(-1, 4)
    slants, tails = np.meshgrid(*fine, indexing="ij")
    return slants.ravel(), tails.ravel(), shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def _standard_skew_t(slant: float, tail: float) -> Curve:
    from scipy.special import stdtr

    u, df = np.linspace(-14, 14, 2001), 1 / tail
    x = 0.2 * np.sinh(u)
    tilt = stdtr(df + 1, np.sinh(slant) * x * np.sqrt((df + 1) / (df + x**2)))
    log_pdf = np.log(tilt) - (df + 1) / 2 * np.log1p(x**2 / df)
    heights = np.exp(log_pdf) * 0.2 * np.cosh(u)
    mass = np.r_[0, np.cumsum((heights[1:] + heights[:-1]) / 2 * np.diff(u))]
    return Curve(x, log_pdf - np.log(mass[-1]), mass / mass[-1])
