"""Columns of one variable get their priors on an orthogonal basis."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.preparation import scale_for
from jqvp.engines.settings import Settings


def table(seed=0, rows=400):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(20, 60, rows).astype(float), rng.normal(5, 1, rows)
    y = 0.1 * x - 0.001 * x**2 + 0.01 * x * z + rng.normal(size=rows)
    columns = {"y": y, "x": x, "z": z, "g": rng.choice(list("abc"), rows)}
    return pd.DataFrame(columns | {"person": np.arange(rows) // 10})


def seen(formula, data, **options):
    dataset = prepare(formula, data, quiet=True)
    scaling = scale_for(dataset, Settings.parse(**options))
    return scaling, scaling.apply(dataset)[1]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + I(x**2)",
        "y ~ I(x**3) + I(x**2) + x",
        "y ~ square + z + x",
        "y ~ x * z",
        "y ~ (I(x**2) + x) * g",
        "y ~ (x + square) * z",
        "y ~ bs(x, df=6) * z",
        "y ~ x * z | person",
    ],
)
@pytest.mark.parametrize("shift", [-40, 1960])
def test_centring_changes_no_fitted_quantile(formula, shift):
    def fitted(data):
        data = data.assign(square=data.x**2 / 100)
        return jqvp.approximate(formula, data, quantiles=5).predict(data)

    data = table()
    moved = data.assign(x=data.x + shift, z=data.z - 5)
    assert_allclose(fitted(moved), fitted(data), atol=1e-4)


def test_a_rounded_square_is_found_and_unrelated_columns_are_left_alone():
    data = table().assign(square=lambda t: (t.x**2 / 7).round(1))
    scaling, columns = seen("y ~ square + z + x + g", data)
    assert np.flatnonzero((scaling.basis != np.eye(5)).any(axis=0)).tolist() == [0]
    assert_allclose(columns[:, 0] @ columns[:, [0, 2]] / 400, [1, 0], atol=1e-10)
    assert seen("y ~ x + z + g * C(person)", data)[0].basis is None


def test_a_spline_begins_with_its_straight_line():
    data = table()
    _, columns = seen("y ~ bs(x, df=7)", data)
    assert_allclose(columns.T @ columns / 400, np.eye(7), atol=1e-10)
    assert_allclose(columns[:, 0], (data.x - data.x.mean()) / data.x.std(ddof=0), atol=1e-8)
    roughness = (np.diff(columns[data.x.argsort()], axis=0) ** 2).sum(axis=0)
    assert (np.diff(roughness[:5]) > 0).all()


@pytest.mark.parametrize(
    "options", [{"standardize": False}, {"prior": jqvp.Prior(normal={"[x]": (0.1, 0.01)})}]
)
def test_the_columns_stay_as_given_where_the_prior_is_about_them(options):
    assert seen("y ~ x + I(x**2)", table(), **options)[0].basis is None


def test_each_of_a_variable_and_its_square_covers():
    hits = []
    for seed in range(40):
        found = jqvp.approximate("y ~ x + I(x**2) + x:z + z", table(seed), quantiles=3).summary()
        found = found.query("tau == 0.5").set_index("term").loc[["x", "I(x ** 2)"]]
        hits.append((found.lower < [0.1, -0.001]) & (found.upper > [0.1, -0.001]))
    assert (np.mean(hits, axis=0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)).all()
