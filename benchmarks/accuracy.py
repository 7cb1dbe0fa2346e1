"""The error of the slopes and the coverage of 90% intervals, beside other tools.

    python benchmarks/accuracy.py [--methods asis smooth]

It needs R's quantreg, statsmodels and quantes. The designs are in `designs.py`. Results are kept in
`--folder` as they come, and a stopped run goes on from there. Methods that are left out keep their
rows in the table.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from designs import DESIGNS, FURTHER, LEVELS, MAIN, Design, Sample, simulate
from scipy.special import ndtri
from statsmodels.regression.quantile_regression import QuantReg

import jqvp

RUN: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 250, "thin": 1, "progress": False}
Z = ndtri(0.95)
BATCH = 25
WITH_ERRORS = 50  # the data sets of each design for which quantreg gives intervals too
# How many data sets of each design a method fits. The slower ones take the first few.
_ALL = dict.fromkeys(MAIN, 200) | dict.fromkeys(FURTHER, 50)
SETS = {
    "quantreg": _ALL,
    "approximate": _ALL,
    "smooth": dict.fromkeys(_ALL, 50),
    "asis": dict.fromkeys(_ALL, 50),
    "conquer": dict.fromkeys(MAIN, 25),
    "statsmodels": dict.fromkeys(MAIN, 25),
}

QUANTREG = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
for (table in split(all <- read.csv(given[1]), all$number)) {
  fit <- rq(y ~ . - number, 1:19 / 20, table)
  se <- NA
  if (as.logical(given[3])) {
    try(se <- sapply(summary(fit, se = "nid"), function(level) level$coefficients[, 2]))
  }
  found <- cbind(c(coef(fit)), c(se))
  write.table(found, given[2], append = TRUE, row.names = FALSE, col.names = FALSE)
}
"""


class Answer(NamedTuple):
    """What a method says of one data set: its estimates and their errors, (Q, 1 + K)."""

    estimate: np.ndarray
    se: np.ndarray
    fit: jqvp.Fit | None = None


def of_jqvp(name: str, number: int, method: str) -> Answer:
    design, data = DESIGNS[name], simulate(name, number)
    inputs = (design.formula, data.table) if design.formula else (data.y, data.X)
    if method == "approximate":
        fit = jqvp.approximate(*inputs, **data.dependence)
    else:
        fit = jqvp.sample(*inputs, model=method, seed=number, **data.dependence, **RUN)
    return Answer(fit.coefficients, fit.summary().se.to_numpy().reshape(len(LEVELS), -1), fit)


def of_quantreg(samples: list[Sample], with_errors: bool) -> list[Answer]:
    """`rq`, with the errors that `anova.rq` uses (Hendricks and Koenker's sandwich)."""
    with tempfile.TemporaryDirectory() as folder:
        script, given, found = (Path(folder, name) for name in ("rq.R", "given", "found"))
        script.write_text(QUANTREG)
        tables = (data.table.assign(number=number) for number, data in enumerate(samples))
        pd.concat(tables).to_csv(given, index=False)
        command = ["Rscript", str(script), str(given), str(found), str(with_errors)]
        subprocess.run(command, check=True, capture_output=True)
        values = np.genfromtxt(found).reshape(len(samples), len(LEVELS), -1, 2)
    return [Answer(one[..., 0], one[..., 1]) for one in values]


def of_statsmodels(data: Sample) -> Answer:
    model = QuantReg(data.y, np.column_stack([np.ones(len(data.y)), data.X]))
    fits = [model.fit(tau) for tau in LEVELS]
    return Answer(np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits]))


def of_conquer(data: Sample) -> Answer:
    from quantes.linear import low_dim

    fits = [low_dim(data.X, data.y).norm_ci(tau, alpha=0.1) for tau in LEVELS]
    se = np.array([np.diff(fit["normal"])[:, 0] / (2 * Z) for fit in fits])
    return Answer(np.array([fit["beta"] for fit in fits]), se)


def answers(name: str, numbers: range, method: str) -> Iterator[Answer]:
    samples = [simulate(name, number) for number in numbers]
    if method == "quantreg":
        return iter(of_quantreg(samples, with_errors=numbers[0] < WITH_ERRORS))
    if method in ("statsmodels", "conquer"):
        return map(of_statsmodels if method == "statsmodels" else of_conquer, samples)
    return (of_jqvp(name, number, method) for number in numbers)


def roughness(se: np.ndarray) -> np.ndarray:
    """Of each column of (Q, n): the noise in log se that its second differences imply."""
    return np.sqrt((np.diff(np.log(se), 2, axis=0) ** 2).mean(0) / 6)


