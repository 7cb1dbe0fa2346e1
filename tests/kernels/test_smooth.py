"""The smooth model against its definition, and against quadrature."""

import jax
import numpy as np
import pytest

import jqvp
from jqvp.kernels import kernel
from jqvp.kernels.models.smooth import SMOOTH, _follow
from tests.kernels.joint import smooth_slopes
from tests.kernels.test_edge_cases import assert_mean

pytestmark = pytest.mark.filterwarnings(
    "ignore::jqvp.ConvergenceWarning", "ignore::jqvp.DataWarning"
)


def slopes(levels, coefficients, gamma):
    with jax.enable_x64():
        parts = kernel.build(SMOOTH, jqvp.Prior(), np.array(levels), 9.0, coefficients.shape[1])
        state = {"coefficients": coefficients, "walk_scale": gamma}
        return np.asarray(jax.jit(lambda state: SMOOTH.slopes(state, parts))(state))


@pytest.mark.parametrize("levels", [[0.3], [0.9, 0.99], [0.01, 0.2, 0.25], [0.1, 0.2, 0.6, 0.95]])
def test_the_slopes_follow_their_definition_and_mirror_for_minus_y(levels):
    rng, levels = np.random.default_rng(0), np.array(levels)
    coefficients, gamma = rng.normal(size=(3 + len(levels), 2)), rng.uniform(size=(1, 2))
    found = slopes(levels, coefficients, gamma)
    np.testing.assert_allclose(found, smooth_slopes(levels, coefficients, gamma), atol=1e-12)

    # These coefficients are just as likely under the prior.
    mirrored = np.vstack([coefficients[:3] * [[-1], [1], [-1]], -coefficients[3:][::-1]])
    np.testing.assert_allclose(slopes(1 - levels[::-1], mirrored, gamma), -found[::-1], atol=1e-12)


@pytest.mark.parametrize("growth", [1e-3, 40.0])
def test_the_move_of_the_walk_scale_undoes_itself_and_knows_its_jacobian(growth):
    seen, nudge = np.logspace(-8, 4, 13), 1e-5
    with jax.enable_x64():
        factor, log_jacobian = map(np.asarray, jax.jit(_follow)(seen, growth))
        back = np.asarray(jax.jit(_follow)(seen * factor, 1 / growth)[0])
        nudged = np.asarray(jax.jit(_follow)(seen * np.exp(nudge), growth)[0])
    np.testing.assert_allclose(factor * back, 1)
    np.testing.assert_allclose(factor[[0, -1]], [growth, 1], rtol=1e-3)
    np.testing.assert_allclose(1 + np.log(nudged / factor) / nudge, np.exp(log_jacobian), rtol=1e-3)


@pytest.mark.parametrize(
    ("levels", "dtype", "free"),
    [
        ([0.3], "float64", False),
        ([0.2, 0.9], "float32", False),
        ([0.05, 0.3, 0.35, 0.6, 0.8], "float64", False),
        ([0.05, 0.3, 0.35, 0.6, 0.8], "float32", True),
    ],
)
def test_one_covariate_against_quadrature(levels, dtype, free):
    rng, rows, power = np.random.default_rng(1), 25, min(1, 3 / len(levels))
    x = rng.normal(size=rows)
    y = 0.5 * x + np.exp(0.6 * x) * rng.normal(size=rows)
    options = {"standardize": False, "draws": 4000, "prior": jqvp.Prior(free=[0] * free)}
    fit = jqvp.sample(y, x, quantiles=levels, model=jqvp.smooth, dtype=dtype, **options)

    # Each level's likelihood of its slope, with the intercept and s integrated out.
    grid, intercepts = np.linspace(-5, 5, 401), np.linspace(-8, 6, 281)
    residuals, tables = y - intercepts[:, None, None] - grid[:, None] * x, []
    for tau in levels:
        loss = 0.1 + power * (residuals * (tau - (residuals < 0))).sum(-1)
        tables.append(((loss / loss.min()) ** -(0.1 + power * rows)).sum(0))
    if free:
        for q, table in enumerate(tables):
            assert_mean(fit.beta[..., q, 0], np.average(grid, weights=table))
            assert_mean(fit.beta[..., q, 0] ** 2, np.average(grid**2, weights=table))
        return

    shape = (10**6, 3 + len(levels), 1)
    coefficients = rng.normal(size=shape) * rng.standard_cauchy(shape)
    scales = rng.standard_cauchy((10**6, 4, 1)) / rows**0.5
    coefficients[:, :3] *= scales[:, :3]
    prior = smooth_slopes(np.array(levels), coefficients, scales[:, 3:])[..., 0].T
    weights = np.prod([np.interp(b, grid, t, 0, 0) for b, t in zip(prior, tables, strict=True)], 0)
    for q, slope in enumerate(prior):
        assert_mean(fit.beta[..., q, 0], np.average(slope, weights=weights))
        assert_mean(fit.beta[..., q, 0] ** 2, np.average(slope**2, weights=weights))
    gamma = np.tanh(5 * fit.posterior.run.draws["gamma"][..., 0])
    assert_mean(gamma, np.average(np.tanh(5 * abs(scales[:, 3, 0])), weights=weights))


def test_a_fit_reports_its_parts_and_goes_on_from_a_file(tmp_path):
    rng = np.random.default_rng(2)
    X = rng.uniform(size=(200, 3))
    y = X @ [1, 2, 0] + (1 + 2 * X[:, 0]) * rng.normal(size=200)
    prior = jqvp.Prior(free=[2], normal={1: (3.0, 0.001)})
    levels = np.array([0.1, 0.2, 0.3, 0.6, 0.9])
    fit = jqvp.sample(y, X, quantiles=levels, model="smooth", prior=prior, draws=100, chains=2)
    assert fit.posterior.settings.learning_rate == 0.6

    found = fit.to_arviz().posterior
    assert abs(fit.beta[..., 1].mean(2) - 3).max() < 0.01
    at_the_middle = smooth_slopes(levels, np.eye(8), 0)[2]
    parabola = sum(at_the_middle[d] * found[f"beta{d}"][..., 1].values for d in range(3))
    np.testing.assert_allclose(parabola, fit.beta[..., 2, 1])
    assert np.isinf(found["gamma"]).all(("chain", "draw")).values.tolist() == [False, False, True]

    fit.save(tmp_path / "fit.nc")
    again = jqvp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.extend(10).beta, fit.extend(10).beta)


@pytest.mark.parametrize("options", [{"intercept_walk": True}, {"steps": "lasso"}], ids=str)
def test_options_without_a_meaning_are_refused(options):
    with pytest.raises(ValueError, match="no meaning in the 'smooth' model"):
        jqvp.sample(np.arange(9.0), model="smooth", prior=jqvp.Prior(**options))


def test_the_prior_check_says_why_it_cannot_answer():
    with pytest.raises(ValueError, match="depends on where all the levels lie"):
        jqvp.prior_noncrossing(0.1, covariates=2, rows=100, model=jqvp.smooth)
