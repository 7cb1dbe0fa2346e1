"""The Python inside a formula, such as log(x) or bs(age, df=4), and what it learnt in the fit."""

import copy
import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.allowed import ELEMENTWISE, STATEFUL, is_listed
from jqvp.data.arithmetic import adds_booleans, evaluate
from jqvp.data.columns import as_numbers, holds_numbers, refuse_disguised
from jqvp.data.limits import require_within
from jqvp.data.wording import rows
from jqvp.errors import warn


class Categories(NamedTuple):
    """What C(values, contrasts, levels=...) gives."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class Expression:
    """Code in which each column appears as Q('name').

    Attributes:
        name: As the user wrote it.
        code: The code, or None if it was the user's own and stayed behind when the fit was saved.
        variables: The columns that it reads.
        scope: The user's own functions and objects that it names.
        numeric: The variables that held numbers in the fit, and so must in new rows.
        booleans: Those of them that held True and False; None if a file does not say.
        booleans_add: False for stored fits in which the sum of two booleans was their "or".
        states: The knots, means and so on of each transform, in the order of the calls.
    """

    name: str
    code: str | None
    variables: tuple[str, ...]
    scope: Mapping[str, Any] = field(default_factory=dict)
    numeric: tuple[str, ...] = ()
    booleans: tuple[str, ...] | None = None
    booleans_add: bool = True
    states: list[dict[str, Any]] = field(default_factory=list)

    @property
    def portable(self) -> bool:
        """Whether a file can hold it."""
        return self.code is not None and not self.scope and is_listed(self.code)

    def fit(self, table: pd.DataFrame) -> tuple["Expression", Any]:
        """Evaluate on the rows of the fit, and keep what the transforms learn from them."""
        numeric = tuple(variable for variable in self.variables if holds_numbers(table[variable]))
        fitted = replace(self, numeric=numeric, booleans=_booleans(table, numeric), states=[])
        return fitted, fitted.evaluate(table, fitted.states)

    def evaluate(self, table: pd.DataFrame, states: list[dict[str, Any]] | None = None) -> Any:
        """Evaluate on complete rows. The transforms write to `states`, if it is given."""
        if self.code is None:
            raise ValueError(
                f"This fit was loaded from a file, and {self.name!r} needs code that files do not "
                "hold, so it cannot be computed for new rows. Add it to the table as a column "
                "and refit."
            )
        booleans = _booleans(table, self.numeric) if self.booleans is None else self.booleans
        self._warn_of_logical_sums(booleans)
        columns = {name: table[name].reset_index(drop=True) for name in self.variables}
        for name in self.numeric:
            # Floats, because powers and products of small integer types overflow without a word.
            numbers = pd.Series(as_numbers(columns[name], name), name=name)
            columns[name] = (
                numbers == 1 if name in booleans and numbers.isin([0, 1]).all() else numbers
            )
        namespace = self._namespace(copy.deepcopy(self.states) if states is None else states)
        try:
            value = evaluate(self.code, namespace | {"Q": columns.__getitem__}, self.booleans_add)
            if not np.size(value.values if isinstance(value, Categories) else value):
                raise ValueError("it gives no values")
        except Exception as error:
            if isinstance(error, Warning):
                raise
            for name, column in columns.items():
                if name not in self.numeric and (
                    column.dtype.kind != "M" or ".dt." not in self.code
                ):
                    refuse_disguised(column, name)
            hint = " Powers are written **, not ^." if "^" in self.code else ""
            raise ValueError(
                f"Could not compute {self.name!r}: {str(error).rstrip('.')}.{hint}"
            ) from error
        return value

    def to_record(self) -> dict[str, Any]:
        """Plain values for JSON, less any code that a loaded fit would not run."""
        names = ("code", "variables", "numeric", "booleans", "booleans_add")
        record = {name: getattr(self, name) for name in names} | {"states": _to_plain(self.states)}
        return record if self.portable else record | {"code": None, "states": []}

    @classmethod
    def from_record(cls, name: str, record: Any, table: pd.DataFrame | None) -> "Expression":
        """Undo `to_record`, with the fit's table if there is one. The code is checked, not run."""
        code, numeric = record["code"], tuple(record["numeric"])
        if code is not None and not is_listed(code):
            raise ValueError(
                f"The stored formula holds code beyond column names and the listed transforms: "
                f"{code[:200]!r}. jqvp never writes such a file. Nothing in it was run."
            )
        if (booleans := record.get("booleans")) is None and table is not None:
            booleans = _booleans(table, numeric)
        adding, states = record.get("booleans_add", False), _from_plain(record["states"])
        loaded = cls(name, code, tuple(record["variables"]), {}, numeric, booleans, adding, states)
        loaded._warn_of_logical_sums(booleans or ())
        return loaded

    def _warn_of_logical_sums(self, booleans: tuple[str, ...]) -> None:
        if not self.booleans_add and self.code and adds_booleans(self.code, booleans):
            warn(
                f"{self.name!r} adds booleans, and this fit was saved by a version of jqvp in "
                "which True + True was 1. It keeps that arithmetic. Fit again for the true sum."
            )

    def _namespace(self, states: list[dict[str, Any]]) -> dict[str, Any]:
        from formulaic.transforms import TRANSFORMS

        calls = itertools.count()

        def remembering(transform: Callable[..., Any], x: Any, *args: Any, **options: Any) -> Any:
            if (number := next(calls)) == len(states):
                states.append({})
            _require_small_basis(transform, x, args, options, states[number])
            unbounded = transform is TRANSFORMS["bs"] and "extrapolation" not in options
            options |= {"extrapolation": "extend"} if unbounded else {}
            value = transform(x, *args, _state=states[number], **options)
            if unbounded:
                self._warn_beyond_knots(np.asarray(x), states[number])
            return value

        contrasts = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
        functions = {name: TRANSFORMS[name] for name in (*STATEFUL, *contrasts)} | dict(self.scope)
        return {
            **{name: getattr(np, name) for name in ELEMENTWISE},
            **{
                name: partial(remembering, f) if hasattr(f, "__is_stateful_transform__") else f
                for name, f in functions.items()
            },
            "np": np,
            "C": Categories,
            "I": lambda value: value,
            "__builtins__": {"__import__": __import__},  # NumPy's C code imports through it
        }

    def _warn_beyond_knots(self, x: np.ndarray, state: dict[str, Any]) -> None:
        low, high = state["lower_bound"], state["upper_bound"]
        if count := np.count_nonzero((x < low) | (x > high)):
            warn(
                f"{self.name!r} is used beyond its outer knots, {low:g} and {high:g}, in "
                f"{rows(count)}. Its last polynomial piece was continued, which soon goes astray; "
                "cr() continues a straight line."
            )


def _booleans(table: pd.DataFrame, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if pd.api.types.infer_dtype(table[name]) == "boolean")


def _require_small_basis(
    transform: Callable[..., Any], x: Any, args: tuple, options: dict, state: dict
) -> None:
    given = inspect.signature(transform).bind_partial(x, *args).arguments | options
    if not {"df", "degree"} & set(inspect.signature(transform).parameters):
        return
    if isinstance(x, dict) or np.ndim(x) > 1:
        raise ValueError("a spline or a polynomial takes one column")
    knots = (length_hint(found.get("knots")) for found in (given, state))
    require_within(max(given.get("df") or 0, *knots), "degrees of freedom", "it has")
    require_within(given.get("degree") or 0, "degrees", "it has")


def _to_plain(value: Any) -> Any:
    """JSON has neither arrays nor keys that are numbers, so tag those."""
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"items": [[key, _to_plain(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_plain(value: Any) -> Any:
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"], dtype=np.float64)
    if isinstance(value, dict):
        return {key: _from_plain(item) for key, item in value["items"]}
    return [_from_plain(item) for item in value] if isinstance(value, list) else value
