"""The rounds that fit the approximation: a Newton step on the mean loss, and then the sites."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jqvp.variational.gaussian import Gaussian
from jqvp.variational.rows import Rates, Rows, density
from jqvp.variational.sites import Sites
from jqvp.variational.structure import Structure

MOST_ROUNDS = 200
TOLERANCE = 0.03  # in the last round no line moves by so many sd, and no sd by twice this share
# A level's loss is expanded again once its line or an sd has moved by so many tolerances.
_DRIFT, _WIDENING = 5, 2
_SAMPLE = 20_000  # the rows that place the first lines


class Solution(NamedTuple):
    """Where the rounds ended. The lines are those of the `Rows`, and `moved` is by level."""

    sites: Sites
    rounds: int
    moved: np.ndarray


def fit(
    rows: Rows, model: Structure, slopes: np.ndarray, rates_of: Rates, tolerance: float = TOLERANCE
) -> Solution:
    """Start from parallel lines with these slopes. `rates_of` turns mean losses into 1/scale."""
    coefficients = model.coefficients(_start(rows, slopes, rates_of), slopes)
    information = rows.curvature.diagonal(0, 1, 2).sum(0)
    sites = Sites(model, coefficients, information, int((rows.power > 0).sum()) * len(rows.levels))
    posterior = rows.integrated(sites.posterior(rows.curvature))[0]
    # The lines and their sd at each level's last expansion.
    expanded, widths = rows.lines.copy(), np.zeros_like(rows.lines)
    for rounds in range(1, MOST_ROUNDS + 1):
        before = _sd(posterior)
        stale = _distances(rows.lines - expanded, posterior, rows.curvature) > _DRIFT * tolerance
        stale |= (abs(widths / before - 1) > _WIDENING * TOLERANCE).any(axis=1)
        expanded[stale], widths[stale] = rows.lines[stale], before[stale]
        # Where a line rests on a few rows its width can swing, so later rounds change it less.
        rows.expand(posterior, stale, rates_of, np.clip(1 - 4 / rounds, 0.3, 0.85))
        posterior, gradient = rows.integrated(sites.posterior(rows.curvature))
        on_lines, on_coefficients = sites.gradient(rows.lines, coefficients)
        found = posterior.solve((gradient + on_lines)[..., None], on_coefficients[..., None])
        change, step = (part[..., 0] for part in found)

        distances = _distances(change, posterior, rows.curvature)
        slope = rows.propose(change) + np.vdot(on_lines, change) + np.vdot(on_coefficients, step)
        short = distances.max() < rows.quadratic_over
        share = 1.0 if short else _share(rows, slope, sites.square(change, step))
        rows.move(share)
        target, coefficients = coefficients + step, coefficients + share * step
        widening = abs(_sd(posterior) / before - 1).max(axis=1)
        moved = np.maximum(distances, widening * tolerance / (2 * TOLERANCE)).clip(rows.unsettled)
        if moved.max() < tolerance or rounds == MOST_ROUNDS:
            break
        sites.update(target, posterior.variances, rounds > 5)
        rows.update_prior(posterior, rounds > 5)
    return Solution(sites, rounds, moved)


def _start(rows: Rows, slopes: np.ndarray, rates_of: Rates) -> np.ndarray:
    """Put the lines at the residuals' quantiles, with the curvature of normal noise."""
    some, levels = np.flatnonzero(rows.power), rows.levels
    some = some[:: 1 + len(some) // _SAMPLE]
    residuals = rows.y[some] - rows.design[some, 1:] @ slopes
    order = np.argsort(residuals)
    residuals, shares = residuals[order], rows.power[some[order]] / rows.power[some].sum()
    intercepts = residuals[np.searchsorted(np.cumsum(shares)[:-1], levels)]
    gaps = residuals - intercepts[:, None]
    rows.lines = np.column_stack([intercepts, np.tile(slopes, (len(levels), 1))])
    rates = rates_of(rows.totals * ((gaps * (levels[:, None] - (gaps < 0))) @ shares))
    rows.start(rows.lines, rates, rates * density(ndtri(levels)) ** 2)
    return intercepts


def _sd(posterior: Gaussian) -> np.ndarray:
    return np.sqrt(posterior.blocks.diagonal(0, 1, 2))


def _distances(change: np.ndarray, posterior: Gaussian, curvature: np.ndarray) -> np.ndarray:
    """Each level's largest move in sd, of any coefficient or of its typical fitted value."""
    squares = np.einsum("qi,qij,qj->q", change, curvature, change)
    fitted = squares / np.einsum("qij,qij->q", curvature, posterior.blocks)
    return np.maximum(abs(change / _sd(posterior)).max(axis=1), abs(fitted) ** 0.5)


def _share(rows: Rows, slope: float, square: float) -> float:
    """Halve the step until it gains a quarter of what its slope promises (Armijo's rule)."""
    remainder, share = rows.remainder(), 1.0
    while remainder(share) + share**2 * square / 2 > 0.75 * share * slope and share > 1e-9:
        share /= 2
    return share
