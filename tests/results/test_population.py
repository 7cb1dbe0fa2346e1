"""Unconditional effects and decompositions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jqvp
from jqvp.data.formula import crossed_with
from jqvp.engines.estimate import Point
from jqvp.results.estimands.population import quantiles_of

LEVELS = np.arange(1, 10) / 10
Z = ndtri(LEVELS)


def simulate(seed=0, rows=1500):
    """All is normal. The group d = 1 has a wider x, and twice the slope."""
    rng = np.random.default_rng(seed)
    d = rng.integers(2, size=rows)
    x = 0.3 * d + 0.5 * (1 + 0.3 * d) * rng.normal(size=rows)
    return pd.DataFrame({"y": (1 + d) * x + 0.5 * d + rng.normal(size=rows), "x": x, "d": d})


def normal(mean, sd_of_line):
    return mean + np.hypot(sd_of_line, 1) * Z


START, BETWEEN, END = normal(0, 0.5), normal(0.3, 0.65), normal(1.1, 1.3)
PARTS = np.column_stack([END - START, BETWEEN - START, END - BETWEEN]).ravel()


def decompose(table, formula="y ~ x", **options):
    return jqvp.decompose(formula, table, "d", quantiles=LEVELS, **options)


@pytest.fixture(scope="module")
def gap():
    return decompose(simulate())


def test_the_jacobian_and_the_influences_are_derivatives():
    fit = jqvp.approximate("y ~ x * d", simulate(), quantiles=LEVELS).solution
    data, rng = fit.dataset, np.random.default_rng(0)
    found, change = (
        quantiles_of(fit, data.X, data.weights),
        1e-4 * rng.normal(size=4) * (1 + Z[:, None]),
    )
    moved = Point(data, LEVELS, fit.coefficients + change, parent=fit)
    expected = quantiles_of(moved, data.X, data.weights).values - found.values
    assert_allclose(np.tensordot(found.jacobian, change), expected, atol=0.03 * abs(expected).max())
    more = 0.01 * (data.X[:, 0] > 0)
    expected = quantiles_of(fit, data.X, data.weights + more).values - found.values
    assert_allclose(more @ found.influences, expected, rtol=0.05)


def test_the_parts_have_the_right_errors():
    scores = []
    for seed in range(1, 21):
        found = decompose(simulate(seed, 600)).summary()
        scores.append((found.estimate - PARTS) / found.se)
    by_part = np.reshape(scores, (20, 9, 3))
    assert (abs(by_part.mean((0, 1))) < 3 / np.sqrt(20)).all()
    assert (abs(np.sqrt((by_part**2).mean((0, 1))) - 1) < 2.5 / np.sqrt(2 * 20)).all()


def test_an_unconditional_effect_is_not_the_conditional_one():
    table = simulate(rows=6000).query("d == 1")
    table = table.assign(d=np.arange(len(table)) % 2).eval("y = y + d * (2 * x)")
    fit = jqvp.approximate("y ~ x * d", table, quantiles=LEVELS)
    found = fit.effects("d", unconditional=True)
    assert (abs(found.estimate - (normal(1.7, 2.6) - END)) < 3.5 * found.se).all()
    assert np.ptp(fit.effects("d").estimate) < 0.5 < 2.5 < np.ptp(found.estimate)
    # Within a group, a shift of x moves every quantile by its slope.
    shifts = fit.effects("x", by="d", unconditional=True, uniform=True)
    assert (abs(shifts.estimate - (2 + 2 * shifts.d)) < 3.5 * shifts.se).all()
    with pytest.raises(ValueError, match="sample of rows"):
        fit.effects("d", unconditional=True, intervals="posterior")


def test_the_parts_add_up_and_the_base_can_be_turned(gap):
    parts = gap.summary().pivot(index="tau", columns="part", values="estimate")
    assert_allclose(parts.composition + parts.structure, parts.total)
    assert (abs(parts.total - gap.raw) < 2 * gap.summary().se.to_numpy()[::3]).all()
    with pytest.warns(jqvp.DataWarning, match="do not overlap well.*above all in 'x'"):
        decompose(simulate().eval("x = x + 1.5 * d"))
    turned = decompose(simulate(), base=1).summary().query("part == 'total'")
    assert_allclose(turned.estimate, -parts.total, atol=1e-9)


def test_weights_and_clusters_count_repeated_rows_as_they_should(gap):
    table, plain = simulate().assign(n=3, person=np.arange(1500)), gap.summary()
    weighted = decompose(table, freq_weights="n").summary()
    clustered = decompose(table.loc[table.index.repeat(3)], cluster="person").summary()
    assert_allclose((weighted.se / plain.se).mean(), 3**-0.5, rtol=0.05)
    assert_allclose((clustered.se / plain.se).mean(), 1, rtol=0.05)
    wide = gap.summary(uniform=True)
    assert (wide.upper - wide.lower > 1.1 * (plain.upper - plain.lower)).all()


def test_the_sampler_gives_the_same_gap(gap):
    found, expected = decompose(simulate(), engine="gibbs").summary(), gap.summary()
    assert (abs(found.estimate - expected.estimate) < 0.25 * expected.se).all()


def test_its_table_and_its_figure(gap):
    frame = gap.table([0.5], labels={"structure": "Wage structure"}, digits=2).to_frame()
    assert frame.index[4] == "Wage structure"
    assert frame.iloc[4, 0] == f"{gap.summary().query('tau == 0.5').estimate.iloc[2]:.2f}"
    ax = gap.plot()
    assert_allclose(ax.lines[1].get_ydata(), gap.summary().estimate[1::3])
    pyplot.close(ax.figure)


def test_a_category_that_the_base_lacks_is_refused():
    table = simulate().assign(
        job=lambda t: np.where(t.d * t.x > 0.5, "c", np.array(["a", "b"])[t.index % 2])
    )
    with (
        pytest.raises(ValueError, match=r"do not overlap: .* rows"),
        pytest.warns(jqvp.DataWarning),
    ):
        decompose(table, "y ~ x + job")


def test_every_term_is_crossed_with_the_group():
    expected = "y ~ C(`a b`) * (x + . - id - `a b`) + s(z, k=9, by=C(`a b`))"
    assert crossed_with("y ~ x + s(z, k=9) + . - id", "a b") == expected
    for formula, message in {"y ~ x + d": "Leave 'd' out", "y ~ x | town": "takes no"}.items():
        with pytest.raises(ValueError, match=message):
            decompose(simulate(), formula)
    with pytest.raises(ValueError, match="two groups, and 'd' has 3"):
        decompose(simulate().assign(d=np.arange(1500) % 3))


def test_the_pseudo_r2_is_koenker_and_machados():
    from statsmodels.formula.api import quantreg

    engel = jqvp.datasets.engel()
    fit = jqvp.brw("foodexp ~ income", engel, quantiles=[0.25, 0.5])
    expected = [quantreg("foodexp ~ income", engel).fit(tau).prsquared for tau in (0.25, 0.5)]
    assert_allclose(fit.pseudo_r2(), expected, atol=1e-3)
    assert f"| Pseudo-R² | {expected[0]:.3f} | {expected[1]:.3f} |" in fit.table().to_markdown()
