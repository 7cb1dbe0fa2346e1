"""The tests of slopes. Most need no draws, so they go straight to `run_tests`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.errors import DataWarning
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.options import read_dependence

LEVELS = np.arange(1, 20) / 20
HYPOTHESES = ["constant", "zero", "nonnegative", "nonpositive"]


def answer(y, X, hypothesis="constant", terms=None, levels=LEVELS, standardize=True, **options):
    ways = {name: options.pop(name, None) for name in ("cluster", "hac_lags")}
    data, levels = prepare(y, X, quiet=True, **options), np.asarray(levels)
    given = data, choose_scaling(data, standardize, levels), levels
    return run_tests(*given, read_dependence(data, **ways), hypothesis, terms).set_index("term")


@pytest.fixture(scope="module")
def rows():
    """`widens` has a slope from −1 to 1, `lifts` one of 1, and the others none."""
    rng, n = np.random.default_rng(0), 600
    rows = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["widens", "lifts", "idle"])
    return rows.assign(
        kind=rng.choice(list("abc"), n),
        firm=np.arange(n) // 10,
        pair=np.arange(n) < 2,
        y=rows.lifts + (0.3 + 0.6 * rows.widens) * rng.normal(size=n),
    )


FORMULA = "y ~ widens + lifts + idle + C(kind)"


@pytest.mark.parametrize(
    ("hypothesis", "false_for"),
    [
        ("constant", ["widens"]),
        ("zero", ["widens", "lifts"]),
        ("nonnegative", ["widens"]),
        ("nonpositive", ["widens", "lifts"]),
    ],
)
def test_it_rejects_the_false_nulls_only(rows, hypothesis, false_for):
    p = answer(FORMULA, rows, hypothesis).p_value
    assert list(p.index) == ["widens", "lifts", "idle", "C(kind)", "all"]
    assert list(p.index[p < 0.005]) == [*false_for, "all"]


def independent(rng):
    return rng.normal(size=(300, 4)), {}


def skewed_with_a_rare_dummy(rng):
    draws = rng.normal(size=(300, 4))
    return np.column_stack([np.exp(draws[:, 0]), np.arange(300) < 12, draws[:, 2:]]), {}


def weighted(rng):
    return rng.normal(size=(300, 4)), {"sampling_weights": rng.exponential(size=300)}


def clustered(rng):
    firm = np.arange(300) // 10
    return rng.normal(size=(300, 4)) + 2 * rng.normal(size=(30, 4))[firm], {"cluster": firm}


def crossed(rng):
    firm, year = np.divmod(np.arange(400), 20)
    shocks = rng.normal(size=(20, 4))[firm] + rng.normal(size=(20, 4))[year]
    return rng.normal(size=(400, 4)) + shocks, {"cluster": [firm, year]}


def persistent(rng):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=(300, 4)), axis=0), {"hac_lags": 8}


@pytest.mark.parametrize(
    "simulate", [independent, skewed_with_a_rare_dummy, weighted, clustered, crossed, persistent]
)
def test_true_nulls_are_rejected_as_often_as_the_level_says(simulate):
    rng, found = np.random.default_rng(1), []
    for _ in range(80):
        draws, options = simulate(rng)
        found.append(answer(draws[:, 0], draws[:, 1:], levels=LEVELS[1::2], **options).p_value[:3])
    # Of 240 p-values, the share under 0.2 has a standard error of 0.026.
    assert np.mean(np.array(found) < 0.2) == pytest.approx(0.2, abs=0.09)


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
class TestInvariance:
    def test_frequency_weights_are_repeated_rows(self, rows, hypothesis):
        counts = np.arange(len(rows)) % 4
        repeated = rows.loc[rows.index.repeat(counts)]
        for cluster in (None, "firm"):
            expected = answer(FORMULA, repeated, hypothesis, cluster=cluster)
            found = answer(FORMULA, rows, hypothesis, freq_weights=counts, cluster=cluster)
            assert_allclose(found, expected, rtol=0.01, atol=2e-3)

    def test_clusters_of_one_row_are_independent_rows(self, rows, hypothesis):
        alone = answer(FORMULA, rows, hypothesis, cluster=np.arange(len(rows)))
        assert_allclose(alone, answer(FORMULA, rows, hypothesis), rtol=1e-6)

    def test_units_and_order_do_not_matter(self, rows, hypothesis):
        other = rows.assign(y=1e-9 * rows.y + 1e-6, lifts=1e7 * rows.lifts + 1e9).iloc[::-1]
        found = answer(FORMULA, other, hypothesis, standardize=False)
        assert_allclose(found, answer(FORMULA, rows, hypothesis), rtol=0.01, atol=2e-3)

    def test_the_value_of_a_code_for_gaps_does_not_matter(self, rows, hypothesis):
        tables = [rows.assign(y=rows.y.mask(rows.index % 14 == 0, code)) for code in (999, 1e12)]
        first, second = (answer(FORMULA, table, hypothesis) for table in tables)
        assert_allclose(first, second, rtol=0.01, atol=2e-3)
        assert "outliers reach: tau = 0.95" in first.attrs["note"]
        assert first.p_value["widens"] < 0.01 < first.p_value["idle"]


def test_a_category_is_tested_whatever_its_base(rows):
    other = rows.assign(kind=rows.kind.replace("a", "z"))
    assert_allclose(answer(FORMULA, other), answer(FORMULA, rows), rtol=1e-6)


def test_a_name_stands_for_all_its_columns(rows):
    formula = "y ~ bs(widens, df=4) + lifts * idle"
    whole, some = (
        answer(formula, rows),
        answer(formula, rows, terms=["widens", "idle", "idle:lifts"]),
    )
    assert list(whole.index) == ["bs(widens, df=4)", "lifts", "idle", "lifts:idle", "all"]
    assert_allclose(some.loc["widens"], whole.loc["bs(widens, df=4)"])
    assert_allclose(some.loc["idle:lifts"], whole.loc["lifts:idle"])
    assert list(answer(formula, rows, terms="idle").index) == ["idle + lifts:idle", "all"]
    alone = answer(formula, rows, terms="[idle]")
    assert_allclose(alone.loc["all"], whole.loc["idle"])


def test_copies_of_a_row_add_nothing_once_they_are_clustered(rows):
    few = rows[:150]
    copies = few.loc[few.index.repeat(10)].reset_index()
    once = answer(FORMULA, few, "zero").statistic["lifts"]
    assert answer(FORMULA, copies, "zero").statistic["lifts"] > 5 * once
    found = answer(FORMULA, copies, "zero", cluster="index").statistic["lifts"]
    assert found == pytest.approx(once, rel=0.3)  # copies have less leverage, so pool less


def test_at_one_level_zero_is_the_square_of_the_signs(rows):
    zero, above = (answer(FORMULA, rows, h, "idle", [0.3]) for h in ("zero", "nonpositive"))
    assert zero.statistic["idle"] == pytest.approx(above.statistic["idle"] ** 2)
    assert above.p_value["idle"] == pytest.approx(stats.norm.sf(above.statistic["idle"]), abs=0.005)


@pytest.mark.parametrize("levels", [[0.1, 0.9], np.arange(1, 100) / 100, [0.001, 0.2, 0.8]])
def test_any_two_levels_or_more_will_do(rows, levels):
    found = answer(FORMULA, rows, levels=levels)
    assert found.p_value["widens"] < 1e-3 < found.p_value["lifts"]
    assert ("fewer than 5 rows lie beyond: tau = 0.001" in found.attrs["note"]) == (0.001 in levels)


@pytest.mark.parametrize("ties", [np.round, lambda y: np.maximum(y, np.quantile(y, 0.8))])
def test_tied_responses_are_tested(rows, ties):
    p = answer(FORMULA, rows.assign(y=ties(rows.y))).p_value
    assert p["widens"] < 0.01 < p["idle"]


def test_collinear_columns_leave_the_other_tests_as_they_were(rows):
    expected = answer(FORMULA, rows)
    found = answer(f"{FORMULA} + twin", rows.assign(twin=2 * rows.idle))
    assert found.loc[["idle", "twin"]].isna().all(axis=None)
    assert "'idle', 'twin', whose slopes cannot be told" in found.attrs["note"]
    assert_allclose(found.dropna(), expected.drop("idle"), rtol=0.01)


@pytest.mark.parametrize(
    ("term", "options", "reason"),
    [
        ("I(firm == 0)", {"cluster": "firm"}, "too few clusters"),
        ("C(firm)", {"cluster": "firm"}, "too few clusters"),
        ("pair", {}, "too few rows"),
    ],
)
def test_a_term_that_rests_on_too_little_is_not_tested(rows, term, options, reason):
    found = answer(f"y ~ widens + {term}", rows, **options)
    assert found.p_value.isna().tolist() == [False, True, False]
    assert reason in found.attrs["note"]
    assert found.p_value["widens"] < 0.01
    with pytest.raises(ValueError, match=reason):
        answer(f"y ~ widens + {term}", rows, terms=term, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"hypothesis": "widens"}, "name them in terms="),
        (FORMULA, {"terms": "widen"}, "Did you mean 'widens'"),
        (FORMULA, {"terms": []}, "terms is empty"),
        (FORMULA, {"terms": "Intercept"}, "Only slopes"),
        (FORMULA, {"levels": [0.5]}, "Fit two or more"),
        (FORMULA, {"levels": [0.001, 0.5]}, "Only one level can be tested"),
        (FORMULA, {"levels": [0.001, 0.999]}, "Fit levels nearer to 0.5"),
        (FORMULA, {"levels": [0.5, 0.5001]}, "another level is too near"),
        ("y ~ 1", {}, "no covariates"),
        ("y ~ C(firm) * kind", {}, "Fit fewer columns"),
        ("I(2 * idle) ~ idle + lifts", {}, "exact linear function"),
    ],
)
def test_what_cannot_be_tested_is_refused(rows, formula, options, message):
    with pytest.raises(ValueError, match=message):
        answer(formula, rows, **options)


def test_a_fit_is_tested_on_its_data_and_not_its_draws(fit, table):
    found = fit.test()
    assert list(found.columns) == ["term", "statistic", "p_value"]
    expected = answer("y ~ spread + shift + noise", table, levels=fit.quantiles)
    assert np.array_equal(found.set_index("term"), expected)


@pytest.mark.parametrize("option", [{"cluster": "firm"}, {"hac_lags": 3}])
def test_a_fit_remembers_its_dependence(fit, option):
    dependence = read_dependence(fit.dataset, **option)
    told = jqvp.Fit(replace(fit.posterior, dependence=dependence))
    assert told.test().equals(fit.test(**option))
    assert not told.test().equals(fit.test())
    assert told.test(cluster=False).equals(fit.test())
    assert f"shift (p={told.test().p_value[1]:.2f})" in repr(told).replace("\n", " ")


def test_a_term_without_a_test_is_warned_of(fit, table):
    halves = np.where(table.noise == "a", -1, table.firm)
    with pytest.warns(DataWarning) as caught:
        assert np.isnan(fit.test(cluster=halves).p_value[2])
    assert "No test of 'noise[T.b]'" in str(caught[-1].message)


def test_the_printed_fit_says_which_slopes_vary(fit):
    p = fit.test().set_index("term").p_value
    for report in (" ".join(repr(fit).split()), fit._repr_html_().replace("&lt;", "<")):
        assert "Slopes that vary across quantiles: spread (p<0.001)" in report, report
        assert f"shift (p={p['shift']:.2f})" in report


def test_a_fit_that_cannot_be_tested_still_prints(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    bare = jqvp.load(tmp_path / "fit.nc")
    assert "across quantiles" not in repr(bare)
    with pytest.raises(ValueError, match="include_data=False"):
        bare.test()
    few = replace(fit.dataset, weights=1.0 * (np.arange(600) < 15), weight_kind="freq")
    assert "cannot be tested; test() says why" in repr(jqvp.Fit(replace(fit.posterior, source=few)))
