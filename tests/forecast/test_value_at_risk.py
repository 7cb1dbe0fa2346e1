"""Backtests that refit now and then, and the shortfall of their forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jqvp

LEVELS = np.array([0.01, 0.025, 0.1, 0.5])


def returns(days, seed=0):
    """Each day's volatility is known the day before."""
    rng, volatility = np.random.default_rng(seed), np.exp(0.5 * np.sin(np.arange(days) / 20))
    table = {"ret": np.roll(volatility, 1) * rng.normal(size=days), "volatility": volatility}
    return pd.DataFrame(table, pd.bdate_range("2001-01-01", periods=days))


def direct(table, **options):
    risk = jqvp.growth_at_risk(table, "ret", "volatility", horizons=2, model="brw", quantiles=5)
    return risk.backtest(**options).to_frame()


def var(table, **options):
    table = table.assign(volatility=table.volatility + 0.1 * table.ret.shift(2, fill_value=0) ** 2)
    options |= {"horizon": 2, "models": ["brw", "historical"], "quantiles": 5, "paths": 200}
    return jqvp.backtest(table, **options).to_frame()


@pytest.mark.parametrize("backtest", [direct, var])
def test_a_refit_forecasts_from_every_origin_and_sees_no_later_row(backtest):
    table = returns(130)
    dates, options = table.index, {"first": table.index[100], "window": 90}
    every, found = backtest(table, **options), backtest(table, refit=7, **options)
    pd.testing.assert_frame_equal(found.drop(columns="value"), every.drop(columns="value"))
    fresh = found.origin.isin(dates[100::7]) | (found.model == "historical")
    assert_allclose(found.value[fresh], every.value[fresh])
    assert (found.value != every.value)[~fresh].mean() > 0.5
    assert found[~fresh].groupby(["variable", "horizon", "tau"]).value.nunique().min() > 15

    for last in 106, 107, 110:
        changed = table.copy()
        changed.iloc[last + 1 :] *= 3
        again, known = backtest(changed, refit=7, **options), found.origin <= dates[last]
        assert (again.value == found.value)[known].all() and (again.value != found.value).any()


def normal_times(factor):
    return lambda past, horizon, quantiles: (
        factor * past.volatility.iloc[-1] * stats.norm.ppf(quantiles)
    )


@pytest.fixture(scope="module")
def result():
    table = returns(3000)
    risk = jqvp.growth_at_risk(
        table, "ret", "volatility", horizons=1, engine="approximate", quantiles=LEVELS
    )
    models = {"fit": {}, "true": normal_times(1), "rash": normal_times(0.7), "past": "historical"}
    return risk.backtest(first=table.index[2000], refit=250, models=models)


def test_the_shortfall_test_finds_understated_losses(result):
    found = result.shortfall(0.025).set_index("model")
    assert found.p_value["rash"] < 0.001 < 0.01 < found.p_value[["true", "fit"]].min()
    days = result.to_frame().query("model == 'true' and tau == 0.025")
    shortfall = days.value * stats.norm.pdf(1.959964) / 0.025 / 1.959964
    expected = np.mean(days.outcome * (days.outcome <= days.value) / (0.025 * shortfall)) - 1
    assert found.statistic["true"] == pytest.approx(expected, abs=1e-5)


def test_the_historical_shortfall_is_the_mean_of_the_tail():
    table = returns(420)[["ret"]]
    result = jqvp.backtest(
        table, model="historical", quantiles=[0.1, 0.5], first=table.index[399], window=400
    )
    (_, record), ordered = next(result._records()), np.sort(table.ret[:400])
    assert record.tails(0, ()).shortfalls(0.1)[0] == pytest.approx(ordered[:40].mean())


def test_the_joint_score_prefers_the_truth(result):
    for other in "rash", "past":
        found = result.compare("true", other, score="shortfall", tau=0.025).iloc[0]
        assert found.upper < 0
    with pytest.raises(ValueError, match="takes its level as tau="):
        result.compare("true", "rash", score="shortfall")
    growth = jqvp.backtest(returns(100)[["ret"]] + 9, model="historical")
    with pytest.raises(ValueError, match="for returns"):
        growth.shortfall(0.1)


def test_the_basel_zone_counts_the_last_250_days(result):
    days = result.to_frame().query("tau == 0.01").eval("hit = outcome <= value")
    hits = days.groupby("model", sort=False).hit.apply(lambda own: own[-250:].sum())
    expected = pd.cut(hits, [-1, 4, 9, 250], labels=["green", "yellow", "red"])
    assert result.coverage(0.01).basel.tolist() == expected.tolist() and expected.nunique() > 1
    assert "basel" not in result.coverage(0.025)
