"""Quantile regression with no prior, under the pinball loss smoothed by a Gaussian kernel.

Tests rest on this fit, since a posterior has already been drawn towards their null. It is biased
in the tails, mostly in its intercept, so it serves nothing else.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.estimability import principal_axes
from jqvp.data.levels import normal_scores
from jqvp.data.scaling import Scaling
from jqvp.data.weights import standardised, weighted_quantile
from jqvp.data.wording import listed
from jqvp.inference.dependence import INDEPENDENT, Dependence, Units, row_counts
from jqvp.variational.plain import REACH, KernelRows, plain_lines
from jqvp.variational.rows import density

_MOST_LEVELS = 19  # more add time and no power
_LEAST_GAP = 0.02  # in Φ⁻¹(τ): between nearer levels, differences are lost in rounding
_ROWS_A_COEFFICIENT, _ROWS_BEYOND = 5, 5
_BLOCK_ROWS = 4096
_TOLERANCE = 1e-3  # of the lines, in standard errors
_ROOT_2PI = np.sqrt(2 * np.pi)


class Untestable(ValueError):
    """The data cannot bear a test."""


@dataclass(frozen=True, eq=False)
class SmoothedLoss:
    """The loss of lines (Q, P) on columns Z (T, P), of which the first is ones."""

    y: np.ndarray
    Z: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    widths: np.ndarray

    def blocks(self) -> Iterator[slice]:
        """The rows, a few at a time."""
        return (slice(at, at + _BLOCK_ROWS) for at in range(0, len(self.y), _BLOCK_ROWS))

    def distances(self, lines: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """The residuals (Q, rows), in bandwidths."""
        return (self.y[rows] - lines @ self.Z[rows].T) / self.widths[:, None]

    def scores(self, distances: np.ndarray) -> np.ndarray:
        """The loss's derivative in the residual, τ − Φ(−r/h)."""
        from scipy.special import ndtr

        below, near = (distances < 0).astype(float), abs(distances) < REACH
        below[near] = ndtr(-distances[near])
        return self.levels[:, None] - below

    def hessian(self, lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(Q, P, P), of the mean loss, with these shares of each row."""
        found = np.zeros((*lines.shape, lines.shape[1]))
        for rows in self.blocks():
            Z, weights = self.Z[rows], (self.weights * shares)[rows]
            for q, distance in enumerate(self.distances(lines, rows)):
                near = np.flatnonzero(abs(distance) < REACH)
                close = Z.take(near, axis=0)
                found[q] += (close.T * (weights[near] * density(distance[near]))) @ close
        return found / (self.weights.sum() * self.widths[:, None, None])

    def minimise(self, size: float) -> tuple[np.ndarray, np.ndarray]:
        """The best lines, and whether each was found. The rows are worth `size` of equal weight."""
        # A bend between near levels is as small as the square of their gap.
        tolerance = min(_TOLERANCE, np.diff(normal_scores(self.levels)).min(initial=1) ** 2 / 10)
        power = self.weights * min(size, 1e6) / self.weights.sum()
        rows = KernelRows(self.y, self.Z[:, 1:], power, self.levels, self.widths)
        return plain_lines(rows, np.zeros(self.Z.shape[1] - 1), 1.0, tolerance)

    def at_levels(self, chosen: np.ndarray) -> "SmoothedLoss":
        """The same at some of the levels."""
        return replace(self, levels=self.levels[chosen], widths=self.widths[chosen])


@dataclass(frozen=True, eq=False)
class UnshrunkFit:
    """The lines at the levels that can be tested. Make one with `fit_unshrunk`.

    Attributes:
        loss: Its columns are orthonormal under the weights, and its response is the residual from
            the pilot fit, in units of the spread.
        counts: How many observations each row stands for.
        lines: (Q, P), which minimise the loss.
        pilot: (P,), what to add to them for the lines of the response itself.
        to_slopes: (K, P), which turns a line into the covariates' slopes, up to positive factors.
        undetermined: (K, n), the combinations of the covariates that are constant.
        notes: Which levels were left out, and why.
    """

    loss: SmoothedLoss
    counts: np.ndarray
    lines: np.ndarray
    pilot: np.ndarray
    to_slopes: np.ndarray
    undetermined: np.ndarray
    notes: tuple[str, ...]

    def directions(self, columns: tuple[int, ...]) -> np.ndarray:
        """An orthonormal basis (P, n) of what the data determine of these columns' slopes."""
        chosen = self.to_slopes[list(columns)].T
        if self.undetermined.size:
            vectors, values, _ = np.linalg.svd(self.undetermined[list(columns)])
            chosen = chosen @ vectors[:, np.count_nonzero(values > 1e-4) :]
        basis, triangle = np.linalg.qr(chosen)
        return basis * np.sign(np.diagonal(triangle))


def fit_unshrunk(
    data: Dataset,
    scaling: Scaling,
    levels: np.ndarray,
    dependence: Dependence = INDEPENDENT,
    width: float = 1.0,
) -> UnshrunkFit:
    """Fit the rows as the sampler saw them, with the kernel's usual width times `width`."""
    weights, counts = data.weights, row_counts(data)
    size = float(weights.sum() ** 2 / (weights**2 / np.maximum(counts, 1)).sum())  # Kish's
    _require_rows(data, size)
    levels, notes = _usable_levels(levels, scaling.reached, size)

    scaling = scaling.in_basis(None)  # a test is about each covariate's own slope
    y, X = scaling.apply(data)
    ordinary = weights * (y == (data.y - scaling.y_centre) / scaling.y_scale)
    fitted = scaling.pilot[0] + X @ scaling.pilot[1:]
    spread = _spread(y - fitted, ordinary)
    if not spread > 1e-6 * _spread(y, ordinary):
        raise Untestable(
            f"{data.design.response!r} is an exact linear function of the covariates, which leaves "
            "no noise to test against. Remove the covariate that is derived from it."
        )
    Z, to_slopes, undetermined = _orthonormal(X, weights)
    worth = size / _design_effect(weights * np.sign(y - fitted), counts, dependence)
    rate = ((Z.shape[1] - 1 + np.log(worth)) / worth) ** 0.4
    widths = 2 * width * rate * np.sqrt(0.4 * _ROOT_2PI) * np.exp(normal_scores(levels) ** 2 / 4)
    # Between the values of a count or a rounded response, a narrower kernel would find no rows.
    widths = np.maximum(widths, _grid_step(y, ordinary) / spread / 2)

    loss = SmoothedLoss((y - fitted) / spread, Z, weights, levels, widths)
    lines, found = loss.minimise(size)
    if not found.all():
        notes.append(_left_out(levels[~found], "the unshrunk fit does not settle"))
    if not found.any():
        raise Untestable(f"No level can be tested. {' '.join(notes)} Transform the response.")
    pilot = (weights * fitted) @ Z / (weights.sum() * spread)
    loss, lines = loss.at_levels(found), lines[found]
    return UnshrunkFit(loss, counts, lines, pilot, to_slopes, undetermined, tuple(notes))


def _require_rows(data: Dataset, size: float) -> None:
    needed = _ROWS_A_COEFFICIENT * (1 + data.X.shape[1])
    if round(size) < needed:
        rows = "rows" if data.weight_kind != "sampling" else "rows, allowing for their weights"
        raise Untestable(
            f"A test refits the {1 + data.X.shape[1]:,} coefficients with no prior, which takes "
            f"{needed:,} rows, and there are {size:,.0f} {rows}. Fit fewer columns or more rows."
        )


def _usable_levels(
    levels: np.ndarray, reached: tuple[int, ...], size: float
) -> tuple[np.ndarray, list[str]]:
    among_outliers = np.isin(np.arange(len(levels)), reached)
    scarce = (size * np.minimum(levels, 1 - levels) < _ROWS_BEYOND - 1e-6) & ~among_outliers
    reasons = {
        "outliers reach": among_outliers,
        f"fewer than {_ROWS_BEYOND} rows lie beyond": scarce,
    }
    notes = [_left_out(levels[marks], why) for why, marks in reasons.items() if marks.any()]
    levels = levels[~among_outliers & ~scarce]
    if not len(levels):
        raise Untestable(f"No level can be tested. {' '.join(notes)} Fit levels nearer to 0.5.")
    evenly = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_LEVELS))
    levels = levels[np.round(evenly).astype(int)]
    z, apart = normal_scores(levels), np.ones(len(levels), bool)
    for at in range(1, len(levels)):
        apart[at] = z[at] - z[:at][apart[:at]][-1] >= _LEAST_GAP
    if not apart.all():
        notes.append(_left_out(levels[~apart], "another level is too near"))
    return levels[apart], notes


