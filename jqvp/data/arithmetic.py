"""Arithmetic in a formula, where booleans are 0 and 1 and no result grows without bound."""

import ast
import math
import operator
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.allowed import ELEMENTWISE, column_of
from jqvp.data.columns import holds_numbers
from jqvp.data.limits import require_within

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Mod: "mod",
    ast.FloorDiv: "floordiv",
    ast.Pow: "pow",
    ast.LShift: "lshift",
    ast.USub: "neg",
}
_FUNCTIONS = ELEMENTWISE | {"add", "subtract", "negative"}
# These are right for booleans as they are, and their results may go on to & and ~.
_KEEP_BOOLEANS = (operator.mul, np.where, np.minimum, np.maximum)


def evaluate(code: str, namespace: dict[str, Any], booleans_add: bool) -> Any:
    """Run code. Unless `booleans_add`, True + True is True, as in NumPy."""
    tree = ast.fix_missing_locations(_Rerouter().visit(ast.parse(code, mode="eval")))
    ours = {"_operator": operator, "_apply": partial(_apply, booleans_add)}
    with np.errstate(all="ignore"):
        return eval(compile(tree, "<formula>", "eval"), namespace | ours)


def adds_booleans(code: str, columns: Collection[str]) -> bool:
    """Whether code adds one boolean to another, given which columns hold them."""

    def is_boolean(node: ast.AST) -> bool:
        match node:
            case ast.BinOp(left, ast.Add() | ast.Mult(), right):
                return is_boolean(right) and is_boolean(left)
            case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return True
            case ast.UnaryOp(ast.Invert()) | ast.Call(ast.Attribute(attr="isin")):
                return True
        return column_of(node) in columns

    sums = (n for n in ast.walk(ast.parse(code)) if isinstance(getattr(n, "op", None), ast.Add))
    return any(map(is_boolean, sums))


class _Rerouter(ast.NodeTransformer):
    """Sends arithmetic operators and NumPy's functions through `_apply`."""

    def generic_visit(self, node: ast.AST) -> ast.AST:
        match super().generic_visit(node):
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._call(op, left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._call(op, operand)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name)) as call:
                if name in _FUNCTIONS:
                    call.func, call.args = ast.Name("_apply", ast.Load()), [call.func, *call.args]
        return node

    def _call(self, op: ast.AST, *operands: ast.expr) -> ast.Call:
        function = ast.parse(f"_operator.{_OPERATORS[type(op)]}", mode="eval").body
        return ast.Call(ast.Name("_apply", ast.Load()), [function, *operands], [])


def _apply(
    booleans_add: bool, function: Callable[..., Any], /, *operands: Any, **options: Any
) -> Any:
    if booleans_add and function not in _KEEP_BOOLEANS:
        operands = tuple(x * 1.0 if getattr(x, "dtype", None) == "bool" else x for x in operands)
    whole = [x for x in operands if isinstance(x, int)]
    if function in (operator.pow, operator.lshift) and len(whole) == 2:
        bits = 1 if function is operator.lshift else math.log2(abs(whole[0]) or 1)
        if bits * whole[1] > 1024:
            raise ValueError("a power in it is too large for a floating-point number")
    if function is np.round and any(abs(x) > 400 for x in [*whole, *options.values()]):
        raise ValueError("no number has that many decimals")
    if function in (operator.mul, operator.mod):
        if any(map(_is_text, operands)):
            raise TypeError("* and % take numbers, not text")
        for repeated in (x for x in operands if isinstance(x, list | tuple)):
            require_within(np.size(repeated) * math.prod(whole), "items", "a list would have")
    shapes = [np.shape(x) for x in operands]
    if any(len(shape) > 1 for shape in shapes):
        size = math.prod(np.broadcast_shapes(*shapes))
        if size > max(map(math.prod, shapes)):
            require_within(size, "items", "pairing its parts would give")
    return function(*operands, **options)


def _is_text(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "OU" and not holds_numbers(value)
    return isinstance(value, str | bytes)
