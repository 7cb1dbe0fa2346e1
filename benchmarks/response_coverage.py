"""How often the 90% bands of a quantile VAR's responses cover the truth, at T = 250.

    python benchmarks/response_coverage.py    # stop and restart it freely

Every design is a quantile VAR whose coefficients are known at every level, so its responses are
too. Finished data sets are kept in --folder; the rates go to results/response_coverage.csv.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jqvp
from jqvp.fitting.batches import run_batches

ROWS, BURN_IN, HORIZON, TRUE_PATHS = 250, 200, 12, 50_000
BATCH = 10
# These cost more, and have another truth only where slopes vary.
FORECASTS = {"normal": 20, "varying": 50}
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
SHORT = {"chains": 2, "warmup": 100, "draws": 300}


class Design(NamedTuple):
    """For each series, its coefficients at the levels u, in the order of the VAR's terms."""

    equations: list[Callable[[np.ndarray], list]]
    lags: int = 1
    random_walk: bool = False
    size: float = 1.0

    def lines(self, levels: np.ndarray) -> list[np.ndarray]:
        """From levels (period, path, series), each equation's (period, path, coefficient)."""
        return [
            np.stack(np.broadcast_arrays(*equation(levels[..., i])), axis=-1)
            for i, equation in enumerate(self.equations)
        ]

    def paths(self, lines: list[np.ndarray], recent: np.ndarray, shock: int = -1) -> np.ndarray:
        """(period, path, series) after the rows `recent`, with any shock in the first period."""
        periods, count, _ = lines[0].shape
        y = np.zeros((self.lags + periods, count, len(lines)))
        y[: self.lags] = recent[-self.lags :, None]
        for t in range(self.lags, len(y)):
            for i, line in enumerate(lines):
                x = np.hstack([np.ones((count, 1)), y[t, :, :i], *y[t - self.lags : t][::-1]])
                y[t, :, i] = np.einsum("pk,pk->p", line[t - self.lags], x)
                y[t, :, i] += self.size * (t == self.lags and i == shock)
        return y[self.lags :]

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        y = self.paths(self.lines(rng.random((BURN_IN + ROWS, 1, 2))), np.zeros((self.lags, 2)))
        return pd.DataFrame(y[BURN_IN:, 0], columns=["y1", "y2"])

    def held_response(self, shock: int) -> np.ndarray:
        """(series, horizon, level)."""
        found, recent = [], np.zeros((self.lags, 2))
        for responding in range(2):
            levels = np.full((HORIZON + 1, len(LEVELS), 2), 0.5)
            levels[..., responding] = LEVELS
            lines = self.lines(levels)
            shift = self.paths(lines, recent, shock) - self.paths(lines, recent)
            found.append(shift[..., responding])
        return np.array(found)


z, t3 = stats.norm.ppf, stats.t(3).ppf
DESIGNS = {
    # Constant slopes, and one persistent series.
    "normal": Design([lambda u: [z(u), 0.3, -0.3], lambda u: [0.5 * z(u), -0.15, -0.05, 0.8]]),
    # y2 is positive and skewed, and more persistent in its right tail. It lowers y1's left tail.
    "varying": Design(
        [
            lambda u: [0.5 + 0.6 * z(u), 0.2, -0.5 + 0.3 * z(u)],
            lambda u: [-0.25 * np.log1p(-u), 0, 0, 0.55 + 0.4 * u],
        ],
        size=0.3,
    ),
    # Heavy tails and two lags, with slopes so weak that shrinkage biases them.
    "heavy": Design(
        [lambda u: [t3(u), 0.4, 0.1, 0.15, 0], lambda u: [t3(u), 0.3, 0, 0.5, -0.1, 0.1]], lags=2
    ),
    # Series in levels, with roots of 0.97 and 0.9.
    "levels": Design(
        [lambda u: [z(u), 0.97, 0], lambda u: [z(u), 0.3, -0.2, 0.9]],
        random_walk=True,
    ),
}


@cache
def true_lines(name: str) -> list[np.ndarray]:
    return DESIGNS[name].lines(np.random.default_rng(0).random((HORIZON + 1, TRUE_PATHS, 2)))


def forecast_response(name: str, table: pd.DataFrame) -> np.ndarray:
    """The true shift (series, horizon, level) of the forecast's quantiles, by a shock to y2."""
    paths = partial(DESIGNS[name].paths, true_lines(name), table.to_numpy())
    shocked, plain = (np.quantile(found, LEVELS, axis=1) for found in (paths(1), paths()))
    return (shocked - plain).T


def judged(name: str, number: int) -> Iterator[pd.DataFrame]:
    """One data set's bands beside the truth."""
    design = DESIGNS[name]
    table = design.simulate(np.random.default_rng([zlib.crc32(name.encode()), number]))
    with warnings.catch_warnings(action="ignore"):
        fit = jqvp.qvar(
            table, lags=design.lags, random_walk=design.random_walk, seed=number, **SHORT
        )
    options = {"horizon": HORIZON, "size": design.size, "quantiles": LEVELS}
    for shock, column in enumerate(table):
        bands = fit.irf(column, **options).to_frame()
        yield bands.assign(response="irf", shock=column, truth=design.held_response(shock).ravel())
    if number < FORECASTS.get(name, 0):
        bands = fit.forecast_irf("y2", paths=10_000, **options).to_frame()
        truth = forecast_response(name, table)
        yield bands.assign(response="forecast_irf", shock="y2", truth=truth.ravel())


def batch(name: str, numbers: range) -> pd.DataFrame:
    tables = [
        pd.DataFrame(table.to_dict("list")).assign(design=name, dataset=number)
        for number in numbers
        for table in judged(name, number)
    ]
    return pd.concat(tables, ignore_index=True)


def rates(bands: pd.DataFrame) -> pd.DataFrame:
    """Coverage in %, after the impact and where the true response is not zero."""
    bands = bands[(bands["horizon"] > 0) & (bands["truth"].abs() > 1e-12)]
    horizons = pd.cut(bands["horizon"], [0, 1, 4, HORIZON], labels=["1", "2 to 4", "5 to 12"])
    pair = bands["shock"] + " on " + bands["variable"]
    covered = 100.0 * bands["truth"].between(bands["lower"], bands["upper"])
    parts = [
        pd.Series("all", bands.index),
        "tau " + bands["tau"].astype(str),
        "horizon " + horizons.astype(str),
        pair,
        pair + ", tau " + bands["tau"].astype(str),
    ]
    tables = []
    for part in parts:
        keys = [bands["response"], bands["design"], part.rename("part"), bands["dataset"]]
        by_dataset = covered.groupby(keys).mean().groupby(level=[0, 1, 2])
        tables.append(by_dataset.agg(datasets="size", coverage="mean", error="sem"))
    return pd.concat(tables).reset_index().sort_values(["response", "design"], kind="stable")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("runs/response_coverage"))
    parser.add_argument("--sets", type=int, default=50)
    arguments = parser.parse_args()
    batches = {
        f"{name}-from{first:04}": partial(
            batch, name, range(first, min(first + BATCH, arguments.sets))
        )
        for first in range(0, arguments.sets, BATCH)
        for name in DESIGNS
    }
    settings = {"rows": ROWS, "horizon": HORIZON, "forecasts": FORECASTS, **SHORT}
    table = rates(run_batches(batches, kind="coverage", settings=settings, folder=arguments.folder))
    path = Path(__file__).with_name("results") / "response_coverage.csv"
    table.to_csv(path, index=False, float_format="%.1f")
    print(table.to_string(index=False, float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
