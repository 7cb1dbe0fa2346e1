"""Formulas, and the reading of new rows."""

from itertools import product

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jqvp import DataWarning
from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec

pytestmark = pytest.mark.filterwarnings("error::jqvp.DataWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "x + np.log(z) + I(x ** 2) + flag",
        "x * region",
        "region:x",
        "region * C(code)",
        "region:C(code)",
        "region / x",
        "(x + z + region) ** 2",
        "C(region, Treatment('south')) + C(code, contr.sum)",
        "C(code, contr.poly) * z + C(region, Helmert)",
        "C(region, levels=['south', 'north', 'east'])",
        "bs(z, df=5) * region",
        "bs(z, knots=[1.3, 1.6], degree=2) + cr(x, df=3, constraints='center')",
        "poly(x, 3) + scale(z) + center(x):center(z)",
        "bs(center(z), df=4) + I(center(x) * scale(z))",
    ],
)
def test_columns_match_formulaics_in_the_fit_and_for_new_rows_after_a_reload(table, terms):
    dataset = prepare(f"y ~ {terms}", table)
    expected = formulaic.model_matrix(terms, table).drop(columns="Intercept")
    assert dataset.design.terms == tuple(expected.columns)
    assert_allclose(dataset.X, expected.to_numpy(float), atol=1e-12)
    few = table.iloc[[7, 4], ::-1].drop(columns="y").assign(extra="unused")
    for design in (dataset.design, DesignSpec.from_json(dataset.design.to_json())):
        X, index = design.encode(few)
        assert_allclose(X, dataset.X[[7, 4]], atol=1e-12)
        assert list(index) == ["r7", "r4"]


@settings(max_examples=30)
@given(
    st.lists(st.lists(st.sampled_from("abcdxz"), min_size=1, unique=True), min_size=1, max_size=5)
)
def test_any_interactions_drop_the_columns_that_formulaic_drops(products):
    rows = list(product("pqr", "pq", "pq", "pq", [1.0, 2.0], [3.0, 5.0]))
    table = pd.DataFrame(rows, columns=list("abcdxz")).assign(y=np.arange(len(rows)))
    terms = " + ".join(map(":".join, products))
    expected = formulaic.model_matrix(terms, table).drop(columns="Intercept")
    dataset = prepare(f"y ~ {terms}", table)
    assert dataset.design.terms == tuple(expected.columns)
    assert_array_equal(dataset.X, expected)


@pytest.mark.parametrize("spline", ["cr(z, df=4)", "cc(z, df=4)"])
def test_a_basis_that_sums_to_one_drops_a_column(table, spline):
    assert_allclose(
        prepare(f"y ~ {spline}", table).X, formulaic.model_matrix(spline, table).values[:, 2:]
    )


@pytest.mark.parametrize(
    "name", ["GDP (real, %)", "année", 'it\'s "x"', "a.b", "class", "2020", "C", "log", "µg", "a~b"]
)
def test_awkward_names(table, name):
    table = table.rename(columns={"z": name})
    dataset = prepare(f"y ~ `{name}` + log(`{name}`) + C(code):center(`{name}`)", table, quiet=True)
    assert dataset.design.terms[0] == name
    assert_allclose(dataset.X[:, :2], np.c_[table[name], np.log(table[name])])
    assert_allclose(DesignSpec.from_json(dataset.design.to_json()).encode(table)[0], dataset.X)
    assert name not in prepare(f"y ~ . - `{name}`", table).design.terms
    assert name not in prepare(f"log(`{name}`) ~ .", table).design.terms


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - 1", "removes the intercept"),
        ("y ~ 0 + region", "removes the intercept"),
        *[(formula, "one ~") for formula in ("y", "~ x", "y ~", "y ~ x ~ z")],
        ("y - z ~ x", "one response"),
        ("poly(y, 2) ~ x", "one column"),
        ("region ~ x", "'region' must hold numbers"),
        ("C(code) ~ x", "is a category"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"\*\*, not \^"),
        ("y ~ 2:x", "Arithmetic goes inside"),
        ("y ~ x | region", "several parts"),
        ("y ~ my column", "backticks"),
        ("y ~ log(x", "Could not read"),
        ("y ~ Region", "Did you mean 'region'"),
        ("y ~ . - regoin", "Did you mean 'region'"),
        ("y ~ lgo(z)", "'lgo'.*no known function"),
        ("y ~ log(x)", r"'log\(x\)' is NaN or infinite in \d+ rows, first at row 'r1', where x is"),
        ("log(code - 1) ~ x", "NaN or infinite in 30 rows"),
        ("y ~ I(x - x.mean())", "depends on the other rows"),
        ("y ~ I(x / np.max(x))", "depends on the other rows"),
        ("y ~ x.cumsum()", "depends on the other rows"),
        ("y ~ factor(region)", r"Write C\(x\)"),
        ("y ~ lag(x)", r"shift\(1\)"),
        ("y ~ C(region, Treatment('west'))", "do not suit its categories"),
        ("y ~ C(region, levels=['east', 'north'])", "'south'.*leaves out"),
    ],
)
def test_a_formula_is_never_read_in_a_way_that_was_not_meant(table, formula, message):
    with pytest.raises(ValueError, match=message):
        prepare(formula, table, missing="drop")


