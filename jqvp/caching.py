"""Values that are worked out once, and then cannot change."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

Value = TypeVar("Value")


class cached(Generic[Value]):
    """As `functools.cached_property`, which on Python 3.11 holds one lock for all instances.

    That lock would make the threads of a sweep summarise their fits one at a time.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be changed, so that a result always agrees with what it came from."""
    view = array.view()
    view.flags.writeable = False
    return view
