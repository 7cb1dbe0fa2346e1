"""Any function of the coefficients, and the covariance that all of them rest on."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior
from jqvp.memory import require_memory
from jqvp.results.intervals import Intervals
from jqvp.results.tables.table import Table

_STEP = 0.01  # of a gradient's central difference, in posterior standard deviations


def covariance(fit: Posterior) -> pd.DataFrame:
    """The calibrated covariance of all coefficients, labelled by (tau, term)."""
    size = fit.coefficients.size
    require_memory(24 * size**2, "The covariance", "Ask for contrast, effects or estimate instead.")
    root = fit.covariance.root_of(np.eye(len(fit.names)))
    root[:, fit.reached] = np.nan
    flat = root.reshape(-1, size)
    labels = pd.MultiIndex.from_product([fit.levels, fit.names], names=["tau", "term"])
    return Table(flat.T @ flat, labels, labels)


def table(chosen: Intervals, function: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
    """The posterior mean and interval of each number that the function returns."""
    if not callable(function):
        raise TypeError(
            "estimate takes a function of one draw's coefficients, such as "
            f"lambda b: b.loc[0.9, 'x'] / b.loc[0.1, 'x']; got {function!r}."
        )
    fit = chosen.fit
    levels, terms = pd.Index(fit.levels, name="tau"), pd.Index(fit.names, name="term")

    def call(coefficients: np.ndarray) -> Any:
        return function(pd.DataFrame(coefficients, levels, terms, copy=True))

    labels = _labels(call(fit.coefficients))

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
        jacobian = _jacobian(evaluate, fit, draws)
    return chosen.table(chosen.of_function(draws, jacobian), labels)


def _jacobian(
    evaluate: Callable[[np.ndarray], np.ndarray], fit: Estimate, values: np.ndarray
) -> np.ndarray:
    """(n, Q, 1 + K) at the estimate, for a function with these values (chain, draw, n).

    One that moves in steps, such as an indicator, is flat there. Its regression on the draws then
    gives its mean derivative over the posterior, by Stein's lemma.
    """
    centre, spread = fit.coefficients, fit.draws.std(axis=(0, 1))
    steps = np.where(spread > 0, _STEP * spread, 1e-6 * abs(centre))
    found = np.zeros((*centre.shape, values.shape[2]))
    for at in zip(*np.nonzero(steps), strict=True):
        low, high = centre.copy(), centre.copy()
        low[at], high[at] = low[at] - steps[at], high[at] + steps[at]
        found[at] = (evaluate(high) - evaluate(low)) / (high[at] - low[at])
    found[~np.isfinite(found)] = 0

    values = np.concatenate(values - values.mean(axis=(0, 1)))
    tangent = np.linalg.norm(found * spread[..., None], axis=(0, 1))
    varies = values.std(axis=0) > 1e-9 * abs(evaluate(centre))
    if (stepped := varies & (tangent == 0)).any():
        unit = np.where(spread > 0, spread, np.inf)
        draws = np.concatenate((fit.draws - centre) / unit).reshape(len(values), -1)
        slopes = np.linalg.lstsq(draws, values[:, stepped], rcond=1e-6)[0]
        found[..., stepped] = slopes.reshape(*centre.shape, -1) / unit[..., None]
    return np.moveaxis(found, -1, 0)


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
