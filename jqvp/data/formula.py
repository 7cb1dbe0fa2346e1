"""Read a formula's text into factors, with every name resolved. Nothing is evaluated here."""

import ast
import builtins
import keyword
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import pairwise
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from jqvp.data.allowed import FUNCTIONS, column_of
from jqvp.data.arithmetic import evaluate
from jqvp.data.columns import holds_numbers
from jqvp.data.curves import SIZE, Curve
from jqvp.data.expressions import Expression
from jqvp.data.factors import Factor
from jqvp.data.limits import require_within
from jqvp.data.panel import GroupColumns
from jqvp.data.tables import require_columns
from jqvp.data.wording import choices

_BACKTICKS_OR_STRING = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?""")
_GROUP = re.compile(r"(C\(\s*)?(?P<name>`[^`]+`|[^\W\d][\w.]*)(?(1)\s*\))")
_RANDOM = re.compile(r"re\s*\((.*)\)", re.DOTALL)
_ALIAS = re.compile(r"_column_(\d+)_")
_OURS = {name.partition(".")[0] for name in FUNCTIONS} | {"Q"}
# What formulaic's parser lets through from some malformed formulas.
_UNFORESEEN = (AttributeError, LookupError, NotImplementedError, StopIteration, TypeError)
_NUMBER = r"(np\.pi|\d[\d.e+-]*)( [*/] (np\.pi|\d[\d.e+-]*))*"
_MOST_SPLINES = 200
_ALONE = "{0}() must be a term of its own, as in 'y ~ z + {0}(x)', and not part of another."
_FROM_R = {"factor": "C(x) for categories", "ns": "cr(x, df=...) for a natural spline"}


def split_groups(formula: str) -> tuple[str, GroupColumns]:
    """Take the group effects off a formula such as "y ~ x | person + region:year"."""
    left, *rest = _split(formula, "|")
    if not rest or len(_split(left, "~")) == 1:
        return formula, ()
    if len(rest) > 1:
        raise ValueError("A formula takes one |. Join sets of groups by +, as in 'y ~ x | a + b'.")
    hint = "After the | go the names of columns, as in 'y ~ x | person + region:year'"
    return left, _sets(_split(rest[0], "+"), hint)


def split_random(formula: str) -> tuple[str, GroupColumns]:
    """Take the random effects off a formula such as "y ~ x + re(school) + re(school:year)"."""
    response, *rest = _split(formula, "~")
    if len(rest) != 1:
        return formula, ()
    terms, found = [], []
    for term in _split(rest[0], "+"):
        first, *taken_out = _split(term, "-")
        match = _RANDOM.fullmatch(first.strip())
        if match and len(_split(first, ":")) == len(_split(first, "*")) == 1:
            found.append(match[1])
            term = "-".join([" 1 ", *taken_out])
        terms.append(term)
    hint = "re() takes the name of a column, as in re(school), or several, as in re(school:year)"
    return f"{response}~{'+'.join(terms)}", _sets(found, hint)


def crossed_with(formula: str, group: str) -> str:
    """The formula in which each category of a column has its own intercept, slopes and curves."""
    if split_groups(formula)[1] or split_random(formula)[1]:
        raise ValueError("A decomposition takes no | and no re(). Write C(name) as a term.")
    response, *rest = _split(formula, "~")
    if len(rest) != 1:
        return formula  # which is then refused
    name = group if group.isidentifier() and not keyword.iskeyword(group) else f"`{group}`"
    if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", formula):
        raise ValueError(f"Leave {group!r} out of the formula. Every term is crossed with it.")
    terms = [term.strip() for term in _split(rest[0], "+")]
    curves = [term for term in terms if re.fullmatch(r"s\(.*\)", term)]
    if any(re.search(r"\bby\s*=", curve) for curve in curves):
        raise ValueError(f"Each curve is fitted by {group!r}, and so takes no by= of its own.")
    plain = " + ".join(term for term in terms if term not in curves) or "1"
    crossed = f"C({name})" if plain == "1" else f"C({name}) * ({plain} - {name})"
    return " + ".join([f"{response}~ {crossed}", *(f"{c[:-1]}, by=C({name}))" for c in curves)])


def _split(text: str, sign: str) -> list[str]:
    """The parts between the signs that stand outside all brackets, quotes and backticks."""
    require_within(len(text), "characters", "The formula has", "'y ~ .' names every column.")
    cuts, depth = [-1], 0
    for at, character in enumerate(_BACKTICKS_OR_STRING.sub(lambda m: "_" * len(m[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        cuts += [at] * (character == sign and depth == 0)
    return [text[cut + 1 : following] for cut, following in pairwise([*cuts, len(text)])]


def _sets(terms: list[str], hint: str) -> GroupColumns:
    """The columns of each term such as "region:year", with no term twice."""

    def column(text: str) -> str:
        if not (found := _GROUP.fullmatch(text.strip())):
            raise ValueError(
                f"{hint}; got {text.strip()[:80]!r}. Add anything else to the table as a column."
            )
        return found["name"].strip("`")

    sets = [[column(part) for part in _split(term, ":")] for term in terms]
    return tuple({frozenset(s): tuple(dict.fromkeys(s)) for s in sets}.values())


def parse_formula(
    formula: str, table: pd.DataFrame, reserved: Collection[str] = ()
) -> tuple[Factor, list[list[Factor]]]:
    """The response, and the factors of each term but the intercept.

    Args:
        formula: Such as "log(wage) ~ education * region".
        table: The table whose columns it names.
        reserved: Columns for "." to pass over.
    """
    require_within(len(formula), "characters", "The formula has", "'y ~ .' names every column.")
    reader = _Reader(table)
    try:
        text = _BACKTICKS_OR_STRING.sub(reader.unquote, formula)
        response = reader.factor(*_response_token(text, reader))
        if isinstance(response, Curve):
            raise ValueError(_ALONE.format("s"))
        taken = {*response.variables, *reserved}
        others = [reader.alias(name) for name in table.columns if name not in taken]
        _require_few_terms(text, len(others))
        terms = Formula(text, _context={"__formulaic_variables_available__": others}).rhs
    except (FormulaicError, SyntaxError, *_UNFORESEEN) as error:
        if re.search(r"\(\s*1\s*\|", formula):
            raise ValueError(
                "For random effects such as (1 | person), write 'y ~ x + re(person)'. For fixed "
                "ones, write 'y ~ x | person'."
            ) from None
        reason = reader.spell(str(error).partition("\n")[0].partition(" (tip")[0].rstrip("."))
        if isinstance(error, _UNFORESEEN):
            reason = "Its operators or brackets do not fit together"
        raise ValueError(
            f"Could not read the formula {formula[:500]!r}: {reason}. Arithmetic goes inside I(), "
            "and a column name with spaces or symbols in backticks, as in `GDP (real)`."
        ) from None
    if not isinstance(terms, SimpleFormula):
        raise ValueError(
            f"The formula {formula!r} has several parts. Only jqvp.sample and sample_many take "
            "group effects after a |. Here, write C(name) as a term."
        )
    if "1" not in map(str, terms):
        raise ValueError(
            f"The formula {formula!r} removes the intercept, but each quantile needs its own. "
            "Leave out the '- 1' or '0 +'."
        )
    products = [
        [reader.factor(factor.expr, factor.eval_method.value) for factor in term.factors]
        for term in terms
        if str(term) != "1"
    ]
    return response, _with_lines_of_curves(products, reader)


def _with_lines_of_curves(products: list[list[Factor]], reader: "_Reader") -> list[list[Factor]]:
    """Give each curve its straight lines as plain terms, and put the curves last."""
    plain, curves = list[list[Factor]](), list[Curve]()
    for product in products:
        found = [factor for factor in product if isinstance(factor, Curve)]
        if found and len(product) > 1:
            raise ValueError(
                f"{found[0].name!r} cannot be part of a product. For a curve in each category of "
                "g, write s(x, by=g)."
            )
        plain += [] if found else [product]
        curves += found
    for curve in curves:
        lines: list[list[Factor]] = [] if curve.period else [[curve.x]]
        if (by := reader.by_as_term.get(curve)) is not None:
            lines += [[by]] if curve.period else [[by], [curve.x, by]]
        plain += [line for line in lines if set(line) not in map(set, plain)]
    return sorted(plain, key=len) + [[curve] for curve in curves] if curves else plain


def _response_token(text: str, reader: "_Reader") -> tuple[str, str]:
    """Find the response, and refuse what formula syntax would silently read in another way."""
    tokens = [(token.token, token.kind.value) for token in tokenize(text) if token.kind]
    tildes = [at for at, (token, kind) in enumerate(tokens) if kind == "operator" and "~" in token]
    if len(tildes) != 1 or tildes[0] == 0 or tokens[-1][0] == "~":
        raise ValueError(
            f"A formula has a response, one ~ and the terms, as in 'y ~ x + z'; got "
            f"{reader.spell(text)!r}."
        )
    if tildes[0] != 1:
        raise ValueError(
            "The left of ~ must be one response. Put arithmetic in I(), as in I(y - z), and a "
            "name with spaces or symbols in backticks, as in `GDP (real)`."
        )
    require_within(sum(kind != "operator" for _, kind in tokens[1:]), "terms", "The formula has")
    chains = "".join(token for token, kind in tokens if kind == "operator").split("+")
    require_within(max(chain.count(":") for chain in chains), "levels of nesting", "A term has")
    for (token, kind), (following, next_kind) in pairwise([*tokens, ("", "operator")]):
        if kind in ("name", "python") and following in ("^", "**"):
            raise ValueError(
                f"In a formula, {following} crosses terms and does not take a power. Write "
                f"I({reader.spell(token)}**2), or poly({reader.spell(token)}, 2)."
            )
        if kind == "python":
            _shallow_tree(token)
        if kind == "name" and token != ".":
            if next_kind != "operator" and following != ")":
                raise SyntaxError(f"There is no operator between {token} and {following}")
            reader.factor(token, "lookup")  # so that "- typo" does not pass unnoticed
    token, kind = tokens[0]
    if kind == "python":
        token = ast.unparse(_shallow_tree(token))
    return token, {"name": "lookup", "python": "python"}.get(kind, "literal")


def _shallow_tree(code: str) -> ast.expr:
    """Parse Python, which must not be nested so deeply that walking it would exhaust the stack."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        depth, layer = 0, list[ast.AST]([tree])
        while layer := [child for node in layer for child in ast.iter_child_nodes(node)]:
            depth += 1
    except (RecursionError, MemoryError):
        depth = sum(not character.isspace() and not character.isalnum() for character in code)
    remedy = "Each operator in a chain adds one. Add it to the table as a column."
    require_within(depth, "levels of nesting", f"{code[:40]!r}... has", remedy)
    return tree


