"""Estimates that rest on too few rows, clusters or weights: the count, the warning, the floor."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.inference import smoothing
from jqvp.inference.covariance import regularised
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.effective_size import LeastSquares
from jqvp.inference.options import read_dependence
from jqvp.inference.smoothing import Smoother
from jqvp.inference.warnings import scarce_rows

LEVELS = np.arange(1, 20) / 20
RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 2))
Y = 1 + 2 * X[:, 0] - X[:, 1] + RNG.normal(size=500)
UNEVEN = np.exp(3 * RNG.normal(size=500))
FIRM = np.arange(500) // 25


def notes(*data, levels=LEVELS, cluster=None, hac_lags=None, **weights):
    data, levels = prepare(*data, quiet=True, **weights), np.array(levels)
    dependence = read_dependence(data, cluster, hac_lags)
    return scarce_rows(data, choose_scaling(data, True, levels), levels, dependence)


def support(*data, cluster=None, **weights):
    data = prepare(*data, quiet=True, **weights)
    design = LeastSquares(data, choose_scaling(data, True, LEVELS))
    dependence = read_dependence(data, cluster)
    return SimpleNamespace(units=design.units(dependence), rows=design.rows(dependence))


def with_value(array, rows, value):
    changed = array.copy()
    changed[rows] = value
    return changed


def test_the_effective_number_is_the_plain_count_where_there_is_one():
    assert support(Y, 1.0 * (FIRM < 10)).units == pytest.approx([500, 500])
    assert support(Y, 1.0 * (FIRM < 10), cluster=FIRM).units == pytest.approx([20, 20])
    assert support(Y, 1.0 * (np.arange(500) < 4)).units[1] == pytest.approx(4, rel=0.02)
    assert support(Y, 1.0 * (FIRM < 1), cluster=FIRM).units[1] == pytest.approx(1.1, abs=0.01)
    kish = UNEVEN.sum() ** 2 / (UNEVEN**2).sum()
    assert support(Y, X, sampling_weights=UNEVEN).rows == pytest.approx(kish)


def test_frequency_weights_and_copies_count_as_what_they_are():
    rows = np.arange(50).repeat(10)
    weighted = support(Y[:50], X[:50], freq_weights=np.full(50, 10))
    np.testing.assert_allclose(weighted.units, support(Y[rows], X[rows]).units)
    clustered = support(Y[rows], X[rows], cluster=rows)
    np.testing.assert_allclose(clustered.units, weighted.units / 10)
    assert clustered.rows == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (X, {"levels": [0.001, 0.5, 0.999]}, "levels 0.001, 0.999: only 0.5 of 500"),
        (X, {"levels": [0.998]}, "level 0.998: only 1 of 500"),
        (X, {"freq_weights": 1 * (np.arange(500) < 24)}, "Keep the levels 0.11 or more"),
        (np.c_[X, FIRM == 0], {"cluster": FIRM}, "'x2' rests on an effective number of 1.1 clus"),
        (np.c_[X, FIRM == 0], {"cluster": [np.arange(500) % 25, FIRM]}, "'x2' rests on .* 1.1 c"),
        (np.c_[X, np.arange(500) < 5], {"hac_lags": 8}, "'x2' rests on .* stretches of 9"),
        (X, {"cluster": np.arange(500) % 5}, "only 5 clusters"),
        (X, {"cluster": np.maximum(np.arange(500), 400)}, r"100 clusters \(an effective .* 1.55"),
        (X, {"sampling_weights": UNEVEN, "levels": [0.5]}, "weights .* effective n of 17"),
        (X, {"sampling_weights": with_value(np.ones(500), 3, 1e6)}, "n of 1,.* row 3 alone"),
        (X, {"sampling_weights": with_value(np.ones(500), 3, 60)}, "weights .* row 3 alone"),
        (
            with_value(X, (7, 0), 9999),
            {},
            "'x0' .* Row 7, where it is 9999, has a leverage of 1.00",
        ),
        (with_value(X, (7, 1), -50), {}, "'x1' .* Row 7, where it is -50, has a leverage of 0.8"),
        (with_value(X, (slice(30), 0), 9999), {}, "'x0' .* 9999, and 29 more like it"),
        (with_value(X, (slice(20), 0), 18), {}, "'x0' .* 18, and 19 more like it"),
        (np.c_[X, np.arange(500) == 9], {}, "'x2' rests on an effective number of 1.0 rows. Row 9"),
    ],
)
def test_the_warning_names_the_cause(covariates, options, message):
    assert pd.Series(notes(Y, covariates, **options)[:1], dtype=str).str.contains(message).any()


def test_ordinary_data_stay_quiet():
    assert notes("foodexp ~ income", jqvp.datasets.engel()) == []
    assert notes(Y[:100], np.c_[X[:100], np.arange(100) < 8]) == []
    assert notes(Y[:60], np.random.default_rng(0).normal(size=(60, 200))) == []
    assert notes(Y, np.c_[X, FIRM < 10], cluster=FIRM) == []
    assert notes(Y, X, hac_lags=8, sampling_weights=np.exp(X[:, 0] / 2)) == []
    assert notes(Y[:20], X[:20], freq_weights=np.arange(20) ** 2) == []


@pytest.mark.parametrize("name", ["barro", "birthwt", "cps1988", "mroz", "us_ip_nfci", "wagepan"])
def test_real_data_stay_quiet(shared, name):
    table = pd.read_csv(shared(f"data/{name}.csv")).select_dtypes("number").dropna()
    assert notes(table.iloc[:, 0], table.iloc[:, 1:]) == []


def test_the_floor_is_the_error_of_plain_quantile_regression_only_where_rows_are_lacking():
    data, levels = prepare(Y, X), np.array([0.001, 0.05, 0.5])
    scaling = choose_scaling(data, False, levels)
    tails = np.minimum(levels, 1 - levels)
    size = LeastSquares(data, scaling).sizes(levels, tails, np.zeros(3, bool), INDEPENDENT)
    nothing = np.zeros((3, 3, 3))  # no row has any influence, and the posterior no width
    parts = regularised(nothing, nothing, nothing, size, Smoother(levels, np.arange(3)))
    floor = parts.covariance(scaling).of_lines(np.eye(3)).se
    theory = np.sqrt(levels * (1 - levels) / 500) / stats.norm.pdf(stats.norm.ppf(levels))
    np.testing.assert_allclose(floor[:, 0], theory[0], rtol=0.12)
    assert (floor[:, 1:] < 0.1 * theory[1:]).all()  # which adds under 1% to a variance


def test_a_fit_warns_first_and_widens_and_remembers(table, quick_fit, tmp_path):
    shocks = 3 * np.random.default_rng(0).normal(size=20)
    state = table.firm // 3
    table = table.assign(state=state, noise=1 * (state == 0), y=table.y + shocks[state])
    with pytest.warns(jqvp.DataWarning, match="'noise' rests on an effective number of 1.1 clus"):
        fit = quick_fit("y ~ spread + shift + noise", table, cluster="state")
    # The estimate is off by its one cluster's shock, whose standard deviation is 3.
    assert fit.summary().query("term == 'noise'").se.between(2.5, 7).all()
    fit.save(tmp_path / "fit.nc", include_data=False)
    for shown in fit, jqvp.load(tmp_path / "fit.nc"):
        assert repr(shown).count("Note: 'noise' rests on") == 1
    with pytest.warns(jqvp.DataWarning, match="only 5 clusters"):
        fit.summary(cluster=table.firm % 5)


def test_a_point_estimate_is_warned_of_too():
    with pytest.warns(jqvp.DataWarning, match="Row 7, where it is 9999"):
        jqvp.brw(Y[:100], with_value(X[:100], (7, 0), 9999), quantiles=3)


def roughness(se):
    return np.sqrt((np.diff(np.log(se), 2) ** 2).mean() / 6)


def test_smoothing_keeps_the_shape_and_takes_out_the_noise():
    z = stats.norm.ppf(LEVELS)
    truth = np.sqrt(LEVELS * (1 - LEVELS)) / stats.norm.pdf(z) * np.exp(0.4 * z)
    smoother = Smoother(LEVELS, np.zeros(19))
    np.testing.assert_allclose(smoother.errors(truth[:, None])[:, 0], truth)
    noisy = truth * np.exp(0.2 * np.random.default_rng(0).normal(size=(50, 19)))
    assert roughness(noisy) > 0.18
    assert roughness(smoother.errors(noisy.T).T) < 0.04


def test_smoothing_leaves_the_kink_at_a_tie():
    y = np.maximum(stats.norm.ppf(np.arange(1, 1000) / 1000) + 0.3, 0)
    lines = np.quantile(y, LEVELS)[:, None]
    stretches = smoothing.stretches(prepare(y, quiet=True), lines, np.zeros(19, bool))
    np.testing.assert_array_equal(stretches, lines[:, 0] > 0)
    se = np.where(stretches, 0.05, 0.001)
    steady = Smoother(LEVELS, stretches).errors(se[:, None])[:, 0]
    np.testing.assert_allclose(steady, se, rtol=0.12)
