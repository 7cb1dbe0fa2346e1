"""The joint-distribution test for the steps of penalised terms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

import jqvp
from jqvp.kernels import kernel
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.likelihood.grouped_rows import GroupedRows, Groups
from jqvp.kernels.random_effects import CategoryRows
from tests.kernels import joint
from tests.kernels.joint import CHAINS, LEVELS, LIMIT, PROPER, X

WIDTHS = (2, 1)
# So large that the data say much about the κ, and correlated with the other columns.
CURVES = 15 * np.random.default_rng(3).normal(0.5, 1, (len(X), 3)) + 5 * X[:, :1]
CODES, SHARES = np.array([0, 0, 0, 0, 1, 1]), np.array([4.0, 2])
# The second set is made of the first's categories, and the third is crossed with both.
CATEGORIES = np.array([0, 0, 1, 1, 2, 2]), CODES, np.array([0, 1, 1, 0, 1, 0])
Z = ndtri(LEVELS)
PROFILES = np.column_stack([Z**0, Z, Z.clip(0), Z.clip(None, 0)])


def as_panel(rows):
    columns = np.hstack([X, CURVES])
    centres = np.array([columns[g == CODES].mean(0) for g in (0, 1)]) - columns.mean(0)
    groups = Groups(*map(jnp.asarray, (CODES, SHARES, centres)))
    return GroupedRows(rows, (groups,), jnp.asarray(columns - centres[CODES]))


def of_blocks(kappa, values, widths):
    """Bounded functions of the κ (chain, D, S) and their coefficients (chain, D, M)."""
    standard = values / kappa.repeat(widths, axis=2)
    parts = [np.log(kappa / 0.05) / 2, standard, np.log(standard**2) / 2, values * 10]
    parts = [np.tanh(part).reshape(CHAINS, -1) for part in parts]
    return np.hstack(parts + [part.mean(1, keepdims=True) for part in parts])


def z_of_curves(model, prior, panel=False):
    sampler, rng = getattr(jqvp, model).with_curves(*WIDTHS), np.random.default_rng(4)
    profiles = PROFILES[:, : 1 if model == "composite" else None]

    def one_sweep(key, state, data):
        rows = arrange(data._replace(X=jnp.hstack([data.X, jnp.asarray(CURVES)])))
        return kernel.step(sampler.model, key, state, as_panel(rows) if panel else rows, prior)[0]

    def linear(state):
        others = {k: v for k, v in state.others.items() if not k.startswith(("curves", "groups"))}
        return state._replace(beta=state.beta[..., :3], others=others)

    def shifts(state):
        effects = state.others["groups.0"][:, None, CODES] if panel else 0
        return state.beta[..., 3:] @ CURVES.T + effects

    def statistics(state, y):
        residuals = y - shifts(state) - joint.lines(linear(state))
        scores = (LEVELS[:, None] - (residuals < 0)) @ CURVES / 30
        scores = (profiles.T @ (scores / state.scale[..., None])).reshape(CHAINS, -1)
        own = of_blocks(state.others["curves.kappa"], state.others["curves.values"], WIDTHS)
        usual = joint.statistics(linear(state), y - shifts(state), prior, model)
        return np.hstack([usual, own, np.tanh(scores), np.tanh(scores**2)])

    state = joint.draw_prior(rng, model, prior)
    kappa = 0.05 * abs(rng.standard_cauchy((CHAINS, profiles.shape[1], len(WIDTHS))))
    values = rng.normal(0, kappa.repeat(WIDTHS, axis=2))
    others = {"curves.kappa": kappa, "curves.values": values}
    others |= {"groups.0": np.zeros((CHAINS, 2))} if panel else {}
    beta = np.concatenate([state.beta, profiles @ values], axis=2)
    state = state._replace(beta=beta, others=state.others | others)
    return z_of_drift(rng, one_sweep, state, linear, shifts, statistics)


def z_of_random(model, prior):
    """The noise is made small, so that the data say much about the effects."""
    rng, profiles = np.random.default_rng(5), PROFILES[:, : 1 if model == "composite" else None]
    model_with_effects, prior = (
        replace(getattr(jqvp, model).model, random=True),
        replace(prior, scale_rate=0.1),
    )
    names = [f"groups.{n}" for n in range(len(CATEGORIES))]

    def one_sweep(key, state, data):
        parents = ((None, jnp.array([0, 0, 1]), None), (None,) * 3, (None,) * 3)
        rows = CategoryRows(arrange(data), tuple(map(jnp.asarray, CATEGORIES)), parents)
        return kernel.step(model_with_effects, key, state, rows, prior)[0]

    def shifts(state):
        pairs = zip(names, CATEGORIES, strict=True)
        return profiles @ sum(state.others[name][:, codes] for name, codes in pairs).mT

    def statistics(state, y):
        values = np.hstack([state.others[name] for name in names]).mT
        own = of_blocks(state.others["groups.kappa"].mT, values, (3, 2, 2))
        scores = LEVELS[:, None] - (y - shifts(state) < joint.lines(state))
        scores = np.hstack([profiles.T @ scores @ np.eye(2)[codes] for codes in CATEGORIES[1:]])
        scores = scores.reshape(CHAINS, -1) / 2
        usual = joint.statistics(state, y - shifts(state), prior, model)
        return np.hstack([usual, own, np.tanh(scores), np.tanh(scores**2)])

    state = joint.draw_prior(rng, model, prior)
    kappa = 0.05 * abs(rng.standard_cauchy((CHAINS, len(names), profiles.shape[1])))
    others = {"groups.kappa": kappa}
    for n, codes in enumerate(CATEGORIES):
        others[names[n]] = rng.normal(0, kappa[:, [n] * (codes.max() + 1)])
    state = state._replace(others=state.others | others)
    return z_of_drift(rng, one_sweep, state, lambda own: own, shifts, statistics)


def z_of_drift(rng, one_sweep, state, linear, shifts, statistics):
    """The largest, where a response is that of the `linear` state plus its `shifts`."""
    step = joint.over_chains(one_sweep)
    before = statistics(state, joint.draw_response(rng, linear(state)) + shifts(state))
    with jax.enable_x64():
        for _ in range(joint.SWEEPS):
            y = joint.draw_response(rng, linear(state)) + shifts(state)
            keys = rng.integers(0, 2**32, (CHAINS, 2), np.uint32)
            state = jax.tree.map(np.asarray, step(keys, state, y))
    drift = statistics(state, y) - before
    return abs(drift.mean(0) / drift.std(0)).max() * np.sqrt(CHAINS)


# benchmarks/exactness.py has every model.
@pytest.mark.parametrize(
    ("model", "options", "panel"),
    [("smooth", {}, False), ("centred", {"normal": {0: (-1.0, 0.2)}}, True)],
)
def test_curves_are_exact(model, options, panel):
    assert z_of_curves(model, jqvp.Prior(**PROPER, **options), panel) < LIMIT


def test_random_effects_are_exact():
    assert z_of_random("smooth", jqvp.Prior(**PROPER)) < LIMIT
