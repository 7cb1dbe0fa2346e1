"""What the plots draw, and ArviZ's own tools on our draws."""

import arviz
import numpy as np
import pytest
from matplotlib import pyplot

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.estimate import Point


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def band_edges(ax, position=0):
    return np.unique(ax.collections[position].get_paths()[0].vertices[:, 1])


def test_profiles_show_the_summary_and_name_their_intervals(fit):
    axes = fit.plot(cluster="firm")
    assert [ax.get_title() for ax in axes] == ["Intercept", *fit.terms]
    assert "90% calibrated, clustered" in axes[0].figure.get_suptitle()
    rows = fit.summary(cluster="firm").query("term == 'spread'")
    np.testing.assert_allclose(axes[1].lines[0].get_xydata(), rows[["tau", "estimate"]])
    np.testing.assert_allclose(band_edges(axes[1]), np.unique(rows[["lower", "upper"]]))


def test_profiles_go_on_given_axes(fit):
    _, ax = pyplot.subplots()
    assert list(fit.plot("noise", intervals="posterior", ax=ax)) == [ax]
    fit.savs().plot("noise", label="sparse", ax=ax)
    assert len(ax.collections) == 1
    fit.plot("noise", label="asis", ax=ax)
    names = [text.get_text() for text in ax.get_legend().texts]
    assert names == ["shrunk, 90% raw posterior", "sparse", "asis: shrunk, 90% calibrated"]
    with pytest.raises(ValueError, match="4 terms need 4 axes"):
        fit.plot(ax=ax)
    with pytest.raises(ValueError, match="sprad"):
        fit.plot("sprad")


def test_a_flat_slope_without_a_band_looks_flat(fit):
    (ax,) = fit.savs().plot("shift", label="sparse")
    assert ax.get_ylim()[0] <= 0
    assert ax.get_legend().texts[0].get_text() == "sparse" and not ax.figure.get_suptitle()


def test_fitted_quantiles_over_a_covariate_hold_the_others_fixed(fit, table):
    ax = fit.plot_fitted("spread", quantiles=0.9)
    grid, values = ax.lines[0].get_data()
    typical = {"shift": np.sort(table["shift"])[299], "noise": table.noise.mode()[0]}
    rows = fit.quantile_intervals(table[:200].assign(spread=grid, **typical)).query("tau == 0.9")
    np.testing.assert_allclose(values, rows.estimate)
    np.testing.assert_allclose(band_edges(ax), np.unique(rows[["lower", "upper"]]))
    assert "90% calibrated" in ax.get_title()


def test_fitted_quantiles_over_a_category_and_over_time(fit, table):
    assert list(fit.plot_fitted("noise").lines[0].get_xdata()) == ["a", "b"]
    dates, values = fit.savs().plot_fitted().lines[1].get_data()
    np.testing.assert_array_equal(dates, table.index)
    np.testing.assert_allclose(values, fit.savs().predict(sort=False)[0.5])
    with pytest.raises(ValueError, match="not a covariate"):
        fit.plot_fitted("firm")


def test_calibration_shows_the_share_below_each_quantile(fit, table):
    ax = fit.plot_calibration(table[:100])
    shares = fit.predict(table[:100]).ge(table.y[:100], axis=0).mean()
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), shares)


def test_arviz_gets_every_draw_in_the_users_units(fit, table):
    posterior = fit.to_arviz().posterior
    names = {"alpha", "beta", "scale", "beta0", "sigma", "nu", "lambda", "nu0", "lambda0"}
    assert set(posterior.data_vars) == names
    np.testing.assert_array_equal(posterior["beta"].sel(tau=0.5, term="shift"), fit.beta[..., 4, 1])
    assert float(posterior["beta0"].sel(term="shift").mean()) == pytest.approx(0.5, abs=0.1)
    # The scale of an asymmetric Laplace is its mean loss.
    loss = (table.y - fit.predict()[0.5]).abs().mean() / 2
    assert float(posterior["scale"].sel(tau=0.5).mean()) == pytest.approx(loss, rel=0.03)


def test_arviz_summarises_and_plots_them(fit):
    draws = fit.to_arviz()
    theirs = arviz.summary(draws, var_names=["alpha"], round_to="none")
    ours = fit.summary().query("term == 'Intercept'")
    columns = ["ess_bulk", "r_hat"]
    np.testing.assert_allclose(theirs[columns].astype(float), ours[columns], rtol=1e-3)
    # ArviZ 1 looks at other tails by default.
    tail = arviz.ess(draws, var_names=["alpha"], method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(tail["alpha"], ours.ess_tail, rtol=1e-3)
    arviz.plot_trace(draws, var_names=["beta"], coords={"tau": [0.5]})
    assert pyplot.gcf().axes[0].lines


@pytest.mark.parametrize("form", ["coded", "table", "arrays"])
def test_fitted_quantiles_for_every_form_of_input(table, form):
    X = table[["spread", "firm"]]
    data, over, points = {
        "coded": (("y ~ spread + C(firm)", table), "firm", 60),
        "table": ((table.y, X), "firm", 200),
        "arrays": ((table.y.to_numpy(), X.to_numpy()), "x1", 200),
    }[form]
    dataset = prepare(*data)
    coefficients = np.ones((1, 1 + dataset.X.shape[1]))
    ax = jqvp.PointEstimate(Point(dataset, [0.5], coefficients)).plot_fitted(over)
    grid, values = ax.lines[0].get_data()
    np.testing.assert_allclose(grid, np.linspace(0, 59, points))
    assert (ax.lines[0].get_linestyle() == "None") == (form == "coded")
    effect = grid > 0 if form == "coded" else grid
    np.testing.assert_allclose(values, 1 + np.sort(table.spread)[299] + effect)


def test_groups_get_their_own_lines(fit, table):
    ax = fit.plot_fitted("spread", quantiles=0.9, at={"shift": [40, 60]}, by="noise")
    assert ax.lines[3].get_label() == "shift = 60, noise = b, τ = 0.9"
    grid, values = ax.lines[3].get_data()
    new = table[:200].assign(spread=grid, shift=60, noise="b")
    np.testing.assert_allclose(values, fit.predict(new, sort=False)[0.9])
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 4
    ax = fit.plot_fitted("spread", quantiles=[0.1, 0.9], by="noise")
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["noise = a", "noise = b", "τ = 0.9", "τ = 0.1"] and len(ax.lines) == 4
    for options, message in [
        ({"by": "noise"}, "need a covariate to vary"),
        ({"over": "spread", "by": "shift"}, "600 groups"),
        ({"over": "spread", "at": {"spread": 1}}, "different covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.plot_fitted(**options)


def test_uniform_bands_are_the_summarys(fit):
    rows = fit.summary(uniform=True).query("term == 'spread'")
    (ax,) = fit.plot("spread", uniform=True)
    np.testing.assert_allclose(band_edges(ax), np.unique(rows[["lower", "upper"]]))
