"""The log density, against each prior's own draws; and fits from a kernel's states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqvp
from tests.kernels import joint
from tests.kernels.joint import CHAINS, LEVELS, LIMIT, PROPER, X


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("centred", {"intercept_walk": True, "steps": "lasso"}),
        ("asis", {"steps": "gigg", "normal": {0: (-1.0, 0.2)}}),
        ("noncentred", {"free": [2]}),
        ("smooth", {"unshrunk": [1], "free": [2]}),
        ("composite", {"normal": {0: (-1.0, 0.2)}}),
        ("horseshoe", {}),
        ("independent", {}),
    ],
)
def test_the_density_is_that_of_the_joint_draws(model, options):
    """Stein's identity: E[f(x)·∂ log p + f′(x)] = 0 in each coordinate that has a law."""
    sampler, prior = getattr(jqvp, model), jqvp.Prior(**PROPER, **options)
    rng = np.random.default_rng(0)
    states = joint.draw_prior(rng, model, prior)
    if model == "independent":
        states = states._replace(beta=rng.normal(size=states.beta.shape))
    if model == "smooth":  # Both columns have a flat constant, whose variance is stored as 1.
        states.variance[:, 0, 1:] = 1
    ys = joint.draw_response(rng, states)

    def one(state, y):
        data, position = jqvp.Data(y, X, LEVELS), sampler.position(state)
        again = sampler.state(position, data, prior)
        return position, jax.grad(sampler.logdensity(data, prior))(position), again.beta

    with jax.enable_x64():
        positions, gradients, beta = jax.device_get(jax.jit(jax.vmap(one))(states, ys))
    assert_allclose(beta, states.beta, rtol=1e-6, atol=1e-9)
    flat = sampler.model.flat_columns(prior, 3)
    worst = 0.0
    for name, x in positions.items():
        gradient = gradients[name]
        if x.shape[-1] == 3 and name != "log_global":  # Flat and fixed entries were not drawn.
            idle = [*flat, *prior.normal] if name == "log_local" else flat
            x, gradient = np.delete(x, idle, -1), np.delete(gradient, idle, -1)
        x, gradient = x.reshape(CHAINS, -1), gradient.reshape(CHAINS, -1)
        moving = x.std(0) > 1e-9
        if prior.normal and name == "standard" and model != "composite":
            moving[0] = False  # This flat β_0 takes up the changes, so its tails are Cauchy's.
        for f, derivative in (1, 0), (np.tanh(x), 1 / np.cosh(x.clip(-50, 50)) ** 2):
            terms = (f * gradient + derivative)[:, moving]
            worst = max(worst, (abs(terms.mean(0)) / terms.std(0)).max(initial=0) * CHAINS**0.5)
    assert 0 < worst < LIMIT


@pytest.fixture(scope="module")
def run():
    rng = np.random.default_rng(1)
    X = rng.normal(3, 1, (150, 2))
    y = X[:, 0] * (1 + 0.3 * rng.normal(size=150))
    data = jqvp.Data(*map(jnp.float32, (y, X, np.array([0.1, 0.5, 0.9]))))
    algorithm = jqvp.asis(data)

    def chain(key):
        def step(state, key):
            return 2 * (algorithm.step(key, state)[0],)

        return jax.lax.scan(step, algorithm.init(None, key), jax.random.split(key, 3200))[1]

    states = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    return data, jax.tree.map(lambda x: x[:, 200:], states)


def test_a_fit_from_states_is_the_one_that_sample_gives(run, tmp_path):
    data, states = run
    fit = jqvp.from_draws(data, states)
    assert fit.converged and fit.quantiles.tolist() == [0.1, 0.5, 0.9]
    assert_allclose(fit.alpha, states.alpha, atol=1e-5)
    ours = fit.summary()
    theirs = jqvp.sample(
        *map(np.asarray, data[:2]), quantiles=fit.quantiles, standardize=False
    ).summary()
    assert (abs(ours.estimate - theirs.estimate) < 4 * theirs.se / np.sqrt(400)).all()
    assert_allclose(ours.se, theirs.se, rtol=0.2)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(jqvp.load(tmp_path / "fit.nc").summary().se, ours.se)
    with pytest.raises(ValueError, match="Run your kernel for longer"):
        fit.extend(10)
    with pytest.raises(ValueError, match=r"\(chain, draw, 3, 2\).*one chain"):
        jqvp.from_draws(data, jax.tree.map(lambda x: x[0], states))


def test_arviz_sees_sigma_mix_and_can_run_loo(run):
    import arviz
    from scipy import stats

    data, states = run
    fit = jqvp.from_draws(data, jax.tree.map(lambda x: x[:, ::6], states))
    draws = fit.to_arviz(log_likelihood=True, predictive=True)
    assert float(arviz.rhat(draws, var_names=["sigma"])["sigma"].max()) < 1.02

    y, tau, first = (
        np.asarray(data.y),
        fit.quantiles,
        jax.tree.map(lambda x: np.asarray(x[0, 0]), states),
    )
    lines, scale = (
        first.alpha + np.asarray(data.X) @ first.beta.T,
        first.scale / np.sqrt(tau * (1 - tau)),
    )
    expected = stats.laplace_asymmetric.logpdf(y[:, None], np.sqrt(tau / (1 - tau)), lines, scale)
    assert_allclose(draws.log_likelihood["y"][0, 0], expected.sum(1), atol=1e-3)
    assert 0 < np.median(arviz.loo(draws, pointwise=True).pareto_k) < 0.7
    below = draws.posterior_predictive["y"].values < fit.predict()[:, 1]
    assert below.mean() == pytest.approx(0.5, abs=0.02)


class Walk:
    """Slopes that make a walk with tiny steps, whose update may read the levels in reverse."""

    def __init__(self, order):
        self.order = order

    def init(self, key, shape):
        return {"beta": 0.045 * jax.random.normal(key, shape).cumsum(0)}

    def update(self, key, state, precision, linear):
        precision, linear = precision[:: self.order], linear[:: self.order]
        steps = jnp.kron(jnp.eye(5) - jnp.eye(5, k=-1), jnp.eye(4)) / 0.045
        root = jnp.linalg.cholesky(steps.T @ steps + jax.scipy.linalg.block_diag(*precision))
        pull = linear.ravel() + root @ jax.random.normal(key, (20,))
        return {"beta": jax.scipy.linalg.cho_solve((root, True), pull).reshape(5, 4)}


class DeafRidge:
    def init(self, key, shape):
        return {"beta": 0.01 * jax.random.normal(key, shape)}

    def update(self, key, state, precision, linear):
        return self.init(key, linear.shape)


@pytest.mark.parametrize(
    ("prior", "exact"), [(Walk(1), True), (Walk(-1), False), (DeafRidge(), False)]
)
def test_the_joint_test_sees_a_tight_prior_that_misreads_the_data(prior, exact):
    assert jqvp.joint_distribution_test(prior, chains=1000, sweeps=5).passed == exact
