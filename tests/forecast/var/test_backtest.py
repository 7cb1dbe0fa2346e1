"""Backtests: no window sees the future, and the scores are those of the forecasts."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.forecast.backtests import backtesting

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
SMALL = {"horizon": 2, "first": "2019-06", "quantiles": 3, "paths": 500}
SAMPLED = {**SMALL, "models": ["centred", "brw"], "draws": 100, "warmup": 100}


@pytest.fixture(scope="module")
def table(gaussian):
    return gaussian.table.iloc[-60:, :2]


@pytest.fixture(scope="module")
def result(table):
    return jqvp.backtest(table, **SAMPLED)


@pytest.mark.filterwarnings("ignore:.*windows drew warnings")
def test_changing_the_future_changes_no_earlier_forecast(table, result):
    changed = table.copy()
    changed.loc["2019-09":] = 1e3 * changed.loc["2019-09":] + 1e4
    before, after = result.to_frame(), jqvp.backtest(changed, **SAMPLED).to_frame()
    early = before["origin"] < "2019-09"
    assert early.sum() == 2 * 3 * 2 * 2 * 3  # models, windows, series, horizons, levels
    np.testing.assert_array_equal(before["value"][early], after["value"][early])
    assert (before["value"] != after["value"])[~early].all()


def test_a_window_is_the_fit_of_its_own_rows(table):
    options = {"model": "brw", "quantiles": 3}
    for window, first_row in [(None, "2015-01"), (30, "2017-03")]:
        found = jqvp.backtest(table, **{**SMALL, **options, "paths": 5000}, window=window, step=2)
        found = found.to_frame().set_index("origin").loc["2019-08-31"].iloc[:6]
        fit = jqvp.qvar(table.loc[first_row:"2019-08"], **options)
        expected = fit.forecast(2, paths=5000).to_frame()
        assert found["date"].tolist() == expected["date"][:6].tolist()
        # Stratified levels make the first series' first step all but exact.
        np.testing.assert_allclose(found["value"][:3], expected["value"][:3], atol=5e-3)


def test_padded_windows_forecast_much_as_brw_does(result):
    medians = result.to_frame().query("tau == 0.5").groupby("model")["value"]
    gaps = medians.get_group("centred").to_numpy() - medians.get_group("brw").to_numpy()
    # The errors have sd 1, so two estimates from 55 rows differ by about 0.2.
    assert np.sqrt(np.mean(gaps**2)) < 0.4


def test_scores_are_the_mean_pinball_losses(table, result):
    rows = result.to_frame().query("model == 'brw' and variable == 'stress' and horizon == 2")
    np.testing.assert_array_equal(rows["outcome"], table["stress"][rows["date"]])
    error = rows["outcome"] - rows["value"]
    loss = np.maximum(rows["tau"] * error, (rows["tau"] - 1) * error)
    scores = result.scores().set_index(["model", "variable", "horizon"]).sort_index()
    own = scores.loc["brw", "stress", 2]
    assert own["windows"] == 5 and scores.loc[("brw", "stress", 1), "windows"] == 6
    assert own["crps"] == pytest.approx(loss.mean())
    assert own["left"] == pytest.approx((loss * (1 - rows["tau"]) ** 2).mean())

    relative = (
        result.scores(baseline="brw").set_index(["model", "variable", "horizon"]).sort_index()
    )
    ratio = scores.loc["centred", "crps"] / scores.loc["brw", "crps"]
    np.testing.assert_allclose(relative.loc["centred", "crps"], ratio)
    overall = result.scores(by_horizon=False).set_index(["model", "variable"])["crps"]
    by_horizon = scores.loc["brw", "crps"]["stress"]
    assert overall["brw", "stress"] == pytest.approx(np.average(by_horizon, weights=[6, 5]))

    line = result.plot("stress", horizon=2)[0].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), (error <= 0).groupby(rows["tau"]).mean())
    assert "6 expanding windows" in repr(result) and "did not converge" in repr(result)
    assert result.windows.groupby("model")["converged"].any().to_dict() == {
        "brw": True,
        "centred": False,
    }


def test_resuming_runs_only_what_is_missing(table, tmp_path, monkeypatch):
    monkeypatch.setattr(backtesting, "_MOST_WINDOWS", 2)
    options = {**SMALL, "model": "brw", "folder": tmp_path}
    whole = jqvp.backtest(table, **options).to_frame()
    files = sorted(tmp_path.glob("*.parquet"))
    files.pop(1).unlink()
    written = [file.stat().st_mtime_ns for file in files]
    pd.testing.assert_frame_equal(jqvp.backtest(table, **options).to_frame(), whole)
    assert len(files) == 2 and [file.stat().st_mtime_ns for file in files] == written
    with pytest.raises(ValueError, match="other settings: data"):
        jqvp.backtest(table + 1, **options)
    with pytest.raises(ValueError, match="tightness"):
        jqvp.backtest(table, **options, tightness=2)


def test_another_process_gives_the_same_forecasts(table, result):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        found = jqvp.backtest(table, **SMALL, model="brw", executor=executor).to_frame()
    np.testing.assert_array_equal(
        found["value"], result.to_frame().query("model == 'brw'")["value"]
    )


@pytest.mark.filterwarnings("ignore:.*windows drew warnings")
def test_a_dummy_counts_only_once_it_has_been_seen(table, result):
    crisis = table.assign(crisis=table.index >= "2019-09")
    found = jqvp.backtest(crisis, **SMALL, model="brw", exog="crisis").to_frame()
    plain = result.to_frame().query("model == 'brw'").reset_index(drop=True)
    early = found["origin"] < "2019-09"
    np.testing.assert_allclose(found["value"][early], plain["value"][early])
    assert not np.allclose(found["value"][~early], plain["value"][~early])


@pytest.mark.filterwarnings("ignore:.*windows drew warnings")
def test_a_window_that_cannot_be_fitted_is_flagged_and_not_scored(table):
    pegged = table.copy()
    pegged.loc[:"2019-06", "stress"] = 1.0
    with pytest.warns(jqvp.DataWarning, match="1 of 6 windows failed.*'stress' is constant"):
        result = jqvp.backtest(pegged, **SMALL, model="brw")
    assert (result.windows["error"] != "").tolist() == [True] + [False] * 5
    assert result.scores()["windows"].max() == 5 and result.scores()["crps"].notna().all()
    for shown in result, result.scores():
        assert repr(shown).count("1 of 6 windows failed") == 1


def test_a_model_that_is_refused_in_every_window_is_an_error(table):
    twins = table.assign(a=np.arange(60) % 7, b=np.arange(60) % 7 * 2.0)
    options = {**SMALL, "exog": ["a", "b"], "prior": jqvp.Prior(unshrunk=["a", "b"])}
    with pytest.raises(ValueError, match=r"Every window of 'asis' failed.*'[ab]'"):
        jqvp.backtest(twins, **options)


def test_a_code_for_gaps_is_warned_of(table):
    coded = table.assign(stress=table["stress"].mask(table.index == "2019-09-30", 999999))
    with pytest.warns(
        jqvp.DataWarning, match="3 of 6 windows drew warn.*row 2019-09-30, is 999999"
    ):
        jqvp.backtest(coded, **SMALL, model="brw")
    with pytest.warns(jqvp.DataWarning) as caught:
        jqvp.qvar(coded, model="brw", quantiles=3)
    assert any("'stress' has outliers" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"first": "2015-02"}, "must end from 2015-06-30 to 2019-11-30"),
        ({"window": 3}, "window must be a whole number, 6 or more"),
        ({"window": 60}, "too few for a window"),
        ({"horizon": 40}, "beyond the sample"),
        ({"models": ["brw", "brw"]}, "twice"),
        ({"hac_lags": 2}, "a backtest has none"),
        ({"models": ["brw"], "model": "asis"}, "not both"),
        ({"models": ["brw"], "draws": 10}, "no use for 'draws'"),
        ({"models": {"a": {"quantiles": 3}, "b": {}}}, "same quantiles"),
        ({"quantiles": [0.5]}, "two or more levels"),
    ],
)
def test_bad_options(table, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jqvp.backtest(table, **options)
