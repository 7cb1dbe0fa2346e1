"""No rough first fit, and no choice of rows, may spoil what the sampler is given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import linalg
from scipy.special import ndtri

from jqvp.data.dataset import prepare
from jqvp.data.formula import split_groups
from jqvp.data.panel import Panel
from jqvp.data.scaling import choose_scaling
from jqvp.data.selection import select_rows

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def read(formula, table, **options):
    formula, groups = split_groups(formula)
    return prepare(formula, table, groups=groups, quiet=True, **options)


def panel(seed, skew=1.5, slope=3.0, length=8):
    rng, group = np.random.default_rng(seed), np.arange(800) // length
    effect, (z, noise) = rng.normal(size=800 // length)[group], rng.normal(size=(2, 800))
    x, year = np.exp(skew * rng.normal(size=800)), rng.integers(6, size=800)
    table = pd.DataFrame({"g": group, "year": year, "x": x, "z": z, "w": rng.integers(1, 6, 800)})
    return table.assign(y=effect + slope * x + z + noise)


def moves(rows, seed=0):
    """Workers with four rows each. One in five moves, and only to the next firm."""
    rng, worker = np.random.default_rng(seed), np.arange(rows) // 4
    firm = worker // 10 + (worker % 5 == 0) * (np.arange(rows) % 4 > 1)
    x, noise = rng.normal(size=(2, rows))
    y = 50 * rng.normal(size=firm.max() + 1)[firm] + rng.normal(size=rows)[worker] + x + noise
    return pd.DataFrame({"worker": worker, "firm": firm, "x": x, "y": y})


@pytest.mark.parametrize("weights", [{}, {"freq_weights": "w"}, {"sampling_weights": "w"}])
@pytest.mark.parametrize(("skew", "slope"), [(1.5, 3), (2.5, -100)])
@pytest.mark.parametrize("groups", ["g", "g + year"])
def test_a_skewed_covariate_makes_no_outliers_in_a_panel(groups, skew, slope, weights):
    for seed in range(4):
        table = panel(seed, skew, slope)
        table["y"] += 100 * table.year**2 * ("year" in groups)
        scaling = choose_scaling(read(f"y ~ x + z | {groups}", table, **weights), True, LEVELS)
        assert scaling.notes == () and scaling.y_scale == pytest.approx(0.93, abs=0.15)


@pytest.mark.parametrize(("length", "every"), [(2, 800), (4, 100), (8, 5)])
@pytest.mark.parametrize("code", [-9999, 1e30])
def test_codes_in_such_a_panel_are_found_and_no_other_rows(length, every, code):
    table, coded = panel(1, length=length), np.arange(800) % every == 0
    data = read("y ~ x + z | g", table.assign(y=table.y.mask(coded, code)))
    scaling = choose_scaling(data, True, np.array([0.4, 0.6]))
    assert f"outliers in {coded.sum()} row" in scaling.notes[0]
    assert scaling.y_scale == pytest.approx((1 - 1 / length) ** 0.5, abs=0.15)


@pytest.mark.parametrize("length", [2, 8])
def test_groups_that_never_change_make_no_outliers_of_the_others(length):
    table = panel(0, skew=0.5, slope=0, length=length)
    table["y"] = table.y.where(table.g % 3 == 0, table.g)
    scaling = choose_scaling(read("y ~ x | g", table), True, LEVELS)
    assert scaling.notes == () and 0.3 < scaling.y_scale < 1.5


def test_a_rare_dummy_with_a_vast_effect_makes_no_outliers_in_a_panel():
    for seed in range(6):
        table = panel(seed, length=4).assign(rare=np.arange(800) % 50 == 0)
        data = read("y ~ x + z + rare | g + year", table.assign(y=table.y + 1e6 * table.rare))
        scaling = choose_scaling(data, True, LEVELS)
        assert scaling.notes == () and scaling.y_scale == pytest.approx(0.87, abs=0.15)


def test_the_few_who_move_between_unlike_firms_are_no_outliers():
    scaling = choose_scaling(read("y ~ x | worker + firm", moves(2000)), True, LEVELS)
    assert scaling.notes == () and scaling.y_scale == pytest.approx(0.85, abs=0.1)


def test_a_longer_chain_of_firms_takes_no_more_passes_over_the_rows(monkeypatch):
    cg, work = linalg.cg, []

    def counted(matrix, *others, **options):
        return cg(matrix, *others, callback=lambda _: work.append(matrix.nnz), **options)

    monkeypatch.setattr(linalg, "cg", counted)
    table = moves(40_000)
    data = read("y ~ x | worker + firm", table)
    assert sum(work) < 100 * len(table)
    within = data.within.X[:, 0] - table.x.mean()
    assert max(abs(totals).max() for totals in data.panel.totals(within)) < 1e-7


@pytest.mark.parametrize("firms", [5, 60, 400])
@pytest.mark.parametrize("sets", [2, 3])
def test_effects_are_those_of_least_squares_however_the_groups_are_linked(firms, sets):
    rng, worker = np.random.default_rng(firms), np.arange(900) // 3
    firm = np.where(rng.random(900) < 0.3, rng.integers(firms, size=900), worker % firms)
    firm = pd.factorize(firm + firms * (worker < 100))[0]  # two markets that share nobody
    groups = Panel((worker, firm, rng.integers(4, size=900))[:sets])
    weights, columns = rng.integers(4, size=900) * 1.0, rng.normal(size=(900, 2))
    columns -= weights @ columns / weights.sum()
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in groups.codes])
    # Of all the solutions, this has the least weighted sum of squared effects.
    roots, sizes = np.sqrt(weights)[:, None], np.sqrt(np.maximum(weights @ dummies, 1))
    least = np.linalg.lstsq(roots * dummies / sizes, roots * columns)[0] / sizes[:, None]
    found = np.vstack(groups.regress(columns, weights))
    assert_allclose(roots * dummies @ found, roots * dummies @ least, atol=1e-7)
    if sets == 2:
        assert_allclose(found, least, atol=1e-7)


def censored(table, sign=1, **options):
    """Select and scale a response with a floor at zero, or its mirror image."""
    limits = (0, None)[::sign]
    data = read("y ~ .", table.assign(y=sign * table.y), censored=limits, **options)
    data, levels, _ = select_rows(data, LEVELS)
    return data.censoring, levels, choose_scaling(data, True, levels)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("code", [99_999, 999_999, 1e30])
@pytest.mark.parametrize("every", [2000, 50, 7])
def test_only_the_side_of_a_wild_value_matters_in_a_censored_response(sign, code, every):
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    table, wild = (
        pd.DataFrame({"x": x, "y": np.maximum(1.2 + x + noise, 0)}),
        np.arange(2000) % every == 0,
    )
    tame, levels, _ = censored(
        table.assign(y=table.y.mask(wild, np.maximum(3.2 + x, 0) + abs(noise) / 2)), sign
    )
    found, its_levels, scaling = censored(table.assign(y=table.y.mask(wild, code)), sign)
    assert_array_equal(its_levels, levels)
    clear = np.delete(np.arange(len(levels)), scaling.reached)
    assert len(clear) == len(levels) - (every == 7)
    assert_allclose(found.lines[clear], tame.lines[clear], atol=0.03)
    assert (found.selected != tame.selected)[clear].mean() < 0.01
    assert 0.25 < found.depth < 0.5 and 0.7 < scaling.y_scale < 1.2
    assert f"outliers in {wild.sum()} row" in scaling.notes[0]


def test_a_wild_value_moves_no_other_row_to_its_limit():
    y = 1e7 + np.r_[np.arange(100.0) / 10, 1e12]
    assert_array_equal(prepare(y, censored=(1e7, None)).y, y)


@pytest.mark.parametrize(("skew", "slope"), [(0.5, 100), (1.5, -3), (2.5, 3), (2.5, -100)])
@pytest.mark.parametrize("share", [0.03, 0.5])
def test_a_skewed_covariate_costs_a_censored_response_no_level(skew, slope, share):
    rng = np.random.default_rng(2)
    x, noise = np.exp(skew * rng.normal(size=2000)), rng.normal(size=2000)
    centre = slope * x - np.quantile(slope * x + noise, share)
    found, levels, scaling = censored(pd.DataFrame({"x": x, "y": np.maximum(centre + noise, 0)}))
    assert_array_equal(levels, LEVELS)
    assert not found.selected[centre + ndtri(levels)[:, None] < -0.5].any()
    assert scaling.notes == () and 0.5 < scaling.y_scale < 2


@pytest.mark.parametrize("rare", ["dummy", "reference", "amount"])
def test_a_rare_category_is_not_missed_among_many_censored_rows(rare):
    rng, marked = np.random.default_rng(0), np.arange(200_000) % 25_000 == 7
    x, noise = rng.normal(size=(2, 200_000))
    column = {"dummy": marked, "reference": ~marked, "amount": marked * rng.uniform(1, 2, 200_000)}
    y = np.maximum(1 + x + 3 * marked + noise, 0)
    data = prepare(y, np.c_[x, column[rare]], censored=(0, None))
    selected = select_rows(data, np.array([0.5]))[0].censoring.selected[0]
    assert selected[marked].all() and selected[x > -0.9].all()
