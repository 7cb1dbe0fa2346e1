"""Every standard error is √(J V J') for the one V of `vcov`, and every result answers alike."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jqvp
from jqvp.inference.covariance import student

ROW = {"spread": [3], "shift": [70], "noise": ["b"]}


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"hac_lags": 3}])
def test_every_error_comes_from_the_one_matrix(fit, options):
    V, levels, each = fit.vcov(**options).to_numpy(), np.eye(9), np.eye(4)

    def holds(table, J):
        assert_allclose(table.se, np.sqrt(np.diag(J @ V @ J.T)), rtol=1e-6)

    assert np.linalg.eigvalsh(V).min() > -1e-12 * V.max()
    holds(fit.summary(**options), np.eye(36))
    holds(fit.contrast(0.9, 0.1, debiased=False, **options), np.kron(levels[8] - levels[0], each))
    holds(fit.quantile_intervals(ROW, **options), np.kron(levels, [1, 3, 70, 1]))
    holds(fit.effects("spread", **options), np.kron(levels, each[1]))
    top, bottom = fit.coefficients[8, 1], fit.coefficients[4, 2]
    J = np.kron(levels[8], each[1]) / bottom - np.kron(levels[4], each[2]) * top / bottom**2
    holds(fit.estimate(lambda b: b.spread[0.9] / b["shift"][0.5], **options), J[None])


def test_a_file_without_its_data_has_the_whole_matrix(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    loaded = jqvp.load(tmp_path / "fit.nc")
    assert_allclose(loaded.vcov(), fit.vcov(), atol=1e-10)
    pd.testing.assert_frame_equal(loaded.contrast(0.9, 0.1), fit.contrast(0.9, 0.1))
    pd.testing.assert_frame_equal(loaded.summary(uniform=True), fit.summary(uniform=True))


@pytest.mark.parametrize("prob", [0.9, 0.95, 0.99])
def test_the_critical_value_is_students(prob):
    freedom, level = np.array([3, 5, 20, 1e6]), 0.5 + prob / 2
    assert_allclose(student(stats.norm.ppf(level), freedom), stats.t.ppf(level, freedom), rtol=0.01)


@pytest.mark.parametrize("kind", ["brw", "savs"])
def test_a_point_estimate_answers_without_errors_and_is_saved(fit, table, kind, tmp_path):
    formula = "y ~ spread + shift + noise"
    point = fit.savs() if kind == "savs" else jqvp.brw(formula, table, quantiles=9)
    lines = point.to_frame()
    assert list(point.effects("spread")) == ["tau", "term", "estimate"]
    assert_allclose(point.effects("spread").estimate, lines.spread)
    assert_allclose(point.contrast(0.9, 0.1).estimate, lines.loc[0.9] - lines.loc[0.1])
    assert (
        point.table("spread", [0.5], digits=3).to_frame().iloc[0, 0] == f"{lines.spread[0.5]:.3f}"
    )
    with pytest.raises(ValueError, match="no intervals"):
        point.contrast(0.9, 0.1, cluster="firm")
    for include_data in True, False:
        point.save(tmp_path / "point.nc", include_data)
        loaded = jqvp.load(tmp_path / "point.nc")
        pd.testing.assert_frame_equal(loaded.summary(), point.summary())
        far = {"quantiles": [0.01, 0.99]}
        pd.testing.assert_frame_equal(loaded.predict(ROW, **far), point.predict(ROW, **far))
        assert (loaded.dataset is not None) == include_data


@pytest.mark.parametrize("fitter", [jqvp.approximate, partial(jqvp.sample, progress=False)])
def test_levels_that_the_prior_does_not_tie_are_correlated_as_in_quantile_regression(fitter):
    x, y = np.random.default_rng(0).normal(size=(2, 3000))
    fit = fitter(y, x, model="independent", quantiles=5)
    low, high = np.minimum.outer(*2 * [fit.quantiles]), np.maximum.outer(*2 * [fit.quantiles])
    theory = np.sqrt(low * (1 - high) / (high * (1 - low)))
    for term in range(2):
        V = fit.vcov().to_numpy()[term::2, term::2]
        # A correlation from 3,000 rows has an error of 0.02, and the chains add as much.
        assert_allclose(V / np.sqrt(np.outer(np.diag(V), np.diag(V))), theory, atol=0.1)
