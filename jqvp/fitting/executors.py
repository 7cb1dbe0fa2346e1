"""What `executor=` accepts: any `concurrent.futures.Executor`, or Dask by client or by address."""

from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any


def check_executor(executor: Any) -> None:
    """Refuse what is no executor, or one that would hang."""
    context = getattr(executor, "_mp_context", None)
    forks = context is not None and context.get_start_method() == "fork"
    if isinstance(executor, ProcessPoolExecutor) and forks:
        raise ValueError(
            "This pool forks its workers, and JAX can hang in a forked process. Make it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    address = isinstance(executor, str) and "://" in executor
    if not (address or isinstance(executor, Executor | None) or hasattr(executor, "get_executor")):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, a Dask client, or a Dask scheduler's "
            f"address such as 'tcp://127.0.0.1:8786'; not {executor!r}. Leave it out to use every "
            "core of this machine."
        )


@contextmanager
def connected(executor: Any) -> Iterator[Executor | None]:
    """Give a plain executor. A connection that is opened here is closed here."""
    if isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError as error:
            raise ImportError(
                "A scheduler's address needs Dask. Install jqvp with its extra, jqvp[dask]."
            ) from error
        with Client(executor, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif isinstance(executor, Executor | None):
        yield executor
    else:
        yield executor.get_executor(pure=False)
