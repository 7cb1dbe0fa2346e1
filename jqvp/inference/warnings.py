"""Warnings of estimates that rest on too few rows, clusters or weights, each with its cause."""

from typing import Any

import numpy as np

from jqvp.arrays import namespace, positive
from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling, choose_scaling, outliers_note
from jqvp.data.wording import listed, rows
from jqvp.inference.dependence import INDEPENDENT, Dependence, Units
from jqvp.inference.effective_size import TOO_FEW, LeastSquares, effective_number

_FEW = 15  # the effective number of clusters or weights below which a whole fit is rough
_HEAVY = 4  # a sampling weight, where their mean is 1
# A skewed covariate or a spline often rests on two rows. It is warned of from a leverage of 0.8.
_ONE_ROW = 1.5
_ROUNDING = 1 + 1e-9


def scarce_rows(
    data: Dataset, scaling: Scaling, levels: np.ndarray, dependence: Dependence
) -> list[str]:
    """All the warnings, which need no draw."""
    design = LeastSquares(data, scaling)
    return _of_rows(data, design, levels) + scarce_units(data, design, dependence)


def of_point_estimate(dataset: Dataset, levels: np.ndarray) -> list[str]:
    """What to say of outliers, and of estimates that rest on too few rows."""
    scaling = choose_scaling(dataset, True, levels)
    scarce = scarce_rows(dataset, scaling, levels, INDEPENDENT)
    outliers = outliers_note(dataset, levels) if scaling.notes else ""
    return [outliers, *scarce] if outliers else scarce


def scarce_units(data: Dataset, design: LeastSquares, dependence: Dependence) -> list[str]:
    """Those that clusters or lags add."""
    if not dependence.codes:
        return []
    worths = [_worth(design, way) for way in dependence.ways]
    worth = min(worths)
    count = len(np.unique(dependence.codes[worths.index(worth)][data.weights > 0]))
    unit, what, remedy = "clusters", f"{count:,} clusters", "Cluster at a finer level"
    if lags := dependence.lags:
        unit, remedy = f"stretches of {lags + 1} periods", "Use fewer lags"
        what = f"{lags} lags in {count:,} periods"
    found = []
    if worth * _ROUNDING < _FEW:
        found.append(
            f"Intervals from only {what} (an effective number of {worth:.3g}) are rough, and may "
            f"be too narrow. {remedy} if you can."
        )
    linear = slice(1, 1 + data.design.linear)
    units = design.units(dependence)[linear]
    # A term that only shares the scarcity of the whole fit, or of its rows, has been warned of.
    scarce = (units < min(TOO_FEW, worth / 2)) & (design.units()[linear] >= TOO_FEW)
    if scarce.any() and design.determined:
        names = [data.design.terms[j] for j in np.flatnonzero(scarce)[np.argsort(units[scarce])]]
        found.append(
            f"{names[0]!r} rests on an effective number of {units[scarce].min():.1f} {unit}"
            f"{_likewise(names[1:])}. So few cannot tell a term's effect from what else they "
            "share. Its intervals are widened, and rough."
        )
    return found


def _of_rows(data: Dataset, design: LeastSquares, levels: np.ndarray) -> list[str]:
    count, worth = design.counts.sum(), _worth(design, Units())
    scarce = levels[worth * np.minimum(levels, 1 - levels) * _ROUNDING < TOO_FEW]
    units = design.units()[1 : 1 + data.design.linear]
    terms = np.flatnonzero((units < TOO_FEW) & design.determined)
    leading = {int(j): design.shares[:, 1 + j].argmax(keepdims=True) for j in terms}
    heavy = data.weights > _HEAVY * np.maximum(design.counts, 1)
    by_weight = [j for j, row in leading.items() if heavy[row[0]]]
    causes = _far_rows(data) if design.determined else {}
    for j in leading.keys() - by_weight - causes.keys():
        if units[j] < _ONE_ROW or len(np.unique(data.X[:, j])) == 2:
            causes[j] = leading[j]

    found = []
    if by_weight or (worth < count / 2 and (worth < 2 * _FEW or len(scarce))):
        found.append(_weights_note(data, worth, {j: units[j] for j in by_weight}))
    if len(scarce):
        found.append(_level_note(scarce, worth, count))
    if causes:
        found.append(_term_note(data, design, units, causes))
    return found


def _worth(design: LeastSquares, way: Units) -> float:
    """The effective number of units in the whole fit."""
    return float(effective_number(design.weights[:, None], way, design.counts)[0])


