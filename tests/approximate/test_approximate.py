"""The approximation lands where the exact sampler does, and gives a whole fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqvp
from jqvp.engines.gibbs import program, progress
from jqvp.variational import newton

FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, z, noise = rng.uniform(0, 2, 400), *rng.normal(size=(2, 400))
    table = pd.DataFrame({"x": x, "z": z, "y": x + (1 + x / 2) * noise, "g": np.arange(400) // 8})
    return table.assign(w=np.arange(400) % 4, cut=table.y.clip(-0.5), t=np.arange(400) % 8)


@pytest.fixture(scope="module")
def fit(table):
    return jqvp.approximate(FORMULA, table, quantiles=9)


CASES = {
    "smooth": {},
    "centred": {"model": "centred", "prior": jqvp.Prior(steps="lasso", unshrunk=["z"])},
    "composite": {"model": "composite"},
    "horseshoe": {"model": "horseshoe"},
    "independent": {"model": "independent", "hac_lags": 2},
    "priors": {"prior": jqvp.Prior(free=["x"], normal={"z": (0.3, 0.05)}), "learning_rate": 0.5},
    "weights": {"freq_weights": "w", "cluster": "g"},
    "censored": {"y": "cut ~ x + z", "censored": (-0.5, None)},
    "panel": {"y": FORMULA + " | g + t"},
}


@pytest.mark.filterwarnings("ignore:Not identified")
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_sampler(table, case):
    options = {"y": FORMULA, "X": table, "model": "smooth", "quantiles": 5} | CASES[case]
    found, exact = jqvp.approximate(**options), jqvp.sample(**options, progress=False)
    assert found.converged
    ours, theirs = found.summary(), exact.summary()
    gaps = abs(ours.estimate - theirs.estimate) / theirs.se
    # At an ESS of 400 the chains' own error is up to 0.05 of an se, and that of an se up to 7%.
    assert gaps.median() < 0.05 and gaps.max() < 0.3
    assert abs(np.log(ours.se / theirs.se)).mean() < 0.1


def test_it_says_what_it_is_and_compiles_nothing(table):
    before = program._compiled.cache_info()
    fit = jqvp.approximate("y ~ x * z + C(w)", table)
    assert "Gaussian approximation" in repr(fit) and "approximate" in repr(fit.table())
    assert list(fit.summary()) == ["tau", "term", "estimate", "se", "lower", "upper"]
    assert program._compiled.cache_info() == before


def test_only_the_draws_depend_on_the_seed(table, fit):
    other = jqvp.approximate(FORMULA, table, quantiles=9, seed=1)
    pd.testing.assert_frame_equal(other.summary(), fit.summary(), check_exact=True)
    assert not np.isin(other.beta, fit.beta).any()
    assert_allclose(fit.beta.mean(axis=(0, 1)), fit.coefficients[:, 1:], atol=1e-12)
    longer = fit.extend(2000).posterior
    sd = np.linalg.norm(longer.root() @ longer.scaling.combinations(np.eye(3)).T, axis=0)
    assert_allclose(longer.draws[0].std(axis=0), sd, rtol=4.5 / np.sqrt(2 * 4000))


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " | g"])
@pytest.mark.parametrize("include_data", [True, False])
def test_a_file_gives_the_same_answers(table, formula, include_data, tmp_path):
    fit = jqvp.approximate(formula, table, quantiles=5)
    fit.save(tmp_path / "fit.nc", include_data)
    loaded = jqvp.load(tmp_path / "fit.nc")
    assert_array_equal(loaded.beta, fit.beta)
    for ask in (
        lambda one: one.summary(),
        lambda one: one.summary(debiased=True, uniform=True),
        lambda one: one.contrast(*one.quantiles[[-1, 0]]),
        lambda one: one.predict(table[:3], quantiles=[0.01, 0.5]),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert loaded.to_arviz().posterior["beta"].shape == (1, 2000, 5, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "asis"}, "nearest that has one is 'smooth'"),
        ({"model": jqvp.noncentred}, "nearest that has one is 'smooth'"),
        ({"chains": 2}, "no chains"),
        ({"dtype": "float32"}, "no use for dtype"),
    ],
)
def test_what_needs_chains_is_refused(table, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jqvp.approximate(FORMULA, table, **options)


def test_it_says_when_it_has_not_converged(table, monkeypatch):
    monkeypatch.setattr(newton, "MOST_ROUNDS", 1)
    with pytest.warns(jqvp.ConvergenceWarning, match="still moves.*jqvp.sample"):
        fit = jqvp.approximate(FORMULA, table)
    assert not fit.converged and np.isfinite(fit.summary().se).all()


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
def test_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 70))
    fit = jqvp.approximate(3 * X[:, 0] + rng.normal(size=50), X, quantiles=3)
    assert fit.converged and abs(fit.coefficients[1, 1:] - 3 * np.eye(70)[0]).max() < 0.6
    assert "Debiasing takes" in fit.contrast(0.75, 0.25).attrs["note"]


def test_a_level_on_a_mass_of_zeros_stays_there():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=1000)
    with pytest.warns(jqvp.DataWarning, match="tied"):
        fit = jqvp.approximate(np.maximum(x / 2 + rng.normal(size=1000), 0), x)
    assert abs(fit.coefficients[:2]).max() < 0.02  # against a slope of 0.5 at the upper levels


def test_every_tool_takes_it_as_an_engine(table, fit):
    quick = {"engine": "approximate", "quantiles": 9}
    (first,) = jqvp.sample_many(FORMULA, [table], **quick)
    assert_allclose(first.coefficients, fit.coefficients)
    regressor = jqvp.QuantileRegressor(**quick).fit(table[["x", "z"]], table.y)
    assert_allclose(regressor.coef_, fit.coefficients[:, 1:])
    worse = jqvp.approximate("y ~ z", table, quantiles=9)
    scores = jqvp.compare({"with": fit, "without": worse}).scores().query("score == 'crps'")
    assert scores.estimate.is_monotonic_increasing

    found = jqvp.study.sweep(2, datasets=3, rows=100, progress=False, **quick).fits
    assert set(found["model"]) == {"smooth"} and set(found["status"]) == {"ok"}
    assert found["r_hat"].isna().all() and found["coverage"].mean() > 0.7


def test_time_series_take_it_as_an_engine(tmp_path):
    macro, quick = jqvp.datasets.us_macro()[["gdp_growth", "infl"]], {"engine": "approximate"}
    var = jqvp.qvar(macro, quantiles=5, **quick)
    risk = jqvp.growth_at_risk(macro, "gdp_growth", "infl", horizons=2, quantiles=5, **quick)
    for found in var, risk:
        assert "approximation" in repr(found) and found.converged
        found.save(tmp_path / "found.nc")
        pd.testing.assert_frame_equal(jqvp.load(tmp_path / "found.nc").summary(), found.summary())
    exact = jqvp.qvar(macro, quantiles=5, model="smooth", progress=False)
    ours, theirs = (one.irf("infl", horizon=2).to_frame().query("se > 0") for one in (var, exact))
    assert (abs(ours.value - theirs.value) < 0.3 * theirs.se).all()
    windows = {"step": 30, "progress": False}
    tested = jqvp.backtest(macro, quantiles=5, models=["smooth", "brw"], **windows, **quick)
    assert set(tested.scores()["model"]) == {"smooth", "brw"}
    assert risk.backtest(**windows).scores()["model"].tolist()[0] == "smooth"


def test_the_sampler_says_once_that_it_will_take_minutes(monkeypatch):
    clock = iter(range(0, 1000, 2))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    for iterations, warnings in (10, 1), (500, 0):
        watch = progress.Foresight(progress.progress_bar(False, "iterations"), 2000)
        with pytest.warns() as caught:
            jqvp.errors.warn("so that there is one")
            for _ in range(4):
                watch.update(iterations)
        assert sum("jqvp.approximate" in str(one.message) for one in caught) == warnings
