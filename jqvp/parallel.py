"""Share NumPy's work on large arrays between the cores, which it does without the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from jqvp.machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTHWHILE = 2**22  # on fewer numbers, threads mostly wait for the GIL


def side_by_side(
    function: Callable[[Item], Result], items: Sequence[Item], size: int
) -> list[Result]:
    """`map`, in threads that keep the caller's `np.errstate`. `size` counts the numbers in all."""
    if len(items) < 2 or size < _WORTHWHILE:
        return list(map(function, items))
    with ThreadPoolExecutor(core_count(), "jqvp") as pool:
        futures = [pool.submit(copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
