"""Run named batches of work, here or on an executor, and keep each one as it finishes."""

import os
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from contextlib import closing
from queue import SimpleQueue
from typing import Any

import pandas as pd

from jqvp.engines.gibbs.progress import progress_bar
from jqvp.fitting.executors import check_executor, connected
from jqvp.storage.folders import Store

Batch = Callable[[], pd.DataFrame]


def run_batches(
    batches: Mapping[str, Batch],
    *,
    kind: str,
    settings: Mapping[str, Any],
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    sound: Callable[[pd.DataFrame], bool] = lambda _: True,
) -> pd.DataFrame:
    """Run every batch that `folder` does not hold yet, and join all their tables in order.

    Only this process writes to the folder, so workers need no shared disk.

    Args:
        batches: For each name, which must be fit for a file, a function of no arguments that
            returns a table. It has to be picklable if the executor's workers are processes.
        kind: What is being run, such as "sweep" or "backtest".
        settings: Everything that the tables depend on, as values that JSON can hold. A folder
            that was written under other settings is refused.
        executor: An `Executor`, a Dask client or a Dask scheduler's address. By default the
            batches run in this thread, one after another.
        folder: Where finished batches are kept. By default nothing is stored.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        sound: Whether a stored table may be used. If not, its batch is run again.
    """
    check_executor(executor)
    store = None if folder is None else Store(folder, kind, settings)
    stored = {name: store.read(name) for name in batches} if store else {}
    done = {name: table for name, table in stored.items() if table is not None and sound(table)}
    waiting = {name: batch for name, batch in batches.items() if name not in done}
    if store:
        store.tidy()
        if waiting:
            store.require_writable()
    try:
        with (
            progress_bar(progress, "tasks", len(waiting)) as bar,
            connected(executor if waiting else None) as workers,
            closing(_finishing(waiting, workers)) as finished,
        ):
            for name, table in finished:
                if store:
                    store.write(name, table)
                done[name] = table
                bar.update()
    except BaseException as error:
        advice = f"The {kind} stopped after {len(done)} of {len(batches)} tasks. " + (
            f"They are kept in {folder}: repeat the call to resume."
            if store
            else "With folder=, finished tasks are kept, and the same call resumes."
        )
        if isinstance(error, CancelledError):
            raise CancelledError(
                f"The executor was closed, or cancelled a task. {advice}"
            ) from error
        error.add_note(advice)
        raise
    return pd.concat([done[name] for name in batches], ignore_index=True)


def _finishing(
    batches: Mapping[str, Batch], executor: Executor | None
) -> Generator[tuple[str, pd.DataFrame], None, None]:
    """Yield the tables as they finish. On any exit, cancel the batches that have not begun."""
    if executor is None:
        for name, batch in batches.items():
            yield name, batch()
        return
    names: dict[Future, str] = {}
    # Not `as_completed`, which waits for ever on the tasks that a closing pool has cancelled.
    ended: SimpleQueue[Future] = SimpleQueue()
    try:
        for name, batch in batches.items():
            names[future := executor.submit(batch)] = name
            future.add_done_callback(ended.put)
        while names:
            if not _succeeded(future := ended.get()):
                yield from ((name, one.result()) for one, name in names.items() if _succeeded(one))
            yield names.pop(future), future.result()
    finally:
        for future in names:
            future.cancel()


def _succeeded(future: Future) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None
