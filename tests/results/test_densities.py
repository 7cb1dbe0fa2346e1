"""Smooth densities, against distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jqvp
from jqvp.results.prediction.densities import METHODS, density

LEVELS = np.arange(1, 20) / 20


def peaks(found, y):
    heights = found.pdf(y)
    return ((heights[:, 1:-1] > heights[:, :-2]) & (heights[:, 1:-1] >= heights[:, 2:])).sum(axis=1)


def sample_quantiles(samples):
    return np.quantile(samples, LEVELS, axis=1).T


@pytest.mark.parametrize("levels", [LEVELS, [0.1, 0.5, 0.9], [0.2, 0.7], [0.9, 0.95, 0.99]])
def test_a_normal_distribution_is_recovered_from_any_levels(levels):
    truth, y = stats.norm(1e6, 1e-2), 1e6 + 1e-2 * np.linspace(-4, 4, 9)
    found = density(truth.ppf(levels)[None], np.array(levels))
    assert_allclose(found.pdf(y)[0], truth.pdf(y), rtol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_heavy_tails_go_on_beyond_the_levels(method):
    """At 10, the tails of `cdf`'s interpolation have a thousandth of the true density."""
    truth, y = stats.t(3), np.array([-10, -3, 0, 3, 10])
    found = density(truth.ppf(LEVELS)[None], LEVELS, method)
    assert_allclose(found.pdf(y)[0], truth.pdf(y), rtol=0.15)
    assert_allclose(found.expected_shortfall(0.05), truth.expect(ub=truth.ppf(0.05)) / 0.05, 0.05)


def test_the_skew_t_is_found_from_its_quantiles():
    def pdf(y, location=2, scale=3, slant=-1.7, df=4.4):
        x = (y - location) / scale
        tilt = stats.t.cdf(slant * x * np.sqrt((df + 1) / (df + x**2)), df + 1)
        return 2 / scale * stats.t.pdf(x, df) * tilt

    levels, y = np.array([0.05, 0.25, 0.75, 0.95]), np.linspace(-300, 100, 40_001)
    values = np.interp(levels, integrate.cumulative_trapezoid(pdf(y), y, initial=0), y)
    shown = np.linspace(-15, 6, 8)
    assert_allclose(density(values[None], levels, "skew-t").pdf(shown)[0], pdf(shown), rtol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_all_answers_are_of_one_distribution_that_integrates_to_one(method):
    rng = np.random.default_rng(0)
    samples = [rng.standard_t(2, 80), rng.exponential(size=80), rng.random(80)]
    samples.append(rng.normal(size=80) + rng.choice([-3, 3], 80))
    found = density(sample_quantiles(np.array(samples)), LEVELS, method, rows=300)
    y = np.sinh(np.linspace(-12, 12, 60_001))
    heights = found.pdf(y)
    mass = integrate.cumulative_trapezoid(heights, y, initial=0)
    assert_allclose(mass[:, -1], 1, atol=1e-3)
    assert_allclose(mass, found.cdf(y), atol=1e-3)
    edge = found.quantile([0.1])
    assert_allclose(found.cdf(edge), 0.1)
    shortfall = edge[:, 0] - np.trapezoid(heights * np.maximum(edge - y, 0), y) / 0.1
    assert_allclose(found.expected_shortfall(0.1), shortfall, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("rows", [40, 300, 3000])
def test_noise_makes_no_second_peak(rows):
    rng, size = np.random.default_rng(rows), (40, rows)
    samples = np.r_[rng.normal(size=size), rng.standard_t(3, size), rng.gamma(2, size=size)]
    found = density(sample_quantiles(samples), LEVELS, rows=rows)
    assert (peaks(found, np.linspace(-8, 10, 2001)) == 1).mean() >= 0.95


def test_a_second_peak_needs_evidence():
    def cdf(y):
        return (stats.norm.cdf(y, -2) + stats.norm.cdf(y, 2)) / 2

    values = np.array([[optimize.brentq(lambda y, t=t: cdf(y) - t, -9, 9) for t in LEVELS]])
    y = np.linspace(-6, 6, 1000)
    assert [peaks(density(values, LEVELS, rows=rows), y)[0] for rows in (20, 500)] == [1, 2]


def test_a_fit_gives_them_by_row_or_on_a_grid(fit, table, tmp_path):
    new = table.iloc[:3].assign(spread=[0.5, 3.5, np.nan])
    grid = np.linspace(-20, 80, 201)
    found = fit.pdf(new, grid=grid)
    assert found.index.equals(new.index) and found.columns.equals(pd.Index(grid))
    assert found.iloc[2].isna().all()
    truth = stats.norm(0.5 * new[["shift"]].to_numpy(), 1 + new[["spread"]].to_numpy()).pdf(grid)
    assert np.trapezoid(np.abs(found - truth)[:2], grid).max() < 0.3
    assert_allclose(fit.pdf(new, at=grid[[90, 95, 99]]), np.diag(found.iloc[:, [90, 95, 99]]))
    for method in "interpolated", *METHODS:
        chances = fit.cdf(new, grid=grid, method=method)
        assert_allclose(chances[25.0], fit.cdf(new, at=25, method=method))
        assert_allclose(fit.cdf(new, at=fit.predict(new)[0.3], method=method)[:2], 0.3, atol=0.04)
    fit.save(tmp_path / "fit.nc", include_data=False)
    pd.testing.assert_frame_equal(jqvp.load(tmp_path / "fit.nc").pdf(new, grid=grid), found)


def test_the_plot_shows_the_density_under_each_date(fit, table):
    ax = fit.plot_density(table.iloc[:2])
    assert [text.get_text() for text in ax.get_legend().texts] == ["1970-01-01", "1970-02-01"]
    y, heights = ax.lines[1].get_data()
    assert_allclose(heights, fit.pdf(table.iloc[1:2], grid=y).iloc[0])
    assert np.trapezoid(heights, y) > 0.98


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.pdf(), "at is missing"),
        (lambda fit: fit.pdf(at=1, grid=[1]), "not both"),
        (lambda fit: fit.pdf(grid=100), "list of values"),
        (lambda fit: fit.pdf(at=1, method="kernel"), "'smooth' or 'skew-t'"),
        (lambda fit: fit.cdf(at=1, method="kernel"), "'interpolated'"),
        (lambda fit: fit.plot_density(), "at most 10"),
        (lambda fit: density(np.ones((1, 19)), LEVELS), "all equal"),
        (lambda fit: density(np.ones((1, 1)), np.array([0.5])), "One quantile"),
    ],
)
def test_bad_input_is_refused(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit)
