"""Responses of the forecast's quantiles, scenarios in values, and plots of explosive responses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jqvp
from jqvp.engines.estimate import Point, WithoutData
from jqvp.forecast.var.estimation import Equation
from jqvp.forecast.var.impulses import stretched

CALM = {"oil": 0}


def known(*equations):
    """A VAR(1) with these coefficients, each a function of Φ⁻¹(τ), whose last row is all ones."""
    values = np.r_[np.random.default_rng(0).normal(size=(30, 2)), np.ones((1, 2))]
    fit = jqvp.qvar(pd.DataFrame(values, columns=["a", "b"]), model="brw", quantiles=9)
    z, parts = stats.norm.ppf(fit.quantiles), (fit._estimator, fit._series)
    lines = [
        jqvp.PointEstimate(
            Point(
                WithoutData(old.design, 0),
                fit.quantiles,
                np.stack(np.broadcast_arrays(*new(z)), axis=1),
            )
        )
        for old, new in zip(fit.equations.values(), equations, strict=True)
    ]
    equations = [Equation(*parts, i, one) for i, one in enumerate(lines)]
    return jqvp.VarFit(*parts[::-1], equations, np.ones(2))


pytestmark = pytest.mark.filterwarnings("ignore::jqvp.DataWarning")


def test_a_shock_to_the_spread_moves_the_tails_apart():
    # a = (1 + b_lag/2)·z, and b = 0.8·b_lag exactly. So a's quantile moves by 0.8^(h−1)·z/2.
    fit = known(lambda z: [z, 0, z / 2], lambda z: [0 * z, 0, 0, 0.8])
    response = fit.forecast_irf("b", 3, quantiles=[0.05, 0.5, 0.9])
    a, b = response.to_frame()["value"].to_numpy().reshape(2, 4, 3)
    z = stats.norm.ppf([0.05, 0.5, 0.9])
    np.testing.assert_allclose(a, np.outer([0, 1, 0.8, 0.64], z / 2), atol=1e-3)
    np.testing.assert_allclose(b, np.outer(0.8 ** np.arange(4), [1, 1, 1]), atol=1e-12)
    assert "quantile of the forecast" in repr(response)
    assert "forecast from 30" in response.plot()[0].get_title()


def test_in_a_gaussian_var_every_quantile_moves_as_the_mean(gaussian):
    table = gaussian.fit.forecast_irf("growth", 3, size=1, exog=CALM, paths=10_000).to_frame()
    place = table["horizon"], (table["variable"] == "stress").astype(int), 0
    error = table["value"] - gaussian.truth.moving_average(3)[place]
    assert (error.abs() <= 4.5 * table["se"] + 1e-12).all()
    last = table.iloc[-1]
    assert last["upper"] - last["value"] > 1.001 * (last["value"] - last["lower"]) > 0
    # With constant slopes it is the same quantity as the response at a held level.
    held = gaussian.fit.irf("growth", 3, size=1).to_frame()
    ratio = (table["se"] / held["se"])[(table["tau"] == 0.5) & (table["horizon"] > 0)]
    assert ratio.median() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outer_end_of_a_band_is_the_response_at_the_end_of_the_roots_band(sign):
    h = np.arange(13.0)[None, :, None]
    estimate, half = sign * 0.7**h, 0.1 * h * 0.7 ** (h - 1)  # of a root 0.7 ± 0.1
    inner, outer = stretched(estimate, half, np.array([[0.7]]), 200)[::sign]
    np.testing.assert_allclose(outer, sign * (0.8 * 1.02) ** h)
    np.testing.assert_allclose(inner[:, :7], (estimate - sign * half)[:, :7])
    wide = stretched(estimate, 3 * half, np.array([[0.7]]), 20)
    assert np.abs(wide).max() == pytest.approx(1)
    at_a_unit_root = stretched(estimate, half, np.array([[1.0]]), 200)
    np.testing.assert_allclose(at_a_unit_root, [estimate - half, estimate + half], atol=1e-6)


def test_a_value_takes_the_place_of_its_equation():
    fit = known(lambda z: [z, 0.5, -0.3], lambda z: [z, 0.4, 0, 0.8])
    result = fit.stress({"a": [None, 0.5]}, values={"a": [-3], "b": [None, 2.5]}, horizon=4)
    paths, plain = result.stressed.paths, result.baseline.paths
    np.testing.assert_array_equal(paths[:, 0, 0], -3)
    np.testing.assert_allclose(paths[:, 0, 1], plain[:, 0, 1] + 0.4 * (-3 - plain[:, 0, 0]))
    np.testing.assert_allclose(paths[:, 1, 0], -1.5 - 0.3 * paths[:, 0, 1], atol=1e-12)
    np.testing.assert_array_equal(paths[:, 1, 1], 2.5)
    moved = paths - plain
    np.testing.assert_allclose(moved[:, 2, 0], moved[:, 1] @ [0.5, -0.3], atol=1e-12)
    np.testing.assert_array_equal(result.values["b"], [np.nan, 2.5, np.nan, np.nan])
    assert "Levels of a: open, 0.5" in repr(result) and "Values of a: -3, open" in repr(result)


def test_values_in_every_form(gaussian):
    fit, options = gaussian.fit, {"paths": 500, "horizon": 4}
    dated = fit.stress({"growth": {"2008-11": 0.1}}, values={"stress": {"2008-10": 2}}, **options)
    assert dated.values["stress"]["2008-10-31"] == 2 and dated.scenario["growth"].iloc[1] == 0.1
    held = fit.stress({"growth": [0.1] * 4}, "2008-09", values={"stress": 2}, paths=500)
    assert held.values["stress"].tolist() == [2] * 4
    for arguments, cause in [
        ({"scenario": {"stress": [2, 2.5]}}, "pass them as values="),
        ({"scenario": {"stress": 0.9}, "values": {"stress": [None, 1]}}, "both.*2020-02-29"),
        ({"values": {"stress": [np.inf]}}, "infinite"),
        ({"values": {"oil": [1]}}, "'oil', which is not a series"),
        ({}, "empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit.stress(**arguments, exog=CALM)


def test_an_explosive_line_does_not_flatten_its_panel():
    fit = known(lambda z: [z, 0.5, 0], lambda z: [z, 0, 0, 0.9 + 0.25 * z])
    response = fit.irf("b")
    peak = response.to_frame()["value"].max()
    assert peak == pytest.approx((0.9 + 0.25 * stats.norm.ppf(0.9)) ** 30)
    for (panel,) in (response.plot("b"), response.plot("b", horizons=[1, 30])):
        assert 1 < panel.get_ylim()[1] < 2.5
        assert [text.get_text() for text in panel.texts] == [f"↑ to {peak:.3g}"]
    assert response.plot_surface("b")[0].collections[0].get_clim()[1] < 2.5
    (alone,) = response.plot("b", quantiles=0.9)
    assert alone.get_ylim()[1] > peak
