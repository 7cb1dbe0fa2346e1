"""Files that earlier releases wrote, against the values that they read. Never remake them."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqvp

FOLDER = Path(__file__).with_name("bc8ea3e")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NEW = EXPECTED.pop("new")


def values(fit):
    if isinstance(fit, jqvp.VarFit):
        return {"estimate": fit.to_frame().to_numpy().ravel()}
    found = dict(fit.summary())
    if isinstance(fit, jqvp.Fit):
        found["predicted_se"] = fit.quantile_intervals(NEW).se
        return found | {"predicted": np.ravel(fit.predict(NEW))}
    return found | {"predicted": fit.forecast().estimate}


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_with_its_values_and_survives_saving_again(name, tmp_path):
    jqvp.load(FOLDER / name).save(tmp_path / "again.nc")
    for fit in jqvp.load(FOLDER / name), jqvp.load(tmp_path / "again.nc"):
        found = values(fit)
        for column, expected in EXPECTED[name].items():
            if column != "predicted_se" and (column != "se" or "without_data" in name):
                assert_allclose(found[column], expected, rtol=1e-8, atol=1e-12)
            else:  # These are worked out again, by today's method, and from only 50 draws.
                assert np.median(found[column] / expected) == pytest.approx(1, abs=1 / 3)


def test_a_file_without_data_says_that_it_lacks_the_covariance_between_levels():
    with pytest.raises(ValueError, match="covariance between levels"):
        jqvp.load(FOLDER / "clustered_without_data.nc").contrast(0.75, 0.25)


def test_a_split_panel_keeps_its_halves():
    fit = jqvp.load(FOLDER / "split_panel.nc")
    assert fit.dataset.halves.first.tolist() == ([True] * 4 + [False] * 4) * 12
    assert "cut into halves in the table's order" in repr(fit)


@pytest.mark.parametrize(
    ("version", "name"), [(4, "free.nc"), (4, "approximate_panel.nc"), (5, "terms.nc")]
)
def test_a_file_of_a_later_format_keeps_its_answers(version, name, tmp_path):
    folder = FOLDER.with_name(f"format{version}")
    expected = json.loads((folder / "expected.json").read_text())
    jqvp.load(folder / name).save(tmp_path / "again.nc")
    for fit in jqvp.load(folder / name), jqvp.load(tmp_path / "again.nc"):
        found = dict(fit.summary(), predicted=np.ravel(fit.predict(expected["new"])))
        for column, values in expected[name].items():
            assert_allclose(found[column], values, rtol=1e-6)
