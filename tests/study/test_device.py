"""Compiled trials against the same data sets taken through a `Fit`."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.gibbs import driver
from jqvp.engines.preparation import scale_for
from jqvp.engines.settings import Settings
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.warnings import scarce_rows
from jqvp.study import Design, build_trial, methods, paper_design, sweep
from jqvp.study.device import lane, programs
from jqvp.study.device.plan import Plan
from jqvp.study.trials import Cell
from jqvp.variational.newton import TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")

SMALL = {"rows": 60, "quantiles": 3}
LEVELS = np.array([0.25, 0.5, 0.75])
THROUGH_FITS = {"metrics": {"any": lambda fit, trial: 0}}
MEANS = ["slope_rmse", "crps", "coverage", "interval_width", "posterior_coverage"]


def plan_for(**options):
    cell = Cell.checked("dgp5", paper_design(5), 60, 100, LEVELS, (0, 0))
    return Plan.of(cell, Settings.parse(quantiles=3, **options), 0.9, [False])


def sometimes_faulty(key, rows):
    y, X = paper_design(5, correlation=0.7).simulate(key, rows)
    fault = jnp.select([X[0, 0] < 0.35, X[0, 0] > 0.65], [1e6, jnp.nan], y[0])
    return 1e4 + 30 * y.at[0].set(fault), 5 * X + 7


@pytest.fixture
def fitted(monkeypatch):
    """The numbers of the data sets that went through a `Fit`."""
    seen, fit_all = [], methods.fit_all

    def watched(model, numbers, *rest):
        seen.extend(numbers)
        return fit_all(model, numbers, *rest)

    monkeypatch.setattr(methods, "fit_all", watched)
    return seen


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
def test_short_chains_give_every_number_that_a_fit_does(fitted):
    """Longer ones would magnify the rounding."""
    design = Design(sometimes_faulty, lambda levels: 6 * paper_design(5).coefficients(levels))
    prior = jqvp.Prior(free=[0], normal={1: (4, 2)})
    options = {"chains": 3, "warmup": 1, "draws": 3, "thin": 2, "learning_rate": 0.8, **SMALL}
    run = partial(sweep, design, ["asis", "asis+savs"], datasets=12, prior=prior, **options)
    found = run()._fits
    doubtful = found.query("message != ''")
    assert set(doubtful["status"]) == {"failed", "unconverged"}
    assert fitted == sorted(set(doubtful["dataset"])) and len(fitted) < 10
    # Rounding decides which of the two middle draws is nearer the median, and so R-hat of so few.
    same = found.columns.drop(["seconds", "r_hat", "interval_width", "coverage"])
    expected = run(**THROUGH_FITS)._fits
    pd.testing.assert_frame_equal(found[same], expected[same], rtol=1e-6)
    # The intervals allow for the debiased lines, which each side finds to within a tolerance.
    np.testing.assert_allclose(found.interval_width, expected.interval_width, rtol=TOLERANCE)
    assert abs(found.coverage - expected.coverage).mean() < TOLERANCE / 3  # since 2z·φ(z) = 1/3


def assert_equal_but_for_the_chains(found, expected):
    """Paired by data set. A t with 15 degrees of freedom passes 5 once in 6,000 times."""
    gaps = found[MEANS] - expected[MEANS]
    rounding = np.finfo(np.float32).eps  # which is all the gap where no count differs
    assert (gaps.mean().abs() <= 5 * gaps.sem() + rounding).all(), gaps.describe()
    # At an ESS of 400, a posterior mean's error is a twentieth of the posterior's spread.
    assert gaps["slope_rmse"].std() < expected["slope_rmse"].std() / 3


def test_refilled_lanes_run_each_data_set_until_it_converges(fitted):
    options = {"datasets": 16, "chains": 2, "max_draws": 1530, **SMALL}
    found = sweep(5, "centred", batch_size=3, dtype="float32", **options).fits
    assert not fitted
    converged = found.eval("r_hat <= 1.01 and ess_bulk >= 400")
    assert converged.any() and converged.tolist() == (found["status"] == "ok").tolist()
    expected = sweep(5, "centred", **options, **THROUGH_FITS).fits
    assert_equal_but_for_the_chains(found, expected)


def test_a_trial_is_pure_and_measures_what_sample_does():
    trial, design = build_trial(5, "composite", coefficients=True, **SMALL), paper_design(5)
    keys = jax.random.split(jax.random.key(0), 16)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("trials",))
    spread = jax.shard_map(
        jax.vmap(trial), mesh=mesh, in_specs=jax.P("trials"), out_specs=jax.P("trials")
    )
    lowered = jax.jit(spread).lower(keys)
    assert "callback" not in lowered.as_text()
    found = jax.device_get(lowered.compile()(keys))
    assert found.pop("coefficients").shape == (16, 3, 5) and found["crps"].dtype == np.float32
    assert found["converged"].all() and found["regular"].all()

    truth, expected = np.asarray(design.coefficients(LEVELS), float)[:, 1:].ravel(), []
    for key in keys:
        y, X = map(np.asarray, design.simulate(key, 160))
        fit = jqvp.sample(y[:60], X[:60], model="composite", quantiles=3)
        row = {"crps": fit.scores(X[60:], y[60:])["crps"]}
        for name, kind in ("posterior_coverage", "posterior"), ("coverage", "calibrated"):
            table = fit.summary(intervals=kind).query("term != 'Intercept'")
            row[name] = np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
        row["slope_rmse"] = np.sqrt(np.sum((table["estimate"] - truth) ** 2) / 3)
        expected.append(row | {"interval_width": np.mean(table["upper"] - table["lower"])})
    assert_equal_but_for_the_chains(pd.DataFrame(found), pd.DataFrame(expected))


def data_sets(rng):
    """By kind. Only the first two, and now and then a dummy for two rows, can be regular."""
    X, noise, rows = rng.normal(size=(60, 4)), rng.normal(size=60), np.arange(60)
    y = X[:, 0] + noise

    def with_column(values):
        return y, np.c_[X[:, :3], values]

    return {
        "plain": (1e3 + y, np.c_[X[:, :3] * 1e-3, rows % 2]),
        "heavy": (X[:, 0] + rng.standard_t(2, 60), np.c_[X[:, :3], np.exp(X[:, 3])]),
        "outlier": (y + 1e3 * (rows == 5), X),
        "codes": (np.where(rows % 6 == 0, 99, y), X),
        "ties": (np.maximum(y, 0), X),
        "exact": (X[:, 0] - X[:, 1], X),
        "constant": with_column(np.full(60, 0.1)),
        "collinear": with_column(X[:, 0] - X[:, 1]),
        "rare": with_column(rows < 2),
        "far": with_column(np.where(rows < 8, 99, X[:, 3])),
        "infinite": with_column(np.where(rows == 9, np.inf, X[:, 3])),
    }


def test_data_are_regular_only_if_a_fit_has_nothing_to_say_of_them():
    plan, rng, regular = plan_for(), np.random.default_rng(0), []

    @jax.jit
    def begin(y, X):
        begun = lane.begin(plan, plan.numbers, jnp.zeros(2, "uint32"), y, X)
        return begun.regular, begun.units

    for _ in range(30):
        for kind, (y, X) in data_sets(rng).items():
            with jax.enable_x64(True):
                is_regular, units = jax.device_get(begin(y, X))
            if is_regular:
                regular.append(kind)
                data = prepare(y, X, quiet=True)
                scaling = scale_for(data, plan.settings)
                assert not (*data.notes, *scaling.notes), kind
                assert not scarce_rows(data, scaling, LEVELS, INDEPENDENT), kind
                for name in units.keys() - {"basis"}:
                    assert_allclose(units[name], getattr(scaling, name), rtol=1e-7, atol=1e-10)
    assert set(regular) <= {"plain", "heavy", "rare"}
    assert regular.count("plain") == 30 and regular.count("heavy") > 15 > regular.count("rare")


def test_a_long_run_keeps_draws_spread_evenly_after_its_warm_up():
    plan = plan_for(max_draws=7850)
    held = lane.Lane(*[None] * len(lane.Lane._fields))._replace(times=np.zeros(500, np.uint32))
    held = held._replace(draws=held.times[None])
    thinned = jax.jit(partial(lane.thinned, plan))
    for times in np.arange(1, 8101, dtype=np.uint32).reshape(-1, 100):
        with jax.numpy_dtype_promotion("standard"):
            held = thinned(held._replace(iterations=times[-1]), times[None], times)
        if times[-1] == 700:
            assert held.times.tolist() == [*range(201, 701)]
    assert held.draws[0].tolist() == held.times.tolist()
    gaps = np.diff([810, *held.times.tolist(), 8051])  # a tenth is warm-up; the limit is 8,050
    assert gaps.min() > 7240 / 500 / 3 and gaps.max() < 7240 / 500 * 2


def test_the_width_comes_from_the_card_and_the_programs_alone():
    def width(memory, wanted, each):
        def build(width):
            return SimpleNamespace(width=width, memory=width * each)

        return programs.fitted_to(memory, wanted, plan_for(), build).width

    assert width(80e9, 10**6, 1e6) == programs.MOST_LANES
    assert width(80e9, 100, 1e6) == 128
    assert width(80e9, 10**6, 40e6) == 1024
    assert width(8e9, 10**6, 40e6) == 64
    assert width(1e6, 10**6, 40e6) == 1


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
def test_a_refused_data_set_restarts_no_other(monkeypatch):
    def sometimes_missing(key, rows):
        y, X = map(np.array, paper_design(5).simulate(key, rows))
        return np.where(X[0, 0] < 0.3, np.nan, y), X

    started, run = [], driver.Runner.run
    monkeypatch.setattr(driver.Runner, "run", lambda *args: started.append(1) or run(*args))
    fits = sweep(Design(sometimes_missing), "composite", datasets=12, draws=20, **SMALL).fits
    assert 0 < len(started) == (fits["status"] != "failed").sum() < 12


def test_a_folder_keeps_the_size_of_its_tasks(tmp_path):
    run = partial(sweep, 5, "brw", datasets=3, folder=tmp_path, **SMALL)
    pd.testing.assert_frame_equal(run(datasets_per_task=2).fits, run().fits)


def test_what_every_data_set_would_warn_of_is_said_once():
    with pytest.warns(jqvp.DataWarning, match="Too few rows lie beyond the level 0.01"):
        build_trial(5, rows=60, quantiles=[0.01, 0.5])


def in_numpy(key, rows):
    return tuple(map(np.asarray, paper_design(5).simulate(key, rows)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": in_numpy}, r"Design\(simulate\)"),
        ({"design": Design(in_numpy)}, "cannot trace"),
        ({"model": "brw"}, "model that samples"),
        ({"seed": 1}, "comes from the key"),
        ({"hac_lags": 1}, "Use jqvp.study.sweep"),
        ({"drawz": 1}, "Did you mean draws"),
        ({"draws": 1, "chains": 1}, "more draws"),
        ({"model": "independent", "rows": 4}, "cannot determine"),
        ({"dtype": "float64"}, "jax_enable_x64"),
        ({}, "jax.vmap"),
    ],
)
def test_a_trial_refuses_what_it_cannot_do(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build_trial(**{"design": 5, **SMALL, **change})(jax.random.split(jax.random.key(0)))


@pytest.mark.parametrize(("size", "quantiles", "rows"), [(0, 1, 60), (70, 2, 40)])
def test_a_trial_takes_any_shape(size, quantiles, rows):
    def simulate(key, rows):
        normal = jax.random.normal(key, (rows, 1 + size))
        return normal[:, 0], normal[:, 1:]

    design = Design(simulate, lambda levels: np.zeros((len(levels), 1 + size)))
    options = {"rows": rows, "quantiles": quantiles, "draws": 10, "learning_rate": 0.5}
    found = jax.eval_shape(build_trial(design, "composite", **options), jax.random.key(0))
    assert {one.shape for one in found.values()} == {()} and ("coverage" in found) == (size > 0)


def test_a_grid_of_settings_is_one_program_with_the_users_metrics():
    metrics = {"spread": lambda fit, trial: fit.beta.std((0, 1))}
    options = {"draws": 200, "coverage": False, "metrics": metrics, **SMALL}
    trial, key = build_trial(5, "composite", **options), jax.random.key(0)

    def cell(rate, scale):
        return trial(key, learning_rate=rate, prior=jqvp.Prior(common_scale=scale))["spread"]

    plain, tempered, tight = jax.vmap(cell)(jnp.array([1, 0.1, 1]), jnp.array([1, 1, 1e-6]))
    assert plain.shape == (3, 4) and tempered.mean() > 1.5 * plain.mean() > 1.5 * tight.mean()
    other = build_trial(5, "composite", learning_rate=0.3, **options)
    first, second = (jax.make_jaxpr(own)(key).eqns[-1].params["jaxpr"] for own in (trial, other))
    assert first is second
    with pytest.raises(ValueError, match="only in its numbers"):
        trial(key, prior=jqvp.Prior(unshrunk=[0]))
    with pytest.raises(ValueError, match="cannot trace these metrics"):
        build_trial(5, "composite", metrics={"p": lambda fit, trial: fit.test()}, **SMALL)


def test_jax_metrics_keep_a_sweep_on_the_device(fitted):
    metrics = {"error": lambda fit, trial: (fit.coefficients - trial.coefficients)[:, 1:]}
    found = sweep(
        5, "composite", datasets=3, draws=50, coverage=False, metrics=metrics, **SMALL
    ).fits
    errors = found.filter(like="error[")
    assert not fitted and "error" not in found and list(errors)[-1] == "error[2, 3]"
    assert_allclose(np.sqrt((errors**2).sum(axis=1) / 3), found["slope_rmse"])
