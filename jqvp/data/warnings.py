"""What to tell the user about a response that is hard to fit. Residuals are in spreads."""

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.outliers import FAR
from jqvp.data.wording import listed, rows

# The share of the rows on one value of y from which intervals are doubtful.
_TIED = 0.25
# The share of the loss from which far rows make the likelihood's scale five times too large.
_FAR_SHARE = 0.8


def outliers(dataset: Dataset, marked: np.ndarray, residuals: np.ndarray) -> str:
    return (
        f"{dataset.design.response!r} has outliers in {_describe(dataset, marked, residuals)}. "
        "Check whether they are errors, or codes for gaps, which belong in na_values=."
    )


def treatment(winsorised: bool, reached: np.ndarray) -> str:
    if not winsorised:
        return "They reach every level, and were left as they are."
    if not reached.size:
        return "Only their side matters at these levels, so they were winsorised."
    return (
        f"They reach tau = {', '.join(f'{level:.4g}' for level in reached)}, where the estimates "
        "are those of plain quantile regression, and have no intervals. At the other levels only "
        "their side matters, so they were winsorised."
    )


def dominant_rows(weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Mark the far rows, if most of the loss is theirs."""
    loss = weights * abs(residuals)
    far = (abs(residuals) > FAR * (1 + 1e-9)) & (loss > 0)
    return far & ((loss * far).sum() > _FAR_SHARE * loss.sum())


def far_rows(dataset: Dataset, weights: np.ndarray, residuals: np.ndarray) -> str:
    if not (far := dominant_rows(weights, residuals)).any():
        return ""
    return (
        f"Most of the loss in {dataset.design.response!r} comes from "
        f"{_describe(dataset, far, residuals)}. They were left as they are, so the slopes may "
        "be shrunk too far and the intervals are doubtful. Check them, or transform the response."
    )


def codes(dataset: Dataset, marked: np.ndarray) -> list[str]:
    """The values that recur among some rows, commonest first."""
    values, counts = np.unique(dataset.y[marked], return_counts=True)
    common = [at for at in np.argsort(-counts)[:5] if counts[at] > max(1, marked.sum() / 20)]
    return [f"{values[at]:.12g} in {counts[at]:,}" for at in common]


def _describe(dataset: Dataset, marked: np.ndarray, residuals: np.ndarray) -> str:
    at = int(np.where(marked, np.abs(residuals), 0).argmax())
    named = ", ".join(codes(dataset, marked))
    return (
        f"{rows(marked.sum())} ({named and f'the value is {named}; '}the worst, row "
        f"{listed([dataset.index[at]])}, is {dataset.y[at]:.12g}: {abs(residuals[at]):.3g} spreads "
        "from the median fit)"
    )


def ties(dataset: Dataset, kept: np.ndarray) -> str:
    if dataset.censoring is not None:
        kept = kept & (dataset.censoring.sides(dataset.y) == 0)
    if not kept.any():
        return ""
    values, which, counts = np.unique(dataset.y[kept], return_inverse=True, return_counts=True)
    mass = np.bincount(which, dataset.weights[kept])
    top, total = mass.argmax(), dataset.weights.sum()
    if (dataset.weight_kind == "sampling" and counts[top] == 1) or mass[top] < max(
        _TIED * total, 5
    ):
        return ""
    remedy = "Fit the levels beyond it, or the other rows by themselves."
    if top in (0, len(values) - 1) and dataset.panel is None and dataset.censoring is None:
        limits = f"None, {float(values[top])!r}" if top else f"{float(values[top])!r}, None"
        remedy = f"If it is a limit, pass censored=({limits}). If not, {remedy.lower()}"
    return (
        f"{dataset.design.response!r} is heavily tied: {mass[top] / total:.0%} of it equals "
        f"{values[top]:g}. The model assumes a continuous response, so intervals are doubtful at "
        f"levels that fall on the tie. {remedy}"
    )


def exact_fit(dataset: Dataset) -> str:
    return (
        f"{dataset.design.response!r} is an exact linear function of the covariates in nearly "
        "every row, so all quantiles coincide and the intervals are doubtful. Is a covariate "
        "derived from it?"
    )
