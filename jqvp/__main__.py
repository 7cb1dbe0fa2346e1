"""`python -m jqvp`: a first fit, of food spending on income in Engel's data."""

import pandas as pd

from jqvp.datasets import engel
from jqvp.sampling import sample


def main() -> None:
    fit = sample("foodexp ~ income", engel())
    slopes = fit.summary().query("term == 'income'")
    print(fit, "\n\nThe slope at each level, with its calibrated 90% interval:")
    formats = {"tau": "{:.2f}".format, "ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format}
    print(slopes.to_string(index=False, formatters=formats, float_format="{:.3f}".format))

    print("\nThe slope, and its standard error, under the paper's two priors and the smooth one:")
    fits = {"asis": fit}
    fits |= {
        name: sample("foodexp ~ income", engel(), model=name) for name in ("centred", "smooth")
    }
    cells = {}
    for name, each in fits.items():
        rows = each.summary().query("term == 'income'").iloc[[0, 1, 4, 9, 14, 17, 18]].itertuples()
        cells[name] = {f"{row.tau:.2f}": f"{row.estimate:.3f} ({row.se:.3f})" for row in rows}
    print(pd.DataFrame(cells).rename_axis(columns="tau").to_string())


if __name__ == "__main__":
    main()
