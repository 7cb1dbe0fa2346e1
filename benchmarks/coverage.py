"""How often 90% intervals cover the truth: calibrated, raw, and statsmodels' QuantReg.

    python benchmarks/coverage.py --sets 100 100 50

The design is y = 1 + x'b + (1 + x'e)ε with x uniform on [0, 1]^5, so the slopes at τ are
b + e·F⁻¹(τ). Each data set's results are kept in `--folder`, and a stopped run goes on from there.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from statsmodels.regression.quantile_regression import QuantReg

import jqvp

LEVELS = np.arange(1, 20) / 20
# The intercept comes first.
LOCATION = np.array([1, 0, 1, 1, 1, 1])
SPREAD = np.array([1, 0, 0, 0.1, 0.3, 1])
KINDS = ("intercept", "constant", "constant", "mild", "mild", "strong")
ERRORS = {
    "normal": stats.norm(),
    "heavy-tailed": stats.t(3),
    "skewed": stats.gamma(2, loc=-(2**0.5), scale=2**-0.5),
    "clustered": stats.norm(),
    "autocorrelated": stats.norm(),
}
CLUSTER_SIZE, WITHIN_CLUSTER, PERSISTENCE = 10, 0.5, 0.6
POINTS = np.array([5 * [0.5], 5 * [0.2], [0.8, 0.2, 0.8, 0.2, 0.8]])
CONTRASTS = ((17, 1), (14, 4))  # positions of the levels: 0.9 − 0.1 and 0.75 − 0.25
RUN: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 400, "thin": 1, "progress": False}
COEFFICIENTS = {"target": "coefficient", "tau": LEVELS.repeat(6), "kind": KINDS * len(LEVELS)}
Z = stats.norm.ppf(0.95)


class Sample(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    truth: np.ndarray  # (Q, 1 + K)
    dependence: dict[str, Any]  # the option of `summary` that suits these errors


def simulate(errors: str, rows: int, seed: int, number: int) -> Sample:
    """One data set. Where rows are dependent, the covariates are as dependent as the errors."""
    rng = np.random.default_rng([seed, list(ERRORS).index(errors), rows, number])
    normal = rng.standard_normal((rows, len(LOCATION)))
    dependence: dict[str, Any] = {}
    if errors == "clustered":
        cluster = dependence["cluster"] = np.arange(rows) // CLUSTER_SIZE
        shared = rng.standard_normal(normal.shape)[cluster]
        normal = WITHIN_CLUSTER**0.5 * shared + (1 - WITHIN_CLUSTER) ** 0.5 * normal
    elif errors == "autocorrelated":
        dependence["hac_lags"] = round(rows ** (1 / 3))
        normal[1:] *= (1 - PERSISTENCE**2) ** 0.5
        normal = signal.lfilter([1], [1, -PERSISTENCE], normal, axis=0)
    uniform = stats.norm.cdf(normal)
    X, noise = uniform[:, 1:], ERRORS[errors].ppf(uniform[:, 0])
    y = with_ones(X) @ LOCATION + with_ones(X) @ SPREAD * noise
    return Sample(y, X, LOCATION + np.outer(ERRORS[errors].ppf(LEVELS), SPREAD), dependence)


def with_ones(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])


def judge(lower: Any, upper: Any, truth: np.ndarray, **labels: Any) -> pd.DataFrame:
    lower, upper, truth = np.ravel(lower), np.ravel(upper), truth.ravel()
    covers = (lower <= truth) & (truth <= upper)
    return pd.DataFrame({**labels, "covers": covers, "width": upper - lower})


def assess(sample: Sample, seed: int) -> pd.DataFrame:
    """Every interval of one data set, with whether it covers and its width."""
    truth, fitted_truth = sample.truth, with_ones(POINTS) @ sample.truth.T
    fitted = {"target": "fitted quantile", "tau": np.tile(LEVELS, len(POINTS))}
    fit = jqvp.sample(sample.y, sample.X, quantiles=LEVELS, seed=seed, **RUN)
    parts = []
    for method, options in (("calibrated", sample.dependence), ("raw", {"intervals": "posterior"})):
        table = fit.summary(**options)
        parts.append(judge(table.lower, table.upper, truth, method=method, **COEFFICIENTS))
        table = fit.quantile_intervals(POINTS, **options)
        parts.append(judge(table.lower, table.upper, fitted_truth, method=method, **fitted))
        for high, low in CONTRASTS:
            table = fit.contrast(LEVELS[high], LEVELS[low], **options)
            labels = {"method": method, "target": "contrast", "kind": KINDS}
            parts.append(judge(table.lower, table.upper, truth[high] - truth[low], **labels))
    return pd.concat(parts, ignore_index=True)


def assess_peer(sample: Sample) -> pd.DataFrame:
    """The same for QuantReg with its defaults. It has no option for dependent rows."""
    fits = [QuantReg(sample.y, with_ones(sample.X)).fit(tau) for tau in LEVELS]
    estimate, half = np.array([fit.params for fit in fits]), Z * np.array([fit.bse for fit in fits])
    return judge(estimate - half, estimate + half, sample.truth, method="QuantReg", **COEFFICIENTS)


def stored(path: Path, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        compute().to_parquet(path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return pd.read_parquet(path)


def tabulate(results: pd.DataFrame) -> pd.DataFrame:
    """Mean coverage and width, with Monte Carlo errors taken across data sets."""
    tails = results.tau.isin(LEVELS[[0, -1]])
    slopes = results.target.eq("coefficient") & results.kind.ne("intercept")
    subsets = {"all": results, "tails": results[tails], "slopes": results[slopes]}
    for kind in dict.fromkeys(KINDS):
        subsets[kind] = results[results.kind == kind]
    subsets["strong, tails"] = results[tails & (results.kind == "strong")]
    subsets["tau=0.05"] = results[results.tau == LEVELS[0]]
    subsets["tau=0.95"] = results[results.tau == LEVELS[-1]]
    keys = ["target", "subset", "rows", "errors", "method"]
    by_set = (
        pd.concat(part.assign(subset=name) for name, part in subsets.items())
        .groupby([*keys, "number"])[["covers", "width"]]
        .mean()
        .reset_index()
    )
    # Each kind of error has its own rows for the headline figures only, to keep the table small.
    headline = by_set[by_set.subset.isin(["all", "tails", "tau=0.05", "tau=0.95"])]
    headline = headline[headline.target == "coefficient"]
    independent = headline[~headline.errors.isin(["clustered", "autocorrelated"])]
    pooled = [independent.assign(errors="independent"), by_set.assign(errors="all")]
    return (
        pd.concat([headline, *pooled])
        .groupby(keys)
        .agg(
            sets=("covers", "size"),
            coverage=("covers", "mean"),
            coverage_mcse=("covers", "sem"),
            width=("width", "mean"),
            width_mcse=("width", "sem"),
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 300, 3000])
    parser.add_argument(
        "--sets", type=int, nargs="+", default=[100], help="data sets: one number, or one per size"
    )
    parser.add_argument(
        "--peer-sets", type=int, nargs="+", default=[100], help="how many of them QuantReg fits"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("runs/coverage"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/coverage.csv")
    options = parser.parse_args()
    if not {len(options.sets), len(options.peer_sets)} <= {1, len(options.rows)}:
        parser.error("--sets and --peer-sets take one number, or one for each of --rows")
    # Short runs, few clusters and QuantReg's iteration limit are all part of the study.
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)

    results = []
    for rows, sets, peer_sets in np.broadcast(options.rows, options.sets, options.peer_sets):
        for number in range(sets):
            for errors in ERRORS:
                sample = simulate(errors, rows, options.seed, number)
                tasks = {"jqvp": partial(assess, sample, seed=number)}
                if number < peer_sets:
                    tasks["peer"] = partial(assess_peer, sample)
                for name, task in tasks.items():
                    file = f"{options.seed}-{errors}-{rows}-{number}-{name}.parquet"
                    found = stored(options.folder / file, task)
                    results.append(found.assign(errors=errors, rows=rows, number=number))
        print(f"T = {rows}: {sets} data sets of each kind done", flush=True)
    table = tabulate(pd.concat(results, ignore_index=True))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out, float_format="%.3f")
    shown = table.loc["coefficient"].loc[["all", "tails"], ["coverage", "width"]]
    print(shown.unstack("method").round(3).to_string())


if __name__ == "__main__":
    main()
