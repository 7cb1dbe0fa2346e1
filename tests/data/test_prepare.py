"""Containers, shapes, gaps, indexes, weights and clusters."""

import subprocess
import sys
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jqvp import DataWarning
from jqvp.data.dataset import prepare, require_identified

pytestmark = pytest.mark.filterwarnings("error::jqvp.DataWarning")

TABLES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda table: table.astype(object),
    "polars": pl.from_pandas,
    "polars categorical": lambda table: pl.from_pandas(table).cast({"region": pl.Categorical}),
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dict": lambda table: table.to_dict("list"),
    "records": lambda table: table.to_records(index=False),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_every_kind_of_table_gives_the_same_arrays(table, convert):
    table.loc["r3", "x"] = table.loc["r5", "region"] = None
    kept = table.dropna()
    expected = np.c_[kept.x, kept.flag, kept.region == "north", kept.region == "south"]
    for y, X in [
        ("y ~ x + flag + region", table),
        (table["y"].to_numpy(), table[["x", "flag", "region"]]),
    ]:
        with pytest.warns(DataWarning, match="Dropped 2 of 120 rows"):
            dataset = prepare(y, convert(X), missing="drop")
        assert dataset.design.terms == ("x", "flag", "region[T.north]", "region[T.south]")
        assert_array_equal(dataset.X, expected)
        assert_array_equal(dataset.y, kept["y"])


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.int8,
        jnp.asarray,
        pd.Series,
        pl.Series,
        np.ma.array,
        lambda v: np.c_[v],
        lambda v: [Decimal(x) for x in v],
        lambda v: pd.array(v, "Int64"),
        pd.DataFrame,
    ],
)
def test_every_kind_of_vector_gives_float64(convert):
    dataset = prepare(convert([1, 4, 2]), convert([3, 1, 2]), freq_weights=convert([1, 2, 1]))
    assert dataset.y.tolist() == [1, 4, 2]
    assert dataset.X.tolist() == [[3], [1], [2]]
    assert dataset.weights.tolist() == [1, 2, 1]
    assert dataset.y.dtype == dataset.X.dtype == np.float64


def test_no_covariates(table):
    y = table["y"]
    for args in [(y,), (y, np.empty((120, 0))), (y, table[[]]), ("y ~ 1", table)]:
        dataset = prepare(*args)
        assert dataset.X.shape == (120, 0)
        assert dataset.design.encode(table)[0].shape == (120, 0)


def test_later_changes_to_the_users_data_do_not_reach_the_dataset(table, arrays):
    y, X = arrays
    from_arrays, from_table = prepare(y, X), prepare("y ~ x", table)
    y[0] = X[0, 0] = table.loc["r0", "x"] = 99.0
    assert 99 not in (from_arrays.y[0], from_arrays.X[0, 0], from_table.X[0, 0])
    assert from_table.table.loc["r0", "x"] != 99


