"""Files of format 3 must load for good. Never make them anew: add a folder for a new format."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.storage.codec import read_tree

FOLDER = Path(__file__).with_name("format3")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_keeps_its_estimates_and_its_groups_or_limits(name):
    fit, expected = jqvp.load(FOLDER / name), EXPECTED[name]
    assert_allclose(fit.coefficients, expected["estimates"], rtol=1e-8)
    assert_allclose(fit.predict(expected["new"]), expected["predicted"], rtol=1e-6)
    assert (fit.summary().se > 0).all()


def test_an_older_file_is_saved_again_in_the_newest_version(tmp_path):
    for name in ("format3/censored.nc", "format2/with_data.nc"):
        (fit := jqvp.load(FOLDER.parent / name)).save(tmp_path / "again.nc")
        assert read_tree(tmp_path / "again.nc").attrs["format_version"] == 5
        assert jqvp.load(tmp_path / "again.nc").summary().equals(fit.summary())
