"""Fit one model to many data sets, and keep only what is wanted of each fit."""

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax

from jqvp.data.dataset import Dataset
from jqvp.engines.cores import threads
from jqvp.engines.posterior import Posterior
from jqvp.engines.running import fit_each
from jqvp.fitting.models import Fitter
from jqvp.machine import core_count
from jqvp.results.fit import Fit

Job = tuple[Dataset, tuple[int, ...]]

# What a machine can cause in any data set, as `message` would put it.
MACHINE_FAULT = re.compile(
    r"^(?:Jax|Xla)RuntimeError|^Broken\w*Pool|RESOURCE_EXHAUSTED|[Oo]ut of memory|can't start new"
)


def attempt(work: Callable[..., Any], *args: Any) -> Any:
    """The result, or the error if an unlucky data set can cause it. Any other error is raised."""
    try:
        return work(*args)
    except (ArithmeticError, RuntimeError, ValueError) as error:
        causes = [cause for cause in (error, error.__cause__) if cause]
        if any(isinstance(cause, jax.errors.JaxRuntimeError | MemoryError) for cause in causes):
            raise
        if MACHINE_FAULT.search(message(error)):
            raise
        return error


def message(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def fit_all(
    model: Fitter,
    numbers: Sequence[int],
    job: Callable[[int], Job],
    reduce: Callable[[int, Any, bool], Any],
    rows: int | None = None,
) -> dict[int, Any]:
    """Return what `reduce` made of each fit, or the error that its data set caused.

    Args:
        model: How to fit.
        numbers: The numbers of the data sets.
        job: Gives the data set with a number, and its random stream. It runs in worker threads.
        reduce: Takes that number, the fit and whether it converged. It runs in worker threads.
        rows: The length that a sampler pads each data set to.
    """
    if model.estimator is not None:

        def estimate(number: int) -> Any:
            return reduce(number, *model.estimate(job(number)[0]))

        with threads(core_count()) as pool:
            return dict(zip(numbers, pool.map(partial(attempt, estimate), numbers), strict=True))

    outcomes: dict[int, Any] = {}
    sent: list[int] = []

    def jobs() -> Iterator[Job]:
        left, ahead = [n for n in numbers if n not in outcomes], 2 * core_count()
        with threads(core_count()) as pool:
            coming = deque(pool.submit(job, number) for number in left[:ahead])
            for position, number in enumerate(left, ahead):
                coming.extend(pool.submit(job, later) for later in left[position : position + 1])
                sent.append(number)
                yield coming.popleft().result()

    def finish(position: int, found: Posterior) -> Any:
        return attempt(reduce, sent[position], Fit(found), found.converged)

    def sample() -> None:
        results = fit_each(jobs(), model.settings, finish, rows=rows, total=len(numbers))
        for position, outcome in enumerate(results):
            outcomes[sent[position]] = outcome

    while len(outcomes) < len(numbers):
        sent.clear()
        if (error := attempt(sample)) is not None:
            if isinstance(error, RuntimeError) or not sent:
                raise error
            outcomes[sent[-1]] = error  # the data set read last was refused
    return outcomes
