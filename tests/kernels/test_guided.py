"""Moves under a guide pass the joint-distribution test, however wrong the guide is."""

import jax.numpy as jnp
import numpy as np
import pytest

import jqvp
from jqvp.kernels import guided, likelihood
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.data import arrange
from jqvp.numerics.noise import with_noise
from tests.kernels.joint import LIMIT, PROPER, SWEEPS, over_chains, worst_z

GUIDED = [name for name, model in MODELS.items() if model.reversible]


def outcome(model, **options):
    """The worst z-score under least squares as the guide, and how often a chain moved."""
    prior, moved = jqvp.Prior(**PROPER, **options), []

    def move(key, state, data):
        rows = arrange(data)
        tau = rows.quantiles[:, None]
        weight = (tau * (1 - tau))[..., None] ** 2 * 2
        target = (rows.y - (1 / tau - 1 / (1 - tau)) * 0.7) @ rows.design.T
        factors = weight * jnp.dstack([jnp.stack([rows.design @ rows.design.T] * len(tau)), target])
        shrinkage = MODELS[model].shrinkage(prior, rows.total_weight, *state.beta.shape)
        guide = guided.Guide(factors, 8)
        state = guided.follow_guide(MODELS[model], key, state, rows, guide, shrinkage, prior)
        loss = likelihood.pinball_totals(likelihood.residuals(state, rows), rows)
        scale = with_noise(
            key,
            loss.dtype,
            lambda noise: likelihood.draw_scale(noise, state.scale, loss, rows, prior),
        )
        return state._replace(scale=scale)

    step = over_chains(move)

    def watched(keys, states, ys):
        new = step(keys, states, ys)
        moved.append(np.mean(np.asarray(new.alpha) != states.alpha))
        return new

    return worst_z(watched, model, prior), sum(moved)


@pytest.fixture(autouse=True)
def _one_lap(monkeypatch):
    monkeypatch.setattr(guided, "_LAPS", 1)  # which is quicker, and shows any asymmetry most


@pytest.mark.parametrize(
    ("model", "options"),
    [
        *((model, {}) for model in GUIDED),
        ("centred", {"intercept_walk": True, "steps": "lasso"}),
    ],
    ids=str,
)
def test_guided_moves_are_exact(model, options):
    z, moves = outcome(model, **options)
    assert z < LIMIT
    assert 1 < moves < SWEEPS - 1  # so that both acceptance and refusal were put to the test


def test_leaving_out_the_correction_is_caught(monkeypatch):
    monkeypatch.setattr(guided, "guide_error", lambda *_: lambda state: 0 * state.scale[0])
    assert outcome("independent")[0] > LIMIT
