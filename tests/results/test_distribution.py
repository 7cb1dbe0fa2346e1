"""Scores and the interpolated distribution, against SciPy and by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jqvp.results.prediction import distribution, scores

LEVELS = np.array([0.05, 0.2, 0.5, 0.6, 0.9])
SKEWED = stats.lognorm(0.7).ppf(LEVELS)


def test_a_normal_distribution_is_recovered_exactly_tails_included():
    values, z = stats.norm(3, 2).ppf(LEVELS), np.linspace(-4, 4, 17)
    np.testing.assert_allclose(
        distribution.value_at_score(values, LEVELS, z), 3 + 2 * z, atol=1e-12
    )
    np.testing.assert_allclose(distribution.cdf(values, LEVELS, 3 + 2 * z), stats.norm.cdf(z))


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.33, 0.6, 0.99])
def test_shortfall_is_the_integral_of_the_quantile_function(tau):
    def weighted(z):
        return distribution.value_at_score(SKEWED, LEVELS, z) * stats.norm.pdf(z)

    kinks = stats.norm.ppf(LEVELS[tau > LEVELS])
    integral, _ = integrate.quad(weighted, -10, stats.norm.ppf(tau), points=kinks)
    assert distribution.expected_shortfall(SKEWED, LEVELS, tau) == pytest.approx(integral / tau)


@given(st.lists(st.floats(0.01, 10), min_size=5, max_size=5), st.floats(-4, 4))
def test_the_cdf_inverts_the_quantile_function(steps, z):
    values = np.cumsum(steps)
    y = distribution.value_at_score(values, LEVELS, z)
    assert distribution.cdf(values, LEVELS, y) == pytest.approx(stats.norm.cdf(z))


def test_tied_quantiles_are_a_point_mass():
    values = np.array([0.0, 0.0, 0.0, 1.0, 1.0])
    found = distribution.cdf(values, LEVELS, np.array([-np.inf, -1e-9, 0, 1, 2, np.nan]))
    np.testing.assert_allclose(found, [0, 0, 0.5, 1, 1, np.nan])


def test_one_level_is_no_distribution():
    with pytest.raises(ValueError, match="One quantile"):
        distribution.cdf(np.ones(1), np.array([0.5]), 0.0)


def test_scores_by_hand():
    levels = np.array([0.1, 0.5])
    losses = scores.pinball(np.array([1.0]), np.array([[3.0, 0.0]]), levels)
    np.testing.assert_allclose(losses, [[1.8, 0.5]])
    expected = {"crps": 1.15, "centre": 0.1435, "left": 0.7915, "right": 0.0715}
    assert scores.weighted_scores(losses[0], levels) == pytest.approx(expected)


def test_crps_is_half_the_usual_one():
    levels = (np.arange(2000) + 0.5) / 2000
    losses = scores.pinball(0.0, stats.norm.ppf(levels), levels)
    usual = 2 * stats.norm.pdf(0) - np.pi**-0.5
    assert scores.weighted_scores(losses, levels)["crps"] == pytest.approx(usual / 2, rel=1e-4)


def test_crossing_counts_the_values_that_sorting_moves():
    fitted = np.array([[1, 2, 2, 3], [2, 1, 3, 4]])
    assert scores.crossing_incidence(fitted) == 0.25
    assert scores.crossing_incidence(fitted, np.array([1, 3])) == 0.375