def test_small_integers_do_not_overflow(table):
    table["age"] = np.int8(100) - table["code"].astype("int8")
    assert prepare("y ~ I(age ** 2)", table).X[0, 0] == 99**2


def test_transforms_learn_from_the_kept_rows_only(table):
    table.loc["r0", ["x", "y", "region"]] = 1e6, np.nan, "west"
    with pytest.warns(DataWarning, match="Dropped 1"):
        dataset = prepare("y ~ center(x) + region", table, missing="drop")
    assert_allclose(dataset.X, prepare("y ~ center(x) + region", table.iloc[1:]).X)


def test_categories_keep_their_declared_order_less_the_unused(table):
    table["region"] = pd.Categorical(table["region"], ["west", "south", "north", "east"])
    assert prepare("y ~ region", table).design.terms == ("region[T.north]", "region[T.east]")


def test_constant_terms_are_left_out_with_a_warning(table):
    with pytest.warns(DataWarning, match=r"'ones', 'land\[NL\]' are constant and left out"):
        dataset = prepare("y ~ ones + x + land", table.assign(ones=1, land="NL"))
    assert dataset.design.terms == ("x",)
    assert dataset.design.encode({"x": 2, "ones": 1, "land": "NL"})[0].tolist() == [[2]]


def test_the_callers_numbers_are_fixed_at_the_fit_and_saved(table):
    knots, shift = np.array([1.3, 1.6]), -2  # noqa: F841
    dataset = prepare("y ~ bs(z, knots=knots) + I(x * shift ** 2)", table)
    knots[0] = 1.1
    assert_allclose(dataset.X[:, -1], 4 * table["x"])
    assert_allclose(DesignSpec.from_json(dataset.design.to_json()).encode(table)[0], dataset.X)


def test_a_vector_from_outside_the_table_is_refused(table):
    outside = np.arange(120.0)  # noqa: F841
    with pytest.raises(ValueError, match="'outside', which is not in the table"):
        prepare("y ~ I(x * outside)", table)


def test_a_request_for_too_many_columns_is_refused_before_it_is_built():
    codes = np.random.default_rng(0).integers(100, size=(5, 5000))
    with pytest.raises(MemoryError, match=r"columns of 5,000 rows.*GB"):
        prepare("y ~ C(a):C(b):C(c):C(d)", dict(zip("yabcd", codes, strict=True)))


