"""What a stored formula may contain. Anything else is never run from a file."""

import ast

STATEFUL = frozenset({"bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize"})
CONTRASTS = frozenset(
    {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
    | {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
)
# NumPy's functions of these names, with or without "np." in front.
ELEMENTWISE = frozenset(
    {"log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power"}
    | {"sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh", "abs", "sign"}
    | {"floor", "ceil", "round", "minimum", "maximum", "clip", "where"}
)
FUNCTIONS = STATEFUL | CONTRASTS | ELEMENTWISE | {f"np.{name}" for name in ELEMENTWISE} | {"C", "I"}

_VALUES = CONTRASTS | {"np.pi", "np.e", "np.inf"}
_DATE_PARTS = frozenset({"year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour"})
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def column_of(node: ast.AST) -> str | None:
    """The name in Q('name'), which is how stored code refers to a column."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def is_listed(code: str) -> bool:
    """Whether code has only columns, literals, arithmetic and the listed functions."""
    try:
        return _is_allowed(ast.parse(code, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        return False


def _is_allowed(node: ast.AST | None) -> bool:
    match node:
        case ast.Constant(value):
            return value is None or isinstance(value, int | float | str)
        case ast.List(parts) | ast.Tuple(parts):
            return all(map(_is_allowed, parts))
        case ast.Dict(keys, values):
            return all(map(_is_allowed, [*keys, *values]))
        case ast.UnaryOp(operator, operand):
            return isinstance(operator, _OPERATORS) and _is_allowed(operand)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return isinstance(operator, _OPERATORS) and _is_allowed(left) and _is_allowed(right)
        case ast.Call(ast.Attribute(column, "isin"), [options], []):
            return column_of(column) is not None and _is_allowed(options)
        case ast.Call(function, arguments, keywords):
            return column_of(node) is not None or (
                ast.unparse(function) in FUNCTIONS
                and all(map(_is_allowed, arguments))
                and all(k.arg and k.arg[0] != "_" and _is_allowed(k.value) for k in keywords)
            )
        case ast.Attribute(ast.Attribute(column, "dt"), part):
            return column_of(column) is not None and part in _DATE_PARTS
        case ast.Name() | ast.Attribute():
            return ast.unparse(node) in _VALUES
    return False
