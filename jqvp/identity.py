"""Recognise a user's code again.

A compiled program is known by what was traced, so a stale one is never run. A folder also takes
plain Python, which cannot be traced, and so it goes by all that the code holds.
"""

import dis
import hashlib
import json
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent / "_")[:-1],
    "<frozen",
)


class Description(NamedTuple):
    """A user's function or object, in JSON.

    Attributes:
        holds: Its code, and all the values that it holds.
        reads: The global values that it reads, by name.
        has_objects: Whether it holds anything but functions, containers, numbers and arrays.
    """

    holds: Any
    reads: dict[str, Any]
    has_objects: bool


def describe(value: Any) -> Description:
    """What tells this value from another, in any process."""
    walk, reads = _Walk(), {}  # type: ignore[var-annotated]
    holds, has_objects = walk.describe(value), walk.saw_object
    while unread := sorted(walk.globals.keys() - reads.keys()):
        reads |= {name: walk.describe(walk.globals[name]) for name in unread}
    return Description(holds, reads, has_objects)


def describe_program(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what a JAX function computes just now: its traced text and its constants."""
    program = jax.make_jaxpr(function)(*arguments)
    return digest(str(program), json.dumps(describe([*_constants(program)]).holds))


def _constants(program: Any) -> Iterator[Any]:
    """Those of a traced program and of all within it, which its text leaves out or rounds."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from _constants(part)
    elif isinstance(program, Literal):
        yield np.asarray(program.val)
    elif isinstance(program, ClosedJaxpr | Jaxpr):
        yield from getattr(program, "consts", ())
        steps = [[step.invars, *step.params.values()] for step in program.eqns]
        yield from _constants([steps, getattr(program, "jaxpr", program).outvars])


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
            return digest(repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, type(value).__name__  # which is what a cycle meets
            if depth:
                found = self._open(value)
                if isinstance(found, dict):
                    found = {str(k): self.describe(part, depth - 1) for k, part in found.items()}
                text = json.dumps(found, sort_keys=True)
                self._seen[id(value)] = value, found if len(text) < 2000 else digest(text)
        return self._seen[id(value)][1]

    def _open(self, value: Any) -> str | dict[Any, Any]:
        """A text that stands for the value, or its parts."""
        if isinstance(value, jax.core.Tracer):
            return f"tracer {id(value)}"
        if isinstance(value, ModuleType):
            return value.__name__
        if type(value) in (tuple, list):
            return dict(enumerate(value))
        if isinstance(value, set | frozenset):
            return digest(*sorted(json.dumps(self.describe(part)) for part in value))
        if type(value) is dict:
            return value if all(type(key) is str for key in value) else {"items": [*value.items()]}
        if type(value) is partial:
            return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
        if isinstance(value, CodeType):
            return digest(*_instructions(value))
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
            return digest(str((array.shape, array.dtype, [*columns])), content)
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


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:12]


def _instructions(value: Any) -> Iterator[str]:
    """A function's bytecode, with its names and constants, but not its place in a file."""
    if isinstance(value, CodeType):
        value = value.co_code, value.co_names, value.co_consts
    if isinstance(value, tuple | frozenset):
        for part in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _instructions(part)
    else:
        yield "ellipsis" if value is ... else repr(value)