@pytest.mark.parametrize("formula", [True, False])
def test_new_rows_are_matched_by_name_and_keep_their_labels(table, formula):
    columns = ["x", "z", "region"]
    dataset = prepare("y ~ x + z + region", table) if formula else prepare(table.y, table[columns])
    new = table.iloc[:4, ::-1].copy()
    new.loc["r1", "x"] = new.loc["r2", "region"] = None
    X, index = dataset.design.encode(new)
    assert index.equals(new.index)
    assert np.isnan(X[[1, 2]]).all()
    assert_array_equal(X[[0, 3]], dataset.X[[0, 3]])
    record = table.iloc[3].to_dict()
    for one in (table.iloc[3], record, [record], pl.DataFrame([record])):
        assert_array_equal(dataset.design.encode(one)[0], dataset.X[[3]])
    assert dataset.design.encode(table.iloc[:0])[0].shape == (0, 4)
    for bad, message in [
        (table.drop(columns="z"), "no column 'z'"),
        (table.assign(region="west"), "'region' holds 'west', which the fit never saw"),
        (table.assign(x=np.inf), "'x' is infinite"),
        (dataset.X, "table or a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            dataset.design.encode(bad)


def test_new_rows_by_position(arrays):
    y, X = arrays
    design, single = prepare(y, X).design, prepare(y, X[:, 0]).design
    assert design.encode([1, 2, 3])[0].tolist() == [[1, 2, 3]]
    assert design.encode(X)[1] is None
    assert list(design.encode(pd.DataFrame(X).iloc[5])[1]) == [5]
    assert_array_equal(design.encode(pd.DataFrame(X))[0], X)
    assert_array_equal(design.encode(pd.DataFrame(X, columns=design.terms).iloc[:, ::-1])[0], X)
    assert single.encode([1, 2, 3])[0].tolist() == [[1], [2], [3]]
    assert single.encode(2.5)[0].tolist() == [[2.5]]
    with pytest.raises(ValueError, match=r"3 covariates.*\(300, 2\)"):
        design.encode(X[:, :2])


def test_codes_match_whether_they_come_as_integers_or_floats(table):
    design = prepare("y ~ C(code)", table).design
    assert_array_equal(design.encode({"code": [2.0, np.nan]})[0], [[1, 0, 0], [np.nan] * 3])
    with pytest.raises(ValueError, match=r"'C\(code\)' holds 5"):
        design.encode({"code": [5]})
    with pytest.raises(ValueError, match="'code' holds numbers that were read as text"):
        prepare("y ~ I(code == 2)", table).design.encode({"code": ["2"]})


def test_a_transform_without_a_value_gives_nan_and_a_warning(table):
    design = prepare("y ~ x + log(z)", table).design
    with pytest.warns(DataWarning, match=r"'log\(z\)' is NaN or infinite in 2 rows"):
        X, _ = design.encode({"x": [1, 1, 1], "z": [0, 1, -1]})
    assert_array_equal(X, [[np.nan] * 2, [1, 0], [np.nan] * 2])


def test_a_spline_is_continued_beyond_its_knots_with_a_warning(table):
    dataset = prepare("y ~ bs(z, df=4)", table)
    cubic = np.linalg.lstsq(np.c_[np.ones(120), dataset.X], table["z"] ** 3)[0]
    with pytest.warns(DataWarning, match="beyond its outer knots.* 1 row"):
        X, _ = dataset.design.encode({"z": [1.5, 3.0]})
    assert_allclose(cubic[0] + X @ cubic[1:], [1.5**3, 27])


def test_the_response_of_new_rows_is_transformed_as_in_the_fit(table):
    dataset = prepare("scale(log(z)) ~ x", table)
    design = DesignSpec.from_json(dataset.design.to_json())
    new = table.iloc[:3].assign(z=[table["z"].iloc[0], np.nan, table["z"].iloc[2]])
    assert_allclose(design.encode_response(new), [dataset.y[0], np.nan, dataset.y[2]])
    assert_array_equal(prepare(table["y"], table["x"]).design.encode_response(table), table["y"])


def test_positions_of_terms_variables_and_factors(table):
    design = prepare("y ~ x * region + log(z)", table).design
    assert design.positions("x") == (0, 4, 5)
    assert design.positions("[x]") == (0,)
    assert design.positions("region") == (1, 2, 4, 5)
    assert design.positions("x:region") == (4, 5)
    assert design.positions(["z", "log(z)", "region[T.south]", 0]) == (3, 2, 0)
    with pytest.raises(ValueError, match="Did you mean 'region'"):
        design.positions(["regoin"])
    with pytest.raises(ValueError, match="numbered from 0"):
        design.positions([6])


def test_a_term_names_all_its_columns_however_it_is_spaced(table):
    design = prepare("y ~ C(code, Treatment(2)) + bs(z, df=4) + x:C(region)", table).design
    assert design.positions("C(code, Treatment(2))") == design.positions("code") == (0, 1, 2)
    assert design.positions("bs(z, df=4)") == design.positions("bs(z,df = 4)") == (3, 4, 5, 6)
    assert design.positions("C(region)") == design.positions("C(region) : x") == (7, 8, 9)
