"""The term re(g), from the formula to every kind of answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jqvp
from jqvp.data.formula import split_random

LEVELS = np.arange(1, 10) / 10


def simulate(seed=0, count=40, rows=1200, location=0.8, spread=0.3):
    """The table, and each row's true quantiles. The covariate w is constant in each category."""
    rng = np.random.default_rng(seed)
    g, x, (a, b, w) = (
        rng.integers(count, size=rows),
        rng.normal(size=rows),
        rng.normal(size=(3, count)),
    )
    centre, sd = x + (0.5 * w + location * a)[g], np.exp(spread * b)[g]
    columns = {"y": rng.normal(centre, sd), "x": x, "w": w[g], "g": [f"School {n}" for n in g]}
    return pd.DataFrame(columns | {"district": g % 8}), centre[:, None] + np.outer(
        sd, ndtri(LEVELS)
    )


TABLE, TRUTH = simulate()


def approximate(formula="y ~ x + w + re(g)", table=TABLE, **options):
    return jqvp.approximate(formula, table, quantiles=LEVELS, **options)


def rmse(fit, truth=TRUTH):
    return np.sqrt(np.mean((fit.predict().to_numpy() - truth) ** 2))


@pytest.fixture(scope="module")
def fit():
    return approximate()


@pytest.fixture(scope="module")
def sampled():
    return jqvp.sample("y ~ x + w + re(g) + re(district)", TABLE, quantiles=LEVELS)


@pytest.mark.parametrize(
    ("formula", "rest", "sets"),
    [
        ("y ~ re(g)", "y ~ 1 ", [("g",)]),
        ("y ~ x+re( `a b`:c ) - z + re(C(g))", "y ~ x+ 1 - z + 1 ", [("a b", "c"), ("g",)]),
        ("y ~ more(g) + I(x + re)", "y ~ more(g) + I(x + re)", []),
    ],
)
def test_the_terms_come_off_the_formula(formula, rest, sets):
    assert split_random(formula) == (rest, tuple(sets))


def test_pooling_beats_dummies_of_small_categories_and_finds_each_categorys_spread(fit):
    for seed in range(4):
        table, truth = simulate(seed, rows=400, location=0.4, spread=0.1)
        dummies = approximate("y ~ x + g", table, model="independent")
        assert rmse(approximate(table=table), truth) < rmse(dummies, truth)
    ranges = (fit.predict()[0.9] - fit.predict()[0.1]).to_numpy()
    assert np.corrcoef(ranges, TRUTH[:, -1] - TRUTH[:, 0])[0, 1] > 0.7


def test_no_category_is_a_reference(fit):
    backwards = approximate(table=TABLE[::-1])
    assert_allclose(backwards.predict(TABLE), fit.predict(TABLE), atol=1e-6)


def test_effects_that_are_not_there_are_pooled_away():
    table, truth = simulate(count=120, location=0, spread=0)
    assert rmse(approximate(table=table), truth) < 1.5 * rmse(
        approximate("y ~ x + w", table), truth
    )


def test_intervals_cover_rows_and_a_slope_between_categories():
    rows, slopes = [], []
    for seed in range(1, 31):
        table, truth = simulate(seed, rows=400)
        fit = approximate(table=table)
        found, slope = fit.quantile_intervals(), fit.summary().query("tau == 0.5").iloc[2]
        rows.append(np.mean((found.lower < truth.ravel()) & (truth.ravel() < found.upper)))
        slopes.append((slope.estimate - 0.5) / slope.se)
    assert (
        np.mean(rows) > 0.86
    )  # as for curves, since a shrunk effect's interval is its posterior's
    assert np.sqrt(np.mean(np.square(slopes))) == pytest.approx(1, abs=3 / np.sqrt(2 * 30))


def test_clusters_do_not_count_the_categories_twice(fit):
    plain, clustered = (fit.summary(cluster=c).query("term == 'w'").se for c in (False, "g"))
    assert (clustered / plain).mean() == pytest.approx(1, abs=0.2)