def _far_rows(data: Dataset) -> dict[int, np.ndarray]:
    """For each column with values that stand far apart and drown all its others, their rows.

    Many rows with one code hide each other's leverage, and look like a dummy that has enough.
    """
    found, present = {}, np.flatnonzero(data.weights)
    for j, values in enumerate(np.ascontiguousarray(data.X[present, : data.design.linear].T)):
        distances, far, drowned = _drowning(values)
        if drowned:
            found[j] = present[far][np.argsort(-distances[far], kind="stable")]
    return found


def _drowning(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Along the first axis: distances from the median, the far values, and whether they drown."""
    xp = namespace(values)
    distances = abs(values - xp.median(values[:: 1 + len(values) // 20_000], axis=0))
    distances /= positive(distances.max(0))
    far = distances > 1 / 3
    rest, count = xp.where(far, 0, distances), far.sum(0)
    # One value that recurs, such as 99 among years of schooling, need not lie as far out.
    alike = values.max(0, initial=-np.inf, where=far) == values.min(0, initial=np.inf, where=far)
    near = rest.max(0) < xp.where((count > 1) & alike, 1 / 4, 1 / 8)
    small = (rest**2).sum(0) < 0.15 * (distances**2).sum(0)
    return distances, far, near & small & ((rest != 0).sum(0) > count)


def rests_on_few_rows(design: LeastSquares, X: np.ndarray) -> Any:
    """Whether `of_fit` would warn of a term, for unweighted rows that may be traced."""
    units = design.units()[1:]
    two_values = ((X.min(0) == X) | (X.max(0) == X)).all(0)
    scarce = (units < _ONE_ROW) | ((units < TOO_FEW) & two_values)
    return (scarce | _drowning(X)[2]).any() & design.determined


def _weights_note(data: Dataset, worth: float, terms: dict[int, float]) -> str:
    heaviest, count = data.weights.argmax(), np.count_nonzero(data.weights)
    worst = ""
    if terms:
        j = min(terms, key=terms.__getitem__)
        worst = f", and {data.design.terms[j]!r} rests on {terms[j]:.1f}"
    return (
        f"The sampling weights are so uneven that the {rows(count)} have an effective n of "
        f"{worth:,.0f}{worst}: row {listed([data.index[heaviest]])} alone has "
        f"{data.weights[heaviest] / count:.0%} of the weight. The estimates are "
        "rough. Check the weights, or trim the largest."
    )


def _level_note(scarce: np.ndarray, worth: float, count: float) -> str:
    shown = [float(f"{tau:.6g}") for tau in sorted(scarce, key=lambda t: round(min(t, 1 - t), 12))]
    beyond, inner = worth * np.minimum(scarce, 1 - scarce).min(), TOO_FEW / worth
    digit = 10 ** (np.floor(np.log10(inner)) - 1)
    inner = np.ceil(inner / digit / _ROUNDING) * digit  # rounded up, so that the advice works
    among = f"an effective {worth:,.0f}" if worth < 0.99 * count else f"{worth:,.0f}"
    remedy = f"Keep the levels {inner:.2g} or more from 0 and 1, or use" if inner < 0.4 else "Use"
    return (
        f"Too few rows lie beyond the level{'s' * (len(shown) > 1)} {listed(shown, 6)}: only "
        f"{beyond:.2g} of {among} beyond {shown[0]:g}. Such estimates are extrapolations, and "
        f"any intervals are widened. {remedy} more rows."
    )


def _term_note(
    data: Dataset, design: LeastSquares, units: np.ndarray, causes: dict[int, np.ndarray]
) -> str:
    j, *others = sorted(causes, key=lambda j: units[j])
    marked, terms = causes[j], data.design.terms
    like = f" and {len(marked) - 1:,} more like it have" if len(marked) > 1 else " has"
    return (
        f"{terms[j]!r} rests on an effective number of {units[j]:.1f} rows"
        f"{_likewise([terms[k] for k in others])}. Row {listed([data.index[marked[0]]])}, where it "
        f"is {data.X[marked[0], j]:g},{like} a leverage of {design.leverage(marked):.2f}, so the "
        "slope says little about the other rows. Check for an error or a code for a gap; or "
        "transform the column, or merge rare categories."
    )


def _likewise(names: list[str]) -> str:
    return f", and {listed(names, 5)} on few too" if names else ""
