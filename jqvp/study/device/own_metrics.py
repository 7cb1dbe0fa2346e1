"""A user's metrics inside a compiled trial, where the fit is a few traced arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqvp.identity import describe_program
from jqvp.study.measures import Metric
from jqvp.study.trials import Cell, Trial


class TracedFit(NamedTuple):
    """The part of a `Fit` that needs no host. Its `draws` are (chain, draw, Q, 1 + K)."""

    quantiles: np.ndarray
    draws: jax.Array

    @property
    def coefficients(self) -> jax.Array:
        return self.draws.mean(axis=(0, 1))

    @property
    def alpha(self) -> jax.Array:
        return self.draws[..., 0]

    @property
    def beta(self) -> jax.Array:
        return self.draws[..., 1:]

    def predict(self, X_new: Any, sort: bool = True) -> jax.Array:
        fitted = self.coefficients[None, :, 0] + X_new @ self.coefficients[:, 1:].T
        return jnp.sort(fitted) if sort else fitted


def measure(
    metrics: Mapping[str, Metric], fit: TracedFit, y: Any, X: Any, rows: int, truth: Any
) -> dict[str, jax.Array]:
    """Each metric, for a data set whose first `rows` were fitted."""
    trial = Trial(y=y[:rows], X=X[:rows], y_test=y[rows:], X_test=X[rows:], coefficients=truth)
    found = {name: metric(fit, trial) for name, metric in metrics.items()}
    # Anything else might be a count of the calls, or the time, which compiling would freeze.
    if fixed := [name for name, value in found.items() if not isinstance(value, jax.core.Tracer)]:
        raise TypeError(f"{fixed[0]!r} gave no array that was worked out from the fit or the data")
    return found


def digest(metrics: Mapping[str, Metric], cell: Cell, draws: tuple[int, int], size: int) -> str:
    """Of what the metrics compute just now. Raises a ValueError unless JAX can trace them."""

    def all_metrics(lines: Any, y: Any, X: Any, truth: Any) -> dict[str, jax.Array]:
        return measure(metrics, TracedFit(cell.levels, lines), y, X, cell.rows, truth)

    length = cell.rows + cell.test_rows
    shapes = (*draws, len(cell.levels), 1 + size), (length,), (length, size)
    try:
        with (
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            arrays = (jax.ShapeDtypeStruct(shape, "float64") for shape in shapes)
            return f"{sorted(metrics)} {describe_program(all_metrics, *arrays, cell.truth)}"
    except Exception as error:
        raise ValueError(
            f"JAX cannot trace these metrics ({str(error).partition(chr(10))[0]}). Write them with "
            "jax.numpy, from the fit's quantiles, coefficients, alpha, beta and predict; or give "
            "them to jqvp.study.sweep, which takes any Python code."
        ) from error
