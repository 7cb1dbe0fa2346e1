"""The data with fitted quantiles, over one covariate or along the rows."""

from collections.abc import Callable, Mapping
from itertools import cycle, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.results import checks
from jqvp.results.estimands import covariates
from jqvp.results.figures.plots import Band, legend_entries, plain, shade, single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000
_MOST_TICKS = 12
_MOST_GROUPS = 10


class _Group(NamedTuple):
    """One set of lines: its name, its rows of X along the grid, and the data in its colour."""

    name: str
    X: np.ndarray
    members: np.ndarray | None = None


class _View(NamedTuple):
    """Where the data and the lines lie along the axis."""

    observed: np.ndarray
    grid: np.ndarray
    groups: list[_Group]
    discrete: bool = False
    caption: str = ""


def draw(
    data: Dataset,
    estimates: pd.DataFrame,
    over: str | None,
    quantiles: Any,
    at: Mapping[str, Any] | None,
    by: Any,
    band_at: Callable[[np.ndarray], Band | None],
    ax: "Axes | None",
) -> "Axes":
    """One group's levels differ in colour. Several groups do, and their levels in style."""
    from matplotlib import colormaps

    levels, lines = estimates.index.to_numpy(), estimates.to_numpy()
    if quantiles is None:
        shown = list(checks.nearest_levels(levels, (0.1, 0.5, 0.9)))
    else:
        shown = sorted({checks.level_position(levels, tau) for tau in np.ravel(quantiles)})
    view = _along_rows(data, at, by) if over is None else _over(data, over, at, by)
    bands = [band_at(group.X) for group in view.groups]

    ax, several = single(ax, (7.5, 4.2)), len(view.groups) > 1
    shades = colormaps["viridis"](np.linspace(0, 0.8, len(shown)))
    styles = cycle(["v", "o", "^", "s", "D"] if view.discrete else ["--", "-", ":", "-."])
    style_of = dict(zip(shown, styles, strict=False)) if several and len(shown) > 1 else {}
    for number, (group, band) in enumerate(zip(view.groups, bands, strict=True)):
        values, grid = lines[:, 0] + group.X @ lines[:, 1:].T, view.grid
        if several and view.discrete:
            grid = np.arange(len(grid)) + 0.5 * ((number + 0.5) / len(bands) - 0.5)
        for q, own in list(zip(shown, shades, strict=True))[::-1]:
            colour, style = f"C{number}" if several else own, "o" if view.discrete else "-"
            name = ", ".join(filter(None, [group.name, f"τ = {levels[q]:.4g}"]))
            ax.plot(grid, values[:, q], style_of.get(q, style), color=colour, lw=1.3, label=name)
            if band is not None:
                shade(ax, grid, band.lower[:, q], band.upper[:, q], colour, None, view.discrete)
    if view.discrete:
        view = _categories(ax, view, several)
    _scatter(ax, data, view)

    ax.set_xlabel(plain(over if over is not None else data.index.name or ""))
    ax.set_ylabel(plain(data.design.response))
    title = "Fitted quantiles" + ("" if bands[0] is None else f" and intervals ({bands[0].label})")
    scope = ["less the group effects"] * bool(data.panel or data.random) + [
        "before censoring"
    ] * bool(data.censoring)
    caption = "; ".join(filter(None, [*scope, view.caption]))
    ax.set_title(f"{title}\n{caption}".strip(), fontsize="medium")
    if style_of:
        _group_legend(ax, view.groups, {levels[q]: style for q, style in style_of.items()})
    else:
        columns = 1 + len(shown) * len(bands) // 8
        ax.legend(*legend_entries(ax), fontsize="small", frameon=False, ncols=columns)
    return ax


