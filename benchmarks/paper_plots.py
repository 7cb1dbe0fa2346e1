"""Redraw the paper's plots from the tables that paper_study.py wrote.

python benchmarks/paper_plots.py
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jqvp

ROOT = Path(__file__).parents[1]
STYLES = {
    "centred": "C0-",
    "centred, intercept walk": "C0--",
    "centred, GIGG steps": "C9:",
    "smooth": "C6-",
    "asis": "C1-",
    "asis+savs": "C1:",
    "composite": "C2--",
    "independent": "k-",
    "horseshoe": "C4-.",
    "brw": "C3--",
}
PROFILES = {
    ("dgp4", 9): "constant (design 4)",
    ("dgp4", 1): "mild (design 4)",
    ("dgp5", 3): "strong (design 5)",
    ("dgp4", 5): "tails only (design 4)",
}


def rmse_by_level(tables: Path) -> Figure:
    table = pd.read_csv(tables / "paper_main_by_level.csv", index_col=["design", "kind", "model"])
    panels = [("dgp2", "constant"), ("dgp3", "constant"), ("dgp1", "mild"), ("dgp2", "mild")]
    panels += [("dgp5", "strong"), ("dgp4", "strong")]
    figure, axes = plt.subplots(2, 3, figsize=(9, 5.2), sharex=True, layout="constrained")
    for (design, kind), ax in zip(panels, axes.T.flat, strict=True):
        for model, style in STYLES.items():
            ax.plot(table.columns.astype(float), table.loc[design, kind, model], style, label=model)
        ax.set(title=f"{kind} slopes, design {design[-1]}", ylim=0)
    figure.supxlabel("τ")
    figure.supylabel("slope RMSE")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def errors(tables: Path) -> Figure:
    """The error at each level, over that of separate regressions, for every design and slope."""
    table = pd.read_csv(tables / "paper_main_by_level.csv", index_col=["design", "kind", "model"])
    table = table.sort_index()
    figure, axes = plt.subplots(
        3, 5, figsize=(11, 6), sharex=True, sharey="row", layout="constrained"
    )
    for row, kind in zip(axes, ("constant", "mild", "strong"), strict=True):
        row[0].set_ylabel(f"{kind} slopes")
        for number, ax in enumerate(row, 1):
            axes[0, number - 1].set_title(f"design {number}")
            if (f"dgp{number}", kind) not in table.index:
                ax.text(0.5, 0.5, "none", ha="center", color="0.5", transform=ax.transAxes)
                continue
            own = table.loc[f"dgp{number}", kind]
            for model, style in STYLES.items():
                ratio = own.loc[model] / own.loc["independent"]
                ax.plot(own.columns.astype(float), ratio, style, linewidth=1, label=model)
    figure.supxlabel("τ")
    figure.supylabel("slope RMSE, over that of independent")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def steps(tables: Path) -> Figure:
    """Estimated steps between neighbouring levels, beside the region in which no lines cross."""
    rng, found = np.random.default_rng(0), {"QVP": [], "BQR": [], "BRW": []}
    for _ in range(5):
        X = rng.uniform(size=(100, 2))
        X = 2 * (X - X.min(0)) / np.ptp(X, axis=0) - 1
        y = X.sum(1) + (1 + 0.3 * X[:, 0]) * rng.normal(size=100)
        fits = [jqvp.sample(y, X, model=m) for m in ("centred", "independent")]
        for name, fit in zip(found, [*fits, jqvp.brw(y, X)], strict=True):
            change = np.diff(fit.coefficients, axis=0)
            found[name].append(change[:, 1:] / np.maximum(change[:, :1], 1e-9))
    figure, axes = plt.subplots(
        1, 3, figsize=(9, 3.5), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (name, ratios) in zip(axes, found.items(), strict=True):
        points = np.concatenate(ratios)
        ax.fill([1, 0, -1, 0], [0, 1, 0, -1], "C0", alpha=0.2)
        ax.plot(*points.clip(-2, 2).T, "k.", markersize=3)
        ax.plot(0.3, 0, "C3+", markersize=10)
        title = f"{name}: {np.mean(abs(points).sum(1) > 1 + 1e-6):.0%} outside"
        ax.set(title=title, xlabel="Δβ₁/Δα", aspect="equal", xlim=(-2.1, 2.1), ylim=(-2.1, 2.1))
    axes[0].set_ylabel("Δβ₂/Δα")
    return figure


def profiles(tables: Path) -> Figure:
    table = pd.read_csv(tables / "paper_profiles.csv")
    models = table["model"].unique()
    figure, axes = plt.subplots(
        len(PROFILES), len(models), figsize=(11, 7), sharex=True, sharey="row", layout="constrained"
    )
    curves = table.groupby(["design", "coefficient", "model"])
    for row, (slope, name) in zip(axes, PROFILES.items(), strict=True):
        row[0].set_ylabel(name)
        for ax, top, model in zip(row, axes[0], models, strict=True):
            curve = curves.get_group((*slope, model))
            ax.fill_between(
                "tau", "lower", "upper", data=curve, alpha=0.25, label="90% of data sets"
            )
            ax.plot("tau", "estimate", data=curve, label="mean estimate")
            ax.plot("tau", "truth", "k--", data=curve, linewidth=1, label="truth")
            top.set_title(model.replace(", ", ",\n"))
    figure.supxlabel("τ")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def mixing(tables: Path) -> Figure:
    table = pd.read_csv(tables / "paper_main.csv").dropna(subset="r_hat")
    table = table[~table["model"].str.endswith("+savs")]
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharey=True, layout="constrained")
    names = {"median_r_hat": "median R-hat", "r_hat": "largest R-hat"}
    names |= {"median_ess": "median bulk ESS", "ess_bulk": "smallest bulk ESS"}
    for ax, (metric, name) in zip(axes, names.items(), strict=True):
        for marker, (design, rows) in zip("os^Dv", table.groupby("design"), strict=True):
            ax.plot(rows[metric], rows["model"], marker, alpha=0.8, label=f"design {design[-1]}")
        ax.margins(x=0.1)
        ax.locator_params("x", nbins=4)
        ax.set(xlabel=name, xlim=1 if "r_hat" in metric else 0)
        ax.grid(axis="y", alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def prior(_: Path) -> Figure:
    figure, (region, cone, density) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for gap in (1.0, 0.5):
        corners = gap * np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
        region.fill(*corners, "C0", alpha=0.6 - 0.4 * gap, label=f"Δα = {gap:g}")
    region.set(xlabel="Δβ₁", ylabel="Δβ₂", aspect="equal", title="Steps that cross nowhere")
    region.legend(loc="upper left")
    rng = np.random.default_rng(0)
    gaps, steps = rng.standard_normal((2, 600))
    cone.fill([-4, 0, 4], [4, 0, 4], "C0", alpha=0.2, label="no crossing")
    cone.plot(steps * rng.standard_cauchy(600), gaps, "k.", markersize=2, label="prior draws")
    cone.set(xlabel="Δβ/ν", ylabel="Δα/ν", xlim=(-4, 4), ylim=(-4, 4), aspect="equal")
    cone.set_title("With the intercept walk, one covariate")
    cone.legend(loc="lower left")
    kappa = np.linspace(0.002, 0.998, 400)
    for ratio in (0.1, 1, 10):
        density.plot(kappa, jqvp.shrinkage_density(kappa, scale=ratio), label=f"ν/σ = {ratio:g}")
    density.set(xlabel="κ (1 is full shrinkage)", ylim=(0, 4), title="Prior density of κ")
    density.legend(loc="upper center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", type=Path, default=ROOT / "benchmarks" / "results")
    parser.add_argument("--pictures", type=Path, default=ROOT / "docs" / "img")
    arguments = parser.parse_args()
    arguments.pictures.mkdir(parents=True, exist_ok=True)
    plt.rcParams.update({"font.size": 9, "legend.frameon": False})
    for draw in (rmse_by_level, errors, profiles, mixing, prior, steps):
        draw(arguments.tables).savefig(arguments.pictures / f"paper_{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
