"""Shapes and data at the edges, against quadrature where the posterior is small enough."""

import numpy as np
import pytest
from scipy import stats

import jqvp
from jqvp.engines.gibbs.diagnostics import diagnose

QVP = ["centred", "noncentred", "asis"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::jqvp.ConvergenceWarning", "ignore::jqvp.DataWarning"
)


def likelihood(residuals, tau):
    """With s integrated out, on a grid: the rows are the last axis."""
    loss = (residuals * (tau - (residuals < 0))).sum(-1)
    return ((0.1 + loss) / (0.1 + loss.min())) ** -(0.1 + residuals.shape[-1])


def assert_mean(draws, expected):
    error = draws.std() / np.sqrt(diagnose(draws).ess_bulk)
    assert abs(draws.mean() - expected) < 4 * error < 0.2 * draws.std()


@pytest.mark.parametrize("model", [*QVP, "smooth"])
def test_no_covariate_with_uneven_levels_and_ties(model):
    y = np.round(np.random.default_rng(0).normal(size=40))
    levels = [0.07, 0.5, 0.52]
    fit = jqvp.sample(y, quantiles=levels, model=model, standardize=False, draws=4000)
    assert fit.beta.shape == (4, 4000, 3, 0)
    grid = np.linspace(-5, 5, 20_001)
    for q, tau in enumerate(levels):
        density = likelihood(y - grid[:, None], tau)
        assert_mean(fit.alpha[..., q], np.average(grid, weights=density))
        assert_mean(fit.alpha[..., q] ** 2, np.average(grid**2, weights=density))


@pytest.mark.parametrize("model", QVP)
def test_one_quantile_and_one_covariate(model):
    rng = np.random.default_rng(1)
    x = rng.normal(size=25)
    y = 0.5 * x + rng.normal(size=25)
    fit = jqvp.sample(y, x, quantiles=[0.3], model=model, standardize=False, draws=4000)

    # The slope's prior by simulation, and its likelihood by quadrature over the intercept.
    common, varying = np.prod(stats.cauchy.rvs(size=(2, 2, 10**6), random_state=rng), 0) / 5
    normals = rng.normal(size=(3, 10**6))
    slopes = common * normals[0] + varying * normals[1] * (1 if model == "centred" else normals[2])
    grid, intercepts = np.linspace(-3, 3, 601), np.linspace(-4, 3, 281)
    residuals = y - intercepts[:, None, None] - grid[:, None] * x
    weights = np.interp(slopes, grid, likelihood(residuals, 0.3).sum(0), left=0, right=0)
    assert_mean(fit.beta[..., 0, 0], np.average(slopes, weights=weights))


@pytest.mark.parametrize("model", QVP)
def test_more_covariates_than_rows(model):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 50))
    y = 3 * X[:, 0] - 2 * X[:, 49] + 0.3 * rng.normal(size=40)
    options = {"quantiles": 3, "model": model, "draws": 300, "chains": 2}
    with pytest.warns(jqvp.DataWarning, match="quantiles coincide.*learning_rate=1/3"):
        collapsed = jqvp.sample(y, X, **options)
    assert abs(collapsed.predict() - y[:, None]).max() < 0.05

    fit = jqvp.sample(y, X, **options, learning_rate=1 / 3)
    truth = np.r_[3, np.zeros(48), -2]
    # Least squares on the two true columns alone would have a standard error of 0.05.
    assert abs(fit.beta.mean((0, 1)) - truth).max() < 0.3


@pytest.mark.parametrize("model", QVP)
def test_an_exact_line_is_recovered(model):
    x = np.arange(25.0)
    fit = jqvp.sample(1 + 2 * x, x, quantiles=[0.3], model=model, standardize=False, draws=500)
    # With no residuals, the prior alone sets the scale, at about 0.1/25.
    assert abs(fit.beta - 2).max() < 0.01
    assert abs(fit.alpha - 1).max() < 0.1
