"""Threads, which fill the cores because compiled calls release the GIL."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from jqvp.machine import core_count as core_count


@contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that computes on the caller's default device, and drops its queue on the way out."""
    device = jax.config.values["jax_default_device"]  # which is local to each thread
    pool = ThreadPoolExecutor(count, "jqvp", lambda: jax.default_device(device).__enter__())
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a small fit. SciPy has a BLAS of its own."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


class _OneBlasThread(ContextDecorator):
    """Turns off NumPy's own threads. The last run to leave restores them.

    They get in the way of ours, and they make rounding, and so the draws, depend on the cores.
    """

    def __init__(self) -> None:
        self._lock, self._runs = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._runs += 1
            if self._runs == 1:
                self._limit = _libraries().limit(limits=1, user_api="blas")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._limit.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()
