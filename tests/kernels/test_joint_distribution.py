"""Every sampler passes the joint-distribution test, and the test catches planted faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqvp
from jqvp.kernels import columns, kernel
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.likelihood import all_rows, mixture
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.shrinkage.horseshoe import Horseshoe
from jqvp.numerics import variates
from jqvp.numerics.noise import with_noise
from tests.kernels import joint
from tests.kernels.joint import LEVELS, LIMIT, PROPER, X, over_chains, worst_z


def z_of(model, **options):
    prior = jqvp.Prior(**PROPER, **options)

    def one_sweep(key, state, data):
        return kernel.step(MODELS[model], key, state, arrange(data), prior)[0]

    return worst_z(over_chains(one_sweep), model, prior)


@pytest.mark.parametrize("model", MODELS)
def test_each_model_is_exact(model):
    assert z_of(model) < LIMIT


@pytest.mark.parametrize("options", [{"intercept_walk": True}, {"steps": "lasso"}], ids=str)
def test_the_options_of_centred_are_exact(options):
    assert z_of("centred", **options) < LIMIT


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("centred", {"steps": "gigg", "normal": {1: (0.7, 0.3)}}),
        ("centred", {"intercept_walk": True, "normal": {1: (0.7, 0.01), 0: (0, 0.5)}}),
        ("asis", {"steps": "gigg"}),
        ("smooth", {"steps": "gigg", "normal": {0: (-1.0, 0.2)}}),
        ("asis", {"normal": {0: (-1.0, 0.2)}, "free": [2]}),
    ],
    ids=str,
)
def test_the_other_priors_are_exact(model, options):
    assert z_of(model, **options) < LIMIT


@pytest.mark.parametrize("model", ["centred", "asis"])
def test_blocks_of_columns_and_an_unshrunk_column_are_exact(model, monkeypatch):
    monkeypatch.setattr(columns, "block_width", lambda length, size: 2)
    monkeypatch.setattr(all_rows, "_BLOCK_ROWS", 4)
    assert z_of(model, unshrunk=[2]) < LIMIT


def test_normal_priors_are_exact_on_wide_data(monkeypatch):
    """Those go in blocks of columns, and have a move of their own."""
    monkeypatch.setattr(columns, "block_width", lambda length, size: 2)
    assert z_of("asis", normal={0: (-1.0, 0.01), 2: (0.5, 0.3)}) < LIMIT


def test_smooth_is_exact_in_blocks_with_a_free_term_and_no_middle_level(monkeypatch):
    monkeypatch.setattr(columns, "block_width", lambda length, size: 2)
    monkeypatch.setattr(joint, "LEVELS", np.array([0.1, 0.3, 0.45, 0.85]))
    assert z_of("smooth", free=[2]) < LIMIT


FAULTS = ["none", "theta for zeta", "no half", "stale auxiliary", "global scale", "interweaving"]


def papers_interweaving(noise, state):
    """Draw σ² from the step of β, and map back through its level."""
    common, sigma = state.shrunk[:1], state.shrunk[1:]
    step = jnp.diff(state.beta, axis=0, prepend=common)
    shape = step.shape
    square, accepted = variates.try_balanced_gig(
        step**2, 1 / state.variance[1:], noise.normal(*shape), noise.exponential(*shape)
    )
    sigma = jnp.where(accepted, jnp.sign(sigma) * jnp.sqrt(square), sigma)
    z = (state.beta - common) / sigma
    return state._replace(
        shrunk=jnp.concatenate([common, sigma]), walk_steps=jnp.diff(z, axis=0, prepend=0 * common)
    )


@pytest.mark.parametrize("model", ["centred", "noncentred", "asis"])
def test_planted_faults_are_caught(model):
    weights, propose, local = (
        mixture.mixing_weights,
        Horseshoe.propose,
        Horseshoe.draw_local,
    )
    zeta_over_theta = (2 * LEVELS * (1 - LEVELS) / (1 - 2 * LEVELS) ** 2)[:, None]

    def faulty_sweep(key, state, data, fault):
        """One program for all the faults, which a number switches on."""
        on = {name: fault == number for number, name in enumerate(FAULTS)}
        earlier = []

        def wrong_weights(*args):
            return weights(*args) * jnp.where(on["theta for zeta"], zeta_over_theta, 1)

        def watched_proposal(self, noise, state):
            earlier.append(state["variance"] / self.global_variance(state))
            return propose(self, noise, state)

        def wrong_local(self, noise, state, coefficients):
            stale = earlier[-1] * self.global_variance(state)
            given = state | {"variance": jnp.where(on["stale auxiliary"], stale, state["variance"])}
            return local(self, noise, given, coefficients * jnp.where(on["no half"], 2**0.5, 1))

        prior = jqvp.Prior(
            **PROPER, step_scale=jnp.where(on["global scale"], 1.5, 1) / len(X) ** 0.5
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(mixture, "mixing_weights", wrong_weights)
            patch.setattr(Horseshoe, "draw_local", wrong_local)
            patch.setattr(Horseshoe, "propose", watched_proposal)
            state = kernel.step(MODELS[model], key, state, arrange(data), prior)[0]
        if model == "centred":
            return state
        woven = with_noise(~key, jnp.float64, lambda noise: papers_interweaving(noise, state))
        return jax.tree.map(lambda a, b: jnp.where(on["interweaving"], a, b), woven, state)

    step = over_chains(faulty_sweep)
    faults = FAULTS[:-1] if model == "centred" else FAULTS  # it has no σ to interweave
    scores = {
        name: worst_z(lambda *args, n=number: step(*args, n), model, jqvp.Prior(**PROPER))
        for number, name in enumerate(faults)
    }
    assert [name for name, z in scores.items() if z < LIMIT] == ["none"], scores
