"""Reproduce the simulation study of Kohns and Szendrei (arXiv 2506.13257).

    python benchmarks/paper_study.py            # every part; stop and restart it freely
    python benchmarks/paper_study.py main       # one part
    python benchmarks/paper_plots.py            # redraw the plots from the tables

Finished work is kept under --folder, and the tables are written to --tables.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jqvp
from jqvp.study import Sweep, Trial, paper_design, sweep

DESIGNS = [1, 2, 3, 4, 5]
KEYS = ["design", "rows", "quantiles", "model"]
# Posterior means settle long before R-hat does; the part "converged" checks that.
LENGTH = {"chains": 2, "warmup": 100, "draws": 300}
SHORT = {"chains": 2, "warmup": 50, "draws": 150}
MAIN_MODELS = {name: name for name in ("centred", "asis", "asis+savs", "composite", "independent")}
SAMPLED = {
    **MAIN_MODELS,
    "centred, intercept walk": {"model": "centred", "prior": jqvp.Prior(intercept_walk=True)},
    "centred, GIGG steps": {"model": "centred", "prior": jqvp.Prior(steps="gigg")},
    "smooth": "smooth",
    "horseshoe": "horseshoe",
}
PROFILED = ("centred", "centred, intercept walk", "asis", "smooth", "independent", "brw")
POINT = {"brw": "brw", "fused_lasso": {"model": "fused_lasso", "penalty": round(300**0.5)}}


def correlated(correlation: float) -> dict[str, Any]:
    return {f"dgp{n} r={correlation}": paper_design(n, correlation=correlation) for n in DESIGNS}


def unsorted_crps(fit: Any, trial: Trial) -> float:
    return fit.scores(trial.X_test, trial.y_test, sort=False)["crps"]


def true_crps(fit: Any, trial: Trial) -> float:
    """What the true lines score: the least that any estimator can expect."""
    lines = trial.coefficients
    residuals = trial.y_test[:, None] - lines[:, 0] - trial.X_test @ lines[:, 1:].T
    return np.mean(residuals * (fit.quantiles - (residuals < 0)))


def median_r_hat(fit: Any, trial: Trial) -> float:
    return np.median(fit.posterior.diagnostics.r_hat) if isinstance(fit, jqvp.Fit) else np.nan


def median_ess(fit: Any, trial: Trial) -> float:
    return np.median(fit.posterior.diagnostics.ess_bulk) if isinstance(fit, jqvp.Fit) else np.nan


def expected_true_crps(number: int) -> float:
    """The mean of `true_crps`. True lines never cross, so their loss is linear in x: take x = ½."""
    levels, fine = np.arange(1, 20) / 20, (np.arange(100_000) + 0.5) / 100_000
    lines = np.asarray(paper_design(number).coefficients(np.r_[levels, fine]), float)
    values = lines[:, 0] + lines[:, 1:].sum(axis=1) / 2
    residuals = values[len(levels) :, None] - values[: len(levels)]
    return np.mean(residuals * (levels - (residuals < 0)))


def altered_bqr(
    y: np.ndarray, X: np.ndarray, levels: np.ndarray, swap_roots: bool, hold_scale: bool
) -> np.ndarray:
    """Posterior means of the `independent` model from a plain Gibbs sampler, with two switches.

    `swap_roots` takes each root of the inverse-Gaussian draw with the other's probability, and
    `hold_scale` leaves the likelihood's scale at 1. With both off, the sampler is exact.
    """
    rng = np.random.default_rng(np.frombuffer(y[:2].tobytes(), np.uint32))
    Z, tau = np.column_stack([np.ones(len(y)), X]), levels[:, None]
    products = (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1)
    skew, variance = (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))
    lines, scale, draws = np.tile(np.linalg.lstsq(Z, y)[0], (len(tau), 1)), np.ones_like(tau), []
    for _ in range(300):
        residuals = y - lines @ Z.T
        if not hold_scale:
            loss = np.sum(residuals * (tau - (residuals < 0)), axis=1, keepdims=True)
            scale = (0.1 + loss) / rng.standard_gamma(0.1 + len(y), loss.shape)
        mean = np.sqrt(skew**2 + 2 * variance) / np.maximum(np.abs(residuals), 1e-6)
        shape = (skew**2 + 2 * variance) / (variance * scale)
        half = mean * rng.standard_normal(mean.shape) ** 2 / (2 * shape)
        ratio = 1 + half + np.sqrt(half * (half + 2))
        smaller = (rng.random(mean.shape) < ratio / (1 + ratio)) != swap_roots
        inverse = np.where(smaller, mean / ratio, mean * ratio)
        precision = (inverse / (variance * scale) @ products).reshape(len(tau), Z.shape[1], -1)
        linear = ((inverse * y - skew) / (variance * scale) @ Z)[..., None]
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(linear.shape)
        lines = np.linalg.solve(precision, linear + noise)[..., 0]
        draws.append(lines)
    return np.mean(draws[100:], axis=0)


def parts() -> dict[str, dict[str, Any]]:
    """The arguments of each sweep. A design of one name and size has the same data in all."""
    metrics = {f.__name__: f for f in (unsorted_crps, true_crps, median_r_hat, median_ess)}
    main = {"designs": DESIGNS, "models": SAMPLED | POINT, "coverage": False, **LENGTH}
    other = {**main, "models": MAIN_MODELS, "datasets": 200, **SHORT}
    lasso = {"model": "centred", "prior": jqvp.Prior(steps="lasso")}
    tempered = {
        f"{model}, rate {rate}": {"model": model, "learning_rate": rate}
        for model in ("centred", "asis")
        for rate in (1, 0.5, 0.2)
    }
    switches = {"exact": (0, 0), "roots swapped": (1, 0), "scale held": (0, 1), "both": (1, 1)}
    altered = {
        name: partial(altered_bqr, swap_roots=bool(swap), hold_scale=bool(hold))
        for name, (swap, hold) in switches.items()
    }
    return {
        "main": {**main, "datasets": 500, "metrics": metrics},
        "rows": {**other, "rows": 100},
        "correlation": {**other, "designs": correlated(0.5) | correlated(0.9)},
        "quantiles": {**other, "quantiles": [9, 39]},
        "lasso": {**main, "models": {"centred": "centred", "lasso": lasso}, "datasets": 150},
        "horseshoe": {
            **other,
            "designs": correlated(0.9),
            "models": ["asis", "horseshoe"],
            "datasets": 40,
        },
        "learning_rate": {**other, "designs": [1, 2, 5], "models": tempered, "datasets": 50},
        "converged": {
            "designs": [1, 2, 5],
            "models": SAMPLED,
            "coverage": False,
            "datasets": 4,
            "metrics": metrics,
        },
        "baseline": {
            **other,
            "designs": 1,
            "models": {"independent": "independent", **altered},
            "datasets": 50,
            "metrics": {"unsorted_crps": unsorted_crps},
        },
    }


def wide(result: Sweep, baseline: str | None = None) -> pd.DataFrame:
    """One row for each design, size and model; each metric is followed by its error."""
    table = result.to_frame(baseline=baseline).query("metric != 'seconds'").set_index(KEYS)
    columns = table.groupby(KEYS, sort=False)[["datasets", "failed", "unconverged"]].max()
    for metric, rows in table.groupby("metric", sort=False):
        columns[metric], columns[f"{metric}_error"] = rows["value"], rows["mc_error"]
    return columns


def tables(results: dict[str, Sweep]) -> dict[str, pd.DataFrame]:
    found = {}
    for part, result in results.items():
        baseline = result.fits["model"].iloc[0]  # columns gap_* are paired differences from it
        gaps = wide(result, baseline).filter(regex="^(slope_rmse|crps|left|right)")
        found[part] = wide(result).join(gaps.add_prefix("gap_")).reset_index()
    for part in {"main", "learning_rate"} & results.keys():
        by_level = results[part].to_frame(by=["kind", "tau"])
        by_level = by_level.pivot_table("value", ["design", "kind", "model"], "tau", sort=False)
        found[f"{part}_by_level"] = by_level.reset_index()
    if "main" in results:
        # Most of a score's Monte Carlo error is the luck of the test rows, which the truth shares.
        fits = results["main"].fits
        expected = fits["design"].map({f"dgp{n}": expected_true_crps(n) for n in DESIGNS})
        fits = fits.assign(steadied=fits["unsorted_crps"] - fits["true_crps"] + expected)
        steadied = fits.groupby(KEYS)["steadied"].agg(
            steadied_crps="mean", steadied_crps_error="sem"
        )
        found["main"] = found["main"].join(steadied, on=KEYS)
        shown = "design == 'dgp4' & coefficient in (1, 5, 9) | design == 'dgp5' & coefficient == 3"
        profiles = results["main"].profiles().query(shown)
        profiles = profiles[profiles["model"].isin(PROFILED)]
        found["profiles"] = profiles.drop(columns=["rows", "quantiles", "datasets"])
    if {"main", "converged"} <= results.keys():
        keys, metrics = ["design", "model", "dataset"], ["slope_rmse", "crps", "crossing"]
        short, long = (
            results[part].fits.set_index(keys)[metrics] for part in ("main", "converged")
        )
        change = (long - short).dropna().groupby("model").agg(["mean", "sem"])
        change.columns = [f"{name}{end}" for name in metrics for end in ("", "_error")]
        found["long_less_short"] = change.reset_index()
    return found


def main() -> None:
    plans = parts()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(plans)}; by default all")
    parser.add_argument("--folder", type=Path, default=Path("runs/paper"))
    parser.add_argument("--tables", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - plans.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)  # the tables count them
    results = {}
    for part in arguments.parts or plans:
        results[part] = sweep(**plans[part], folder=arguments.folder / part)
        print(part, results[part], sep="\n", flush=True)
    arguments.tables.mkdir(parents=True, exist_ok=True)
    for name, table in tables(results).items():
        table.to_csv(arguments.tables / f"paper_{name}.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
