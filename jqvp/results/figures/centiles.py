"""A centile chart: every fitted level over one covariate, with a panel for each group."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.results.estimands import covariates
from jqvp.results.figures.plots import given_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_POINTS = 12, 5000
_LABEL_SIZE = 8  # in points, which is less if there are very many levels
_INK = "#12355b"


def draw(
    data: Dataset,
    predict: Callable[[pd.DataFrame], np.ndarray],
    levels: np.ndarray,
    over: str | None,
    by: Any,
    at: Mapping[str, Any] | None,
    points: bool,
    ax: Any,
) -> np.ndarray:
    """`predict` gives the sorted quantiles at these `levels`, for rows of the covariates."""
    table = covariates.table_of(data)
    over, split, setting = _variables(data, over, by, at)
    panels = [
        (key, rows)
        for key in product(*(covariates.distinct(table[name]) for name in split))
        if (rows := (table[split] == list(key)).all(axis=1).to_numpy() & (data.weights > 0)).any()
    ]
    if len(panels) > _MOST_PANELS:
        raise ValueError(
            f"by makes {len(panels):,} panels, and a chart can have {_MOST_PANELS}. Choose one "
            "value with at=, and by=[]."
        )
    axes = (
        _figure(len(panels), len(levels)) if ax is None else given_axes(ax, len(panels), "groups")
    )
    ends = []
    for panel, (key, rows) in zip(axes, panels, strict=True):
        own, x = setting | dict(zip(split, key, strict=True)), table[over][rows].to_numpy(float)
        grid = np.linspace(x.min(), x.max(), 300)
        new = covariates.typical_rows(data, len(grid))
        values = predict(covariates.with_values(new, own | {over: grid}))
        if points:
            some = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
            size = 6 if len(some) < 1000 else 2
            panel.scatter(x[some], data.y[rows][some], s=size, c="0.7", lw=0, rasterized=True)
        for tau, curve in zip(levels, values.T, strict=True):
            width = 1.8 if np.isclose(tau, 0.5) else 0.8
            panel.plot(grid, curve, color=_INK, lw=width, label=_ordinal(tau))
        title = ", ".join(f"{name} = {covariates.shown(value)}" for name, value in own.items())
        panel.set(title=plain(title), xlabel=plain(over))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", lw=0.6)
        panel.set_axisbelow(True)
        panel.update_datalim([(x.max() + 0.08 * np.ptp(x), values[-1].max())])  # for the labels
        panel.autoscale_view()
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(plain(data.design.response))
        ends.append((grid[-1], values[-1]))
    for panel, end in zip(axes, ends, strict=True):
        _label_ends(panel, levels, *end)
    return axes


def _variables(
    data: Dataset, over: str | None, by: Any, at: Mapping[str, Any] | None
) -> tuple[str, list[str], covariates.Setting]:
    """What varies along the axis, what between the panels, and what is set."""
    design = data.design
    if over is None:
        candidates = {name for curve in design.curves for name in curve.x.variables}
        if len(candidates := candidates or set(design.variables)) != 1:
            raise ValueError("Name the covariate for the axis, as in plot_centiles('age').")
        (over,) = candidates
    over = covariates.variable_named(design, over, "over")
    covariates.require_within_groups(data, over)
    if covariates.is_discrete(design, covariates.table_of(data)[over]):
        raise ValueError(f"A centile chart needs numbers for its axis. For {over!r}, use by=.")
    setting, *more = covariates.settings(design, at)
    if more:
        raise ValueError("at takes one value for each covariate here. For several panels, use by=.")
    if by is None:
        own = (c.by.variables for c in design.curves if c.by and over in c.x.variables)
        by = [name for names in own for name in names if name not in (over, *setting)]
    split = [covariates.variable_named(design, name, "by") for name in covariates.names_of(by)]
    if len({over, *split, *setting}) < 1 + len(split) + len(setting):
        raise ValueError("over, at and by must name different covariates.")
    return over, split, setting


def _figure(panels: int, levels: int) -> np.ndarray:
    from matplotlib import pyplot

    rows = -(-panels // 3)
    columns, height = -(-panels // rows), np.clip(levels / 7, 4.2, 10)
    size = 1 + (5.0 if panels == 1 else 3.8) * columns, height * rows
    figure, axes = pyplot.figure(figsize=size, layout="constrained"), list[Any]()
    for at in range(panels):
        axes.append(figure.add_subplot(rows, columns, 1 + at, sharey=axes[0] if axes else None))
    return np.array(axes)


def _ordinal(tau: float) -> str:
    """Such as "3rd", "50th" and "99.6th"."""
    text = f"{100 * tau:.4g}"
    endings = {} if text in ("11", "12", "13") else {"1": "st", "2": "nd", "3": "rd"}
    return text + endings.get(text[-1], "th")


def _label_ends(ax: "Axes", levels: np.ndarray, x: float, ends: np.ndarray) -> None:
    """Put each level's name as near to the end of its curve as it can be with no overlap."""
    from scipy.optimize import isotonic_regression

    (bottom, top), reach = ax.get_ylim(), np.ptp(ax.get_xlim())
    height = 72 * ax.bbox.height / ax.figure.dpi  # in points
    size = min(_LABEL_SIZE, height / len(levels))
    spaces = size * (top - bottom) / height * np.arange(len(levels))
    places = isotonic_regression(np.nan_to_num(ends) - spaces).x.clip(bottom, top - spaces[-1])
    leader = {"arrowstyle": "-", "color": "0.6", "lw": 0.4, "relpos": (0, 0.5), "shrinkA": 0}
    for tau, end, y in zip(levels, ends, places + spaces, strict=True):
        style: dict[str, Any] = {"color": _INK, "fontsize": size, "va": "center"}
        ax.annotate(_ordinal(tau), (x, end), (x + 0.03 * reach, y), arrowprops=leader, **style)
