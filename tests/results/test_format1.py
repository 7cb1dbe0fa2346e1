"""Files of format 1 must load for good. Never make them anew: add a folder for a new format."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jqvp
from jqvp.results.intervals import assuming

FOLDER = Path(__file__).with_name("format1")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NEW = pd.DataFrame(EXPECTED["new"])


@pytest.mark.parametrize("name", ["with_data.nc", "without_data.nc"])
def test_it_predicts_and_summarises(name):
    fit = jqvp.load(FOLDER / name)
    assert fit.terms == EXPECTED["terms"]
    np.testing.assert_allclose(np.ravel(fit.predict(NEW)), EXPECTED["predict"])
    assert fit.scores(NEW).crps == pytest.approx(EXPECTED["crps"])
    np.testing.assert_allclose(fit.summary().estimate, EXPECTED["estimate"])


def test_without_its_data_it_keeps_its_standard_errors():
    np.testing.assert_allclose(jqvp.load(FOLDER / "without_data.nc").summary().se, EXPECTED["se"])


def test_with_its_data_it_gives_the_jackknife_that_was_stored():
    found = jqvp.load(FOLDER / "with_data.nc").posterior.spread.parts
    stored = xr.load_dataset(FOLDER / "without_data.nc", group="spread", engine="h5netcdf")
    for name, part in found._asdict().items():
        np.testing.assert_allclose(part, stored[name], atol=1e-12)


def test_it_keeps_its_table():
    fit = jqvp.load(FOLDER / "with_data.nc")
    clustered = assuming(fit.posterior, "firm", None)
    # The stored errors are unsmoothed, with an allowance from the clusters' own influences.
    units, total = clustered.jackknife.influences(clustered.scaled_draws())
    sizes = np.bincount(clustered.dependence.codes[0])
    squares = (units + np.multiply.outer(sizes / sizes.sum(), total)) ** 2
    concentration = ((squares**2).sum(axis=0) / squares.sum(axis=0) ** 2).mean(axis=1)
    parts = clustered.spread.parts.along(clustered.scaled(np.eye(len(clustered.names))))
    stored = parts.se((1 + 2 * concentration) * len(sizes) / (len(sizes) - 1))
    np.testing.assert_allclose(stored.T.ravel(), EXPECTED["clustered_se"])
    assert fit.predict().index.equals(pd.period_range("2000-01", periods=120, freq="M"))


def test_it_goes_on_sampling_the_same_posterior():
    fit = jqvp.load(FOLDER / "with_data.nc")
    longer = fit.extend(300)
    np.testing.assert_array_equal(longer.beta[:, :25], fit.beta)
    found = longer.quantile_intervals(NEW, intervals="posterior")
    errors = (found.estimate - EXPECTED["long_run_mean"]) / EXPECTED["long_run_sd"]
    # The 650 thinned draws are worth over 300 independent ones: this is over four errors.
    assert errors.abs().max() < 0.25
    np.testing.assert_allclose(found.se, EXPECTED["long_run_sd"], rtol=0.2)
