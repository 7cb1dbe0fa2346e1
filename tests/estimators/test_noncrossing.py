"""BRW against its primal programme and against plain quantile regression."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jqvp

LEVELS = np.array([0.1, 0.15, 0.2, 0.5, 0.55, 0.9])


def corners(X):
    return np.array(list(product(*zip(X.min(0), X.max(0), strict=True))))


@pytest.mark.parametrize("tightness", [0, 0.4, 1, 3])
def test_it_solves_the_primal_programme(data, primal, tightness):
    y, X = data
    box = 2 * (X - X.min(0)) / np.ptp(X, axis=0) - 1
    lines, _ = primal(y, box, LEVELS, tightness=tightness)
    estimate = jqvp.brw(y, X, quantiles=LEVELS, tightness=tightness)
    assert_allclose(estimate.predict(sort=False), lines[:, 0] + box @ lines[:, 1:].T, atol=1e-6)


def test_it_is_plain_quantile_regression_where_no_constraint_binds():
    from statsmodels.regression.quantile_regression import QuantReg

    engel, levels = jqvp.datasets.engel(), [0.1, 0.5, 0.9]
    model = QuantReg.from_formula("foodexp ~ income", engel)
    plain = np.array([model.fit(q=level, p_tol=1e-9).params for level in levels])
    ends = [[1, engel["income"].min()], [1, engel["income"].max()]]
    assert (np.diff(ends @ plain.T) > 0).all()
    estimate = jqvp.brw("foodexp ~ income", engel, quantiles=levels)
    assert_allclose(estimate.coefficients, plain, rtol=1e-5)


def test_lines_never_cross_in_the_bounding_box_though_free_ones_do(data):
    y, X = data
    assert jqvp.brw(y, X, quantiles=39).crossing(corners(X)) == 0
    assert jqvp.brw(y, X, quantiles=39, tightness=0).crossing(corners(X)) > 0.2


@pytest.mark.parametrize("tightness", [1e6, 1e12, np.inf])
def test_great_tightness_gives_the_composite_fit(data, primal, tightness):
    lines, _ = primal(*data, LEVELS, penalty=1e6)
    estimate = jqvp.brw(*data, quantiles=LEVELS, tightness=tightness)
    assert_allclose(estimate.coefficients, lines, atol=1e-3)


def test_weights_count_as_repeated_rows_and_a_zero_does_not_widen_the_box(data):
    y, X = data[0], data[1].copy()
    counts = np.arange(len(y)) % 3
    X[0] = 1e4
    repeated = jqvp.brw(y.repeat(counts), X.repeat(counts, 0), quantiles=[0.11, 0.17, 0.6])
    for weights in {"freq_weights": counts}, {"sampling_weights": counts / 7}:
        weighted = jqvp.brw(y, X, quantiles=[0.11, 0.17, 0.6], **weights)
        assert_allclose(weighted.coefficients, repeated.coefficients, atol=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_change_nothing_else(data, factor, shift):
    y, X = data
    expected = jqvp.brw(y, X, quantiles=LEVELS).predict()
    in_new_y = jqvp.brw(y * factor + shift, X, quantiles=LEVELS).predict()
    assert_allclose((in_new_y - shift) / factor, expected, atol=1e-4)
    assert_allclose(
        jqvp.brw(y, X * factor + shift, quantiles=LEVELS).predict(), expected, atol=1e-3
    )


def test_only_the_side_of_a_wild_response_matters(data):
    y, X = data
    far, extreme = (jqvp.brw(np.r_[first, y[1:]], X, quantiles=LEVELS) for first in (100, 1e12))
    assert_allclose(extreme.coefficients, far.coefficients, atol=1e-6)


def test_edge_shapes(data, primal):
    y, X = data
    alone = jqvp.brw(y, quantiles=LEVELS).coefficients[:, 0]
    assert_allclose(alone, np.quantile(y, LEVELS, method="inverted_cdf"))
    assert_allclose(jqvp.brw(y, X, quantiles=1).coefficients, primal(y, X, [0.5])[0], atol=1e-6)
    exact = jqvp.brw(2 + X @ [1, 2, 3], X, quantiles=3)
    assert_allclose(exact.coefficients, [[2, 1, 2, 3]] * 3, atol=1e-5)


def test_it_predicts_scores_and_prints_like_a_fit(data):
    table = pd.DataFrame(data[1], columns=["a", "b", "c"]).assign(y=data[0])
    estimate = jqvp.brw("y ~ a + b + c", table, quantiles=[0.9, 0.1])
    predicted = estimate.predict(table[["c", "b", "a"]])
    residuals = table[["y"]].to_numpy() - predicted.to_numpy()
    assert estimate.scores(table)["crps"] == pytest.approx(
        np.mean(residuals * ([0.1, 0.9] - (residuals < 0).astype(float)))
    )
    assert estimate.summary().iloc[5].tolist() == [0.9, "a", estimate.coefficients[1, 1]]
    assert "tightness 1" in repr(estimate)


@pytest.mark.parametrize("tightness", [-1, np.nan, "1", [1, 2], None])
def test_a_bad_tightness_is_refused(data, tightness):
    with pytest.raises((TypeError, ValueError), match="tightness must be"):
        jqvp.brw(*data, tightness=tightness)
