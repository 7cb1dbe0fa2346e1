"""Each random variate against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jqvp.numerics import bits, elementary, variates
from jqvp.numerics.noise import with_noise

N = 200_000
KEY = np.array([3, 4], np.uint32)
# A correct variate fails one of these checks once in ten thousand seeds.
LEVEL = 1e-4


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module", params=["float64", "float32"])
def noise(request):
    def draw(noise):
        return {
            "uniform": noise.uniform(2, N),
            "normal": noise.normal(2, N),
            "exponential": noise.exponential(2, N),
        }

    with jax.enable_x64():
        return jax.jit(lambda key: with_noise(key, np.dtype(request.param), draw))(KEY)


def follows(values, distribution):
    return stats.kstest(np.asarray(values, float).ravel(), distribution.cdf).pvalue > LEVEL


def test_basic_variates(noise):
    assert follows(noise["uniform"], stats.uniform)
    assert follows(noise["normal"], stats.norm)
    assert follows(noise["exponential"], stats.expon)


def test_slices_of_the_pool_are_independent(noise):
    ranks = stats.rankdata(np.concatenate(list(noise.values())), axis=1)
    ranks = np.concatenate([ranks[:, 1:], ranks[:, :-1]])
    assert abs(np.corrcoef(ranks) - np.eye(len(ranks))).max() < 5 / np.sqrt(N)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_words_of_neighbouring_rows_and_keys_are_independent(dtype):
    keys = np.array([[0, 0], [0, 1], [1, 0]], np.uint32)
    words = np.array(
        [
            bits.random_words(key, np.arange(3)[:, None], np.arange(N)[None], np.dtype(dtype))
            for key in keys
        ]
    )
    streams = words.reshape(-1, N) / 2**32
    assert abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 5 / np.sqrt(N)


def test_splitmix_gives_its_published_stream():
    first = bits.splitmix(jnp.uint64(1234567), jnp.arange(1, 4, dtype=jnp.uint64))
    assert first.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**32 - 1))
def test_folding_on_the_host_matches_jax(seed, number):
    key = jax.random.key(seed)
    expected = jax.random.key_data(jax.random.fold_in(key, number))
    np.testing.assert_array_equal(bits.fold_in(np.array(bits.key_words(key)), number), expected)


def test_logarithm_is_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, N), 1 + np.linspace(-0.3, 0.5, N)])
    np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=1e-15, atol=0)


def test_normal_quantile_is_as_fine_as_the_uniforms():
    tail = np.concatenate([np.geomspace(2.0**-33, 0.5, N), 1 - np.geomspace(2.0**-33, 0.5, N)])
    size = np.asarray(elementary.half_normal_quantile(tail))
    assert abs(stats.halfnorm.sf(size) - tail).max() < 2.0**-32
    np.testing.assert_allclose(size, stats.halfnorm.isf(tail), rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_extreme_words_give_usable_variates(dtype):
    words = jnp.array([0, 1, 2**32 - 2, 2**32 - 1], jnp.uint32)
    assert all(0 < u < 1 for u in variates.uniform(words, dtype))
    assert all(0 < abs(z) < 7 for z in variates.normal(words, dtype))
    assert all(0 < e < 23 for e in variates.exponential(words, dtype))


@pytest.mark.parametrize("inverse_mean", [0.0, 1e-12, 0.02, 1.0, 300.0])
def test_inverse_gaussian(noise, inverse_mean):
    chooser = noise["uniform"][0]
    values = variates.inverse_gaussian(
        jnp.full_like(chooser, inverse_mean), noise["normal"][0] ** 2, chooser
    )
    assert np.isfinite(values).all()
    assert follows(values, stats.invgauss(1 / inverse_mean) if inverse_mean > 1e-9 else stats.levy)


@pytest.mark.parametrize("shape", [0.3, 1.0, 5.5, 300.1, 1e6])
def test_gamma(noise, shape):
    gaussian = noise["normal"][0]
    values, accepted = map(
        np.asarray,
        variates.try_gamma(jnp.full_like(gaussian, shape), gaussian, noise["exponential"]),
    )
    assert accepted.mean() > 0.95
    assert follows(values[accepted], stats.gamma(shape))


@pytest.mark.parametrize(("inverse_rate", "rate"), [(0.1, 2.0), (19.0, 12.0), (1e3, 1e-2)])
def test_generalised_inverse_gaussian(noise, inverse_rate, rate):
    gaussian, threshold = noise["normal"][0, :2000], noise["exponential"][0, :2000]
    rates = (jnp.full_like(gaussian, value) for value in (inverse_rate, rate))
    values, accepted = map(np.asarray, variates.try_balanced_gig(*rates, gaussian, threshold))
    law = stats.geninvgauss(0, np.sqrt(inverse_rate * rate), scale=np.sqrt(inverse_rate / rate))
    assert accepted.mean() > 0.8
    assert follows(values[accepted], law)


def test_overrelaxation_keeps_the_law_and_crosses_the_mean(noise):
    old, fresh = noise["normal"]
    new = variates.overrelax(old, fresh)
    assert follows(new, stats.norm)
    assert np.corrcoef(old, new)[0, 1] < -0.5


@pytest.mark.parametrize(
    "loop",
    [
        lambda draw: jax.lax.scan(lambda *_: (None, draw()), None, length=3),
        lambda draw: jax.lax.fori_loop(0, 3, lambda _, total: total + draw(), jnp.float32(0)),
        lambda draw: jax.vmap(lambda _: draw())(jnp.arange(3)),
    ],
)
def test_noise_inside_a_loop_is_refused(loop):
    with pytest.raises(RuntimeError, match=r"same variates.*noise\.key"):
        with_noise(KEY, jnp.float32, lambda noise: loop(noise.normal))
