"""The pictures of growth-at-risk. A table of quantiles has the levels in `FAN` as its columns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data.wording import second_digit
from jqvp.forecast.timeline import wall_clock
from jqvp.results.figures.plots import legend_entries, plain, single, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAN = (0.05, 0.25, 0.5, 0.75, 0.95)

_INK = "0.15"


def fan_chart(
    observed: np.ndarray,
    quantiles: pd.DataFrame,
    outcomes: np.ndarray,
    dates: list[str],
    title: str,
    ax: "Axes | None",
) -> "Axes":
    """The last observed values, then the quantiles by horizon. `dates` names every period shown."""
    panel = single(ax, (7.0, 3.8))
    past, x = np.arange(1 - len(observed), 1), np.r_[0, quantiles.index]
    panel.plot(past, observed, color=_INK, linewidth=1.3, label="observed")
    if np.isfinite(outcomes).any():
        panel.plot(x[1:], outcomes, "x", color=_INK, label="outcome", zorder=3)
    values = np.vstack([np.full(len(FAN), observed[-1]), quantiles])
    _bands(panel, x, values, marker="o", markersize=3.5, markevery=slice(1, None))
    style: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
    style["bbox"] = {"facecolor": panel.get_facecolor(), "linewidth": 0, "pad": 1}
    for level, value in zip(FAN[::2], values[-1, ::2], strict=True):
        text = f"{level:.0%}: {_rounded(value, np.ptp(values[-1]))}"
        panel.annotate(text, (x[-1], value), (7, 0), color="C0", **style)
    every = -(
        -sum(len(date) + 3 for date in dates) // 70
    )  # About 70 characters fit along the axis.
    ticks = [k for k in range(past[0], x[-1] + 1) if k % every == 0]
    panel.set_xticks(ticks, [dates[k - past[0]] for k in ticks])
    panel.set_xlim(past[0], x[-1] + (x[-1] - past[0]) / 6)
    return _finished(panel, title, ax is None)


def through_time(
    quantiles: pd.DataFrame, outcomes: pd.Series, title: str, ax: "Axes | None"
) -> "Axes":
    """The quantiles from each date, and the outcome that followed it."""
    panel, x = single(ax, (8.0, 3.8)), _times(quantiles.index)
    panel.plot(x, outcomes.to_numpy(), color=_INK, linewidth=0.9, label="outcome", zorder=3)
    _bands(panel, x, quantiles.to_numpy(), linewidth=1.1)
    panel.margins(x=0)
    panel.set_xlabel("date of the forecast")
    return _finished(panel, title, ax is None)


def contributions(
    parts: pd.DataFrame, usual: float, total: pd.Series, title: str, ax: "Axes | None"
) -> "Axes":
    """The parts, stacked up and down from the `usual` quantile, and the quantile itself."""
    from matplotlib import colormaps, rcParams

    panel, x = single(ax, (8.0, 3.8)), _times(parts.index)
    colours: Any = rcParams["axes.prop_cycle"].by_key().get("color", [])
    if parts.shape[1] > len(colours):
        colours = colormaps["turbo"](np.linspace(0.05, 0.95, parts.shape[1]))
    edges = np.full((2, len(x)), usual)
    for (name, values), colour in zip(parts.items(), colours, strict=False):
        steps = np.array([values.clip(lower=0), values.clip(upper=0)])
        for start, step, label in zip(edges, steps, (plain(name), None), strict=True):
            style = {"step": "mid", "color": colour, "alpha": 0.75, "linewidth": 0}
            panel.fill_between(x, start, start + step, label=label, **style)
        edges = edges + steps
    panel.plot(
        x, total.to_numpy(), color=_INK, linewidth=1, drawstyle="steps-mid", label=total.name
    )
    panel.axhline(
        usual, color=_INK, linewidth=0.8, linestyle="--", label="at the predictors' means"
    )
    panel.margins(x=0)
    panel.set_xlabel("date of the forecast")
    return _finished(panel, title, ax is None)


def _bands(ax: "Axes", x: np.ndarray, values: np.ndarray, **median: Any) -> None:
    ax.plot(x, values[:, 2], color="C0", label="median", **median)
    for k, alpha, label in (1, 0.3, "25% to 75%"), (0, 0.18, "5% to 95%"):
        low, high = values[:, k], values[:, -1 - k]
        ax.fill_between(x, low, high, color="C0", alpha=alpha, linewidth=0, label=label)


def _times(dates: pd.Index) -> np.ndarray:
    return wall_clock(dates).to_numpy()


def _rounded(value: float, spread: float) -> str:
    """To the second digit of the spread, with a true minus sign."""
    digits = max(0, second_digit(spread / 3)) if spread > 0 else 2
    return f"{value:z,.{digits}f}".replace("-", "−")


def _finished(ax: "Axes", title: str, own_figure: bool) -> "Axes":
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if np.asarray(ax.lines[0].get_xdata()).dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=4))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    zero_line(ax)
    ax.set_title(plain(title), fontsize="medium")
    style: dict[str, Any] = {"fontsize": "small", "frameon": False}
    if own_figure:
        ax.figure.legend(*legend_entries(ax), loc="outside lower center", ncols=5, **style)
    else:
        ax.legend(*legend_entries(ax), **style)
    return ax
