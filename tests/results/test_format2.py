"""Files of format 2 must load for good. Never make them anew: add a folder for a new format."""

import json
from pathlib import Path

import numpy as np
import pytest

import jqvp

FOLDER = Path(__file__).with_name("format2")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", ["with_data.nc", "own_prior_without_data.nc"])
def test_a_fit_keeps_its_estimates_and_its_clusters(name):
    fit = jqvp.load(FOLDER / name)
    table = fit.summary()
    np.testing.assert_allclose(table.estimate, EXPECTED[name], rtol=1e-8)
    assert "clustered" in table.columns.name
    assert (table.se > 0).all()


def test_it_goes_on_with_its_near_rows_and_its_prior():
    fit = jqvp.load(FOLDER / "with_data.nc")
    longer = fit.extend(200)
    np.testing.assert_array_equal(longer.beta[:, :12], fit.beta)
    assert longer.posterior.run.near["size"] == fit.posterior.run.near["size"]
    assert longer.posterior.settings.prior == jqvp.Prior(free="d", normal={"z": (0, 0.1)})
    # The stored draws are worth about ten independent ones.
    assert (
        abs(longer.beta.mean((0, 1)) - fit.beta.mean((0, 1))) < 1.5 * longer.beta.std((0, 1))
    ).all()


def test_a_users_parameters_are_there_without_their_code():
    posterior = jqvp.load(FOLDER / "own_prior_without_data.nc").to_arviz().posterior
    assert posterior["variance"].shape == (2, 12, 3)


def test_a_var():
    equation = jqvp.load(FOLDER / "qvar.nc").equations["infl"]
    np.testing.assert_allclose(equation.coefficients.ravel(), EXPECTED["qvar.nc"], rtol=1e-8)
    assert "gamma" in equation.to_arviz().posterior
