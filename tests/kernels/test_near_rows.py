"""A sweep on near rows, run on until a draw is kept, passes the joint-distribution test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqvp
from jqvp.kernels import columns, kernel
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.likelihood import near_rows
from jqvp.kernels.likelihood.near_rows import NearRows
from tests.kernels import joint

TAU = joint.LEVELS[:, None]
SIGN = np.where(TAU < 0.5, 1.0, -1.0)


def near_and_far(y, design):
    """Each x has three rows. The one furthest out counts as far, though it often crosses."""
    ordered = SIGN[..., None] * jnp.sort(SIGN[..., None] * y.reshape(len(y), 3, -1), 1)
    near, far = ordered[:, :2].reshape(len(y), -1), ordered[:, 2]
    twice, slope = np.tile(design, 2), TAU - 0.5 + SIGN / 2
    rows = NearRows(
        y=near,
        design=jnp.broadcast_to(twice, (len(y), *twice.shape)),
        power=jnp.ones_like(near),
        quantiles=jnp.asarray(joint.LEVELS),
        tilt=jnp.asarray((2 * (TAU - 0.5) + slope) * design.sum(1)),
        offset=((TAU - 0.5) * near).sum(1) + (slope * far).sum(1),
        count=jnp.array(3.0 * design.shape[1]),
        total_power=jnp.array(3.0 * design.shape[1]),
        squares=jnp.asarray(3 * (design[1:] ** 2).sum(1)),
    )
    return rows, far


@pytest.mark.parametrize(
    ("model", "options", "width"), [("asis", {"normal": {0: (1.0, 0.5)}}, 3), ("centred", {}, 2)]
)
def test_it_is_exact_with_the_correction_and_not_without(model, options, width, monkeypatch):
    design = np.vstack([np.ones(4), joint.X[:4].T])
    monkeypatch.setattr(joint, "X", np.tile(joint.X[:4], (3, 1)))
    monkeypatch.setattr(joint, "SWEEPS", 6)
    monkeypatch.setattr(columns, "block_width", lambda length, size: width)
    prior = jqvp.Prior(**joint.PROPER, **options)

    def until_kept(key, state, data, strength):
        rows, far = near_and_far(data.y, design)

        def sweep(carry):
            key, first, second = jax.random.split(carry[0], 3)
            state = kernel.step(MODELS[model], first, carry[1], rows, prior)[0]
            residuals = far - jnp.column_stack([state.alpha, state.beta]) @ design
            excess = jnp.maximum(-SIGN * residuals, 0).sum(1) @ (1 / state.scale)
            return key, state, strength * excess > jax.random.exponential(second)

        return jax.lax.while_loop(lambda carry: carry[2], sweep, (key, state, True))[1]

    step = joint.over_chains(until_kept)
    corrected, uncorrected = (
        joint.worst_z(lambda *args, s=strength: step(*args, s), model, prior)
        for strength in (1.0, 0.0)
    )
    assert corrected < joint.LIMIT < uncorrected


def test_every_form_of_the_design_gives_the_same_products(monkeypatch):
    rng, key = np.random.default_rng(0), np.array([1, 2], np.uint32)
    with jax.enable_x64():
        rows, _ = near_and_far(rng.normal(size=(5, 12)), np.vstack([np.ones(4), joint.X[:4].T]))
        forms = [rows, rows.prepared()]
        monkeypatch.setattr(near_rows, "_CACHED", rows.design.size)
        forms.append(rows.prepared())
        plain, *others = (
            jax.jit(NearRows.products)(form, key, rows.y, np.ones(5)) for form in forms
        )
    assert (forms[1].pairs.shape, forms[2].transposed.shape) == ((5, 10, 8), (5, 8, 4))
    for found in others:
        jax.tree.map(np.testing.assert_allclose, found, plain)
