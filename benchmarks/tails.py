"""The bias of far quantiles and shortfalls, with tails from the data and with normal tails.

    python benchmarks/tails.py [--tiny]

The response is x1 + x2 + (1 + x1)·e, with x1 and x2 uniform on (0, 1). Each data set gets a short
run of the default model at the default 19 levels, and both kinds of tail go on from the same lines.
An error is the estimate less the truth, as a percentage of the truth's distance from the median, so
a negative one understates the risk. It is taken at 100 new rows.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jqvp
from jqvp.inference.tails import NORMAL, Tails
from jqvp.results.prediction import distribution

NOISES = {"normal": stats.norm(), "t(3)": stats.t(3), "lognormal": stats.lognorm(1)}
SETS = {200: 200, 5000: 20}  # for each number of rows
CHANCES = (0.05, 0.025)  # of the shortfalls
FIGURES = ("1% quantile", "5% shortfall", "2.5% shortfall")


def truth(noise: Any, side: str) -> np.ndarray:
    """The three figures of the noise itself."""
    if side == "lower":
        return np.array([noise.ppf(0.01), *(noise.expect(ub=noise.ppf(p)) / p for p in CHANCES)])
    return np.array([noise.isf(0.01), *(noise.expect(lb=noise.isf(p)) / p for p in CHANCES)])


def figures(fit: jqvp.Fit, X: np.ndarray, side: str, tails: Tails) -> np.ndarray:
    """The three figures (n, 3) of these rows, in the units of the noise."""
    values, levels = fit.predict(X), fit.quantiles
    if side == "lower":
        means = [distribution.expected_shortfall(values, levels, p, tails) for p in CHANCES]
    else:
        means = [distribution.mean_above(values, levels, 1 - p, tails) for p in CHANCES]
    z = stats.norm.ppf(0.01 if side == "lower" else 0.99)
    found = np.column_stack([distribution.value_at_score(values, levels, z, tails), *means])
    return (found - X.sum(axis=1, keepdims=True)) / (1 + X[:, :1])


def study(name: str, rows: int, sets: int, tiny: bool) -> list[dict]:
    noise, case = NOISES[name], list(NOISES).index(name)
    rng = np.random.default_rng([case, rows])
    Xs, new = rng.uniform(size=(sets, rows, 2)), rng.uniform(size=(100, 2))
    ys = Xs.sum(axis=2) + (1 + Xs[..., 0]) * noise.rvs((sets, rows), random_state=rng)
    if tiny:
        fits = [jqvp.brw(y, X, quantiles=9) for y, X in zip(ys, Xs, strict=True)]
    else:
        run = {"chains": 1, "warmup": 150, "draws": 200, "thin": 1, "seed": case}
        fits = jqvp.sample_many(list(ys), list(Xs), progress=False, **run)
    found = []
    for side in ("lower", "upper") if name == "lognormal" else ("lower",):
        true = truth(noise, side)
        for kind in "normal", "data":
            estimates = [figures(f, new, side, f.tails if kind == "data" else NORMAL) for f in fits]
            errors = 100 * (np.array(estimates) - true) / (true - noise.median())
            for figure, error in zip(FIGURES, np.moveaxis(errors, 2, 0), strict=True):
                found.append(
                    {"noise": name, "side": side, "rows": rows, "figure": figure, "tails": kind}
                    | {"bias": error.mean(), "bias_se": stats.sem(error.mean(axis=1))}
                    | {"rmse": np.sqrt(np.mean(error**2))}
                )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true", help="two point estimates a case; no file")
    tiny = parser.parse_args().tiny
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    sizes = {200: 2} if tiny else SETS
    table = pd.DataFrame(
        row
        for rows, sets in sizes.items()
        for name in NOISES
        for row in study(name, rows, sets, tiny)
    )
    if not tiny:
        table.to_csv(Path(__file__).parent / "results/tails.csv", index=False, float_format="%.2f")
    print(table.round(1).to_string(index=False))


if __name__ == "__main__":
    main()
