"""Fit one data set or a stream of them, with the engine that the settings name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.approximate.approximated import Approximated
from jqvp.engines.debiasing import corrected_if_short
from jqvp.engines.gibbs.driver import Job, run_each, run_one
from jqvp.engines.gibbs.problem import build_problem
from jqvp.engines.gibbs.progress import progress_bar
from jqvp.engines.gibbs.resources import require_room
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.gibbs.scheduler import schedule
from jqvp.engines.posterior import Posterior
from jqvp.engines.preparation import at_identified_levels, scale_for
from jqvp.engines.priors import checked_prior
from jqvp.engines.settings import Settings
from jqvp.engines.spread import with_local_spreads
from jqvp.errors import SamplingError, warn
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.warnings import scarce_rows

Prepared = tuple[Dataset, Scaling, Settings]


def fit_one(
    dataset: Dataset,
    settings: Settings,
    stream: tuple[int, ...],
    dependence: Dependence = INDEPENDENT,
    *,
    quiet: bool = False,
) -> Posterior:
    """Fit one data set on the random stream with these numbers. `quiet` only records its notes."""
    known = dataset.notes
    prepared = dataset, scaling, settings = _prepared(dataset, settings)
    if not quiet:
        scarce = scarce_rows(dataset, scaling, settings.quantiles, dependence)
        for note in *dataset.notes[len(known) :], *scaling.notes, *scarce:
            warn(note)
    found: Posterior
    if settings.engine == "approximate":
        found = Approximated.of(*prepared)
    else:
        found = Sampled(*prepared, run_one(build_problem(*prepared, stream), settings))
    return corrected_if_short(found.assuming(dependence))


def fit_each(
    jobs: Iterable[tuple[Dataset, tuple[int, ...]]],
    settings: Settings,
    reduce: Callable[[int, Posterior], Any],
    *,
    rows: int | Sequence[int] | None = None,
    total: int | None = None,
) -> Iterator[Any]:
    """Fit each data set on the random stream with its numbers: lazily, in order, with no warnings.

    Args:
        jobs: Each data set, and the numbers to fold into the seed.
        settings: The options.
        reduce: What to keep, given a job's position and its fit. It runs in the worker threads.
        rows: One or more lengths. The sampler pads each data set to the least that holds it.
        total: The number of jobs, if known, which sizes the batches and the progress bar.

    Yields:
        What `reduce` made of each fit; or a `SamplingError` where the engine failed.
    """
    lengths = [rows] if isinstance(rows, int) else rows or []

    def read() -> Iterator[tuple[int, Prepared, tuple[int, ...]]]:
        for position, (dataset, stream) in enumerate(jobs):
            try:
                yield position, _prepared(dataset, settings), stream
            except ValueError as error:
                raise ValueError(f"Data set {position}: {error}") from error

    def finish(position: int, prepared: Prepared, run: Run | SamplingError | None = None) -> Any:
        if isinstance(run, SamplingError):
            return run
        try:
            found = corrected_if_short(
                Sampled(*prepared, run) if run else Approximated.of(*prepared)
            )
        except SamplingError as error:
            return error
        return reduce(position, found)

    def problems() -> Iterator[Job]:
        for position, prepared, stream in read():
            length = min((n for n in lengths if n >= len(prepared[0].y)), default=None)
            yield build_problem(*prepared, stream, length), partial(finish, position, prepared)

    def approximations() -> Iterator[Any]:
        finished = schedule(lambda _, job: finish(*job[:2]), read())
        with progress_bar(settings.progress, "data sets", total) as bar, closing(finished):
            for result in finished:
                bar.update()
                yield result

    return run_each(problems(), settings, total) if settings.engine == "gibbs" else approximations()


def _prepared(dataset: Dataset, settings: Settings) -> Prepared:
    settings = settings.for_design(dataset.design)
    if settings.engine == "gibbs":
        require_room(settings, dataset.X.shape)
    dataset, settings = at_identified_levels(dataset, settings)
    scaling = scale_for(dataset, settings)
    checked_prior(dataset, scaling, settings)
    if settings.model.curves and dataset.censoring is None:
        dataset = with_local_spreads(dataset, scaling)
    return dataset, scaling, settings
