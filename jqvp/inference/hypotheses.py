"""Tests of the slopes across the levels: constant, zero, or of one sign; and of straight curves."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.levels import normal_scores
from jqvp.data.scaling import Scaling
from jqvp.data.wording import listed
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.sandwich import Sandwich
from jqvp.inference.testable import Testable, testable
from jqvp.inference.unshrunk import UnshrunkFit, Untestable, fit_unshrunk

Columns = tuple[int, ...]

_NULLS = {
    "constant": "the slope is the same at every level",
    "zero": "the slope is zero at every level",
    "straight": "the curve is a straight line at every level, or flat if it has a period",
    "nonnegative": "the slope is negative at no level",
    "nonpositive": "the slope is positive at no level",
}
_SIGNS = {"nonnegative": -1, "nonpositive": 1}  # of the slopes that speak against each
_UNITS_A_RESTRICTION = 3  # the fewest with which several columns share one Wald test
_COMPARED, _LEAST_GAP = 7, 0.5  # levels whose differences are looked at, and their gap in Φ⁻¹(τ)
_NARROW = 0.3  # the factor on the kernel's width for those
_LEAST_FREEDOM = 10  # the units under that kernel, without which those differences show nothing
_SMOOTHEST = 3  # of a spline's columns, which alone are tested
_SIMULATIONS = 20_000


class Tested(NamedTuple):
    """One row of the table."""

    statistic: float = np.nan
    p_value: float = np.nan


def run_tests(
    data: Dataset,
    scaling: Scaling,
    levels: np.ndarray,
    dependence: Dependence = INDEPENDENT,
    hypothesis: Any = "constant",
    terms: Any = None,
) -> pd.DataFrame:
    """A row for each term, and a last one for all of them together. It needs no draws.

    A term that cannot be tested has NaN, and `attrs["untested"]` says why.

    Raises:
        Untestable: If none can.
    """
    _check_question(hypothesis, data.design, levels)
    named = _formula_terms(data.design) if terms is None else _named_terms(data.design, terms)
    named = _that_apply(named, hypothesis, data.design)
    whole = {j for columns in named.values() for j in columns}
    named = {name: _smoothest(own, data.design) or own for name, own in named.items()}
    together = tuple(sorted({j for columns in named.values() for j in columns}))
    if hypothesis == "straight":  # The rough columns are then zero, and would only overfit.
        rough = np.isin(np.arange(data.X.shape[1]), list(whole.difference(together)))
        data = replace(data, X=np.where(rough, 0, data.X))
    plain = testable(data, scaling, levels, dependence)
    dependence = plain.dependence
    fit = fit_unshrunk(plain.data, plain.scaling, plain.levels, dependence)
    if hypothesis == "constant" and len(fit.lines) < 2:
        raise Untestable(
            "Only one level can be tested, and a slope cannot vary across one. "
            f"{' '.join(fit.notes)} Fit more levels near 0.5."
        )
    singles: list[Columns] = [(j,) for j in together]
    sets = singles if hypothesis in _SIGNS else [*named.values(), together, *singles]
    spans = {s: span for s in dict.fromkeys(sets) if (span := fit.directions(s)).size}
    alone, levels = {s: spans[s] for s in singles if s in spans}, fit.loss.levels
    sandwich, found, largest = Sandwich(fit, dependence), {}, {}
    if hypothesis in _SIGNS:
        if alone:
            found = _largest_t(fit, sandwich, alone, _SIGNS[hypothesis] * np.eye(len(levels)))
    elif spans:
        found = _wald_tests(fit, sandwich, spans, hypothesis)
        # Wald's statistic sees a tilt and a bend. The largest difference sees any other profile.
        # It is not sought in a category, whose columns depend on its base.
        alone = {s: span for s, span in alone.items() if s in named.values()}
        if alone and len(levels) > 3:
            largest = _largest_differences(plain, levels, dependence, alone)

    def result(columns: Columns) -> Tested:
        own = found.get(columns) or _simes([found.get((j,)) for j in columns])
        other = _simes([largest.get((j,)) for j in columns])
        if np.isnan(own.p_value + other.p_value):
            return own
        return own._replace(p_value=_simes([own, other]).p_value)

    rows = {**named, "all terms" if "all" in named else "all": together}
    results = list(map(result, rows.values()))
    lacking = [j for s in named.values() if s not in found for j in s if (j,) not in found]
    untested = _untested({data.design.terms[j]: (j,) in spans for j in lacking}, dependence)
    if np.isnan(results[-1].p_value):
        raise Untestable(untested)

    statistics, p_values = np.array(results).T
    table = pd.DataFrame({"term": list(rows), "statistic": statistics, "p_value": p_values})
    table.columns.name = f"{hypothesis}, {dependence.label}".strip(", ")
    note = "\n".join(
        filter(None, [f"Null: {_NULLS[hypothesis]}.", *plain.notes, *fit.notes, untested])
    )
    table.attrs["label"] = table.columns.name
    table.attrs.update(note=note, untested=untested, quantiles=fit.loss.levels.tolist())
    return table


def _check_question(hypothesis: Any, design: DesignSpec, levels: np.ndarray) -> None:
    """Refuse a hypothesis that is unknown, or that has no meaning for this fit."""
    if not isinstance(hypothesis, str) or hypothesis not in _NULLS:
        raise ValueError(
            f"hypothesis must be one of {listed(_NULLS)}, not {hypothesis!r}. To test some of the "
            "terms, name them in terms=."
        )
    if not design.terms:
        raise Untestable("The fit has no covariates, so it has no slopes to test.")
    if hypothesis == "constant" and len(levels) < 2:
        raise Untestable(
            "A slope cannot vary across one level. Fit two or more, as with quantiles=19."
        )


def _that_apply(
    named: dict[str, Columns], hypothesis: str, design: DesignSpec
) -> dict[str, Columns]:
    """Only a curve can be straight, and the sign of its coefficients means nothing."""
    if hypothesis not in ("straight", *_SIGNS):
        return named
    kept = (
        tuple(j for j in columns if (j >= design.linear) == (hypothesis == "straight"))
        for columns in named.values()
    )
    found = {
        name if own == named[name] else _label(design, None, own): own
        for name, own in zip(named, kept, strict=True)
        if own
    }
    if not found and hypothesis == "straight":
        raise ValueError("None of these terms is a curve. Fit one, as in 'y ~ s(x)'.")
    if not found:
        raise ValueError("A curve has no one sign. See its slope with effects(x, at={...}).")
    return found


def _smoothest(columns: Columns, design: DesignSpec) -> Columns:
    """Without each spline's rough columns, which rest on so few rows that they reject too often."""
    ranks = [0] * design.linear + [rank for width in design.spline_widths for rank in range(width)]
    return tuple(j for j in columns if ranks[j] < _SMOOTHEST)


