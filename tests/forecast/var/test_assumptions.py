"""Zero restrictions, the prior centred on a random walk, and SAVS."""

import json

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.forecast.series import read_series
from jqvp.forecast.var.model import parse_model

pytestmark = pytest.mark.filterwarnings(
    "ignore::jqvp.ConvergenceWarning", "ignore:The median system"
)
SHORT = {"quantiles": 9, "draws": 300, "warmup": 100}
# Both equations then have two terms, and so share one compilation.
ASSUMED = {"random_walk": True, "zeros": {"b": "a"}}


@pytest.fixture(scope="module")
def walks():
    steps = np.random.default_rng(1).normal(size=(80, 2))
    return pd.DataFrame(
        steps.cumsum(axis=0), pd.period_range("2000Q1", periods=80, freq="Q"), ["a", "b"]
    )


@pytest.fixture(scope="module")
def fit(walks):
    return jqvp.qvar(walks, **ASSUMED, **SHORT)


def test_a_zero_is_the_regression_without_that_term(walks):
    var = jqvp.qvar(walks, lags=2, zeros={"a": "b_lag*", "b": ["a"]}, model="brw", quantiles=9)
    lags = pd.concat({f"a_lag{k}": walks["a"].shift(k) for k in (1, 2)}, axis=1)
    alone = jqvp.brw(walks["a"][2:], lags[2:], quantiles=9).to_frame().T
    table = var.to_frame()
    np.testing.assert_allclose(table.loc["a"].loc[alone.index], alone, atol=1e-9)
    np.testing.assert_array_equal(table.loc[[("a", "b_lag1"), ("a", "b_lag2"), ("b", "a")]], 0)
    for response in (var.irf("b", 3), var.forecast_irf("b", 3, paths=500)):
        np.testing.assert_array_equal(response.to_frame().query("variable == 'a'")["value"], 0)
    assert "Fixed at zero for a: b_lag1, b_lag2." in repr(var)


def test_an_equation_may_lose_all_its_terms(walks):
    var = jqvp.qvar(walks, zeros={"a": ["a_lag1", "b_lag1"]}, model="brw", quantiles=[0.25, 0.5])
    assert var.to_frame().loc[("a", "Intercept"), 0.5] == pytest.approx(walks["a"][1:].median())


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"random_walk": True}, ["a_change", "a_lag1", "b_lag1"]),
        ({"random_walk": "b"}, ["a", "a_lag1", "b_lag1"]),
        ({"random_walk": "a"}, ["a_change", "a_lag1", "b_lag1"]),
        ({"random_walk": True, "zeros": {"b": "a_lag1"}}, ["a", "b_lag1"]),
        (
            {"random_walk": True, "prior": jqvp.Prior(normal={"a_lag1": (0.5, 1)})},
            ["a", "a_lag1", "b_lag1"],
        ),
    ],
)
def test_a_random_walk_changes_no_residual(walks, options, terms):
    series = read_series(walks, lags=1)
    model, plain = parse_model(series, **options), series.regression(1)
    data = model.regression(series, 1)
    assert list(data.design.terms) == terms
    line = np.random.default_rng(0).normal(size=1 + len(terms))
    full = model.in_levels(series, 1, terms, line)
    np.testing.assert_allclose(
        plain.y - full[0] - plain.X @ full[1:], data.y - line[0] - data.X @ line[1:], atol=1e-12
    )
    assert (full[2] == 0) == ("zeros" in options)


def test_the_options_of_a_prior_keep_their_meaning(walks):
    series = read_series(walks, lags=1)
    prior = jqvp.Prior(free="a", normal={"b_lag1": (0.75, 0.1)})
    model = parse_model(series, random_walk=True, prior=prior)
    first, second = (
        model.for_regression(series, i, model.regression(series, i).design.terms).settings.prior
        for i in range(2)
    )
    assert (first.free, first.normal) == ((), {"b_lag1": (0.75, 0.1)})
    assert (second.free, second.normal) == (("a_change",), {"b_lag1": (-0.25, 0.1)})


def test_a_tight_prior_gives_a_random_walk(walks, fit):
    prior = jqvp.Prior(normal={"a_lag1": (1, 1e-5)}, step_scale=1e-6)
    tight = jqvp.qvar(walks[["a"]], random_walk=True, **SHORT, prior=prior)
    np.testing.assert_allclose(tight.to_frame().loc["a", "a_lag1"], 1, atol=1e-3)
    # The median forecast is then the last value and the median change, which has an error of 0.14.
    expected = walks["a"].iloc[-1] + walks["a"].diff().median()
    assert tight.forecast(1).growth_at_risk(0.5).iloc[0, 0] == pytest.approx(expected, abs=0.14)

    slopes = fit.to_frame()[0.5]
    departure = fit.summary().query("variable == 'b_change' and term == 'b_lag1' and tau == 0.5")
    assert slopes["b", "b_lag1"] == pytest.approx(1 + departure["estimate"].item())
    assert "centred on a random walk for a, b" in repr(fit)


