"""Data in which an estimate rests on few rows, clusters or weights, with known quantile lines."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

ROWS = 300
LINE = np.array([1.0, 1, 1, 1, 0, 0])  # the intercept, then five slopes; the noise is normal


class Case(NamedTuple):
    y: np.ndarray
    X: np.ndarray  # the first column is the one in doubt
    options: dict[str, Any]  # of `jqvp.sample`

    @property
    def truth(self) -> np.ndarray:
        return LINE + np.outer(ndtri(self.options["quantiles"]), np.eye(len(LINE))[0])


THIN = (
    "rare dummy",
    "6 clusters",
    "2 treated clusters",
    "uneven weights",
    "long-tailed x",
    "extreme levels",
)


def simulate(name: str, number: int) -> Case:
    """The data set of a design with this number."""
    rng, row = np.random.default_rng([zlib.crc32(name.encode()), number]), np.arange(ROWS)
    X, noise = rng.normal(size=(ROWS, len(LINE) - 1)), rng.normal(size=ROWS)
    options: dict[str, Any] = {"quantiles": np.arange(1, 20) / 20}
    if name == "rare dummy":
        X[:, 0] = row < 4
    elif name == "6 clusters":
        options["cluster"] = row % 6
        X[:, 0] = (X[:, 0] + rng.normal(size=6)[row % 6]) / 2**0.5
    elif name == "2 treated clusters":
        options["cluster"] = row % 30
        X[:, 0] = row % 30 < 2
    elif name == "uneven weights":
        options["sampling_weights"] = np.exp(1.5 * rng.normal(size=ROWS))
    elif name == "long-tailed x":
        X[:, 0] = np.exp(1.5 * X[:, 0])
    elif name == "extreme levels":
        options["quantiles"][[0, -1]] = 0.004, 0.996
    if "cluster" in options:
        noise = (noise + rng.normal(size=ROWS)[options["cluster"]]) / 2**0.5
    return Case(LINE[0] + X @ LINE[1:] + noise, X, options)
