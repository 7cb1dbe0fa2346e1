"""Daily value-at-risk of the S&P 500 over ten years, and the size of the shortfall test.

    python benchmarks/value_at_risk.py backtest sp500.csv
    python benchmarks/value_at_risk.py size

The file has the columns `date` and `ret`, the daily return in percent.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jqvp
from jqvp.forecast.backtests import evaluation
from jqvp.forecast.backtests.shortfall import LowerTails

RESULTS = Path(__file__).with_name("results")
LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9])


def exponentially_weighted(past: pd.DataFrame, horizon: int, quantiles: np.ndarray) -> np.ndarray:
    """RiskMetrics: a normal return, whose variance forgets 6% a day."""
    return past["volatility"].iloc[-1] * stats.norm.ppf(quantiles)


def last_year(past: pd.DataFrame, horizon: int, quantiles: np.ndarray) -> np.ndarray:
    """Historical simulation on 250 days."""
    return np.quantile(past["ret"].to_numpy()[-250:], quantiles)


def backtest(path: Path, first: str) -> pd.DataFrame:
    started, table = time.perf_counter(), pd.read_csv(path)
    table["volatility"] = (table["ret"] ** 2).ewm(alpha=0.06).mean() ** 0.5
    options = {"horizons": 1, "quantiles": LEVELS, "engine": "approximate"}
    risk = jqvp.growth_at_risk(table, "ret", ["ret", "volatility"], **options)
    models = {"jqvp": {}, "all history": "historical", "250 days": last_year}
    result = risk.backtest(first=first, refit=20, models=models | {"EWMA": exponentially_weighted})
    found = result.coverage([0.01, 0.025])
    found = found.merge(pd.concat(map(result.shortfall, (0.01, 0.025))), how="left")
    for at, row in found.query("model != 'jqvp'").iterrows():
        gap = result.compare(row["model"], "jqvp", score="shortfall", tau=row["tau"]).iloc[0]
        found.loc[at, ["score_less_jqvp", "score_se"]] = gap["estimate"], gap["se"]
    return found.drop(columns=["variable", "horizon"]).assign(seconds=time.perf_counter() - started)


def size(runs: int) -> pd.DataFrame:
    """How often the test rejects at 5%, if outcomes have a volatility that the forecasts know."""
    rng, rows = np.random.default_rng(0), []
    laws = {"normal": stats.norm(), "t(4)": stats.t(4)}
    for (name, law), days, level in (
        (law, n, q) for law in laws.items() for n in (250, 2500) for q in (0, 1)
    ):
        ranks = evaluation.Null(np.zeros(days), LEVELS, 0).ranks
        volatility = np.exp(0.4 * np.sin(np.arange(days) / 30))
        depth = law.ppf(LEVELS[0]) - law.expect(ub=law.ppf(LEVELS[0]), conditional=True)
        tails = LowerTails(np.outer(volatility, law.ppf(LEVELS)), LEVELS, depth * volatility)
        null = tails.acerbi_szekely(np.zeros(days), level, ranks)[1:]
        row = {"law": name, "days": days, "tau": LEVELS[level]}
        for column, factor in {"size": 1, "power": 1.2}.items():
            outcomes = factor * volatility * law.rvs((runs, days), random_state=rng)
            found = (tails.acerbi_szekely(y, level, ranks[:0])[0] for y in outcomes)
            row[column] = np.mean([evaluation.judged(np.r_[z, null])[1] <= 0.05 for z in found])
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["backtest", "size"])
    parser.add_argument("path", type=Path, nargs="?")
    parser.add_argument("--first", default="2008-12-08", help="the first origin")
    parser.add_argument("--runs", type=int, default=4000)
    given = parser.parse_args()
    table = backtest(given.path, given.first) if given.part == "backtest" else size(given.runs)
    print(table.to_string(float_format="{:.3g}".format))
    table.to_csv(RESULTS / f"value_at_risk_{given.part}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
