"""What the point estimators share: their result and their units."""

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling, choose_scaling, outliers_note
from jqvp.data.weights import weighted_quantile
from jqvp.errors import warn
from jqvp.inference import doubts
from jqvp.inference.dependence import INDEPENDENT
from jqvp.results.lines import Lines

# In spreads. Only the sign of such a residual counts; its size would drown the rest in rounding.
_FARTHEST = 1e6


class PointEstimate(Lines):
    """One line for each level. It predicts, scores and plots like a fit, but has no intervals.

    Examples:
        >>> jqvp.brw("foodexp ~ income", engel, quantiles=3).predict(engel.head()).shape
        (5, 3)
    """

    def __init__(
        self, dataset: Dataset, levels: np.ndarray, coefficients: np.ndarray, method: str
    ) -> None:
        super().__init__(dataset.design, levels, coefficients, dataset)
        self._method = method

    def summary(self) -> pd.DataFrame:
        """A table with one row for each level and term, and the columns `tau term estimate`.

        Examples:
            >>> jqvp.brw("foodexp ~ income", engel, quantiles=[0.5]).summary().round(2)
               tau       term  estimate
            0  0.5  Intercept     81.48
            1  0.5     income      0.56
        """
        return self.to_frame().stack().rename("estimate").reset_index()

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._method}"


def data_notes(dataset: Dataset, levels: np.ndarray) -> list[str]:
    """What to say of outliers, and of estimates that rest on too few rows."""
    scaling = choose_scaling(dataset, True, levels)
    scarce = doubts.of_fit(dataset, scaling, levels, INDEPENDENT)
    outliers = outliers_note(dataset, levels) if scaling.notes else ""
    return [outliers, *scarce] if outliers else scarce


def warn_of_data(dataset: Dataset, levels: np.ndarray) -> None:
    for note in data_notes(dataset, levels):
        warn(note)


def median_residuals(dataset: Dataset, levels: np.ndarray) -> tuple[Scaling, np.ndarray]:
    """Standardise the data, and take a rough median line out of the response.

    A line common to all levels changes no step between them, so the estimate moves with it
    exactly. What is left to find is of order one, whatever the units and the fit's R².
    """
    scaling = choose_scaling(dataset, True, levels)
    fitted = scaling.pilot[0] + scaling.apply(dataset)[1] @ scaling.pilot[1:]
    residuals = (dataset.y - scaling.y_centre) / scaling.y_scale - fitted
    outermost = [weighted_quantile(residuals, dataset.weights, level) for level in levels[[0, -1]]]
    farthest = _FARTHEST * max(1, *np.abs(outermost))
    return scaling, np.clip(residuals, -farthest, farthest)


def in_user_units(lines: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Turn lines that were fitted to `median_residuals` into lines for the data, (Q, 1 + K)."""
    lines = lines + scaling.pilot
    return np.column_stack(scaling.coefficients(lines[:, 0], lines[:, 1:]))
