"""The driver's diagnostics give ArviZ's values."""

import arviz
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from jqvp.engines.gibbs.diagnostics import diagnose, ess_tail


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 12)])
def test_against_arviz(chains, length):
    rng = np.random.default_rng(0)
    white = rng.normal(size=(chains, length))
    columns = [lfilter([1], [1, -memory], white) for memory in (0, 0.9, -0.6, 0.999)]
    columns += [
        white.round(),
        white * np.arange(1, chains + 1)[:, None],
        white + np.arange(chains)[:, None],
    ]
    draws = np.stack(columns, -1)
    found = diagnose(draws)
    np.testing.assert_allclose(found.r_hat, [arviz.rhat(c) for c in columns], rtol=1e-9)
    np.testing.assert_allclose(
        found.ess_bulk, [arviz.ess(c, method="bulk") for c in columns], rtol=1e-9
    )
    tails = [
        min(arviz.ess(c, method="quantile", prob=p) for p in (0.05, 0.95)) for c in columns[:4]
    ]
    np.testing.assert_allclose(ess_tail(draws)[:4], tails, rtol=1e-9)


def test_only_well_mixed_chains_count_as_converged():
    draws = np.random.default_rng(1).normal(size=(4, 1000))
    assert diagnose(draws).converged
    assert not diagnose(draws[:, :50]).converged
    assert not diagnose(draws[:, :2]).converged
    assert not diagnose(draws + np.arange(4)[:, None] / 3).converged
    assert not diagnose(np.ones_like(draws)).converged


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_traced_draws_get_the_same_values(dtype):
    """But for the two middle draws, which tie in their distance from the median."""
    rng = np.random.default_rng(2)
    draws = lfilter([1], [1, -0.8], rng.standard_t(2, (4, 501, 2, 3)), axis=1).astype(dtype)
    draws[0, :, 0] *= 3
    with (
        jax.enable_x64(dtype == "float64"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        found = jax.jit(diagnose)(draws)
    np.testing.assert_allclose(found.r_hat, diagnose(draws).r_hat, atol=5e-4)
    np.testing.assert_allclose(found.ess_bulk, diagnose(draws).ess_bulk, rtol=1e-4)
