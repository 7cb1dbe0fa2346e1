"""On a long Gaussian VAR(2), forecasts, stress tests and responses have closed forms.

Responses are compared with the truth, within their standard errors. Paths have no standard errors,
so their closed form is taken at the least-squares estimate, which shares the sample's own error.
"""

import numpy as np
import pytest
from scipy import stats

OIL = [1.0, -2.0, 0.0, 0.5]
# In forecast standard deviations. With 3,000 rows a fitted 5% quantile differs from that of least
# squares by about 0.05.
TOLERANCE = 0.2


def moments(gaussian, origin, oil, levels):
    """Each horizon's mean and sd, when the errors are fixed at the levels that are not NaN."""
    var, rows = gaussian.least_squares, list(gaussian.table.to_numpy()[origin - 1 : origin + 1, :2])
    for x, fixed in zip(oil, np.nan_to_num(stats.norm.ppf(levels)), strict=True):
        rows.append(var.step(rows[-1], rows[-2], x, var.sd * fixed))
    effects, open_variance = var.moving_average(len(oil)), np.isnan(levels) * var.sd**2
    variances = [
        sum(effects[h - k] ** 2 @ open_variance[k] for k in range(h + 1)) for h in range(len(oil))
    ]
    return np.array(rows[2:]), np.sqrt(variances)


def test_forecasts(gaussian):
    forecast = gaussian.fit.forecast(4, exog={"oil": OIL})
    mean, sd = moments(gaussian, 2999, OIL, np.full((4, 2), np.nan))
    table = forecast.to_frame([0.05, 0.5, 0.95])
    place = table["horizon"] - 1, (table["variable"] == "stress").astype(int)
    scores = (table["value"] - mean[place]) / sd[place]
    np.testing.assert_allclose(scores, stats.norm.ppf(table["tau"]), atol=TOLERANCE)

    at_risk, shortfall = forecast.growth_at_risk(0.1), forecast.expected_shortfall(0.1)
    np.testing.assert_allclose((at_risk - mean) / sd, -1.2816, atol=TOLERANCE)
    np.testing.assert_allclose((shortfall - mean) / sd, -1.7550, atol=TOLERANCE)
    chance = stats.norm.cdf(1.0, mean, sd)
    np.testing.assert_allclose(forecast.probability_below(1.0), chance, atol=0.4 * TOLERANCE)

    summed = gaussian.least_squares.moving_average(3).cumsum(axis=0)
    average_sd = np.sqrt((summed**2 @ gaussian.least_squares.sd**2).sum(axis=0)) / 4
    average = forecast.average().growth_at_risk(0.1).iloc[-1]
    np.testing.assert_allclose((average - mean.mean(axis=0)) / average_sd, -1.2816, atol=TOLERANCE)


def test_stress_test_from_inside_the_sample(gaussian):
    levels = np.array([[0.1, 0.85], [np.nan, 0.9], [0.5, np.nan], [np.nan, np.nan]])
    scenario = {"stress": [0.85, 0.9], "growth": [0.1, None, 0.5]}
    result = gaussian.fit.stress(scenario, "2008-09", horizon=4)
    origin = gaussian.table.index.get_loc("2008-09-30")
    oil = gaussian.table["oil"].iloc[origin + 1 : origin + 5]
    unit = moments(gaussian, origin, oil, np.full((4, 2), np.nan))[1]
    for forecast, fixed in [(result.stressed, levels), (result.baseline, np.nan * levels)]:
        mean, sd = moments(gaussian, origin, oil, fixed)
        assert forecast.dates.equals(oil.index)
        np.testing.assert_allclose((forecast.paths.mean(axis=0) - mean) / unit, 0, atol=TOLERANCE)
        np.testing.assert_allclose((forecast.paths.std(axis=0) - sd) / unit, 0, atol=TOLERANCE / 2)


@pytest.mark.parametrize("shock", [0, 1])
def test_responses(gaussian, shock):
    response = gaussian.fit.irf(["growth", "stress"][shock], 8)
    assert response.size == pytest.approx(gaussian.truth.sd[shock], rel=0.05)
    table = response.to_frame()
    place = table["horizon"], (table["variable"] == "stress").astype(int), shock
    error = table["value"] - response.size * gaussian.truth.moving_average(8)[place]
    assert (error.abs() <= 4.5 * table["se"] + 1e-12).all()
    assert table["se"].max() < 0.07 * response.size


def test_calibrated_bands_have_the_width_that_theory_gives(gaussian):
    # One period on, growth answers a unit of stress by its own slope on lagged stress.
    data = gaussian.fit.equations["growth"].dataset
    centred, j = data.X - data.X.mean(axis=0), data.design.terms.index("stress_lag1")
    least_squares = gaussian.truth.sd[0] * np.sqrt(np.linalg.inv(centred.T @ centred)[j, j])
    calibrated, raw = (
        gaussian.fit.irf("stress", 1, size=1, quantiles=[0.5], intervals=kind).to_frame()["se"][1]
        for kind in ("calibrated", "posterior")
    )
    # Pooling levels lies between least squares and one median regression, at 1.25 times that.
    # The jackknife's own error is about 7% with these 1,200 draws.
    assert 0.8 < calibrated / least_squares < 1.5
    assert raw < 0.75 * calibrated


def test_the_largest_root(gaussian):
    var = gaussian.least_squares
    roots = np.linalg.eigvals(np.vstack([var.impact @ var.lines[:, 1:5], np.eye(2, 4)]))
    assert gaussian.fit.largest_root == pytest.approx(np.abs(roots).max(), abs=0.03)
