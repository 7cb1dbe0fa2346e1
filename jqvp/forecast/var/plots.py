"""The VAR's pictures. Each function draws on one matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.forecast.timeline import wall_clock
from jqvp.results.figures.plots import legend_entries, plain, shade, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAN = {"90%": (0.05, 0.95), "50%": (0.25, 0.75)}


def panels(count: int, ax: Any, size: tuple[float, float], columns: int = 3) -> np.ndarray:
    """The user's axes, or those of a new figure whose panels have the given size."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) < count:
            raise ValueError(
                f"{count} series need {count} axes, but ax has {len(axes)}. "
                "Pass more axes, or choose fewer variables."
            )
        return axes[:count]
    from matplotlib import pyplot

    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + j) for j in range(count)])


def legend(axes: np.ndarray, own_figure: bool, title: str | None = None) -> None:
    """One legend for all panels: below them, or inside the first if the figure is the user's."""
    handles, labels = legend_entries(axes[0])
    style = {
        "fontsize": "small",
        "title_fontsize": "small",
        "frameon": False,
        "title": title and plain(title),
    }
    if own_figure:
        figure = axes[0].figure
        columns = max(2, int(figure.get_figwidth() / 2))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
    else:
        axes[0].legend(handles, labels, **style)


def fan_chart(
    ax: "Axes",
    title: str,
    history: pd.Series,
    dates: pd.Index,
    fans: Mapping[str, np.ndarray],
    outcome: np.ndarray,
) -> None:
    """The last observed values, then the median and central ranges of each set of paths."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    past, last = wall_clock(history.index).to_numpy(), history.iloc[-1]
    ahead = np.concatenate([past[-1:], wall_clock(dates).to_numpy()])
    ax.plot(past, history.to_numpy(), color="0.15", linewidth=1.2, label="observed")
    if len(outcome):
        ax.plot(ahead[: 1 + len(outcome)], np.r_[last, outcome], ":", color="0.15", label="outcome")
    for (name, paths), colour in zip(fans.items(), ("C0", "C3"), strict=False):
        paths = np.column_stack([np.full(len(paths), last), paths])
        ax.plot(ahead, np.median(paths, axis=0), color=colour, label=f"{name}: median")
        for (share, ends), alpha in zip(_FAN.items(), (0.18, 0.36), strict=True):
            lower, upper = np.quantile(paths, ends, axis=0)
            label = f"{name}: central {share}"
            ax.fill_between(ahead, lower, upper, color=colour, alpha=alpha, lw=0, label=label)
    if past.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    zero_line(ax)
    ax.set_title(plain(title), fontsize="medium")


def response_slices(
    ax: "Axes",
    title: str,
    x: np.ndarray,
    x_label: str,
    labels: Sequence[str],
    lines: Mapping[str, np.ndarray],
) -> None:
    """One line for each label, from the rows of `lines["estimate"]`, and its band if it has one.

    A point that `runs_away` has no band. Neither it nor a band far wider than the lines sets the
    panel's limits.
    """
    from matplotlib import colormaps

    colours, away = colormaps["viridis"](np.linspace(0, 0.75, len(labels))), lines["runs_away"]
    for k, (label, colour) in enumerate(zip(labels, colours, strict=True)):
        ax.plot(x, lines["estimate"][k], "o-", markersize=2, color=colour, label=label)
        if "lower" in lines:
            lower = np.where(away[k], np.nan, lines["lower"][k])
            shade(ax, x, lower, lines["upper"][k], colour, None)
    if limits := _limits(lines):
        ax.set_ylim(limits)
        for values, colour in zip(lines["estimate"], colours, strict=True):
            _mark_exit(ax, x, values, colour)
    if x.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    zero_line(ax)
    ax.set_xlabel(x_label)
    ax.set_title(plain(title), fontsize="medium")


def _limits(lines: Mapping[str, np.ndarray]) -> tuple[float, float] | None:
    """Limits for the lines and bands that stay, or None if the panel can show everything."""
    estimates, away = lines["estimate"], lines["runs_away"]
    ends = np.stack([lines[name] for name in ("estimate", "lower", "upper") if name in lines])
    # Every line has a point whose band is not yet inflated by the horizon.
    widths = np.where(away, np.inf, np.nanmax(ends, axis=0) - np.nanmin(ends, axis=0))
    narrowest = np.where(widths > 0, widths, np.inf).min(axis=1)
    reach = 1.5 * np.abs(estimates[~away]).max() + 2 * narrowest[narrowest < np.inf].max(initial=0)
    if not away.any() and not np.nanmax(np.abs(ends)) > 1.5 * reach:
        return None
    shown = np.clip(np.r_[0, ends[:, ~away].ravel()], -reach, reach)
    low, high = np.nanmin(shown), np.nanmax(shown)
    return (low - 0.05 * (high - low), high + 0.05 * (high - low)) if high > low else None


def _mark_exit(ax: "Axes", x: np.ndarray, values: np.ndarray, colour: Any) -> None:
    """Where a line leaves the panel, say how far it goes."""
    low, high = ax.get_ylim()
    outside = (values < low) | (values > high)
    if not outside.any():
        return
    farthest = values[outside][np.abs(values[outside]).argmax()]
    place, up = x[(values > high if farthest > high else values < low).argmax()], farthest > high
    left = place > (x[0] + x[-1]) / 2
    ax.annotate(
        f"{'↑' if up else '↓'} to {farthest:.3g}",
        (place, high if up else low),
        (-8 if left else 6, (-1 if up else 1) * (4 + 11 * len(ax.texts))),
        textcoords="offset points",
        ha="right" if left else "left",
        va="top" if up else "bottom",
        color=0.7 * colour[:3],
        fontsize="small",
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )


def response_surface(
    ax: Any, title: str, levels: np.ndarray, estimates: np.ndarray, runs_away: np.ndarray
) -> None:
    """Estimates (horizon, level), red below zero and blue above."""
    reach = np.abs(estimates[~runs_away]).max() or 1.0
    grid = np.meshgrid(np.arange(len(estimates)), levels, indexing="ij")
    colours = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    if ax.name == "3d":
        heights = np.where(runs_away, np.nan, estimates)
        ax.plot_surface(*grid, heights, edgecolor="0.4", linewidth=0.2, **colours)
    else:
        below, above = estimates.min() < -reach, estimates.max() > reach
        mesh = ax.pcolormesh(*grid, estimates, shading="nearest", **colours)
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        ax.figure.colorbar(mesh, ax=ax, extend=extend)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="horizon", ylabel="quantile level τ")
    ax.set_title(plain(title), fontsize="medium")
