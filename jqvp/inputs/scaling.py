"""The units in which the sampler sees the data, and what makes a response hard to fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jqvp.inputs import outliers
from jqvp.inputs.dataset import Dataset
from jqvp.inputs.outliers import FAR, Winsorising
from jqvp.inputs.pilot import median_regression
from jqvp.inputs.weights import standardised, weighted_quantile
from jqvp.inputs.wording import listed, rows

# The 50th and 90th percentiles of the absolute value of a standard normal.
_NORMAL_50, _NORMAL_90 = 0.6745, 1.645
# Residuals this small beside the variation of y are rounding, in float32 or in a text file.
_NIL = 1e-6
# The share of the rows on one value of y from which intervals are doubtful.
_TIED = 0.25
# The share of the loss from which far rows make the likelihood's scale five times too large.
_FAR_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map between the user's units and the sampler's.

    Attributes:
        y_centre: The median of y.
        y_scale: The residual spread of y, or 1.
        x_centre: The means of the covariates.
        x_scale: Their standard deviations, or ones.
        pilot: The intercept and slopes of the pilot median regression, in the sampler's units.
        winsorising: What becomes of outliers, in the sampler's units.
        notes: What the user should be warned about.
        plain: For the position of each level that outliers reach, the line of plain quantile
            regression, in the sampler's units.
    """

    y_centre: float
    y_scale: float
    x_centre: np.ndarray
    x_scale: np.ndarray
    pilot: np.ndarray
    winsorising: Winsorising
    notes: tuple[str, ...] = ()
    plain: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def reached(self) -> tuple[int, ...]:
        """The positions of the levels that outliers reach, which have estimates but no errors."""
        return tuple(self.plain)

    def apply(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The response and the covariates as the sampler sees them."""
        y = (dataset.y - self.y_centre) / self.y_scale
        X = dataset.X - self.x_centre
        X /= self.x_scale
        if np.isfinite(self.winsorising.beyond).any():
            y = self.winsorising.apply(y, self.pilot[0] + X @ self.pilot[1:])
        # Whatever a row of weight zero holds, it must not overflow in float32.
        absent = dataset.weights == 0
        y[absent], X[absent] = 0, 0
        return y, X

    def coefficients(self, alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take intercepts (..., Q) and slopes (..., Q, K) to the user's units, in float64.

        Where outliers reach a level, the sampler saw only what stood in for them, so its draws are
        moved to centre on the plain line.
        """
        alpha, beta = np.array(alpha, dtype=np.float64), np.array(beta, dtype=np.float64)
        draws = tuple(range(alpha.ndim - 1))
        for at, line in self.plain.items():
            alpha[..., at] = alpha[..., at] - alpha[..., at].mean() + line[0]
            beta[..., at, :] = beta[..., at, :] - beta[..., at, :].mean(axis=draws) + line[1:]
        beta *= self.y_scale / self.x_scale
        return self.y_centre + self.y_scale * alpha - beta @ self.x_centre, beta


class _Regressors(NamedTuple):
    """The intercept and standardised covariates, the weights to scale by, and the two moments."""

    design: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    sd: np.ndarray


class _Pilot(NamedTuple):
    """A median regression: y = centre + fitted + spread · residuals."""

    centre: float
    line: np.ndarray
    fitted: np.ndarray
    spread: float
    residuals: np.ndarray
    exact: bool


def choose_scaling(dataset: Dataset, standardize: bool, levels: np.ndarray) -> Scaling:
    """Choose the sampler's units, and note what in the response makes the fit doubtful.

    Args:
        dataset: The data.
        standardize: Whether to divide by the spreads. The data are centred either way, which
            changes nothing under a flat prior on the intercepts.
        levels: The ascending quantile levels.
    """
    regressors, levels = _regressors(dataset), np.asarray(levels)
    _, weights, x_centre, x_sd = regressors
    pilot, beyond, plain, note = _pilot_and_outliers(dataset, regressors, levels)

    to, width = np.zeros((2, 2))
    if (sides := _sides(pilot.residuals, beyond)).any():
        clear = np.delete(levels, list(plain))
        to = outliers.targets(pilot.residuals, weights, sides, clear, bool(plain))
        width = FAR * np.array([-1.0, 1.0]) * bool(plain)
    residuals = Winsorising(beyond, to, width).apply(pilot.residuals, np.zeros(len(sides)))
    note = note and f"{note} {_treatment(bool(sides.any()), levels[list(plain)])}"
    doubt = (
        _ties_note(dataset, sides == 0)
        or _exact_fit_note(dataset, pilot)
        or _far_rows_note(dataset, weights * (sides == 0), residuals)
    )

    y_scale, x_scale = 1.0, np.ones_like(x_sd)
    if standardize:
        y_scale, x_scale = pilot.spread, x_sd
        if pilot.exact:
            y = pilot.fitted + pilot.spread * residuals
            y_scale = float(standardised(y[:, None], weights)[2][0])
    unit, units = pilot.spread / y_scale, np.concatenate([[1.0], x_scale / x_sd]) / y_scale
    return Scaling(
        y_centre=pilot.centre,
        y_scale=y_scale,
        x_centre=x_centre,
        x_scale=x_scale,
        pilot=pilot.line * units,
        winsorising=Winsorising(beyond * unit, to * unit, width * unit),
        notes=tuple(filter(None, [note, doubt])),
        plain={at: (pilot.line + pilot.spread * line) * units for at, line in plain.items()},
    )


def outliers_note(dataset: Dataset, levels: np.ndarray) -> str:
    """What to say of the response's outliers, however they are then treated; or nothing."""
    return _pilot_and_outliers(dataset, _regressors(dataset), levels)[-1]


def _regressors(dataset: Dataset) -> _Regressors:
    weights, few = dataset.weights, 2 * (1 + dataset.X.shape[1])
    # A line through a few rows that hold half the weight would leave no residual to measure.
    if (
        dataset.weight_kind == "sampling"
        and np.count_nonzero(weights) > 4 * few
        and np.sort(weights)[-few:].sum() > weights.sum() / 2
    ):
        weights = np.sign(weights)
    X, centre, sd = standardised(dataset.X, weights)
    return _Regressors(np.vstack([np.ones(len(X)), X.T]).T, weights, centre, sd)


def _pilot_and_outliers(
    dataset: Dataset, regressors: _Regressors, levels: np.ndarray
) -> tuple[_Pilot, np.ndarray, dict[int, np.ndarray], str]:
    """The pilot fit, the limits of its residuals, the plain lines among the outliers, and a note.

    Outliers that fill half of a group would carry the pilot with them, so it first leaves out the
    values that lie apart. If those then reach every level, they are a covariate's own effect.
    """
    y, weights, used = dataset.y, regressors.weights, regressors.weights > 0
    middle = weighted_quantile(y, weights, 0.5)
    shares = outliers.shares_of_bulk(y, middle, used)
    counts = weights if dataset.weight_kind == "freq" else used

    def fit_without(marked: np.ndarray) -> _Pilot:
        return _fit_pilot(y, *regressors._replace(weights=np.where(marked, 0, weights)))

    def apart(distances: np.ndarray) -> np.ndarray:
        return used & (distances > outliers.gap(distances, shares, counts))

    # Zeros are often a true part of the data, as in spending, so they must lie further out.
    far = np.where(y == 0, 3 * FAR, FAR)
    first, nowhere, note = apart(abs(y - middle)), np.array([-np.inf, np.inf]), ""
    for left_out in [first, np.zeros_like(first)] if first.any() else [first]:
        pilot = fit_without(left_out)
        for least in (0, far, far):  # spreads mean little until the outliers are left out
            marked = apart(abs(pilot.residuals)) & (abs(pilot.residuals) > least)
            if (marked != left_out).any():
                pilot, left_out = fit_without(marked), marked
            elif not marked.any():
                break
        gap = abs(pilot.residuals[left_out]).min(initial=np.inf) * (1 - 1e-6)
        beyond = outliers.limits(pilot.residuals, weights, gap, levels)
        sides = _sides(pilot.residuals, beyond) * used
        if not sides.any():
            return pilot, beyond, {}, note
        plain = outliers.reached_levels(
            pilot.residuals[used], regressors.design[used], weights[used], sides[used], levels
        )
        if len(plain) < len(levels):
            return pilot, beyond, plain, _outliers_note(dataset, sides != 0, pilot.residuals)
        if _codes(dataset, sides != 0):
            note = _outliers_note(dataset, sides != 0, pilot.residuals)
    return fit_without(np.zeros_like(first)), nowhere, {}, note


def _fit_pilot(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray, centre: np.ndarray, sd: np.ndarray
) -> _Pilot:
    middle = weighted_quantile(y, weights, 0.5)
    y = y - middle
    line = median_regression(np.where(weights > 0, y, 0), design, weights)
    fitted = design @ line
    spread = weighted_quantile(abs(y - fitted), weights, 0.9) / _NORMAL_90
    # A spread of y about its median that neither ties nor an outlier can spoil.
    variation = weighted_quantile(abs(y[y != 0]), weights[y != 0], 0.5) / _NORMAL_50
    magnitude = abs(middle) + abs(line[1:] / sd) @ abs(centre)
    exact = spread <= max(_NIL * variation, np.finfo(np.float64).eps * magnitude)
    spread = variation if exact else spread
    return _Pilot(middle, line, fitted, spread, (y - fitted) / spread, exact)


def _sides(residuals: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    return (residuals > beyond[1]).astype(int) - (residuals < beyond[0])


def _outliers_note(dataset: Dataset, marked: np.ndarray, residuals: np.ndarray) -> str:
    return (
        f"{dataset.design.response!r} has outliers in {_describe(dataset, marked, residuals)}. "
        "Check whether they are errors, or codes for gaps, which belong in na_values=."
    )


def _treatment(winsorised: bool, reached: np.ndarray) -> str:
    if not winsorised:
        return "They reach every level, and were left as they are."
    if not reached.size:
        return "Only their side matters at these levels, so they were winsorised."
    return (
        f"They reach tau = {', '.join(f'{level:.4g}' for level in reached)}, where the estimates "
        "are those of plain quantile regression, and have no intervals. At the other levels only "
        "their side matters, so they were winsorised."
    )


def _far_rows_note(dataset: Dataset, weights: np.ndarray, residuals: np.ndarray) -> str:
    loss = weights * np.abs(residuals)
    far = (np.abs(residuals) > FAR * (1 + 1e-9)) & (loss > 0)
    if loss[far].sum() <= _FAR_SHARE * loss.sum():
        return ""
    return (
        f"Most of the loss in {dataset.design.response!r} comes from "
        f"{_describe(dataset, far, residuals)}. They were left as they are, so the slopes may "
        "be shrunk too far and the intervals are doubtful. Check them, or transform the response."
    )


def _codes(dataset: Dataset, marked: np.ndarray) -> list[str]:
    """The values that recur among some rows, commonest first."""
    values, counts = np.unique(dataset.y[marked], return_counts=True)
    common = [at for at in np.argsort(-counts)[:5] if counts[at] > max(1, marked.sum() / 20)]
    return [f"{values[at]:.12g} in {counts[at]:,}" for at in common]


def _describe(dataset: Dataset, marked: np.ndarray, residuals: np.ndarray) -> str:
    at = int(np.where(marked, np.abs(residuals), 0).argmax())
    codes = ", ".join(_codes(dataset, marked))
    return (
        f"{rows(marked.sum())} ({codes and f'the value is {codes}; '}the worst, row "
        f"{listed([dataset.index[at]])}, is {dataset.y[at]:.12g}: {abs(residuals[at]):.3g} spreads "
        "from the median fit)"
    )


def _ties_note(dataset: Dataset, kept: np.ndarray) -> str:
    values, codes, counts = np.unique(dataset.y[kept], return_inverse=True, return_counts=True)
    mass = np.bincount(codes, dataset.weights[kept])
    top, total = mass.argmax(), dataset.weights.sum()
    if (dataset.weight_kind == "sampling" and counts[top] == 1) or mass[top] < max(
        _TIED * total, 5
    ):
        return ""
    return (
        f"{dataset.design.response!r} is heavily tied: {mass[top] / total:.0%} of it equals "
        f"{values[top]:g}. The model assumes a continuous response, so intervals are doubtful at "
        "levels that fall on the tie. Fit the levels beyond it, or the other rows by themselves."
    )


def _exact_fit_note(dataset: Dataset, pilot: _Pilot) -> str:
    if not (pilot.exact and pilot.line.any()):
        return ""
    return (
        f"{dataset.design.response!r} is an exact linear function of the covariates in nearly "
        "every row, so all quantiles coincide and the intervals are doubtful. Is a covariate "
        "derived from it?"
    )
