"""Hard data, all the way through the sampler. Every fit has one shape, so one compilation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.api import QuantReg

import jqvp

LEVELS = np.array([0.1, 0.5, 0.9])
OPTIONS = {"quantiles": [0.9, 0.1, 0.5], "progress": False}


def assert_same_posterior(draws, other):
    """Both runs have an ESS of 400 or more, so each bound is five Monte Carlo errors or more."""
    sd = other.std(axis=(0, 1))
    gap = draws.mean(axis=(0, 1)) - other.mean(axis=(0, 1))
    assert_allclose(gap / sd, 0, atol=5 * np.sqrt(2 / 400))
    assert_allclose(draws.std(axis=(0, 1)) / sd, 1, atol=0.3)


def lines(fit, centre=0.0):
    """Draws of the fitted quantiles at x = centre, and of the slopes."""
    height = fit.alpha + (fit.beta * centre).sum(axis=-1)
    return np.concatenate([height[..., None], fit.beta], axis=-1)


def test_levels_in_any_order_are_labelled_truly(arrays):
    y, X = arrays
    fit = jqvp.sample(y, X, **OPTIONS)
    assert fit.quantiles.tolist() == LEVELS.tolist()
    assert_allclose((y[:, None] < fit.predict(X, sort=False)).mean(axis=0), LEVELS, atol=0.03)


def test_other_units_give_the_same_fit_in_those_units(arrays):
    y, X = arrays
    plain = lines(jqvp.sample(y, X, **OPTIONS))
    x_factor, x_shift = np.array([1e9, 1e-9, 1]), np.array([0, 0, 1e9])
    for factor, shift in [(1e9, 0), (1e-9, 0), (1, 1e9)]:
        fit = jqvp.sample(y * factor + shift, X * x_factor + x_shift, **OPTIONS)
        moved = lines(fit, x_shift) - [shift, 0, 0, 0]
        assert_same_posterior(moved * [1, *x_factor] / factor, plain)


def test_one_far_y_gives_the_fit_of_an_ordinary_outlier(arrays):
    y, X = arrays
    y[0] = X[0] @ [1, 2, 3] + 10
    tame = jqvp.sample(y, X, **OPTIONS)
    y[0] = 1e12
    with pytest.warns(jqvp.DataWarning, match="outliers in 1 row"):
        far = jqvp.sample(y, X, **OPTIONS)
    assert_same_posterior(lines(far), lines(tame))
    assert_allclose(far.summary()["se"], tame.summary()["se"], rtol=0.5)
    assert "outliers" in str(far)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_code_for_gaps_spoils_no_level_that_it_does_not_reach(arrays, standardize, tmp_path):
    y, X = arrays
    y[:60] = 999999
    with pytest.warns(jqvp.DataWarning, match="999999 in 60.*reach tau = 0.9,"):
        fit = jqvp.sample(y, X, standardize=standardize, **OPTIONS)
    plain = [QuantReg(y.clip(max=50), np.c_[np.ones(300), X]).fit(tau).params for tau in (0.1, 0.5)]
    se = fit.summary()["se"].to_numpy()[:8].reshape(2, 4)
    assert fit.converged and se.max() < 0.2
    assert_allclose((fit.coefficients[:2] - plain) / se, 0, atol=2)
    fit.save(tmp_path / "fit.nc")
    for same in (fit, jqvp.load(tmp_path / "fit.nc").extend(10)):
        assert_allclose(same.coefficients[2], [999999, 0, 0, 0], atol=1e-3)


def test_a_fit_converges_beside_the_largest_float32_as_a_code(arrays):
    y, X = arrays
    y[:60] = -3.4e38
    with pytest.warns(jqvp.DataWarning, match="-3.4e\\+38 in 60"):
        fit = jqvp.sample(y, X, **OPTIONS)
    assert fit.converged and fit.coefficients[0, 0] == pytest.approx(-3.4e38)
    assert_allclose(fit.coefficients[1:, 1:], [[1, 2, 3]] * 2, atol=0.3)


def test_mostly_zeros_give_zero_where_the_level_falls_on_them(arrays):
    X = arrays[1]
    y = np.where(np.arange(300) % 5 == 0, np.linspace(10, 20, 300), 0)
    with pytest.warns(jqvp.DataWarning, match="heavily tied"):
        fit = jqvp.sample(y, X, **OPTIONS)
    assert np.isfinite(fit.summary()[["estimate", "se"]]).all().all()
    heights = fit.predict(X).mean(axis=0)
    assert_allclose(heights[:2], 0, atol=0.1)
    assert heights[2] == pytest.approx(15, abs=1)


def test_an_exact_fit_gives_its_line_at_every_level(arrays):
    X = arrays[1]
    with pytest.warns(jqvp.DataWarning, match="exact linear"):
        fit = jqvp.sample(4 + X @ [1.0, 2.0, 3.0], X, **OPTIONS)
    assert_allclose(fit.coefficients, [[4, 1, 2, 3]] * 3, atol=0.01)
    assert np.isfinite(fit.summary()["se"]).all()
