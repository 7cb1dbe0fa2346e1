"""Files of format 1 must load for good. Never make them anew: add a folder for a new format."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jqvp
from jqvp.inference.dependence import row_counts
from jqvp.inference.jackknife import gram, jackknife, of_units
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
    fit = jqvp.load(FOLDER / "with_data.nc").posterior
    stored = xr.load_dataset(FOLDER / "without_data.nc", group="spread", engine="h5netcdf")
    found = jackknife(fit.influences(), fit.dependence, row_counts(fit.dataset))
    np.testing.assert_allclose(found.sampling, stored["sampling"], atol=1e-12)
    np.testing.assert_allclose(gram(fit.root()), stored["posterior"], atol=1e-12)
    np.testing.assert_allclose(gram(found.bias[None]), bias_products(fit, 0), atol=1e-12)
    np.testing.assert_allclose(bias_products(fit, 1), stored["bias"], atol=1e-12)


def bias_products(fit, across_runs):
    """Those of Σ_t g_t. The file holds them averaged over pairs of different runs."""
    found = fit.influences()
    total = found.scores(np.arange(fit.rows)).sum(axis=0, keepdims=True)
    each = np.concatenate(list(found.of_scores(total)))
    pairs = gram(each.sum(axis=0, keepdims=True)) - across_runs * gram(each)
    return pairs / (len(each) * (len(each) - across_runs))


def test_it_keeps_its_table():
    fit = jqvp.load(FOLDER / "with_data.nc")
    clustered = assuming(fit.posterior, "firm", None)
    # The stored errors are unsmoothed, with an allowance from the clusters' own influences.
    sizes = np.bincount(clustered.dependence.codes[0])
    rows = clustered.influences(), clustered.dependence, row_counts(fit.dataset)
    (sampling, total), units = jackknife(*rows), of_units(*rows)
    squares = (units + np.multiply.outer(sizes / sizes.sum(), total)) ** 2
    concentration = ((squares**2).sum(axis=0) / squares.sum(axis=0) ** 2).mean(axis=1)
    each = clustered.scaling.combinations(np.eye(len(clustered.names)))
    sampling, floor, bias = (
        np.einsum("ni,qij,nj->nq", each, part, each)
        for part in (sampling, gram(clustered.root()), bias_products(clustered, 1))
    )
    inflation = (1 + 2 * concentration) * len(sizes) / (len(sizes) - 1)
    stored = np.sqrt(np.maximum(inflation * sampling, floor) + np.maximum(bias, 0))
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
