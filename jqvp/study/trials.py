"""The simulated data sets of one cell of a sweep's grid."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jqvp.study.designs import Design


@contextmanager
def _on_the_host() -> Iterator[None]:
    """In float64 on the CPU. A process that put one array on a card would reserve most of it."""
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    with jax.enable_x64(True), jax.default_device("cpu" if has_cpu else None):
        yield


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One simulated data set, as a metric sees it.

    Attributes:
        y: The response that was fitted, (T,).
        X: Its covariates, (T, K).
        y_test: The response in fresh rows.
        X_test: Their covariates.
        coefficients: The true lines, (Q, 1 + K) with the intercept first, if the design has them.

    Examples:
        >>> metrics = {"fresh": lambda fit, trial: len(trial.y_test)}
        >>> result = jqvp.study.sweep(5, "brw", rows=60, quantiles=3, datasets=2, metrics=metrics)
        >>> result.to_frame().query("metric == 'fresh'").value.item()
        100.0
    """

    y: np.ndarray = field(repr=False)
    X: np.ndarray = field(repr=False)
    y_test: np.ndarray = field(repr=False)
    X_test: np.ndarray = field(repr=False)
    coefficients: np.ndarray | None = field(repr=False)


@dataclass(frozen=True)
class Cell:
    """One design at one size. A data set depends on the seed, name, rows and its number alone."""

    name: str
    design: Design
    rows: int
    test_rows: int
    levels: np.ndarray
    seed: tuple[int, ...]
    truth: np.ndarray | None

    @classmethod
    def checked(
        cls,
        name: str,
        design: Design,
        rows: int,
        test_rows: int,
        levels: np.ndarray,
        seed: tuple[int, ...],
    ) -> "Cell":
        """Make a cell, and try its design before anything long is run."""
        truth = None
        if design.coefficients is not None:
            with _on_the_host():
                truth = np.array(design.coefficients(levels), float)
        cell = cls(name, design, rows, test_rows, levels, seed, truth)
        first, again = cell.trial(0), cell.trial(0)
        if not np.array_equal(first.y, again.y, equal_nan=True):
            raise ValueError(
                f"The design {name!r} gave two data sets for one key, so the models would not see "
                "the same data. Draw all its random numbers from the key."
            )
        shape = (len(levels), 1 + first.X.shape[1])
        if truth is not None and not (truth.shape == shape and np.isfinite(truth).all()):
            raise ValueError(
                f"The true coefficients of {name!r} must be finite, with a row for each level and "
                f"the intercept first: shape {shape}. They have shape {truth.shape}."
            )
        if design.kinds is not None and len(design.kinds) != shape[1] - 1:
            raise ValueError(
                f"The design {name!r} has {shape[1] - 1} covariates and {len(design.kinds)} kinds. "
                "Give one kind for each covariate."
            )
        return cell

    @property
    def labels(self) -> dict[str, Any]:
        return {"design": self.name, "rows": self.rows, "quantiles": len(self.levels)}

    def stream(self, number: int) -> tuple[int, ...]:
        """The numbers that set this data set's random streams apart from all others."""
        return zlib.crc32(self.name.encode()) >> 1, self.rows, number

    @property
    def continuous(self) -> np.ndarray:
        """(Q,), whether no true slope jumps at a level."""
        return ~np.isclose(self.levels[:, None], np.array(self.design.jumps, float)).any(axis=1)

    def key_words(self, number: int) -> np.ndarray:
        """Those of the key from which this data set is simulated."""
        return np.random.SeedSequence([*self.seed, *self.stream(number)]).generate_state(2)

    def simulated(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Simulate the rows to fit and the fresh rows in one call, so that they share a scale."""
        words, total = self.key_words(number), self.rows + self.test_rows
        with _on_the_host(), jax.threefry_partitionable(True):
            key = jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
            y, X = (np.array(part, float) for part in self.design.simulate(key, total))
        if y.shape != (total,) or X.ndim != 2 or len(X) != total:
            raise TypeError(
                f"Asked for {total} rows, the design {self.name!r} returned shapes {y.shape} and "
                f"{X.shape}. It must return y as (rows,) and then X as (rows, K)."
            )
        return y, X

    def trial(self, number: int) -> Trial:
        y, X = self.simulated(number)
        y.flags.writeable = X.flags.writeable = False
        fitted, fresh = slice(self.rows), slice(self.rows, None)
        return Trial(
            y=y[fitted], X=X[fitted], y_test=y[fresh], X_test=X[fresh], coefficients=self.truth
        )

    def kinds(self) -> np.ndarray:
        """The kind of each slope, for a design that has true coefficients."""
        assert self.truth is not None
        if self.design.kinds is not None:
            return np.array(self.design.kinds, str)
        return np.where(np.ptp(self.truth[:, 1:], axis=0) > 0, "varying", "constant")

    def identity(self) -> dict[str, Any]:
        """Know a design by what it makes, rounded so that another device agrees."""
        first = self.trial(0)
        parts = {"y": first.y, "X": first.X, "coefficients": self.truth}
        sums = {
            name: f"{part.shape} {np.abs(part).ravel() @ np.linspace(1, 2, part.size):.8g}"
            for name, part in parts.items()
            if part is not None
        }
        return {**sums, "jumps": [float(level) for level in self.design.jumps]}
