"""Data sets an hour for a sweep, beside the same through fits; its host time; its peak memory.

    python benchmarks/sweep_speed.py                # about three minutes; needs Linux to pin cores
    python benchmarks/sweep_speed.py --many 5000    # memory at 50 and at 5,000 data sets

Each figure comes from a fresh process that is pinned to its cores and has already compiled. A
metric of one's own sends a sweep through fits. The loop over `jqvp.sample` does the same work.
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
from functools import partial
from types import SimpleNamespace
from typing import Any

OPTIONS = {"chains": 2, "warmup": 100, "draws": 350, "progress": False}
DESIGN, ROWS, MODEL = 2, 300, "asis"


def run_sweep(datasets: int, **options: Any) -> None:
    import jqvp

    jqvp.study.sweep(DESIGN, MODEL, rows=ROWS, datasets=datasets, **OPTIONS | options)


def through_fits(datasets: int) -> None:
    run_sweep(datasets, metrics={"any": lambda fit, trial: 0})


def run_loop(datasets: int) -> None:
    import jax
    import numpy as np

    import jqvp
    from jqvp.results.intervals import choose

    design = jqvp.study.paper_design(DESIGN)
    for number in range(datasets):
        y, X = map(np.asarray, design.simulate(jax.random.key(number), ROWS + 100))
        fit = jqvp.sample(y[:ROWS], X[:ROWS], model=MODEL, seed=number, **OPTIONS)
        _ = fit.scores(X[ROWS:], y[ROWS:]), fit.crossing(), fit.converged
        for intervals in ("calibrated", "posterior"):
            choose(fit.posterior, 0.9, intervals).of_coefficients()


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


def host_time(datasets: int = 2048) -> float:
    """Milliseconds a data set that a batched sweep spends outside its three compiled steps.

    The host's work does not depend on the length of the chains, so they are short.
    """
    import jax

    from jqvp.study.device import lanes

    warnings.simplefilter("ignore")
    inside, compile_steps = [], lanes.compile_steps

    def timed(step: Callable, *arguments: Any) -> Any:
        started = time.perf_counter()
        result = jax.block_until_ready(step(*arguments))
        inside.append(time.perf_counter() - started)
        return result

    def with_timers(*arguments: Any) -> Any:
        programs = compile_steps(*arguments)
        steps = {name: partial(timed, getattr(programs, name)) for name in programs._fields[:3]}
        return SimpleNamespace(**programs._asdict() | steps, empty_lanes=programs.empty_lanes)

    lanes.compile_steps = with_timers
    run = partial(run_sweep, warmup=1, draws=4, batch_size=64, datasets_per_task=datasets)
    run(4)
    inside.clear()
    started = time.perf_counter()
    run(datasets)
    return 1e3 * (time.perf_counter() - started - sum(inside)) / datasets


def pinned(cores: list[int], function: Callable, *arguments: Any) -> Any:
    os.sched_setaffinity(0, cores)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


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
        slower = {
            name: pinned(its_cores, measure, run, few, arguments.repeats)[0]
            for name, its_cores, run in [
                ("a sweep on one core", cores[:1], run_sweep),
                ("a sweep through fits, on two cores", cores, through_fits),
                ("a loop over `jqvp.sample` on two cores", cores, run_loop),
            ]
        }
        two, small_peak = pinned(cores, measure, run_sweep, few, arguments.repeats)
        _, large_peak = pinned(cores, measure, run_sweep, arguments.many, 1)
        host = pinned(cores[:1], host_time)
    print("| what | measured | ratio |\n| --- | --- | --- |")
    print(f"| a sweep on two cores | {two:,.0f} data sets an hour | |")
    for name, rate in slower.items():
        print(f"| {name} | {rate:,.0f} | {two / rate:.2f}× slower |")
    print(f"| the host's time for a data set, in batches of 64 | {host:.2f} ms | |")
    print(f"| peak memory, {few:,} data sets | {small_peak:,.0f} MB | |")
    ratio = large_peak / small_peak
    print(f"| peak memory, {arguments.many:,} data sets | {large_peak:,.0f} MB | {ratio:.2f}× |")


if __name__ == "__main__":
    main()
