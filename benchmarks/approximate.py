"""The time of `jqvp.approximate` with its summary, beside statsmodels and R's quantreg.

    python benchmarks/approximate.py [--data FOLDER] [--tiny]

Each tool gets the same matrix and one core, and gives estimates and standard errors at 19 levels.
A time is the least of three runs, or one run if that takes over two seconds.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
import peers
import tables
from statsmodels.regression.quantile_regression import QuantReg
from threadpoolctl import threadpool_limits

import jqvp
from jqvp.data.dataset import prepare


def seconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def ours(y: np.ndarray, X: np.ndarray, quantiles: int = 19) -> None:
    jqvp.approximate(y, X, quantiles=quantiles).summary()


def statsmodels(y: np.ndarray, X: np.ndarray) -> None:
    model = QuantReg(y, np.column_stack([np.ones(len(y)), X]))
    for tau in baseline.LEVELS:
        model.fit(tau)


def beside_peers(name: str, y: np.ndarray, X: np.ndarray, exact: bool) -> dict:
    fit = jqvp.approximate(y, X)
    row = {"table": name, "rows": len(y), "columns": X.shape[1], "converged": fit.converged}
    row["seconds"] = seconds(partial(ours, y, X))
    row["over_statsmodels"] = row["seconds"] / seconds(partial(statsmodels, y, X))
    row["over_quantreg"] = row["seconds"] / peers.kernel_errors(y, X)
    if exact:
        sampled = jqvp.sample(y, X, model="smooth", progress=False).summary()
        gaps = abs(fit.summary().estimate - sampled.estimate) / sampled.se
        row |= {"gap_median": gaps.median(), "gap_largest": gaps.max()}
    print(row, flush=True)
    return row


def large_jobs(data: Path | None) -> dict[str, Callable[[], object]]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000_000, 10))
    y = X.sum(axis=1) + np.exp(X[:, 0] / 4) * rng.normal(size=len(X))
    jobs = {
        "100,000 rows, 10 columns": partial(ours, y[:100_000], X[:100_000]),
        "1,000,000 rows, 10 columns": partial(ours, y, X),
        "5,000 rows, 100 dummies": partial(ours, *tables.many_dummies()),
    }
    if data is not None:
        demand = prepare(*tables.electricity(data / "elecdemand.csv"))
        jobs["electricity demand, 99 levels"] = partial(ours, demand.y, demand.X, 99)
    return jobs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with fpp2's elecdemand.csv")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results"))
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    real = {"Engel": ("foodexp ~ income", jqvp.datasets.engel())}
    real |= {} if given.tiny else tables.real_tables() | tables.wide_tables()
    with threadpool_limits(1):
        sets = {name: prepare(*table) for name, table in real.items()}
        # The sampler would take minutes on the largest.
        found = pd.DataFrame(beside_peers(n, d.y, d.X, d.X.size < 100_000) for n, d in sets.items())
        found.to_csv(given.out / "approximate.csv", index=False, float_format="%.3g")
        print(found.to_string(), np.exp(np.log(found.filter(like="over_")).mean()), sep="\n")
        jobs = {} if given.tiny else large_jobs(given.data)
        large = pd.Series({name: seconds(job) for name, job in jobs.items()}, name="seconds")
    large.to_csv(given.out / "approximate_large.csv", index_label="job", float_format="%.3g")
    print(large.to_string())


if __name__ == "__main__":
    main()
