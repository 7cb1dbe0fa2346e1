"""The pure layer, as a user's own program would drive it."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqvp
from jqvp.kernels.catalogue import MODELS
from jqvp.numerics import compiling

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2)).astype("float32")
NOISE = RNG.normal(0, 0.1, 60).astype("float32")
DATA = jqvp.Data(X[:, 0] + NOISE, X, np.array([0.25, 0.5, 0.75], "float32"))
KEY = jax.random.key(0)


@pytest.mark.parametrize("model", ["centred", "noncentred", "asis"])
def test_jit_vmap_and_scan_with_a_response_that_changes(model):
    sampler = getattr(jqvp, model)
    kernel = sampler.build_kernel()

    def chain(key, slope):
        def step(state, turn):
            key, y = turn
            state, info = kernel(key, state, DATA._replace(y=y), jqvp.Prior())
            return state, (state.beta, info.loss)

        start = sampler.init(key, DATA, jqvp.Prior())
        # First a response that the state fits exactly, then one slope, then its opposite.
        exact = jnp.zeros((1, len(X)))
        ys = [jnp.tile(sign * slope * X[:, 0] + NOISE, (150, 1)) for sign in (1, -1)]
        zero = start._replace(alpha=0 * start.alpha, beta=0 * start.beta, shrunk=0 * start.shrunk)
        return jax.lax.scan(
            step, zero, (jax.random.split(key, 301), jnp.concatenate([exact, *ys]))
        )[1]

    slopes = np.array([1, 2, 3], "float32")
    beta, loss = map(np.asarray, jax.jit(jax.vmap(chain))(jax.random.split(KEY, 3), slopes))
    assert beta.dtype == np.float32
    assert np.isfinite(beta).all()
    assert (loss[:, 0] == 0).all()
    for window, sign in ((np.s_[100:150], 1), (np.s_[250:], -1)):
        # Least squares would have a standard error of 0.013.
        np.testing.assert_allclose(beta[:, window, 1, 0].mean(1), sign * slopes, atol=0.06)


@pytest.mark.parametrize("model", MODELS)
def test_kernels_lower_for_cuda_with_no_host_callback(model):
    sampler = getattr(jqvp, model)

    def run(key, data, prior):
        state = sampler.init(key, data, prior)
        new, _ = sampler.build_kernel()(key, state, data, prior)
        assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, state)
        return new

    text = jax.jit(run).trace(KEY, DATA, jqvp.Prior()).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.dot_general" in text
    assert "callback" not in text
    assert "custom_call" not in text


def test_the_blackjax_algorithm_is_the_kernel_and_masks_rows():
    weights = np.r_[np.ones(50), np.zeros(10)].astype("float32")
    clean = DATA._replace(weights=weights)
    dirty = clean._replace(y=np.where(weights > 0, DATA.y, np.nan))
    algorithm = jqvp.composite(dirty, jqvp.Prior())
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    state = algorithm.init(None, KEY)
    assert algorithm.init(state) is state
    expected, _ = jqvp.composite.build_kernel()(jax.random.PRNGKey(0), state, clean, jqvp.Prior())
    np.testing.assert_array_equal(algorithm.step(KEY, state)[0].beta, expected.beta)
    assert np.isfinite(expected.beta).all()
    assert abs(algorithm.init(jax.random.key(1)).beta - state.beta).max() > 0.05


def test_misuse_is_named():
    state = jax.eval_shape(jqvp.centred.init, KEY, DATA, jqvp.Prior())
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        jqvp.centred.init(KEY, DATA._replace(y=DATA.y[1:]), jqvp.Prior())
    with pytest.raises(ValueError, match=r"jqvp\.asis\.init"):
        jax.eval_shape(jqvp.asis.build_kernel(), KEY, state, DATA, jqvp.Prior())
    with pytest.raises(ValueError, match="column positions"):
        jax.eval_shape(jqvp.centred.build_kernel(), KEY, state, DATA, jqvp.Prior(unshrunk="x"))
    with pytest.raises(ValueError, match="no meaning in the 'asis' model"):
        jqvp.asis.init(KEY, DATA, jqvp.Prior(steps="lasso"))


def test_the_compiler_hint_is_on():
    assert compiling.HINTED, (
        "Run the tests and benchmarks with it on this JAX, then raise its limit."
    )


def test_long_data_compile_in_a_wide_batch():
    """XLA hands large sums to a library, which the compiler hint must never enclose."""
    data = jqvp.Data(np.zeros(5000, "float32"), np.ones((5000, 12), "float32"), DATA.quantiles)
    keys = jax.random.split(KEY, 2000)
    states = jax.eval_shape(jax.vmap(lambda key: jqvp.asis.init(key, data, jqvp.Prior())), keys)
    step = jax.jit(jax.vmap(jqvp.asis.build_kernel(), (0, 0, None, None)))
    assert step.lower(keys, states, data, jqvp.Prior()).compile().out_info[0].beta.shape == (
        2000,
        3,
        12,
    )


def test_state_and_info_are_plain_tuples_that_lose_nothing():
    prior = jqvp.Prior(steps="gigg")
    start = jax.eval_shape(jqvp.centred.init, KEY, DATA, prior)
    state, info = jax.eval_shape(jqvp.centred.build_kernel(), KEY, start, DATA, prior)
    (loss, _), (alpha, *rest) = info, state
    assert (loss.shape, alpha.shape, len(rest)) == ((3,), (3,), 7)
    assert set(info.acceptance) == {"jumps", "global_scale", "group_scale"}
    assert state._replace(beta=None).others.keys() == start.others.keys() != set()
    assert (jqvp.State(*state), jqvp.Info(*info)) == (state, info)


def test_acceptance_is_the_share_of_moves_made():
    algorithm = jqvp.composite(DATA)

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, info

    infos = jax.lax.scan(step, algorithm.init(KEY), jax.random.split(KEY, 300))[1]
    rates = np.asarray(infos.acceptance["global_scale"])
    assert set(rates) == {0, 1}
    assert 0.2 < rates.mean() < 0.8
