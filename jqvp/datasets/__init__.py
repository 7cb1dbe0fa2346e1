"""Two small public-domain tables, taken from the copies that statsmodels carries."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["engel", "us_macro"]


def engel() -> pd.DataFrame:
    """Income and spending on food of 235 working-class Belgian households.

    Collected by Ernst Engel (1857), as used by Koenker and Bassett (1982), "Robust tests for
    heteroscedasticity based on regression quantiles", Econometrica 50, 43-61.

    Returns:
        A new table with the columns `income` and `foodexp`, in Belgian francs a year.

    Examples:
        >>> jqvp.datasets.engel().shape
        (235, 2)
    """
    return _read("engel.csv")


def us_macro() -> pd.DataFrame:
    """Quarterly US macroeconomic series, 1959Q2 to 2009Q3.

    Compiled by Skipper Seabold in December 2009 from FRED (Federal Reserve Bank of St. Louis) and
    the Bureau of Labor Statistics. The source's first quarter has no growth or inflation rate and
    is left out, so no value is missing.

    | column | meaning |
    | --- | --- |
    | `gdp_growth` | 400 times the log difference of `realgdp`: % a year |
    | `realgdp`, `realcons`, `realinv` | output, consumption, investment; billions of 2005 dollars |
    | `realgovt`, `realdpi` | federal spending, disposable income; billions of 2005 dollars |
    | `cpi`, `infl` | consumer prices (1982-84 = 100), and 400 times their log difference |
    | `tbilrate`, `realint` | the three-month Treasury bill rate, and that less `infl`; % |
    | `m1`, `unemp`, `pop` | money stock; unemployment rate, %; population, millions |
    | `year`, `quarter` | the date, as numbers |

    Returns:
        A new table of 202 rows with a quarterly `PeriodIndex` named `date`.

    Examples:
        >>> str(jqvp.datasets.us_macro().index[0])
        '1959Q2'
    """
    table = _read("us_macro.csv")
    dates = pd.PeriodIndex.from_fields(year=table["year"], quarter=table["quarter"], freq="Q")
    table["gdp_growth"] = 400 * np.log(table["realgdp"]).diff()
    return table.set_index(dates.rename("date")).iloc[1:].copy()


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
