"""How older sweeps' folders know a user's function. The oldest have no other record of it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from jqvp.identity import digest
from jqvp.storage.folders import Former


def former_digest(function: Callable[..., Any]) -> Former:
    """A function's code, defaults and enclosed values in one word."""
    try:
        return Former(f"function {digest(*_parts(function, depth=8))}")
    except (TypeError, ValueError):  # It holds a JAX key, or a variable that is not yet assigned.
        return Former("function")


def _parts(value: Any, depth: int) -> Iterator[str]:
    inside: list[Any] = []
    if value is None or isinstance(value, str | bytes | Number):
        yield repr(value)
    elif isinstance(value, tuple | list):
        inside = list(value)
    elif isinstance(value, set | frozenset):
        inside = sorted(value, key=repr)
    elif isinstance(value, Mapping):
        inside = list(value.items())
    elif isinstance(value, partial):
        inside = [value.func, value.args, value.keywords]
    elif isinstance(value, CodeType):
        inside = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, FunctionType):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        inside = [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed]
    elif hasattr(value, "__wrapped__"):
        inside = [value.__wrapped__]
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield str(np.asarray(value).tolist())
    else:
        yield getattr(value, "__name__", type(value).__name__)
    if depth:
        for part in inside:
            yield from _parts(part, depth - 1)
