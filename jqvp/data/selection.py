"""The rows that each level of a censored response uses (Chernozhukov and Hong 2002).

Where the τ-quantile lies within the limits, censoring changes no residual's sign, so plain quantile
regression holds. A logit of being uncensored finds some such rows. Their line then finds more, and
so on. A level that is left with too few is not identified.
"""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jqvp.data import outliers
from jqvp.data.dataset import Dataset
from jqvp.data.pilot import gram_inverse, median_regression
from jqvp.data.weights import standardised, weighted_quantile
from jqvp.data.wording import listed, rows
from jqvp.variational.plain import plain_lines
from jqvp.variational.rows import Rows

_LOGIT_MARGIN = 0.25
_MARGIN = 0.6  # between a row's line and its limit, in standard errors of the line
_ROUNDS, _MOST_ROUNDS = 4, 20
_SETTLED = 0.5  # in spreads: a line that a round moves further than this gets another round
_NIL = 1e-12  # the variance of a combination of standardised columns that counts as constant
_DEPTH = 0.4  # in spreads: about the mean distance of a censored row past a limit near its line
# What a level needs: rows for each coefficient, rows beyond its line, a share of all the rows, and
# a share of their information on the combination of coefficients that keeps least.
_ROWS_A_COEFFICIENT, _ROWS_BEYOND, _ROW_SHARE, _INFORMATION_SHARE = 5, 20, 0.1, 0.01
_MOST_ROWS = 20_000  # from which the lines are fitted
_RARE_ROWS = 100  # of a category, which are added to those if it has as many
_FENCE = 3.0  # Tukey's, in interquartile ranges, beyond which a covariate is far out


class _Rows(NamedTuple):
    """The rows in standard units.

    Attributes:
        y: The response.
        lower: Its limits.
        upper: Likewise.
        Z: Orthonormal columns that begin with ones.
        fenced: The same with the covariates' far values moved in.
        far: Whether a row has such a value.
        weights: The rows' weights.
        bulk: Those, but zero where y lies apart from the rest. Spreads are measured with these.
    """

    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    Z: np.ndarray
    fenced: np.ndarray
    far: np.ndarray
    weights: np.ndarray
    bulk: np.ndarray


def select_rows(dataset: Dataset, levels: np.ndarray) -> tuple[Dataset, np.ndarray, str]:
    """The data with each level's rows, the levels that are identified, and a note on the rest."""
    censoring, weights, present = dataset.censoring, dataset.weights, dataset.weights > 0
    assert censoring is not None
    counts = weights if dataset.weight_kind == "freq" else present * 1.0
    X, centre, sd = standardised(dataset.X, weights)
    (Z, basis), (fenced, ranked, far) = _orthonormal(X, weights), _without_tails(X, weights)

    middle = weighted_quantile(dataset.y, weights, 0.5)
    y = np.where(present, dataset.y - middle, 0)
    gap = outliers.gap(abs(y), outliers.shares_of_bulk(y, 0, present), counts)
    bulk = weights * (abs(y) <= gap)
    spread = weighted_quantile(abs(y[y != 0]), bulk[y != 0], 0.5)
    lower, upper = ((limit - middle) / spread for limit in (censoring.lower, censoring.upper))
    everything = _Rows(y / spread, lower, upper, Z, fenced, far, weights, bulk)

    some = _some_rows(Z, present)
    sample = _Rows(*(part[some] for part in everything))
    above = _log_odds(sample, sample.y > sample.lower, sample.lower)
    below = _log_odds(sample, sample.y < sample.upper, sample.upper)

    found, weakest = {}, {}
    for level in levels:
        odds = np.log(level / (1 - level))
        chosen = (above > _LOGIT_MARGIN - odds) & (below > _LOGIT_MARGIN + odds)
        # The logit must agree, or a level would pass just when its line errs away from the limit.
        likely = (above > -odds) & (below > odds)
        share = np.average(likely[:_MOST_ROWS], weights=counts[some[:_MOST_ROWS]])
        if not _enough(share * counts.sum(), counts.sum(), Z.shape[1], level):
            continue
        line, covariance = _refine(sample, chosen, level, counts[some])
        selected = _within_limits(everything, line, covariance) & present
        if not _enough(counts @ selected, counts.sum(), Z.shape[1], level):
            continue
        kept, direction = _least_information(Z, weights, selected)
        if _NIL < kept < _INFORMATION_SHARE:
            kept = _least_information(ranked, weights, selected)[0]
        if kept >= _INFORMATION_SHARE:
            found[level] = selected, line
        else:
            weakest[level] = dataset.design.terms[abs(basis @ direction[1:]).argmax()]

    note = _note(dataset, [level for level in levels if level not in found], weakest, bool(found))
    if not found:
        raise ValueError(note)
    selections, lines = map(np.array, zip(*found.values(), strict=True))
    # The line with most rows measures the noise, unless it runs among the outliers.
    astray = spread * abs(lines @ Z[bulk > 0].T).max(axis=1) > gap / 3
    widest = (selections.sum(axis=1) - len(y) * astray).argmax()
    depth = _DEPTH * _spread(y - spread * Z @ lines[widest], bulk * selections[widest])
    slopes = spread * lines[:, 1:] @ basis.T / sd
    lines = np.column_stack([middle + spread * lines[:, 0] - slopes @ centre, slopes])
    censoring = replace(censoring, selected=selections, lines=lines, depth=depth)
    return replace(dataset, censoring=censoring), np.array(list(found)), note