def _named_terms(design: DesignSpec, terms: Any) -> dict[str, Columns]:
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise ValueError("terms is empty. Name some, or leave it out to get all.")
    if "Intercept" in names:
        raise ValueError("Only slopes are tested. For the intercept, see summary(uniform=True).")
    found = [(name, design.positions([name])) for name in names]
    return {_label(design, name, columns): columns for name, columns in found}


def _label(design: DesignSpec, name: Any, columns: Columns) -> str:
    """The formula's terms that a row tests; or the name, if it is all of one term."""
    terms = _formula_terms(design)
    whole = [term for term, own in terms.items() if set(own) <= set(columns)]
    if not whole:
        return " + ".join(design.terms[j] for j in columns)
    if len(whole) == 1 and isinstance(name, str) and name.count(":") == whole[0].count(":"):
        return design.terms[columns[0]] if name == f"[{design.terms[columns[0]]}]" else name
    return " + ".join(whole)


def _formula_terms(design: DesignSpec) -> dict[str, Columns]:
    owners: dict[str, str] = {}
    if recipe := design.recipe:
        for block, names in zip(recipe.blocks, recipe.block_names, strict=True):
            owners |= dict.fromkeys(names, ":".join(recipe.factors[at].name for at, _ in block))
    terms: dict[str, Columns] = {}
    for j, column in enumerate(design.terms):
        name = owners.get(column, column)
        terms[name] = (*terms.get(name, ()), j)
    return terms


