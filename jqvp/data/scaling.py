"""The units in which the sampler sees the data, from a pilot fit that outliers cannot spoil."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jqvp.arrays import namespace, while_loop
from jqvp.data import outliers, warnings
from jqvp.data.confounding import residual_basis
from jqvp.data.dataset import Dataset
from jqvp.data.outliers import FAR, Winsorising
from jqvp.data.panel import medians
from jqvp.data.pilot import median_regression
from jqvp.data.weights import standardised, weighted_quantile

# The 50th and 90th percentiles of the absolute value of a standard normal.
_NORMAL_50, _NORMAL_90 = 0.6745, 1.645
# Residuals this small beside the variation of y are rounding, in float32 or in a text file.
_NIL = 1e-6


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
        basis: (K, K), which takes the scaled covariates to the sampler's, unless those are the
            same. `orthogonal.py` and `confounding.py` say why they may not be.
    """

    y_centre: float
    y_scale: float
    x_centre: np.ndarray
    x_scale: np.ndarray
    pilot: np.ndarray
    winsorising: Winsorising
    notes: tuple[str, ...] = ()
    plain: dict[int, np.ndarray] = field(default_factory=dict)
    basis: np.ndarray | None = None

    @property
    def reached(self) -> tuple[int, ...]:
        """The positions of the levels that outliers reach, which have estimates but no errors."""
        return tuple(self.plain)

    def unreached(self, draws: np.ndarray) -> np.ndarray:
        """Draws (chain, draw, Q, ...) without those levels, whose estimates do not rest on them."""
        return np.delete(draws, self.reached, axis=2) if self.plain else draws

    def apply(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The response and the covariates as the sampler sees them."""
        y, X = self.of_arrays(dataset.net_y, dataset.X)
        if np.isfinite(self.winsorising.beyond).any():
            y = self.winsorising.apply(y, self.pilot[0] + X @ self.pilot[1:])
        # Whatever a row of weight zero holds, it must not overflow in float32.
        absent = dataset.weights == 0
        y[absent], X[absent] = 0, 0
        return y, X

    def of_arrays(self, y: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Change the units, and no more."""
        return (y - self.y_centre) / self.y_scale, self.columns(X - self.x_centre)

    def columns(self, centred: np.ndarray) -> np.ndarray:
        """Turn centred covariates (n, K) into the sampler's. It may overwrite them."""
        centred /= self.x_scale
        return centred if self.basis is None else centred @ self.basis

    def combinations(self, weights: Any) -> np.ndarray:
        """Weights (n, 1 + K) on the user's coefficients as weights on the sampler's."""
        slopes = self.columns(weights[:, 1:] - weights[:, :1] * self.x_centre)
        return self.y_scale * namespace(slopes).column_stack([weights[:, :1], slopes])

    def in_basis(self, basis: np.ndarray | None) -> "Scaling":
        """The same with this `basis` in place of its own."""

        def moved(line: np.ndarray) -> np.ndarray:
            xp, slopes = namespace(line), self._of_scaled(line[1:])
            return xp.append(line[0], slopes if basis is None else xp.linalg.solve(basis, slopes))

        plain = {at: moved(line) for at, line in self.plain.items()}
        return replace(self, pilot=moved(self.pilot), plain=plain, basis=basis)

    def projected(self, projections: dict[int, np.ndarray]) -> "Scaling":
        """The same with each of these columns less its regression on the others."""
        if not projections:
            return self
        change = residual_basis(projections)
        return self.in_basis(change if self.basis is None else self.basis @ change)

    def slopes(self, slopes: np.ndarray) -> np.ndarray:
        """The sampler's slopes (..., K) in the user's units and columns. Curves may be left off."""
        return self._of_scaled(slopes) * (self.y_scale / self.x_scale[: slopes.shape[-1]])

    def _of_scaled(self, slopes: np.ndarray) -> np.ndarray:
        """The sampler's slopes (..., K) as those of the scaled covariates."""
        size = slopes.shape[-1]
        return slopes if self.basis is None else slopes @ self.basis[:size, :size].T

    def coefficients(self, alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take intercepts (..., Q) and slopes (..., Q, K) to the user's units, in float64.

        Where outliers reach a level, the sampler saw only what stood in for them, so its draws are
        moved to centre on the plain line.
        """
        xp = namespace(alpha)
        alpha, beta = xp.array(alpha, dtype=float), xp.array(beta, dtype=float)
        draws = tuple(range(alpha.ndim - 1))
        for at, line in self.plain.items():
            # Beside a code such as 1e30, rounding would leave no scatter to diagnose.
            gain = np.maximum(1, 1e-9 * np.r_[abs(line).max(), abs(line[1:])])
            alpha[..., at] = line[0] + gain[0] * (alpha[..., at] - alpha[..., at].mean())
            beta[..., at, :] = line[1:] + gain[1:] * (
                beta[..., at, :] - beta[..., at, :].mean(draws)
            )
        beta = self.slopes(beta)
        return self.y_centre + self.y_scale * alpha - beta @ self.x_centre, beta


class _Regressors(NamedTuple):
    """The intercept and standardised covariates, the weights to scale by, and the two moments.

    Any `slopes` on those covariates are the pilot's, which then fits only its intercept.
    """

    design: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    slopes: np.ndarray | None = None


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
    regressors = _allowing_for_limits(dataset, regressors, levels)
    _, weights, x_centre, x_sd, _ = regressors
    pilot, beyond, plain, note = _pilot_and_outliers(dataset, regressors, levels)

    to, width = np.zeros((2, 2))
    if (sides := _sides(pilot.residuals, beyond)).any():
        clear = np.delete(levels, list(plain))
        to = outliers.targets(pilot.residuals, weights, sides, clear, bool(plain))
        width = FAR * np.array([-1.0, 1.0]) * bool(plain)
    residuals = Winsorising(beyond, to, width).apply(pilot.residuals, np.zeros(len(sides)))
    note = note and f"{note} {warnings.treatment(bool(sides.any()), levels[list(plain)])}"
    doubt = (
        warnings.ties(dataset, sides == 0)
        or (warnings.exact_fit(dataset) if pilot.exact and pilot.line.any() else "")
        or warnings.far_rows(dataset, weights * (sides == 0), _within(dataset, residuals))
    )

    y_scale, x_scale = 1.0, np.ones_like(x_sd)
    if standardize:
        y_scale, x_scale = pilot.spread, x_sd
        if pilot.exact:
            y = pilot.fitted + pilot.spread * residuals
            y_scale = float(standardised(y[:, None], weights)[2][0])
    # A curve's columns come scaled for its prior, which is in units of the spread either way.
    is_linear = np.arange(len(x_sd)) < dataset.design.linear
    x_scale = np.where(is_linear, x_scale, 1 if standardize else 1 / pilot.spread)
    unit, units = pilot.spread / y_scale, _units(y_scale, x_scale, x_sd)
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


def plain_scaling(
    y: np.ndarray, X: np.ndarray, standardize: bool, loop: Callable
) -> tuple[Scaling, float]:
    """What `choose_scaling` gives for unweighted rows with nothing to note; and the spread.

    The arrays may be traced, with `loop` as for `median_regression`.
    """
    xp, weights = namespace(y), np.ones(len(y))
    columns, x_centre, x_sd = standardised(X, weights)
    middle, line, _, spread = _median_fit(y, xp.column_stack([weights, columns]), weights, loop)
    y_scale, x_scale = (spread, x_sd) if standardize else (1.0, xp.ones_like(x_sd))
    pilot = line * _units(y_scale, x_scale, x_sd)
    return Scaling(middle, y_scale, x_centre, x_scale, pilot, outliers.LEFT_ALONE), spread


def _units(y_scale: float, x_scale: np.ndarray, x_sd: np.ndarray) -> np.ndarray:
    """What takes a line in y and the standardised covariates to the sampler's units."""
    return namespace(x_sd).append(1.0, x_scale / x_sd) / y_scale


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


def _allowing_for_limits(
    dataset: Dataset, regressors: _Regressors, levels: np.ndarray
) -> _Regressors:
    """Change the pilot where censoring would leave some rows so far from it as to seem outliers.

    The pilot then takes the slopes of the line that selected the rows of the most central level. It
    passes over the censored rows that no level uses, whose limits may lie anywhere beside it.
    """
    censoring, weights = dataset.censoring, regressors.weights
    if censoring is None or not len(censoring.lines):
        return regressors
    counted = censoring.selected.any(axis=0) | (censoring.sides(dataset.y) == 0)
    slopes = censoring.lines[abs(levels - 0.5).argmin(), 1:] * regressors.sd
    allowing = regressors._replace(weights=weights * counted, slopes=slopes)
    plain, straight = (_fit_pilot(dataset.net_y, *own) for own in (regressors, allowing))
    bend = abs(plain.centre + plain.fitted - straight.centre - straight.fitted)[weights > 0]
    unused = abs(straight.spread * straight.residuals)[(weights > 0) & ~counted]
    # Outliers can inflate a spread, but not the depth, which is a share of the bulk's.
    near = max(bend.max(), unused.max(initial=0) / 2) <= FAR * censoring.depth
    return regressors if near else allowing


def _pilot_and_outliers(
    dataset: Dataset, regressors: _Regressors, levels: np.ndarray
) -> tuple[_Pilot, np.ndarray, dict[int, np.ndarray], str]:
    """The pilot fit, the limits of its residuals, the plain lines among the outliers, and a note.

    Outliers that fill half of a group would carry the pilot with them, so it first leaves out the
    values that lie apart. If those then reach every level, they are a covariate's own effect.
    """
    y, weights, used = dataset.net_y, regressors.weights, regressors.weights > 0
    middle = weighted_quantile(y, weights, 0.5)
    shares = outliers.shares_of_bulk(y, middle, used)
    if dataset.panel is not None:  # a group whose y never changes is a tie too
        shares *= dataset.panel.varies(dataset.y, weights)
    counts = weights if dataset.weight_kind == "freq" else used

    def fit_without(marked: np.ndarray) -> _Pilot:
        return _fit_pilot(y, *regressors._replace(weights=np.where(marked, 0, weights)))

    def apart(distances: np.ndarray) -> np.ndarray:
        return used & (distances > outliers.gap(distances, shares, counts))

    # Zeros are often a true part of the data, as in spending, so they must lie further out.
    far = np.where(y == 0, 3 * FAR, FAR)
    first, nowhere, note = apart(abs(y - middle)), np.array([-np.inf, np.inf]), ""
    for start in [first, np.zeros_like(first)] if first.any() else [first]:
        pilot, left_out = fit_without(start), start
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
        if _fill_a_category(dataset, sides != 0):
            break
        plain = _plain_lines(dataset, regressors, pilot.residuals, sides, levels)
        if len(plain) < len(levels) or not start.any():
            believed = outliers.reachable(sides, weights, len(pilot.line), levels)
            plain = {at: line for at, line in plain.items() if believed[at]}
        if len(plain) < len(levels):
            return pilot, beyond, plain, warnings.outliers(dataset, sides != 0, pilot.residuals)
        if warnings.codes(dataset, sides != 0):
            note = warnings.outliers(dataset, sides != 0, pilot.residuals)
    return fit_without(np.zeros_like(first)), nowhere, {}, note


def _fill_a_category(dataset: Dataset, marked: np.ndarray) -> bool:
    """Whether these rows are most of a category of re(g), whose own effect then sets them apart."""
    if (random := dataset.random) is None:
        return False
    pairs = zip(random.totals(marked), random.totals(dataset.weights > 0), strict=True)
    return any((some > np.maximum(every / 2, 1)).any() for some, every in pairs)


def _within(dataset: Dataset, residuals: np.ndarray) -> np.ndarray:
    """The pilot's residuals less the median of each category of re(g)."""
    for codes in dataset.random.codes if dataset.random else ():
        residuals = (
            residuals - medians(np.where(dataset.weights > 0, residuals, np.nan), codes)[codes]
        )
    return residuals


def _plain_lines(
    dataset: Dataset,
    regressors: _Regressors,
    residuals: np.ndarray,
    sides: np.ndarray,
    levels: np.ndarray,
) -> dict[int, np.ndarray]:
    """`outliers.reached_levels`, on the rows that each level uses."""

    def among(rows: np.ndarray, some: np.ndarray) -> dict[int, np.ndarray]:
        design, weights = regressors.design[rows], regressors.weights[rows]
        return outliers.reached_levels(residuals[rows], design, weights, sides[rows], some)

    if dataset.censoring is None or not len(dataset.censoring.selected):
        return among(regressors.weights > 0, levels)
    each = (among(rows, levels[[at]]) for at, rows in enumerate(dataset.censoring.selected))
    return {at: found[0] for at, found in enumerate(each) if found}


def _median_fit(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray, loop: Callable = while_loop
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The median of y; the line and fitted values of y less that; and the residuals' spread."""
    middle = weighted_quantile(y, weights, 0.5)
    y = y - middle
    line = median_regression(namespace(y).where(weights > 0, y, 0), design, weights, loop)
    fitted = design @ line
    return middle, line, fitted, weighted_quantile(abs(y - fitted), weights, 0.9) / _NORMAL_90


def _fit_pilot(
    y: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
    centre: np.ndarray,
    sd: np.ndarray,
    slopes: np.ndarray | None,
) -> _Pilot:
    if slopes is None:
        middle, line, fitted, spread = _median_fit(y, design, weights)
    else:
        line = np.r_[0, slopes]
        fitted = design @ line
        middle, _, _, spread = _median_fit(y - fitted, design[:, :1], weights)
    y = y - middle
    # A spread of y about its median that neither ties nor an outlier can spoil.
    variation = weighted_quantile(abs(y[y != 0]), weights[y != 0], 0.5) / _NORMAL_50
    magnitude = abs(middle) + abs(line[1:] / sd) @ abs(centre)
    exact = spread <= max(_NIL * variation, np.finfo(np.float64).eps * magnitude)
    spread = variation if exact else spread
    return _Pilot(middle, line, fitted, spread, (y - fitted) / spread, exact)


def _sides(residuals: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    return (residuals > beyond[1]).astype(int) - (residuals < beyond[0])
