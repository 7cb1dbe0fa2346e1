"""A simulated treatment among real controls: the bias and coverage of a free term.

    python benchmarks/treatment.py wagepan.csv

The table is Vella and Verbeek's wage panel. Each data set takes 1,000 of its rows. The controls
keep their effects on the mean and the spread of the log wage, and the noise is drawn from the
standardised residuals. The treatment adds 0.1, and narrows the 0.9 − 0.1 gap by 0.103.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import RUN
from designs import LEVELS

import jqvp

CONTROLS = ["union", "married", "exper", "educ", "black", "hisp"]
ROWS, EFFECT, CONTRAST, TREATED = 1000, 0.1, -0.103, 0.3


class Population:
    def __init__(self, table: pd.DataFrame) -> None:
        self.X = table[CONTROLS].to_numpy(float)
        columns = np.column_stack([np.ones(len(table)), self.X])
        self.mean = columns @ np.linalg.lstsq(columns, table.lwage)[0]
        residuals = table.lwage.to_numpy() - self.mean
        self.spread = columns @ np.linalg.lstsq(columns, abs(residuals))[0]
        self.noise = residuals / self.spread
        quantiles = np.quantile(self.noise, LEVELS)
        self.narrowing = CONTRAST / (quantiles[17] - quantiles[1])
        self.truth = EFFECT + self.narrowing * quantiles

    def simulate(self, rng: np.random.Generator, confounded: bool) -> tuple[np.ndarray, np.ndarray]:
        """If `confounded`, those with a high mean and a low spread are the likelier treated."""
        rows = rng.choice(len(self.X), ROWS, replace=False)
        mean, spread = self.mean[rows], self.spread[rows]
        index = mean / mean.std() - spread / spread.std()
        index = confounded * index / index.std() + rng.normal(size=ROWS)
        treated = index > np.quantile(index, 1 - TREATED)
        noise = rng.choice(self.noise, ROWS)
        y = mean + EFFECT * treated + (spread + self.narrowing * treated) * noise
        return y, np.column_stack([treated, self.X[rows]])


def assess(population: Population, model: str, prior: str, confounded: bool, number: int) -> dict:
    data = population.simulate(np.random.default_rng([confounded, number]), confounded)
    fit = jqvp.sample(*data, model=model, prior=jqvp.Prior(**{prior: [0]}), seed=number, **RUN)
    truth, median = population.truth, fit.summary().query("tau == 0.5").iloc[1]
    found = {}
    for name, row, true in (
        ("contrast", fit.contrast(0.9, 0.1).iloc[1], CONTRAST),
        ("median", median, truth[9]),
    ):
        found |= {f"{name}_bias": row.estimate - true, f"{name}_se": row.se}
        found[f"{name}_coverage"] = row.lower <= true <= row.upper
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/treatment.csv")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    population, results = Population(pd.read_csv(options.table)), {}
    for case in [
        ("asis", "unshrunk", False),
        ("asis", "free", False),
        ("asis", "free", True),
        ("smooth", "free", False),
        ("smooth", "free", True),
    ]:
        found = [assess(population, *case, number) for number in range(options.sets)]
        results[case] = pd.DataFrame(found).mean()
    table = pd.DataFrame(results).T.rename_axis(["model", "prior", "confounded"])
    table.to_csv(options.out, float_format="%.3f")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
