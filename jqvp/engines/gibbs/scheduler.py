"""The host's scheduler, which keeps every core at work on a stream of batches."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from jqvp.engines.cores import ONE_BLAS_THREAD, core_count, threads

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(NamedTuple):
    """The threads that the batches of one call share.

    Attributes:
        callers: They make the compiled calls.
        finishers: They turn a batch's runs into results, while the callers go on.
        cancelled: It is set when no more results are wanted.
    """

    callers: Executor
    finishers: Executor
    cancelled: threading.Event


@contextmanager
def workers() -> Iterator[Workers]:
    """Threads for every core. Work in the caller's own thread can catch Ctrl-C itself."""
    with ONE_BLAS_THREAD, threads(core_count()) as finishers, threads(core_count()) as callers:
        yield Workers(callers, finishers, threading.Event())


def schedule(
    work: Callable[[Workers, Item], Result],
    batches: Iterable[Item],
    ahead: int = 4,
    at_once: int | None = None,
) -> Generator[Result, None, None]:
    """Do the `work` on each batch, side by side, and give the results in order.

    So many run `at_once`, by default one for each core. Only `ahead` batches for each of those are
    read in advance, so memory does not grow with their number. If reading one raises an error,
    those under way are finished and given first.
    """
    pending: deque[Future[Result]] = deque()
    refusals: list[Exception] = []

    def read() -> Iterator[Item]:
        try:
            yield from batches
        except Exception as error:
            refusals.append(error)

    with workers() as shared, threads(running := at_once or core_count()) as managers:
        try:
            for batch in read():
                pending.append(managers.submit(work, shared, batch))
                if len(pending) > ahead * running:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            shared.cancelled.set()
    if refusals:
        raise refusals[0]
