"""Run batches on every core. One data set is a batch of one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.gibbs import locating
from jqvp.engines.gibbs.batch import Batch
from jqvp.engines.gibbs.near import LongData, Neighbourhood, TooNarrowError
from jqvp.engines.gibbs.problem import Problem, build_problem
from jqvp.engines.gibbs.program import Layout, default_devices
from jqvp.engines.gibbs.progress import Foresight, progress_bar
from jqvp.engines.gibbs.resources import (
    BATCHES_ON_A_CARD,
    choose_layout,
    chunk_slots,
    is_out_of_memory,
    narrowed,
    require_room,
)
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.scheduler import Workers, schedule, workers
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError
from jqvp.kernels.likelihood.near_rows import NearRows

_LIKELY = 2000  # the iterations after which a typical fit has converged
_PATIENCE = 8  # a batch waits to fill up for this many times its width of the jobs that follow

Result = TypeVar("Result")
Job = tuple[Problem, Callable[[Run | SamplingError], Result]]


@dataclass(frozen=True)
class Runner:
    """What the batches of one call share."""

    settings: Settings
    layout: Layout
    workers: Workers
    bar: Any = None

    def batch(self, problems: list[Problem], rows: Any) -> Batch:
        layout, first = self.layout, rows.rows if isinstance(rows, Neighbourhood) else rows[0]
        if isinstance(first, NearRows):
            levels, columns, length = first.design.shape
            layout = layout._replace(slots=chunk_slots(levels, length, columns - 1))
        return Batch(problems, rows, self.settings, layout, self.workers, self.bar)

    def run(self, problems: list[Problem], more: int | None = None) -> tuple[list, bool]:
        """Sample, or add `more` draws. Give the outcomes, and whether Ctrl-C cut them short."""
        near = None
        if more is not None and (record := problems[0].run.near):
            table = LongData(problems[0].data, self.settings.dtype, problems[0].selected)
            near = Neighbourhood(table, record["centre"], int(record["size"][0]))
        elif more is None and self.layout.width == 1:  # a vmapped batch does best on all rows
            problems, near = self._locate(
                problems[0], locating.first_size(problems[0], self.settings)
            )
        while True:
            if near is None:
                rows: Any = [problem.all_rows(self.settings.dtype) for problem in problems]
            else:
                rows = near
            record = {} if near is None else {"centre": near.centre, "size": np.array([near.size])}
            batch = self.batch(
                [replace(p, run=replace(p.run, near=record)) for p in problems], rows
            )
            try:
                batch.sample() if more is None else batch.draw(more)
            except KeyboardInterrupt:
                return batch.outcomes, True
            except TooNarrowError:
                size = locating.round_size(1.5 * rows.size, len(rows.table.y))
                problems, near = self._locate(problems[0], size)
            else:
                return batch.outcomes, False

    def _locate(
        self, problem: Problem, size: int | None
    ) -> tuple[list[Problem], Neighbourhood | None]:
        """Start the chains at the posterior, and choose `size` near rows or more, or all rows."""
        if not (size and (draws := locating.approximate_draws(problem, self.settings))):
            return [problem], None
        if not problem.run.sweeps:  # chains that have warmed up stay where they are
            problem = locating.starting_at(problem, self.settings, draws)
        table = LongData(problem.data, self.settings.dtype, problem.selected)
        while size:
            if near := locating.choose_rows(table, size, draws):
                return [problem], near
            size = locating.round_size(2 * size, len(table.y))
        return [problem], None


def run_one(problem: Problem, settings: Settings, more: int | None = None) -> Run:
    """Sample one problem, or add `more` draws to it. Ctrl-C gives the draws so far, if any."""
    layout = choose_layout(settings, problem.form[0], total=1)
    with workers() as shared, progress_bar(settings.progress, "iterations") as bar:
        bar.update(problem.run.sweeps)
        watch = Foresight(bar, _LIKELY if settings.draws is None and more is None else 0)
        (run,), interrupted = Runner(settings, layout, shared, watch).run([problem], more)
    if isinstance(run, SamplingError):
        raise run
    if not run.length:
        raise KeyboardInterrupt("Interrupted during warm-up, before the first draw.")
    return replace(run, interrupted=interrupted)


def extend_run(dataset: Dataset, scaling: Scaling, settings: Settings, run: Run, draws: int) -> Run:
    """The run with `draws` more in each chain, just as if it had never stopped."""
    require_room(settings, dataset.X.shape, run.length + draws)
    problem = build_problem(dataset, scaling, settings, run)
    _require_same_code(problem, run)
    return run_one(problem, settings, draws)


def _require_same_code(problem: Problem, run: Run) -> None:
    if problem.model.own_code != run.own_code:
        raise ValueError(
            "Your prior no longer computes what it did for this fit, so new draws would come from "
            "another posterior. Restore the global values that it reads, or fit again."
        )


def _batches(
    jobs: Iterable[Job], settings: Settings, total: int | None
) -> Iterator[tuple[dict[int, Job], Layout]]:
    """Gather the jobs of one form, by their positions, wherever they stand in the stream."""
    waiting: dict[tuple, tuple[dict[int, Job], Layout]] = {}
    refusal = None
    try:
        for position, job in enumerate(jobs):
            if (form := job[0].form) not in waiting:
                waiting[form] = {}, choose_layout(settings, form[0], total=total)
            waiting[form][0][position] = job
            for form, (batch, layout) in list(waiting.items()):
                overdue = position - next(iter(batch)) >= _PATIENCE * layout.width
                if len(batch) == layout.width or overdue:
                    yield waiting.pop(form)
    except Exception as error:  # The jobs before it are still done.
        refusal = error
    yield from waiting.values()
    if refusal is not None:
        raise refusal


def run_each(
    jobs: Iterable[Job[Result]], settings: Settings, total: int | None
) -> Iterator[Result]:
    """Sample each problem and pass its outcome to its function, giving the results in order."""
    refused = [np.inf]  # the widths for which a device has had no room

    def sample(shared: Workers, problems: list[Problem], layout: Layout) -> list:
        """In batches of this layout or, if there is no room for that, of half its width."""
        layout = narrowed(layout, len(problems))
        if layout.width < min(refused):
            try:
                outcomes, interrupted = Runner(settings, layout, shared).run(problems)
            except Exception as error:
                if not is_out_of_memory(error) or layout.datasets == 1:
                    raise
                refused.append(layout.width)
            else:
                if interrupted:
                    raise KeyboardInterrupt
                return outcomes
        half = layout._replace(datasets=-(-layout.datasets // 2))
        parts = (problems[at : at + half.width] for at in range(0, len(problems), half.width))
        return [outcome for part in parts for outcome in sample(shared, part, half)]

    def work(shared: Workers, batch: tuple[dict[int, Job[Result]], Layout]) -> dict[int, Result]:
        jobs, layout = batch
        outcomes = sample(shared, [problem for problem, _ in jobs.values()], layout)
        each = map if len(jobs) == 1 else shared.finishers.map
        results = each(lambda job, outcome: job[1](outcome), jobs.values(), outcomes)
        return dict(zip(jobs, results, strict=True))

    on_cpu = default_devices()[0].platform == "cpu"
    ahead = 4 if on_cpu and (settings.batch_size or 1) == 1 else 1
    at_once = None if on_cpu else BATCHES_ON_A_CARD
    finished = schedule(work, _batches(jobs, settings, total), ahead, at_once)
    early, following = dict[int, Result](), 0
    with progress_bar(settings.progress, "data sets", total) as bar, closing(finished):
        for results in finished:
            bar.update(len(results))
            early |= results
            while following in early:
                yield early.pop(following)
                following += 1
