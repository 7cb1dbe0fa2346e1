"""Tables, intervals, reports and selections of a real fit."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jqvp
from jqvp.engines import debiasing
from jqvp.engines.gibbs.influence import influences
from jqvp.engines.settings import Settings
from jqvp.inference.jackknife import jackknife
from jqvp.results.intervals import assuming

FORMULA = "y ~ spread + shift + noise"
COLUMNS = ["tau", "term", "estimate", "se", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]


def remade(fit, change=lambda draws: draws, **fields):
    """The fit with other draws."""
    draws = {name: change(values) for name, values in fit.posterior.run.draws.items()}
    run = replace(fit.posterior.run, draws=draws, diagnostics=None, **fields)
    return jqvp.Fit(replace(fit.posterior, run=run))


def test_the_summary_has_a_labelled_row_for_each_level_and_term(fit):
    summary = fit.summary(prob=0.8)
    assert list(summary.columns) == COLUMNS
    assert "80% calibrated" in repr(summary)
    assert set(COLUMNS) <= set(repr(summary).split())
    rows = summary.set_index(["term", "tau"])
    np.testing.assert_allclose(rows.estimate["Intercept"], fit.alpha.mean(axis=(0, 1)))
    np.testing.assert_allclose(rows.estimate["shift"], fit.beta[..., 1].mean(axis=(0, 1)))
    freedom = fit.posterior.covariance.of_lines(np.eye(4)).freedom.T.ravel()
    np.testing.assert_allclose(rows.upper - rows.estimate, stats.t.ppf(0.9, freedom) * rows.se)
    assert np.isfinite(rows).all().all()


def test_posterior_intervals_are_those_of_the_draws(fit):
    summary = fit.summary(intervals="posterior")
    assert "raw posterior" in repr(summary)
    rows, draws = summary[summary.term == "spread"], fit.beta[..., 0].reshape(-1, 9)
    np.testing.assert_allclose(rows[["lower", "upper"]].T, np.quantile(draws, [0.05, 0.95], axis=0))
    np.testing.assert_allclose(rows.se, draws.std(axis=0, ddof=1))
    assert (fit.summary().se >= summary.se * (1 - 1e-9)).all()


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"hac_lags": 3}])
def test_every_error_is_near_the_jackknife_of_its_own_draws(fit, options, monkeypatch):
    # With no debiased lines, as for too few rows, the allowance for bias is the jackknife's own.
    monkeypatch.setattr(debiasing, "ROWS_A_COEFFICIENT", np.inf)
    fit = jqvp.Fit(replace(fit.posterior))
    posterior = assuming(fit.posterior, options.get("cluster"), options.get("hac_lags"))

    def own_error(draws):
        found = influences(posterior.likelihood(), draws)
        sampling, bias = jackknife(found, posterior.dependence, np.ones(600))
        return np.sqrt(np.maximum(sampling[:, 0], draws.var(axis=(0, 1))) + bias**2).ravel()

    def ratio(table, draws):
        return table.se.to_numpy() / own_error(draws.reshape(*draws.shape[:2], -1, 1))

    # Smoothing moves single levels, but leaves their mean to the allowance for few units.
    draws, new = fit.posterior.draws, {"spread": [3], "shift": [70], "noise": ["b"]}
    for found in (
        ratio(fit.summary(**options), draws),
        ratio(fit.contrast(0.9, 0.1, debiased=False, **options), draws[:, :, 8] - draws[:, :, 0]),
        ratio(fit.quantile_intervals(new, **options), draws @ [1, 3, 70, 1]),
    ):
        assert np.exp(np.log(found).mean()) == pytest.approx(1.05, rel=0.1)


@pytest.mark.parametrize("intervals", ["calibrated", "posterior"])
def test_intervals_of_fitted_quantiles_keep_labels_and_gaps(fit, table, intervals):
    new = table[:3].assign(spread=[1, np.nan, 2])
    found = fit.quantile_intervals(new, intervals=intervals)
    assert found.index.equals(new.index.repeat(9))
    np.testing.assert_allclose(found.estimate, fit.predict(new, sort=False).to_numpy().ravel())
    assert list(found.se.isna()) == [False] * 9 + [True] * 9 + [False] * 9


def test_a_contrast_finds_the_effect_that_varies(fit):
    found = fit.contrast(0.9, 0.1).set_index("term")
    truth = pd.Series({"spread": 2 * stats.norm.ppf(0.9), "shift": 0})
    assert ((found.estimate - truth) / found.se)[truth.index].abs().max() < 4
    assert found.lower["spread"] > 0


def test_clustering_undoes_rows_that_were_copied(table, quick_fit):
    copies = table[:150].loc[table.index[:150].repeat(4)]
    fit = quick_fit(FORMULA, copies)
    ratio = fit.summary(cluster=copies.index).se / fit.summary().se
    assert ratio.median() == pytest.approx(2, rel=0.15)


def test_standard_errors_follow_a_change_of_units(fit, table, quick_fit):
    moved = table.assign(y=table.y * 1e-9, shift=table["shift"] + 1e9)
    ratio = quick_fit(FORMULA, moved).quantile_intervals(moved).se / fit.quantile_intervals().se
    assert ratio.median() == pytest.approx(1e-9, rel=0.15)
    assert ratio.between(0.4e-9, 2.5e-9).all()


def test_intervals_cover_where_the_raw_ones_do_not():
    rng, sets = np.random.default_rng(0), 40
    X = rng.uniform(size=(sets, 600, 3))
    y = X.sum(axis=2) + (1 + 0.2 * X[..., 0]) * rng.normal(size=(sets, 600))
    z = stats.norm.ppf(np.arange(1, 10) / 10)
    truth = np.column_stack([z, 1 + 0.2 * z, np.ones((9, 2))]).ravel()

    def covered(fit):
        tables = fit.summary(), fit.summary(intervals="posterior")
        return [((rows.lower < truth) & (truth < rows.upper)).mean() for rows in tables]

    with pytest.warns(jqvp.ConvergenceWarning):
        shares = jqvp.sample_many(
            y, X, quantiles=9, draws=100, warmup=100, thin=1, progress=False, reduce=covered
        )
    (calibrated, raw), errors = np.mean(shares, axis=0), stats.sem(shares)
    assert abs(calibrated - 0.9) < 3.5 * errors[0]
    assert raw < 0.9 - 3.5 * errors[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(prob=90), "between 0 and 1"),
        (lambda fit: fit.summary(intervals="hdi"), "'calibrated' or 'posterior'"),
        (lambda fit: fit.summary(intervals="posterior", hac_lags=2), "calibrated intervals only"),
        (lambda fit: fit.contrast(0.95, 0.1), "0.95 was not fitted"),
        (lambda fit: fit.contrast(0.5, 0.5), "two different levels"),
        (lambda fit: fit.extend(0), "whole number"),
        (lambda fit: fit.beta.fill(0), "read-only"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_extend_keeps_the_old_draws_and_the_old_fit(fit):
    longer = fit.extend(50)
    assert (fit.beta.shape, longer.beta.shape) == ((4, 300, 9, 3), (4, 350, 9, 3))
    np.testing.assert_array_equal(longer.beta[:, :300], fit.beta)


def test_the_report_says_what_to_do_about_convergence(fit):
    short = remade(fit, lambda draws: draws[:, :20], interrupted=True)
    assert not short.converged
    for report in (" ".join(repr(short).split()), short._repr_html_()):
        assert "interrupted. NOT CONVERGED" in report
        assert "fit.extend(" in report
        assert "calibrated" in report
        assert "600 rows, 3 covariates, 9 quantiles; 4 chains of 20 draws" in report


def test_the_report_of_independent_draws_says_converged(fit):
    picks = np.random.default_rng(0).integers(1200, size=(4, 1000))
    mixed = remade(fit, lambda draws: draws.reshape(1200, *draws.shape[2:])[picks])
    assert mixed.converged
    assert "Converged: R-hat" in repr(mixed)
    assert max(map(len, repr(mixed).splitlines())) <= 80


def test_the_report_says_what_unshrunk_frees(fit):
    settings = replace(fit.posterior.settings, prior=jqvp.Prior(unshrunk="noise"))
    report = repr(jqvp.Fit(replace(fit.posterior, settings=settings)))
    assert f"Not shrunk towards zero: {fit.terms[2]!r}. Changes across" in report
    assert "Not shrunk" not in repr(fit)


def test_a_free_term_is_not_called_shrunk_and_its_posterior_is_no_floor(fit, monkeypatch):
    monkeypatch.setattr(debiasing, "ROWS_A_COEFFICIENT", np.inf)  # so that only the floor counts

    def refitted(**prior):
        # So low a rate makes the influences small beside the spread of these draws.
        settings = replace(fit.posterior.settings, learning_rate=0.01, prior=jqvp.Prior(**prior))
        return jqvp.Fit(replace(fit.posterior, settings=settings))

    free = refitted(free="noise")
    assert f"Not shrunk at any level: {fit.terms[2]!r}." in repr(free)
    assert "zero for 'spread', 'shift';" in repr(free.contrast(0.9, 0.1, debiased=False))
    ratio = (free.summary().se / refitted().summary().se).to_numpy().reshape(9, 4)
    np.testing.assert_allclose(ratio[:, 1:], np.tile([1, 1, 0.1], (9, 1)), rtol=0.02)


def test_a_term_passed_to_summary_gets_the_way_to_choose_it(fit):
    with pytest.raises(ValueError, match="term == 'shift'"):
        fit.summary("shift")


def test_a_fit_of_one_draw_still_prints(fit):
    single = remade(fit, lambda draws: draws[:1, :1])
    assert "too few" in repr(single)
    with pytest.raises(ValueError, match="more draws"):
        single.summary()


def test_names_are_escaped_in_html(table, quick_fit):
    X = table[["spread", "shift", "firm"]].rename(columns={"firm": "a<b"})
    report = quick_fit(table.y.rename("<y>"), X, draws=10)._repr_html_()
    assert "a&lt;b" in report
    assert "<y>" not in report


def test_savs_is_the_papers_projection(fit):
    def project(value, norm):
        return np.sign(value) * np.maximum(0, np.abs(value) * norm - value**-2.0) / norm

    draws, norm = (
        fit.posterior.run.draws,
        (fit.posterior.scaling.apply(fit.dataset)[1] ** 2).sum(axis=0),
    )
    common = draws["beta0"][:, :, None]
    walk = (draws["beta"] - common) / draws["sigma"]
    with np.errstate(all="ignore"):
        sigma = np.nan_to_num(project(draws["sigma"], walk**2 * norm))
    slopes = project(common, 9 * norm) + sigma * walk
    alpha, beta = fit.posterior.scaling.coefficients(draws["alpha"], slopes)
    sparse = fit.savs()
    np.testing.assert_allclose(sparse.beta, beta, atol=1e-12)
    np.testing.assert_allclose(sparse.alpha, alpha, atol=1e-9)
    np.testing.assert_allclose(sparse.inclusion.varies, sigma.any(axis=2).mean(axis=(0, 1)))


def test_savs_tells_the_three_kinds_of_covariate_apart(fit):
    sparse = fit.savs()
    assert list(sparse.inclusion.has_effect > 0.5) == [True, True, False]
    assert list(sparse.inclusion.varies > 0.5) == [True, False, False]
    assert sparse.scores().crps == pytest.approx(fit.scores().crps, rel=0.01)
    assert "has_effect" in repr(sparse)


def test_savs_refuses_the_centred_model(fit):
    old = fit.posterior
    draws = {name: values for name, values in old.run.draws.items() if name != "sigma"}
    settings = replace(old.settings, model=Settings.parse(model="centred").model)
    centred = jqvp.Fit(replace(old, settings=settings, run=replace(old.run, draws=draws)))
    with pytest.raises(ValueError, match="'asis' or 'noncentred'"):
        centred.savs()


def test_the_noncrossing_draws_are_just_those_that_do_not_cross(fit):
    fitted = fit.alpha[..., None] + fit.beta @ fit.dataset.X.T
    expected = (np.diff(fitted, axis=2) >= 0).all(axis=(2, 3))
    subset = fit.noncrossing()
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(subset.kept, expected)
    np.testing.assert_array_equal(subset.beta, fit.beta[expected])
    assert subset.crossing() == 0
    assert f"{expected.sum():,} of 1,200 draws" in repr(subset)
    with pytest.raises(ValueError, match="None of the 1200 draws"):
        fit.noncrossing({"spread": [-100], "shift": [50], "noise": ["a"]})


def test_one_quantile_and_no_covariate(table, quick_fit, tmp_path):
    fit = quick_fit(table.y, quantiles=[0.5])
    fit.save(tmp_path / "fit.nc")
    fit = jqvp.load(tmp_path / "fit.nc")
    (row,) = fit.summary().itertuples()
    assert row.lower < table.y.median() < row.upper
    assert "0 covariates, 1 quantile" in repr(fit)
    assert fit.noncrossing().kept.all()
    assert fit.savs().inclusion.empty
    assert set(fit.to_arviz().posterior.data_vars) >= {"alpha", "scale"}


def test_results_import_no_heavy_package():
    heavy = "{'arviz', 'xarray', 'matplotlib', 'scipy.stats'}"
    code = f"import sys, jqvp.results.fit; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