def _left_out(levels: np.ndarray, why: str) -> str:
    return f"Left out, since {why}: tau = {listed((float(f'{t:.6g}') for t in levels), 6)}."


def _spread(values: np.ndarray, weights: np.ndarray) -> float:
    """The lesser of the sd and IQR/1.349, unless ties leave that far below the mean distance."""
    low, middle, high = (weighted_quantile(values, weights, level) for level in (0.25, 0.5, 0.75))
    sd = float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))
    distance = float(np.average(abs(values - middle), weights=weights))
    return max(min(sd, (high - low) / 1.349), distance / 5)


def _design_effect(signs: np.ndarray, counts: np.ndarray, dependence: Dependence) -> float:
    """How many dependent rows tell as much about the median as one independent row."""
    ways = [Units(), *dependence.ways]
    variances = [(way.sums(signs[:, None], counts) ** 2).sum() for way in ways]
    return float(max(variances) / variances[0])


def _grid_step(y: np.ndarray, weights: np.ndarray) -> float:
    """The usual gap between neighbouring values of y."""
    gaps = np.diff(np.unique(y[weights > 0]))
    return float(np.median(gaps)) if len(gaps) else 0.0


def _orthonormal(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X = standardised(X, weights)[0]
    variances, axes, undetermined = principal_axes(X, weights)
    to_slopes = np.column_stack([np.zeros(len(axes)), axes / np.sqrt(variances)])
    Z = np.ascontiguousarray(X @ to_slopes)
    Z[:, 0] = 1
    return Z, to_slopes, undetermined
