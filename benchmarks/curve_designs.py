"""Simulated data whose quantiles are known curves. The defaults of `s()` were set on `TUNING`."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import cos, exp, log, pi, sin, sqrt
from scipy import stats
from scipy.special import ndtri


class Design(NamedTuple):
    """The quantile function of a table's rows, which has uniform x and z and a category g."""

    rows: int
    quantile: Callable[[pd.DataFrame, np.ndarray], pd.Series]
    terms: str = "s(x)"
    x: Callable[[np.ndarray], np.ndarray] = lambda uniform: uniform

    def covariates(self, x: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        g = rng.choice(["a", "b"], len(x))
        return pd.DataFrame({"x": self.x(x), "z": rng.random(len(x)), "g": g})

    def simulate(self, name: str, number: int) -> pd.DataFrame:
        rng = np.random.default_rng([zlib.crc32(name.encode()), number])
        table = self.covariates(rng.random(self.rows), rng)
        return table.assign(y=self.quantile(table, rng.random(self.rows)))

    def grid(self) -> pd.DataFrame:
        """The rows at which fits are scored: the middle 96% of x."""
        return self.covariates(np.linspace(0.02, 0.98, 200), np.random.default_rng(0))

    def truth(self, levels: np.ndarray) -> np.ndarray:
        return np.column_stack([self.quantile(self.grid(), np.full(200, tau)) for tau in levels])


def bump(x: pd.Series, at: float, width: float) -> pd.Series:
    return exp(-(((x - at) / width) ** 2) / 2)


def gamma(u: np.ndarray, shape: float | pd.Series) -> np.ndarray:
    """The quantiles of a standardised gamma."""
    return (stats.gamma.ppf(u, shape) - shape) / sqrt(shape)


REPORTED = {
    "a wave, widening": Design(500, lambda t, u: sin(2 * pi * t.x) + (0.1 + 0.6 * t.x) * ndtri(u)),
    "straight lines": Design(300, lambda t, u: 1 + 2 * t.x + (0.6 + 0.4 * t.x) * ndtri(u)),
    "growth, with a skew that grows": Design(
        1000, lambda t, u: 4 * sqrt(t.x + 0.05) + (0.2 + 0.4 * t.x) * gamma(u, 20 - 18 * t.x)
    ),
    "a bump in the upper tail": Design(
        1000, lambda t, u: t.x + ndtri(u) / 2 + bump(t.x, 0.5, 0.1) * np.maximum(ndtri(u), 0)
    ),
    "two curves, heavy tails": Design(
        600,
        lambda t, u: cos(3 * pi * t.x) + 6 * (t.z - 0.4) ** 2 + stats.t.ppf(u, 3) / 2,
        "s(x) + s(z)",
    ),
    "a cycle": Design(
        400,
        lambda t, u: exp(sin(2 * pi * t.x)) + (0.5 + 0.3 * cos(2 * pi * t.x)) * ndtri(u),
        "s(x, period=1)",
    ),
}

TUNING = {
    "parabola": Design(200, lambda t, u: 8 * (t.x - 0.5) ** 2 + ndtri(u) / 2),
    "flat": Design(500, lambda t, u: 0 * t.x + gamma(u, 4)),
    "peak": Design(
        400, lambda t, u: 2 * t.x + 2 * bump(t.x, 0.4, 0.06) + (0.3 + 0.2 * t.x) * ndtri(u)
    ),
    "spread": Design(1000, lambda t, u: t.x + exp(sin(7 * t.x)) * ndtri(u) / 2),
    "lower tail": Design(
        700, lambda t, u: sin(3 * t.x) + ndtri(u) + 2 * t.x**4 * np.minimum(ndtri(u), 0)
    ),
    "skewed x": Design(
        500,
        lambda t, u: log(t.x) + (1 + log(1 + t.x)) * gamma(u, 3) / 4,
        x=lambda uniform: stats.gamma.ppf(uniform, 2),
    ),
    "additive": Design(
        800,
        lambda t, u: sin(9 * t.x) + t.z + (0.3 + t.z**2) * stats.logistic.ppf(u) / 2,
        "s(x) + s(z)",
    ),
    "by": Design(
        600,
        lambda t, u: np.where(t.g == "a", sin(5 * t.x), t.x) + exp(t.x - 1.3) * gamma(u, 2),
        "s(x, by=g)",
    ),
    "many rows": Design(3000, lambda t, u: t.x * sin(12 * t.x) + (1.2 - t.x) * stats.t.ppf(u, 5)),
}
