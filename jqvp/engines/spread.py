"""Each row's local spread, by which its loss is divided where the formula has curves.

With one scale for all rows, a quantile's posterior lies too far out where the noise is small, and
a curve is smoothed as much there as where it is large. So the log of the residuals' size is fitted
with the same terms. The approximation does that for both engines, and the spreads are then fixed.
"""

from dataclasses import replace

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.data.weights import weighted_quantile
from jqvp.engines.approximate.approximation import rows_of, solve_rows
from jqvp.engines.settings import Settings
from jqvp.variational.rows import Rows

_ROUNDS = 2
_MIDDLE, _OF_SIZES = np.array([0.3, 0.5, 0.7]), np.array([0.4, 0.6, 0.8])  # levels
_MOST_RATIO = 30.0  # between a row's spread and the typical one


def with_local_spreads(data: Dataset, scaling: Scaling) -> Dataset:
    """Fit the middle of the response, and then the residuals' size; and once more with those."""
    middle, of_sizes = (
        Settings.parse(engine="approximate", model="composite", quantiles=levels).for_design(
            data.design
        )
        for levels in (_MIDDLE, _OF_SIZES)
    )
    count, slopes, used = data.weights.sum(), scaling.pilot[1:], data.weights > 0
    data = replace(data, spreads=None)
    for _ in range(_ROUNDS):
        rows = rows_of(data, scaling, middle)
        slopes = solve_rows(rows, middle.model, middle.prior, count, slopes).lines[1, 1:]
        sizes, X = abs(rows.residuals(slice(None))[1]), rows.design[:, 1:]
        logs = np.log(sizes + weighted_quantile(sizes, data.weights, 0.75) / _MOST_RATIO**2)
        rows = Rows(logs, X, of_sizes.learning_rate * data.weights, _OF_SIZES)
        logs = X @ solve_rows(rows, of_sizes.model, of_sizes.prior, count, 0 * slopes).lines[0, 1:]
        logs -= weighted_quantile(logs, data.weights, 0.5)
        spreads = np.exp(used * np.clip(logs, -np.log(_MOST_RATIO), np.log(_MOST_RATIO)))
        data = replace(data, spreads=spreads * np.average(1 / spreads, weights=data.weights))
    return data
