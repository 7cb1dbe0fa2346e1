"""Unconditional effects and decompositions against a known truth, beside RIF regression.

    python benchmarks/unconditional.py [--sets 300 120]
    python benchmarks/unconditional.py --wages cps1988.csv

The response is 1 + 0.5x + 0.3d + (0.5 + 0.15x + 0.15d)·ε, with skewed noise. The group d has the
larger x. Truths come from ten million rows. RIF regression is least squares of the recentred
influence function (Firpo, Fortin and Lemieux 2009), with Silverman's bandwidth.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jqvp

RESULTS = Path(__file__).with_name("results") / "unconditional.csv"
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
ESTIMANDS = ("shift of x", "setting d", "total", "composition", "structure")


def response(x: np.ndarray, d: np.ndarray | int, noise: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * x + 0.3 * d + (0.5 + 0.15 * x + 0.15 * d) * noise


def simulate(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([rows, seed])
    d, noise = rng.integers(2, size=rows), (rng.gamma(8, size=rows) - 8) / 8**0.5
    x = 4 * rng.beta(2 + d, 3)
    return pd.DataFrame({"y": response(x, d, noise), "x": x, "d": d, "noise": noise})


def truths() -> np.ndarray:
    _, x, d, noise = simulate(10**7, 0).to_numpy().T

    def quantiles(x: np.ndarray, group: np.ndarray | int, rows: object = slice(None)) -> np.ndarray:
        return np.quantile(response(x, group, noise)[rows], LEVELS)

    start, between, end = quantiles(x, 0, d == 0), quantiles(x, 0, d == 1), quantiles(x, 1, d == 1)
    shift = (quantiles(x + 0.1, d) - quantiles(x - 0.1, d)) / 0.2
    return np.array(
        [shift, quantiles(x, 1) - quantiles(x, 0), end - start, between - start, end - between]
    )


def ours(table: pd.DataFrame) -> pd.DataFrame:
    fit, gap = jqvp.approximate("y ~ x + d", table), jqvp.decompose("y ~ x", table, "d")
    parts = [fit.effects(name, unconditional=True) for name in "xd"]
    parts += [own for _, own in gap.summary().groupby("part", sort=False)]
    return pd.concat(own[own["tau"].round(2).isin(LEVELS)] for own in parts)


def rif(table: pd.DataFrame) -> np.ndarray:
    def fitted(rows: pd.DataFrame, columns: list[str]) -> np.ndarray:
        y, quantiles = rows["y"].to_numpy()[:, None], np.quantile(rows["y"], LEVELS)
        width = 0.9 * min(y.std(), np.ptp(np.quantile(y, [0.25, 0.75])) / 1.34) * len(y) ** -0.2
        densities = np.exp(-(((y - quantiles) / width) ** 2) / 2).mean(0) / (width * 2.5066)
        values = quantiles + (LEVELS - (y <= quantiles)) / densities
        return np.linalg.lstsq(np.column_stack([np.ones(len(y)), rows[columns]]), values)[0]

    (_, base), (_, other) = table.groupby("d")
    total = np.quantile(other["y"], LEVELS) - np.quantile(base["y"], LEVELS)
    composition = (other["x"].mean() - base["x"].mean()) * fitted(base, ["x"])[1]
    return np.array([*fitted(table, ["x", "d"])[1:], total, composition, total - composition])


def wage_gap(path: Path) -> None:
    """Decompose a real gap, and set its total beside the raw one."""
    table, started = pd.read_csv(path), time.perf_counter()
    formula = "log(wage) ~ education + experience + I(experience**2) + region + smsa + parttime"
    gap = jqvp.decompose(formula, table, "ethnicity", base="cauc")
    print(gap.table(digits=3), f"{time.perf_counter() - started:.1f} s", sep="\n")
    total = gap.summary().query("part == 'total'").set_index("tau")["estimate"]
    print("Total less raw:", (total - gap.raw).abs().agg(["mean", "max"]).round(3).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--sets", type=int, nargs=2, default=[300, 120], help="of 1,000 and 10,000 rows"
    )
    parser.add_argument("--wages", type=Path, help="CPS1988, from R's AER")
    given = parser.parse_args()
    if given.wages:
        return wage_gap(given.wages)
    truth, tables = truths().ravel(), []
    for rows, sets in zip((1000, 10_000), given.sets, strict=True):
        samples = (simulate(rows, seed) for seed in range(sets))
        found = [(ours(own)[["estimate", "se", "lower", "upper"]].T, rif(own)) for own in samples]
        estimate, se, lower, upper = np.swapaxes([own for own, _ in found], 0, 1)
        theirs = np.array([own.ravel() for _, own in found])
        table = {"rows": rows, "estimand": np.repeat(ESTIMANDS, len(LEVELS)), "tau": [*LEVELS] * 5}
        table["bias_over_se"] = (estimate.mean(0) - truth) / se.mean(0)
        table["coverage"] = ((lower < truth) & (truth < upper)).mean(0)
        table["rmse"] = np.sqrt(((estimate - truth) ** 2).mean(0))
        table["over_rif"] = table["rmse"] / np.sqrt(((theirs - truth) ** 2).mean(0))
        tables.append(pd.DataFrame(table))
        print(tables[-1].round(3).to_string(), flush=True)
    pd.concat(tables).to_csv(RESULTS, index=False, float_format="%.3g")
    return None


if __name__ == "__main__":
    main()