def covers(table: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    inside = (table.lower <= truth.ravel()) & (truth.ravel() <= table.upper)
    return inside.to_numpy().reshape(truth.shape)


def judge(answer: Answer, design: Design, data: Sample) -> dict[str, float]:
    """Every measure of one data set that the answer allows."""
    truth, focus, fit = design.lines(LEVELS), 1 + design.focus, answer.fit
    error, se, kept = answer.estimate - truth, answer.se, ~np.isin(LEVELS, design.jumps)
    found = {"squared_error": (error[:, 1:] ** 2).sum(1).mean()}
    if np.isnan(se).all():
        return found
    half = Z * se
    if fit is not None:
        half = fit.summary().upper.to_numpy().reshape(se.shape) - answer.estimate
    inside = abs(error) <= half
    found |= {
        "coverage": inside[kept, 1:].mean(),
        "coverage_tails": inside[[0, -1], 1:].mean(),
        "coverage_focus": inside[kept, focus].mean(),
        "coverage_intercept": inside[:, 0].mean(),
        "width": 2 * np.nanmean(half[:, 1:]),
        "roughness": roughness(se[:, 1:]).mean(),
    }
    if fit is None:
        return found
    rows = data.table[:20] if design.formula else data.X[:20]
    fitted = truth[:, 0] + data.X[:20] @ truth[:, 1:].T
    found |= {
        "coverage_raw": covers(fit.summary(intervals="posterior"), truth)[kept, 1:].mean(),
        "debiased": covers(fit.summary(debiased=True), truth)[kept, 1:].mean(),
        "uniform": covers(fit.summary(uniform=True), truth)[kept, 1:].all(0).mean(),
        "fitted": covers(fit.quantile_intervals(rows), fitted)[:, kept].mean(),
    }

    # 0.9 − 0.1, 0.75 − 0.25, 0.9 − 0.5 and 0.5 − 0.1; with 0.95 and 0.05 if slopes jump there.
    end, varies = 0 if design.jumps else 1, np.ptp(truth, axis=0) > 0
    pairs, varies[0] = list(zip([18 - end, 14, 18 - end, 9], [end, 4, 9, end], strict=True)), False
    for name, debiased in ("contrasts", True), ("shrunk_contrasts", False):
        tables = (fit.contrast(LEVELS[a], LEVELS[b], debiased=debiased) for a, b in pairs)
        inside = covers(pd.concat(tables), np.array([truth[a] - truth[b] for a, b in pairs]))
        found |= {name: inside[:, varies].mean(), f"{name}_focus": inside[:, focus].mean()}

    if design.formula:  # the effects of x0 and x2, in the one design that has a formula
        dummy, _, x, *_ = data.X.mean(0)
        effects = np.r_[truth @ [0, 1, 0, 0, 0, 0, x], truth @ [0, 0, 0, 1, 0, 2 * x, dummy]]
        found["effects"] = covers(pd.concat([fit.effects("x0"), fit.effects("x2")]), effects).mean()
    return found


def batch(name: str, numbers: range, method: str, folder: Path) -> pd.DataFrame:
    path = folder / f"{method}-{name}-{numbers[0]}-{numbers[-1]}.parquet"
    if not path.exists():
        pairs = zip(numbers, answers(name, numbers, method), strict=True)
        rows = [judge(answer, DESIGNS[name], simulate(name, n)) for n, answer in pairs]
        pd.DataFrame(rows).to_parquet(path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return pd.read_parquet(path).assign(design=name, method=method, number=numbers)


def tabulate(results: pd.DataFrame) -> pd.DataFrame:
    """Means over the data sets. The error and width are over quantreg's on the same ones."""
    plain = results[results.method == "quantreg"].set_index(["design", "number"])
    results = results.join(plain[["squared_error", "width"]], ["design", "number"], rsuffix="_rq")
    groups = results.drop(columns="number").groupby(["method", "design"], sort=False)
    table = groups.mean()
    table = table.assign(
        sets=groups.size(),
        rmse=np.sqrt(table.pop("squared_error") / table.pop("squared_error_rq")),
        width=table.width / table.pop("width_rq"),
        coverage_mcse=groups.coverage.sem(),
        contrasts_mcse=groups.contrasts.sem(),
    )
    main = table[table.index.isin(MAIN, "design")]
    overall = main.groupby("method", sort=False).mean()
    overall[["rmse", "width"]] = np.exp(np.log(main[["rmse", "width"]]).groupby("method").mean())
    errors = ["coverage_mcse", "contrasts_mcse"]
    overall[errors] /= len(MAIN) ** 0.5
    overall["sets"] *= len(MAIN)
    return pd.concat([table, overall.assign(design="all").set_index("design", append=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/accuracy.csv")
    parser.add_argument("--methods", nargs="+", default=list(SETS), choices=SETS)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    parser.add_argument("--most", type=int, default=200, help="data sets of a design")
    options = parser.parse_args()
    # Short runs, few clusters and QuantReg's iteration limit are all part of the study.
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    results = [
        batch(name, range(first, min(first + BATCH, options.most)), method, options.folder)
        for method in dict.fromkeys([*options.methods, "quantreg"])
        for name, count in SETS[method].items()
        for first in range(0, min(count, options.most), BATCH)
        if name in options.designs
    ]
    table = tabulate(pd.concat(results, ignore_index=True))
    if options.out.exists():
        stored = pd.read_csv(options.out, index_col=["method", "design"])
        others = stored[
            stored.index.isin(SETS.keys() - set(table.index.unique("method")), "method")
        ]
        table = pd.concat([table, others.reindex(columns=table.columns)])
    table.to_csv(options.out, float_format="%.3f")
    print(table.xs("all", level="design").T.round(3).to_string())


if __name__ == "__main__":
    main()
