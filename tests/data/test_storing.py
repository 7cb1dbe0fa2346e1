"""Designs, data sets and scalings survive a file, and a stored formula runs no foreign code."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jqvp import DataWarning
from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec
from jqvp.data.packing import pack, pack_scaling, unpack, unpack_scaling
from jqvp.data.scaling import choose_scaling

pytestmark = pytest.mark.filterwarnings("error::jqvp.DataWarning")

STORED = Path(__file__).with_name("stored")
N = 120
INDEXES = {
    "range": pd.RangeIndex(5, 5 + 2 * N, 2, name="n"),
    "repeated": pd.Index(np.arange(N) // 2),
    "text": pd.Index([f"é{at}" for at in range(N)], name="x"),
    "dates": pd.date_range("2000-01-31", periods=N, freq="ME", name="date"),
    "zoned": pd.date_range("2000-01-01", periods=N, freq="B", tz="Europe/Paris"),
    "periods": pd.period_range("1990Q1", periods=N, freq="Q"),
    "categories": pd.CategoricalIndex(np.resize(["b", "a"], N), categories=["b", "a", "c"]),
    "panel": pd.MultiIndex.from_product(
        [["FR", "DE"], pd.period_range("2000-01", periods=N // 2, freq="M")], names=["land", None]
    ),
}


def reloaded(dataset):
    arrays = pack(dataset)
    assert all(array.dtype.kind in "fuU" for array in arrays.values())
    return unpack(arrays, DesignSpec.from_json(dataset.design.to_json()))


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_the_table_and_its_labels_survive(table, index):
    table = table.assign(
        grade=pd.Categorical(table["code"], [4, 3, 2, 1, 0], ordered=True),
        band=pd.cut(table["x"], 3),
        count=pd.array([None, *range(N - 1)], "Int64"),
        when=pd.date_range("2020", periods=N),
        month=pd.period_range("2020-01", periods=N, freq="M"),
    ).set_axis(index)
    dataset = prepare("y ~ x + grade + band", table, sampling_weights="z")
    again = reloaded(dataset)
    pd.testing.assert_frame_equal(again.table, table.assign(band=table["band"].map(str)))
    pd.testing.assert_index_equal(again.index, index)
    assert getattr(again.index, "freq", None) == getattr(index, "freq", None)
    assert again.weight_kind == "sampling"
    assert_array_equal(np.c_[again.y, again.weights], np.c_[dataset.y, dataset.weights])
    assert_array_equal(again.design.encode(again.table)[0], again.X)


def test_dropped_rows_and_notes_survive():
    dataset = prepare([1, np.nan, 2, 3], missing="drop", quiet=True)
    again = reloaded(dataset)
    assert (again.table, again.X.shape, list(again.index)) == (None, (3, 0), [0, 2, 3])
    assert again.groups(["a", "z", "b", "a"]).tolist() == [0, 1, 0]
    assert again.notes == ("Dropped 1 of 4 rows with missing values (y: 1).",)


def test_a_column_of_arbitrary_objects_is_saved_as_text_with_a_warning(table):
    dataset = prepare("y ~ x", table.assign(mixed=[1, "a", None, (2, 3)] * 30))
    with pytest.warns(DataWarning, match="'mixed'.*saved as text"):
        mixed = reloaded(dataset).table["mixed"]
    assert mixed.fillna("gap").tolist()[:4] == ["1", "a", "gap", "(2, 3)"]


def test_a_scaling_survives(arrays):
    arrays[0][0] = 1e12
    dataset = prepare(*arrays)
    scaling = choose_scaling(dataset, True, np.array([0.1, 0.9]))
    again = unpack_scaling(pack_scaling(scaling))
    assert again.notes == scaling.notes != ()
    assert_array_equal(
        np.column_stack(again.apply(dataset)), np.column_stack(scaling.apply(dataset))
    )


def test_a_users_function_works_in_memory_and_saving_says_what_is_lost(table):
    def double(values):
        return 2 * values

    design = prepare("y ~ double(x) + z", table).design
    assert design.encode({"x": 4, "z": 1})[0].tolist() == [[8, 1]]
    with pytest.warns(DataWarning, match=r"'double\(x\)' uses code beyond"):
        loaded = DesignSpec.from_json(design.to_json())
    assert loaded.terms == ("double(x)", "z")
    with pytest.raises(ValueError, match=r"loaded from a file, and 'double\(x\)'"):
        loaded.encode(table)
    with pytest.warns(DataWarning):
        loaded = DesignSpec.from_json(prepare("double(y) ~ x", table).design.to_json())
    assert loaded.encode({"x": 4})[0].tolist() == [[4]]


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "log(Q('z'), open({path!r}, 'w'))",
        "bs(Q('z'), df=open({path!r}, 'w'))",
        "__import__('pathlib').Path({path!r}).touch()",
        "np.savetxt({path!r}, Q('z'))",
        "Q('z').to_csv({path!r})",
        "Q('z').isin([Q('z').to_csv({path!r})])",
        "(lambda: Q('z').to_csv({path!r}))()",
        "[Q('z').to_csv({path!r}) for _ in [1]]",
        "Q(Q('z').to_csv({path!r}))",
        "{{**Q('z').to_csv({path!r})}}",
        "Q('z').__class__",
        "np.log.__self__",
        "I(np)",
        "center(Q('z'), _state={{}})",
        "log(Q('z')",
    ],
)
@pytest.mark.parametrize("side", ["response", "term"])
def test_other_code_in_a_stored_design_is_refused_unrun(table, tmp_path, code, side):
    record = json.loads(prepare("log(z) ~ log(z)", table).design.to_json())
    factor = record["outcome"] if side == "response" else record["recipe"]["factors"][0]
    factor["expression"]["code"] = code.format(path=str(tmp_path / "ran"))
    with pytest.raises(ValueError, match="beyond column names and the listed transforms"):
        DesignSpec.from_json(json.dumps(record))
    assert not list(tmp_path.iterdir())


def test_damaged_and_newer_records_are_refused(table):
    dataset = prepare("y ~ x", table)
    text, arrays = dataset.design.to_json(), pack(dataset)
    for damaged in (text[:-9], "[]", '{"version": 1}'):
        with pytest.raises(ValueError, match="damaged"):
            DesignSpec.from_json(damaged)
    with pytest.raises(ValueError, match="Upgrade"):
        DesignSpec.from_json(text.replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="damaged"):
        unpack({**arrays, "table": arrays["table"][:-20]}, dataset.design)


def test_version_1_still_reads():
    design = DesignSpec.from_json((STORED / "design_v1.json").read_text())
    with np.load(STORED / "dataset_v1.npz") as arrays:
        dataset = unpack(arrays, design)
    assert dataset.index.equals(pd.period_range("2000Q1", periods=24, freq="Q"))
    assert_allclose(design.encode(dataset.table.iloc[3:6])[0], dataset.X[3:6], atol=1e-12)
    assert_allclose(design.encode_response(dataset.table), dataset.y)
