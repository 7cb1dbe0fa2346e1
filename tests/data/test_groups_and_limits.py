"""Group effects in a formula, the limits of a censored response, and each level's rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.formula import split_groups
from jqvp.data.scaling import choose_scaling
from jqvp.data.selection import select_rows

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"person": np.arange(120) // 6, "year": np.arange(120) % 6})
TABLE = TABLE.assign(x=RNG.normal(size=120), school=TABLE.person % 3, age=TABLE.person + TABLE.year)
TABLE["y"] = 100 * TABLE.person + TABLE.x + RNG.normal(size=120)


def read(formula, table=TABLE, **options):
    formula, groups = split_groups(formula)
    return prepare(formula, table, groups=groups, quiet=True, **options)


@pytest.mark.parametrize(
    ("formula", "groups"),
    [
        ("y ~ x | a + C(b)", (("a",), ("b",))),
        ("y ~ I(p | q) | `a | b`:c + c:`a | b`", (("c", "a | b"),)),
        ("y ~ I(p | q) + `a|b`", ()),
    ],
)
def test_only_a_bar_outside_brackets_and_names_gives_groups(formula, groups):
    assert split_groups(formula)[1] == groups


def test_a_dot_passes_over_groups_and_limits_and_groups_may_be_in_the_index():
    assert read("y ~ . | person", TABLE[["y", "x", "person"]]).design.terms == ("x",)
    limited = TABLE[["y", "x"]].assign(top=1e4)
    assert read("y ~ .", limited, censored=(None, "top")).design.terms == ("x",)
    assert read("y ~ x | person + year", TABLE.set_index(["person", "year"])).panel.sizes == [20, 6]


def test_the_regression_on_groups_is_that_on_their_dummies():
    table = TABLE.sample(90, random_state=0).assign(w=RNG.uniform(0.5, 2, 90))
    data = read("y ~ x | person + year", table, sampling_weights="w")
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in data.panel.codes])
    roots = np.sqrt(data.weights)[:, None]
    expected = data.X - dummies @ np.linalg.lstsq(roots * dummies, roots * data.X)[0]
    assert_allclose(data.within.X - data.weights @ data.X / len(data.y), expected, atol=1e-8)


def test_y_is_scaled_by_its_spread_within_groups_whatever_one_row_holds():
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index == 7, 999_999))
    scaling = choose_scaling(read("y ~ x | person", table), True, np.array([0.25, 0.75]))
    assert 0.7 < scaling.y_scale < 1.3
    assert "row 7, is 999999" in scaling.notes[0]


def test_lone_rows_go_with_a_warning_and_so_do_those_that_they_leave_alone():
    extra = pd.DataFrame({"person": [20, 20, 21], "year": [0, 9, 9], "x": 1.0, "y": 2.0})
    data = read("y ~ x | person + year", pd.concat([TABLE, extra], ignore_index=True))
    assert data.panel.sizes == [20, 6]
    assert "Dropped 3 rows in groups" in data.notes[0]


def test_absorbed_columns_go_with_a_warning():
    data = read("y ~ x * school + age | person + year")
    assert data.design.terms == ("x", "x:school")
    assert "absorb all their variation: 'school', 'age'" in data.notes[0]
    assert "collinear within the groups" in read("y ~ year + age | person").notes[0]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | persn", {}, "Did you mean 'person'"),
        ("y ~ x | log(person)", {}, "names of columns"),
        ("y ~ x |", {}, "names of columns"),
        ("y ~ x | person | year", {}, "takes one"),
        ("y ~ x | person:year", {}, "No group of 'person:year' has two rows"),
        ("school ~ x | person", {}, "explained in full"),
        ("y ~ x | school", {}, "3 clusters of 'school'.*cluster="),
        ("y ~ year + age | person", {"model": "independent"}, "collinear"),
        ("y ~ x | person", {"learning_rate": 0.001}, "too few for 20 group effects"),
        ("y ~ x | person", {"censored": (0, None)}, "cannot go with group effects"),
        ("y ~ x", {"censored": 0}, "must be a pair"),
        ("y ~ x", {"censored": (None, np.inf)}, "no limit on either side"),
        ("y ~ x", {"censored": (np.nan, None)}, "a number, a column's name or None"),
        ("y ~ x", {"censored": (5, 1)}, "lower limit below the upper"),
        ("y ~ x", {"censored": (None, 1000)}, "beyond its limits in 5\\d rows.*clip them"),
        ("I(np.maximum(x, 1.8)) ~ age", {"censored": (1.8, None)}, "No level is identified"),
    ],
)
@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
def test_bad_input_is_refused_before_anything_compiles(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jqvp.sample(formula, TABLE, **options)


def test_what_cannot_use_them_says_so():
    with pytest.raises(ValueError, match=r"Only jqvp.sample and sample_many take group effects"):
        jqvp.estimators.brw("y ~ x | person", TABLE)
    with pytest.raises(
        TypeError, match=r"Only jqvp.sample, approximate and sample_many take censored"
    ):
        jqvp.qvar(TABLE[["x", "y"]], censored=(0, None))


def test_the_warning_about_ties_names_the_option_and_then_falls_silent():
    table, levels = TABLE.assign(y=TABLE.x.clip(lower=0)), np.array([0.75])
    assert "censored=(0.0, None)" in choose_scaling(read("y ~ age", table), True, levels).notes[0]
    assert not choose_scaling(read("y ~ age", table, censored=(0, None)), True, levels).notes
    assert "No row of 'y' is at a limit" in read("y ~ age", table, censored=(-1, None)).notes[0]


def test_each_level_gets_the_rows_whose_true_quantile_is_within_their_limits():
    rng, levels = np.random.default_rng(1), np.array([0.01, 0.3, 0.5, 0.9])
    x, floor = rng.uniform(-1.5, 1.5, 4000), rng.uniform(-0.5, 0.5, 4000)
    y = np.clip(x + rng.normal(size=4000), floor, 1.5)
    table = pd.DataFrame({"x": x, "y": y, "floor": floor})
    data, found, note = select_rows(read("y ~ x", table, censored=("floor", 1.5)), levels)
    assert found.tolist() == [0.3, 0.5, 0.9]
    assert "tau = 0.01." in note
    truth = x + ndtri(found)[:, None]
    clearance = np.minimum(truth - floor, 1.5 - truth)  # the lines have errors of about 0.05
    assert data.censoring.selected[clearance > 0.25].all()
    assert not data.censoring.selected[clearance < -0.25].any()