def _orthonormal(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ones and orthonormal combinations of standardised columns; and those combinations."""
    variances, vectors = np.linalg.eigh((X.T * (weights / weights.sum())) @ X)
    basis = vectors[:, variances > _NIL] / np.sqrt(variances[variances > _NIL])
    return np.column_stack([np.ones(len(X)), X @ basis]), basis


def _without_tails(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal columns with far values clipped; with ranks for those columns; and those rows.

    The tail of a skewed covariate holds nearly all its variance, which would hide what the other
    rows say. A column whose quartiles are equal, such as a rare dummy, has no far values.
    """
    fenced, ranked = X.copy(), X.copy()
    for j, column in enumerate(X.T):
        low, high = (weighted_quantile(column, weights, share) for share in (0.25, 0.75))
        reach = _FENCE * (high - low) or np.inf
        fenced[:, j] = column.clip(low - reach, high + reach)
        if weights @ (fenced[:, j] != column):
            ranked[:, j] = np.searchsorted(np.sort(column[weights > 0]), column)
    both = [_orthonormal(standardised(own, weights)[0], weights)[0] for own in (fenced, ranked)]
    return both[0], both[1], (fenced != X).any(axis=1)


def _some_rows(Z: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A simple random sample, followed by rows of high leverage, which it could miss.

    Rows that are chosen by their covariates alone have the same quantile lines as the others.
    """
    everyone = np.flatnonzero(present)
    if len(everyone) <= _MOST_ROWS:
        return everyone
    random = np.random.default_rng(0)
    some = random.choice(everyone, _MOST_ROWS, replace=False)
    # Each row of a category of n has a leverage of about 1/n.
    chances = present * (_RARE_ROWS * np.einsum("tj,tj->t", Z, Z) - _MOST_ROWS) / len(everyone)
    chances[some] = 0
    return np.r_[some, np.flatnonzero(random.random(len(Z)) < chances)]


def _least_information(
    Z: np.ndarray, weights: np.ndarray, selected: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least share that the selected rows keep on any combination; and that combination."""
    shares, directions = np.linalg.eigh((Z.T * (weights * selected)) @ Z / weights.sum())
    return shares[0], directions[:, 0]


def _log_odds(sample: _Rows, uncensored: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Each row's, by a logit on the columns and the limit. A light ridge bears separation."""
    odds, closed = np.full(len(limit), np.inf), np.isfinite(limit)
    if uncensored.all():
        return odds
    weights = sample.weights[closed] / sample.weights.mean()
    Z = np.column_stack([sample.fenced[closed], standardised(limit[closed, None], weights)[0]])
    line, ridge = np.zeros(Z.shape[1]), 0.1
    for _ in range(12):
        chance = (1 + np.tanh(Z @ line / 2)) / 2
        curvature = (Z.T * (weights * chance * (1 - chance))) @ Z + ridge * np.eye(len(line))
        gradient = (weights * (uncensored[closed] - chance)) @ Z - ridge * line
        line += np.linalg.solve(curvature, gradient)
    odds[closed] = Z @ line
    return odds


def _refine(
    sample: _Rows, chosen: np.ndarray, level: float, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a line to the chosen rows and choose again, in turn. Also give its rough covariance."""
    size, normal = sample.Z.shape[1], NormalDist()
    line, covariance = np.full(size, np.nan), np.zeros((size, size))
    # The logit did not see where the far rows lie, so they wait for a line, unless they are many.
    if 2 * np.sum(chosen & sample.far) < chosen.sum():
        chosen = chosen & ~sample.far
    for done in range(1, _MOST_ROUNDS + 1):
        if chosen.sum() <= size:
            return line * np.nan, covariance
        Z, weights, before = sample.Z[chosen], sample.weights[chosen], line
        line, spread = _fit_line(sample.y[chosen], Z, weights, sample.bulk[chosen], level, line)
        variance = spread**2 * level * (1 - level) / normal.pdf(normal.inv_cdf(level)) ** 2
        covariance = variance * gram_inverse(Z, weights) * weights.sum() / counts[chosen].sum()
        chosen, last = _within_limits(sample, line, covariance), chosen
        settled = np.average(abs(Z @ (line - before)), weights=weights) < _SETTLED * spread
        if (chosen == last).all() or (settled and done >= _ROUNDS):
            break
    return line, covariance


def _fit_line(
    y: np.ndarray,
    Z: np.ndarray,
    weights: np.ndarray,
    bulk: np.ndarray,
    level: float,
    line: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Plain quantile regression from this line, if there is one; and its residuals' spread."""
    if np.isnan(line).any():
        tame = bulk if bulk.any() else weights  # since wild values would carry this start away
        line = median_regression((y - weighted_quantile(y, tame, 0.5)) * (tame > 0), Z, tame)

    def spread(line: np.ndarray) -> float:
        """Rows that all sit at a limit must not pass for lying clear of it by a rounding error."""
        return max(_spread(y - Z @ line, bulk), 0.01)

    chosen = Rows(y, Z[:, 1:], weights / weights.mean(), np.array([level]))
    (line,), _ = plain_lines(chosen, line[1:], spread(line))
    return line, spread(line)


def _spread(residuals: np.ndarray, weights: np.ndarray) -> float:
    """The standard deviation of a normal with the same range from 10% to 90%."""
    low, high = (weighted_quantile(residuals, weights, share) for share in (0.1, 0.9))
    return (high - low) / 2.563


def _within_limits(rows: _Rows, line: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    fitted = rows.Z @ line
    margin = _MARGIN * np.sqrt(np.abs(((rows.Z @ covariance) * rows.Z).sum(axis=1)))
    return (fitted - margin > rows.lower) & (fitted + margin < rows.upper)


def _enough(selected: float, total: float, size: int, level: float) -> bool:
    """Whether censoring leaves enough rows. Other warnings see to data that were always few."""
    beyond = selected * min(level, 1 - level) >= _ROWS_BEYOND or selected >= 0.8 * total
    return beyond and selected >= max(_ROWS_A_COEFFICIENT * size, _ROW_SHARE * total)


def _note(dataset: Dataset, lost: list[float], weakest: dict[float, str], others: bool) -> str:
    if not lost:
        return ""
    assert dataset.censoring is not None
    share = np.average(dataset.censoring.sides(dataset.y) != 0, weights=dataset.weights)
    names = listed(dict.fromkeys(weakest.values()), 3)
    why = (
        f"{share:.0%} of {dataset.design.response!r} is censored, and too few of the "
        f"{rows(len(dataset.y))} have such a quantile within their limits"
        + (f", or those that do hardly differ in {names}." if weakest else ".")
    )
    if others:
        levels = ", ".join(f"{level:.4g}" for level in lost)
        return f"Not identified, and left out of the fit: tau = {levels}. {why}"
    return (
        f"No level is identified: {why} A level needs {_ROWS_A_COEFFICIENT} such rows for each "
        "coefficient. Fit levels further from the censored side, or fewer columns."
    )
