"""`compare`: what its folds hide, and its errors against statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jqvp
from jqvp.data.dataset import prepare
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.options import read_dependence
from jqvp.results import held_out
from jqvp.study.comparing import validation
from jqvp.study.comparing.folds import split

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def with_data(fit, **changes):
    return jqvp.Fit(replace(fit.posterior, source=replace(fit.dataset, **changes)))


@pytest.fixture(scope="module")
def points(table):
    formulas = {"full": "y ~ spread + shift", "short": "y ~ shift"}
    return {name: jqvp.brw(f, table[:100], quantiles=3) for name, f in formulas.items()}


def test_the_true_model_wins_with_the_loss_of_the_truth(fit, table, quick_fit):
    other = quick_fit("y ~ firm + shift + noise", table, cluster="firm")
    result = jqvp.compare({"other": other, "true": fit}, folds=3)
    assert "3 folds of whole clusters" in " ".join(repr(result).split())
    true = result.scores().iloc[1]
    assert result.best() == true.model == "true" and true.difference < -2 * true.difference_se
    assert true.difference_se < true.se / 2
    assert fit.scores().crps < true.estimate < 1.03 * fit.scores().crps
    assert list(result.table().to_frame().columns.unique("fit")) == ["other", "true"]


def test_held_out_rows_reach_neither_the_scaling_nor_the_draws(fit):
    data = fit.dataset
    folds = split(data, 3, INDEPENDENT, True, 0)
    first = folds._replace(fitted=folds.fitted[:1], scored=folds.scored[:1])
    hidden, later = first.fitted[0] == 0, folds.scored[1:].any(axis=0)
    changed = with_data(fit, y=data.y + 1e6 * hidden, X=data.X + 1e3 * later[:, None])
    assert_array_equal(*(validation._refitted("", f, first)[0][1] for f in (fit, changed)))


def test_clusters_are_held_out_whole(fit):
    data = fit.dataset
    folds = split(data, 4, read_dependence(data, "firm"), True, 0)
    assert (folds.scored.sum(axis=0) == 1).all() and (folds.scored.sum(axis=1) == 150).all()
    for fitted, scored in zip(folds.fitted, folds.scored, strict=True):
        assert not set(data.table.firm[fitted > 0]) & set(data.table.firm[scored > 0])


@pytest.mark.parametrize("lags", [0, 3])
def test_a_time_series_is_predicted_from_its_past_in_any_order_of_rows(table, lags):
    data = prepare("y ~ spread", table.sample(frac=1, random_state=0))
    folds, months = split(data, 5, read_dependence(data, None, lags), True, 0), data.index
    assert folds.scored.sum() == 300
    for fitted, scored in zip(folds.fitted, folds.scored, strict=True):
        between = (months > months[fitted > 0].max()) & (months < months[scored > 0].min())
        assert between.sum() == lags and months[fitted > 0].max() < months[scored > 0].min()


def test_the_copies_of_a_counted_row_are_dealt_out(table):
    data = prepare("y ~ spread", table, freq_weights=np.full(600, 50))
    folds = split(data, 5, INDEPENDENT, False, 0)
    assert (folds.scored.sum(axis=0) == 50).all() and (folds.fitted + folds.scored == 50).all()
    assert folds.fitted.min() > 0


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"hac_lags": 3}])
def test_the_paired_errors_are_those_of_a_mean(points, table, options):
    new, levels = table[100:], points["full"].quantiles
    errors = [new[["y"]].to_numpy() - each.predict(new).to_numpy() for each in points.values()]
    full, short = (np.maximum(levels * e, (levels - 1) * e).mean(axis=1) for e in errors)
    kind, keywords, factor = "HC1", {}, 1
    if "cluster" in options:
        kind, keywords = "cluster", {"groups": new.firm.to_numpy()}
    if "hac_lags" in options:
        kind, keywords, factor = "HAC", {"maxlags": 3, "use_correction": False}, 125 / 124
    mean = sm.OLS(full - short, np.ones(500)).fit(cov_type=kind, cov_kwds=keywords)
    found = jqvp.compare(points, new, **options).scores(baseline="short").iloc[0]
    assert_allclose(found.estimate, points["full"].scores(new).crps)
    assert_allclose(found.difference, mean.params[0])
    assert_allclose(found.difference_se, mean.bse[0] * np.sqrt(factor))


def test_held_out_rows_count_by_the_weights_that_the_fits_had(table):
    table = table.assign(w=np.arange(600) % 5)
    own, new = table[:100], table[100:]
    repeated = new.iloc[np.repeat(np.arange(500), new.w)].reset_index(drop=True)
    for option, given in ("freq_weights", "w"), ("sampling_weights", own.w.to_numpy() / 3):
        formulas = "y ~ spread + shift", "y ~ shift"
        fits = [jqvp.brw(f, own, quantiles=3, **{option: given}) for f in formulas]
        expected = jqvp.compare(fits, repeated, weights=False).scores()
        found = jqvp.compare(fits, new).scores()
        assert_allclose(found.estimate, expected.estimate)
        assert_allclose(fits[0].scores(new), expected.estimate[::2])
        assert np.allclose(found.se, expected.se) == (option == "freq_weights")
    assert_allclose(jqvp.compare(fits, new[new.w > 0]).scores().se, found.se)
    drawn = [fits[0].plot_calibration(new), fits[0].plot_calibration(repeated, weights=False)]
    assert_allclose(*(ax.lines[-1].get_ydata() for ax in drawn))

    bare = new.drop(columns="w")
    assert_allclose(fits[0].scores(bare, weights=new.w), fits[0].scores(new))
    with pytest.warns(jqvp.DataWarning, match="no column 'w'"):
        assert_allclose(fits[0].scores(bare), fits[0].scores(new, weights=False))
    design = fits[0].design
    assert design.from_json(design.to_json()).weighting == ("sampling", "w")
    older = replace(design, weighting=None)
    assert held_out.weighting(older, fits[0].dataset) == ("sampling", "w")


def test_what_cannot_be_paired_is_refused(fit, points, table):
    data, both = fit.dataset, [fit, fit]
    for ask, message in [
        (lambda: jqvp.compare([fit]), "two fits"),
        (lambda: jqvp.compare(points), "held_out"),
        (lambda: jqvp.compare([fit, with_data(fit, y=data.y + 1)]), "different responses"),
        (lambda: jqvp.compare([fit, with_data(fit, weights=2 * data.weights)]), "same weights"),
        (lambda: jqvp.compare(both, table, folds=3), "not both"),
        (lambda: jqvp.compare(both, folds=61, cluster="firm"), "60 clusters cannot fill"),
        (lambda: jqvp.compare(both, folds="frim"), "Did you mean 'firm'"),
        (lambda: jqvp.compare(both, table).scores(baseline="c"), "no fit 'c'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
