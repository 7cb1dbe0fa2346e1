"""The covariance, and the effects, functions and bands that rest on it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.engines.gibbs.influence import influences
from jqvp.engines.gibbs.stopping import review
from jqvp.inference.jackknife import jackknife

FIGURES = ["estimate", "se", "lower", "upper"]
DEPENDENCE = [{}, {"cluster": ["firm", np.arange(600) % 20]}, {"hac_lags": 3}]


def posing_as(fit, formula, table, **weights):
    """A fit of another formula with made-up draws, for answers that are exact in any draws."""
    data, old = prepare(formula, table, **weights), fit.posterior
    beta = 0.1 * np.random.default_rng(0).normal(size=(4, 20, 9, data.X.shape[1]))
    draws = {name: old.run.draws[name][:, :20] for name in ("alpha", "scale")}
    run = replace(old.run, draws=draws | {"beta": beta + beta[0, 0]}, diagnostics=None)
    return jqvp.Fit(
        replace(old, source=data, scaling=choose_scaling(data, True, old.levels), run=run)
    )


@pytest.mark.parametrize("options", DEPENDENCE)
def test_one_covariance_gives_the_summary_contrasts_and_linear_functions(fit, options):
    covariance, summary = fit.vcov(**options), fit.summary(**options)
    assert list(covariance.index) == list(zip(summary.tau, summary.term, strict=True))
    assert covariance.columns.equals(covariance.index)
    assert_allclose(np.diag(covariance), summary.se**2)
    assert np.linalg.eigvalsh(covariance / np.outer(summary.se, summary.se)).min() > -1e-12

    weights = np.kron(np.eye(9)[8] - np.eye(9)[0], np.eye(4))
    contrast = fit.contrast(0.9, 0.1, debiased=False, **options)
    assert_allclose(contrast.se**2, np.diag(weights @ covariance.to_numpy() @ weights.T))
    found = fit.estimate(lambda b: b.loc[0.9] - b.loc[0.1], **options)
    assert list(found.index) == list(contrast.term)
    assert_allclose(found, contrast[FIGURES], rtol=1e-6)
    assert_allclose(fit.effects("shift", **options)[FIGURES], summary[2::4][FIGURES])


def test_the_covariance_across_terms_agrees_with_fitted_quantiles(fit):
    row = np.array([1, 3, 50, 1])
    found = fit.quantile_intervals({"spread": [3], "shift": [50], "noise": ["b"]}).se
    weights = np.kron(np.eye(9), row)
    implied = np.sqrt(np.diag(weights @ fit.vcov().to_numpy() @ weights.T))
    assert_allclose(implied, found)


def test_no_level_is_surer_than_the_posterior_nor_their_mean_than_its_jackknife(fit):
    assert (fit.summary().se >= fit.summary(intervals="posterior").se).all()
    own, means = fit.posterior, fit.beta.mean(axis=2)[..., None]
    sampling = jackknife(influences(own.likelihood(), means), own.dependence, np.ones(600)).sampling
    # From these 1,200 draws, either has an error of about 7%.
    assert (fit.estimate(lambda b: b.mean()[1:]).se > 0.8 * np.sqrt(sampling.ravel())).all()


def test_a_contrast_says_what_is_shrunk(fit):
    table = fit.contrast(0.9, 0.1, debiased=False)
    for shown in repr(table), table.round(2).to_string(), table._repr_html_():
        assert "shrunk towards zero for" in shown and "debiased=True" in shown
    assert "Slopes are shrunk" in repr(fit.summary())


def test_a_nonlinear_function_has_the_delta_methods_error(fit):
    found = fit.estimate(lambda b: {"ratio": b.loc[0.9, "spread"] / b.loc[0.5, "shift"]})
    assert found.estimate["ratio"] == pytest.approx(
        (fit.beta[..., 8, 0] / fit.beta[..., 4, 1]).mean()
    )
    top, bottom = fit.coefficients[8, 1], fit.coefficients[4, 2]
    gradient, used = np.array([1 / bottom, -top / bottom**2]), [(0.9, "spread"), (0.5, "shift")]
    variance = gradient @ fit.vcov().loc[used, used] @ gradient
    assert found.se["ratio"] == pytest.approx(np.sqrt(variance), rel=0.02)
    raw = fit.estimate(lambda b: b["shift"].max(), intervals="posterior")
    assert raw.se.item() == pytest.approx(fit.beta[..., 1].max(axis=2).std(ddof=1))


def test_uniform_bands_hold_their_share_of_the_calibrated_distribution(fit):
    bands, covariance = fit.summary(prob=0.8, uniform=True), fit.vcov()
    assert "uniform" in bands.columns.name
    assert_allclose(bands.se, fit.summary().se)
    errors = stats.multivariate_normal(cov=covariance, allow_singular=True).rvs(20_000, 1)
    freedom, se = (
        fit.posterior.covariance.of_lines(np.eye(4)).freedom.T.ravel(),
        bands.se.to_numpy(),
    )
    errors = se * stats.t.ppf(stats.norm.cdf(errors / se), freedom)
    inside = np.abs(errors) < (bands.upper - bands.estimate).to_numpy()
    assert_allclose(inside.reshape(-1, 9, 4).all(axis=1).mean(axis=0), 0.8, atol=0.015)


def test_effects_go_through_squares_and_interactions(fit, table):
    weights = 1 + np.arange(600) % 3
    other = posing_as(fit, "y ~ spread * noise + I(spread ** 2)", table, freq_weights=weights)
    b = other.to_frame()
    square, both = b["I(spread ** 2)"], b["spread:noise[T.b]"]
    mean, share = (np.average(x, weights=weights) for x in (table.spread, table.noise == "b"))
    assert_allclose(other.effects("spread").estimate, b.spread + 2 * mean * square + share * both)

    found = other.effects("spread", at={"spread": [1, 3]}, by="noise")
    assert list(found) == ["tau", "term", "spread", "noise", *FIGURES]
    at = b.loc[found.tau].reset_index()
    slope = at.spread + 2 * found.spread * at[square.name] + (found.noise == "b") * at[both.name]
    assert_allclose(found.estimate, slope)

    found = other.effects("noise", at={"spread": 2})
    assert set(found.contrast) == {"b - a"}
    assert_allclose(found.estimate, b["noise[T.b]"] + 2 * both)


def test_effects_of_splines_logarithms_and_coded_numbers(fit, table):
    table = table.assign(size=np.exp(table["shift"] / 4 - 12), kind=table.firm % 3)
    formula = "y ~ bs(spread, df=4) + np.log(size) + C(kind, contr.treatment(base=1))"
    other = posing_as(fit, formula, table)
    b = other.to_frame()
    assert_allclose(
        other.effects("size").estimate, b["np.log(size)"] * (1 / table["size"]).mean(), rtol=1e-4
    )
    up, down = (other.predict(table.assign(spread=x), sort=False).mean() for x in (2.001, 1.999))
    assert_allclose(other.effects("spread", {"spread": 2}).estimate, (up - down) / 0.002, rtol=1e-4)
    assert np.isfinite(other.effects("bs(spread, df=4)")[FIGURES]).all(axis=None)
    kinds = other.effects("kind")
    assert list(kinds.contrast[:2]) == ["0 - 1", "2 - 1"]
    assert_allclose(kinds.estimate, b.iloc[:, -2:].to_numpy().ravel())


def test_an_effect_through_steps_alone_is_refused(fit, table):
    with pytest.raises(ValueError, match="in steps"):
        posing_as(fit, "y ~ I(spread > 2)", table).effects("spread")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.effects("sprad"), ValueError, "Did you mean 'spread'"),
        (lambda fit: fit.effects("shift", at={"firm": 1}), ValueError, "not a covariate"),
        (lambda fit: fit.effects("shift", at={"spread": []}), ValueError, "needs a value"),
        (lambda fit: fit.effects("shift", at={"spread": np.nan}), ValueError, "missing value"),
        (lambda fit: fit.effects("shift", at={"noise": "c"}), ValueError, "'c'"),
        (lambda fit: fit.effects("shift", at=[1]), TypeError, "must map columns"),
        (lambda fit: fit.effects("noise", at={"noise": "a"}), ValueError, "compares its values"),
        (lambda fit: fit.effects("shift", by="frim"), ValueError, "Did you mean 'firm'"),
        (lambda fit: fit.estimate("shift"), TypeError, "takes a function"),
        (lambda fit: fit.estimate(lambda b: None), TypeError, "must return a number"),
        (
            lambda fit: fit.estimate(lambda b: np.where(b > 0, b, np.nan)),
            ValueError,
            "not finite in",
        ),
        (lambda fit: fit.summary(uniform=0.9), TypeError, "True or False"),
        (lambda fit: fit.summary(intervals="posterior", uniform=True), ValueError, "calibrated"),
        (lambda fit: fit.predict(None, 0.975), TypeError, "quantiles="),
        (lambda fit: fit.predict(None, [0.025, 0.975]), TypeError, "quantiles="),
        (lambda fit: fit.scores(sort="no"), TypeError, "True or False"),
        (lambda fit: fit.save("never.nc", "no"), TypeError, "include_data must be True or False"),
    ],
)
def test_bad_questions(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)


def test_any_levels_are_predicted_as_the_cdf_reads_them(fit, table):
    found = fit.predict(table[:5], quantiles=[0.975, 0.025, 0.5, 0.33])
    assert list(found) == [0.025, 0.33, 0.5, 0.975]
    assert_allclose(found[0.5], fit.predict(table[:5])[0.5])
    for tau, values in found.items():
        assert_allclose(fit.cdf(table[:5], at=values), tau)


@pytest.mark.parametrize("escape", [None, True])
def test_tables_are_valid_latex(fit, escape, tmp_path):
    summary = fit.summary(prob=0.975, hac_lags=2)
    tables = summary, summary.round(2).set_index("tau"), pd.concat([summary] * 2), summary[:2].T
    for table in *tables, fit.contrast(0.9, 0.1), fit.savs().inclusion, fit.effects("shift"):
        text = table.to_latex(escape=escape).replace(r"\%", "").replace(r"\_", "")
        assert not {"%", "_"} & set(text) and "textbackslash" not in text
    assert r"97.5\% calibrated" in summary.to_latex(escape=escape, formatters={"r_hat": str})
    assert r"97.5\% calibrated" in tables[3].to_latex(escape=escape)
    summary.to_latex(tmp_path / "table.tex", escape=escape)
    assert (tmp_path / "table.tex").read_text() == summary.to_latex(escape=escape)
    assert r"r\_hat" in summary.to_latex(escape=escape, columns=["r_hat"], index=False)


def test_terms_and_styled_tables_are_valid_latex(fit):
    terms = ["log_income", "R&D %", "I(x^2)", r"$\beta_1$"]
    table = fit.contrast(0.9, 0.1).assign(term=terms)
    for text in table.to_latex(), table.set_index("term").style.format(precision=2).to_latex():
        for cell in r"log\_income &", r"R\&D \% &", r"I(x\textasciicircum{}2) &", terms[3]:
            assert cell in text
        assert r"90\% calibrated" in text
    assert "90% calibrated" in table.style.to_html()


def test_levels_that_outliers_reach_have_no_intervals(table, quick_fit):
    coded = table.assign(y=table.y.mask(np.arange(600) % 7 == 0, 999999))
    with pytest.warns(jqvp.DataWarning):
        fit = quick_fit("y ~ spread + shift + noise", coded)
    for found in (
        fit.summary(),
        fit.summary(uniform=True),
        fit.effects("shift", intervals="posterior"),
    ):
        assert found.estimate.notna().all() and "outliers" in repr(found)
        assert found.upper.isna().equals(found.tau == 0.9)
    assert fit.contrast(0.9, 0.1).se.isna().all() and fit.contrast(0.8, 0.1).se.notna().all()
    assert list(fit.estimate(lambda b: b["shift"]).se.isna()) == [False] * 8 + [True]
    assert list(np.isnan(np.diag(fit.vcov()))) == [False] * 32 + [True] * 4
    assert "(*) No standard errors where outliers reach: tau = 0.9" in repr(fit)

    # Chains that disagree there do not count against convergence, and elsewhere they do.
    rng, old = np.random.default_rng(0), fit.posterior
    for level, converged in (8, True), (7, False):
        draws = {k: rng.normal(size=(4, 500, *v.shape[2:])) for k, v in old.run.draws.items()}
        draws["alpha"][0, :, level] += 5
        run = replace(old.run, draws=draws, diagnostics=None)
        stuck = jqvp.Fit(replace(old, run=run))
        settings = replace(old.settings, warmup=0, thin=1)
        assert stuck.converged == review(run, settings, old.scaling)[1].converged == converged
    assert "at tau = 0.8." in stuck.posterior.convergence
    assert fit.summary().r_hat.isna().equals(fit.summary().tau == 0.9)


def test_a_covariate_may_be_named_by_its_term_or_its_position(fit, table):
    posed = posing_as(fit, "y ~ bs(spread, df=4) * C(noise)", table)
    found = posed.effects("bs(spread,df=4)", by="C(noise)")
    pd.testing.assert_frame_equal(found, posed.effects("spread", by="noise"))
    posed = posing_as(fit, table.y.to_numpy(), np.c_[table.spread, table.noise == "b"])
    pd.testing.assert_frame_equal(posed.effects(0, by=1), posed.effects("x0", by="x1"))
    assert set(posed.effects(1).contrast) == {"1 - 0"}
    assert [ax.get_title() for ax in posed.plot(1)] == ["x1"]
