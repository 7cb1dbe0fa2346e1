"""How even the standard errors are across levels, and across seeds, at the default length.

python benchmarks/steadiness.py
"""

from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import roughness

import jqvp

SEEDS = 5


def main() -> None:
    macro = jqvp.datasets.us_macro()
    macro["unemp_rise"] = macro["unemp"].diff()
    macro["ahead"] = macro["gdp_growth"].rolling(4).mean().shift(-4)
    cases = {
        "Engel": ("foodexp ~ income", jqvp.datasets.engel(), None),
        "US growth": ("ahead ~ gdp_growth + unemp_rise", macro.iloc[1:-4], 4),
    }
    found = {}
    for model in ("smooth", "asis"):
        for name, (formula, table, lags) in cases.items():
            fits = [
                jqvp.sample(formula, table, model=model, hac_lags=lags, seed=seed)
                for seed in range(SEEDS)
            ]
            se = np.array([fit.summary().se.to_numpy().reshape(19, -1) for fit in fits])
            ranges = np.ptp(se, axis=0) / se.mean(0)
            found[model, name] = {
                "roughness": np.mean([roughness(one) for one in se], 0).max(),
                "median_range": np.median(ranges),
                "worst_range": ranges.max(),
                "worst_sd": (se.std(0, ddof=1) / se.mean(0)).max(),
            }
    table = pd.DataFrame(found).T.rename_axis(["model", "data"])
    table.to_csv(Path(__file__).parent / "results/steadiness.csv", float_format="%.3f")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
