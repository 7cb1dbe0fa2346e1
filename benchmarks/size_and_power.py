"""How often `Fit.test` and quantreg's `anova.rq` reject at 5%, on true nulls and on false ones.

    python benchmarks/size_and_power.py

It needs R with quantreg, and no sampling. Each design's p-values are kept in `--folder`, and a
stopped run goes on from there. The rates go to benchmarks/results/size_and_power.csv.
"""

import argparse
import subprocess
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from designs import DESIGNS, LEVELS, Design, Sample, location_scale, profiles, with_dummies
from scipy import stats
from scipy.special import ndtri

from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.options import read_dependence

HERE = Path(__file__).parent
OTHER_HYPOTHESES = ("zero", "nonnegative", "nonpositive")


def idle(width: int, noise: Callable = ndtri, **options: Any) -> Design:
    """Every slope is zero, so all four nulls hold, and the two of signs only just."""
    return Design(location_scale(width * [0], width * [0], noise), 0, **options)


NULLS = {
    "normal": idle(4),
    "ten columns": idle(10),
    "gamma(2)": idle(4, stats.gamma(2).ppf),
    "lognormal": idle(4, stats.lognorm(1).ppf),
    "t(3)": idle(4, stats.t(3).ppf),
    "correlated": idle(6, correlation=0.8),
    "dummies": idle(4, stats.logistic.ppf, columns=with_dummies(0.5, 0.15, 0.05)),
    "another slope varies": Design(location_scale(4 * [0], [0, 0, 0, 2]), 0, correlation=0.5),
    "100 rows": idle(4, rows=100),
    "30 clusters": idle(4, dependence="clustered"),
    "AR(1)": idle(4, dependence="autocorrelated"),
}
ALTERNATIVES = {
    "line": DESIGNS["paper 5"],
    "many weak lines": Design(
        location_scale(6 * [1], 6 * [0.15], ndtri), 0, columns=with_dummies(*6 * [0.5])
    ),
    "line, skewed noise": DESIGNS["skewed"],
    "line, heavy noise": DESIGNS["heavy"],
    "bend": Design(profiles(lambda z: 1.5 * np.maximum(z, 0), 1, 0.5, 0), 0),
    "jump": DESIGNS["jump"],
    "bowl": DESIGNS["bowl"],
    "one tail": DESIGNS["one tail"],
    "both tails": DESIGNS["paper 4"],
    "wave": replace(DESIGNS["jump"], lines=profiles(lambda z: 0.35 * np.sin(2.5 * z), 1, 0.5, 0)),
}
COMPARED_NULLS = ("normal", "gamma(2)", "dummies")


def ours(sample: Sample, hypotheses: tuple[str, ...]) -> pd.DataFrame:
    """What `Fit.test` gives, which the draws do not enter."""
    data = prepare(sample.y, sample.X, quiet=True)
    given = data, choose_scaling(data, True, LEVELS), LEVELS
    dependence = read_dependence(data, **sample.dependence)
    return pd.concat(run_tests(*given, dependence, h).assign(hypothesis=h) for h in hypotheses)


def anova_rq(samples: list[Sample]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data, answer = Path(folder, "data.csv"), Path(folder, "answer.csv")
        tables = (sample.table.assign(set=number) for number, sample in enumerate(samples))
        pd.concat(tables).set_index(["set", "y"]).to_csv(data, float_format="%.8g")
        subprocess.run(["Rscript", HERE / "anova_rq.R", data, answer], check=True)
        return pd.read_csv(answer).assign(hypothesis="constant")


def p_values(name: str, sets: int, other_sets: int, compared_sets: int) -> pd.DataFrame:
    design, seed = (NULLS | ALTERNATIVES)[name], zlib.crc32(name.encode())
    samples = [design.simulate(np.random.default_rng([seed, n])) for n in range(sets)]
    found = [
        ours(sample, ("constant", *OTHER_HYPOTHESES * (n < other_sets))).assign(
            set=n, method="jqvp"
        )
        for n, sample in enumerate(samples)
    ]
    return pd.concat([*found, *([anova_rq(samples[:compared_sets])] if compared_sets else [])])


def rates(name: str, found: pd.DataFrame) -> pd.DataFrame:
    """Rejections in %. Size is of the terms whose null holds, and power of the design's focus."""
    design = (NULLS | ALTERNATIVES)[name]
    zero = ~design.lines(LEVELS)[:, 1:].any(axis=0)
    terms = [f"x{j}" for j in (np.flatnonzero(zero) if name in NULLS else [design.focus])]
    groups = found.assign(rejects=100.0 * (found.p_value < 0.05)).groupby(["hypothesis", "method"])
    rows = []
    for (hypothesis, method), group in groups:
        each = group.groupby("term").rejects.mean()
        rows.append(
            {
                "design": name,
                "null": name in NULLS,
                "hypothesis": hypothesis,
                "method": method,
                "sets": group.set.nunique(),
                "term": each[terms].mean(),
                "least": each[terms].min(),
                "most": each[terms].max(),
                "all": each["all"] if zero.all() or name not in NULLS else np.nan,
                "unanswered": 100 * group.p_value.isna().mean(),
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size-sets", type=int, default=1000)
    parser.add_argument("--other-sets", type=int, default=200, help="for zero and the signs")
    parser.add_argument("--power-sets", type=int, default=200, help="and for anova.rq's size")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "jqvp-tests"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    tables, few = [], options.power_sets
    for name in ALTERNATIVES | NULLS:
        sets = (few, 0, few)
        if name in NULLS:
            sets = (options.size_sets, options.other_sets, few * (name in COMPARED_NULLS))
        path = options.folder / f"{name} {sets}.csv"
        if not path.exists():
            p_values(name, *sets).to_csv(path, index=False)
        tables.append(rates(name, pd.read_csv(path)).round(1))
        print(tables[-1].to_string(index=False, header=len(tables) == 1), flush=True)
    pd.concat(tables).to_csv(HERE / "results" / "size_and_power.csv", index=False)


if __name__ == "__main__":
    main()
