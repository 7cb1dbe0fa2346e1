"""Plots of fitted lines. Each takes matplotlib axes or makes its own, and returns them."""

import re
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.results.prediction.densities import Density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 10  # matplotlib's colours then repeat


class Band(NamedTuple):
    """Intervals and their name."""

    lower: np.ndarray
    upper: np.ndarray
    label: str


def profiles(
    estimates: pd.DataFrame,
    band: Band | None,
    label: str | None,
    ax: Any,
    kind: str,
    remark: str,
    more: int = 0,
) -> np.ndarray:
    """One panel for each column of `estimates`, whose index holds the levels.

    `kind` is a word for the estimates, and `remark` a sentence for the title of a new figure. So
    many `more` panels are left empty.
    """
    levels, panels = estimates.index.to_numpy(), estimates.shape[1]
    axes = _grid(panels + more) if ax is None else given_axes(ax, panels + more, "terms")
    how = band and ", ".join(filter(None, [kind.lower(), band.label]))
    name = ": ".join(plain(part) for part in (label, how) if part is not None)
    for j, panel in enumerate(axes[:panels]):
        values, size = estimates.iloc[:, j].to_numpy(), 3 if len(levels) < 25 else 0
        (line,) = panel.plot(levels, values, marker="o", markersize=size, label=name or None)
        if band is not None:
            shade(panel, levels, band.lower[:, j], band.upper[:, j], line.get_color(), None)
        elif ax is None and estimates.columns[j] != "Intercept":
            panel.update_datalim([(0.5, 0)])  # or a nearly flat slope would look steep
            panel.autoscale_view()
        if band is not None and (lacking := np.isnan(band.lower[:, j])).any():
            mark = "no interval: outliers reach it"
            panel.plot(levels[lacking], values[lacking], "x", color="#d55e00", label=mark)
        zero_line(panel)
        panel.set_title(plain(textwrap.fill(str(estimates.columns[j]), 28)), fontsize="medium")
        panel.set_xlim(0, 1)
        if (ax is not None or more) and not panel.figure.get_supxlabel():
            panel.set_xlabel("quantile level τ")
    if ax is None:
        if not more:
            axes[0].figure.supxlabel("quantile level τ", fontsize="medium")
        if band is not None:
            title = f"{kind} estimates and intervals".strip().capitalize() + f" ({band.label})"
            remark = textwrap.fill(remark, int(11 * axes[0].figure.get_figwidth()))
            axes[0].figure.suptitle(f"{title}\n{plain(remark)}".strip(), fontsize="medium")
    marked = band is not None and np.isnan(band.lower).any()
    if name and panels and (ax is not None or label is not None or marked):
        axes[0].legend(*legend_entries(axes[0]), fontsize="small", frameon=False)
    return axes


def given_axes(ax: Any, panels: int, what: str) -> np.ndarray:
    """So many of the user's axes, one for each of `what`."""
    axes = np.asarray(ax, dtype=object).ravel()
    if len(axes) < panels:
        raise ValueError(
            f"{panels} {what} need {panels} axes, but ax has {len(axes)}. "
            f"Pass more axes, or choose fewer {what}."
        )
    return axes[:panels]


def calibration(
    levels: np.ndarray, shares: np.ndarray, rows: float, in_sample: bool, ax: "Axes | None"
) -> "Axes":
    """The share of `rows` responses below each quantile, beside what chance would allow."""
    ax = single(ax, (4.6, 4.6))
    diagonal(ax, rows, "90% range for true quantiles")
    ax.plot(levels, shares, "o-", markersize=4, label="fitted rows" if in_sample else "new rows")
    ax.set_ylabel("share of responses at or below the quantile")
    ax.legend(fontsize="small", frameon=False, loc="upper left")
    return ax


def densities(density: Density, labels: Any, xlabel: str, ax: "Axes | None" = None) -> "Axes":
    """A curve for each row, over the values that hold nearly all of their mass."""
    labels = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if len(labels) > _MOST_CURVES:
        raise ValueError(
            f"{len(labels):,} densities are too many for one plot. Choose at most {_MOST_CURVES} "
            "rows, as in table.iloc[[0, -1]]; pdf(grid=...) gives any number."
        )
    own = density.quantile(np.linspace(0.002, 0.998, 250))
    first, low, high, last = own[:, [0, 12, -13, -1]].T
    # A heavy tail is cut short, or it would squeeze the peak into a line.
    left = np.maximum(first - (high - low) / 8, low - 0.8 * (high - low)).min()
    right = np.minimum(last + (high - low) / 8, high + 0.8 * (high - low)).max()
    y = np.union1d(np.linspace(left, right, 400), own.clip(left, right))
    ax = single(ax, (6.0, 3.6))
    names = labels.astype(str) if labels.nlevels == 1 else map(str, labels)
    for heights, name in zip(density.pdf(y), names, strict=True):
        (line,) = ax.plot(y, heights, label=plain(name))
        line.sticky_edges.x[:], line.sticky_edges.y[:] = [left, right], [0]
        ax.fill_between(y, heights, color=line.get_color(), alpha=0.1, linewidth=0)
    ax.set(xlabel=plain(xlabel), ylabel="density")
    title = None if labels.name is None else plain(labels.name)
    ax.legend(*legend_entries(ax), title=title, fontsize="small", frameon=False)
    return ax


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


def single(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """The given axes, or those of a new figure."""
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
