"""Data sets an hour for a sweep, beside a Python loop over `jqvp.sample`; and its peak memory.

    python benchmarks/sweep_speed.py                # about two minutes; needs Linux to pin cores
    python benchmarks/sweep_speed.py --many 5000    # memory at 50 and at 5,000 data sets

Each figure comes from a fresh process that is pinned to its cores and has already compiled. The
loop simulates, fits and measures what the sweep does.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

OPTIONS = {"chains": 2, "warmup": 100, "draws": 350, "progress": False}
DESIGN, ROWS, MODEL = 2, 300, "asis"


def run_sweep(datasets: int) -> None:
    import jqvp

    jqvp.study.sweep(DESIGN, MODEL, rows=ROWS, datasets=datasets, coverage=False, **OPTIONS)


def run_loop(datasets: int) -> None:
    import jax
    import numpy as np

    import jqvp

    design = jqvp.study.paper_design(DESIGN)
    for number in range(datasets):
        y, X = map(np.asarray, design.simulate(jax.random.key(number), ROWS + 100))
        fit = jqvp.sample(y[:ROWS], X[:ROWS], model=MODEL, seed=number, **OPTIONS)
        _ = fit.score(X[ROWS:], y[ROWS:]), fit.crossing(), fit.converged


def measure(run: Callable[[int], None], datasets: int, repeats: int) -> tuple[float, float]:
    """Data sets an hour in the best of some runs, and the peak memory in MB."""
    warnings.simplefilter("ignore")
    run(4)
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        run(datasets)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return 3600 * datasets / min(seconds), peak


def pinned(
    cores: list[int], run: Callable[[int], None], datasets: int, repeats: int
) -> tuple[float, float]:
    os.sched_setaffinity(0, cores)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, run, datasets, repeats).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=50, help="in each timed run")
    parser.add_argument("--many", type=int, default=500, help="in the run that checks memory")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        parser.error("this needs two cores, and Linux to pin a process to them")
    cores, few = sorted(os.sched_getaffinity(0))[:2], arguments.datasets
    with tempfile.TemporaryDirectory() as cache:
        # The first process compiles for the rest, so that compiling is in neither peak of memory.
        os.environ["JQVP_CACHE_DIR"] = cache
        one, _ = pinned(cores[:1], run_sweep, few, arguments.repeats)
        loop, _ = pinned(cores, run_loop, few, arguments.repeats)
        two, small_peak = pinned(cores, run_sweep, few, arguments.repeats)
        _, large_peak = pinned(cores, run_sweep, arguments.many, 1)
    print("| what | measured | ratio |\n| --- | --- | --- |")
    print(f"| a sweep on two cores | {two:,.0f} data sets an hour | |")
    print(f"| a loop over `jqvp.sample` on two cores | {loop:,.0f} | {two / loop:.2f}× slower |")
    print(f"| a sweep on one core | {one:,.0f} | {two / one:.2f}× slower |")
    print(f"| peak memory, {few:,} data sets | {small_peak:,.0f} MB | |")
    ratio = large_peak / small_peak
    print(f"| peak memory, {arguments.many:,} data sets | {large_peak:,.0f} MB | {ratio:.2f}× |")


if __name__ == "__main__":
    main()
