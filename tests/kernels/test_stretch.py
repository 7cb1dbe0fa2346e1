"""The stretch of the global scales is exact by itself, where no other update can hide a fault."""

import jax.numpy as jnp
import pytest

import jqvp
from jqvp.kernels import kernel
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.likelihood.loss import Loss
from jqvp.kernels.moves import stretch
from jqvp.kernels.state import from_chain, to_chain
from jqvp.numerics.noise import with_noise
from tests.kernels.joint import LIMIT, PROPER, SWEEPS, over_chains, worst_z


def run_alone(name, **options):
    """The worst z-score, and how often a global scale changed."""
    model, prior, moved = MODELS[name], jqvp.Prior(**PROPER, **options), []

    def move(key, state, data):
        rows = arrange(data)
        parts = kernel.build(model, prior, rows.quantiles, rows.count, state.beta.shape[1])

        def draw(noise):
            loss = Loss.around(rows, *state[:3])
            return from_chain(stretch.stretch(noise, to_chain(state), loss, parts)[0])

        return with_noise(key, jnp.float64, draw)

    compiled = over_chains(move)

    def step(keys, old, ys):
        for turn in range(5):
            new = compiled(keys + turn, old, ys)
            moved.append(float((new.global_variance != old.global_variance).mean()))
            old = new
        return old

    return worst_z(step, name, prior, whole_sweep=False), sum(moved) / (5 * SWEEPS)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("noncentred", {}),
        ("composite", {}),
        ("horseshoe", {"unshrunk": [2]}),
        ("centred", {"intercept_walk": True, "steps": "lasso"}),
    ],
)
def test_the_stretch_is_exact_and_moves(model, options, monkeypatch):
    monkeypatch.setattr(stretch, "_MOST_ROWS", 4)
    z, moved = run_alone(model, **options)
    assert z < LIMIT
    assert 0.2 < moved < 0.9


def test_leaving_out_the_chance_of_following_is_caught(monkeypatch):
    monkeypatch.setattr(jnp, "log1p", jnp.zeros_like)
    assert run_alone("noncentred")[0] > LIMIT
