"""A free term is sampled as its residual on the controls, and reported as itself."""

import numpy as np
import pytest

import jqvp
from jqvp.data.confounding import projections
from jqvp.data.dataset import prepare
from jqvp.data.packing import pack_scaling, unpack_scaling
from jqvp.engines import preparation
from jqvp.engines.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def confounded(rows=400, size=12):
    """A treatment with no effect, in column 0, among controls that are each too weak to see."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, size))
    X[:, 0] = X[:, 1:].sum(1) / 2 + rng.normal(size=rows)
    return 0.07 * X[:, 1:].sum(1) + rng.normal(size=rows), X


def test_the_regression_is_least_squares_where_the_data_are_plenty():
    X = confounded(5000)[1] * np.logspace(-4, 4, 12)
    X -= X.mean(0)
    found = projections(X, np.ones(5000), [0], list(range(1, 12)))[0]
    np.testing.assert_allclose(found, np.r_[0, np.linalg.lstsq(X[:, 1:], X[:, 0])[0]], rtol=0.01)


@pytest.mark.parametrize("size", [80, 300])
def test_many_controls_do_not_explain_a_randomised_treatment(size):
    X = np.random.default_rng(1).normal(size=(100, size))
    X -= X.mean(0)
    found = projections(X, np.ones(100), [0], list(range(1, size))).get(0, np.zeros(size))
    assert (X[:, 0] - X @ found).var() > 0.6 * X[:, 0].var()  # least squares leaves 0.2, or none


def test_weights_are_repeated_rows():
    X, weights = confounded(40, 4)[1], np.arange(40) % 4
    repeated = projections(X.repeat(weights, 0), np.ones(60), [0], [1, 3])[0]
    np.testing.assert_allclose(projections(X, weights, [0], [1, 3])[0], repeated)


def test_the_lines_are_the_same_and_a_normal_prior_keeps_its_meaning():
    y, X = confounded()
    dataset, prior = prepare(y, X), jqvp.Prior(free=[0, 1], normal={2: (0, 1)})
    scaling = preparation.scale_for(dataset, Settings.parse(prior=prior))
    scaling = unpack_scaling(pack_scaling(scaling))
    assert (scaling.basis[:, 0] != 0).tolist() == [True, False, False] + 9 * [True]

    slopes = np.random.default_rng(2).normal(size=(1, 12))
    alpha, beta = scaling.coefficients(np.ones(1), slopes)
    fitted = scaling.y_centre + scaling.y_scale * (1 + scaling.apply(dataset)[1] @ slopes[0])
    np.testing.assert_allclose(alpha + X @ beta[0], fitted)
    plain = preparation.scale_for(dataset, Settings.parse())
    np.testing.assert_allclose(scaling.in_basis(None).pilot, plain.pilot)


def test_shrunk_controls_do_not_bias_a_free_term(monkeypatch):
    y, X = confounded()
    prior = jqvp.Prior(free=[0], common_scale=1e-3)
    options = {"quantiles": 3, "model": "smooth", "learning_rate": 1 / 3, "draws": 500}
    fit = jqvp.sample(y, X, prior=prior, **options)
    monkeypatch.setattr(preparation, "projections", lambda *arguments: {})
    biased = jqvp.sample(y, X, prior=prior, **options)

    least_squares = np.linalg.lstsq(np.column_stack([np.ones(400), X]), y)[0][1]
    se = 0.05  # of that estimate: 1/√400, as the treatment's residual has variance 1
    assert abs(fit.beta[..., 0].mean() - least_squares) < se
    assert biased.beta[..., 0].mean() - fit.beta[..., 0].mean() > se

    # A control's slope is a combination of what was sampled, and its error must follow.
    table = fit.summary().query("tau == 0.5")
    root = fit.posterior.root()[:, 1] @ fit.posterior.scaling.combinations(np.eye(13)).T
    np.testing.assert_allclose((root**2).sum(0), fit.posterior.draws[:, :, 1].var((0, 1), ddof=1))
    np.testing.assert_allclose(table.estimate[1:], fit.beta[:, :, 1].mean((0, 1)))
    np.testing.assert_allclose(fit.test().p_value, biased.test().p_value)
