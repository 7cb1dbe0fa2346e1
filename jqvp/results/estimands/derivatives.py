"""The derivatives of a formula's columns, by differences whose step suits each row."""

from collections.abc import Callable

import numpy as np

_FIRST_STEP = 1e-4  # in standard deviations
_LAST_STEP = 1e-13  # beside the value itself, where rounding takes over
_AGREEMENT = 1e-6  # between the quotients of two steps, beside their size
_ROUNDING = 4 * np.finfo(np.float64).eps


def derivative(
    columns: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives (n, M) at x, and a mark on those that are infinite, as at a step.

    No one step suits all rows: log(1 + x) bends within one unit of zero, however wide x is spread.
    So each row's step shrinks tenfold until two difference quotients agree.

    Args:
        columns: Gives the columns for values of x in the rows at some positions.
        x: The value in each row.
        seen: The fitted values.
    """
    # A spline has no value beyond the fitted range, so the difference is one-sided at its ends.
    ends = min(seen.min(), x.min()), max(seen.max(), x.max())

    def quotient(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The difference quotients of these rows, and their rounding errors."""
        low, high = np.clip(x[at] - step[at], *ends), np.clip(x[at] + step[at], *ends)
        below, above, width = columns(low, at), columns(high, at), (high - low)[:, None]
        return (above - below) / width, _ROUNDING * (abs(above) + abs(below)) / width

    least = _LAST_STEP * np.where(x == 0, abs(seen[seen != 0]).min(initial=1), abs(x))
    step, at = np.maximum(_FIRST_STEP * seen.std(), 1e3 * least), np.arange(len(x))
    found = quotient(at)[0]
    floor = 1e-3 * abs(found).mean(axis=0)  # the size by which one near zero is judged
    unsettled, growing = np.isfinite(found), np.zeros(found.shape, bool)
    while len(at := np.flatnonzero(unsettled.any(axis=1) & (step > 10 * least))):
        step[at] /= 10
        coarse, (fine, rounding) = found[at], quotient(at)
        found[at] = np.where(unsettled[at], fine, coarse)
        unsettled[at] &= abs(fine - coarse) > _AGREEMENT * (abs(fine) + floor) + rounding
        growing[at] = abs(fine) > 1.1 * abs(coarse) + floor
    return found, unsettled & growing