def _shapes(levels: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Weights (Q, up to 3) that read a profile's level, tilt and bend in z = Φ⁻¹(τ).

    The polynomials are orthogonal under the levels' precisions, so that a long tail counts little.
    """
    z, roots = normal_scores(levels), np.sqrt(precisions)
    powers = np.vander((z - z.mean()) / (np.ptp(z) or 1), min(3, len(z)), increasing=True)
    return roots[:, None] * np.linalg.qr(roots[:, None] * powers)[0]


def _wald_tests(
    fit: UnshrunkFit, sandwich: Sandwich, spans: dict[Columns, np.ndarray], hypothesis: str
) -> dict[Columns, Tested]:
    """Wald's statistic against Hotelling's T², for the sets that have units enough."""
    from scipy.special import fdtrc

    shapes = _shapes(fit.loss.levels, sandwich.precisions)[:, int(hypothesis == "constant") :]
    profiles, covariances = shapes.T @ (fit.lines + fit.pilot), sandwich.of_profiles(shapes)
    found = {}
    for columns, correction in zip(spans, sandwich.corrections([*spans.values()]), strict=True):
        if correction is None:
            continue
        span, (freedom, factor) = spans[columns], correction
        estimate = (profiles @ span).ravel()
        n = len(estimate)
        if freedom.min() < (n + 0.5 if span.shape[1] == 1 else _UNITS_A_RESTRICTION * n):
            continue
        results = []
        for matrix, ways in covariances:
            covariance = (span.T @ (matrix @ span).swapaxes(1, 2)).swapaxes(1, 2)
            values, vectors = np.linalg.eigh(covariance.reshape(n, n) * factor[ways].max())
            if values[0] > 0:  # a covariance that is a difference of sums may be indefinite
                wald, df = ((estimate @ vectors) ** 2 / values).sum(), freedom[ways].min()
                results.append(Tested(wald, fdtrc(n, df - n + 1, wald * (df - n + 1) / (df * n))))
        if results:
            found[columns] = max(results, key=lambda result: result.p_value)
    return found


def _largest_t(
    fit: UnshrunkFit,
    sandwich: Sandwich,
    spans: dict[Columns, np.ndarray],
    weights: np.ndarray,
    least_freedom: float = 0,
) -> dict[Columns, Tested]:
    """For each column, the largest t among sums (n, Q) of its slopes, whose truths are all zero."""
    from scipy.special import ndtri, stdtr

    directions = np.hstack([*spans.values()])
    sums = weights @ (fit.lines + fit.pilot) @ directions
    covariances = sandwich.of_levels(directions)
    corrections = sandwich.corrections([*spans.values()])
    found = {}
    for j, (columns, correction) in enumerate(zip(spans, corrections, strict=True)):
        joint = np.sum([matrix[j] for matrix, ways in covariances if len(ways) == 1], axis=0)
        if correction is None or np.diagonal(joint).min() <= 0:
            continue
        freedom, factor = correction
        if freedom.min() * sandwich.nearby.max() < least_freedom:
            continue
        variances = [
            np.vecdot(weights @ matrix[j], weights) * factor[ways].max()
            for matrix, ways in covariances
        ]
        t = sums[:, j] / np.sqrt(np.max(variances, axis=0).clip(1e-300))
        # A level's Hessian rests only on the rows under its kernel.
        nearby = np.where(weights != 0, sandwich.nearby, 1).min(axis=1)
        each = stdtr(np.maximum((freedom.min() - 1) * nearby, 1), -t)
        least = each.min()
        simulated = np.mean(_maxima(joint, weights) >= -ndtri(least))
        bonferroni = min(1, len(t) * least)  # which takes over where the draws are too few
        p_value = np.clip(simulated, least, bonferroni) if bonferroni > 1e-3 else bonferroni
        found[columns] = Tested(t[each.argmin()], p_value)
    return found


def _largest_differences(
    plain: Testable, levels: np.ndarray, dependence: Dependence, spans: dict[Columns, np.ndarray]
) -> dict[Columns, Tested]:
    """Among a few of the levels, fitted under a narrow kernel, which blurs a wave less."""
    z = normal_scores(levels)
    some = np.unique(abs(z[:, None] - np.linspace(z[0], z[-1], _COMPARED)).argmin(axis=0))
    scaling = replace(plain.scaling, plain={})  # The levels that outliers reach are gone already.
    fit = fit_unshrunk(plain.data, scaling, levels[some], dependence, _NARROW)
    z, each = normal_scores(fit.loss.levels), np.eye(len(fit.lines))
    differences = (each[:, None] - each)[abs(z[:, None] - z) >= _LEAST_GAP]
    return (
        _largest_t(fit, Sandwich(fit, dependence), spans, differences, _LEAST_FREEDOM)
        if len(differences)
        else {}
    )


def _maxima(covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Draws of the largest of these sums of normals with this covariance, each standardised."""
    scale = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = (weights * scale) @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
    return (root.astype(np.float32) @ _normals(len(scale))).max(axis=0)


@cache
def _normals(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, _SIMULATIONS), np.float32)


def _simes(results: Sequence[Tested | None]) -> Tested:
    """Simes' combination of the columns' p-values, with the statistic of the least."""
    known = (result for result in results if result and not np.isnan(result.p_value))
    ranked = sorted(known, key=lambda result: result.p_value)
    if not ranked:
        return Tested()
    p_value = min(result.p_value * len(ranked) / rank for rank, result in enumerate(ranked, 1))
    return Tested(ranked[0].statistic, p_value)


def _untested(determined: dict[str, bool], dependence: Dependence) -> str:
    reasons = []
    if collinear := [name for name in determined if not determined[name]]:
        reasons.append(
            f"No test of {listed(collinear)}, whose slopes cannot be told from those of other "
            "columns. Remove one of the collinear columns."
        )
    if scarce := [name for name in determined if determined[name]]:
        units, remedy = "rows", "Merge rare categories, or transform a column that has far values"
        if dependence.lags:
            units, remedy = "stretches of time", f"{remedy}; or use fewer lags"
        elif dependence.codes:
            units, remedy = "clusters", f"{remedy}; or cluster at a finer level"
        reasons.append(
            f"No test of {listed(scarce)}, whose slopes rest on too few {units}. {remedy}."
        )
    return "\n".join(reasons)
