"""The blocked jackknife against its definition, written out with every number in memory."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from jqvp.engines.debiasing import WeightedSum
from jqvp.engines.gibbs import influence
from jqvp.inference import dependence
from jqvp.inference import jackknife as blocked
from jqvp.inference.covariance import regularised
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.effective_size import EffectiveSize
from jqvp.inference.smoothing import Smoother

LEVELS = np.array([0.1, 0.5, 0.8])


def likelihood(rows=150, draws=50, chains=4, width=0.1, seed=0, **changes):
    rng = np.random.default_rng(seed)
    shape = (chains, draws, len(LEVELS))
    made = influence.Likelihood(
        y=rng.normal(size=rows),
        X=rng.normal(size=(rows, 2)),
        weights=np.ones(rows),
        counts=np.ones(rows),
        levels=LEVELS,
        learning_rate=1.0,
        alpha=np.array([-1.3, 0, 0.8]) + width * rng.normal(size=shape),
        beta=width * rng.normal(size=(*shape, 2)),
        scale=0.3 * np.exp(width * rng.normal(size=shape)),
    )
    made = replace(made, **changes)
    return made if "counts" in changes else replace(made, counts=1.0 * (made.weights > 0))


def log_likelihood(data):
    residuals = data.y - data.alpha[..., None] - data.beta @ data.X.T
    loss = residuals * (data.levels[:, None] - (residuals < 0))
    scale = data.scale[..., None]
    return -data.learning_rate * data.weights * (loss / scale + np.log(scale)).sum(axis=2)


def influences(draws, log_lik):
    """Cov(φ, ℓ_t) for each chain: (chain, P, T)."""
    centred = draws - draws.mean(axis=(0, 1))
    return centred.mT @ (log_lik - log_lik.mean(axis=(0, 1))) / draws.shape[1]


def sampling_covariance(g, kernel):
    g = g - g.mean(axis=-1, keepdims=True)
    pairs = [a @ kernel @ b.T for i, a in enumerate(g) for j, b in enumerate(g) if i != j]
    return np.mean(pairs, axis=0)


def jackknife(data, quantity, clusters=None, hac_lags=0):
    rows = INDEPENDENT if clusters is None else Dependence((clusters,))
    rows = Dependence((np.arange(len(data.y)),), hac_lags) if hac_lags else rows
    return blocked.jackknife(influence.influences(data, quantity), rows, data.counts)


def sampling(data, **options):
    return jackknife(data, data.beta[:, :, :1], **options).sampling[0]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make clusters and windows straddle blocks."""
    monkeypatch.setattr(dependence, "_BLOCK", 1)


def test_influence_is_the_derivative_of_the_posterior_mean_in_a_rows_weight():
    data = likelihood(learning_rate=0.4, weights=np.linspace(0, 2, 150))
    draws = data.beta[:, :, 1]
    rows = influence.influences(data, draws[:, :, None]), INDEPENDENT, data.counts
    units, total = blocked.of_units(*rows)[:, 0], blocked.jackknife(*rows).bias[0]
    found = units + np.outer(data.counts, total / data.counts.sum())
    tilts = np.exp(1e-7 * log_likelihood(data)).reshape(-1, 150)
    reweighted = tilts.T @ draws.reshape(-1, 2) / tilts.sum(axis=0)[:, None]
    np.testing.assert_allclose(found, (reweighted - draws.mean(axis=(0, 1))) / 1e-7, atol=1e-7)


def test_independent_rows():
    data = likelihood(weights=np.linspace(0.5, 1.5, 150))
    g = influences(data.beta[:, :, 0], log_likelihood(data))
    np.testing.assert_allclose(sampling(data), sampling_covariance(g, np.eye(150)))


def test_clusters_that_are_scattered_and_of_any_size():
    data = likelihood()
    codes = np.random.default_rng(1).permutation(np.r_[np.zeros(60, int), np.arange(90) % 29 + 1])
    g = influences(data.beta[:, :, 0], log_likelihood(data))
    expected = sampling_covariance(g, codes[:, None] == codes)
    np.testing.assert_allclose(sampling(data, clusters=codes), expected)


@pytest.mark.parametrize("lags", [1, 5, 19])
def test_newey_west(lags):
    data = likelihood(rows=300)
    apart = np.abs(np.arange(300)[:, None] - np.arange(300))
    g = influences(data.beta[:, :, 0], log_likelihood(data))
    expected = sampling_covariance(g, np.maximum(1 - apart / (lags + 1), 0))
    np.testing.assert_allclose(sampling(data, hac_lags=lags), expected)


@pytest.mark.parametrize("clustered", [False, True])
def test_frequency_weights_are_repeated_rows(clustered):
    counts = np.arange(150) % 4
    data = likelihood(weights=1.0 * counts, counts=1.0 * counts)
    rows = np.arange(150).repeat(counts)
    repeated = likelihood(y=data.y[rows], X=data.X[rows], weights=np.ones(len(rows)))
    codes = np.arange(150) // 5
    np.testing.assert_allclose(
        np.dstack(jackknife(data, data.beta, codes if clustered else None)),
        np.dstack(jackknife(repeated, data.beta, codes[rows] if clustered else None)),
    )


