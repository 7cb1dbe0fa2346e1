"""The coverage of 90% intervals for one term, whose effect is from 0 to 4 standard errors.

    python benchmarks/debiasing.py [--engine gibbs] [--sets 200] [--tiny]

Results are kept in `--folder` as they come, and a stopped run goes on from there.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jqvp
from jqvp.fitting.batches import run_batches

ROWS, BATCH = 300, 25
SHORT = {"chains": 2, "warmup": 100, "draws": 250, "thin": 1, "progress": False}
SHOWN = (0.1, 0.5, 0.9)
# Of plain quantile regression, for a standard normal covariate: a median slope, and 0.9 − 0.1.
SLOPE_SE, CONTRAST_SE = 1.253 / ROWS**0.5, 2.28 / ROWS**0.5


class Case(NamedTuple):
    formula: str
    table: pd.DataFrame
    slope: Callable[[np.ndarray], np.ndarray]  # of x, as a function of Φ⁻¹(τ)
    options: dict[str, Any]
    later: pd.DataFrame | None = None  # one more row of each group


def cross_section(rng: np.random.Generator, slope: Callable, controls: int = 4) -> Case:
    """With more than four controls, they explain half of x, and each has a small effect."""
    Z, noise = rng.normal(size=(ROWS, controls)), rng.normal(size=ROWS)
    x, effects = rng.uniform(-(3**0.5), 3**0.5, ROWS), np.array([1, 0.3, 0, 0])
    if controls > 4:
        x, effects = (x + Z.sum(axis=1) / controls**0.5) / 2**0.5, np.full(controls, 0.07)
    table = pd.DataFrame(Z).add_prefix("z").assign(x=x, y=Z @ effects + x * slope(noise) + noise)
    return Case("y ~ " + " + ".join(table.columns[:-1]), table, slope, {})


def panel(rng: np.random.Generator, length: int) -> Case:
    group = np.r_[np.arange(1200) // length, np.arange(1200 // length)]
    effects, noise = rng.normal(size=1200)[group], rng.normal(size=len(group))
    x = rng.uniform(0, 2, len(group)) + (effects > 0)
    table = pd.DataFrame({"x": x, "g": group, "y": effects + x + (1 + 0.5 * x) * noise})
    return Case("y ~ x | g", table[:1200], lambda z: 1 + 0.5 * z, {"quantiles": 9}, table[1200:])


def censored(rng: np.random.Generator) -> Case:
    x, z, noise = rng.uniform(0, 2, 1000), *rng.normal(size=(2, 1000))
    y = np.maximum(x + 0.5 * z + (1 + 0.5 * x) * noise, 0)
    table = pd.DataFrame({"x": x, "z": z, "y": y})
    return Case("y ~ x + z", table, lambda z: 1 + 0.5 * z, {"censored": (0, None)})


def flat(size: float, z: np.ndarray) -> np.ndarray:
    return size * SLOPE_SE + 0 * z


def tilted(size: float, z: np.ndarray) -> np.ndarray:
    return size * CONTRAST_SE * z / (2 * ndtri(0.9))


def in_one_tail(size: float, z: np.ndarray) -> np.ndarray:
    return size * CONTRAST_SE * np.clip((z - 0.25) / (ndtri(0.9) - 0.25), 0, 1.5)


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    **{
        f"{name}, {size} se": partial(cross_section, slope=partial(shape, size), controls=controls)
        for name, shape, controls, sizes in (
            ("slope", flat, 4, (0, 1, 2, 4)),
            ("confounded", flat, 12, (0, 2)),
            ("contrast", tilted, 4, (1, 2, 4)),
            ("one tail", in_one_tail, 4, (2, 3)),
        )
        for size in sizes
    },
    **{f"panel of {length}": partial(panel, length=length) for length in (4, 8, 20)},
    "censored": censored,
}


def judged(name: str, number: int, engine: str) -> pd.DataFrame:
    """A row for each answer about x: its error, its standard error and whether it covers."""
    case = CASES[name](np.random.default_rng([zlib.crc32(name.encode()), number]))
    fitter = jqvp.approximate if engine == "approximate" else partial(jqvp.sample, **SHORT)
    with warnings.catch_warnings(action="ignore"):
        fit = fitter(case.formula, case.table, seed=number, **case.options)
        low, high = max(0.1, fit.quantiles[0]), 0.9
        levels = fit.quantiles if "censored" in case.options else SHOWN
        parts = []
        for kind, debiased in ("shrunk", False), ("debiased", True):
            slopes = fit.effects("x", debiased=debiased)
            slopes = slopes[slopes.tau.isin(levels)]
            slopes = slopes.assign(truth=case.slope(ndtri(slopes.tau)), answer=slopes.tau.map(str))
            contrast = fit.contrast(high, low, debiased=debiased).query("term == 'x'")
            truth = np.diff(case.slope(ndtri([low, high])))
            parts += [
                slopes.assign(kind=kind),
                contrast.assign(kind=kind, truth=truth, answer="contrast"),
            ]
    found = pd.concat(parts)
    covers = (found.lower <= found.truth) & (found.truth <= found.upper)
    found = found.assign(case=name, error=found.estimate - found.truth, covers=1.0 * covers)
    found = pd.DataFrame(found[["case", "kind", "answer", "error", "se", "covers"]])
    if case.later is None:
        return found
    lower, upper = fit.predict(case.later, quantiles=[0.1, 0.9]).to_numpy().T
    inside = {"case": name, "kind": "shrunk", "answer": "80% of later rows"}
    inside["covers"] = case.later.y.between(lower, upper).mean()
    return pd.concat([found, pd.DataFrame([inside])])


def batch(name: str, numbers: range, engine: str) -> pd.DataFrame:
    return pd.concat([judged(name, number, engine) for number in numbers], ignore_index=True)


def tabulate(answers: pd.DataFrame) -> pd.DataFrame:
    """Answers that fewer than half of the data sets identify are left out."""
    groups = answers.groupby(["case", "kind", "answer"], sort=False)
    table = pd.DataFrame({"sets": groups.size(), "coverage": 100 * groups.covers.mean()})
    table = table.assign(bias=groups.error.mean() / groups.se.mean(), se=groups.se.mean())
    return table[table.sets >= table.sets.max() / 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--engine", default="approximate", choices=["approximate", "gibbs"])
    parser.add_argument("--sets", type=int, default=400)
    parser.add_argument("--cases", default="", help="only those whose names hold this")
    parser.add_argument("--folder", type=Path, default=Path("runs/debiasing"))
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results"))
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    sets = 1 if given.tiny else given.sets
    batches = {
        f"case{at:02}-from{first:04}": partial(
            batch, name, range(first, min(first + BATCH, sets)), given.engine
        )
        for at, name in enumerate(CASES)
        for first in range(0, sets, BATCH)
        if given.cases in name
    }
    folder = given.folder / given.engine
    table = tabulate(run_batches(batches, kind="coverage", settings={}, folder=folder))
    table.to_csv(given.out / f"debiasing_{given.engine}.csv", float_format="%.3f")
    print(table.drop(columns="sets").unstack("kind").round(2).to_string())


if __name__ == "__main__":
    main()
