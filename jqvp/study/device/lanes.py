"""Run a sweep's trials in lanes on every device, and refill each lane as it finishes.

A CPU has one lane for each core. An accelerator has one vmapped batch of as many as it holds.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np

from jqvp.engines.cores import ONE_BLAS_THREAD, core_count, threads
from jqvp.engines.gibbs.program import default_devices
from jqvp.engines.gibbs.resources import card_memory, is_out_of_memory
from jqvp.numerics.bits import fold_in
from jqvp.study.device.plan import Plan, simulator
from jqvp.study.device.programs import Programs, compile_steps, fitted_to
from jqvp.study.trials import Cell

_FEWEST_ROWS = 20  # with fewer, any data set may draw a warning
# Beyond these a CPU does better with near rows, or would keep Ctrl-C waiting.
_MOST_ROWS, _MOST_ITERATIONS = 400, 20_000
_COMPILING = threading.Lock()

Outcome = dict[bool, dict[str, Any]]  # the metrics, by whether SAVS came first


def suits_lanes(plan: Plan) -> bool:
    """Whether lanes are the better way on this process's devices."""
    if default_devices()[0].platform == "cpu" and not plan.settings.batch_size:
        iterations = plan.settings.chains * (plan.warmup + plan.round * plan.thin)
        return _FEWEST_ROWS <= plan.rows <= _MOST_ROWS and iterations <= _MOST_ITERATIONS
    return plan.rows >= _FEWEST_ROWS


@ONE_BLAS_THREAD
def run_lanes(plan: Plan, cell: Cell, numbers: Sequence[int]) -> dict[int, Outcome]:
    """The metrics of those data sets that are regular. The others are left for a `Fit`.

    If a device turns out to lack the memory, the rest go on in half as many lanes.
    """
    plan, outcomes = plan.recognised(), dict[int, Outcome]()
    while True:
        widths: list[int] = []
        try:
            _run(plan, cell, [n for n in numbers if n not in outcomes], outcomes, widths)
        except Exception as error:
            if not is_out_of_memory(error) or max(widths, default=1) == 1:
                raise
            plan = replace(plan, settings=replace(plan.settings, batch_size=max(widths) // 2))
        else:
            return outcomes


def _run(
    plan: Plan, cell: Cell, numbers: list[int], outcomes: dict[int, Outcome], widths: list[int]
) -> None:
    """Add to the `outcomes` as they come, and note the `widths` that the devices were given."""
    devices = default_devices()[: len(numbers)]
    workers = max(len(devices), core_count() if devices[0].platform == "cpu" else 1)
    waiting, taking, stopped = iter(numbers), threading.Lock(), threading.Event()

    def take(count: int) -> list[int]:
        with taking:
            return list(islice(waiting, count))

    def work(device: Any) -> None:
        with _COMPILING:
            programs = _programs(plan, cell, -(-len(numbers) // len(devices)), device)
        widths.append(programs.width)
        with jax.enable_x64(True), jax.default_device(device):
            for finished in _rounds(programs, plan, cell, take):
                outcomes.update(finished)
                if stopped.is_set():
                    return

    with threads(workers) as pool:
        try:
            for job in as_completed(
                [pool.submit(work, devices[n % len(devices)]) for n in range(workers)]
            ):
                job.result()
        finally:
            stopped.set()


def _programs(plan: Plan, cell: Cell, count: int, device: Any) -> Programs:
    shape = cell.rows + cell.test_rows, len(plan.design.terms)
    build = partial(compile_steps, plan, shape, cell.truth is not None, device)
    if plan.settings.batch_size or device.platform == "cpu":
        return build(plan.settings.batch_size or 1)
    return fitted_to(card_memory(device), count, plan, build)


def _simulating(cell: Cell, group: int) -> Callable[[list[int]], tuple[Any, Any]]:
    """The map from so many data sets' numbers to all their rows. One needs no program."""
    if group == 1:
        return lambda numbers: jax.tree.map(lambda rows: rows[None], cell.simulated(*numbers))
    simulate = simulator(cell)
    many = jax.jit(
        jax.vmap(lambda key: simulate(jax.random.wrap_key_data(key, impl="threefry2x32")))
    )
    return lambda numbers: many(np.stack([cell.key_words(number) for number in numbers]))


def _rounds(
    programs: Programs, plan: Plan, cell: Cell, take: Callable[[int], list[int]]
) -> Iterator[dict[int, Outcome]]:
    """Work until `take` gives no more numbers, and yield those that end in each round."""
    width, group, lanes = programs.width, programs.group, programs.empty_lanes()
    key = fold_in(np.array(cell.seed, np.uint32), *cell.stream(0)[:-1])
    simulate, held = _simulating(cell, group), np.full(width, -1)

    def padded(values: Any, filler: int) -> np.ndarray:
        return np.array([*values, *[filler] * (group - len(values))], np.uint32)

    while True:
        while taken := take(len(free := np.flatnonzero(held < 0)[:group])):
            slots, numbers = free[: len(taken)], padded(taken, taken[0])
            given = padded(slots, width), plan.numbers, key, numbers, *simulate(numbers.tolist())
            lanes, regular = programs.begin(lanes, *given)
            held[slots] = np.where(np.asarray(regular)[: len(taken)], taken, -1)
        if (held < 0).all():
            return
        lanes, ready = programs.advance(lanes)
        ready, finished = np.flatnonzero(np.asarray(ready) & (held >= 0)), {}
        for slots in (ready[start : start + group] for start in range(0, len(ready), group)):
            found = programs.measure(lanes, padded(slots, width), cell.truth)
            rows, done, regular = jax.device_get(found)
            for at in np.flatnonzero(done[: len(slots)]):
                if regular[at]:
                    row = {savs: {k: v[at] for k, v in one.items()} for savs, one in rows.items()}
                    finished[int(held[slots[at]])] = row
                held[slots[at]] = -1
        yield finished
