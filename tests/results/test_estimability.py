"""No number for what the design cannot estimate, and the right one for all that it can."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec
from jqvp.data.packing import pack, unpack
from jqvp.engines.estimate import Point, WithoutData
from jqvp.results.estimands.effects import _changes
from jqvp.results.rows import to_predict
from jqvp.storage import estimates as storage
from jqvp.storage.migrations import migrated

CELLS = pd.DataFrame({"t": [0, 1] * 3, "site": list("aabbcc")})


def trial(untreated):
    """The treatment adds 1, 2 and 3 at the sites a, b and c. Nobody has it at one of them."""
    rng = np.random.default_rng(0)
    table = CELLS.sample(600, replace=True, random_state=0).reset_index(drop=True)
    table.loc[table.site == untreated, "t"] = 0
    gain = table.site.map({"a": 1, "b": 2, "c": 3})
    return table.assign(y=gain * table.t + 0.3 * rng.normal(size=600))


def lacking(design, rows):
    with pytest.warns(jqvp.DataWarning, match="cannot estimate"):
        lines = Point(WithoutData(design, 0), [0.5], np.zeros((1, 1 + len(design.terms))))
        return np.isnan(to_predict(lines, rows).shift[:, 0]).tolist()


@pytest.fixture(scope="module")
def sites():
    with pytest.warns(jqvp.DataWarning, match="collinear"):
        return jqvp.sample("y ~ t * site", trial("a"), quantiles=3, model="smooth", progress=False)


@pytest.fixture(scope="module")
def markets():
    """Two markets that share nobody. Persons differ by 10 between them, and firms not at all."""
    rng, person = np.random.default_rng(0), np.arange(640) // 8
    market = person // 40
    size = 3 * market + rng.integers(3, size=640) + 0.5
    table = pd.DataFrame({"person": person, "firm": pd.cut(size, np.arange(0, 7))})
    table = table.assign(x=rng.normal(size=640), school=person % 5, market=market)
    table["y"] = 10 * market + table.x + 0.3 * rng.normal(size=640)
    options = {"quantiles": 3, "model": "independent", "progress": False, "split_panel": False}
    with pytest.warns(jqvp.DataWarning, match="absorb"):
        return table, jqvp.sample("y ~ x + school | person + firm", table, **options)


@pytest.mark.parametrize("untreated", "abc")
def test_an_empty_cell_is_not_predicted_whatever_the_order_of_the_categories(untreated):
    data = prepare("y ~ t * site", trial(untreated), quiet=True)
    record = json.loads(data.design.to_json())
    del record["null_space"]
    older = unpack(pack(data), DesignSpec.from_json(json.dumps(record))).design
    for design in (data.design, DesignSpec.from_json(data.design.to_json()), older):
        assert lacking(design, CELLS) == ((CELLS.t == 1) & (CELLS.site == untreated)).tolist()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_check_does_not_depend_on_units(unit):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("yab"))
    table = table.assign(a=unit * table.a, total=lambda t: t.a / unit + t.b, none=0.0)
    design = prepare("y ~ a + b + total + none", table, quiet=True).design
    new = table.head(3).assign(none=[0, unit, 0], a=lambda t: t.a + np.r_[0, 0, 0.01 * unit])
    assert lacking(design, new) == [False, True, True]


def test_the_prior_carries_predictions_when_there_are_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    data = prepare(rng.normal(size=20), rng.normal(size=(20, 30)))
    lines = jqvp.PointEstimate(Point(data, [0.5], np.ones((1, 31))))
    assert_allclose(lines.predict(np.ones((2, 30))), 31)


def test_an_effect_is_given_only_where_the_rows_tell_it(sites):
    with pytest.raises(ValueError, match=r"effect of 't' is not identified.*collinear"):
        sites.effects("t")
    with pytest.warns(jqvp.DataWarning, match="not identified"):
        found = sites.effects("t", by="site").query("tau == 0.5")
    assert_allclose(found.estimate, [np.nan, 2, 3], atol=0.15)  # three standard errors
    assert found.se.isna().tolist() == [True, False, False]
    assert_allclose(sites.effects("t", at={"site": "b"}).estimate[1], found.estimate.iloc[1])


def test_all_that_follows_from_a_prediction_leaves_out_the_same_rows(sites):
    empty = [False, True, False, False, False, False]
    for ask in (sites.predict, sites.simulate, lambda rows: sites.cdf(rows, grid=[0.0])):
        with pytest.warns(jqvp.DataWarning, match="cannot estimate 1 row, first at row 1"):
            assert ask(CELLS).isna().all(axis=1).tolist() == empty
    with pytest.warns(jqvp.DataWarning, match="cannot estimate"):
        found = sites.quantile_intervals(CELLS).query("tau == 0.5").drop(columns="tau")
    assert found.isna().all(axis=1).tolist() == empty
    with pytest.warns(jqvp.DataWarning, match="not drawn"):
        line = sites.plot_fitted("site", at={"t": 1}, quantiles=[0.5]).lines[0]
    assert np.isnan(line.get_ydata()).tolist() == [True, False, False]
    assert np.isfinite(sites.predict()).all(axis=None)


def test_contrasts_and_functions_of_collinear_terms(sites):
    with pytest.warns(jqvp.DataWarning, match="not identified"):
        found = sites.contrast(0.75, 0.25)
    assert list(found.term[found.estimate.isna()]) == ["t", "t:site[T.b]", "t:site[T.c]"]
    with pytest.warns(jqvp.DataWarning, match="not identified"):
        found = sites.estimate(lambda b: [b.t[0.5], b.t[0.5] + b["t:site[T.b]"][0.5]])
    assert_allclose(found.estimate, [np.nan, 2], atol=0.15)
    assert "Only the prior" in sites.summary().attrs["note"]


def test_group_effects_are_compared_within_connected_sets(markets):
    found = markets[1].group_effects()
    firms = found.query("term == 'firm'")
    assert "2 connected sets" in found.attrs["note"]
    assert firms.connected_set.tolist() == [0, 0, 0, 1, 1, 1]
    assert (abs(firms.estimate) < 3.5 * firms.se).all()
    assert firms.se.max() < 0.05


def test_a_loaded_panel_predicts_as_before_and_never_across_connected_sets(markets, tmp_path):
    table, fit = markets
    own = table.iloc[[0, -1]]
    across = own.assign(firm=own.firm.array[::-1])
    fit.save(tmp_path / "whole.nc")
    fit.save(tmp_path / "bare.nc", include_data=False)
    for each in (fit, jqvp.load(tmp_path / "whole.nc"), jqvp.load(tmp_path / "bare.nc")):
        assert_allclose(each.predict(table), fit.predict())
        assert_allclose(each.predict(table.drop(columns="school")), fit.predict())
        assert "split_panel" in repr(each)
        assert "split_panel" in each.contrast(0.75, 0.25, intervals="posterior").attrs["note"]
        for rows, why in ((across, "2 connected sets"), (own.assign(school=9), "absorb 'school'")):
            with pytest.warns(jqvp.DataWarning, match=f"cannot estimate 2 rows.*{why}"):
                assert each.predict(rows).isna().all(axis=None)
        typical = each.predict(own[["firm", "x"]])[0.5]  # the average person of the firm's market
        assert_allclose(typical, own.x + np.r_[0, 10], atol=0.15)


@pytest.mark.parametrize("name", ["Person", "persn", "id"])
def test_a_misspelt_group_column_is_named_once(markets, name):
    table, fit = markets
    rows = table[["x", "firm", "person"]].rename(columns={"person": name})
    with pytest.warns(jqvp.DataWarning, match=f"no column 'person', but they have '{name}'") as all:
        found = fit.predict(rows)
    assert len(all) == 1
    assert_allclose(found, fit.predict(rows.drop(columns=name)))


def test_a_prior_in_an_older_file_keeps_to_the_column_that_it_named(sites):
    settings = replace(sites.posterior.settings, prior=jqvp.Prior(free=["t"]))
    tree = storage.to_tree(replace(sites.posterior, settings=settings))
    assert storage.from_tree(tree).free.sum() == 3
    tree.attrs["format_version"] = 3
    older = storage.from_tree(migrated(tree))
    assert np.array(older.names)[older.free].tolist() == ["t"]
    assert storage.from_tree(storage.to_tree(older)).free.sum() == 1


def derivatives(term, w):
    table = pd.DataFrame({"w": w, "y": np.arange(len(w))})
    design = prepare(f"y ~ {term}", table, quiet=True).design
    return next(_changes(design, table[["w"]], "w", {})).slopes[:, 0]


@pytest.mark.parametrize("size", [1e-6, 1, 1e5, 1e6, 1e12])
def test_the_derivative_is_true_at_any_scale(size):
    w = size * np.random.default_rng(0).lognormal(size=200) * (np.arange(200) % 5 > 0)
    assert_allclose(derivatives("np.log1p(w)", w), 1 / (1 + w), rtol=1e-5)
    assert_allclose(derivatives("np.arcsinh(w)", w), (1 + w**2) ** -0.5, rtol=1e-5)
    assert_allclose(derivatives("np.log(w + 0.001)", w), 1 / (0.001 + w), rtol=1e-5)
    assert_allclose(derivatives("I(w**2)", w), 2 * w, rtol=1e-5, atol=1e-8 * size)
    assert_allclose(derivatives("I(w**1.5)", w), 1.5 * w**0.5, rtol=1e-5, atol=1e-3 * size**0.5)


@pytest.mark.parametrize("term", ["w + I(w > 0)", "w + I(w >= 5)", "np.floor(w + 1)", "np.sqrt(w)"])
@pytest.mark.parametrize("top", [10, 1e6])
def test_steps_and_infinite_slopes_are_refused(term, top):
    with pytest.raises(ValueError, match="in steps"):
        derivatives(term, np.r_[np.arange(10.0), top])


def test_a_variable_names_all_its_columns_and_rows_say_what_they_test():
    rng = np.random.default_rng(0)
    x, u, e = rng.normal(size=(3, 640))
    table = pd.DataFrame({"x": x, "u": u, "y": x**2 + e, "g": np.arange(640) // 8})
    options = {"quantiles": 3, "model": "independent", "progress": False, "split_panel": False}
    found = jqvp.sample("y ~ x + I(x**2)", table, **options).test("zero", terms="x")
    assert found.term[0] == "x + I(x ** 2)" and found.p_value[0] < 1e-6
    with pytest.warns(jqvp.DataWarning, match="absorb"):
        fit = jqvp.sample("y ~ u * black | g", table.assign(black=table.g % 2), **options)
    assert fit.test("zero", terms="black").term[0] == "u:black"