def test_the_sampler_agrees_with_the_approximation(sampled):
    ours = sampled.quantile_intervals()
    theirs = approximate("y ~ x + w + re(g) + re(district)").quantile_intervals()
    assert sampled.converged
    assert abs((ours.estimate - theirs.estimate) / theirs.se).max() < 0.3
    assert (ours.se / theirs.se).median() == pytest.approx(1, abs=0.1)


def test_group_effects_are_what_predictions_add(fit):
    found = fit.group_effects().query("group == 'School 3'")
    new = {"x": [0.0], "w": [0.0]}
    added = fit.predict(new | {"g": ["School 3"]}, sort=False) - fit.predict(new, sort=False)
    assert list(found)[:4] == ["term", "group", "tau", "rows"] and set(found.term) == {"re(g)"}
    assert_allclose(found.estimate, added.iloc[0])
    assert set(found.rows) == {(TABLE.g == "School 3").sum()}


def test_a_new_category_is_the_typical_one_and_a_missing_one_is_nan(fit):
    new = pd.DataFrame({"x": 0.0, "w": 0.0, "g": ["Elsewhere", None]})
    assert_allclose(fit.predict(new).iloc[0], fit.predict(new[["x", "w"]]).iloc[0])
    assert fit.predict(new).iloc[1].isna().all()
    with pytest.warns(jqvp.DataWarning, match="'school 3 ' is new.*means 'School 3'"):
        fit.predict(new.assign(g="school 3 "))


def test_a_category_far_from_the_rest_is_no_outlier():
    far = TABLE.g == "School 3"
    fit = approximate(table=TABLE.assign(y=TABLE.y + 500 * far))
    assert not fit.posterior.notes
    errors = (fit.predict()[0.5] - TRUTH[:, 4] - 500 * far)[far]
    assert (
        abs(errors).max()
        < 3 * 1.25 * (TRUTH[far, -1] - TRUTH[far, 0]).max() / 2.56 / far.sum() ** 0.5
    )


def test_with_a_curve_and_with_tests():
    table = TABLE.assign(y=TABLE.y + np.cos(2 * TABLE.x))
    fit = approximate("y ~ s(x) + w + re(g)", table)
    assert rmse(fit, TRUTH + np.cos(2 * TABLE.x.to_numpy())[:, None]) < 1.25 * rmse(approximate())
    found = fit.test("straight")
    assert found.p_value.max() < 1e-3 and "re(g) are clusters" in found.attrs["note"]
    assert "Groups of re(g): 40" in repr(fit)


@pytest.mark.parametrize("include_data", [True, False])
def test_a_file_keeps_the_effects(fit, sampled, include_data, tmp_path):
    for own in fit, sampled:
        own.save(tmp_path / "fit.nc", include_data)
        loaded = jqvp.load(tmp_path / "fit.nc")
        assert_allclose(loaded.quantile_intervals(TABLE[:9]), own.quantile_intervals()[:81], 1e-6)
    if include_data:
        assert_allclose(loaded.extend(8).beta, sampled.extend(8).beta)


def test_cross_validation_prefers_the_effects(fit):
    found = jqvp.compare({"re": fit, "pooled": approximate("y ~ x + w")}).scores()
    losses = found.query("score == 'crps'").set_index("model").estimate
    assert losses["re"] < 0.9 * losses["pooled"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x:re(g)", {}, "a term of its own"),
        ("y ~ re(g)*x", {}, "a term of its own"),
        ("y ~ re(log(x))", {}, "takes the name of a column"),
        ("y ~ re(x)", {}, "a category of its own"),
        ("y ~ re(school)", {}, "no column"),
        ("y ~ x + re(g) | district", {}, "cannot go with a |"),
        ("y ~ x + re(g)", {"censored": (0, None)}, "cannot go with censored="),
        ("y ~ x + re(g)", {"prior": jqvp.Prior(free=["g"])}, "no slope"),
    ],
)
def test_a_bad_term_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        approximate(formula, **options)
