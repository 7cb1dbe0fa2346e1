"""The data of one quantile regression, as a kernel takes them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

AnyArray = Array | np.ndarray


class Data(NamedTuple):
    """One data set, as a pytree. Kernels use it as given: they neither centre nor scale.

    Attributes:
        y: The response, (T,); or (Q, T) for a separate response at each level.
        X: The covariates, (T, K), with no intercept column. Kernels compute in the float type of
            y and X.
        quantiles: The levels, (Q,), ascending and strictly between 0 and 1.
        weights: Each row's power in the likelihood, (T,). A weight of 0 masks a row.
        learning_rate: A further power on the whole likelihood.

    Examples:
        >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
        >>> data._replace(weights=np.arange(9) < 6).weights.sum().item()  # masks the last three
        6
    """

    y: Float[AnyArray, "*Q T"]
    X: Float[AnyArray, "T K"]
    quantiles: Float[AnyArray, " Q"]
    weights: Float[AnyArray, " T"] | None = None
    learning_rate: ArrayLike = 1.0
