"""How often each test of a backtest rejects at 5%, when its null is true and when it is not.

    python benchmarks/backtest_size.py

A series is an AR(1) with slope 0.5, and the outcome is its average over the next h periods or its
value there. "true" forecasts are the true quantiles, and "narrow" ones have 0.6 of their spread.
For Diebold-Mariano, two forecasts add their own persistent noise to the truth: of one size under
"true", while under "narrow" one of them is the truth. The tests are those that `Backtest` calls.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from jqvp.forecast.backtests import evaluation
from jqvp.results.prediction import distribution, scores

LEVELS, SLOPE = np.arange(1, 20) / 20, 0.5
SHOCKS = {"normal": stats.norm(), "t(3)": stats.t(3)}
OUTCOMES = [(1, "value"), (4, "value"), (4, "average")]
RESULTS = Path(__file__).with_name("results")


def autoregression(shocks: np.ndarray, slope: float) -> np.ndarray:
    return signal.lfilter([1], [1, -slope], shocks)


def rejections(
    windows: int, horizon: int, outcome: str, shocks: str, forecast: str, runs: int
) -> dict[str, float]:
    rng, law = np.random.default_rng(0), SHOCKS[shocks]
    mix = np.full(horizon, 1 / horizon) if outcome == "average" else np.eye(horizon)[-1]
    errors = autoregression(law.rvs((1_000_000, horizon), random_state=rng), SLOPE) @ mix
    offsets, spread = np.quantile(errors, LEVELS), errors.std()
    found = []
    for _ in range(runs):
        series = autoregression(law.rvs(50 + windows + horizon, random_state=rng), SLOPE)[50:]
        y = sliding_window_view(series[1:], horizon) @ mix
        centre = series[:windows, None] * (SLOPE ** np.arange(1, horizon + 1) @ mix)
        values = centre + offsets * (1 if forecast == "true" else 0.6)
        hits = y[:, None] <= values
        # With fresh simulations each time, a Monte Carlo test has the same size however few.
        null = evaluation.Null(distribution.cdf(values, LEVELS, y), LEVELS, horizon - 1, 99, rng)

        noise = autoregression(rng.normal(size=(2, 50 + windows)), 0.8)[:, 50:, None]
        noise *= 0.3 * spread * np.reshape([1, forecast == "true"], (2, 1, 1))
        first, second = scores.pinball(y, centre + offsets + noise, LEVELS).mean(axis=-1)
        gap = evaluation.mean_over_time(first - second, horizon - 1)
        found.append(
            {
                "uniformity": null.uniformity(hits, 0.9)[1],
                "kupiec_05": null.kupiec(hits[:, 0], 0)[1],
                "kupiec_50": null.kupiec(hits[:, 9], 9)[1],
                "dq_05": null.dynamic_quantile(hits[:, 0], values[:, 0], 0)[1],
                "dq_50": null.dynamic_quantile(hits[:, 9], values[:, 9], 9)[1],
                "diebold_mariano": gap.p_value,
            }
        )
    return dict((pd.DataFrame(found) <= 0.05).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    cases = [("true", *case) for case in product((80, 240), OUTCOMES, SHOCKS)]
    cases += [("true", 240, (12, "average"), shocks) for shocks in SHOCKS]
    cases += [("narrow", 240, outcome, "normal") for outcome in OUTCOMES]
    rows = []
    for forecast, windows, (horizon, outcome), shocks in cases:
        case = {"windows": windows, "horizon": horizon, "outcome": outcome, "shocks": shocks}
        case |= {"forecast": forecast, "runs": runs}
        rows.append(case | rejections(**case))
    table = pd.DataFrame(rows)
    table.to_csv(RESULTS / "backtest_size.csv", index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
