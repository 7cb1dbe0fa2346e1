"""Fits to a censored response: bias and error beside quantreg's `crq`, and the test's size.

    python benchmarks/censoring.py errors [CASE ...]
    python benchmarks/censoring.py tests

The first needs R with quantreg. Each writes benchmarks/results/censoring_*.csv.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.data.selection import select_rows
from jqvp.inference.hypotheses import run_tests

HERE = Path(__file__).parent
FORMULA, LEVELS = "y ~ shift + spread + dummy", np.arange(1, 10) / 10
SHORT_RUN = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}
NOISES = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.chi2(3, -1.2, 0.4)}


class Design(NamedTuple):
    """y* = shift + spread + dummy/2 + (1 + `scale`·(spread − 1))·noise, with spread in (0, 2)."""

    share: float  # that is censored
    side: str = "lower"
    noise: str = "normal"
    scatter: float = 0.0  # of the limits from row to row
    scale: float = 0.4
    rows: int = 750

    def latent(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        shift, spread, dummy = (
            rng.normal(size=rows),
            rng.uniform(0, 2, rows),
            rng.integers(0, 2, rows),
        )
        noise = (1 + self.scale * (spread - 1)) * NOISES[self.noise].rvs(rows, random_state=rng)
        table = pd.DataFrame({"shift": shift, "spread": spread, "dummy": dummy})
        limit = self.scatter * rng.uniform(-1, 1, rows)
        return table.assign(y=shift + spread + dummy / 2 + noise, limit=limit)

    def simulate(self, seed: int) -> pd.DataFrame:
        many, low = self.latent(np.random.default_rng(2**31), 20_000), self.side == "lower"
        table = self.latent(np.random.default_rng([seed, 2]), self.rows)
        table["limit"] += (many.y - many.limit).quantile(self.share if low else 1 - self.share)
        return table.assign(y=(np.maximum if low else np.minimum)(table.y, table.limit))

    @property
    def limits(self) -> tuple:
        return ("limit", None) if self.side == "lower" else (None, "limit")

    def slopes(self, levels: Any) -> np.ndarray:
        return np.array([1, 1, 0.5]) + np.outer(NOISES[self.noise].ppf(levels), [0, self.scale, 0])


CASES: dict[str, tuple[Design, dict[str, Any]]] = {
    "30% below": (Design(0.3), {"model": "independent"}),
    "50% below": (Design(0.5), {"model": "independent"}),
    "50% below, asis": (Design(0.5), {"model": "asis"}),
    "50% below, asis, free": (Design(0.5), {"prior": jqvp.Prior(free=["spread"])}),
    "50% below, smooth": (Design(0.5), {"model": "smooth"}),
    "40% above, by row, t3": (Design(0.4, "upper", "t3", 1.0), {"model": "independent"}),
}


def crq(design: Design, datasets: int) -> pd.DataFrame:
    """Powell's estimator from quantreg, with gaps where it fails. It can be off by 1e15."""
    tables = [design.simulate(n).assign(dataset=n) for n in range(datasets)]
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "data.csv"), Path(folder, "slopes.csv")
        pd.concat(tables).to_csv(given, index=False)
        side = "left" if design.side == "lower" else "right"
        subprocess.run(
            ["Rscript", HERE / "crq.R", given, side, found], check=True, capture_output=True
        )
        return pd.read_csv(found)


def slope_errors(cases: list[str], datasets: int) -> None:
    path, powell = HERE / "results" / "censoring_errors.csv", {}
    for case in cases or CASES:
        (design, own), tables = CASES[case], []
        for n in range(datasets):
            options: dict[str, Any] = {"censored": design.limits, **own, **SHORT_RUN}
            fit = jqvp.sample(FORMULA, design.simulate(n), quantiles=LEVELS, seed=n, **options)
            table = pd.DataFrame(fit.summary()).query("term != 'Intercept'").assign(dataset=n)
            tables.append(table.assign(truth=design.slopes(fit.quantiles).ravel()))
        if design not in powell:
            powell[design] = crq(design, datasets)
        rows = pd.concat(tables).merge(powell[design], how="left", on=["dataset", "tau", "term"])
        rows = rows.eval("error = estimate - truth").eval("crq = crq - truth")
        found = rows.groupby(["tau", "term"], as_index=False).agg(
            identified=("error", "size"),
            bias=("error", "mean"),
            rmse=("error", lambda error: np.sqrt((error**2).mean())),
            miss=("error", lambda error: error.abs().median()),
            crq_miss=("crq", lambda error: error.abs().median()),
            crq_median_bias=("crq", "median"),
            crq_found=("crq", "count"),
        )
        found.insert(0, "case", case)
        print(found.round(3).to_string(), flush=True)
        others = [pd.read_csv(path).query("case != @case")] if path.exists() else []
        pd.concat([*others, found.round(4).assign(n=datasets)]).to_csv(path, index=False)


def tests(datasets: int) -> None:
    """Rejections at 5%: that `shift` is constant, that an idle column is zero, and of `spread`."""
    designs = {
        "30% below": Design(0.3),
        "50% below": Design(0.5),
        "50% below, skewed": Design(0.5, noise="skewed"),
        "40% above, by row, t3": Design(0.4, "upper", "t3", 1.0),
        "50% below, 250 rows": Design(0.5, rows=250),
        "50% below, 3,000 rows": Design(0.5, rows=3000),
    }
    rows = []
    for name, design in designs.items():
        p_values = []
        for seed in range(datasets):
            table = design.simulate(seed)
            table["idle"] = np.random.default_rng([seed, 1]).normal(size=len(table))
            data = prepare(f"{FORMULA} + idle", table, censored=design.limits)
            data, levels, _ = select_rows(data, LEVELS)
            given = data, choose_scaling(data, True, levels), levels
            constant, zero, sign = (
                run_tests(*given, hypothesis=h).p_value for h in ("constant", "zero", "nonnegative")
            )
            p_values.append([constant[0], zero[3], sign[3], constant[1]])
        rows.append([name, *(np.array(p_values) < 0.05).mean(axis=0), datasets])
        print(rows[-1], flush=True)
    columns = ["design", "constant", "zero", "nonnegative", "power", "n"]
    found = pd.DataFrame(rows, columns=columns).round(4)
    found.to_csv(HERE / "results" / "censoring_tests.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["errors", "tests"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    if given.tiny:
        given.cases, given.datasets = list(CASES)[:1], 1
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    warnings.simplefilter("ignore", jqvp.DataWarning)
    if given.study == "errors":
        slope_errors(given.cases, given.datasets or 500)
    else:
        tests(given.datasets or 200)


if __name__ == "__main__":
    main()
