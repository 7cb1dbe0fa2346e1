"""The structured algebra, against the same Gaussian written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import jqvp
from jqvp.engines.approximate.models import MODELS, build_model
from jqvp.engines.settings import APPROXIMABLE
from jqvp.variational.gaussian import Coupled, Walk
from jqvp.variational.mixtures import HORSESHOE, Grid, Mixture
from jqvp.variational.products import ByLevel, choose_products
from jqvp.variational.sites import NIL

SIZE = 3


def to_lines(model):
    """The matrix from the coefficients to the lines."""
    walk = np.eye(len(model.profiles))
    for level, parent in model.parents.items():
        walk[level] += walk[parent] * (parent >= 0)
    return np.kron(np.column_stack([model.profiles, walk]), np.eye(SIZE))


def test_the_settings_know_the_models_that_have_one():
    assert set(MODELS) == set(APPROXIMABLE)


@pytest.mark.parametrize("levels", [1, 2, 5, 6])
@pytest.mark.parametrize("name", MODELS)
def test_the_walk_is_the_inverse_of_the_whole_precision(name, levels):
    rng = np.random.default_rng(0)
    model = build_model(name, np.arange(1, levels + 1) / (levels + 1), SIZE, jqvp.Prior(), 100)
    roots = rng.normal(size=(levels, SIZE, 8))
    curvature, columns = roots @ roots.mT, 0.1 * rng.normal(size=(levels, SIZE, 2))
    precision = np.where(model.nil, NIL, rng.uniform(0.5, 5, model.nil.shape))
    kept, flat = ~model.nil.ravel(), columns.reshape(-1, 2)
    A = to_lines(model)[:, kept]
    for sign in 0, 1, -1:
        found = Walk(model, curvature, precision)
        found = Coupled(found, columns, sign) if sign else found
        H = linalg.block_diag(*curvature) + sign * flat @ flat.T
        inverse = np.linalg.inv(A.T @ H @ A + np.diag(precision.ravel()[kept]))
        C, root = A @ inverse @ A.T, found.root().reshape(len(A), -1)
        assert_allclose(found.whole(), C, atol=1e-10)
        assert_allclose(root @ root.T, C, atol=1e-10)
        assert_allclose(found.blocks, np.einsum("qiqj->qij", C.reshape(2 * (levels, SIZE))))
        assert_allclose(found.variances.ravel()[kept], np.diag(inverse))


@pytest.mark.parametrize("estimate", [0.0, 1.5, 6.0])
def test_the_moments_under_a_horseshoe_are_those_of_quadrature(estimate):
    """One coefficient with a standard error of 1. Its sd is a product of two half-Cauchys."""

    def moment(log_sd, power):
        variance, density = np.exp(2 * log_sd), log_sd / np.sinh(log_sd)
        share = variance / (1 + variance)
        value = (1, share * estimate, share + (share * estimate) ** 2)[power]
        return value * density * stats.norm.pdf(estimate, scale=np.sqrt(1 + variance))

    total, mean, square = (integrate.quad(moment, -20, 21, (power,))[0] for power in range(3))
    grid = Grid(Mixture(np.zeros((1, 1), int), HORSESHOE, 1.0), 1, 1000)
    found = grid.moments(np.ones((1, 1)), np.full((1, 1), estimate))
    # The grid's cells are a factor e wide.
    assert_allclose(np.ravel(found), [mean / total, (square - mean**2 / total) / total], rtol=0.02)


@pytest.mark.parametrize("rows", [50, 3000])
def test_tables_of_products_agree_with_gathering_the_rows(rows):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), np.eye(30)[rng.integers(30, size=rows), 1:] - 0.03])
    roots, residuals = 0.1 * rng.normal(size=(2, 30, 30)), 3 * rng.normal(size=(2, rows))
    found = []
    for products in choose_products(design), ByLevel(design):
        products.use(roots @ roots.mT)
        near, sd = products.near(slice(None), residuals)
        found.append((near, sd, products.gram(slice(None), near, sd, 2)))
    assert not isinstance(choose_products(design), ByLevel) and 0 < len(near) < residuals.size
    for one, other in zip(*found, strict=True):
        assert_allclose(one, other, atol=1e-9)
