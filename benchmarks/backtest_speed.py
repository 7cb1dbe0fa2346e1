"""Time the euro-area backtest of one model, beside a Python loop of single fits.

    python benchmarks/backtest_speed.py euro_ip_ciss.csv    # the file of euro_study.py

Each runs in a fresh process with no cache of programs, on all cores, until every window has
converged. The loop calls `jqvp.qvar` and `forecast`.
"""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

HORIZON, PATHS = 6, 5000


def time_backtest(table: pd.DataFrame, ends: range, model: str) -> tuple[float, int]:
    """The seconds, and how many windows converged."""
    from jqvp import backtest

    span = {"first": table.index[ends[0] - 1], "last": table.index[ends[-1] - 1], "step": ends.step}
    started = time.perf_counter()
    result = backtest(table, model=model, horizon=HORIZON, paths=PATHS, progress=False, **span)
    return time.perf_counter() - started, int(result.windows["converged"].sum())


def time_loop(table: pd.DataFrame, ends: range, model: str) -> float:
    from jqvp import qvar

    started = time.perf_counter()
    for end in ends:
        fit = qvar(table.iloc[:end], model=model, progress=False)
        fit.forecast(HORIZON, paths=PATHS).to_frame()
    return time.perf_counter() - started


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the CSV file")
    parser.add_argument("--model", default="asis")
    parser.add_argument("--step", type=int, default=1, help="rows between the windows' ends")
    arguments = parser.parse_args()
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false", JQVP_CACHE_DIR="off")
    table = pd.read_csv(arguments.data, index_col="date", parse_dates=True)
    ends = range(96, 225, arguments.step)

    seconds, converged = in_fresh_process(time_backtest, table, ends, arguments.model)
    print(f"| {len(ends)} windows of `{arguments.model}` | seconds | ratio |\n| --- | --- | --- |")
    print(f"| `jqvp.backtest`; {converged} converged | {seconds:.0f} | |", flush=True)
    looped = in_fresh_process(time_loop, table, ends, arguments.model)
    print(f"| a loop of single fits | {looped:.0f} | {looped / seconds:.1f}× |")


if __name__ == "__main__":
    main()
