"""Plots of fitted lines. Each takes matplotlib axes or makes its own, and returns them."""

import re
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.inputs.dataset import Dataset
from jqvp.results import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000
_MOST_TICKS = 12


class Band(NamedTuple):
    """Pointwise intervals and their name."""

    lower: np.ndarray
    upper: np.ndarray
    label: str


def profiles(estimates: pd.DataFrame, band: Band | None, label: str | None, ax: Any) -> np.ndarray:
    """One panel for each column of `estimates`, whose index holds the levels."""
    levels, panels = estimates.index.to_numpy(), estimates.shape[1]
    axes = _grid(panels) if ax is None else np.asarray(ax, dtype=object).ravel()
    if len(axes) < panels:
        raise ValueError(
            f"{panels} terms need {panels} axes, but ax has {len(axes)}. "
            "Pass more axes, or choose fewer terms."
        )
    name = ": ".join(plain(part) for part in (label, band and band.label) if part is not None)
    for j, panel in enumerate(axes[:panels]):
        values, size = estimates.iloc[:, j].to_numpy(), 3 if len(levels) < 25 else 0
        (line,) = panel.plot(levels, values, marker="o", markersize=size, label=name or None)
        if band is not None:
            shade(panel, levels, band.lower[:, j], band.upper[:, j], line.get_color(), None)
        elif ax is None and estimates.columns[j] != "Intercept":
            panel.update_datalim([(0.5, 0)])  # or a nearly flat slope would look steep
            panel.autoscale_view()
        zero_line(panel)
        panel.set_title(plain(textwrap.fill(str(estimates.columns[j]), 28)), fontsize="medium")
        panel.set_xlim(0, 1)
        if ax is not None and not panel.figure.get_supxlabel():
            panel.set_xlabel("quantile level τ")
    if ax is None:
        axes[0].figure.supxlabel("quantile level τ", fontsize="medium")
        if band is not None:
            axes[0].figure.suptitle(f"Estimates and intervals ({band.label})", fontsize="medium")
    if name and (ax is not None or label is not None):
        axes[0].legend(*legend_entries(axes[0]), fontsize="small", frameon=False)
    return axes[:panels]


