"""The backtest of the direct form: no window sees the future, and each is a fit of its own rows."""

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.forecast.backtests import backtesting, refitting
from jqvp.forecast.backtests.forecasters import Health

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def last_value(past, horizon, quantiles):
    return past["growth"].iloc[-1] + horizon * (quantiles - 0.5)


MODELS = {
    "own": {},
    "long": {"model": "brw", "lags": 2, "predictors": "stress"},
    "iterated": {"model": "brw", "iterated": True, "paths": 500},
    "sampled": {"iterated": True, "paths": 500},
    "historical": "historical",
    "last": last_value,
}


@pytest.fixture(scope="module")
def result(risk):
    return risk.backtest(first="2019-06", models=MODELS)


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
@pytest.mark.parametrize("in_turn", [2, 100])
def test_changing_a_later_row_changes_no_earlier_forecast(table, build, risk, in_turn, monkeypatch):
    monkeypatch.setattr(backtesting, "_FEWEST_IN_TURN", in_turn)
    changed = table.copy()
    changed.loc["2019-09-30", ["growth", "stress"]] = -40, 25
    before = risk.backtest(first="2019-06", models=MODELS).to_frame()
    after = build(changed).backtest(first="2019-06", models=MODELS).to_frame()
    early = before["origin"] < "2019-09"
    assert early.sum() == 6 * 3 * 2 * 3  # models, windows, horizons, levels
    np.testing.assert_array_equal(before["value"][early], after["value"][early])
    moved = (before["value"] != after["value"])[before["origin"] == "2019-09-30"]
    assert moved.groupby(before["model"]).any().all()


def test_each_model_forecasts_from_its_window(table, build, risk, result):
    found = result.to_frame().query("horizon == 3").set_index("model")
    found = found[found["origin"] == "2019-08-31"]
    known = table.loc[:"2019-08"]
    np.testing.assert_allclose(found["outcome"], table.loc["2019-09":"2019-11", "growth"].mean())
    long = build(known, "stress", model="brw", lags=2).forecast().tail(3)
    np.testing.assert_allclose(found.loc["long", "value"], long["estimate"])
    averages = known["growth"].rolling(3).mean()
    np.testing.assert_allclose(found.loc["historical", "value"], averages.quantile(long["tau"]))
    np.testing.assert_allclose(found.loc["last", "value"], last_value(known, 3, risk.quantiles))
    var = jqvp.qvar(known[["growth", "stress"]], model="brw", quantiles=3).forecast(3).average()
    # The quartiles of 500 paths with sd 0.5 have an error of 0.03.
    iterated = np.quantile(var.paths[:, 2, 0], risk.quantiles)
    np.testing.assert_allclose(found.loc["iterated", "value"], iterated, atol=0.12)
    # A posterior sd is about 0.1, and each run has an ESS of 50 or more.
    own = build(known).forecast().tail(3)["estimate"]
    np.testing.assert_allclose(found.loc["own", "value"], own, atol=0.08)

    rolling = risk.backtest(first="2019-08", step=9, window=30, model="brw").to_frame()
    expected = build(known.tail(30), model="brw").forecast()["estimate"]
    np.testing.assert_allclose(rolling.query("model == 'brw'")["value"], expected)
    with pytest.raises(ValueError, match="forecasts 'growth', not 'stress'"):
        result.plot("stress")


def test_resuming(risk, build, tmp_path, monkeypatch):
    monkeypatch.setattr(backtesting, "_MOST_WINDOWS", 2)
    options = {"first": "2019-08", "folder": tmp_path}
    whole = risk.backtest(**options).to_frame()
    assert whole["model"].unique().tolist() == ["centred", "historical"]
    files = sorted(tmp_path.glob("*.parquet"))
    files.pop(1).unlink()
    written = [file.stat().st_mtime_ns for file in files]
    pd.testing.assert_frame_equal(risk.backtest(**options).to_frame(), whole)
    assert len(files) == 3 and [file.stat().st_mtime_ns for file in files] == written
    for change, name in [({"predictors": "stress"}, "terms"), ({"draws": 90}, "draws")]:
        with pytest.raises(ValueError, match=f"other settings.*{name}"):
            risk.backtest(**options, **change)
    with pytest.raises(ValueError, match="average was True"):
        build(average=False).backtest(**options)


def test_savs_follows_each_window():
    us = jqvp.datasets.us_macro()
    risk = jqvp.growth_at_risk(us, "gdp_growth", ["gdp_growth", "infl"], horizons=1, draws=100)
    found = risk.backtest(first="2009Q2", models=["asis", "asis+savs"]).to_frame()
    plain, sparse = found["value"].to_numpy().reshape(2, -1)
    assert 0 < abs(plain - sparse).max() < np.ptp(plain) / 4


def test_a_window_that_starts_from_the_last_has_the_same_posterior(monkeypatch):
    rng, rows = np.random.default_rng(0), 300
    x, noise = rng.normal(size=(2, rows))
    # An odd pair of rows moves the lines, so the last window's answer would not do for the next.
    x[-5], noise[-4] = 6, -12
    table = pd.DataFrame({"x": x, "y": np.roll(x, 1) + noise})
    risk = jqvp.growth_at_risk(table, "y", "x", horizons=1, quantiles=3, model="brw")
    fits = []
    monkeypatch.setattr(Health, "of", lambda fit, converged: fits.append(fit) or Health(converged))
    monkeypatch.setattr(backtesting, "_FEWEST_IN_TURN", 2)

    def windows(in_a_row):
        monkeypatch.setattr(refitting, "_IN_A_ROW", in_a_row)
        fits.clear()
        risk.backtest(first=rows - 6, last=rows - 3, models=["centred"], draws=3000, seed=in_a_row)
        return sorted(fits, key=lambda fit: len(fit.dataset.y))

    following, fresh = windows(16), windows(1)
    assert [fit.posterior.run.warmup for fit in following] == [200, 20, 20, 20]
    for one, other in zip(following, fresh, strict=True):
        sds = [fit.posterior.draws.std(axis=(0, 1)).ravel() for fit in (one, other)]
        error = np.sqrt(sum(1 / fit.posterior.diagnostics.ess_bulk.ravel() for fit in (one, other)))
        assert (abs(one.coefficients - other.coefficients).ravel() < 4.5 * error * sds[1]).all()
        assert (abs(np.log(sds[0] / sds[1])) < 4.5 * error).all()
    moved = abs(fresh[2].coefficients - fresh[1].coefficients).ravel()
    assert (moved > 9 * error * sds[1]).any()
