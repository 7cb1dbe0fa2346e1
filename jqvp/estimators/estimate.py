"""What the point estimators share: their warnings and their units."""

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling, choose_scaling
from jqvp.data.weights import weighted_quantile
from jqvp.errors import warn
from jqvp.inference.warnings import of_point_estimate

# In spreads. Only the sign of such a residual counts; its size would drown the rest in rounding.
_FARTHEST = 1e6


def warn_of_data(dataset: Dataset, levels: np.ndarray) -> None:
    if names := dataset.design.penalised:
        raise ValueError(
            f"A point estimator has no prior to penalise {names[0]!r} with. Use jqvp.approximate; "
            "or write cr(x, df=5) for a curve, and C(g) for categories."
        )
    for note in of_point_estimate(dataset, levels):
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