def test_savs_makes_each_draw_of_each_equation_sparse(walks, fit):
    sparse, named = fit.savs(), jqvp.qvar(walks, model="asis+savs", **ASSUMED, **SHORT)
    pd.testing.assert_frame_equal(sparse.to_frame(), named.to_frame(), check_exact=True)
    own = fit.equations["a"].savs()
    np.testing.assert_array_equal(sparse.equations["a"].beta, own.beta)
    draws = sparse._path_system.coefficients[:, 0, 4, -1]
    assert (draws == 0).mean() == pytest.approx((own.beta[..., 4, 1] == 0).mean(), abs=0.02)
    response, dense = (f.irf("b", 1, size=1).to_frame().iloc[9:18] for f in (sparse, fit))
    np.testing.assert_allclose(response["value"], own.coefficients[:, 2], atol=1e-3)
    np.testing.assert_array_equal(response["lower"], np.minimum(dense["lower"], response["value"]))
    assert list(sparse.summary()) == ["variable", "tau", "term", "estimate"]
    assert "asis+savs" in repr(sparse.extend(300))
    with pytest.raises(TypeError, match=r"no intervals\. Leave out prob"):
        sparse.summary(prob=0.5)
    with pytest.raises(ValueError, match="SAVS needs model='asis'"):
        jqvp.qvar(walks, model="brw", quantiles=3).savs()


@pytest.mark.parametrize("include_data", [True, False])
def test_assumptions_are_saved(walks, fit, tmp_path, include_data):
    restricted = jqvp.qvar(walks, zeros={"a": "b_lag1"}, model="brw", quantiles=9)
    for var in (fit.savs(), restricted):
        var.save(tmp_path / "first.nc", include_data)
        jqvp.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
        loaded = jqvp.load(tmp_path / "second.nc")
        pd.testing.assert_frame_equal(loaded.to_frame(), var.to_frame())
        np.testing.assert_array_equal(*(f.forecast(1, paths=500).paths for f in (loaded, var)))
        assert repr(loaded).splitlines()[:6] == repr(var).splitlines()[:6]


def test_a_backtest_keeps_to_the_assumptions(walks, tmp_path):
    options = {"first": "2019Q4", "paths": 10_000, "folder": tmp_path, **SHORT}
    table = pd.concat([walks, walks[-1:].set_axis(walks.index[-1:] + 1)])
    result = jqvp.backtest(table, model="asis+savs", **ASSUMED, **options)
    whole = jqvp.qvar(walks, model="asis+savs", **ASSUMED, **SHORT).forecast(1).to_frame()
    # The chains differ: 0.1 is about five Monte Carlo errors of an outer quantile.
    np.testing.assert_allclose(result.to_frame()["value"], whole["value"], atol=0.1)
    stored = json.loads((tmp_path / "_settings.json").read_text())["settings"]["models"]
    assert stored["asis+savs"]["zeros"] == {"b": ["a"]}
    for other in ({"zeros": {"b": "a"}}, {"random_walk": True}):
        with pytest.raises(ValueError, match=r"random_walk|zeros"):
            jqvp.backtest(table, model="asis+savs", **other, **options)

    def forecasts(table):
        options = {"zeros": {"a": "b_lag1"}, "quantiles": 9, "first": "2019Q3"}
        return jqvp.backtest(table, model="brw", **options).to_frame().query("variable == 'a'")

    pd.testing.assert_frame_equal(forecasts(walks), forecasts(walks.assign(b=walks["b"] ** 2)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"zeros": ["b_lag1"]}, "zeros must be a dict"),
        ({"zeros": {"c": "a"}}, "'c', which is not a series"),
        ({"zeros": {"a": "b"}}, r"not a term in the equation of 'a'.*write 'b_lag\*'"),
        ({"zeros": {"a": "b_lag2"}}, "Did you mean 'b_lag1'"),
        ({"random_walk": ["a", "c"]}, "'c', which is not a series"),
        ({"random_walk": "a", "zeros": {"a": "a_lag*"}}, "only one of the two"),
        ({"random_walk": True, "model": "brw"}, "model='brw' has none"),
        ({"model": "centred+savs"}, "SAVS follows only a non-centred model"),
    ],
)
def test_bad_assumptions(walks, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jqvp.qvar(walks, **options)
