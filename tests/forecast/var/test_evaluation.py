"""The tests of a backtest: their statistics are the textbook's, and they hold their size."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import jqvp
from jqvp.forecast.backtests import evaluation


def walk(past, horizon, quantiles):
    """The true quantiles of a standard random walk."""
    return past.iloc[-1, 0] + np.sqrt(horizon) * stats.norm.ppf(quantiles)


def narrow(past, horizon, quantiles):
    return walk(past, horizon / 9, quantiles)


@pytest.fixture(scope="module")
def table():
    dates = pd.period_range("2000-01", periods=130, freq="M")
    return pd.DataFrame({"level": np.random.default_rng(0).normal(size=130).cumsum()}, dates)


@pytest.fixture(scope="module")
def result(table):
    return jqvp.backtest(table, horizon=4, first="2000-10", models=[walk, narrow], quantiles=9)


def wide(result, model, horizon):
    """The quantiles (window, level), the outcomes (window, 1) and the pinball losses."""
    rows = result.to_frame().query(f"model == {model!r} and horizon == {horizon}")
    values, y, tau = (rows[name].to_numpy().reshape(-1, 9) for name in ("value", "outcome", "tau"))
    return values, y[:, :1], (y - values) * (tau - (y < values))


def test_pits_are_the_forecasts_cdf_at_the_outcome(table, result):
    found = result.pit().query("model == 'walk' and horizon == 4").set_index("date")["pit"]
    np.testing.assert_allclose(found, stats.norm.cdf(table["level"].diff(4)[found.index] / 2))


def test_hits_and_their_statistics(result):
    found = result.coverage(0.1).set_index(["model", "horizon"])
    for horizon in 1, 4:
        values, y, _ = wide(result, "walk", horizon)
        hits, row = y[:, 0] <= values[:, 0], found.loc["walk", horizon]
        n, k = len(hits), hits.sum()
        assert (row["windows"], row["hits"], row["rate"]) == (n, k, k / n)
        ratio = 2 * (stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, 0.1))
        assert row["kupiec"] == pytest.approx(ratio)
        X = sm.add_constant(np.c_[values[horizon:, 0], hits[:-horizon]])
        fitted = sm.OLS(hits[horizon:] - 0.1, X).fit().fittedvalues
        assert row["dq"] == pytest.approx(fitted @ fitted / 0.09)

    row, counts = found.loc["walk", 1], np.arange(121)
    ratios = 2 * (
        stats.binom.logpmf(counts, 120, counts / 120) - stats.binom.logpmf(counts, 120, 0.1)
    )
    exact = stats.binom.pmf(counts, 120, 0.1)[ratios >= row["kupiec"] - 1e-9].sum()
    assert row["kupiec_p_value"] == pytest.approx(exact, abs=4 * 0.5 / np.sqrt(2000))
    assert (found.loc[("narrow", 1), ["kupiec_p_value", "dq_p_value"]] < 0.01).all()


def test_the_band_is_that_of_the_test(result):
    found = result.uniformity().set_index(["model", "horizon"])
    pits = result.pit().query("model == 'narrow' and horizon == 1")["pit"].to_numpy()
    levels = np.arange(1, 10) / 10
    gap = abs((pits[:, None] <= levels).mean(axis=0) - levels).max()
    assert found.loc[("narrow", 1), "statistic"] == pytest.approx(gap)
    assert found.loc[("narrow", 1), "p_value"] < 0.01
    # Nine levels miss a little of the largest gap, and overlap adds to it.
    bands = found.loc["walk", "band"]
    assert 0.75 < bands[1] / stats.kstwo.ppf(0.9, 120) < 1 and bands[4] > 1.4 * bands[1]
    edge = result.plot(horizon=4)[0].collections[0].get_paths()[0].vertices
    assert (edge[:, 1] - edge[:, 0]).max() == pytest.approx(found["band"][:, 4].max())


def test_diebold_mariano(result):
    def gaps(horizon):
        return wide(result, "walk", horizon)[2] - wide(result, "narrow", horizon)[2]

    found = result.compare("walk", "narrow", hac_lags=0, prob=0.8).iloc[0]
    plain = stats.ttest_1samp(gaps(1).mean(axis=1), 0)
    expected = [plain.statistic, plain.pvalue, *plain.confidence_interval(0.8)]
    assert found[["statistic", "p_value", "lower", "upper"]].tolist() == pytest.approx(expected)

    found, n = result.compare("walk", "narrow", score=0.1, hac_lags=6).iloc[3], 117
    options = {"maxlags": 6, "use_correction": False}
    line = sm.OLS(gaps(4)[:, 0], np.ones(n)).fit(cov_type="HAC", cov_kwds=options)
    harvey = np.sqrt((n + 1 - 2 * 4 + 4 * 3 / n) / n)
    assert found["statistic"] == pytest.approx(harvey * line.tvalues[0])


def test_the_errors_of_scores(result):
    losses = [wide(result, model, 4)[2].mean(axis=1) for model in ("narrow", "walk")]
    plain, relative = result.scores().iloc[7], result.scores(baseline="walk").iloc[7]
    assert plain["crps_se"] == pytest.approx(evaluation.mean_over_time(losses[0], 3).se)
    paired = evaluation.mean_over_time(losses[0] - relative["crps"] * losses[1], 3)
    assert relative["crps_se"] == pytest.approx(paired.se / losses[1].mean())
    assert "crps " in repr(result.scores()) and "note" not in result.scores().attrs


def test_overlap_counts_windows_and_too_few_are_named(table):
    options = {"horizon": 4, "first": "2008-01", "models": [walk, narrow], "quantiles": 9}
    apart = jqvp.backtest(table, step=4, **options)
    assert apart.coverage().notna().all(axis=None) and apart.scores().notna().all(axis=None)
    close = jqvp.backtest(table, last="2008-08", **options)
    for found in (
        close.scores(),
        close.coverage(),
        close.uniformity(),
        close.compare("walk", "narrow"),
    ):
        assert found.isna().any(axis=1).equals(found["horizon"] > 2)
        assert "fewer than four" in repr(found)


@pytest.mark.parametrize("horizon", [1, 4])
def test_each_test_holds_its_size(horizon):
    rng, levels, runs, found = np.random.default_rng(0), np.array([0.1, 0.5, 0.9]), 400, []
    for _ in range(runs):
        shocks = rng.normal(size=(2, 100 + horizon - 1))
        errors, forecasts = sliding_window_view(shocks, horizon, 1).sum(axis=-1) / np.sqrt(horizon)
        hits = errors[:, None] <= stats.norm.ppf(levels)
        null = evaluation.Null(errors, levels, horizon - 1, runs=99, seed=rng)
        tests = null.kupiec(hits[:, 1], 1), null.dynamic_quantile(hits[:, 0], forecasts, 0)
        gap = evaluation.mean_over_time(abs(errors) - abs(forecasts), horizon - 1)
        found.append([*(p for _, p in tests), null.uniformity(hits, 0.9)[1], gap.p_value])
    rates = (np.array(found) <= 0.1).mean(axis=0)
    # Discrete statistics fall short of the level. With no allowance for overlap, h = 4 gives 0.3.
    assert rates.max() < 0.1 + 3 * np.sqrt(0.09 / runs) and rates.min() > 0.02


def test_models_have_their_own_lags(table):
    options = {"first": "2010-08", "quantiles": 3, "paths": 500}
    both = jqvp.backtest(table, models={"a": "brw", "b": {"model": "brw", "lags": 2}}, **options)
    a, b = both.to_frame()["value"].to_numpy().reshape(2, -1)
    for found, lags in (a, 1), (b, 2):
        alone = jqvp.backtest(table, model="brw", lags=lags, **options)
        np.testing.assert_array_equal(found, alone.to_frame()["value"])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda result: result.compare("walk", "narow"), "Did you mean 'narrow'"),
        (lambda result: result.compare("walk", "walk"), "two different"),
        (lambda result: result.compare("walk", "narrow", score="mse"), "a level or one of"),
        (lambda result: result.compare("walk", "narrow", hac_lags=50), "fewer lags"),
        (lambda result: result.coverage(0.05), "not fitted"),
        (lambda result: result.plot(horizon=5), "horizons 1, 2, 3, 4"),
    ],
)
def test_bad_questions(result, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(result)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda past, horizon, quantiles: [1.0], r"returned shape \(1,\)"),
        (lambda past, horizon, quantiles: quantiles * np.nan, "not finite"),
        (lambda past: past, r"calls <lambda>\(past, horizon, quantiles\)"),
        ({"model": "historical", "lags": 2}, "no use for 'lags'"),
    ],
)
def test_bad_benchmarks(table, model, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jqvp.backtest(table, first="2010-08", models={"mine": model})
