"""A choice of intervals: checked once, and named on every table and plot that shows them."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jqvp.inputs import arguments


@dataclass(frozen=True, eq=False)
class Intervals:
    """The options `prob`, `intervals`, `cluster` and `hac_lags`."""

    prob: float = 0.9
    kind: str = "calibrated"
    cluster: Any = None
    hac_lags: int | None = None

    def __post_init__(self) -> None:
        arguments.probability("prob", self.prob)
        if self.kind not in ("calibrated", "posterior"):
            raise ValueError(f"intervals must be 'calibrated' or 'posterior', not {self.kind!r}.")
        if not self.calibrated and not self.independent:
            raise ValueError(
                "cluster and hac_lags change calibrated intervals only. "
                "Leave them out, or leave out intervals='posterior'."
            )

    @property
    def calibrated(self) -> bool:
        return self.kind == "calibrated"

    @property
    def independent(self) -> bool:
        """Whether rows are taken to be independent."""
        return self.cluster is None and self.hac_lags is None

    @property
    def label(self) -> str:
        """Such as "90% calibrated, clustered"."""
        label = f"{100 * self.prob:g}% {'calibrated' if self.calibrated else 'raw posterior'}"
        if self.cluster is not None:
            return f"{label}, clustered"
        return f"{label}, Newey-West({self.hac_lags})" if self.hac_lags else label

    def around(self, estimate: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of a calibrated interval."""
        half = NormalDist().inv_cdf(0.5 + self.prob / 2) * se
        return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}

    def of_draws(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of a raw interval, from draws (chain, draw, ...)."""
        pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        lower, upper = np.quantile(pooled, [0.5 - self.prob / 2, 0.5 + self.prob / 2], axis=0)
        spread = pooled.std(axis=0, ddof=1)
        return {"estimate": pooled.mean(axis=0), "se": spread, "lower": lower, "upper": upper}

    def table(self, columns: dict[str, Any], index: pd.Index | None = None) -> pd.DataFrame:
        """A table that prints the label in its corner."""
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
        table.columns.name = self.label
        table.attrs.update(intervals=self.kind, prob=self.prob)
        return table
