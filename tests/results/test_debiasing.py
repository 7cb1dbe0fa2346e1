"""Debiased answers are those of plain quantile regression, and shrunk ones allow for the gap."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri
from statsmodels.regression.quantile_regression import QuantReg

import jqvp

FORMULA = "y ~ spread + shift + noise"


def test_they_are_plain_quantile_regression_for_any_engine_and_model(fit, table):
    found = fit.summary(debiased=True)
    plain = QuantReg.from_formula(FORMULA, table)
    expected = np.ravel([plain.fit(tau).params[["Intercept", *fit.terms]] for tau in fit.quantiles])
    # A posterior mean is not the mode, from which it differs by about T^(-1/4) of an error.
    assert np.sqrt((((found.estimate - expected) / found.se) ** 2).mean()) < 0.3
    other = jqvp.approximate(FORMULA, table, model="horseshoe", quantiles=9).summary(debiased=True)
    pd.testing.assert_frame_equal(found, other)


def test_every_answer_takes_them(fit):
    lines = fit.summary(debiased=True).pivot(index="tau", columns="term", values="estimate")
    assert_allclose(fit.effects("spread", debiased=True).estimate, lines.spread)
    assert_allclose(fit.estimate(lambda b: b.spread, debiased=True).estimate, lines.spread)
    cell = fit.table("spread", [0.9], digits=4, debiased=True).to_frame().iloc[0, 0]
    assert cell == f"{lines.spread[0.9]:.4f}"
    (panel,) = fit.plot("spread", debiased=True)
    assert_allclose(panel.lines[0].get_ydata(), lines.spread)
    assert panel.figure.get_suptitle().startswith("Debiased")
    assert fit.plot("spread")[0].figure.get_suptitle().startswith("Shrunk")

    found, own = fit.contrast(0.9, 0.1).set_index("term"), fit.to_frame()
    assert_allclose(found.estimate, (lines.loc[0.9] - lines.loc[0.1])[found.index])
    assert_allclose(found.shrunk, own.loc[0.9] - own.loc[0.1])
    assert_allclose(fit.contrast(0.9, 0.1, debiased=False).estimate, found.shrunk)


def test_a_composite_fit_keeps_its_zeros(table):
    found = jqvp.approximate(FORMULA, table, model="composite").contrast(0.9, 0.1)[1:]
    assert_allclose(found[["estimate", "se", "shrunk"]], 0, atol=1e-12)


def test_a_term_that_shrinkage_moves_far_is_pointed_out(table):
    fit = jqvp.approximate(FORMULA, table, prior=jqvp.Prior(normal={"shift": (0.4, 0.001)}))
    for shown in fit, fit.summary(), fit.table(), fit.effects("shift"):
        assert "Debiased, 'shift' is 0." in " ".join(repr(shown).split())
    assert "Debiased, 'shift' is 0." in fit.plot()[0].figure.get_suptitle()
    assert "'shift'" not in repr(fit.effects("spread"))
    found = fit.summary().query("term == 'shift'")
    assert ((found.lower < 0.5) & (found.upper > 0.5)).all()
    assert "hrunk" not in repr(jqvp.approximate(FORMULA, table, model="independent").summary())


def test_an_older_file_without_its_data_says_that_it_has_none():
    fit = jqvp.load(Path(__file__).parent / "format1" / "without_data.nc")
    with pytest.raises(ValueError, match="earlier release"):
        fit.summary(debiased=True)


def test_a_modest_contrast_is_covered():
    """Of 2 standard errors, which the prior all but removes. A coverage has an error of 0.03."""
    rng, truth, found = np.random.default_rng(0), 0.1 * 2 * ndtri(0.9), []
    for _ in range(100):
        X = rng.uniform(-1.7, 1.7, size=(300, 2))
        fit = jqvp.approximate((1 + 0.1 * X[:, 0]) * rng.normal(size=300), X, quantiles=9)
        found.append(fit.contrast(0.9, 0.1).iloc[1, 1:].astype(float))
    found = pd.DataFrame(found)
    assert ((found.lower < truth) & (truth < found.upper)).mean() > 0.9 - 3 * 0.03
    assert abs(found.estimate.mean() - truth) < 3 * found.estimate.sem()
    assert found.shrunk.mean() < truth - 3 * found.shrunk.sem()


def test_a_short_panel_is_corrected_by_default():
    rng, group = np.random.default_rng(0), np.arange(5000) // 5
    x = rng.uniform(0, 2, 5000)
    effects = rng.normal(size=1000)[group]
    y = effects + (1 + x) * rng.normal(size=5000)
    table, truth = pd.DataFrame({"y": y, "x": x, "g": group}), 2 * ndtri(0.9)
    fit = jqvp.approximate("y ~ x | g", table, quantiles=9)
    plain = jqvp.approximate("y ~ x | g", table, quantiles=9, split_panel=False)
    good, bad = (one.contrast(0.9, 0.1).iloc[1] for one in (fit, plain))
    assert abs(good.estimate - truth) < 3 * good.se and bad.estimate < truth - 3 * bad.se
    assert "understated" in repr(plain.summary()) and "understated" not in repr(fit)
    assert_allclose(plain.split_panel().coefficients, fit.coefficients)
    assert fit.split_panel() is fit
    shuffled = jqvp.approximate("y ~ x | g", table.sample(frac=1, random_state=0), quantiles=9)
    assert_allclose(shuffled.coefficients, fit.coefficients, atol=1e-6)

    later = effects + (1 + x) * rng.normal(size=5000)
    shares = (later[:, None] < fit.predict(table).to_numpy()).mean(axis=0)
    assert_allclose(shares, fit.quantiles, atol=0.025)  # of 1,000 groups; three errors
