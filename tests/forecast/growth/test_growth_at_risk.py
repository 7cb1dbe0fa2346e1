"""Growth-at-risk: its regressions are the recipe's, and its answers those of their fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.engines.gibbs import scheduler
from jqvp.engines.gibbs.driver import Runner

STORED = Path(__file__).with_name("growth_at_risk_format_2.nc")


@pytest.mark.parametrize("average", [True, False])
def test_the_outcome_follows_its_predictors(table, build, average):
    shuffled = table.sample(frac=1, random_state=0).reset_index()
    found = build(shuffled, "stress", model="brw", average=average, lags=2)
    ahead = table["growth"].rolling(3 if average else 1).mean().shift(-3)
    by_hand = table[["stress"]].assign(stress_lag1=table["stress"].shift())
    data = found.fits[3].dataset
    assert data.index.equals(table.index[1:-3]) and found.fits[3].terms == list(by_hand)
    np.testing.assert_allclose(data.y, ahead.iloc[1:-3])
    np.testing.assert_array_equal(data.X, by_hand.iloc[1:-3])
    pd.testing.assert_frame_equal(found.predictors, by_hand.iloc[1:], check_freq=False)


def test_each_horizon_has_its_own_errors_and_draws(build, risk):
    labels = [fit.summary().columns.name for fit in risk.fits.values()]
    assert labels == ["90% calibrated, Newey-West(2)", "90% calibrated, Newey-West(5)"]
    slopes = risk.summary().query("term == 'stress' and tau == 0.5").set_index("horizon")
    assert (abs(slopes["estimate"] - [-1, -1 / 3]) < 3 * slopes["se"]).all()
    assert slopes["se"].max() < 0.2
    alone = build(horizons=[3], hac_lags=7).fits[3]
    np.testing.assert_array_equal(alone.beta, risk.fits[3].beta)
    assert alone.summary().columns.name.endswith("(7)")
    assert "At horizon 1, 3: NOT CONVERGED" in repr(risk) and not risk.converged


def test_the_term_structure(table, risk):
    found = risk.forecast(start=["2019-12", "2017-06"], prob=0.8)
    assert found.columns.name == "80% calibrated, Newey-West"
    assert found["date"].astype(str)[::3].tolist() == [
        *("2017-07-31", "2017-09-30", "2020-01-31", "2020-03-31")
    ]
    last, fit, today = found.tail(3), risk.fits[3], table.tail(1)
    expected = fit.quantile_intervals(today, prob=0.8)
    np.testing.assert_allclose(last[list(expected)], expected)
    draws = fit.simulate(today, size=400_000).to_numpy()
    low, _, high = last["estimate"]
    tails = draws[draws < low], draws[draws > high]
    error = 4 * max(tail.std() / np.sqrt(tail.size) for tail in tails)
    np.testing.assert_allclose(last["shortfall"][::2], [t.mean() for t in tails], atol=error)

    stressed = risk.forecast(0.25, at={"stress": table["stress"].iloc[-1] + 1})["estimate"]
    slopes = [fit.to_frame().loc[0.25, "stress"] for fit in risk.fits.values()]
    np.testing.assert_allclose(stressed - risk.forecast(0.25)["estimate"], slopes)


def test_a_smooth_shortfall_in_the_upper_tail(build):
    found = build(model="brw", quantiles=19)
    grid, today = np.linspace(-20, 20, 40_001), found.predictors.tail(1)
    chances = found.fits[3].cdf(today, grid=grid, method="smooth").to_numpy()[0]
    expected = np.interp(np.linspace(0.9, 1, 20_001)[1::2], chances, grid).mean()
    shortfall = found.forecast(0.9, method="smooth")["shortfall"].iloc[-1]
    assert shortfall == pytest.approx(expected, abs=0.005)


def test_contributions_add_up_even_where_lines_cross(table, build):
    found = build(model="brw", tightness=0, lags=2, quantiles=19)
    parts, fit = found.contributions(3, tau=0.1), found.fits[3]
    assert parts["Sorting"].any() and parts.index[-1] == table.index[-1]
    np.testing.assert_allclose(parts.sum(axis=1), fit.predict(found.predictors)[0.1])
    terms = found.predictors[["stress", "stress_lag1"]]
    slopes = fit.to_frame().loc[0.1, list(terms)]
    np.testing.assert_allclose(parts["stress"], (terms - terms.iloc[:-3].mean()) @ slopes)
    drawn = found.plot_contributions(3, tau=0.1).lines[0].get_ydata()
    np.testing.assert_allclose(drawn[1:], parts.sum(axis=1))


def test_the_plots_show_the_forecasts(table, risk):
    ax = risk.plot(start="2019-03", history=5)
    observed, outcome, median = (line.get_ydata() for line in ax.lines[:3])
    np.testing.assert_array_equal(observed, table.loc["2018-11":"2019-03", "growth"])
    np.testing.assert_allclose(outcome, table.loc["2019-04":, "growth"].expanding().mean()[:3:2])
    np.testing.assert_allclose(median[1:], risk.forecast(0.5, start="2019-03")["estimate"])
    ticks = {tick.get_position()[0]: tick.get_text() for tick in ax.get_xticklabels()}
    assert ticks[0] == "2019-03" and ticks[2] == "2019-05"

    outcome, median = (line.get_ydata() for line in risk.plot_history(1).lines[:2])
    np.testing.assert_array_equal(outcome, table["growth"].shift(-1))
    np.testing.assert_allclose(median, risk.fits[1].predict(table)[0.5])

    (line,) = risk.plot_density("2016-02", 1).lines
    density = risk.fits[1].pdf(table.loc["2016-02":"2016-02"], grid=line.get_xdata())
    np.testing.assert_allclose(line.get_ydata(), density.iloc[0])
    assert line.get_label() == "2016-02"


def test_gaps_and_weights_take_out_each_outcome_that_they_touch(table, build):
    holed = table.assign(growth=table["growth"].mask(table.index == "2017-06-30"))
    with pytest.raises(ValueError, match=r"'growth' is missing .* at 2017-06-30"):
        build(holed)
    with pytest.warns(jqvp.DataWarning, match="Dropped 3 rows at horizon 3.*first is 2017-03-31"):
        dropped = build(holed, "stress", model="brw", missing="drop")
    weights = (table.index != "2017-06-30") * 1.0
    weighted = build(table.assign(w=weights), "stress", model="brw", sampling_weights="w")
    data = weighted.fits[3].dataset
    assert data.index[data.weights > 0].equals(dropped.fits[3].dataset.index)
    with pytest.raises(ValueError, match="no gaps"):
        dropped.backtest()


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"model": "brw", "lags": 2, "average": False}])
def test_saving(build, options, tmp_path):
    found, path = build(**options), tmp_path / "risk.nc"
    found.save(path)
    loaded = jqvp.load(path)
    assert repr(loaded) == repr(found)
    pd.testing.assert_frame_equal(
        loaded.contributions(tau=0.25), found.contributions(tau=0.25), check_freq=False
    )
    first, second = (x.backtest(first="2019-09", last="2019-09") for x in (found, loaded))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())

    found.save(path, include_data=False)
    bare = jqvp.load(path)
    pd.testing.assert_frame_equal(bare.forecast(), found.forecast())
    assert len(bare.predictors) == 1 and bare.plot() and bare.plot_density()
    for call in bare.contributions, bare.backtest, lambda: bare.forecast(start="2018-01"):
        with pytest.raises(ValueError, match="include_data=False"):
            call()


def test_a_stored_file_opens():
    found = jqvp.load(STORED)
    assert found.fits[3].summary().columns.name == "90% calibrated, Newey-West(5)"
    last, row = found.forecast(0.25).iloc[-1], np.r_[1, found.predictors.iloc[-1]]
    V = found.fits[3].vcov().loc[0.25, 0.25].to_numpy()
    np.testing.assert_allclose([last.estimate, last.se], [1.95853033, (row @ V @ row) ** 0.5])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"predictors": "stres"}, "Did you mean 'stress'"),
        ({"predictors": ["stress", "stress"]}, "twice"),
        ({"predictors": "remark"}, "'remark'"),
        ({"predictors": None}, "predictors must be"),
        ({"horizons": []}, "horizons is empty"),
        ({"horizons": [0, 1]}, "1 or more"),
        ({"horizons": 58}, "Too few rows for horizon 58"),
        ({"horizons": [20]}, "do not overlap"),
        ({"average": "mean"}, "True or False"),
        ({"cluster": "remark"}, "Use hac_lags"),
        ({"model": "asis+savs"}, r"fits\[h\].savs"),
        ({"model": "brw", "hac_lags": 2}, "no intervals"),
        ({"prior": jqvp.Prior(free=["stress_lag1"])}, "not the name of a term"),
    ],
)
def test_bad_options(build, options, cause):
    with pytest.raises((ValueError, TypeError, KeyError), match=cause):
        build(**options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda risk: risk.forecast(0.05), "not fitted. Choose from 0.25"),
        (lambda risk: risk.forecast(start="2020-01"), "not a date of the sample"),
        (lambda risk: risk.forecast(at={"oil": 1}), "not a predictor"),
        (lambda risk: risk.forecast(at={"stress": [1, 2]}), "one number"),
        (lambda risk: risk.plot_history(2), "Choose from 1, 3"),
        (lambda risk: risk.backtest(predictors="remark"), "knows only the series"),
        (lambda risk: risk.backtest(iterated=True, predictors=[]), "VAR of all"),
        (lambda risk: risk.backtest(horizon=2), "own horizons, 1, 3"),
        (lambda risk: risk.backtest(window=5), "7 or more"),
    ],
)
def test_bad_questions(risk, call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(risk)


def test_vulnerable_growth(shared):
    data = pd.read_csv(shared("data/vulnerable_growth.csv"))
    found = jqvp.growth_at_risk(data, "gdp", ["gdp", "nfci"], horizons=[1, 4])
    # Tight financial conditions lower the left tail of growth, and not the right.
    slopes = found.summary().query("term == 'nfci'").set_index("tau")
    assert (slopes.loc[0.05, "estimate"] < -2).all() and (slopes.loc[0.05, "upper"] < 0).all()
    assert (slopes.loc[0.95, "upper"] > 0).all()
    spread = found.fits[1].predict(found.predictors).std()
    assert spread[0.05] > 2 * spread[0.95]
    assert (found.forecast(0.05, start="2008Q4")["upper"] < -2).all()


def test_ctrl_c_keeps_the_finished_horizons(table, risk, monkeypatch):
    run = Runner.run
    calls = iter(range(10))

    def interrupted_at_the_second(self, problems):
        return run(self, problems) if next(calls) == 0 else ([], True)

    monkeypatch.setattr(scheduler, "core_count", lambda: 1)
    monkeypatch.setattr(Runner, "run", interrupted_at_the_second)
    options = {"horizons": [1, 3], "quantiles": 3, "model": "centred", "draws": 100, "warmup": 100}
    with pytest.warns(jqvp.ConvergenceWarning) as caught:
        found = jqvp.growth_at_risk(table, "growth", ["growth", "stress"], **options)
    assert any("only the horizons [1] were fitted" in str(one.message) for one in caught)
    np.testing.assert_array_equal(found.fits[1].coefficients, risk.fits[1].coefficients)
    assert set(found.forecast().horizon) == {1}
