"""The smoothed fused lasso against the linear programme that it rounds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.estimators import fused, fused_lasso_lines

LEVELS = np.array([0.1, 0.15, 0.2, 0.5, 0.55, 0.9])


def objective(lines, y, X, penalty):
    residuals = y[:, None] - lines[:, 0] - X @ lines[:, 1:].T
    fusion = np.sum(penalty * np.abs(np.diff(lines[:, 1:], axis=0)))
    return np.sum(residuals * (LEVELS - (residuals < 0))) + fusion


def standardised(y, X):
    return (y - y.mean()) / y.std(), (X - X.mean(0)) / X.std(0)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalty", [0, 2, 9, 1000])
def test_it_comes_within_a_ten_thousandth_of_the_linear_programme(
    data, primal, penalty, standardize
):
    y, X = data
    each = penalty * (X.std(0) if standardize else 1)
    lines, least = primal(y, X, LEVELS, penalty=each)
    estimate = jqvp.fused_lasso(y, X, quantiles=LEVELS, penalty=penalty, standardize=standardize)
    assert 1 - 1e-9 < objective(estimate.coefficients, y, X, each) / least < 1.0001
    error = estimate.predict(sort=False) - lines[:, 0] - X @ lines[:, 1:].T
    assert np.sqrt(np.mean(error**2)) < 0.02 * y.std()


@pytest.mark.parametrize("penalty", [0, 3])
def test_nearly_collinear_covariates_and_a_close_fit_come_within_a_thousandth(
    data, primal, penalty
):
    X = data[1][:, :1] ** np.arange(1, 4)
    y = 1e4 * X[:, 0] + data[0]
    _, least = primal(y, X, LEVELS, penalty=penalty * X.std(0))
    estimate = jqvp.fused_lasso(y, X, quantiles=LEVELS, penalty=penalty)
    assert objective(estimate.coefficients, y, X, penalty * X.std(0)) / least < 1.001


def test_weights_count_as_repeated_rows(data, primal):
    (y, X), counts = data, np.arange(83) % 3
    estimate = jqvp.fused_lasso(y, X, quantiles=LEVELS, penalty=3, freq_weights=counts)
    y, X = y.repeat(counts), X.repeat(counts, 0)
    _, least = primal(y, X, LEVELS, penalty=3 * X.std(0))
    assert objective(estimate.coefficients, y, X, 3 * X.std(0)) / least < 1.0001


def test_units_and_the_size_of_a_wild_response_change_nothing_else(data):
    y, X = np.r_[100, data[0][1:]], data[1]
    expected = jqvp.fused_lasso(y, X, quantiles=LEVELS, penalty=3).predict()
    y[0] = 1e12
    changed = jqvp.fused_lasso(y * 1e-9, X * 1e9, quantiles=LEVELS, penalty=3).predict()
    assert_allclose(changed * 1e9, expected, atol=0.01)


def test_the_pure_descent_is_vmapped_over_penalties_in_float32(data, primal):
    y, X = standardised(*data)
    penalties = np.array([0, 3, 30], np.float32)
    path = jax.jit(jax.vmap(lambda penalty: fused_lasso_lines(y, X, LEVELS, penalty)))(penalties)
    assert path.dtype == np.float32
    for lines, penalty in zip(np.asarray(path), penalties, strict=True):
        assert objective(lines, y, X, penalty) / primal(y, X, LEVELS, penalty=penalty)[1] < 1.0001


def test_no_covariate_and_one_level(data):
    estimate = jqvp.fused_lasso(data[0], quantiles=1, penalty=1)
    assert_allclose(estimate.coefficients, [[np.median(data[0])]], atol=0.005)


def test_a_descent_that_has_not_settled_warns(data, monkeypatch):
    monkeypatch.setattr(fused, "_RUN_LENGTHS", (2, 4))
    with pytest.warns(jqvp.ConvergenceWarning, match="still moving after 4 steps"):
        jqvp.fused_lasso(*data, quantiles=LEVELS, penalty=1)


@pytest.mark.parametrize("penalty", [-1, np.inf, np.nan, "auto"])
def test_a_bad_penalty_is_refused(data, penalty):
    with pytest.raises((TypeError, ValueError), match="penalty must be"):
        jqvp.fused_lasso(*data, penalty=penalty)


def test_every_product_has_full_precision():
    y, X = np.ones(8, np.float32), np.ones((8, 2), np.float32)
    program = jax.jit(fused_lasso_lines).lower(y, X, np.float32([0.2, 0.8]), 1.0).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
