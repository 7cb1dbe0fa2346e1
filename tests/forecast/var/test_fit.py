"""`jqvp.qvar` and its results, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jqvp

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
CALM = {"oil": 0}
AS_SHARED = {"lags": 2, "exog": "oil", "quantiles": 9, "draws": 300, "warmup": 100}


@pytest.fixture(scope="module")
def brw(gaussian):
    return jqvp.qvar(gaussian.table.iloc[-200:, :2], model="brw", quantiles=9)


def test_the_printed_fit_gives_the_causal_order(gaussian):
    text = repr(gaussian.fit)
    assert "Causal order (that of the columns): growth -> stress" in text
    assert "Exogenous: oil" in text and "to 2019-12-31" in text
    summary = gaussian.fit.summary(prob=0.5)
    own = gaussian.fit.equations["stress"].summary(prob=0.5)
    np.testing.assert_array_equal(summary.query("variable == 'stress'")["lower"], own["lower"])


def test_one_seed_gives_one_result_and_bands_have_width(gaussian):
    again = jqvp.qvar(gaussian.table.iloc[::-1].reset_index(), **AS_SHARED)
    bands = gaussian.fit.irf("stress", 5).to_frame()
    pd.testing.assert_frame_equal(again.irf("stress", 5).to_frame(), bands, check_exact=True)
    assert "explosive" not in repr(again.irf("stress", 0))
    later, impact = bands.query("horizon > 0"), bands.query("horizon == 0")
    assert (later["lower"] < later["value"]).all() and (later["value"] < later["upper"]).all()
    np.testing.assert_array_equal(impact.query("variable == 'growth'")[["value", "se"]], 0)

    paths = gaussian.fit.forecast(4, exog=CALM).paths
    np.testing.assert_array_equal(again.forecast(4, exog=CALM).paths, paths)
    assert not np.allclose(again.forecast(4, exog=CALM, seed=1).paths, paths)
    first, second = (fit.posterior.run.keys for fit in again.equations.values())
    assert not np.array_equal(first, second)


def test_forecast_tables(gaussian):
    forecast = gaussian.fit.forecast(4, exog=CALM)
    table = forecast.to_frame()
    assert list(table.columns) == ["variable", "horizon", "date", "tau", "value"]
    row = table.query("variable == 'stress' and horizon == 2 and tau == 0.1").iloc[0]
    assert row["date"] == pd.Timestamp("2020-02-29")
    assert row["value"] == forecast.growth_at_risk(0.1).loc["2020-02-29", "stress"]
    chance = forecast.probability_below({"stress": row["value"]})
    assert list(chance.columns) == ["stress"] and chance.iloc[1, 0] == pytest.approx(0.1)
    assert "2020-04-30" in repr(forecast)


def test_future_exog_in_every_form(gaussian):
    oil = [1.0, 2.0, 3.0, 4.0]
    dated = pd.DataFrame(
        {"other": 0, "oil": [9, *oil, 9]}, pd.period_range("2019-12", "2020-05", freq="M")
    )
    expected = gaussian.fit.forecast(4, exog={"oil": oil}, paths=500).paths
    text = dated.assign(date=dated.index.astype(str)).reset_index(drop=True)
    for given in (oil, np.array(oil)[:, None], dated, dated.iloc[::-1], dated["oil"], text):
        np.testing.assert_array_equal(
            gaussian.fit.forecast(4, exog=given, paths=500).paths, expected
        )
    for given, cause in [
        (None, "'oil' has no value for 2020-01-31"),
        (dated.iloc[:3], "'oil' has no value for 2020-03-31"),
        (oil[:3], "one for each of the 4 periods"),
        ({"gas": 0}, "no column 'oil'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gaussian.fit.forecast(4, exog=given)


def test_scenarios_in_every_form(brw):
    levels = [[np.nan, 0.9], [np.nan, np.nan], [0.1, 0.8], [np.nan, np.nan]]
    plain = pd.DataFrame(levels[:3], columns=["growth", "stress"])
    dated = plain.set_axis(["2008-10", "2008-11", "2008-12"])
    for scenario, start in [
        (plain, "2008-09"),
        (plain[["stress", "growth"]].astype("Float64"), pd.Timestamp("2008-09-01")),
        ({"growth": ["", None, 0.1], "stress": [0.9, np.nan, 0.8]}, "2008-09-30"),
        ({"growth": {"2008-12": 0.1}, "stress": {"2008-10": 0.9, "2008-12": 0.8}}, None),
        (dated, None),
        (dated.dropna(how="all").rename_axis("month").reset_index(), "2008-09"),
    ]:
        read = brw.stress(scenario, start, horizon=4, paths=500).scenario
        np.testing.assert_array_equal(read, levels)
        assert read.index[0] == pd.Timestamp("2008-10-31")
    held = brw.stress({"stress": 0.9}, horizon=4, paths=500)
    assert held.scenario["stress"].tolist() == [0.9] * 4
    table = held.to_frame()
    np.testing.assert_array_equal(table["baseline"], brw.forecast(4, paths=500).to_frame()["value"])
    assert "baseline" in repr(held) and "2020-01-31" in repr(held)
    assert repr(held).endswith("Levels of stress: 0.9, 0.9, 0.9, 0.9.")
    extreme = repr(brw.stress({"growth": [None, 0.5], "stress": 1 - 1e-9}, horizon=9, paths=500))
    assert "Levels of growth: open, 0.5, open" in extreme and "has all 9" in extreme
    assert "'stress' leaves the observed range" in extreme


def test_response_options(gaussian, brw):
    base = brw.irf("stress", 3, size=1).to_frame()
    assert list(base.columns) == ["variable", "horizon", "tau", "value"]
    np.testing.assert_allclose(
        brw.irf("stress", 3, size=-2).to_frame()["value"], -2 * base["value"]
    )
    growth, stress = (fit.to_frame() for fit in brw.equations.values())
    # Growth at 0.1 and stress at 0.9, for two periods.
    first = growth.loc[0.1, "stress_lag1"]
    echo = stress.loc[0.9, "growth"] * first + stress.loc[0.9, "stress_lag1"]
    second = growth.loc[0.1, "growth_lag1"] * first + first * echo
    found = brw.irf("stress", 2, size=1, quantiles=[0.1], others={"stress": 0.9}).to_frame()
    np.testing.assert_allclose(found["value"][:3], [0, first, second])

    plain, robust = (gaussian.fit.irf("stress", 1, hac_lags=n).to_frame() for n in (None, 4))
    assert "Newey-West(4)" in robust.columns.name and not np.allclose(plain["se"], robust["se"])


def test_equations_of_unequal_length_still_pair_up(gaussian):
    fit = gaussian.fit
    longer = fit.extend(100)
    assert [equation.alpha.shape[1] for equation in longer.equations.values()] == [400, 400]
    mixed = type(fit)(fit._series, fit._estimator, [longer._equations[0], fit._equations[1]])
    even, uneven = (f.irf("stress", 2).to_frame().query("horizon > 0") for f in (fit, mixed))
    assert (uneven["se"] / even["se"]).median() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.forecast(0), "horizon must be a whole number"),
        (lambda fit: fit.forecast(2, method="paper"), "'interpolate' or 'grid'"),
        (lambda fit: fit.forecast(2, exog=CALM), "no exogenous columns"),
        (lambda fit: fit.irf("stres"), "Did you mean 'stress'"),
        (lambda fit: fit.irf("stress", others={"growth": 50}), "between 0 and 1"),
        (lambda fit: fit.irf("stress", hac_lags=3), "no bands"),
        (lambda fit: fit.stress({"gdp": [0.1]}), "'gdp', which is not a series"),
        (lambda fit: fit.stress({"growth": [-2.5]}), "not values of the series"),
        (lambda fit: fit.stress({"growth": [0.1] * 3}, horizon=2), "cut off"),
        (lambda fit: fit.stress({"growth": [0.1]}, "1990-01"), "runs from 2003-05-31"),
        (lambda fit: fit.stress({"growth": {"2008-09": 0.1}}, "2008-09"), "must come after"),
        (lambda fit: fit.stress({}), "empty"),
        (lambda fit: fit.extend(10), "no draws"),
    ],
)
def test_bad_requests(brw, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(brw)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "brw", "draws": 100}, "no use for 'draws'"),
        ({"tightness": 2}, "model='brw' only"),
        ({"lag": 2}, "lag"),
        ({"lags": 0}, "lags must be"),
        ({"prior": jqvp.Prior(unshrunk="stress_lag")}, "Did you mean 'stress_lag1'"),
    ],
)
def test_bad_options(gaussian, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jqvp.qvar(gaussian.table, **options)


def test_an_explosive_system_is_warned_of():
    values = 1.05 ** np.arange(100) + np.random.default_rng(0).normal(0, 0.1, 100)
    with pytest.warns(jqvp.DataWarning, match=r"explosive: its largest root is 1\.0[45]"):
        fit = jqvp.qvar(values, model="brw", quantiles=3)
    assert "explosive" in repr(fit)
    assert "explosive while y1 stays at 3 levels from 0.25 to 0.75" in repr(fit.irf("y1"))


def test_plots_draw_the_figures_of_the_tables(gaussian):
    forecast = gaussian.fit.forecast(4, exog=CALM)
    _, own = pyplot.subplots()
    assert forecast.plot("stress", ax=own)[0] is own
    median = next(line for line in own.lines if "median" in line.get_label())
    np.testing.assert_allclose(median.get_ydata()[1:], forecast.growth_at_risk(0.5)["stress"])

    stress = gaussian.fit.stress({"stress": 0.9}, "2008-09", horizon=4).plot()
    outcome = next(line for line in stress[0].lines if line.get_label() == "outcome")
    np.testing.assert_array_equal(
        outcome.get_ydata(), gaussian.table["growth"]["2008-09":"2009-01"]
    )

    response = gaussian.fit.irf("stress", 3)
    values = response.to_frame().query("variable == 'growth'")
    by_level, by_horizon = response.plot(quantiles=0.2)[0], response.plot(horizons=[2])[0]
    np.testing.assert_array_equal(
        by_level.lines[0].get_ydata(), values.query("tau == 0.2")["value"]
    )
    np.testing.assert_array_equal(
        by_horizon.lines[0].get_ydata(), values.query("horizon == 2")["value"]
    )
    assert "90% calibrated" in by_level.figure.legends[0].get_title().get_text()
    mesh = response.plot_surface("growth")[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array().ravel(), values["value"])
    solid = pyplot.figure().add_subplot(projection="3d")
    assert response.plot_surface("growth", ax=solid)[0].collections


def test_qvar_remembers_the_dependence_of_its_rows(gaussian, tmp_path):
    years = pd.Series(gaussian.table.index.year, gaussian.table.index)
    jqvp.qvar(gaussian.table, cluster=years, **AS_SHARED).save(tmp_path / "var.nc")
    told, plain = jqvp.load(tmp_path / "var.nc"), gaussian.fit
    pd.testing.assert_frame_equal(told.summary(), plain.summary(cluster=years))
    assert "Standard errors: clustered." in repr(told)
    bands = told.irf("stress", 1).to_frame()
    median = told.irf("stress", 1, quantiles=[0.5]).to_frame()
    np.testing.assert_allclose(median.se, bands.query("tau == 0.5").se, atol=1e-12)
    pd.testing.assert_frame_equal(bands, plain.irf("stress", 1, cluster=years).to_frame())
    assert r"90\% calibrated, clustered" in bands.to_latex()
    assert r"90\% calibrated, clustered" in told.summary().to_latex()
    with pytest.raises(ValueError, match="fewer lags"):
        jqvp.qvar(gaussian.table, hac_lags=1000)
    with pytest.raises(TypeError, match="no intervals"):
        jqvp.qvar(gaussian.table, model="brw", hac_lags=2)
    with pytest.raises(TypeError, match="True or False"):
        told.save(tmp_path / "var.nc", "no")
