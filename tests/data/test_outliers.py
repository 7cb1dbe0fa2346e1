"""Codes for gaps and other far values, against exact quantile regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling

LEVELS = np.arange(1, 10) / 10 - 0.0123  # no level's line is a tie between two
ROW = np.arange(300)
GROUP = ROW < 60


def exact_lines(y, X, weights):
    design = np.c_[np.ones(len(y)), X]
    options = {"A_eq": design.T, "b_eq": np.zeros(design.shape[1])}
    duals = [linprog(-y, bounds=np.outer(weights, [tau - 1, tau]), **options) for tau in LEVELS]
    return -np.array([dual.eqlin.marginals for dual in duals])


SPOILT = {
    "1%": (lambda y: np.where(ROW % 100 == 0, 999999, y), "999999 in 3"),
    "12%": (lambda y: np.where(ROW % 25 < 3, 999999, y), "999999 in 36"),
    "45%, below": (lambda y: np.where(ROW % 20 < 9, -999, y), "-999 in 135"),
    "a small code": (lambda y: np.where(ROW % 5 == 0, 99, y), "99 in 60"),
    "both sides": (lambda y: np.select([ROW % 5 == 0, ROW % 5 == 1], [9999, -9999], y), "-9999"),
    "two codes": (lambda y: np.select([ROW % 9 == 0, ROW % 9 == 1], [99, 999999], y), "999999"),
    "most of a group": (lambda y: np.where(ROW < 36, 999999, y), "999999 in 36"),
    "other units": (lambda y: np.where(ROW % 5 == 0, 1e4 * y, y), "outliers in 60 rows"),
    "a vast effect": (lambda y: np.where(ROW % 8 == 0, -999, y + 1e6 * GROUP), "-999 in 38"),
}


@pytest.mark.parametrize("kind", SPOILT)
@pytest.mark.parametrize("option", ["standardize", "freq_weights", "sampling_weights"])
def test_every_level_keeps_the_line_of_plain_quantile_regression(arrays, kind, option):
    (spoil, named), X = SPOILT[kind], np.c_[arrays[1], GROUP]
    weights = {} if option == "standardize" else {option: 1 + ROW % 7}
    dataset = prepare(spoil(arrays[0]), X, **weights)
    scaling = choose_scaling(dataset, bool(weights), LEVELS)
    assert len(scaling.notes) == 1 and named in scaling.notes[0]
    assert scaling.y_scale == pytest.approx(1, abs=0.25)

    y_seen, X_seen = scaling.apply(dataset)
    assert abs(y_seen - scaling.pilot[0] - X_seen @ scaling.pilot[1:]).max() < 21
    seen = exact_lines(y_seen, X_seen, dataset.weights)
    found = np.column_stack(scaling.coefficients(seen[:, 0], seen[:, 1:]))
    plain = exact_lines(dataset.y, X, dataset.weights)
    assert_allclose(found, plain, rtol=1e-6, atol=1e-3)
    truth = np.array([0, 1, 2, 3, 1e6 * (kind == "a vast effect")])
    spoilt = abs(plain - truth).max(axis=1) > 5
    assert scaling.reached == tuple(np.flatnonzero(spoilt))
    assert all(f"{tau:.4g}" in scaling.notes[0] for tau in LEVELS[spoilt])


def test_outliers_that_reach_every_level_are_fitted_as_they_are(arrays):
    dataset = prepare(np.where(ROW < 60, 999999, arrays[0]), arrays[1])
    scaling = choose_scaling(dataset, True, np.array([0.95]))
    assert "999999 in 60" in scaling.notes[0] and "left as they are" in scaling.notes[0]
    assert_array_equal(scaling.apply(dataset)[0], (dataset.y - scaling.y_centre) / scaling.y_scale)


@pytest.mark.parametrize(("columns", "count"), [(10, 1), (45, 4), (150, 4)])
def test_outliers_that_only_an_overfitted_line_would_meet_reach_no_level(columns, count):
    random = np.random.default_rng(0)
    y, X = random.normal(size=100), random.normal(size=(100, columns))
    y[:count] = 1e12
    dataset = prepare(y, X)
    scaling = choose_scaling(dataset, True, LEVELS)
    assert scaling.reached == () and abs(scaling.apply(dataset)[0]).max() < 15


def test_a_row_with_a_dummy_of_its_own_is_no_outlier(arrays):
    dataset = prepare(arrays[0] + 1e9 * (ROW == 0), np.c_[arrays[1], ROW == 0])
    assert choose_scaling(dataset, True, LEVELS).notes == ()


def test_a_tail_with_no_gap_that_holds_nearly_all_the_loss_is_pointed_out():
    dataset = prepare(np.linspace(1e-3, 1, 1000) ** -2)
    scaling = choose_scaling(dataset, True, np.array([0.5, 0.9995]))
    assert "Most of the loss" in scaling.notes[0] and "left as they are" in scaling.notes[0]
    assert_array_equal(scaling.apply(dataset)[0], (dataset.y - scaling.y_centre) / scaling.y_scale)


GENUINE = {
    "lognormal": lambda r: r.lognormal(0, 1.5, 300),
    "t": lambda r: r.standard_t(3, 300),
    "counts": lambda r: r.poisson(2, 300),
    "a vast effect": lambda r: r.normal(size=300) + 1e6 * GROUP,
    "some zeros": lambda r: r.normal(100, 10, 300) * (r.random(300) > 0.2),
    "half zeros": lambda r: r.lognormal(5, 1, 300) * (r.random(300) > 0.48),
    "mostly zeros": lambda r: r.lognormal(5, 1, 300).round(-1) * (r.random(300) > 0.8),
}


@pytest.mark.parametrize("kind", GENUINE)
def test_genuine_tails_and_zeros_are_left_alone(arrays, kind):
    for seed in range(10):
        dataset = prepare(GENUINE[kind](np.random.default_rng(seed)), np.c_[arrays[1], GROUP])
        scaling = choose_scaling(dataset, True, LEVELS)
        assert np.isinf(scaling.winsorising.beyond).all()
        assert all("heavily tied" in note for note in scaling.notes)


def test_a_cauchy_tail_costs_no_level_its_intervals(arrays):
    for seed in range(20):
        y = arrays[0] + np.random.default_rng(seed).standard_cauchy(300)
        assert choose_scaling(prepare(y, arrays[1]), True, LEVELS).reached == ()


def test_one_huge_weight_makes_no_outliers_of_the_other_rows(arrays):
    dataset = prepare(*arrays, sampling_weights=np.where(ROW == 0, 1e6, 1))
    scaling = choose_scaling(dataset, True, LEVELS)
    assert scaling.notes == () and scaling.y_scale == pytest.approx(1, abs=0.2)


def test_the_point_estimators_name_a_code_and_withstand_it(arrays):
    y, X = np.where(ROW % 20 < 7, 999999, arrays[0]), arrays[1]
    plain = exact_lines(y, X, np.ones(300))
    for estimate, option in [(jqvp.brw, "tightness"), (jqvp.fused_lasso, "penalty")]:
        with pytest.warns(jqvp.DataWarning, match="999999 in 105"):
            found = estimate(y, X, quantiles=LEVELS, **{option: 0}).coefficients
        assert_allclose(found, plain, rtol=1e-6, atol=0.05)
