"""The curves of the terms s(x), each at a few levels."""

from collections.abc import Collection
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jqvp.data.wording import listed
from jqvp.engines.estimate import Estimate
from jqvp.results import checks
from jqvp.results.figures.plots import plain, shade, zero_line
from jqvp.results.intervals import Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 400


class Shape(NamedTuple):
    """One curve with its straight line: the weights (n, 1 + K) that give it at each x."""

    title: str
    variable: str
    x: np.ndarray
    weights: np.ndarray


def shapes(fit: Estimate, columns: Collection[int]) -> list[Shape]:
    """Those with any of these columns of X, at the fitted rows. Their means there are zero."""
    design, found = fit.design, []
    for curve in design.curves:
        if set(columns).isdisjoint(design.columns_named(chain(*curve.column_names))):
            continue
        data = fit.data("A plot of a curve", "Name the other terms in terms=, or use predict().")
        assert design.recipe is not None and data.table is not None
        x, codes = curve.place(data.table)
        for at, names in zip(curve.splines, curve.column_names, strict=True):
            own = design.columns_named([*design.recipe.line_of(curve), *names])
            rows = np.flatnonzero((codes == at) & (data.weights > 0))
            if not len(rows):
                continue
            values, first = np.unique(x[rows], return_index=True)
            wanted = np.linspace(values[0], values[-1], _MOST_POINTS)
            shown = np.unique(np.r_[np.searchsorted(values, wanted[:-1]), len(values) - 1])
            X = data.X[:, own][rows]
            weights = np.zeros((len(shown), len(fit.names)))
            weights[:, np.add(1, own)] = X[first[shown]] - np.average(X, 0, data.weights[rows])
            where = f": {listed([curve.label(at)])}" if curve.by else ""
            found.append(Shape(curve.name + where, curve.x.name, values[shown], weights))
    return found


def draw(chosen: Intervals, shape: Shape, label: str | None, ax: "Axes") -> None:
    """At the levels nearest to 0.1, 0.5 and 0.9, each with its band."""
    from matplotlib import colormaps

    found, levels = chosen.of_lines(shape.weights), chosen.fit.levels
    shown = checks.nearest_levels(levels, (0.1, 0.5, 0.9))[::-1]
    style = ["-", "--", ":"][len(ax.lines) // len(shown) % 3]  # for fits that share the axes
    for q, colour in zip(shown, colormaps["viridis"](np.linspace(0.8, 0, len(shown))), strict=True):
        name = ": ".join(filter(None, [label and plain(label), f"τ = {levels[q]:.4g}"]))
        ax.plot(shape.x, found["estimate"][:, q], style, color=colour, lw=1.3, label=name)
        if "lower" in found:
            shade(ax, shape.x, found["lower"][:, q], found["upper"][:, q], colour, None)
    zero_line(ax)
    ax.set_title(plain(shape.title), fontsize="medium")
    ax.set_xlabel(plain(shape.variable))
    ax.legend(fontsize="small", frameon=False)
