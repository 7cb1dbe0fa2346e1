"""The paper's designs have the quantile lines that they claim."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jqvp.study import Design, paper_design, sweep

ROWS = 20_000
Z = 1.6448536  # Φ⁻¹(0.95)


@pytest.mark.parametrize(
    ("number", "location", "spread"),
    [
        (1, [1] * 4, [0.1] * 4),
        (2, [1] * 4 + [0] * 6, [0.1] * 4 + [0] * 6),
        (3, [1] * 7, [0.1] * 3 + [0] * 4),
        (4, [1] * 4 + [0] * 6, [0.1] * 4 + [1] * 4 + [0] * 2),
        (5, [1] * 4, [0.1, 0.1, 1, 1]),
    ],
)
def test_true_coefficients_are_the_papers(number, location, spread):
    low, median, high = np.asarray(paper_design(number).coefficients([0.05, 0.5, 0.95]))
    assert_allclose(median, [1, *location], atol=1e-6)
    assert_allclose([median - low, high - median], [Z * np.r_[1, spread]] * 2, atol=1e-5)


def test_the_fourth_design_acts_only_in_the_tails():
    design = paper_design(4)
    slopes = np.asarray(design.coefficients([0.1, 0.11, 0.89, 0.9]))[:, 5]
    assert_allclose(slopes, [-1.2815516, 0, 0, 1.2815516], atol=1e-5)
    assert design.jumps == (0.1, 0.9)
    assert design.kinds == ("mild",) * 4 + ("strong",) * 4 + ("constant",) * 2


@pytest.mark.parametrize(("number", "correlation"), [(2, 0), (4, 0), (4, 0.5), (2, 0.9)])
def test_true_lines_are_conditional_quantiles(number, correlation):
    design, levels = paper_design(number, correlation=correlation), np.array([0.05, 0.3, 0.95])
    y, X = map(np.asarray, design.simulate(jax.random.key(number), ROWS))
    lines = np.asarray(design.coefficients(levels))
    hits = (y[:, None] < lines[:, 0] + X @ lines[:, 1:].T) - levels
    instruments = np.c_[np.ones(ROWS), (X - X.mean(0)) / X.std(0)]
    assert np.abs(instruments.T @ hits / np.sqrt(ROWS * levels * (1 - levels))).max() < 4.5
    assert_allclose([X.min(0), X.max(0) - 1], 0, atol=1e-3)
    pairs = np.corrcoef(X.T)[np.triu_indices(X.shape[1], 1)]
    assert_allclose(pairs, correlation, atol=4.5 / np.sqrt(ROWS))


def test_a_design_is_pure_jax():
    design, seeds = paper_design(2), np.arange(3)
    y, _ = jax.jit(jax.vmap(lambda seed: design.simulate(jax.random.key(seed), ROWS)))(seeds)
    assert_allclose(y[2], design.simulate(jax.random.key(2), ROWS)[0], atol=1e-5)


def test_unknown_designs_are_refused():
    with pytest.raises(ValueError, match="1 to 5"):
        paper_design(6)
    with pytest.raises(ValueError, match="correlation"):
        paper_design(1, correlation=1)


def test_the_data_do_not_depend_on_how_jax_is_set_to_draw():
    def own(key, rows):
        X = jax.random.normal(key, (rows, 2))
        return X[:, 0], X[:, 1:]

    def data():
        designs, metrics = {"own": Design(own), "paper": 5}, {"y": lambda fit, trial: trial.y[0]}
        fits = sweep(designs, "brw", rows=60, quantiles=3, datasets=1, metrics=metrics).fits
        return [*fits["y"], *np.asarray(paper_design(5).simulate(jax.random.key(0), 4)[0])]

    expected = data()
    with jax.threefry_partitionable(False):
        assert data() == expected
