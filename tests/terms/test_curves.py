"""The term s(x), from the formula to every kind of answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jqvp
from jqvp.data.scaling import choose_scaling
from jqvp.data.splines import Spline
from jqvp.inference.hypotheses import run_tests

GRID = pd.DataFrame({"x": np.linspace(0.03, 0.97, 40), "g": "a", "z": 0.0})


def quantile(x, tau):
    return np.sin(2 * np.pi * x) + (0.1 + 0.6 * x) * ndtri(tau)


def table(seed=0, rows=600):
    rng = np.random.default_rng(seed)
    x, g = rng.random(rows), rng.choice(["a", "b"], rows)
    columns = {"x": x, "g": g, "z": rng.normal(size=rows), "town": np.arange(rows) % 15}
    return pd.DataFrame(columns | {"y": quantile(x, rng.random(rows))})


def errors_in_se(fit, truth=quantile):
    found = fit.quantile_intervals(GRID)
    return (found.estimate - truth(GRID.x[found.index], found.tau)) / found.se


@pytest.fixture(scope="module")
def fit():
    return jqvp.approximate("y ~ s(x)", table())


@pytest.fixture(scope="module")
def sampled():
    return jqvp.sample("y ~ s(x)", table())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("period", [None, 1.0])
def test_a_splines_columns_are_orthogonal_to_each_other_and_to_the_line(period):
    x = np.random.default_rng(0).beta(1, 3, 500)
    columns = Spline.of(x, period, 20).columns(x, period)
    products = columns.T @ columns / len(x)
    assert columns.shape[1] == (19 if period else 18)
    assert_allclose(products, np.diag(products.diagonal()), atol=1e-10)
    assert products.trace() == pytest.approx(1)
    assert_allclose(columns.T @ np.vander(x, 1 if period else 2), 0, atol=1e-8)


def test_the_bands_cover_a_wave_that_widens():
    z = [errors_in_se(jqvp.approximate("y ~ s(x)", table(seed))) for seed in range(1, 13)]
    shares = (np.abs(z) < 1.645).mean(axis=1)
    assert shares.mean() > 0.9 - 3 * shares.std() / np.sqrt(len(shares))


def test_the_sampler_agrees_with_the_approximation(fit, sampled):
    assert sampled.converged and sampled.posterior.model_name == "smooth"
    ours, theirs = (own.quantile_intervals(GRID) for own in (sampled, fit))
    assert abs((ours.estimate - theirs.estimate) / theirs.se).max() < 0.3
    assert (ours.se / theirs.se).median() == pytest.approx(1, abs=0.1)


def test_the_range_is_narrow_where_the_noise_is_small(shared):
    fit = jqvp.approximate("accel ~ s(times)", pd.read_csv(shared("data/mcycle.csv")))
    low, high = fit.predict({"times": [5.0]})[[0.1, 0.9]].iloc[0]
    assert -5.4 < low < high < 0.5  # All the values before 14 ms lie in [-5.4, 0].


def test_units_change_nothing(fit):
    moved = jqvp.approximate("y ~ s(x)", table().eval("x = 2000 + 50 * x").eval("y = 1e4 * y"))
    assert_allclose(
        moved.predict(GRID.eval("x = 2000 + 50 * x")) / 1e4, fit.predict(GRID), atol=1e-5
    )


def test_frequency_weights_repeat_rows():
    data = table(rows=200).assign(n=np.arange(200) % 3 + 1)
    weighted = jqvp.approximate("y ~ s(x)", data, freq_weights="n").quantile_intervals(GRID)
    repeated = jqvp.approximate("y ~ s(x)", data.loc[data.index.repeat(data.n)]).predict(
        GRID, False
    )
    assert abs((weighted.estimate - repeated.to_numpy().ravel()) / weighted.se).max() < 0.1


def test_beyond_the_data_it_goes_on_straight_with_a_warning(fit):
    with pytest.warns(jqvp.DataWarning, match="beyond the fitted rows.* in 3 rows"):
        values = fit.predict({"x": [1.5, 2.0, 2.5]}, sort=False)
    assert_allclose(np.diff(values, 2, axis=0), 0, atol=1e-10)


def test_a_cycle_repeats_and_has_no_line():
    fit = jqvp.approximate("y ~ s(x, period=1)", table())
    assert "x" not in fit.terms
    assert_allclose(fit.predict(GRID.eval("x = x - 3")), fit.predict(GRID), atol=1e-9)
    assert_allclose(*fit.predict({"x": [1e-9, 1 - 1e-9]}).to_numpy(), atol=1e-6)


@pytest.mark.parametrize("labels", [("a", "b"), (0, 1), (False, True)])
def test_each_category_has_a_curve_of_its_own(labels):
    data = table(rows=1000)
    data = data.assign(y=data.y - (data.g == "b") * np.sin(2 * np.pi * data.x))
    data["g"] = data.g.map(dict(zip("ab", labels, strict=True)))
    fit = jqvp.approximate("y ~ g + s(x, by=g)", data, quantiles=5)
    assert fit.design.linear == 3 and not fit.posterior.notes
    found = fit.quantile_intervals({"x": [0.25, 0.25], "g": labels}).query("tau == 0.5")
    assert (abs(found.estimate - [1, 0]) < 3.5 * found.se).all()


def test_effects_follow_the_curve(fit):
    found = fit.effects("x", at={"x": [0.25, 0.5]}).query("tau == 0.5")
    assert (abs(found.estimate - [0, -2 * np.pi]) < 3.5 * found.se).all()
    assert found.upper.iloc[1] < -4


def test_tests_tell_a_bend_from_a_line_and_a_shape_that_varies(fit):
    assert fit.test("straight").p_value.max() < 1e-6
    assert fit.test().set_index("term").p_value["s(x)"] > 0.01
    data = table(1, 1500)
    noise = np.random.default_rng(1).normal(size=1500)
    lines = jqvp.approximate("y ~ s(x)", data.assign(y=data.x + (1 + data.x) * noise))
    assert lines.test("straight").p_value.min() > 0.01
    waist = jqvp.approximate("y ~ s(x)", data.assign(y=(0.3 + abs(data.x - 0.5)) * noise))
    assert waist.test().set_index("term").p_value["s(x)"] < 1e-4
    assert fit.test("nonnegative").term.tolist() == ["x", "all"]


def test_tables_and_plots_show_the_curve_and_not_its_columns(fit):
    assert "s(x)[1]" not in repr(fit) + repr(fit.table()) and "s(x)" in repr(fit.table())
    intercept, curve = fit.plot()
    assert (intercept.get_title(), curve.get_title()) == ("Intercept", "s(x)")
    x, median = curve.lines[1].get_data()
    fitted = fit.predict({"x": x}, sort=False)[0.5]
    assert_allclose(median, fitted - fit.predict(sort=False)[0.5].mean(), atol=1e-9)


def test_a_centile_chart_has_a_panel_for_each_group_and_labels_apart():
    fit = jqvp.approximate("y ~ z + s(x, by=g)", table(), quantiles=[0.004, 0.03, 0.5, 0.91, 0.92])
    panels = fit.plot_centiles()
    assert [panel.get_title() for panel in panels] == ["g = a", "g = b"]
    panels[0].figure.draw_without_rendering()
    for panel in panels:
        assert [t.get_text() for t in panel.texts] == ["0.4th", "3rd", "50th", "91st", "92nd"]
        assert (np.diff([line.get_ydata() for line in panel.lines], axis=0) >= 0).all()
        heights = panel.transData.transform([text.get_position() for text in panel.texts])[:, 1]
        assert np.diff(heights).min() * 72 / panel.figure.dpi > 0.95 * panel.texts[0].get_fontsize()


def test_z_scores_of_new_rows_are_standard_normal(fit):
    new = table(1, 4000).query("0.01 < x < 0.99")
    z = fit.z_scores(new)
    assert_allclose(z, ndtri(fit.cdf(new, at="y")), atol=1e-6)
    assert abs(z.mean()) < 3 / np.sqrt(600) and abs(z.std() - 1) < 3 / np.sqrt(600)
    assert np.isnan(fit.z_scores({"x": [0.5], "y": [np.nan]})).all()
    assert 8 < fit.z_scores({"x": [0.5], "y": [1e3]}).item() < np.inf


@pytest.mark.parametrize("include_data", [True, False])
def test_a_file_keeps_the_curve(fit, sampled, include_data, tmp_path):
    for own in fit, sampled:
        own.save(tmp_path / "fit.nc", include_data)
        loaded = jqvp.load(tmp_path / "fit.nc")
        assert_allclose(loaded.quantile_intervals(GRID), own.quantile_intervals(GRID), rtol=1e-6)
    if include_data:
        assert_allclose(loaded.extend(8).beta, sampled.extend(8).beta)


def test_arviz_gets_the_curves_scales(sampled):
    draws = sampled.to_arviz().posterior
    assert draws["kappa"].shape[2:] == (4, 1) and list(draws["beta0"].linear_term) == ["x"]


def test_many_data_sets_at_once(sampled):
    first, _ = jqvp.sample_many("y ~ s(x)", [table(), table(1)])
    assert abs(errors_in_se(first) - errors_in_se(sampled)).max() < 0.5


def test_in_a_panel():
    data = table().eval("y = y + town")
    fit = jqvp.approximate("y ~ s(x) | town", data, cluster=False)
    assert abs(errors_in_se(fit, lambda x, tau: quantile(x, tau) + 7)).max() < 3.5


def test_with_a_censored_response():
    fit = jqvp.approximate(
        "y ~ s(x)", table(rows=1500).eval("y = y.clip(-1.2)"), censored=(-1.2, None)
    )
    assert len(fit.quantiles) >= 14
    found = fit.quantile_intervals(GRID)
    truth = quantile(GRID.x[found.index], found.tau).clip(-1.2)
    assert abs((found.estimate - truth) / found.se).max() < 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x):z", "cannot be part of a product"),
        ("y ~ log(s(x))", "a term of its own"),
        ("s(y) ~ x", "a term of its own"),
        ("y ~ s(x, z)", "A curve has one variable"),
        ("y ~ s(x, df=5)", "A curve has one variable"),
        ("y ~ s(x, k=3)", "from 4 to 200"),
        ("y ~ s(x, period=0)", "positive number"),
        ("y ~ s(x, period=z)", "positive number"),
        ("y ~ s(g)", "one column of numbers"),
        ("y ~ s(I(x > 0.5))", "three different values"),
        ("y ~ s(x, by=z)", "too many for categories"),
    ],
)
def test_a_bad_term_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        jqvp.approximate(formula, table())


def test_what_has_no_meaning_for_a_curve_is_refused():
    with pytest.raises(ValueError, match="prior of its own"):
        jqvp.approximate("y ~ s(x)", table(), prior=jqvp.Prior(free=["s(x)"]))
    with pytest.raises(ValueError, match="no prior to penalise"):
        jqvp.brw("y ~ s(x)", table())


def test_a_straight_line_is_rejected_at_the_stated_rate_in_few_rows():
    rng, runs = np.random.default_rng(0), 200
    x = rng.uniform(0, 2, 200)
    data = jqvp.approximate("y ~ s(x)", {"x": x, "y": rng.normal(size=len(x))}).dataset
    levels, p_values = np.arange(1, 10) / 10, []
    for _ in range(runs):
        own = replace(data, y=x + (1 + x / 2) * rng.normal(size=len(x)))
        found = run_tests(own, choose_scaling(own, True, levels), levels, hypothesis="straight")
        p_values.append(found.p_value[0])
    assert np.mean(np.array(p_values) < 0.05) < 0.05 + 3.5 * np.sqrt(0.05 * 0.95 / runs)