def _group_legend(ax: "Axes", groups: list[_Group], styles: dict[float, str]) -> None:
    """Each group's colour and each level's style once, beside the axes."""
    keys = [ax.plot([], [], "s", color=f"C{number}")[0] for number in range(len(groups))]
    keys += [ax.plot([], [], style, color="0.2", lw=1.3)[0] for style in reversed(styles.values())]
    names = [group.name for group in groups] + [f"τ = {tau:.4g}" for tau in reversed(styles)]
    ax.legend(keys, names, fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for key in keys:
        key.remove()


def _categories(ax: "Axes", view: _View, dodged: bool) -> _View:
    """Label the axis. Groups stand side by side, so their categories are drawn by position."""
    grid = view.grid
    ax.margins(x=0.5 / len(grid))
    if dodged:
        names = [plain(value) if grid.dtype.kind == "U" else f"{value:g}" for value in grid]
        ax.set_xticks(range(len(grid)), names)
        return view._replace(observed=pd.Index(grid).get_indexer(view.observed))
    if grid.dtype.kind != "U" and len(grid) <= _MOST_TICKS:
        ax.set_xticks(grid)
    return view


def _scatter(ax: "Axes", data: Dataset, view: _View) -> None:
    from matplotlib.colors import to_rgba

    some = np.random.default_rng(0).permutation(np.flatnonzero(data.weights))[:_MOST_POINTS]
    colours = np.tile(to_rgba("0.6"), (len(some), 1))
    for number, group in enumerate(view.groups):
        if group.members is not None and len(view.groups) > 1:
            colours[group.members[some]] = to_rgba(f"C{number}", 0.45)
    label = "data" if len(some) < _MOST_POINTS else f"{_MOST_POINTS:,} of the rows"
    size = 9 if len(some) < 1000 else 2
    ax.scatter(view.observed[some], data.y[some], s=size, c=colours, lw=0, zorder=0, label=label)


def _along_rows(data: Dataset, at: Any, by: Any) -> _View:
    """Dates or ordered numbers as they are; any other labels give way to positions."""
    if at is not None or by is not None:
        raise ValueError(
            "at and by need a covariate to vary. Name it first: plot_fitted('x', ...)."
        )
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    values = index.to_numpy()
    values = values if ordered and values.dtype.kind in "iufM" else np.arange(len(index))
    return _View(values, values, [_Group("", data.X)])


def _over(data: Dataset, over: str, at: Mapping[str, Any] | None, by: Any) -> _View:
    design, table = data.design, covariates.table_of(data)
    over = covariates.variable_named(design, over, "over")
    covariates.require_within_groups(data, over)
    settings = covariates.settings(design, at)
    split = [covariates.variable_named(design, name, "by") for name in covariates.names_of(by)]
    named = [over, *settings[0], *split]
    if len(set(named)) < len(named):
        raise ValueError("over, at and by must name different covariates.")
    values = [covariates.distinct(table[name]) for name in split]
    if (count := len(settings) * np.prod([float(len(v)) for v in values])) > _MOST_GROUPS:
        raise ValueError(
            f"at and by make {count:,.0f} groups, and a plot can show {_MOST_GROUPS}. Choose a few "
            "values, as in at={'age': [30, 50]}."
        )

    column = table[over]
    discrete, grid = covariates.is_discrete(design, column), covariates.distinct(column)
    if not discrete:
        grid = pd.Series(np.linspace(column.min(), column.max(), 200))
    rows = covariates.typical_rows(data, len(grid))
    rows[over] = grid
    groups = []
    for setting, key in product(settings, product(*values)):
        own = dict(zip(split, key, strict=True))
        name = ", ".join(f"{k} = {covariates.shown(v)}" for k, v in (setting | own).items())
        X = covariates.along(design, covariates.with_values(rows, setting | own), over)
        members = np.all([table[k] == v for k, v in own.items()], axis=0)
        groups.append(_Group(plain(name), X, members if own and len(settings) == 1 else None))
    held = len(design.variables) > len(named)
    caption = "other covariates at their median or most common value" if held else ""
    kind = float if covariates.is_number(column) else str
    observed, points = (part.to_numpy().astype(kind) for part in (column, grid))
    return _View(observed, points, groups, discrete, caption)
