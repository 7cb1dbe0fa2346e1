"""The coverage of 90% intervals where an estimate rests on few rows, clusters or weights.

python benchmarks/thin_data.py
"""

import argparse
import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jqvp

ROWS = 300
SHORT = {"chains": 2, "warmup": 100, "draws": 250, "thin": 1, "progress": False}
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


def judged(name: str, number: int, engine: str) -> dict[str, Any]:
    """The coverage of the slope in doubt, and of the fitted quantiles where it is largest."""
    case = simulate(name, number)
    fitter = jqvp.approximate if engine == "approximate" else partial(jqvp.sample, **SHORT)
    fit, rows = fitter(case.y, case.X, **case.options), case.X[[case.X[:, 0].argmax()]]
    answers = {
        "slope": (fit.summary().query("term == 'x0'"), case.truth[:, 1]),
        "fitted": (fit.quantile_intervals(rows), case.truth @ np.r_[1, rows[0]]),
    }
    doubtful = [0, -1] if name == "extreme levels" else slice(None)
    return {"design": name, "engine": engine} | {
        what: 100 * ((table.lower <= truth) & (truth <= table.upper)).to_numpy()[doubtful].mean()
        for what, (table, truth) in answers.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=60)
    sets = parser.parse_args().sets
    warnings.simplefilter("ignore")  # Nearly all of these draw one.
    rows = [judged(*case) for case in product(THIN, range(sets), ("gibbs", "approximate"))]
    table = pd.DataFrame(rows).groupby(["design", "engine"], sort=False).agg(["mean", "sem"])
    table.columns = [name + "_error" * (kind == "sem") for name, kind in table.columns]
    table.to_csv(Path(__file__).with_name("results") / "thin_data.csv", float_format="%.1f")
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
