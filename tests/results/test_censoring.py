"""Fits to a censored response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.data.selection import select_rows
from jqvp.inference.hypotheses import run_tests

LEVELS = [0.02, 0.4, 0.6, 0.8]
OPTIONS = {"quantiles": LEVELS, "model": "independent", "progress": False}


def simulate(seed, rows=1000, scale=0.0):
    """The slope is 1, and about half the rows are at their floor."""
    rng = np.random.default_rng(seed)
    x, floor = rng.uniform(-2, 2, rows), rng.uniform(-0.3, 0.3, rows)
    y = np.maximum(x + (1 + scale * x) * rng.normal(size=rows), floor)
    return pd.DataFrame({"x": x, "y": y, "floor": floor})


@pytest.fixture(scope="module")
def rows():
    return simulate(0)


@pytest.fixture(scope="module")
def censored(rows):
    with pytest.warns(jqvp.DataWarning, match="Not identified.*tau = 0.02\\."):
        return jqvp.sample("y ~ x", rows, censored=("floor", None), **OPTIONS)


def test_slopes_are_found_with_the_errors_of_powells_estimator(rows, censored):
    found = censored.summary().query("term == 'x'")
    assert found.tau.tolist() == LEVELS[1:]
    assert (abs(found.estimate - 1) < 3 * found.se).all()
    z = stats.norm.ppf(found.tau)
    seen = [rows.x[rows.x + own > rows.floor] for own in z]
    information = np.array([x.var() * len(x) for x in seen]) * stats.norm.pdf(z) ** 2
    assert_allclose(found.se, np.sqrt(found.tau * (1 - found.tau) / information), rtol=0.35)
    assert "Censored below at: floor (" in repr(censored)
    assert "before censoring" in censored.effects("x").attrs["note"]


def test_predictions_keep_within_the_limits(censored):
    new = pd.DataFrame({"x": [-2.0, 2.0], "floor": [0.1, 0.0]})
    latent, options = censored.latent(), {"quantiles": [0.1, 0.9]}
    expected = latent.predict(new[["x"]], **options).clip(lower=new.floor, axis=0)
    assert_allclose(censored.predict(new, **options), expected)
    assert (expected.iloc[0] == 0.1).all()
    assert_allclose(censored.cdf(new, at=0.05), [0, latent.cdf(new, at=0.05)[1]])
    at_floor = censored.simulate(new, size=4000).eq(new.floor, axis=0).mean(axis=1)
    assert_allclose(at_floor, censored.cdf(new, at=new.floor), atol=0.02)
    assert censored.quantile_intervals(new).lower.min() == 0.1
    assert censored.scores().crps < latent.scores().crps
    for call in (lambda: censored.pdf(new, at=1), lambda: censored.predict(new[["x"]])):
        with pytest.raises(ValueError, match="latent"):
            call()


def test_an_upper_limit_mirrors_a_lower_one_in_sample_many(rows, censored):
    options = OPTIONS | {"quantiles": [1 - level for level in LEVELS], "censored": (None, "floor")}
    with pytest.warns(jqvp.DataWarning, match="tau = 0.98\\."):
        (fit,) = jqvp.sample_many("y ~ x", [-rows], **options)
    slopes = censored.summary().query("term == 'x'")
    assert (abs(fit.coefficients[::-1, 1] - slopes.estimate) < 0.3 * slopes.se).all()


@pytest.mark.parametrize("include_data", [True, False])
def test_a_saved_fit_gives_the_same_answers(rows, censored, include_data, tmp_path):
    censored.save(tmp_path / "fit.nc", include_data)
    loaded = jqvp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), censored.summary())
    assert_allclose(loaded.predict(rows), censored.predict())
    if include_data:
        assert_array_equal(loaded.extend(5).beta, censored.extend(5).beta)
        assert_allclose(loaded.test().p_value, censored.test().p_value)


def p_value(table):
    data = prepare("y ~ x", table, censored=("floor", None))
    data, levels, _ = select_rows(data, np.array([0.3, 0.6, 0.9]))
    return run_tests(data, choose_scaling(data, True, levels), levels).p_value[0]


def test_the_test_holds_its_size_and_has_power():
    assert stats.kstest([p_value(simulate(seed)) for seed in range(30)], "uniform").pvalue > 1e-3
    assert p_value(simulate(0, 3000, scale=0.45)) < 1e-3


def test_conformal_intervals_and_comparisons_are_of_the_response_as_seen(censored):
    held = simulate(1, 20)
    misses = 0
    for new in np.eye(20, dtype=bool):
        ends = censored.conformalize(held[~new]).predict_interval(held[new], 0.8)
        assert (ends.lower >= held.floor[new]).all()
        misses += not held.y[new].between(ends.lower, ends.upper).item()
    assert misses == 4
    both = jqvp.compare({"seen": censored, "latent": censored.latent()}, simulate(2))
    assert both.best() == "seen" and "Censored below at" in repr(both)
    with pytest.raises(ValueError, match="latent"):
        censored.pdf(held, at=1)