def fitted(
    data: Dataset,
    estimates: pd.DataFrame,
    over: str | None,
    quantiles: Any,
    band_at: Callable[[np.ndarray], Band] | None,
    ax: "Axes | None",
) -> "Axes":
    """The data, and some quantiles over one covariate or along the rows."""
    from matplotlib import colormaps

    levels, lines = estimates.index.to_numpy(), estimates.to_numpy()
    if quantiles is None:
        shown = list(checks.nearest_levels(levels, (0.1, 0.5, 0.9)))
    else:
        shown = sorted({checks.level_position(levels, tau) for tau in np.ravel(quantiles)})
    if over is None:
        observed = _row_labels(data.index)
        grid, X, discrete = observed, data.X, False
    else:
        observed, grid, X, discrete = _vary(data, over)
    values = lines[:, 0] + X @ lines[:, 1:].T
    band = None if band_at is None else band_at(X)

    ax = _single(ax, (7.5, 4.2))
    colours = colormaps["viridis"](np.linspace(0, 0.8, len(shown)))
    for q, colour in list(zip(shown, colours, strict=True))[::-1]:
        style = "o" if discrete else "-"
        ax.plot(grid, values[:, q], style, color=colour, lw=1.3, label=f"τ = {levels[q]:.4g}")
        if band is not None:
            shade(ax, grid, band.lower[:, q], band.upper[:, q], colour, None, bars=discrete)
    if discrete:
        ax.margins(x=0.5 / len(grid))
        if grid.dtype.kind != "U" and len(grid) <= _MOST_TICKS:
            ax.set_xticks(grid)
    some = np.random.default_rng(0).permutation(np.flatnonzero(data.weights))[:_MOST_POINTS]
    label = "data" if len(some) < _MOST_POINTS else f"{_MOST_POINTS:,} of the rows"
    size = 9 if len(some) < 1000 else 2
    ax.scatter(observed[some], data.y[some], s=size, color="0.6", lw=0, zorder=0, label=label)
    ax.set_xlabel(plain(over if over is not None else data.index.name or ""))
    ax.set_ylabel(plain(data.design.response))
    title = "Fitted quantiles" + ("" if band is None else f" and intervals ({band.label})")
    if over is not None and len(data.design.variables) > 1:
        title += "\nother covariates at their median or most common value"
    ax.set_title(title, fontsize="medium")
    ax.legend(fontsize="small", frameon=False, ncols=1 + len(shown) // 8)
    return ax


def calibration(
    levels: np.ndarray, shares: np.ndarray, rows: float, in_sample: bool, ax: "Axes | None"
) -> "Axes":
    """The share of `rows` responses below each quantile, beside what chance would allow."""
    ax = _single(ax, (4.6, 4.6))
    diagonal(ax, rows, "90% range for true quantiles")
    ax.plot(levels, shares, "o-", markersize=4, label="fitted rows" if in_sample else "new rows")
    ax.set_ylabel("share of responses at or below the quantile")
    ax.legend(fontsize="small", frameon=False, loc="upper left")
    return ax


def _vary(data: Dataset, over: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """A covariate's values, a grid over them, the rows of X there, and whether it is discrete."""
    design = data.design
    variables = list(design.variables)
    if over not in variables:
        raise ValueError(f"over={over!r} is not a covariate of this fit. Choose from {variables}.")
    table = pd.DataFrame(data.X, columns=variables) if data.table is None else data.table
    column = table[over]
    distinct = column.drop_duplicates().sort_values().reset_index(drop=True)
    factors = design.recipe.factors if design.recipe else ()
    coded = any(factor.categories is not None and over in factor.variables for factor in factors)
    discrete = coded or len(distinct) <= 2 or not _is_number(column)
    if not discrete:
        distinct = pd.Series(np.linspace(column.min(), column.max(), 200))
    rows = pd.DataFrame({name: [_typical(table[name])] * len(distinct) for name in variables})
    rows[over] = distinct
    X, _ = design.encode(rows if design.labelled else rows.to_numpy())
    kind = float if _is_number(column) else str
    return column.to_numpy().astype(kind), distinct.to_numpy().astype(kind), X, discrete


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _typical(column: pd.Series) -> Any:
    if _is_number(column):
        return column.quantile(0.5, interpolation="lower")
    return column.mode().iloc[0]


def _row_labels(index: pd.Index) -> np.ndarray:
    """Dates or ordered numbers as they are; any other labels give way to positions."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    values = index.to_numpy()
    return values if ordered and values.dtype.kind in "iufM" else np.arange(len(index))


def shade(
    ax: "Axes",
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    colour: Any,
    label: str | None,
    bars: bool = False,
) -> None:
    """A band, or a bar at each point where a band would suggest values between them."""
    if bars or len(x) < 3:
        ax.vlines(x, lower, upper, color=colour, alpha=0.35, linewidth=6, label=label or "")
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=label)


def diagonal(ax: "Axes", outcomes: float, label: str) -> None:
    """Perfect calibration, and the range that holds 90% of the shares of this many outcomes."""
    tau = np.linspace(0, 1, 101)
    half = 1.645 * np.sqrt(tau * (1 - tau) / outcomes)
    shade(ax, tau, tau - half, tau + half, "0.4", label)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="quantile level τ")


def zero_line(ax: "Axes") -> None:
    """Mark zero, if it is in view."""
    if np.prod(ax.get_ylim()) < 0:
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)


def legend_entries(ax: "Axes") -> tuple[list[Any], list[str]]:
    """All that was given a label, even one with the leading underscore that matplotlib hides."""
    unnamed = re.compile(r"|_nolegend_|_(child|container)\d+")
    drawn = {*ax.lines, *ax.patches, *ax.collections}
    artists: list[Any] = [*(one for one in ax.get_children() if one in drawn), *ax.containers]
    handles = [one for one in artists if not unnamed.fullmatch(str(one.get_label() or ""))]
    return handles, [str(one.get_label()) for one in handles]


def plain(name: Any) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def _single(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _grid(panels: int) -> np.ndarray:
    from matplotlib import pyplot

    columns = panels if panels <= 3 else min(6, int(np.ceil(np.sqrt(panels))))
    rows = -(-panels // columns)
    width, height = {1: (5.0, 3.2), 2: (3.8, 2.8), 3: (3.1, 2.4)}.get(columns, (2.6, 1.9))
    figure = pyplot.figure(figsize=(width * columns, height * rows + 0.6), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + j) for j in range(panels)])
