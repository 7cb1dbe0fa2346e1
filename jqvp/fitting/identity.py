"""Recognise settings and a user's code again in another process, so that a run can resume."""

import dis
import hashlib
import json
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jqvp.engines.gibbs.settings import Settings
from jqvp.fitting.store import Added

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[1] / "_")[:-1],
    "<frozen",
)


def settings_identity(settings: Settings) -> dict[str, Any]:
    """The options of a fit. One that is at its default may be missing from an older folder."""

    def marked(value: Any, default: Any) -> Any:
        if isinstance(value, dict) and isinstance(default, dict) and default:
            return {name: marked(part, default.get(name)) for name, part in value.items()}
        return Added(value) if value == default else value

    defaults = Settings.parse(model=settings.model)
    options = marked(json.loads(settings.to_json()), json.loads(defaults.to_json()))
    if "normal_on_mean" in options:
        doubt = "Prior(normal=...) held for the common slope then, and holds for the mean slope now"
        options["normal_on_mean"] = Added(True, doubt)
    return options


def code_identity(code: Any, name: str) -> dict[str, Added]:
    """All that a user's function or object holds, and the global values that it reads.

    Those may be switches or counters that no result depends on, so a change is only warned of.
    """
    walk = _Walk()
    holds = walk.describe(code)
    doubt = f"the folder does not record the state of {name!r}" if walk.saw_object else ""
    reads: dict[str, Any] = {}
    while unread := sorted(walk.globals.keys() - reads.keys()):
        reads |= {name: walk.describe(walk.globals[name]) for name in unread}
    return {"holds": Added(holds, doubt), "globals": Added(reads, binding=False)}


class _Walk:
    """Describes values in JSON, by the names of their parts, so that a difference can be named."""

    def __init__(self) -> None:
        self.globals: dict[str, Any] = {}
        self.saw_object = False
        self._seen: dict[int, tuple[Any, Any]] = {}  # holds each value, lest its id be reused

    def describe(self, value: Any, depth: int = 60) -> Any:
        if isinstance(value, Number | np.bool_ | None):
            return str(value)
        if isinstance(value, str | bytes):  # which might be a secret
            return _digest(repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, type(value).__name__  # which is what a cycle meets
            if depth:
                found = self._open(value)
                if isinstance(found, dict):
                    found = {str(k): self.describe(part, depth - 1) for k, part in found.items()}
                text = json.dumps(found, sort_keys=True)
                self._seen[id(value)] = value, found if len(text) < 2000 else _digest(text)
        return self._seen[id(value)][1]

    def _open(self, value: Any) -> str | dict[Any, Any]:
        """A text that stands for the value, or its parts."""
        if isinstance(value, ModuleType):
            return value.__name__
        if type(value) in (tuple, list):
            return dict(enumerate(value))
        if isinstance(value, set | frozenset):
            return _digest(*sorted(json.dumps(self.describe(part)) for part in value))
        if type(value) is dict:
            return value if all(type(key) is str for key in value) else {"items": [*value.items()]}
        if type(value) is partial:
            return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
        if isinstance(value, CodeType):
            return _digest(*_parts(value, depth=20))
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, property):
            return {"function": value.fget}
        if isinstance(value, type):
            return value.__qualname__ if _is_library(value) else _members(value)
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if _is_library(type(value)) and hasattr(type(value), "__array__"):
            array, columns = np.asarray(value), getattr(value, "columns", ())
            content = str(array.tolist()) if array.dtype == object else array.tobytes().hex()
            return _digest(str((array.shape, array.dtype, [*columns])), content)
        if isinstance(value, MethodType):
            return {"function": value.__func__, "self": value.__self__}
        if _is_library(type(value)) and hasattr(value, "__wrapped__"):
            return {"function": value.__wrapped__}
        state = getattr(value, "__dict__", {}) if not _is_library(type(value)) else {}
        with suppress(Exception):  # What pickle would keep, which leaves out locks and open files.
            reduced: Any = value.__reduce_ex__(4)
            if isinstance(reduced, str):
                return reduced
            _, arguments, kept, *items = reduced + (None,) * 3
            state = {"arguments": [part for part in arguments if part is not type(value)]}
            state |= kept if isinstance(kept, dict) else {"state": kept}
            state |= {f"items {i}": [*part] for i, part in enumerate(items[:2]) if part}
        self.saw_object = True
        return {"class": type(value), **state}

    def _function(self, function: FunctionType) -> dict[str, Any]:
        code, parts = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                parts[name] = cell.cell_contents
        if code.co_filename.startswith(_LIBRARIES):
            return {"name": code.co_qualname, **parts}
        for name in _globals_read(code):
            # A list or a dict is as likely to be a log as a setting.
            if not isinstance(value := function.__globals__.get(name, []), list | dict | set):
                self.globals.setdefault(name, value)
        defaults = function.__defaults__, function.__kwdefaults__
        return {"code": code, "defaults": defaults, **vars(function), **parts}


def _is_library(kind: type) -> bool:
    if kind.__module__ == "__main__":
        return False
    path = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return kind.__module__.split(".")[0] in sys.stdlib_module_names or path.startswith(_LIBRARIES)


def _members(kind: type) -> dict[str, Any]:
    """The methods and constants of a user's class."""
    return {
        name: member
        for base in reversed(kind.__mro__)
        if not _is_library(base)
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc_"))
    }


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:12]


def function_digest(function: Callable[..., Any]) -> str:
    """A function's code, defaults and enclosed values in one word, which every folder has."""
    try:
        return f"function {_digest(*_parts(function, depth=8))}"
    except (TypeError, ValueError):  # It holds a JAX key, or a variable that is not yet assigned.
        return "function"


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
