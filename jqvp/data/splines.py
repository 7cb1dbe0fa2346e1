"""A penalised spline, in the basis whose coefficients have independent priors of one variance.

It is a P-spline (Eilers and Marx 1996): cubic B-splines with a penalty on their coefficients'
second differences. What the penalty leaves alone, the straight line, is no part of the basis.
"""

from typing import Any, NamedTuple

import numpy as np

_DEGREE = 3
_MOST_POINTS = 2000  # at which the basis is made orthogonal


class Spline(NamedTuple):
    """Orthogonal curves, from the smoothest to the roughest (Demmler and Reinsch 1975).

    Attributes:
        knots: Those of the B-splines, of which three lie beyond each end.
        coefficients: (B-splines, curves). The curves' variances add up to 1.
    """

    knots: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, period: float | None, count: int) -> "Spline":
        """From `count` B-splines, for three or more distinct values of x. Repeats do not count."""
        from scipy.interpolate import BSpline

        x = np.unique(x if period is None else x % period)
        knots = _knots(x, period, count)
        x = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)]
        # With these coefficients, Greville's, the B-splines add up to x.
        centres = np.convolve(knots[1:-1], np.ones(_DEGREE) / _DEGREE, "valid")
        # Changes of slope times the local spacing, which are second differences on even knots.
        gaps, size = np.diff(centres)[:, None], len(centres)
        differences = np.diff(np.diff(np.eye(size), axis=0) / gaps, axis=0)
        differences *= np.sqrt(gaps[1:] * gaps[:-1])
        free = np.column_stack([np.ones(size), (centres - centres[0]) / np.ptp(centres)])
        if period is None:
            coefficients = np.linalg.pinv(differences)
        else:  # The last B-splines repeat the first.
            wrap = np.eye(count)[np.arange(size) % count]
            coefficients, free = wrap @ np.linalg.pinv(differences[:-1] @ wrap, 1e-9), free[:, :1]

        basis = BSpline(knots, np.eye(size), _DEGREE)(x)
        coefficients -= free @ np.linalg.lstsq(basis @ free, basis @ coefficients)[0]
        _, sizes, axes = np.linalg.svd(basis @ coefficients, full_matrices=False)
        coefficients = coefficients @ axes[sizes > 1e-8 * sizes[0]].T
        coefficients *= np.where(coefficients[0] < 0, -1, 1) * len(x) ** 0.5 / np.linalg.norm(sizes)
        return cls(knots, coefficients)

    @property
    def ends(self) -> tuple[float, float]:
        """The range of the fitted values of x, or one period."""
        return self.knots[_DEGREE], self.knots[-_DEGREE - 1]

    def columns(self, x: np.ndarray, period: float | None) -> np.ndarray:
        """The curves at x. Beyond the `ends` they repeat, or go on as straight lines."""
        from scipy.interpolate import BSpline

        curves, (low, high) = BSpline(self.knots, self.coefficients, _DEGREE), self.ends
        if period is not None:
            return curves(low + (x - low) % period)
        within = np.clip(x, low, high)
        values, beyond = curves(within), np.flatnonzero(x != within)
        values[beyond] += (x - within)[beyond, None] * curves(within[beyond], 1)
        return values

    def to_record(self) -> list[Any]:
        """Plain values for JSON."""
        return [part.tolist() for part in self]


def _knots(x: np.ndarray, period: float | None, count: int) -> np.ndarray:
    """At quantiles of the distinct values x, so that a skewed variable has them where it lies."""
    if period is not None:
        inner = np.quantile(np.append(x, x[0] + period), np.linspace(0, 1, count + 1))
        return np.r_[inner[-_DEGREE - 1 : -1] - period, inner, inner[1 : _DEGREE + 1] + period]
    inner, steps = np.quantile(x, np.linspace(0, 1, count - 2)), np.arange(1, _DEGREE + 1)
    first, last = np.diff(inner)[[0, -1]]
    return np.r_[inner[0] - first * steps[::-1], inner, inner[-1] + last * steps]
