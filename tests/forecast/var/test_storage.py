"""Saving and loading a VAR."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jqvp


def assert_same(first, second, **options):
    forecasts = [fit.forecast(4, paths=500, **options).to_frame() for fit in (first, second)]
    pd.testing.assert_frame_equal(*forecasts, check_exact=True)


def test_a_loaded_fit_answers_and_extends_as_before(gaussian, tmp_path):
    fit = gaussian.fit
    fit.save(tmp_path / "var.nc")
    loaded = jqvp.load(tmp_path / "var.nc")
    assert repr(loaded) == repr(fit)
    assert_same(loaded, fit, start="2008-09")
    pd.testing.assert_frame_equal(*(f.irf("stress", 2).to_frame() for f in (loaded, fit)))
    assert_same(loaded.extend(10), fit.extend(10), exog={"oil": 0})


def test_without_data_only_the_last_lags_are_kept(gaussian, tmp_path):
    fit = gaussian.fit
    fit.save(tmp_path / "var.nc", include_data=False)
    loaded = jqvp.load(tmp_path / "var.nc")
    assert np.isfinite(loaded._series.values).sum() == 4 and "without its data" in repr(loaded)
    assert_same(loaded, fit, exog={"oil": 0})
    raw = [f.irf("stress", 2, intervals="posterior").to_frame() for f in (loaded, fit)]
    pd.testing.assert_frame_equal(*raw)
    with pytest.raises(ValueError, match="include_data=False"):
        loaded.irf("stress")
    with pytest.raises(ValueError, match="include_data=False"):
        loaded.forecast(4, start="2008-09")


@pytest.mark.parametrize(
    ("index", "include_data"),
    [
        (pd.period_range("2000Q1", periods=60, freq="Q-MAR"), True),
        (pd.date_range("2020-01-01", periods=60, freq="B", tz="Europe/Berlin"), False),
        (pd.RangeIndex(60), True),
    ],
)
def test_brw_with_any_dates_and_names(gaussian, tmp_path, index, include_data):
    table = gaussian.table.iloc[-60:, :2].set_axis(index).set_axis(["PIB réel", "a/b (%)"], axis=1)
    fit = jqvp.qvar(table, model="brw", quantiles=9, tightness=2)
    fit.save(tmp_path / "var.nc", include_data)
    loaded = jqvp.load(tmp_path / "var.nc")
    assert_same(loaded, fit)
    assert repr(loaded.irf("a/b (%)")) == repr(fit.irf("a/b (%)"))
    assert "tightness 2" in repr(loaded)


def test_format_version_1_still_loads():
    fit = jqvp.load(Path(__file__).with_name("qvar_format_1.nc"))
    macro = jqvp.datasets.us_macro().loc["2000":]
    assert "gdp_growth -> infl" in repr(fit) and "Exogenous: tbilrate" in repr(fit)
    equation = fit.equations["infl"]
    assert equation.terms == ["gdp_growth", "gdp_growth_lag1", "infl_lag1", "tbilrate"]
    assert equation.predict().index.equals(macro.index[1:])
    median_line = [1.81620024, 0.2312467, 0.04005585, -0.02598582, 0.08235943]
    np.testing.assert_allclose(equation.coefficients[1], median_line, rtol=1e-6)
    np.testing.assert_allclose(fit.irf("infl", 1).size, 2.60182566, rtol=1e-6)
    assert list(fit.forecast(1, exog={"tbilrate": 0}, paths=500).dates) == [pd.Period("2009Q4")]


def test_format_version_3_holds_the_assumptions(tmp_path):
    fit = jqvp.load(Path(__file__).with_name("qvar_format_3.nc"))
    lowest = [-0.12055937, 1, 0, -0.14743194, 0, -0.01268926, 0.98572345]
    np.testing.assert_allclose(fit.to_frame()[0.25], lowest, atol=1e-8)
    assert "asis+savs" in repr(fit) and "Fixed at zero for tbilrate: unemp." in repr(fit)
    fit.save(tmp_path / "var.nc")
    assert repr(jqvp.load(tmp_path / "var.nc")) == repr(fit)
