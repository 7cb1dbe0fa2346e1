"""The VAR and the direct recipe on third-party data."""

import numpy as np
import pandas as pd
import pytest

import jqvp

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def test_euro_area_stress_hurts_the_left_tail_most(shared):
    table = pd.read_csv(shared("data/euro_ip_ciss.csv"))
    fit = jqvp.qvar(table, draws=600)
    assert max(equation.crossing() for equation in fit.equations.values()) < 0.005
    response = fit.irf("ciss", 1)
    assert response.size == pytest.approx(0.047, abs=0.001)
    month_on = response.to_frame().query("variable == 'ip' and horizon == 1").set_index("tau")
    left, middle, right = month_on["value"].iloc[[0, 9, 18]]
    assert -0.3 < left < middle < right < 0.05 and month_on["upper"].iloc[0] < 0


def test_april_2020_leaves_forecasts_sensible(shared):
    table = pd.read_csv(shared("data/us_ip_nfci.csv"))
    table = table.tail(234)  # the euro table's shape, and a sample in which that month looms large
    fit = jqvp.qvar(table, draws=400)
    calm = fit.forecast(24)
    assert calm.dates[0] == pd.Timestamp("2025-09-01")
    # Nine months in ten, growth has been between about -1% and 1%.
    assert calm.growth_at_risk(0.05)["ip"].between(-1.5, -0.3).all()
    assert calm.growth_at_risk(0.95)["ip"].between(0.6, 1.8).all()
    crash = fit.forecast(24, start="2020-04")
    # Paths have unbounded tails, so their maximum says little. The fall itself was 14.2.
    assert np.isfinite(crash.paths).all()
    beyond = np.maximum((crash.paths < -14.2).mean(axis=0), (crash.paths > 14.2).mean(axis=0))
    assert beyond.max() < 0.025 + 3.5 * np.sqrt(0.025 * 0.975 / len(crash.paths))
    assert crash.growth_at_risk(0.05)["ip"].iloc[6:].between(-2, -0.3).all()


def test_direct_growth_at_risk(shared):
    data = pd.read_csv(shared("data/vulnerable_growth.csv"), index_col="date", parse_dates=True)
    data["ahead"] = data["gdp"].rolling(4).mean().shift(-4)
    fit = jqvp.sample("ahead ~ gdp + nfci", data.iloc[:-4], draws=600)
    plain, overlapping = (
        fit.summary(hac_lags=lags).query("term == 'nfci'").set_index("tau") for lags in (None, 4)
    )
    # Tight financial conditions lower the left tail of growth, and hardly move the right.
    assert overlapping["upper"].iloc[0] < -0.5 < overlapping["upper"].iloc[-1]
    assert overlapping["se"].mean() > 1.1 * plain["se"].mean()
    at_risk = fit.predict(data)[0.05]
    assert at_risk["2008-10-01"] < -2 and at_risk.iloc[-1] > -1
