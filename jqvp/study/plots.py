"""The plot of a sweep's table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jqvp.results.figures.plots import legend_entries, plain

_MARKERS = "os^Dv<>PX*h"
_CELL_LABELS = {"design": "{}", "rows": "T = {}", "quantiles": "Q = {}"}


def plot_means(table: pd.DataFrame, baseline: str | None, ax: Axes | None) -> Axes:
    """Draw the rows of one metric: a group of points for each design and size."""
    shown = [key for key in _CELL_LABELS if key == "design" or table[key].nunique() > 1]
    labels = [
        "\n".join(_CELL_LABELS[k].format(plain(row[k])) for k in shown)
        for _, row in table.iterrows()
    ]
    positions, cells = pd.factorize(np.array(labels))
    models = [model for model in table["model"].unique() if model != baseline]
    counts = table["datasets"][table["model"] != baseline].unique()
    if ax is None:
        width = min(3.5 + len(cells) * max(0.9, 0.17 * len(models)), 16)
        ax = plt.subplots(figsize=(max(width, 5.5), 3.6), layout="constrained")[1]
    for number, model in enumerate(models):
        rows = (table["model"] == model).to_numpy()
        places = positions[rows] + 0.7 * ((number + 0.5) / len(models) - 0.5)
        ax.errorbar(
            places,
            table["value"][rows],
            2 * table["mc_error"][rows],
            fmt=_MARKERS[number % len(_MARKERS)],
            markersize=4,
            label=plain(model),
        )
        if len(counts) > 1:
            for x, y, n in zip(places, table["value"][rows], table["datasets"][rows], strict=True):
                ax.annotate(f"n={n:,}", (x, y), (4, 2), textcoords="offset points", size="x-small")
    metric = plain(table["metric"].iloc[0])
    if baseline is not None:
        baseline = plain(baseline)
        ax.axhline(0, color="0.4", linewidth=0.8, label=baseline)
    ax.set_xticks(range(len(cells)), list(cells))
    ax.set_xlim(-0.5, len(cells) - 0.5)
    ax.set_ylabel(metric if baseline is None else f"{metric}, less that of {baseline}")
    over = f"{counts[0]:,}" if len(counts) == 1 else "n"
    ax.set_title(f"Mean of {over} data sets ± 2 Monte Carlo errors", fontsize="medium", loc="left")
    ax.grid(axis="y", alpha=0.3)
    ax.legend(*legend_entries(ax), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
