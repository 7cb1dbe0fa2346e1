"""The path simulator and the responses, on systems whose coefficients are known."""

import jax
import numpy as np
import pytest
from scipy import stats

from jqvp.forecast.var.paths import simulate
from jqvp.forecast.var.system import System

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
SCORES = stats.norm.ppf(LEVELS)
PATHS = 20_000


def one_series(intercepts, slopes=0.0):
    """Draws (draws, levels) of y_t = intercept + slope·y_(t−1)."""
    lines = np.stack(np.broadcast_arrays(np.atleast_2d(intercepts), slopes), axis=-1)
    return System.stack(LEVELS, 1, [lines])


def run(system, start=0.0, horizon=2, **options):
    options = {"paths": PATHS, "method": "interpolate", "seed": (0,), **options}
    return simulate(system, np.array([[start]]), np.zeros((horizon, 0)), **options)[..., 0]


def test_the_tails_go_on_beyond_the_fitted_levels():
    first = run(one_series(3 + 2 * SCORES))[:, 0]
    # Levels are stratified, so the distance is at most one path's share.
    assert stats.kstest(first, stats.norm(3, 2).cdf).statistic <= 1 / PATHS + 1e-12


def test_crossing_lines_are_sorted_and_ties_kept():
    np.testing.assert_array_equal(run(one_series(SCORES[::-1])), run(one_series(SCORES)))
    tied = run(one_series([-1.0, 2.0, 2.0, 2.0, 3.0]))[:, 0]
    assert np.mean(tied == 2) == pytest.approx(0.4, abs=2 / PATHS)


def test_the_grid_method_uses_only_fitted_levels():
    values, counts = np.unique(run(one_series(SCORES), method="grid").round(12), return_counts=True)
    np.testing.assert_allclose(values, SCORES, atol=1e-12)
    assert set(counts) == {2 * PATHS // 5}


@pytest.mark.parametrize(("method", "correlation"), [("interpolate", 1), ("grid", 0)])
def test_a_path_keeps_its_posterior_draw_unless_on_the_grid(method, correlation):
    paths = run(one_series(np.array([[-100], [100]]) + SCORES), method=method)
    assert np.corrcoef(paths.T)[0, 1] == pytest.approx(correlation, abs=5 / np.sqrt(PATHS))


def test_a_scenario_fixes_some_levels_and_shares_the_other_random_numbers():
    system, start = one_series(SCORES, 0.5), 1e9 + 1  # float32 would lose the 1
    baseline = run(system, start)
    stressed = run(system, start, scenario=np.array([[0.02], [np.nan]]))
    np.testing.assert_allclose(stressed[:, 0], start / 2 + stats.norm.ppf(0.02), rtol=1e-14)
    shocks = [paths[:, 1] - paths[:, 0] / 2 for paths in (baseline, stressed)]
    np.testing.assert_allclose(*shocks, atol=1e-6)
    assert not jax.config.jax_enable_x64


def test_overflow_is_an_error():
    with pytest.raises(OverflowError, match="horizon 2"):
        run(one_series(SCORES, 1e200), start=1.0)


def test_responses_follow_the_structural_recursion_at_each_equations_own_level():
    rng = np.random.default_rng(0)
    series, lags, horizon = 3, 2, 6
    at_median, tilt = rng.normal(0, 0.3, (2, series, 1 + series * (1 + lags)))
    lines = at_median[:, None] + SCORES[:, None] * tilt[:, None]
    equations = [np.delete(lines[i], range(1 + i, 1 + series), axis=1)[None] for i in range(series)]
    levels = np.array([0.02, 0.4, 0.9])
    slopes = (at_median + stats.norm.ppf(levels)[:, None] * tilt)[:, 1:].reshape(series, -1, series)

    expected = np.zeros((lags + horizon + 1, series))
    for t in range(lags, len(expected)):
        for i in range(series):
            seen = slopes[i, 0, :i] @ expected[t, :i] + (t == lags and i == 1)
            expected[t, i] = seen + sum(slopes[i, k] @ expected[t - k] for k in (1, 2))
    found = System.stack(LEVELS, lags, equations).responses(levels[None], 1, horizon)
    np.testing.assert_allclose(found[0, 0], expected[lags:], atol=1e-12)


def test_the_largest_root_is_that_of_the_lag_polynomial():
    system = System.stack(LEVELS, 2, [np.tile([0.0, 1.5, -0.56], (1, 5, 1))])  # roots 0.8 and 0.7
    assert system.largest_root(np.array([0.5])) == pytest.approx([0.8])
