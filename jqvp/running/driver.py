"""Run batches on every core. One data set is a batch of one."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, TypeVar

from jqvp.errors import SamplingError
from jqvp.inputs.dataset import Dataset
from jqvp.inputs.scaling import Scaling
from jqvp.running.batch import Batch
from jqvp.running.cores import ONE_BLAS_THREAD, core_count, threads
from jqvp.running.problem import Problem, build_problem
from jqvp.running.program import Layout
from jqvp.running.progress import progress_bar
from jqvp.running.resources import choose_layout, require_room
from jqvp.running.run import Run
from jqvp.running.settings import Settings

Result = TypeVar("Result")
Job = tuple[Problem, Callable[[Run | SamplingError], Result]]


def run_one(problem: Problem, settings: Settings, more: int | None = None) -> Run:
    """Sample one problem, or add `more` draws to it. Ctrl-C gives the draws so far, if any."""
    layout = choose_layout(settings, problem.data.X.shape, total=1)
    with threads(core_count()) as pool, progress_bar(settings.progress, "sweeps") as bar:
        bar.update(problem.run.sweeps)
        batch, interrupted = Batch([problem], settings, layout, pool, bar=bar), False
        try:
            batch.sample() if more is None else batch.draw(more)
        except KeyboardInterrupt:
            interrupted = True
    (run,) = batch.outcomes
    if isinstance(run, SamplingError):
        raise run
    if not run.length:
        raise KeyboardInterrupt("Interrupted during warm-up, before the first draw.")
    return replace(run, interrupted=interrupted)


def extend_run(dataset: Dataset, scaling: Scaling, settings: Settings, run: Run, draws: int) -> Run:
    """The run with `draws` more in each chain, just as if it had never stopped."""
    require_room(settings, dataset.X.shape, run.length + draws)
    return run_one(build_problem(dataset, scaling, settings, run), settings, draws)


def _batches(
    jobs: Iterable[Job], settings: Settings, total: int | None
) -> Iterator[tuple[list[Job], Layout]]:
    for (shape, _), alike in groupby(jobs, lambda job: job[0].form):
        layout = choose_layout(settings, shape, total=total)
        while batch := list(islice(alike, layout.width)):
            yield batch, layout


def run_each(
    jobs: Iterable[Job[Result]], settings: Settings, total: int | None
) -> Iterator[Result]:
    """Sample each problem and pass its outcome to its function, giving the results in order.

    Jobs are read only as threads come free, so memory does not grow with their number.
    """
    cores, cancelled = core_count(), threading.Event()
    pending: deque[Future[list[Result]]] = deque()

    def work(jobs: list[Job[Result]], layout: Layout) -> list[Result]:
        batch = Batch([problem for problem, _ in jobs], settings, layout, callers, cancelled)
        batch.sample()
        return [finish(outcome) for (_, finish), outcome in zip(jobs, batch.outcomes, strict=True)]

    def collect() -> Iterator[Result]:
        results = pending.popleft().result()
        bar.update(len(results))
        return iter(results)

    with ExitStack() as stack:
        stack.enter_context(ONE_BLAS_THREAD)
        bar: Any = stack.enter_context(progress_bar(settings.progress, "data sets", total))
        callers, managers = (stack.enter_context(threads(cores)) for _ in range(2))
        stack.callback(cancelled.set)
        for batch, layout in _batches(jobs, settings, total):
            pending.append(managers.submit(work, batch, layout))
            if len(pending) > (4 if layout.datasets == 1 else 1) * cores:
                yield from collect()
        while pending:
            yield from collect()
