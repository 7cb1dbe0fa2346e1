"""The pilot fit, the sampler's units, and the warnings about a hard response."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from jqvp import DataWarning
from jqvp.data.dataset import prepare
from jqvp.data.levels import quantile_levels
from jqvp.data.scaling import choose_scaling
from jqvp.data.weights import weighted_quantile

pytestmark = pytest.mark.filterwarnings("error::jqvp.DataWarning")


def scaled(y, X=None, *, standardize=True, quantiles=19, **weights):
    dataset = prepare(y, X, **weights)
    scaling = choose_scaling(dataset, standardize, quantile_levels(quantiles))
    for note in scaling.notes:
        warnings.warn(note, DataWarning, stacklevel=1)
    return scaling, *scaling.apply(dataset)


@pytest.mark.parametrize("signal", [0, 1, 1000])
@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_the_scale_is_the_residual_spread_of_an_exact_median_regression(arrays, signal, errors):
    X = arrays[1]
    y = signal * X.sum(axis=1) + getattr(np.random.default_rng(2), errors)(size=300)
    design = np.c_[np.ones(300), X]
    dual = linprog(-y, A_eq=design.T, b_eq=np.zeros(4), bounds=(-1, 1))
    residuals = y + design @ dual.eqlin.marginals
    scaling, _, seen = scaled(y, X)
    exact = np.quantile(np.abs(residuals), 0.9, method="lower") / 1.645
    assert scaling.y_scale == pytest.approx(exact, rel=0.05)
    assert_allclose(seen, (X - X.mean(axis=0)) / X.std(axis=0))


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9), (1, -1e9)])
def test_units_change_nothing_that_the_sampler_sees(arrays, factor, shift):
    y, X = arrays
    _, y_seen, X_seen = scaled(y, X)
    for moved in [(y * factor + shift, X), (y, X * [1, factor, 1] + [0, shift, 0])]:
        _, y_moved, X_moved = scaled(*moved)
        assert_allclose(y_moved, y_seen, atol=1e-5)  # numbers near 1e9 are 1e-7 apart
        assert_allclose(X_moved, X_seen, atol=1e-5)


@pytest.mark.parametrize("standardize", [True, False])
def test_coefficients_give_the_same_lines_in_the_users_units(arrays, standardize):
    y, X = 50 + 7 * arrays[0], 3 + arrays[1] * [1, 10, 0.1]
    scaling, y_seen, X_seen = scaled(y, X, standardize=standardize)
    line = np.linalg.lstsq(np.c_[np.ones(300), X_seen], y_seen)[0]
    alpha, beta = scaling.coefficients(np.full((2, 5), line[0]), np.tile(line[1:], (2, 5, 1)))
    assert_allclose([alpha[1, 4], *beta[1, 4]], np.linalg.lstsq(np.c_[np.ones(300), X], y)[0])
    assert_allclose(X_seen.mean(axis=0), 0, atol=1e-12)
    if not standardize:
        assert_allclose(beta[0, 0], line[1:])


@given(
    st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 4)), min_size=1).filter(
        lambda pairs: any(count for _, count in pairs)
    ),
    st.sampled_from([0.5, 0.9]),
)
def test_a_weighted_quantile_is_that_of_repeated_values(pairs, level):
    values, counts = np.array(pairs).T
    expected = np.quantile(np.repeat(values, counts.astype(int)), level, method="lower")
    assert weighted_quantile(values, counts, level) == expected


@pytest.mark.parametrize("heavy", [0, 10**6], ids=["even weights", "one row outweighs the rest"])
def test_a_weighted_quantile_of_many_values_is_exact(heavy):
    random = np.random.default_rng(4)
    values, counts = random.normal(size=50_000), random.integers(0, 5, size=50_000)
    values[1], counts[1] = 5.0, heavy
    expected = np.quantile(np.repeat(values, counts), 0.9, method="lower")
    assert weighted_quantile(values, counts.astype(float), 0.9) == expected


def test_frequency_weights_equal_repeated_rows(arrays):
    y, X = arrays
    counts = np.random.default_rng(3).integers(0, 5, size=300)
    _, y_seen, X_seen = scaled(y, X, freq_weights=counts)
    _, y_long, X_long = scaled(np.repeat(y, counts), np.repeat(X, counts, axis=0))
    assert_allclose(np.repeat(np.c_[y_seen, X_seen], counts, axis=0), np.c_[y_long, X_long])


@pytest.mark.parametrize("kind", ["freq_weights", "sampling_weights"])
def test_zero_weights_equal_absent_rows_whatever_they_hold(arrays, kind):
    y, X = arrays
    weights = np.resize([0, 1, 3], 300)
    y[0], X[3, 1], present = 1e100, -1e100, weights > 0
    _, y_seen, X_seen = scaled(y, X, **{kind: weights})
    _, y_short, X_short = scaled(y[present], X[present], **{kind: weights[present]})
    assert_allclose(np.c_[y_seen, X_seen][present], np.c_[y_short, X_short])
    assert np.isfinite(np.c_[y_seen, X_seen].astype(np.float32)).all()


def test_the_pilot_leaves_out_covariates_that_could_fit_half_the_rows(arrays):
    y, X = arrays
    assert scaled(y[:7], X[:7])[0].y_scale == scaled(y[:7])[0].y_scale
    assert scaled(y[:8], X[:8], standardize=False)[0].pilot[1:].all()


@pytest.mark.parametrize("far", [1e12, -1e12])
def test_an_outlier_is_winsorised_on_its_own_side(arrays, far):
    y, X = arrays
    clean = scaled(y, X)[0]
    y[5] = far
    with pytest.warns(DataWarning, match="outliers in 1 row.*row 5.*winsorised") as caught:
        scaling, y_seen, X_seen = scaled(y, X)
    assert scaling.notes == tuple(str(warning.message) for warning in caught)
    assert scaling.y_scale == pytest.approx(clean.y_scale, rel=0.05)
    residuals = y_seen - scaling.pilot[0] - X_seen @ scaling.pilot[1:]
    assert residuals[5] == pytest.approx(np.sign(far) * 10)
    assert_array_equal(np.delete(y_seen, 5), np.delete(y - scaling.y_centre, 5) / scaling.y_scale)


def test_an_outlier_keeps_its_rank(arrays):
    y, X = arrays
    y[5], y[6] = 1e12, y[6] + 50
    with pytest.warns(DataWarning, match="outliers in 1 row"):
        scaling, y_seen, X_seen = scaled(y, X)
    residuals = y_seen - scaling.pilot[0] - X_seen @ scaling.pilot[1:]
    assert residuals[5] == pytest.approx(residuals[6])
    assert residuals[6] > 40


def test_mostly_zeros_fall_back_on_the_standard_deviation(arrays):
    y, X = np.where(np.arange(300) < 15, np.exp(arrays[0] / 4), 0), arrays[1]
    with pytest.warns(DataWarning, match="heavily tied: 95% of it equals 0"):
        assert scaled(y, X)[0].y_scale == pytest.approx(y.std())
    y[0] = 1e12
    with pytest.warns(DataWarning, match="heavily tied|outliers in 1 row"):
        assert scaled(y, X)[0].y_scale < 5 * y[1:].std()


@pytest.mark.parametrize(
    "spoil",
    [lambda y: y, lambda y: y + 1e9, np.float32, lambda y: y + (np.arange(300) < 10)],
    ids=["exact", "shifted", "float32", "all but ten rows"],
)
def test_an_exact_fit_falls_back_on_the_standard_deviation(arrays, spoil):
    X = arrays[1]
    y = spoil(X @ [1.0, 2.0, 3.0])
    with pytest.warns(DataWarning, match="exact linear function"):
        assert scaled(y, X)[0].y_scale == pytest.approx(y.std(), rel=1e-6)
