"""The limits of a censored response: as the user gives them, and for each row."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.tables import as_vector, named_column
from jqvp.data.wording import listed, rows

Limit = float | str | None
Limits = tuple[Limit, Limit]
_OPEN = (-np.inf, np.inf)
_ROUNDING = 1e-6  # of a limit's size, as from a file of float32


@dataclass(frozen=True, eq=False)
class Censoring:
    """Each row's limits and, once the levels are known, the rows that each level uses.

    Attributes:
        lower: (T,), which is −inf where that side is open.
        upper: Likewise.
        selected: (Q, T), the rows whose line lies within their limits. `selection.py` says how.
        lines: (Q, 1 + K), the plain lines that chose them, in the user's units.
        depth: How far past its limit the sampler sees a censored row. Only the row's side matters,
            but a mass of rows right under a line would hold it, and narrow its intervals.
    """

    lower: np.ndarray
    upper: np.ndarray
    selected: np.ndarray
    lines: np.ndarray
    depth: float = 0.0

    def sides(self, y: np.ndarray) -> np.ndarray:
        """−1 for a row at its lower limit, 1 at its upper, and otherwise 0."""
        return (y >= self.upper).astype(int) - (y <= self.lower)


def read_limits(censored: Any) -> Limits | None:
    """Check the option."""
    if censored is None:
        return None
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise TypeError(
            "censored must be a pair (lower, upper), such as (0, None) or (None, 'top_code'); got "
            f"{repr(censored)[:80]}."
        )
    limits: list[Limit] = []
    for limit, far in zip(censored, _OPEN, strict=True):
        if isinstance(limit, Real) and not isinstance(limit, bool) and limit == limit:
            limit = None if limit == far else float(limit)
        elif not isinstance(limit, str | None):
            raise TypeError(
                f"Each limit in censored must be a number, a column's name or None; got "
                f"{repr(limit)[:80]}. Put limits that differ by row in a column of the table."
            )
        limits.append(limit)
    if limits == [None, None]:
        raise ValueError("censored has no limit on either side. Give one, or leave it out.")
    return limits[0], limits[1]


def limit_columns(limits: Limits | None) -> list[str]:
    """The limits that are columns."""
    return [limit for limit in limits or () if isinstance(limit, str)]


def row_limits(limits: Limits, table: pd.DataFrame | None, length: int) -> np.ndarray:
    """(2, T), with NaN where a column has a gap."""
    return np.stack(
        [
            as_vector(named_column(table, limit, "censored"), f"The limit {limit!r}")
            if isinstance(limit, str)
            else np.full(length, far if limit is None else limit)
            for limit, far in zip(limits, _OPEN, strict=True)
        ]
    )


def censor(
    y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, name: str, index: pd.Index
) -> tuple[np.ndarray, Censoring, str]:
    """The response with rounding at its limits undone, those limits, and any warning."""
    (lower, upper), present = bounds, weights > 0
    if (crossed := present & (lower >= upper)).any():
        raise ValueError(
            f"censored needs each lower limit below the upper one, but {rows(crossed.sum())} "
            f"break that, as with {lower[crossed][0]:g} and {upper[crossed][0]:g}."
        )
    # The second bound is for a response that lies far from zero beside its spread.
    distances = abs(y[present] - np.median(y[present]))
    slack = _ROUNDING * np.minimum(abs(y), 1000 * np.median(distances[distances > 0]))
    for limit in bounds:
        y = np.where(abs(y - limit) <= slack, limit, y)
    if (beyond := present & ((y < lower) | (y > upper))).any():
        at = beyond.argmax()
        raise ValueError(
            f"{name!r} lies beyond its limits in {rows(beyond.sum())}: row {listed([index[at]])} "
            f"has {y[at]:.9g}, and the limits ({lower[at]:.9g}, {upper[at]:.9g}). They are in the "
            "units of the response, after any transform. If such rows are censored, clip them."
        )
    censoring, note = Censoring(lower, upper, np.zeros((0, len(y)), bool), np.zeros((0, 0))), ""
    if not censoring.sides(y)[present].any():
        note = (
            f"No row of {name!r} is at a limit of censored=: it runs from {y[present].min():.9g} "
            f"to {y[present].max():.9g}. Limits are in the units of the response, after any "
            "transform."
        )
    return y, censoring, note
