"""The joint-distribution test for the step of group effects, and for rows selected by level."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqvp
from jqvp.kernels import groups, kernel
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.likelihood.grouped_rows import GroupedRows, Groups
from jqvp.kernels.likelihood.nonzeros import Nonzeros
from jqvp.kernels.likelihood.selected_rows import SelectedRows
from jqvp.kernels.moves import levels
from tests.kernels import joint
from tests.kernels.joint import LIMIT, PROPER, X, over_chains

# Unbalanced and crossed, and the last group of the first set has no rows.
CODES = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 1, 1, 0, 1, 0])
SHARES = np.array([4.0, 2, 0]), np.array([3.0, 3])
SELECTED = np.arange(len(X))[None] >= np.array([3, 2, 1, 0, 0])[:, None]
SELECTED[-1, -1] = False


def panel_of(rows):
    sets, within = [], X
    for codes, shares in zip(CODES, SHARES, strict=True):
        centres = np.array([within[codes == g].sum(0) / max(n, 1) for g, n in enumerate(shares)])
        centres -= shares @ centres / shares.sum()
        sets.append(Groups(*map(jnp.asarray, (codes, shares, centres))))
        within = within - centres[codes]
    return GroupedRows(rows, tuple(sets), jnp.asarray(within))


def statistics(state, y, prior, model):
    """The usual ones, and the score of each group's effect."""
    scores = ((joint.LEVELS[:, None] - (y < joint.lines(state))) / state.scale[..., None]).sum(1)
    sums = np.hstack([scores @ np.eye(2)[codes] for codes in CODES]) / 3
    own = np.tanh(np.hstack([sums, sums**2, (sums**2).mean(1, keepdims=True)]))
    return np.hstack([joint.statistics(state, y, prior, model), own])


def z_of_panel(model, prior):
    """The effects are flat, so they drift. Only the response less them enters the statistics."""

    def one_sweep(key, state, data):
        return kernel.step(MODELS[model], key, state, panel_of(arrange(data)), prior)[0]

    step, rng = over_chains(one_sweep), np.random.default_rng(1)
    state = joint.draw_prior(rng, model, prior)
    before = statistics(state, joint.draw_response(rng, state), prior, model)
    effects = {f"groups.{n}": np.zeros((joint.CHAINS, len(s))) for n, s in enumerate(SHARES)}
    state = state._replace(others=state.others | effects)

    def shifts():
        return sum(state.others[f"groups.{n}"][:, None, codes] for n, codes in enumerate(CODES))

    with jax.enable_x64():
        for _ in range(joint.SWEEPS):
            y = joint.draw_response(rng, state) + shifts()
            keys = rng.integers(0, 2**32, (joint.CHAINS, 2), np.uint32)
            state = jax.tree.map(np.asarray, step(keys, state, y))
    for n, shares in enumerate(SHARES):
        effects = state.others[f"groups.{n}"]
        assert (effects[:, 0] != 0).all()
        assert (abs(effects @ shares) < 1e-6 * (1 + abs(state.beta).max((1, 2)))).all()
    drift = statistics(state, y - shifts(), prior, model) - before
    return abs(drift.mean(0) / drift.std(0)).max() * np.sqrt(joint.CHAINS)


def z_of_selection(model, prior):
    def one_sweep(key, state, data):
        rows = arrange(data)
        y = jnp.where(SELECTED, rows.y, 100.0)  # which would show if it were not left out
        some = SelectedRows(y, rows.design, jnp.asarray(SELECTED * 1.0), *rows[3:5])
        return kernel.step(MODELS[model], key, state, some, prior)[0]

    step, rng = over_chains(one_sweep), np.random.default_rng(2)

    def step_and_redraw(keys, state, y):
        """The responses that a sweep does not see must follow its new lines."""
        state = jax.tree.map(np.array, step(keys, state, y))
        y[:, ~SELECTED] = joint.draw_response(rng, state)[:, ~SELECTED]
        return state

    return joint.worst_z(step_and_redraw, model, prior)


# benchmarks/exactness.py has every model.
def test_group_effects_are_exact():
    prior = jqvp.Prior(**PROPER, free=[2], normal={0: (-1.0, 0.2)})
    assert z_of_panel("centred", prior) < LIMIT


def test_the_move_of_every_level_is_exact():
    assert z_of_panel("asis", jqvp.Prior(**PROPER)) < LIMIT


@pytest.mark.parametrize("length", [7, 96, 512])
@pytest.mark.parametrize("decide", [levels._level_by_level, levels._all_levels])
def test_each_platform_takes_the_changes_that_the_loss_allows(decide, length):
    rng = np.random.default_rng(length)
    design, residuals = rng.normal(size=(3, length)), rng.normal(size=(20, length))
    power, (change, allowance) = rng.uniform(size=length), rng.normal(size=(2, 20, 3))
    change *= 2 / length**0.5
    with jax.enable_x64():
        found = np.asarray(jax.jit(decide)(design, power, residuals, change, allowance))
    for j, values in enumerate(design):
        moved = residuals - np.outer(change[:, j], values)
        wanted = (abs(moved) - abs(residuals)) @ power < allowance[:, j]
        np.testing.assert_array_equal(found[:, j], wanted)
        residuals = np.where(wanted[:, None], moved, residuals)
    assert 0.1 < found.mean() < 0.9


def test_effects_drawn_too_tightly_are_caught(monkeypatch):
    monkeypatch.setattr(groups, "overrelax", lambda old, fresh: 0.7 * fresh)
    assert z_of_panel("composite", jqvp.Prior(**PROPER)) > LIMIT


def test_selected_rows_are_exact():
    assert z_of_selection("composite", jqvp.Prior(**PROPER)) < LIMIT


def test_the_products_of_dummies_from_their_nonzeros_are_the_dense_ones():
    rng = np.random.default_rng(0)
    dummies = [np.eye(size)[rng.integers(size, size=300), 1:] for size in (30, 20)]
    columns = np.hstack(
        [*dummies, 1 - dummies[0][:, :1] * dummies[1][:, :1], rng.normal(size=(300, 1))]
    )
    key, chosen, scale = np.uint32([1, 2]), np.array([0, 50, 49, 3, 40]), jnp.ones(3)
    with jax.enable_x64():
        dense = arrange(jqvp.Data(np.zeros(300), 3 * columns - 1, np.array([0.2, 0.5, 0.8])))
        sparse = dense._replace(nonzeros=jax.tree.map(jnp.asarray, Nonzeros.of(3 * columns - 1)))
        given = key, jnp.asarray(rng.normal(size=(3, 300))), scale.astype(float)
        for method in "products", "pooled_products":
            both = (getattr(rows.in_columns(chosen), method)(*given) for rows in (dense, sparse))
            for expected, found in zip(*both, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert len(sparse.nonzeros.columns) <= 5
