"""Checks of single arguments, shared by every entry point so that all refuse alike."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from jqvp.data.limits import TooLarge, require_within

# A seed is no size, and the others meet a check of memory, which gives the estimate.
_UNBOUNDED = ("seed", "size", "paths")


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) >= 2**31 and name not in _UNBOUNDED:
        raise TooLarge(f"{name} must be a whole number below 2³¹; got {value!r}.")
    if name == "horizon":
        require_within(int(value), "steps ahead", "horizon asks for")
    return int(value)


def flag(name: str, value: Any, remedy: str = "") -> bool:
    """True or False, and nothing that merely counts as one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}. {remedy}".strip())
    return bool(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1 (0.9 is 90%), not {value!r}.")
    return float(value)


def magnitude(name: str, value: Any, *, infinite: bool = False) -> float:
    """A number from zero up."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not float(value) >= 0 or (math.isinf(value) and not infinite):
        kind = "a number" if infinite else "a finite number"
        raise ValueError(f"{name} must be {kind} from 0 up, not {value!r}.")
    return float(value)


def check_missing(missing: Any) -> None:
    """Refuse an unknown way to treat incomplete rows."""
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop'; got {missing!r}.")
