"""A short table and its fit, in the shape of the VAR's backtests so that no program is new."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jqvp


@pytest.fixture(scope="session")
def table():
    """Stress lowers next month's growth one for one. Other columns must be left alone."""
    rng = np.random.default_rng(0)
    stress, noise = rng.normal(size=(2, 61))
    dates = pd.date_range("2015-01-31", periods=60, freq="ME", name="date")
    columns = {"remark": "text", "stress": stress[1:], "growth": 2 - stress[:-1] + noise[1:] / 4}
    return pd.DataFrame(columns, dates)


@pytest.fixture(scope="session")
def build(table):
    def fit(data=table, predictors=("growth", "stress"), **options):
        sampler = {"model": "centred", "draws": 100, "warmup": 100}
        defaults = {"horizons": [1, 3], "quantiles": 3} | ({} if "model" in options else sampler)
        with warnings.catch_warnings(action="ignore", category=jqvp.ConvergenceWarning):
            warnings.filterwarnings("ignore", ".*Intervals from only . lags")
            return jqvp.growth_at_risk(data, "growth", predictors, **defaults | options)

    return fit


@pytest.fixture(scope="session")
def risk(build):
    return build()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