def _require_few_terms(text: str, n_others: int) -> None:
    """Count what each operator would make, without making it."""
    nodes, sizes = [DefaultFormulaParser().get_ast(text)], dict[int, int]()
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    work = 0
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        match getattr(getattr(node, "operator", None), "symbol", None), parts:
            case ".", _:
                size = n_others
            case "-", [left, _]:
                size = left
            case ":", [left, right]:
                size = left * right
            case "*", [left, right]:
                size = left * right + left + right
            case "**" | "^", [left, _]:
                if not (power := str(node.args[1])).isdecimal() or not 0 < float(power) <= 20:
                    raise SyntaxError("Terms are crossed by a whole power from 1 to 20")
                size = left ** int(power)
            case _:
                size = max(sum(parts), 1)
        sizes[id(node)], work = size, work + size
        # A long sum copies the terms so far at each step, which counts as well.
        made = max(size, work // 250)
        require_within(made, "products of terms", "Parts of the formula make", "Cross fewer terms.")


class _Reader(ast.NodeTransformer):
    """Resolves names: to a column first, then a listed transform, then the caller's own."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        # Python folds some characters of a name, so that the micro sign becomes a Greek mu.
        self.columns = {unicodedata.normalize("NFKC", name): name for name in table.columns}
        self.columns.update({name: name for name in table.columns})
        self.aliased: dict[str, int] = {}
        self.callers = _callers_names()
        self.factors: dict[str, Factor] = {}
        self.scope: dict[str, Any] = {}
        self.bound: set[str] = set()
        self.by_as_term: dict[Curve, Factor] = {}

    def alias(self, name: str) -> str:
        """A spelling of a column's name that is safe in both formula and Python syntax."""
        if all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split(".")):
            return name
        alias = f"_column_{self.aliased.setdefault(name, len(self.aliased))}_"
        self.columns[alias] = name
        return alias

    def unquote(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        require_columns(self.table, [match[1]])
        return self.alias(match[1])

    def spell(self, text: str) -> str:
        """Put the backticked names back."""
        names = list(self.aliased)
        return _ALIAS.sub(lambda m: m[0] if m[0] in self.table else f"`{names[int(m[1])]}`", text)

    def factor(self, text: str, method: str) -> Factor:
        if text not in self.factors:
            if method == "literal":
                raise ValueError(f"{text} is no term of a formula. Arithmetic goes inside I().")
            plain = Factor(self.columns.get(text, text))
            factor = plain if method == "lookup" else self._computed(text)
            require_columns(self.table, factor.variables)
            self.factors[text] = factor
        return self.factors[text]

    def _computed(self, text: str) -> Factor:
        tree = _shallow_tree(text)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "s":
            return self._curve(self.spell(text), tree)
        self.scope, self.bound = {}, _bound_names(tree)
        tree = self.visit(tree)
        if (column := column_of(tree)) is not None:
            return Factor(column)
        found = [name for node in ast.walk(tree) if (name := column_of(node)) is not None]
        if not found:
            raise ValueError(f"{self.spell(text)!r} uses no column of the table.")
        expression = Expression(
            self.spell(text), ast.unparse(tree), tuple(dict.fromkeys(found)), self.scope
        )
        return Factor(self.spell(text), expression)

    def _curve(self, name: str, call: ast.Call) -> Curve:
        options = {option.arg: option.value for option in call.keywords}
        if len(call.args) != 1 or options.keys() - {"by", "period", "k"}:
            raise ValueError(
                f"Could not read {name!r}. Write s(x), s(x, by=g) or s(x, period=24). A curve has "
                "one variable, and finds its own smoothness; for a fixed basis, write cr(x, df=5)."
            )
        x, by, as_term = self._part(call.args[0]), None, None
        if "by" in options:
            as_term = self._part(options["by"])
            by = as_term if as_term.name.startswith("C(") else self._categories(options["by"])
            # Numbers with two values are a dummy as they stand, and the formula may have it.
            values = self.table[list(as_term.variables)]
            numeric = all(holds_numbers(values[column]) for column in values)
            as_term = by if numeric and len(values.dropna().drop_duplicates()) > 2 else as_term
        numbers = {key: self._number(options[key]) for key in ("k", "period") if key in options}
        size, period = numbers.get("k", SIZE), numbers.get("period")
        if size not in range(4, _MOST_SPLINES + 1):
            raise ValueError(f"The k in {name!r} must be a whole number from 4 to {_MOST_SPLINES}.")
        if period is not None and not 0 < period < np.inf:
            raise ValueError(f"The period in {name!r} must be a positive number, such as 24.")
        curve = Curve(name, x=x, by=by, size=int(size), period=period)
        if as_term is not None:
            self.by_as_term[curve] = as_term
        return curve

    def _part(self, node: ast.expr) -> Factor:
        """An argument of s(). R's users may put a column's name in quotes."""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return self.factor(self.alias(node.value), "lookup")
        if isinstance(part := self.factor(ast.unparse(node), "python"), Curve):
            raise ValueError(_ALONE.format("s"))
        return part

    def _categories(self, node: ast.expr) -> Factor:
        code = self.alias(str(node.value)) if isinstance(node, ast.Constant) else ast.unparse(node)
        return self.factor(f"C({code})", "python")

    def _number(self, node: ast.expr) -> float:
        """Such as 24, 2 * np.pi or a name of the caller's. NaN for anything else."""
        code = ast.unparse(self.visit(node))
        with suppress(ArithmeticError):
            if re.fullmatch(_NUMBER, code):
                return float(evaluate(code, {"np": np}, True))
        return np.nan

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if ast.unparse(function) in ("s", "re"):
            raise ValueError(_ALONE.format(ast.unparse(function)))
        if isinstance(function, ast.Name) or ast.unparse(function) in FUNCTIONS:
            # A column named C, I or scale does not hide the function.
            node.func = ast.Constant(None)
            self.generic_visit(node)
            node.func = self._other(function) if isinstance(function, ast.Name) else function
            return node
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._column(ast.unparse(node)) or self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self.bound else self._column(node.id) or self._other(node)

    def _column(self, name: str) -> ast.expr | None:
        if name not in self.columns:
            return None
        return ast.Call(ast.Name("Q"), [ast.Constant(self.columns[name])], [])

    def _other(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in _OURS or name in self.bound:
            return node
        if name == "lag" and name not in self.callers:
            raise ValueError(
                "A formula works row by row, so it has no lag(). Add the lag as a column, with "
                "table['x_lag'] = table['x'].shift(1), or use jqvp.qvar."
            )
        if name in _FROM_R and name not in self.callers:
            raise ValueError(f"A formula has no {name}(). Write {_FROM_R[name]}.")
        if name not in self.callers:
            raise ValueError(
                f"The formula names {name!r}, which is no column of the table and no known "
                f"function. {choices(name, self.table.columns)}"
            )
        value = self.callers[name]
        if value is np:
            return ast.Name("np")
        if isinstance(value, pd.Series | pd.DataFrame) or (
            isinstance(value, np.ndarray) and value.shape[:1] == (len(self.table),)
        ):
            raise ValueError(f"The formula names {name!r}, which is not in the table. Add it.")
        if (literal := _literal(value)) is not None:
            return literal
        self.scope[name] = value
        return node


def _literal(value: Any) -> ast.expr | None:
    """Write a number, a text or a list of them into the code, so that it is saved with the fit."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        require_within(len(value), "items", "A list in the formula has")
        parts = [part for item in value if (part := _literal(item)) is not None]
        return ast.List(parts) if len(parts) == len(value) else None
    if type(value) in (int, float, bool) and value == value:
        return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)
    return ast.Constant(value) if type(value) is str else None


def _bound_names(tree: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def _callers_names() -> Mapping[str, Any]:
    """The variables at the line of the user's code that entered the library."""
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "jqvp":
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals, vars(builtins))
