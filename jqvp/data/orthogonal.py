"""An orthogonal basis for the columns that are made from the same variables.

A shrinking prior on x and x², which are nearly collinear, has a mode for each way to share the
variation between them, and it depends on where x is centred. So the prior is put on x and on the
residual of x² from x. Likewise an interaction loses its main effects, and a spline's columns
become orthogonal curves, from the smoothest to the roughest.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jqvp.data.columns import as_numbers
from jqvp.data.dataset import Dataset
from jqvp.data.factors import Factor

_PROBED_ROWS, _HIGHEST_POWER = 256, 4
_DROP = (
    3e-3  # of a column's residual, at the degree of which it is a power. It allows for rounding.
)
_NIL = 1e-9  # a residual of this size, beside the column's own, is rounding


class _Term(NamedTuple):
    """The factors of a product, and the positions of its columns."""

    factors: list[Factor]
    columns: list[int]

    @property
    def is_numeric_factor(self) -> bool:
        return len(self.factors) == 1 and self.factors[0].categories is None


def orthogonal_basis(data: Dataset, scale: np.ndarray, held: Collection[int]) -> np.ndarray | None:
    """The matrix (K, K) that takes the scaled columns to orthogonal ones, if any change.

    Args:
        data: The rows. Of a panel, only the variation within groups counts.
        scale: What the columns are divided by.
        held: Columns whose slopes must stay their own.
    """
    used, terms = data.weights > 0, _terms(data, held)
    probed = np.flatnonzero(used)[:: -(-used.sum() // _PROBED_ROWS)]
    parents = _parents(terms, _powers(terms, data.X[probed]))
    # A column of two values picks out rows, which a residual would not.
    changed = [
        at
        for at, term in enumerate(terms)
        if (parents[at] or (term.is_numeric_factor and len(term.columns) > 1))
        and not _two_valued(data.X[:, term.columns][used])
    ]
    if not changed:
        return None
    involved = sorted({j for at in changed for j in (*terms[at].columns, *parents[at])})
    shares = data.weights / data.weights.sum()
    X = data.within.X[:, involved] / scale[involved]
    X -= shares @ X
    root = np.zeros((min(X.shape), len(scale)))  # with the same inner products as the columns
    root[:, involved] = np.linalg.qr(np.sqrt(shares)[:, None] * X, mode="r")

    basis = np.eye(len(scale))
    for at in changed:
        term, columns = terms[at], np.eye(len(scale))[:, terms[at].columns]
        slopes = np.linalg.lstsq(root[:, parents[at]], root[:, term.columns], rcond=_NIL)[0]
        columns[parents[at]] -= slopes
        _, sizes, axes = np.linalg.svd(root @ columns, full_matrices=False)
        if np.count_nonzero(sizes > _NIL) < len(term.columns):
            continue  # It is collinear, of which the user is warned.
        if term.is_numeric_factor and len(term.columns) > 1:
            columns = columns @ axes.T / sizes
            curves = shares[:, None] * (X @ columns[involved])
            columns = columns @ _smoothest_first(curves, _abscissa(data, term))
        basis[:, term.columns] = columns / np.linalg.norm(root @ columns, axis=0)
    return basis


def _terms(data: Dataset, held: Collection[int]) -> list[_Term]:
    design = data.design
    places = {name: j for j, name in enumerate(design.terms[: design.linear]) if j not in held}
    if (recipe := design.recipe) is None:
        return [_Term([Factor(name)], [j]) for name, j in places.items()]
    terms = (
        _Term([recipe.factors[at] for at, _ in block], [places[n] for n in names if n in places])
        for block, names in zip(recipe.blocks, recipe.block_names, strict=True)
    )
    return [term for term in terms if term.columns]


def _powers(terms: list[_Term], X: np.ndarray) -> dict[Factor, tuple[Factor, int]]:
    """The root and degree of each factor that is a polynomial in another, as `expersq` is."""
    single = [term for term in terms if term.is_numeric_factor and len(term.columns) == 1]
    X = X[:, [term.columns[0] for term in single]]
    ordered = np.sort(X, axis=0)
    distinct = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    X = (X - X.mean(axis=0)) / np.maximum(np.ptp(X, axis=0), 1e-300)
    drops, degrees = np.ones((len(single), len(single))), np.ones((len(single), len(single)), int)
    for root in np.flatnonzero(distinct >= 4):
        highest = min(_HIGHEST_POWER, distinct[root] // 2)
        polynomials = np.linalg.qr(np.vander(X[:, root], 1 + highest, increasing=True))[0]
        parts = polynomials.T @ X
        beyond = ((X - polynomials @ parts) ** 2).sum(axis=0)
        # The squared residuals from the polynomials of degree 1, 2, and so on.
        left = np.cumsum(np.vstack([beyond, parts[:1:-1] ** 2]), axis=0)[::-1]
        ratios = np.sqrt((left[1:] + _NIL**3) / (left[:-1] + _NIL**3))
        ratios[left[:-1] < _NIL**2] = 1
        drops[root], degrees[root] = ratios.min(axis=0), 2 + ratios.argmin(axis=0)
    # Over a narrow range, as of years, x is nearly a polynomial in x² too, but less nearly.
    degrees[(drops >= _DROP) | (drops >= drops.T) | (distinct < 3)] = 1
    return {
        term.factors[0]: (single[own.argmax()].factors[0], own.max())
        for term, own in zip(single, degrees.T, strict=True)
        if own.max() > 1
    }


def _parents(terms: list[_Term], powers: dict[Factor, tuple[Factor, int]]) -> list[list[int]]:
    """For each term, the columns of the simpler terms that are made from its variables alone."""
    renamed = {
        factor.variables[0]: root.variables
        for factor, (root, _) in powers.items()
        if len(factor.variables) == 1
    }
    variables = [
        frozenset(
            v for f in term.factors for name in f.variables for v in renamed.get(name, [name])
        )
        for term in terms
    ]
    degrees = [sum(powers.get(f, (f, 1))[1] for f in term.factors) for term in terms]
    ranks = [(len(variables[at]), degrees[at], at) for at in range(len(terms))]
    uses = Counter(name for own in variables for name in own)
    related = [at for at, own in enumerate(variables) if any(uses[name] > 1 for name in own)]
    parents: list[list[int]] = [[] for _ in terms]
    for at in related:
        simpler = (i for i in related if ranks[i] < ranks[at] and variables[i] <= variables[at])
        parents[at] = [j for i in simpler for j in terms[i].columns]
    return parents


def _two_valued(X: np.ndarray) -> bool:
    return bool(((X.min(axis=0) == X) | (X.max(axis=0) == X)).all())


def _abscissa(data: Dataset, term: _Term) -> np.ndarray:
    """The variable of which a factor's columns are curves, or else the first of them."""
    expression = term.factors[0].expression
    if data.table is None or expression is None or len(expression.numeric) != 1:
        return data.X[:, term.columns[0]]
    return as_numbers(data.table[expression.numeric[0]], expression.numeric[0])


def _smoothest_first(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rotation that brings orthonormal curves nearest to x, x², and then ever faster cosines.

    The `curves` come multiplied by the rows' shares of the weight.
    """
    values, ranks = np.unique(x, return_inverse=True)
    waves = np.cos(np.pi * np.outer(ranks / len(values), np.arange(3, curves.shape[1] + 1)))
    x = (x - values[0]) / np.ptp(values)
    rotation, triangle = np.linalg.qr(curves.T @ np.column_stack([x, x**2, waves]))
    return rotation * np.where(triangle.diagonal() < 0, -1, 1)
