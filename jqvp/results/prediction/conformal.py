"""Intervals for outcomes, corrected on held-out rows (Romano, Patterson and Candès 2019)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores
from jqvp.errors import warn
from jqvp.inference.tails import Tails
from jqvp.results.prediction import distribution


class Predicted(NamedTuple):
    """What a fit says of n rows.

    Attributes:
        quantiles: (n, Q), sorted, and before any censoring.
        labels: Their index, if they came as a table.
        limits: (2, n, 1), infinite where the response is not censored.
        groups: The sets of group effects that the rows named, and so got.
    """

    quantiles: np.ndarray
    labels: pd.Index | None
    limits: np.ndarray
    groups: list[str]


class Conformal:
    """A fit with its errors on held-out rows. Made by `Fit.conformalize`.

    An interval holds a new outcome with a chance of at least `prob`, whatever the model's faults,
    if the new row and the held-out ones are exchangeable. That chance is an average over rows and
    over held-out samples, and is not promised for each value of the covariates.

    Examples:
        >>> jqvp.brw("foodexp ~ income", engel[:200]).conformalize(engel[200:])
        Conformal intervals from 35 held-out rows, for prob up to 0.972
    """

    def __init__(
        self,
        read: Callable[[Any], Predicted],
        levels: np.ndarray,
        tails: Tails,
        y: np.ndarray,
        held: Predicted,
        symmetric: bool,
    ) -> None:
        distribution.require_reach(levels, distribution.WHOLE, "An interval for an outcome")
        self._read, self._levels, self._tails = read, levels, tails
        self._y, self._held = y, held
        self._ends = 1 if symmetric else 2  # that are corrected apart

    def predict_interval(self, X_new: Any, prob: float = 0.9) -> Any:
        """The columns `lower upper` for a table, or else an n × 2 array.

        Args:
            X_new: The rows, as for `Fit.predict`.
            prob: The chance that the interval should hold the row's outcome.

        Examples:
            >>> conformal = jqvp.brw("foodexp ~ income", engel[:200]).conformalize(engel[200:])
            >>> list(conformal.predict_interval({"income": [500, 2000]}, prob=0.8))
            ['lower', 'upper']
        """
        below, above = self._corrections(arguments.probability("prob", prob))
        fitted, index, limits, groups = self._read(X_new)
        if groups != self._held.groups:
            raise ValueError(
                f"The held-out rows named the groups {self._held.groups}, and these name {groups}, "
                "so their errors differ in kind. For groups that the fit has not seen, "
                "conformalize on such groups, and leave that column out of both tables."
            )
        ends = self._central(fitted, prob) + np.array([-below, above])
        # A negative correction can empty a narrow interval. Its middle then stands for it.
        ends = np.where(ends[:, :1] > ends[:, 1:], ends.mean(axis=1, keepdims=True), ends)
        ends = np.clip(ends, *limits)
        return ends if index is None else pd.DataFrame(ends, index, ["lower", "upper"])

    def _central(self, fitted: np.ndarray, prob: float) -> np.ndarray:
        """The ends (n, 2) of each row's central interval, from its sorted quantiles (n, Q)."""
        z = normal_scores([0.5 - prob / 2, 0.5 + prob / 2])
        return distribution.value_at_score(fitted[:, None], self._levels, z, self._tails)

    def _corrections(self, prob: float) -> np.ndarray:
        """How far to move the lower end down, and the upper end up."""
        rows, miss = len(self._y), (1 - prob) / self._ends
        rank = math.ceil((rows + 1) * (1 - miss) - 1e-9)
        if rank > rows:
            raise ValueError(
                f"prob={prob:g} needs {math.ceil(1 / miss - 1 - 1e-9):,} held-out rows or more, "
                f"and there are {rows:,}. Hold out more rows, or ask for a lower prob."
            )
        beyond = (self._y[:, None] - self._central(self._held.quantiles, prob)) * [-1, 1]
        # Ends are clipped to the limits, so no lower end passes a row at the upper one.
        lower, upper = self._held.limits[..., 0]
        beyond[np.column_stack([self._y >= upper, self._y <= lower])] = -np.inf
        if self._ends == 1:
            beyond = beyond.max(axis=1, keepdims=True).repeat(2, axis=1)
        return np.sort(beyond, axis=0)[max(rank, 1) - 1]

    def __repr__(self) -> str:
        most = max(math.floor(1000 * (1 - self._ends / (len(self._y) + 1))), 0) / 1000
        return f"Conformal intervals from {len(self._y):,} held-out rows, for prob up to {most:g}"


def warn_of_reuse(data: Dataset, y: np.ndarray, X: np.ndarray) -> None:
    """Warn if more of these rows are among the fitted ones than chance repeats would explain."""

    def hashes(y: np.ndarray, X: np.ndarray) -> pd.Series:
        single = np.column_stack([y, X]).astype(np.float32)  # which forgives rounding
        return pd.util.hash_pandas_object(pd.DataFrame(single), index=False)

    present = data.weights > 0
    own = hashes(data.y[present], data.X[present])
    counts = data.weights[present] if data.weight_kind == "freq" else np.ones(len(own))
    repeated = np.average(own.duplicated(keep=False) | (counts > 1), weights=counts)
    shared = hashes(y, X).isin(own).mean()
    if shared > repeated + 0.05 + 2 * math.sqrt(repeated * (1 - repeated) / len(y)):
        warn(
            f"{shared:.0%} of these rows are among the fitted ones, so the intervals may be too "
            "narrow. Conformalize on rows that the fit has not seen."
        )
