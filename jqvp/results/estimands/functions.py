"""Any function of the coefficients, and the covariance that all of them rest on."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jqvp.memory import require_memory
from jqvp.results.intervals import Intervals
from jqvp.results.posterior import Posterior
from jqvp.results.tables.table import Table

_STEP = 0.01  # of a gradient's central difference, in posterior standard deviations


def covariance(fit: Posterior) -> pd.DataFrame:
    """The calibrated covariance of all coefficients, labelled by (tau, term)."""
    size = fit.estimates.size
    require_memory(24 * size**2, "The covariance", "Ask for contrast, effects or estimate instead.")
    root = fit.root(np.eye(len(fit.names)))
    root[..., fit.reached] = np.nan
    flat = root.transpose(1, 2, 0).reshape(-1, size)
    labels = pd.MultiIndex.from_product([fit.levels, fit.names], names=["tau", "term"])
    return Table(flat.T @ flat, labels, labels)


def table(chosen: Intervals, function: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
    """The posterior mean and interval of each number that the function returns."""
    if not callable(function):
        raise TypeError(
            "estimate takes a function of one draw's coefficients, such as "
            f"lambda b: b.loc[0.9, 'x'] / b.loc[0.1, 'x']; got {function!r}."
        )
    fit = chosen.posterior
    levels, terms = pd.Index(fit.levels, name="tau"), pd.Index(fit.names, name="term")

    def call(coefficients: np.ndarray) -> Any:
        return function(pd.DataFrame(coefficients, levels, terms, copy=True))

    labels = _labels(call(fit.estimates))

    def evaluate(coefficients: np.ndarray) -> np.ndarray:
        if len(numbers := _numbers(call(coefficients))) != len(labels):
            raise ValueError("The function must return the same number of values for every draw.")
        return numbers

    with np.errstate(all="ignore"):
        draws = np.array([[evaluate(draw) for draw in chain] for chain in fit.draws])
        if bad := int((~np.isfinite(draws)).any(axis=2).sum()):
            raise ValueError(
                f"The function is not finite in {bad:,} of the {draws[..., 0].size:,} draws, so it "
                "has no mean. Choose one that is defined wherever the coefficients may lie."
            )
        gradient = _gradient(evaluate, fit, len(labels))
    return chosen.table(chosen.of_function(draws, gradient), labels)


def _gradient(
    evaluate: Callable[[np.ndarray], np.ndarray], fit: Posterior, count: int
) -> np.ndarray:
    """(count, Q, 1 + K), at the posterior mean."""
    steps, gradient = _STEP * fit.draws.std(axis=(0, 1)), np.zeros((*fit.estimates.shape, count))
    for at in zip(*np.nonzero(steps), strict=True):
        low, high = fit.estimates.copy(), fit.estimates.copy()
        low[at], high[at] = low[at] - steps[at], high[at] + steps[at]
        gradient[at] = (evaluate(high) - evaluate(low)) / (high[at] - low[at])
    return np.moveaxis(np.where(np.isfinite(gradient), gradient, 0), -1, 0)


def _numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
        if numbers.dtype.kind in "biuf" and numbers.size:
            return numbers.astype(float).ravel()
    except ValueError:
        pass
    raise TypeError(
        f"The function must return a number, or an array, Series or dict of them, not {value!r}."
    )


def _labels(value: Any) -> pd.Index:
    count = len(_numbers(value))
    if isinstance(value, pd.DataFrame):
        return pd.MultiIndex.from_product([value.index, value.columns])
    if isinstance(value, pd.Series):
        return value.index
    if isinstance(value, Mapping):
        if len(value) != count:
            raise TypeError("Each value in the function's dict must be one number.")
        return pd.Index(list(value))
    return pd.RangeIndex(count)
