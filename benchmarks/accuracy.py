"""The error of the slopes and the coverage of 90% intervals, beside other tools.

    python benchmarks/accuracy.py

It needs R's quantreg, statsmodels and quantes. The designs are in `designs.py`. Results are kept in
`--folder` as they come, and a stopped run goes on from there.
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
from quantes.linear import low_dim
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
    "smooth": _ALL | {"repeated": 100},
    "asis": _ALL | {"repeated": 100},
    "conquer": dict.fromkeys(MAIN, 25),
    "statsmodels": dict.fromkeys(MAIN, 25),
    "smooth, free": dict.fromkeys(MAIN, 25),
    "centred": dict.fromkeys(MAIN, 25),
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
    """What a method says of one data set. The first four are (Q, 1 + K)."""

    estimate: np.ndarray
    se: np.ndarray
    band: np.ndarray | None = None  # half the width of a uniform band
    raw: np.ndarray | None = None  # the posterior's standard deviation
    vcov: np.ndarray | None = None  # (Q, 1 + K, Q, 1 + K)
    effects: pd.DataFrame | None = None


def sample(name: str, number: int, method: str) -> jqvp.Fit:
    design, data = DESIGNS[name], simulate(name, number)
    model, _, free = method.partition(", ")
    prior = jqvp.Prior(free=[design.focus] if free else [])
    inputs = (design.formula, data.table) if design.formula else (data.y, data.X)
    return jqvp.sample(*inputs, model=model, prior=prior, seed=number, **data.dependence, **RUN)


def of_jqvp(fit: jqvp.Fit, design: Design) -> Answer:
    table, shape = fit.summary(uniform=True), fit.to_frame().shape
    estimate, se, upper = (table[c].to_numpy().reshape(shape) for c in ("estimate", "se", "upper"))
    raw = np.concatenate([fit.alpha[..., None], fit.beta], -1).std((0, 1))
    effects = pd.concat([fit.effects("x0"), fit.effects("x2")]) if design.formula else None
    vcov = fit.vcov().to_numpy().reshape(shape + shape)
    return Answer(estimate, se, upper - estimate, raw, vcov, effects)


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
    fits = [low_dim(data.X, data.y).norm_ci(tau, alpha=0.1) for tau in LEVELS]
    se = np.array([np.diff(fit["normal"])[:, 0] / (2 * Z) for fit in fits])
    return Answer(np.array([fit["beta"] for fit in fits]), se)


def answers(name: str, numbers: range, method: str) -> Iterator[Answer]:
    samples = [simulate(name, number) for number in numbers]
    if method == "quantreg":
        return iter(of_quantreg(samples, with_errors=numbers[0] < WITH_ERRORS))
    if method in ("statsmodels", "conquer"):
        return map(of_statsmodels if method == "statsmodels" else of_conquer, samples)
    return (of_jqvp(sample(name, number, method), DESIGNS[name]) for number in numbers)


def roughness(se: np.ndarray) -> np.ndarray:
    """Of each column of (Q, n): the noise in log se that its second differences imply."""
    return np.sqrt((np.diff(np.log(se), 2, axis=0) ** 2).mean(0) / 6)


def judge(answer: Answer, design: Design, data: Sample) -> dict[str, float]:
    """Every measure of one data set that the answer allows."""
    truth, focus = design.lines(LEVELS), 1 + design.focus
    error, se, kept = answer.estimate - truth, answer.se, ~np.isin(LEVELS, design.jumps)
    covers = abs(error) <= Z * se
    found = {"squared_error": (error[:, 1:] ** 2).sum(1).mean()}
    if np.isnan(se).all():
        return found
    found |= {
        "coverage": covers[kept, 1:].mean(),
        "coverage_tails": covers[[0, -1], 1:].mean(),
        "coverage_focus": covers[kept, focus].mean(),
        "coverage_intercept": covers[:, 0].mean(),
        "width": 2 * Z * np.nanmean(se[:, 1:]),
        "roughness": roughness(se[:, 1:]).mean(),
    }
    if answer.vcov is None or answer.band is None or answer.raw is None:
        return found
    found["coverage_raw"] = (abs(error) <= Z * answer.raw)[kept, 1:].mean()
    found["uniform"] = (abs(error) <= answer.band)[kept, 1:].all(0).mean()

    # 0.9 − 0.1, 0.75 − 0.25, 0.9 − 0.5 and 0.5 − 0.1; with 0.95 and 0.05 if slopes jump there.
    end, unit = 0 if design.jumps else 1, np.eye(len(LEVELS))
    weights = unit[[18 - end, 14, 18 - end, 9]] - unit[[end, 4, 9, end]]
    se = np.sqrt(np.einsum("cq,qjrj,cr->cj", weights, answer.vcov, weights))
    covers, varies = abs(weights @ error) <= Z * se, np.ptp(truth, axis=0) > 0
    varies[0] = False
    found |= {"contrasts": covers[:, varies].mean(), "contrasts_focus": covers[:, focus].mean()}
    for number, (its_error, its_se) in enumerate(zip(weights @ error, se, strict=True)):
        found |= {f"bias_{number}": its_error[focus], f"se_{number}": its_se[focus]}

    if answer.effects is not None:  # of x0 and x2, in the one design that has a formula
        dummy, _, x, *_ = data.X.mean(0)
        effects = np.r_[truth @ [0, 1, 0, 0, 0, 0, x], truth @ [0, 0, 0, 1, 0, 2 * x, dummy]]
        table = answer.effects
        found["effects"] = ((table.lower <= effects) & (effects <= table.upper)).mean()
    return found


def batch(name: str, first: int, method: str, folder: Path) -> pd.DataFrame:
    path, numbers = folder / f"{method}-{name}-{first}.parquet", range(first, first + BATCH)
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
    biases = [abs(table.pop(f"bias_{c}") / table.pop(f"se_{c}")) for c in range(4)]
    table = table.assign(
        sets=groups.size(),
        rmse=np.sqrt(table.pop("squared_error") / table.pop("squared_error_rq")),
        width=table.width / table.pop("width_rq"),
        bias_focus=np.max(biases, axis=0),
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
    options = parser.parse_args()
    # Short runs, few clusters and QuantReg's iteration limit are all part of the study.
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    results = [
        batch(name, first, method, options.folder)
        for method, sets in SETS.items()
        for name, count in sets.items()
        for first in range(0, count, BATCH)
    ]
    table = tabulate(pd.concat(results, ignore_index=True))
    table.to_csv(options.out, float_format="%.3f")
    print(table.xs("all", level="design").T.round(3).to_string())


if __name__ == "__main__":
    main()
