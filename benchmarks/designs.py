"""Simulated data with known quantile lines, for the studies of estimates, intervals and tests.

In each design a row has covariates x and a rank u, uniform on (0, 1), and y = (1, x)'lines(u). That
rises with u for every x, so lines(τ) holds the true coefficients at τ.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import ndtr, ndtri

LEVELS = np.arange(1, 20) / 20
CLUSTER_SIZE, WITHIN_CLUSTER, PERSISTENCE, COPIES = 10, 0.5, 0.6, 10


class Sample(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    dependence: dict[str, Any]  # the option of `jqvp.sample` that suits these rows

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.X).add_prefix("x").assign(y=self.y)


@dataclass(frozen=True)
class Design:
    """Its attributes are these.

    Attributes:
        lines: The coefficients (n, 1 + K) at n levels, the intercept first.
        focus: The column whose slope varies most.
        correlation: Between the normal scores of any two covariates, which are uniform on [0, 1].
        columns: What to make of those covariates.
        formula: The same columns, where some are made from others.
        jumps: Levels at which a true slope jumps, and so has no one value.
        dependence: "clustered" in tens; "autocorrelated"; or "repeated" ten times each. The
            covariates are as dependent as the ranks.
    """

    lines: Callable[[np.ndarray], np.ndarray]
    focus: int
    correlation: float = 0.0
    columns: Callable[[np.ndarray], np.ndarray] = np.asarray
    formula: str | None = None
    jumps: tuple[float, ...] = ()
    dependence: str | None = None
    rows: int = 300

    def simulate(self, rng: np.random.Generator) -> Sample:
        size, index = self.lines(LEVELS).shape[1] - 1, np.arange(self.rows)
        normal, option = rng.standard_normal((self.rows, 2 + size)), {}
        if self.dependence == "clustered":
            option = {"cluster": index // CLUSTER_SIZE}
            shared = rng.standard_normal(normal.shape)[option["cluster"]]
            normal = WITHIN_CLUSTER**0.5 * shared + (1 - WITHIN_CLUSTER) ** 0.5 * normal
        elif self.dependence == "autocorrelated":
            option = {"hac_lags": round(self.rows ** (1 / 3))}
            normal[1:] *= (1 - PERSISTENCE**2) ** 0.5
            normal = signal.lfilter([1], [1, -PERSISTENCE], normal, axis=0)
        elif self.dependence == "repeated":
            option = {"cluster": index // COPIES}
            normal = normal[option["cluster"]]
        rho = self.correlation
        X = self.columns(ndtr(rho**0.5 * normal[:, 1:2] + (1 - rho) ** 0.5 * normal[:, 2:]))
        lines = self.lines(ndtr(normal[:, 0]))
        return Sample(lines[:, 0] + (X * lines[:, 1:]).sum(1), X, option)


def location_scale(location: list, spread: list, noise: Callable = ndtri) -> Callable:
    """The lines of y = 1 + x'b + (1 + x'e)ε, given b, e and the quantile function of ε."""
    return lambda u: np.r_[1, location] + np.outer(noise(u), np.r_[1, spread])


def profiles(*slopes: Callable | float) -> Callable:
    """Normal noise, and each slope as a number or a function of z = Φ⁻¹(τ)."""

    def lines(u: np.ndarray) -> np.ndarray:
        z = ndtri(u)
        return np.column_stack([1 + z, *(s(z) if callable(s) else s + 0 * z for s in slopes)])

    return lines


def mild(z: np.ndarray) -> np.ndarray:
    return 1 + 0.1 * z


def in_both_tails(z: np.ndarray) -> np.ndarray:
    return z * (abs(z) > ndtri(0.9) - 1e-9)


def with_dummies(*shares: float) -> Callable:
    """Make the first covariates binary, with these shares of ones."""
    return lambda X: np.column_stack([X[:, : len(shares)] < shares, X[:, len(shares) :]])


def with_interaction(X: np.ndarray) -> np.ndarray:
    X = with_dummies(0.5, 0.15)(X)
    return np.column_stack([X[:, :4], X[:, 2] ** 2, X[:, 0] * X[:, 2]])


PAPER = {
    "paper 1": Design(profiles(*4 * [mild]), 0),
    "paper 2": Design(profiles(*4 * [mild], *6 * [0]), 0),
    "paper 3": Design(profiles(*3 * [mild], *4 * [1]), 0),
    "paper 4": Design(profiles(*4 * [mild], *4 * [in_both_tails], 0, 0), 4, jumps=(0.1, 0.9)),
    "paper 5": Design(location_scale([1, 1, 1, 1], [0.1, 0.1, 1, 1]), 3),
}
_SKEWED = stats.gamma(2, loc=-(2**0.5), scale=2**-0.5).ppf
OTHERS = {
    "skewed": Design(location_scale([0, 1, 1, 1, 1], [0, 0, 0.1, 0.3, 1], _SKEWED), 4),
    "heavy": Design(
        location_scale([0, 0, 1, -1, 1, 0.5], [0, 0, 0, 0, 0.3, 1], stats.t(3).ppf), 5, 0.5
    ),
    "binary": Design(
        location_scale([0.5, -1, 1, 0, 1, 0.5], [0.5, -0.3, 0, 0, 0, 0.3], stats.logistic.ppf),
        0,
        columns=with_interaction,
        formula="y ~ x0 + x1 + x2 + x3 + I(x2**2) + x0:x2",
    ),
    "bowl": Design(
        profiles(lambda z: 0.8 * np.hypot(1, z), lambda z: 2 - 0.8 * np.hypot(1, z), 1, 0.5, 0),
        0,
        columns=with_dummies(0.5),
    ),
    "jump": Design(
        profiles(lambda z: 0.8 * (z > 0.32), lambda z: 1.0 * (z > -0.6), 1, -0.5, 0, 0),
        0,
        columns=with_dummies(0.4),
    ),
    "one tail": Design(profiles(lambda z: 2 * np.minimum(z + 0.6, 0), 1, 0.5, 0, 0), 0, 0.7),
}
MAIN = PAPER | OTHERS

_NORMAL = Design(location_scale([0, 1, 1, 1, 1], [0, 0, 0.1, 0.3, 1]), 4)
FURTHER = {
    "repeated": replace(_NORMAL, dependence="repeated", rows=500),
    "clustered": replace(_NORMAL, dependence="clustered"),
    "autocorrelated": replace(_NORMAL, dependence="autocorrelated"),
    "100 rows": replace(_NORMAL, rows=100),
    "3,000 rows": replace(_NORMAL, rows=3000),
}
DESIGNS = MAIN | FURTHER


def simulate(name: str, number: int) -> Sample:
    """The data set of a design with this number."""
    return DESIGNS[name].simulate(np.random.default_rng([zlib.crc32(name.encode()), number]))