def test_arrays_need_no_heavy_import():
    code = (
        "import sys; from jqvp.data import dataset, scaling;"
        "scaling.choose_scaling(dataset.prepare([1, 3, 2, 5], [1, 2, 4, 3]), True, [0.5]);"
        "print(*{'scipy', 'formulaic', 'jax', 'narwhals'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    ("y", "X", "message"),
    [
        ([1, 2, 3], [[1, 2, 4], [2, 1, 0]], "3 rows, but X has 2.*Transpose"),
        ([[1, 2], [3, 4]], [1, 2], r"one value for each row.*\(2, 2\)"),
        ([1, 2], np.ones((2, 2, 2)), "sample_many"),
        ([1, 2], [[1, 2], [3]], "same length"),
        ([], None, "no rows"),
        ([1], None, "only one row"),
        ([1, np.inf, 2], None, "'y' is infinite in 1 row, first at row 1"),
        ([1, 2, 3], [[1, 1], [2, 2], [3, -np.inf]], "'x1' is infinite"),
        ([1, 2, 3], [1, 2, 1e300], "'x0' runs from 1 to 1e\\+300"),
        ([1j, 2, 3], None, "complex"),
        ([1, 2, 3], [[1, "1,5"], [2, "2,5"], [3, "1"]], r"X\[:, 1\].*'1,5'"),
        ([2, 2, 2], [1, 2, 3], "response 'y' is constant"),
        ([0.3, 0.1 + 0.2], None, "constant"),
        ([1, 2, 3], [[1, 1], [1, 2], [1, 4]], "'x0' is constant.*own intercept"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), None, "y: 1"),
        ("y ~ x", np.ones((3, 2)), "needs a table"),
        (pd.DataFrame({"y": [1, 2]}), "y ~ 1", "formula comes first"),
        ([1, 2], pd.DataFrame([[1, 2], [2, 5]], columns=["a", "a"]), "more than one column named"),
        ([1, 2], pd.DataFrame({"Intercept": [1, 2]}), "'Intercept' is taken"),
        ([1, 2], pd.DataFrame({"const": [1, 1], "x": [1, 2]}), "'const' is constant"),
    ],
)
def test_bad_data_are_refused_by_name(y, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prepare(y, X)


def test_gaps_are_counted_by_column_and_dropped_everywhere(table):
    table["w"] = np.arange(1.0, 121)
    table.loc["r1", "y"] = table.loc[["r1", "r2"], "x"] = table.loc["r7", "w"] = np.nan
    table.loc["r9", "z"] = np.nan  # not in the formula, so no gap
    with pytest.raises(ValueError, match=r"3 of 120 rows.*x: 2, y: 1, freq_weights: 1.*'drop'"):
        prepare("y ~ x", table, freq_weights="w")
    with pytest.warns(DataWarning, match="Dropped 3 of 120 rows"):
        dataset = prepare("y ~ x", table, freq_weights="w", missing="drop")
    kept = table.drop(["r1", "r2", "r7"])
    assert dataset.index.equals(kept.index)
    assert_array_equal(np.c_[dataset.y, dataset.X, dataset.weights], kept[["y", "x", "w"]])
    for cluster in ["code", table["code"], kept["code"], list(table["code"]), kept["code"].values]:
        assert_array_equal(dataset.groups(cluster), pd.factorize(kept["code"])[0])


def test_a_bad_missing_option_and_an_empty_column_are_refused(table):
    with pytest.raises(ValueError, match="'raise' or 'drop'"):
        prepare("y ~ x", table, missing="omit")
    with pytest.raises(ValueError, match=r"Every row.*x: 120"):
        prepare("y ~ x", table.assign(x=None), missing="drop")


def test_rows_are_never_paired_against_their_labels(table):
    reverse = table.iloc[::-1]
    with pytest.raises(ValueError, match=r"y and X have different indexes.*'r119' and 'r0'"):
        prepare(reverse["y"], table[["x"]])
    with pytest.raises(ValueError, match="different indexes"):
        prepare(table["y"].reset_index(drop=True), table["x"])
    with pytest.raises(ValueError, match="sampling_weights have different indexes"):
        prepare("y ~ x", table, sampling_weights=reverse["z"])
    with pytest.raises(ValueError, match="different indexes"):
        prepare("y ~ x", {"y": table["y"], "x": reverse["x"]})
    with pytest.raises(ValueError, match="cluster and the data have different indexes"):
        prepare("y ~ x", table).groups(reverse["code"])
    assert prepare(table["y"], table[["x"]].to_numpy()).index.equals(table.index)


def test_sampling_weights_have_mean_one_among_the_rows_that_count():
    dataset = prepare([1, 2, 3, 4], sampling_weights=[10, 0, 30, 20])
    assert_allclose(dataset.weights, [0.5, 0, 1.5, 1])
    assert dataset.weight_kind == "sampling"


def test_the_column_of_weights_is_no_covariate(table):
    assert prepare("y ~ .", table[["y", "x", "code"]], freq_weights="code").design.terms == ("x",)
    assert prepare(table["y"], table[["x", "code"]], freq_weights="code").design.terms == ("x",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freq_weights": [1, 1, 1], "sampling_weights": [1, 1, 1]}, "not both"),
        ({"freq_weights": [1, 0.5, 1]}, "whole numbers.*sampling_weights"),
        ({"sampling_weights": [1, -2, 1]}, "negative.*-2"),
        ({"sampling_weights": [1, np.inf, 1]}, "infinite"),
        ({"freq_weights": [0, 0, 0]}, "all zero"),
        ({"freq_weights": [1, 1]}, "2 values.*3 rows"),
        ({"freq_weights": "w"}, "not a table"),
        ({"freq_weights": [1, 1, 0]}, "constant"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        prepare([1, 1, 2], **options)


def test_clusters(table):
    dataset = prepare("y ~ x", table.set_index("code", append=True))
    assert_array_equal(dataset.groups("code"), table["code"] - 1)
    for cluster, message in [
        ("regoin", "Did you mean 'region'"),
        ([1, 2], "2 labels.*120 rows"),
        (np.ones(120), "at least two"),
        ([None, *range(119)], "missing in 1 row"),
        (3, "one label for each row"),
    ]:
        with pytest.raises(ValueError, match=message):
            dataset.groups(cluster)


def test_collinear_columns_are_named_and_refused_only_without_shrinkage(arrays):
    y, X = arrays
    with pytest.warns(DataWarning, match="columns 'x0', 'x2', 'x3' are collinear"):
        dataset = prepare(y, np.c_[X, 1e9 + X[:, 0] - 3 * X[:, 2]])
    require_identified(dataset, [0, 1, 3])
    with pytest.raises(ValueError, match="'x0', 'x2', 'x3' are collinear"):
        require_identified(dataset)


def test_more_covariates_than_rows_is_not_collinearity(arrays):
    y, X = arrays
    dataset = prepare(y[:30], X.reshape(30, 30))
    assert dataset.notes == ()
    with pytest.raises(ValueError, match="30 rows cannot determine an intercept and 30 slopes"):
        require_identified(dataset)
