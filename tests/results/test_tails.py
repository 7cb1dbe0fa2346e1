"""Tails from the data, and levels that lie on one side. Mostly on true lines, y = x + (1 + x)·e."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.estimate import Point
from jqvp.inference.tails import NORMAL, Tail, Tails, estimate_tails
from jqvp.results.prediction import distribution

LEVELS = np.arange(1, 20) / 20
HEAVY = Tails(Tail(9, 1.4, 0.9), Tail(5, 0.7, 0.3))
T3, ORIGIN = stats.t(3), [[0.0]]


def rows_of(noise, rows=20_000):
    """Each x has the same evenly spaced quantiles of the noise, so there is no sampling error."""
    e = noise.ppf((np.arange(rows // 2) + 0.5) / (rows // 2))
    x = np.repeat([0.0, 1.0], len(e))
    return x + (1 + x) * np.tile(e, 2), x[:, None]


def true_lines(noise, y, X, levels=LEVELS, **options):
    data, q = prepare(y, X, quiet=True, **options), noise.ppf(levels)
    return jqvp.PointEstimate(Point(data, levels, np.column_stack([q, 1 + q])))


@pytest.fixture(scope="module")
def heavy():
    return true_lines(T3, *rows_of(T3))


@pytest.mark.parametrize("noise", [stats.norm(), T3, stats.lognorm(1), stats.laplace()])
def test_far_quantiles_and_shortfalls_are_those_of_the_noise(noise):
    lines, far = true_lines(noise, *rows_of(noise)), [0.005, 0.01, 0.99, 0.995]
    assert lines.predict(ORIGIN, quantiles=far)[0] - noise.median() == pytest.approx(
        noise.ppf(far) - noise.median(), rel=0.025
    )
    for tau in 0.05, 0.025:
        true = noise.expect(ub=noise.ppf(tau)) / tau - noise.median()
        found = lines.expected_shortfall([[1.0]], tau=tau)[0]
        assert (found - 1) / 2 - noise.median() == pytest.approx(true, rel=0.015)


def test_cdf_simulation_and_conformal_intervals_have_the_tails_of_predict(heavy):
    far = heavy.predict(ORIGIN, quantiles=[0.001, 0.01, 0.99, 0.999])[0]
    np.testing.assert_allclose(heavy.cdf(ORIGIN, grid=far)[0], [0.001, 0.01, 0.99, 0.999])
    below = (heavy.simulate(ORIGIN, size=100_000) < far[0]).sum()
    assert abs(below - 100) < 4 * 100**0.5
    # The width grows with x, and so comes from the tails and not from the correction.
    ends = heavy.conformalize(*rows_of(T3, 2000)[::-1]).predict_interval([[0], [1]], 0.98)
    assert np.diff(ends[:, 1]).item() == pytest.approx(1 + far[2])


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.99])
def test_the_means_of_both_tails_are_integrals_of_the_quantile_function(tau):
    values, cut = T3.ppf(LEVELS), stats.norm.ppf(tau)

    def integral(start, stop):
        z = np.linspace(start, stop, 20_001)
        quantiles = distribution.value_at_score(values, LEVELS, z, HEAVY)
        return integrate.trapezoid(quantiles * stats.norm.pdf(z), z)

    found = distribution.expected_shortfall(values, LEVELS, tau, HEAVY)
    assert found * tau == pytest.approx(integral(-12, cut), abs=1e-6)
    found = distribution.mean_above(values, LEVELS, tau, HEAVY)
    assert found * (1 - tau) == pytest.approx(integral(cut, 12), abs=1e-6)


def test_with_no_row_beyond_the_lines_a_few_rows_leave_normal_tails():
    lines = true_lines(stats.norm(), *rows_of(stats.uniform(-1, 2), 20))
    assert lines.expected_shortfall(ORIGIN, tau=0.025) == pytest.approx(-2.3378, abs=1e-4)


def test_weights_count_as_repeated_rows_and_their_unit_does_not_matter():
    (y, X), counts = rows_of(T3, 600), np.arange(600) % 4
    repeated = true_lines(T3, y.repeat(counts), X.repeat(counts, axis=0))
    np.testing.assert_allclose(true_lines(T3, y, X, freq_weights=counts).tails, repeated.tails)
    kept = true_lines(T3, y[counts > 0], X[counts > 0])
    survey = true_lines(T3, y, X, sampling_weights=70.0 * (counts > 0))
    np.testing.assert_allclose(survey.tails, kept.tails)


@pytest.mark.parametrize("codes", [1, 5])
def test_a_code_is_no_part_of_a_tail(codes):
    y, X = rows_of(T3, 4000)
    clean = true_lines(T3, y, X).expected_shortfall(ORIGIN)
    y[:codes] = -99_999
    assert true_lines(T3, y, X).expected_shortfall(ORIGIN) == pytest.approx(clean, rel=0.08)


def test_a_row_where_the_lines_meet_does_not_swell_the_tail(heavy):
    y, X = rows_of(T3)
    lines = true_lines(T3, np.r_[y, -1.5, -1.5], np.r_[X, [[-1 + 1e-7], [-1]]])
    assert lines.expected_shortfall(ORIGIN) == pytest.approx(heavy.expected_shortfall(ORIGIN), 1e-3)


@pytest.mark.parametrize("tied", [0.07, 0.3])
def test_a_mass_of_ties_at_the_floor_has_next_to_no_tail_below_it(tied):
    class Floored:
        def ppf(p):
            return np.maximum(stats.norm.ppf(p) - stats.norm.ppf(tied), 0)

    lines = true_lines(Floored, *rows_of(Floored))
    # The normal tail counts for two rows, against a thousand that lie on the line.
    normal = distribution.expected_shortfall(Floored.ppf(LEVELS), LEVELS, 0.01)
    assert lines.expected_shortfall(ORIGIN, tau=0.01) == pytest.approx(normal / 500, rel=0.01)
    assert lines.cdf(ORIGIN, at=-0.01) < 1e-6


def test_a_cauchy_tail_has_a_finite_shortfall():
    lines = true_lines(stats.cauchy(), *rows_of(stats.cauchy()))
    assert -np.inf < lines.expected_shortfall(ORIGIN) < 4 * stats.cauchy.ppf(0.05)


def test_censored_rows_do_not_thin_the_latent_tail():
    noise = stats.laplace()
    y, X = rows_of(noise)
    lines = true_lines(noise, y.clip(max=3.5), X, censored=(None, 3.5))
    assert lines.latent().predict(ORIGIN, quantiles=[0.99]) == pytest.approx(noise.ppf(0.99), 0.02)


def test_group_effects_are_no_part_of_a_tail(heavy):
    data, shift = heavy.dataset, np.arange(20_000) % 7 * 10.0
    found = estimate_tails(
        replace(data, y=data.y + shift), LEVELS, heavy.coefficients, shift[:, None]
    )
    np.testing.assert_allclose(found, heavy.tails)


def test_a_fit_saved_without_its_data_keeps_its_tails_and_an_older_one_normal_ones(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    assert jqvp.load(tmp_path / "fit.nc").tails == fit.savs().tails == fit.tails != NORMAL
    assert jqvp.load(Path(__file__).parent / "format1" / "without_data.nc").tails == NORMAL


@pytest.mark.parametrize("sign", [1, -1])
def test_the_inner_side_of_all_the_levels_is_refused(sign):
    levels = np.sort(0.5 + sign * np.array([0.45, 0.475, 0.49]))
    y, X = rows_of(T3, 2000)
    lines = true_lines(T3, y, X, levels)
    for call in [
        lambda: lines.predict(quantiles=[0.5]),
        lambda: lines.predict(quantiles=[0.5 + sign * 0.4]),
        lambda: lines.cdf(at=0),
        lambda: lines.pdf(at=0),
        lambda: lines.expected_shortfall(tau=0.3),
        lambda: lines.expected_shortfall(tau=0.01, method="skew-t"),
        lines.simulate,
        lambda: lines.plot_density(ORIGIN),
        lambda: lines.conformalize(X[:50], y[:50] + 0.1),
    ]:
        with pytest.raises(ValueError, match=r"include 0\.5"):
            call()
    wanted = np.sort(0.5 + sign * np.array([0.45, 0.46, 0.495]))
    found = lines.predict(ORIGIN, quantiles=wanted)[0]
    assert found == pytest.approx(T3.ppf(wanted), rel=0.05)
    np.testing.assert_allclose(lines.cdf(ORIGIN, grid=found)[0], wanted)


@pytest.fixture(scope="module")
def series():
    return pd.DataFrame(np.random.default_rng(0).standard_t(3, (400, 2)), columns=["a", "b"])


def test_a_vars_paths_have_each_equations_tails_even_when_saved_without_data(series, tmp_path):
    var, far = jqvp.qvar(series, model="brw", quantiles=9), [0.005, 0.995]
    var.save(tmp_path / "var.nc", include_data=False)
    today = {"a": [0], "a_lag1": series.a.values[-1:], "b_lag1": series.b.values[-1:]}
    expected = {
        name: fit.predict(today, quantiles=far).values[0] for name, fit in var.equations.items()
    }
    assert var.equations["a"].tails.lower.shape > 0
    for one in var, jqvp.load(tmp_path / "var.nc"):
        found = np.quantile(one.forecast(1).paths[:, 0, 0], far)
        assert found == pytest.approx(expected["a"], rel=0.01)
        stressed = one.stress({"b": [0.005]}, values={"a": [0]}, paths=500).stressed
        assert stressed.paths[:, 0, 1] == pytest.approx(expected["b"][0])


def test_forecasts_from_one_side_give_that_tail_and_refuse_the_rest(series):
    options = {"model": "brw", "quantiles": [0.8, 0.9, 0.95]}
    var = jqvp.qvar(series, **options)
    risk = jqvp.growth_at_risk(series, "a", "b", horizons=1, **options)
    for call in lambda: var.forecast(1), lambda: var.irf("a"), risk.plot:
        with pytest.raises(ValueError, match=r"below its 0\.8 quantile"):
            call()
    assert len(var.irf("a", 1, others=0.9).to_frame()) == 12
    mirrored = jqvp.growth_at_risk(
        -series, "a", "b", horizons=1, model="brw", quantiles=[0.05, 0.1, 0.2]
    )
    assert risk.forecast(0.95).shortfall.item() == pytest.approx(
        -mirrored.forecast(0.05).shortfall.item(), rel=1e-4
    )


def test_the_far_quantiles_of_daily_returns_are_breached_as_often_as_they_say(shared):
    table = pd.read_csv(shared("data/sp500.csv"), index_col="date", parse_dates=True)
    table = table.assign(vol=np.sqrt((table.ret**2).ewm(alpha=0.06).mean().shift()))["2000":]
    fit = jqvp.brw("ret ~ vol", table, quantiles=[0.05, 0.1, 0.5, 0.9, 0.95])
    far = np.array([0.001, 0.005, 0.01])
    breaches = fit.predict(quantiles=far).gt(table.ret, axis=0).sum()
    assert (abs(breaches - far * len(table)) < 2 * np.sqrt(far * len(table))).all()
