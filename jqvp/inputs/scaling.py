"""The units in which the sampler sees the data, and what makes a response hard to fit."""

from dataclasses import dataclass

import numpy as np

from jqvp.inputs.dataset import Dataset
from jqvp.inputs.moments import mean_and_sd
from jqvp.inputs.pilot import median_regression
from jqvp.inputs.weights import weighted_quantile
from jqvp.inputs.wording import listed, rows

# The 50th and 90th percentiles of the absolute value of a standard normal.
_NORMAL_50, _NORMAL_90 = 0.6745, 1.645
# Residuals this small beside the variation of y are rounding, in float32 or in a text file.
_NIL = 1e-6
# In spreads: a residual that is far out, and the least that can be wild.
_FAR, _WILD = 10.0, 100.0
# The share of the rows on one value of y from which intervals are doubtful.
_TIED = 0.25


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map between the user's units and the sampler's.

    Attributes:
        y_centre: The median of y.
        y_scale: The residual spread of y, or 1.
        x_centre: The means of the covariates.
        x_scale: Their standard deviations, or ones.
        pilot: The intercept and slopes of the pilot median regression, in the sampler's units.
        wild_beyond: The pilot residuals, below and above, past which a row is pulled in.
            Infinite on a side where none is.
        pulled_to: The residuals that such rows are given instead.
        notes: What the user should be warned about.
    """

    y_centre: float
    y_scale: float
    x_centre: np.ndarray
    x_scale: np.ndarray
    pilot: np.ndarray
    wild_beyond: np.ndarray
    pulled_to: np.ndarray
    notes: tuple[str, ...] = ()

    def apply(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The response and the covariates as the sampler sees them."""
        y = (dataset.y - self.y_centre) / self.y_scale
        X = dataset.X - self.x_centre
        X /= self.x_scale
        if np.isfinite(self.wild_beyond).any():
            fitted = self.pilot[0] + X @ self.pilot[1:]
            y = np.where(y - fitted < self.wild_beyond[0], fitted + self.pulled_to[0], y)
            y = np.where(y - fitted > self.wild_beyond[1], fitted + self.pulled_to[1], y)
        # Whatever a row of weight zero holds, it must not overflow in float32.
        absent = dataset.weights == 0
        y[absent], X[absent] = 0, 0
        return y, X

    def coefficients(self, alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take intercepts (...) and slopes (..., K) to the user's units, in float64."""
        slopes = np.asarray(beta) * (self.y_scale / self.x_scale)
        at_means = self.y_centre + self.y_scale * np.asarray(alpha, dtype=np.float64)
        return at_means - slopes @ self.x_centre, slopes


def choose_scaling(dataset: Dataset, standardize: bool, levels: np.ndarray) -> Scaling:
    """Choose the sampler's units, and note what in the response makes the fit doubtful.

    Args:
        dataset: The data.
        standardize: Whether to divide by the spreads and pull in wild rows. The data are centred
            either way, which changes nothing under a flat prior on the intercepts.
        levels: The ascending quantile levels.
    """
    weights, name = dataset.weights, dataset.design.response
    x_centre, x_sd = mean_and_sd(dataset.X, weights)
    x_sd[x_sd == 0] = 1
    y_centre = weighted_quantile(dataset.y, weights, 0.5)
    y = dataset.y - y_centre
    line, fitted = median_regression(y, dataset.X, weights, x_centre, x_sd)
    residuals = y - fitted

    spread = weighted_quantile(np.abs(residuals), weights, 0.9) / _NORMAL_90
    variation = _variation(y, weights)
    magnitude = abs(y_centre) + np.abs(line[1:] / x_sd) @ np.abs(x_centre)
    nil = spread <= max(_NIL * variation, np.finfo(np.float64).eps * magnitude)
    if nil:
        spread = variation

    notes = [_ties_note(dataset) or (_exact_fit_note(name) if nil and line.any() else "")]
    wild_beyond, pulled_to = np.array([-np.inf, np.inf]), np.zeros(2)
    if standardize:
        wild_beyond, pulled_to = _wild_limits(residuals, weights, spread, levels)
    low, high = residuals < wild_beyond[0], residuals > wild_beyond[1]
    if low.any() or high.any():
        notes.append(_wild_note(dataset, (low | high) & (weights > 0), residuals, spread))
        residuals = np.select([low, high], list(pulled_to), residuals)
        y = np.where(low | high, fitted + residuals, y)
    notes.append(_far_rows_note(dataset, residuals, spread))

    y_scale, x_scale = 1.0, np.ones_like(x_sd)
    if standardize:
        y_scale = float(mean_and_sd(y[:, None], weights)[1][0]) if nil else spread
        x_scale = x_sd
    return Scaling(
        y_centre=y_centre,
        y_scale=y_scale,
        x_centre=x_centre,
        x_scale=x_scale,
        pilot=line * np.concatenate([[1.0], x_scale / x_sd]) / y_scale,
        wild_beyond=wild_beyond / y_scale,
        pulled_to=pulled_to / y_scale,
        notes=tuple(filter(None, notes)),
    )


def _variation(y: np.ndarray, weights: np.ndarray) -> float:
    """A spread of y about its median that neither ties nor a wild value can spoil."""
    off = y != 0
    return weighted_quantile(np.abs(y[off]), weights[off], 0.5) / _NORMAL_50


def _wild_limits(
    residuals: np.ndarray, weights: np.ndarray, spread: float, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Below and above: the residual past which rows are pulled in, and where to.

    A residual of T spreads doubles the likelihood's scale by itself, which flattens the posterior,
    though a quantile fit depends only on which side of it the row lies. That holds while the wild
    rows are too few to be the outermost quantile themselves.
    """
    total = weights.sum()
    threshold = max(_WILD, total) * spread
    wild_beyond, pulled_to = np.array([-np.inf, np.inf]), np.zeros(2)
    for side, (sign, tail) in enumerate([(-1, levels[0]), (1, 1 - levels[-1])]):
        if 0 < weights[sign * residuals > threshold].sum() < tail * total * (1 - 1e-9):
            others = np.abs(residuals[(np.abs(residuals) <= threshold) & (weights > 0)])
            wild_beyond[side] = sign * threshold
            pulled_to[side] = sign * others.max(initial=_FAR * spread)
    return wild_beyond, pulled_to


def _wild_note(dataset: Dataset, wild: np.ndarray, residuals: np.ndarray, spread: float) -> str:
    return (
        f"{dataset.design.response!r} is wild in {_worst(dataset, wild, residuals, spread)}. Such "
        "values were pulled in for the fit, to the largest other residual or to 10 spreads. They "
        "stay beyond the outermost quantile, where only their side matters. Check whether they "
        "are errors or codes for gaps."
    )


def _far_rows_note(dataset: Dataset, residuals: np.ndarray, spread: float) -> str:
    loss = dataset.weights * np.abs(residuals)
    far = (np.abs(residuals) > _FAR * spread * (1 + 1e-9)) & (loss > 0)
    if loss[far].sum() <= loss.sum() / 2:
        return ""
    return (
        f"Most of the loss in {dataset.design.response!r} comes from "
        f"{_worst(dataset, far, residuals, spread)}. They were left as they are, so the slopes may "
        "be shrunk too far and the intervals are doubtful. Check them, or transform the response."
    )


def _worst(dataset: Dataset, marked: np.ndarray, residuals: np.ndarray, spread: float) -> str:
    at = int(np.where(marked, np.abs(residuals), 0).argmax())
    return (
        f"{rows(marked.sum())} (the worst, row {listed([dataset.index[at]])}, is "
        f"{dataset.y[at]:g}: {abs(residuals[at]) / spread:.3g} spreads from the median fit)"
    )


def _ties_note(dataset: Dataset) -> str:
    mass: np.ndarray
    if dataset.weight_kind == "none":
        values, mass = np.unique(dataset.y, return_counts=True)
    else:
        values, codes = np.unique(dataset.y, return_inverse=True)
        mass = np.bincount(codes, dataset.weights)
    top = mass.argmax()
    lone = dataset.weight_kind == "sampling" and np.count_nonzero(dataset.y == values[top]) == 1
    if lone or mass[top] < max(_TIED * mass.sum(), 5):
        return ""
    return (
        f"{dataset.design.response!r} is heavily tied: {mass[top] / mass.sum():.0%} of it equals "
        f"{values[top]:g}. The model assumes a continuous response, so intervals are doubtful at "
        "levels that fall on the tie. Fit the levels beyond it, or the other rows by themselves."
    )


def _exact_fit_note(name: str) -> str:
    return (
        f"{name!r} is an exact linear function of the covariates in nearly every row, so all "
        "quantiles coincide and the intervals are doubtful. Is a covariate derived from it?"
    )
