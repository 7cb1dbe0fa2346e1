"""Fits with group effects: the error of a slope, the size of the test, and time and memory.

    python benchmarks/panels.py errors [CASE ...]
    python benchmarks/panels.py tests
    python benchmarks/panels.py growth
    python benchmarks/panels.py wagepan PATH

Each writes benchmarks/results/panels_*.csv. Times are CPU seconds of the process.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.options import dependence_of_fit

RESULTS = Path(__file__).with_name("results")
FORMULA, GROUPS = "y ~ shift + spread", (("person",), ("year",))
SHORT_RUN = {"chains": 2, "warmup": 100, "draws": 300, "progress": False}
NOISES = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.chi2(3, -1.2, 0.4)}


class Design(NamedTuple):
    """y = person + year + shift + spread + (0.5 + `scale`·spread)·noise.

    Both covariates are correlated with the persons' effects, and `shift` with the years' too.
    """

    length: int = 8
    people: int = 100
    noise: str = "normal"
    persistence: float = 0.0  # of the noise's normal scores, and of `shift`
    unbalanced: bool = False  # from 2 rows to 2·length − 2, and more where `shift` is high
    scale: float = 0.75
    own_spread: float = 0.0  # how far a person's noise grows with the mean of `shift`

    def simulate(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        shape = self.people, 2 * self.length - 2 if self.unbalanced else self.length
        level, offset = rng.normal(size=(self.people, 1)), rng.uniform(size=(self.people, 1))
        person, year = np.indices(shape)
        series = rng.normal(size=(2, *shape))
        for t in range(1, shape[1]):
            fresh = (1 - self.persistence**2) ** 0.5 * series[..., t]
            series[..., t] = self.persistence * series[..., t - 1] + fresh
        shift, spread = level + year / 4 + series[0], offset + rng.uniform(size=shape)
        noise = NOISES[self.noise].ppf(stats.norm.cdf(series[1])) * np.exp(self.own_spread * level)
        effects = level + 2 * offset + rng.normal(size=level.shape) + year / 4
        y = effects + shift + spread + (0.5 + self.scale * spread) * noise
        seen = np.ones(shape, bool)
        if self.unbalanced:
            order = stats.rankdata(level + rng.normal(size=level.shape))[:, None] / self.people
            seen = year < 1 + np.ceil((shape[1] - 1) * order)
        columns = {"y": y, "shift": shift, "spread": spread, "person": person, "year": year}
        return pd.DataFrame({name: values[seen] for name, values in columns.items()})

    @property
    def contrast(self) -> float:
        """The slope of `spread` at 0.9, less that at 0.1."""
        return float(self.scale * np.diff(NOISES[self.noise].ppf([0.1, 0.9]))[0])


HARD = Design(noise="t3", persistence=0.5, unbalanced=True)
CASES: dict[str, tuple[Design, dict[str, Any]]] = {
    "8 rows": (Design(), {}),
    "4 rows, smooth": (Design(4, 200), {"model": "smooth"}),
    "20 rows, smooth": (Design(20, 40), {"model": "smooth"}),
    "hard, smooth": (HARD, {"model": "smooth"}),
}


def moments(table: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
    """The slopes (Q, 2) of Machado and Santos Silva (2019), with dummies for the years."""
    X = np.column_stack([table[["shift", "spread"]], pd.get_dummies(table.year, drop_first=True)])
    X, person = X.astype(float), table.person.to_numpy()

    def less_means(values: np.ndarray) -> np.ndarray:
        return values - pd.DataFrame(values).groupby(person).transform("mean").to_numpy()

    within, y = less_means(X), less_means(table[["y"]].to_numpy())
    location = np.linalg.lstsq(within, y)[0]
    residuals = y - within @ location
    sizes = 2 * residuals * ((residuals >= 0) - (residuals >= 0).mean())
    scale = np.linalg.lstsq(within, less_means(sizes))[0]
    fitted = within @ scale + sizes - less_means(sizes)
    return (location + scale * np.quantile(residuals / fitted, levels)).T[:, :2]


def errors(design: Design, options: dict[str, Any], seed: int) -> Iterator[dict[str, Any]]:
    """For each method, uncorrected, its errors in the constant slope at each level."""
    table = design.simulate(seed)
    options = options | SHORT_RUN | {"quantiles": 9, "seed": seed, "split_panel": False}
    fit = jqvp.sample(f"{FORMULA} | person + year", table, **options)
    found = {"jqvp": fit.to_frame()["shift"], "moments": moments(table, fit.quantiles)[:, 0]}
    for method, slopes in found.items():
        yield from ({"method": method, "error": slope - 1} for slope in slopes)


def slope_errors(cases: list[str], datasets: int) -> None:
    path = RESULTS / "panels_errors.csv"
    for case in cases or CASES:
        design, options = CASES[case]
        rows = pd.DataFrame(row for n in range(datasets) for row in errors(design, options, n))
        found = rows.groupby("method", as_index=False).agg(
            bias=("error", "mean"), rmse=("error", lambda error: np.sqrt((error**2).mean()))
        )
        found.insert(0, "case", case)
        print(found.round(3).to_string(), flush=True)
        others = [pd.read_csv(path).query("case != @case")] if path.exists() else []
        pd.concat([*others, found.round(4).assign(n=datasets)]).to_csv(path, index=False)


def tests(datasets: int) -> None:
    """Rejections at 5%. `shift` is constant, and with its slope taken off y it is also zero."""
    designs = {
        "8 rows": Design(),
        "3 rows": Design(3, 200),
        "30 groups": Design(people=30),
        "unbalanced, skewed": Design(noise="skewed", unbalanced=True),
        "hard": HARD,
        "groups differ in spread": Design(own_spread=0.4),
    }
    levels, rows = np.arange(1, 10) / 10, []
    for name, design in designs.items():
        p_values = []
        for seed in range(datasets):
            table = design.simulate(seed).eval("y = y - shift")
            data = prepare(FORMULA, table, groups=GROUPS, quiet=True)
            given = (
                data,
                choose_scaling(data, True, levels),
                levels,
                dependence_of_fit(data, None, None),
            )
            constant, zero, sign = (
                run_tests(*given, h) for h in ("constant", "zero", "nonnegative")
            )
            p_values.append([*(t.p_value[0] for t in (constant, zero, sign)), constant.p_value[1]])
        rates = (np.array(p_values) < 0.05).mean(axis=0)
        rows.append([name, *rates, datasets])
        print(rows[-1], flush=True)
    columns = ["design", "constant", "zero", "nonnegative", "power", "n"]
    pd.DataFrame(rows, columns=columns).round(4).to_csv(RESULTS / "panels_tests.csv", index=False)


def one_size(people: int) -> None:
    table, formula = Design(people=people).simulate(0), f"{FORMULA} | person + year"
    options: dict[str, Any] = {"quantiles": 9, "chains": 1, "warmup": 0, "progress": False}
    fit, sweeps = jqvp.sample(formula, table, draws=4, **options), 100
    times = [time.process_time()]
    jqvp.sample(formula, table, draws=4, **options)
    times.append(time.process_time())
    fit = fit.extend(sweeps)
    times.append(time.process_time())
    fit.summary()
    setting_up, sweeping, intervals = np.diff([*times, time.process_time()])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([people, len(table), setting_up, 1000 * sweeping / sweeps, intervals, peak]))


def in_new_process(*arguments: Any) -> list:
    command = [sys.executable, __file__, *map(str, arguments)]
    fresh = os.environ | {"JQVP_CACHE_DIR": "off"}
    return json.loads(subprocess.run(command, env=fresh, check=True, capture_output=True).stdout)


def growth() -> None:
    rows = [in_new_process("one_size", people) for people in (500, 5000, 50_000)]
    columns = ["groups", "rows", "set_up_s", "sweep_ms", "intervals_s", "peak_mb"]
    pd.DataFrame(rows, columns=columns).round(2).to_csv(RESULTS / "panels_growth.csv", index=False)


def one_wagepan(path: str, formula: str) -> None:
    table, times, sweeps = pd.read_csv(path), [time.process_time()], []
    for seed in range(3):
        fit = jqvp.sample(formula, table, seed=seed, progress=False)
        assert fit.converged
        times.append(time.process_time())
        sweeps.append(fit.posterior.run.sweeps)
    first, *later = np.diff(times)
    print(json.dumps([formula, first, np.mean(later), np.mean(sweeps)]))


def wagepan(path: str) -> None:
    formulas = ["lwage ~ union + married", "lwage ~ union + married | nr + year"]
    rows = [in_new_process("one_wagepan", path, formula) for formula in formulas]
    columns = ["formula", "with_compiling_s", "compiled_s", "sweeps"]
    pd.DataFrame(rows, columns=columns).round(2).to_csv(RESULTS / "panels_wagepan.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("arguments", nargs="*")
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    if given.tiny:
        given.arguments, given.datasets = list(CASES)[:1], 1
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    studies = {
        "errors": lambda *cases: slope_errors(list(cases), given.datasets or 100),
        "tests": lambda: tests(given.datasets or 300),
        "growth": growth,
        "wagepan": wagepan,
        "one_size": lambda people: one_size(int(people)),
        "one_wagepan": one_wagepan,
    }
    studies[given.study](*given.arguments)  # type: ignore[operator]


if __name__ == "__main__":
    main()
