"""Fits with group effects."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.engines.gibbs.conditional import integrate
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.options import dependence_of_fit
from jqvp.study.comparing import validation
from jqvp.study.comparing.folds import split

FORMULA = "y ~ x + trend | person + year"
OPTIONS = {"quantiles": [0.15, 0.3, 0.5, 0.7, 0.85], "model": "independent", "progress": False}


def simulate(seed, people=120, scale=0.0):
    """Both slopes are 1. The effects follow x, which differs far more between than within."""
    rng = np.random.default_rng(seed)
    person, year = np.divmod(np.arange(6 * people), 6)
    level = 5 * rng.normal(size=people)
    x, trend = level[person] + rng.normal(size=len(year)), 3 * year + rng.normal(size=len(year))
    noise = np.exp(scale * (x - level[person])) * rng.normal(size=len(year))
    table = pd.DataFrame({"person": [f"p{i}" for i in person], "year": 2000 + year, "x": x})
    table = table.assign(trend=trend, effect=2 * level[person])
    table["y"] = table.effect + year**2 + x + trend + noise
    return table[(year < 3) | (rng.uniform(size=len(year)) < 0.8)]


@pytest.fixture(scope="module")
def panel():
    return simulate(0)


@pytest.fixture(scope="module")
def within(panel):
    return jqvp.sample(FORMULA, panel, split_panel=False, **OPTIONS)


@pytest.fixture(scope="module")
def corrected(within):
    return within.split_panel()


def test_slopes_and_errors_are_about_those_of_least_squares_with_dummies(panel, within):
    dummies = pd.get_dummies(panel[["person", "year"]].astype(str)).to_numpy(float)
    both = panel[["x", "trend", "y"]].to_numpy()
    *X, y = (both - dummies @ np.linalg.lstsq(dummies, both)[0]).T
    rows = np.linalg.pinv(np.transpose(X))
    influences = pd.DataFrame((rows * (y - (rows @ y) @ X)).T).groupby(panel.person.to_numpy())
    se = np.sqrt((influences.sum() ** 2).sum().to_numpy())
    found = within.summary().query("tau == 0.5 and term != 'Intercept'")
    assert within.converged
    assert "clustered" in found.columns.name
    # Under normal noise, five levels lose under a tenth of the efficiency of least squares.
    assert (abs(found.estimate - rows @ y) < se).all()
    assert_allclose(found.se / se, 1.1, atol=0.25)
    by_row = within.summary(cluster=False).query("tau == 0.5 and term != 'Intercept'")
    assert_allclose(by_row.se / se, 1.1, atol=0.25)
    assert_allclose(within.effects("x").se, within.summary().query("term == 'x'").se)


def test_intercepts_carry_the_error_of_the_mean_effect_and_their_contrasts_do_not(panel, within):
    centre = panel[["x", "trend"]].mean().to_frame().T
    expected = panel.groupby("person").effect.first().std() / 120**0.5
    assert_allclose(within.quantile_intervals(centre).se, expected, rtol=0.15)
    assert within.estimate(lambda b: b.diff().iloc[2] @ [1, *centre.iloc[0]]).se.item() < 0.1
    assert_allclose(np.diag(within.vcov()), within.summary().se ** 2)


def test_the_effects_can_be_seen_and_their_intervals_cover(panel, within):
    found = within.group_effects().query("term == 'person'").set_index("group")
    truth = (panel.effect - panel.effect.mean()).groupby(panel.person).first()
    assert_array_equal(found.rows, panel.person.value_counts()[found.index])
    assert 0.8 < truth.between(found.lower, found.upper).mean() <= 1


def test_predictions_use_the_effects_of_the_groups_that_rows_name(panel, within):
    assert_allclose(
        (panel.y.to_numpy()[:, None] < within.predict()).mean(), within.quantiles, atol=0.02
    )
    new, effects = panel.head(3), within.group_effects().set_index("group").estimate
    assert_allclose(within.predict(new), within.predict().head(3))
    assert_allclose(within.predict(new.set_index(["person", "year"])), within.predict(new))
    assert_allclose(within.predict(new) - within.predict(new.drop(columns="person")), effects["p0"])
    assert_allclose(within.quantile_intervals(new).estimate, within.predict(new, False).stack())
    assert within.predict(new.assign(person=["p0", None, "p0"])).isna().sum().eq(1).all()
    with pytest.raises(ValueError, match=r"no effect for the 'person' of 3 rows: 'new'.*leave out"):
        within.predict(new.assign(person="new"))
    points = within.plot_fitted("x").collections[-1].get_offsets()
    assert np.polyfit(*points.T, 1)[0] < 1.5  # 3 with the effects left in
    assert_allclose(pickle.loads(pickle.dumps(within)).predict(new), within.predict(new))


def test_a_short_panel_says_so_until_it_is_corrected(within, corrected):
    assert "split_panel()" in repr(within)
    assert "split_panel()" in within.contrast(0.85, 0.15).attrs["note"]
    assert "Correction: split-panel" in repr(corrected)
    assert "split_panel()" not in repr(corrected)

    def width(fit):
        return np.ptp(fit.quantile_intervals().estimate.to_numpy().reshape(-1, 5), axis=1).mean()

    truth = 2 * stats.norm.ppf(0.85)
    assert 1.04 < width(corrected) / width(within) < 1.2  # the bias is about 1/2n, or 9%
    assert_allclose(width(corrected), truth, rtol=0.12)  # about three standard errors


@pytest.mark.parametrize("include_data", [True, False])
def test_a_saved_fit_gives_the_same_answers(panel, corrected, include_data, tmp_path):
    corrected.save(tmp_path / "fit.nc", include_data)
    loaded = jqvp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), corrected.summary())
    assert_allclose(
        loaded.quantile_intervals(panel.tail()), corrected.quantile_intervals(panel.tail())
    )
    assert "Groups of person: 120" in repr(loaded)
    if include_data:
        assert_array_equal(loaded.extend(5).beta, corrected.extend(5).beta)


def test_sample_many_and_frequency_weights(panel, within):
    options = OPTIONS | {"learning_rate": 0.5, "freq_weights": "twice", "split_panel": False}
    (fit,) = jqvp.sample_many(FORMULA, [panel.assign(twice=2)], **options)
    assert (
        abs(fit.coefficients - within.coefficients) < 0.3 * within.posterior.draws.std((0, 1))
    ).all()
    assert_allclose(fit.summary().se, within.summary().se, rtol=0.2)


def test_an_effect_is_integrated_out_exactly():
    rng, levels, codes = np.random.default_rng(0), np.array([0.2, 0.7]), np.array([1, 0, 1, 0, 1])
    residuals, rates = rng.normal(size=(5, 2)), rng.uniform(0.5, 3, (5, 2))
    found, grid = integrate(residuals, rates, levels, codes), np.linspace(-25, 25, 200_001)
    for group in (0, 1):
        r = residuals[codes == group] - grid[:, None, None]
        scores = levels - (r < 0)
        mass = np.exp(-(rates[codes == group] * r * scores).sum((1, 2)))
        assert_allclose(found.effects[group], np.average(grid, weights=mass), atol=1e-5)
        assert_allclose(found.scores[codes == group], np.average(scores, 0, mass), atol=1e-3)
        assert_allclose(found.losses[codes == group], np.average(r * scores, 0, mass), atol=1e-5)


def p_value(table, **options):
    data, levels = prepare("y ~ x + trend", table, groups=(("person",), ("year",))), np.r_[1:6] / 6
    scaling = choose_scaling(data, True, levels)
    dependence = dependence_of_fit(data, options.get("cluster"), None)
    return run_tests(data, scaling, levels, dependence).p_value[0]


def test_the_test_holds_its_size_has_power_and_refuses_what_it_cannot_do(panel):
    assert (
        stats.kstest([p_value(simulate(seed, 60)) for seed in range(40)], "uniform").pvalue > 1e-3
    )
    assert p_value(simulate(0, scale=0.5)) < 1e-3
    with pytest.raises(ValueError, match="cluster='person'"):
        p_value(panel, cluster=False)
    with pytest.raises(ValueError, match="two rows, which mirror each other"):
        p_value(panel[panel.year < 2002])


def test_tables_folds_and_conformal_intervals_know_the_groups(panel, within, corrected):
    text = repr(jqvp.table([within, corrected]))
    assert "Groups of person" in text and "split-panel" in text and text.count("are short") == 1
    both = [jqvp.approximate(FORMULA, panel, quantiles=5, split_panel=on) for on in (False, True)]
    assert jqvp.compare(both, folds=10).scores().estimate[:2].is_unique  # folds are corrected too
    with pytest.raises(ValueError, match="no rows to score"):
        jqvp.compare([within, within], folds="year")
    conformal = within.conformalize(panel.assign(y=panel.y + 0.01))
    found = conformal.predict_interval(panel)
    assert_allclose(panel.y.between(found.lower, found.upper).mean(), 0.9, atol=0.01)
    assert (found.upper - found.lower).mean() < 4
    with pytest.raises(ValueError, match="named the groups"):
        conformal.predict_interval(panel.drop(columns="person"))


def test_folds_cut_across_the_groups_and_hide_their_rows_from_the_effects(panel, within):
    data = within.dataset
    options = within.posterior.dependence, True, 0, data.panel.codes
    assert all(data.panel.totals(fold)[0].max() == 1 for fold in split(data, 6, *options).scored)
    with pytest.warns(jqvp.DataWarning, match="No fit is scored on"):
        folds = split(data, np.arange(len(panel)) % 5 * (data.panel.codes[0] > 0), *options)
    first = folds._replace(fitted=folds.fitted[:1], scored=folds.scored[:1])
    moved = prepare(
        "y ~ x + trend",
        panel.assign(y=panel.y + 99 * (first.fitted[0] == 0)),
        groups=data.design.group_columns,
    )
    other = jqvp.Fit(replace(within.posterior, source=moved))
    own, same = (validation._refitted("", fit, first)[0][1] for fit in (within, other))
    assert_array_equal(own, same)
    assert 1 < np.std(data.y[first.scored[0] > 0] - own[:, 2]) < 1.5


def test_an_effect_that_the_groups_hold_in_part_is_refused(panel):
    born = panel.person.str[1:].astype(int) % 7
    table = panel.assign(age=panel.year - 1980 + born, rich=born > 3, school=born)
    formula = "y ~ x + x:school + x * rich + age + I(age**2) | person + year"
    with pytest.warns(jqvp.DataWarning, match="absorb"):
        fit = jqvp.sample(formula, table, **OPTIONS, draws=20)
    for name in ("age", "rich", "school"):
        for ask in (fit.effects, fit.plot_fitted):
            with pytest.raises(ValueError, match=f"effect of '{name}' is not identified"):
                ask(name)
    slopes = fit.summary().pivot(index="tau", columns="term", values="estimate")
    wanted = (
        slopes.x
        + slopes["x:school"] * born.mean()
        + slopes.filter(like="x:rich").sum(axis=1) * table.rich.mean()
    )
    assert_allclose(fit.effects("x").estimate, wanted, rtol=1e-6)


def test_a_term_that_was_left_out_is_named_as_such(panel):
    table = panel.assign(school=panel.person.str.len())
    with pytest.raises(ValueError, match="'school' was left out"), pytest.warns(jqvp.DataWarning):
        jqvp.sample("y ~ x + school | person", table, prior=jqvp.Prior(free=["school"]))
    with pytest.raises(ValueError, match=r"re\(person\).*y ~ x \| person"):
        jqvp.sample("y ~ x + (1 | person)", table)