@pytest.mark.parametrize("rows", [20, 150])
def test_the_standard_error_is_the_manuals_formula(rows):
    data = likelihood(rows=rows, width=0.3)
    draws = np.concatenate([data.alpha[..., None], data.beta], axis=-1)[:, :, :1]
    g = influences(draws[:, :, 0], log_likelihood(data))
    S, b = sampling_covariance(g, np.eye(rows)), g.sum(axis=2).mean(axis=0)
    C, h, R = np.cov(np.concatenate(draws[:, :, 0]).T), 0.3, np.diag([1.0, 2, 3])
    S = (1 + h) * S + h**2 * R
    se = np.sqrt(np.maximum(np.diag(S), np.diag(C)))
    values, vectors = np.linalg.eigh((S - C) / np.outer(se, se))
    V = C + (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(se, se) + np.outer(b, b)

    root = np.concatenate(draws - draws.mean(axis=(0, 1))) / np.sqrt(199)
    size = EffectiveSize(np.eye(3), np.full((1, 3), 1 / h), R[None])
    S, b = jackknife(data, draws)
    found = regularised(S, C[None], b[None], size, Smoother(LEVELS[:1], np.zeros(1)))
    np.testing.assert_allclose(found.covariance(None).blocks[0], V)
    units = blocked.of_units(influence.influences(data, draws), INDEPENDENT, data.counts)
    np.testing.assert_allclose(blocked.gram(found.root(units, root, pooled=True))[0], V)


def test_rows_of_no_weight_are_absent():
    data = likelihood(weights=np.r_[np.ones(100), np.zeros(50)])
    shorter = likelihood(y=data.y[:100], X=data.X[:100], weights=np.ones(100))
    np.testing.assert_allclose(sampling(data), sampling(shorter))


def test_the_influences_on_a_sum_of_estimates_add_up():
    data, rows = likelihood(), (INDEPENDENT, np.ones(150))
    own = influence.influences(data, data.beta[:, :, :1])
    values = np.random.default_rng(1).normal(size=(150, 2))
    other = SimpleNamespace(width=2, scores=values.__getitem__, of_scores=lambda s: [s[:, None]])
    g = influences(data.beta[:, :, 0], log_likelihood(data)) - values.T / 2
    found = blocked.jackknife(WeightedSum([own, other], (1, -0.5)), *rows).sampling[0]
    np.testing.assert_allclose(found, sampling_covariance(g, np.eye(150)))


@pytest.mark.parametrize("chains", [1, 2, 4])
def test_monte_carlo_noise_does_not_inflate_the_variance(chains):
    data = likelihood(chains=chains, draws=400 // chains)
    unrelated = np.random.default_rng(1).normal(size=(chains, 400 // chains, 500))
    found = jackknife(data, unrelated[..., None]).sampling
    error = found.std() / np.sqrt(500)
    g = influences(unrelated, log_likelihood(data)).mean(axis=0)
    assert (g.var(axis=1) * 150).mean() > 10 * error, "squares of one estimate would be inflated"
    assert abs(found.mean()) < 4 * error


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(3000) // 7}, {"hac_lags": 4}])
def test_linearising_a_long_table_keeps_the_answer_of_all_draws(monkeypatch, options):
    data = likelihood(rows=3000, draws=320, width=0.02, weights=np.linspace(0, 2, 3000))
    monkeypatch.setattr(influence, "_RESIDUALS", np.inf)
    exact = jackknife(data, data.beta[:, :, :1], **options)
    monkeypatch.setattr(influence, "_RESIDUALS", 1)
    linear = jackknife(data, data.beta[:, :, :1], **options)
    assert not np.array_equal(linear.sampling, exact.sampling)
    np.testing.assert_allclose(np.diag(linear.sampling[0]), np.diag(exact.sampling[0]), rtol=0.02)
    np.testing.assert_allclose(linear.bias, exact.bias, rtol=0.01)


def test_two_way_clusters_count_each_pair_of_rows_once():
    data = likelihood()
    firm, year = np.arange(150) // 10, np.arange(150) % 7
    kernel = (firm[:, None] == firm) | (year[:, None] == year)
    g = influences(data.beta[:, :, 0], log_likelihood(data))
    both = Dependence((firm, year))
    found = blocked.jackknife(
        influence.influences(data, data.beta[:, :, :1]), both, data.counts
    ).sampling[0]
    np.testing.assert_allclose(found, sampling_covariance(g, kernel))
    plain = both.covariance(g[0].T, np.ones(150))
    np.testing.assert_allclose(plain, sampling_covariance(g[[0, 0]], kernel))
