"""The samplers against answers that were found in other ways."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree

import jqvp
from jqvp.engines.gibbs.diagnostics import diagnose

QVP = ["centred", "noncentred", "asis"]
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
ROWS = 233  # as in the reference, so that these tests share its compiled programs

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def coefficients(fit):
    return np.concatenate([fit.alpha[..., None], fit.beta], -1)


def mean_and_error(draws):
    return draws.mean((0, 1)), draws.std((0, 1)) / np.sqrt(diagnose(draws).ess_bulk)


def assert_same_law(first, second):
    """Compare two sets of draws in location and spread, within Monte Carlo error."""
    centre, spread = first.mean((0, 1)), first.std((0, 1))
    for function in (np.tanh, lambda x: np.tanh(abs(x))):
        (a, a_error), (b, b_error) = (
            mean_and_error(function((d - centre) / spread)) for d in (first, second)
        )
        assert np.hypot(a_error, b_error).max() < 0.03, "too few draws to tell"
        assert abs((a - b) / np.hypot(a_error, b_error)).max() < 4.2


def simulate(rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 2))
    return X @ [0.5, 0] + np.exp(0.4 * X[:, 0]) * rng.normal(size=rows), X


def padded_fit(y, X, weights, **options):
    """Draws for a few rows, masked up to the shared length."""
    extra = (0, ROWS - len(y))
    y, X, weights = np.pad(y, extra), np.pad(X, (extra, (0, 0))), np.pad(weights, extra)
    options = {"quantiles": LEVELS, "standardize": False, "draws": 5000} | options
    return coefficients(jqvp.sample(y, X, freq_weights=weights, **options))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", QVP)
def test_the_reference_posterior(model, dtype, shared):
    table = pd.read_csv(shared("reference/euro_input.csv"))
    reference = pd.read_csv(shared("reference/euro_posterior.csv"))
    reference = reference[reference.model == model.replace("asis", "noncentred")]
    options = {"quantiles": LEVELS, "standardize": False, "draws": 12_000}
    fit = jqvp.sample(table.y, table.drop(columns="y"), model=model, dtype=dtype, **options)
    draws = coefficients(fit).reshape(-1, len(reference))
    assert (abs(draws.mean(0) - reference["mean"]) / reference.sd).max() < 0.06
    assert abs(draws.std(0) / reference.sd - 1).max() < 0.05


def nuts(sampler, data):
    """Lines from NUTS on the log density, which shares no update with the Gibbs sampler."""
    log_density, prior = sampler.logdensity(data), jqvp.Prior()

    @jax.jit
    def chain(key):
        start = jax.tree.map(jnp.zeros_like, sampler.position(sampler.init(key, data, prior)))
        sizes = {"alpha": 0.05, "log_scale": 0.05, "log_local": 6.0, "log_global": 4.0}
        masses = {name: jnp.full_like(x, sizes.get(name, 1.0)) for name, x in start.items()}
        algorithm = blackjax.nuts(log_density, 0.025, ravel_pytree(masses)[0], max_num_doublings=7)

        def step(state, key):
            state, _ = algorithm.step(key, state)
            found = sampler.state(state.position, data)
            return state, jnp.column_stack([found.alpha, found.beta])

        return jax.lax.scan(step, algorithm.init(start), jax.random.split(key, 1600))[1][100:]

    return np.stack([chain(jax.random.key(n)) for n in range(4)])


@pytest.mark.parametrize("models", [["centred"], ["noncentred", "asis"]], ids=str)
def test_agreement_with_nuts(models):
    y, X = simulate(20)
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        chains = nuts(getattr(jqvp, models[0]), jqvp.Data(y, X, LEVELS))
    for model in models:
        assert_same_law(padded_fit(y, X, np.ones(len(y)), model=model), chains)


@pytest.mark.parametrize("model", QVP)
def test_weights_are_repeated_rows(model):
    y, X = simulate(30)
    weights = np.random.default_rng(1).integers(0, 5, len(y))
    repeated = np.repeat(y, weights), np.repeat(X, weights, 0), np.ones(weights.sum())
    assert_same_law(
        padded_fit(y, X, weights, model=model), padded_fit(*repeated, model=model, seed=1)
    )


def test_the_learning_rate_is_a_power_on_the_likelihood():
    y, X = simulate(30)
    ones = np.ones(len(y))
    # The priors count rows, so give the tripled data the scales of the plain data.
    prior = jqvp.Prior(common_scale=(30 * 5) ** -0.5, step_scale=30**-0.5)
    tripled = padded_fit(y, X, 3 * ones, model="centred", prior=prior, learning_rate=1 / 6, seed=1)
    assert_same_law(padded_fit(y, X, ones, model="centred", learning_rate=0.5), tripled)
