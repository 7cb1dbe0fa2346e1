"""Recognise settings and a user's function again in another process, so that a sweep can resume."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from jqvp.running.settings import Settings
from jqvp.study.store import Added


def settings_identity(settings: Settings) -> dict[str, Any]:
    """The options of a fit. One that is at its default may be missing from an older folder."""

    def marked(value: Any, default: Any) -> Any:
        if isinstance(value, dict) and isinstance(default, dict) and default:
            return {name: marked(part, default.get(name)) for name, part in value.items()}
        return Added(value) if value == default else value

    defaults = Settings.parse(model=settings.model)
    return marked(json.loads(settings.to_json()), json.loads(defaults.to_json()))


def function_identity(function: Callable[..., Any]) -> str:
    """Digest a function's code with its constants, defaults and enclosed values.

    Globals and other functions that it calls by name are not followed.
    """
    digest = hashlib.sha256("\0".join(_parts(function, depth=8)).encode()).hexdigest()
    return f"function {digest[:12]}"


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
