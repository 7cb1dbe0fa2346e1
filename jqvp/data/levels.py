"""The quantile levels of a fit."""

from operator import length_hint
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jqvp.data.limits import require_within

_EXPECTED = "quantiles must be a count, such as 19, or levels between 0 and 1, such as [0.1, 0.9]"


def quantile_levels(quantiles: Any) -> np.ndarray:
    """Turn a count Q into the levels q/(Q+1), or check and sort the levels given."""
    asked = quantiles if isinstance(quantiles, int | np.integer) else length_hint(quantiles)
    require_within(
        int(asked), "levels", "quantiles asks for", "predict() interpolates between them."
    )
    if isinstance(quantiles, set | frozenset):
        quantiles = list(quantiles)
    try:
        given = np.asarray(quantiles)
    except ValueError:
        raise ValueError(f"{_EXPECTED}; got {quantiles!r}.") from None
    if given.dtype.kind not in "iuf":
        raise TypeError(f"{_EXPECTED}; got {quantiles!r}.")
    if given.ndim == 0 and given.dtype.kind != "f" and given >= 1:
        return np.arange(1, int(given) + 1) / (int(given) + 1)
    if given.ndim > 1 or given.size == 0 or (given.ndim == 0 and not 0 < given < 1):
        raise ValueError(f"{_EXPECTED}; got {quantiles!r}.")

    # Going through the shortest decimal form makes float32's 0.1 the label 0.1, and rounding
    # does the same for the 0.15000000000000002 of np.arange.
    levels = np.sort([float(f"{float(str(level)):.14g}") for level in given.ravel()])
    outside = levels[~((levels > 0) & (levels < 1))]
    if outside.size:
        raise ValueError(
            f"Quantile levels must lie strictly between 0 and 1; got {outside.tolist()}. "
            + _remedy(levels)
        )
    repeated = levels[1:][np.diff(levels) < 1e-12]
    if repeated.size:
        raise ValueError(f"The quantile level {repeated[0]:g} is repeated. Give each level once.")
    return levels


def normal_scores(levels: ArrayLike) -> np.ndarray:
    """Φ⁻¹ of a few levels."""
    return np.vectorize(NormalDist().inv_cdf, otypes=[float])(levels)


def _remedy(levels: np.ndarray) -> str:
    if levels[0] >= 0 and 1 < levels[-1] <= 100:
        shares = ", ".join(f"{level / 100:g}" for level in levels if 0 < level < 100)
        return f"If these are percentages, divide them by 100: quantiles=[{shares}]."
    return "For the far tails use levels such as 0.01 and 0.99."
