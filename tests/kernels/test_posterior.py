"""The samplers against answers that were found in other ways."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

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


@jax.jit
def nuts(key, y, X, is_centred):
    """NUTS on the posterior with ω and s integrated out, in standardised coordinates."""
    (T, K), Q = X.shape, len(LEVELS)
    scale = np.array([(T * Q) ** -0.5] + [T**-0.5] * Q)[:, None]

    def half_cauchy(normal):
        return jnp.tan(jnp.pi / 2 * jax.scipy.stats.norm.cdf(normal))

    def lines(p):
        shrunk = scale * half_cauchy(p["global"]) * half_cauchy(p["local"]) * p["shrunk"]
        walk = shrunk[:1] + shrunk[1:] * p["z"].cumsum(0)
        return jnp.column_stack([p["alpha"], jnp.where(is_centred, shrunk.cumsum(0)[1:], walk)])

    def log_density(p):
        line = lines(p)
        residual = y[None] - line[:, :1] - line[:, 1:] @ X.T
        loss = jnp.maximum(LEVELS[:, None] * residual, (LEVELS[:, None] - 1) * residual).sum(1)
        normals = sum((value**2).sum() for name, value in p.items() if name != "alpha")
        return -(0.1 + T) * jnp.log(0.1 + loss).sum() - normals / 2

    shapes = {
        "alpha": (Q,),
        "global": (Q + 1, 1),
        "local": (Q + 1, K),
        "shrunk": (Q + 1, K),
        "z": (Q, K),
    }
    start = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    algorithm = blackjax.nuts(
        log_density, 0.012, jnp.ones(sum(x.size for x in start.values())), max_num_doublings=7
    )

    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, lines(state.position)

    return jax.lax.scan(step, algorithm.init(start), jax.random.split(key, 1600))[1][100:]


@pytest.mark.parametrize("models", [["centred"], ["noncentred", "asis"]], ids=str)
def test_agreement_with_nuts(models):
    y, X = simulate(20)
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        chains = np.stack([nuts(jax.random.key(n), y, X, "centred" in models) for n in range(4)])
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
