"""Stopping, seeds, batches, interrupts and compilation, on the cheapest model."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import jqvp
from jqvp.engines.gibbs import batch, diagnostics, driver, program, progress, scheduler
from jqvp.engines.gibbs.program import Layout
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.data import Data
from jqvp.kernels.state import State

OPTIONS = {"model": "independent", "quantiles": 3}

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def simulate(seed, rows=80):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    return X @ [1.0 + seed, 0] + 0.3 * rng.normal(size=rows), X


def fit(seed_of_data=0, **options):
    return jqvp.sample(*simulate(seed_of_data), **OPTIONS | options)


def many(count, **options):
    return jqvp.sample_many(*zip(*map(simulate, range(count)), strict=True), **OPTIONS | options)


def interrupt_at(monkeypatch, call):
    real, calls = batch.Batch._reach, iter(range(10**6))

    def reach(self, *args):
        if next(calls) == call:
            raise KeyboardInterrupt
        return real(self, *args)

    monkeypatch.setattr(batch.Batch, "_reach", reach)


def test_the_default_runs_until_converged_and_leaves_jax_alone():
    before, environment = dict(jax.config.values), dict(os.environ)
    result = fit()
    table = result.summary()
    assert result.converged
    assert table.r_hat.max() <= 1.01
    assert table.ess_bulk.min() >= 400
    assert result.beta.dtype == np.float64
    assert (dict(jax.config.values), dict(os.environ)) == (before, environment)


def test_a_run_that_cannot_converge_warns_and_stays_a_thinned_chain(monkeypatch):
    monkeypatch.setattr(diagnostics, "ESS_TARGET", 10**9)
    with pytest.warns(jqvp.ConvergenceWarning, match="NOT CONVERGED.*extend"):
        result = fit(max_draws=6000, chains=1)
    run = result.posterior.run
    assert (run.thin, run.sweeps // 10) == (4, 620 - (run.sweeps < 6200))
    assert run.warmup == pytest.approx(run.sweeps / 10, abs=2 * run.thin)
    plain = fit(draws=run.length, warmup=run.warmup, thin=run.thin, chains=1)
    np.testing.assert_array_equal(result.beta, plain.beta)


def test_extending_is_never_having_stopped():
    short = fit(draws=70, thin=3)
    np.testing.assert_array_equal(short.extend(230).beta, fit(draws=300, thin=3).beta)
    assert short.beta.shape == (4, 70, 3, 2)


def test_a_seed_gives_one_result_whatever_the_cores_or_the_bar(monkeypatch, capsys):
    expected = fit(draws=50, seed=3).beta
    assert capsys.readouterr().err == ""
    for cores in (1, 3):
        monkeypatch.setattr(scheduler, "core_count", lambda cores=cores: cores)
        np.testing.assert_array_equal(
            fit(draws=50, seed=jax.random.key(3), progress=True).beta, expected
        )
    assert "iterations" in capsys.readouterr().err
    assert not np.isin(fit(draws=50, seed=4).beta, expected).any()
    assert not np.isin(expected[0], expected[1:]).any()


def test_a_log_gets_a_bar_only_if_one_is_asked_for(capsys):
    for wanted in None, False, True:
        progress.progress_bar(wanted, "sweeps").close()
        assert ("sweeps" in capsys.readouterr().err) == bool(wanted)


def test_chains_start_apart():
    first = fit(draws=1, warmup=0, chains=20).beta[:, 0].std(0)
    assert (first > fit().beta.std((0, 1))).all()


def test_new_data_and_new_lengths_compile_nothing():
    fit(draws=10)
    misses = program._compiled.cache_info().misses
    fit(1, draws=777, thin=2, chains=3, learning_rate=0.5, prior=jqvp.Prior(scale_rate=1))
    ys, Xs = zip(simulate(2, 80), simulate(3, 55), strict=True)
    jqvp.sample_many(ys, Xs, **OPTIONS, draws=20)
    assert program._compiled.cache_info().misses == misses


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole = fit(draws=1000)
    interrupt_at(monkeypatch, 3)
    with pytest.warns(jqvp.ConvergenceWarning, match="interrupted"):
        part = fit(draws=1000)
    kept = part.beta.shape[1]
    assert 0 < kept < 1000
    np.testing.assert_array_equal(part.extend(1000 - kept).beta, whole.beta)


def test_ctrl_c_in_the_warm_up_has_nothing_to_return(monkeypatch):
    interrupt_at(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt, match="warm-up"):
        fit()


def test_ctrl_c_keeps_the_finished_data_sets(monkeypatch):
    monkeypatch.setattr(scheduler, "core_count", lambda: 1)
    interrupt_at(monkeypatch, 4)
    with pytest.warns(jqvp.ConvergenceWarning, match="first 2 of 5"):
        assert len(many(5, draws=20)) == 2


def test_many_data_sets_of_unequal_length():
    ys, Xs = zip(*(simulate(seed, rows) for seed, rows in enumerate([80, 60, 45])), strict=True)
    slopes = jqvp.sample_many(ys, Xs, **OPTIONS, reduce=lambda fit: fit.beta.mean((0, 1))[1, 0])
    np.testing.assert_allclose(slopes, [1, 2, 3], atol=0.2)  # a standard error is 0.05
    assert slopes[0] == fit().beta.mean((0, 1))[1, 0]


def test_a_vmapped_batch_gives_each_data_set_its_own_fit(monkeypatch):
    alone = many(3, warmup=0, draws=5)  # few, because a chain magnifies differences of rounding
    monkeypatch.setattr(driver, "choose_layout", lambda *_, **__: Layout(1, 2, 4, 64))  # a GPU's
    for together, expected in zip(many(3, warmup=0, draws=5), alone, strict=True):
        np.testing.assert_allclose(together.beta, expected.beta, atol=1e-6)
    for slope, together in enumerate(many(3), 1):
        assert together.converged
        assert together.beta[:, :, 1, 0].mean() == pytest.approx(slope, abs=0.2)


def test_a_chain_that_overflows_is_an_error_not_a_nan():
    good = fit(draws=5)
    broken = replace(
        good.posterior.run, state=good.posterior.run.state | {"beta": np.full((4, 3, 2), 1e308)}
    )
    with pytest.raises(jqvp.SamplingError, match="not finite"):
        driver.extend_run(
            good.posterior.dataset, good.posterior.scaling, good.posterior.settings, broken, 5
        )


def test_the_batch_program_lowers_for_cuda():
    def batch_of(*shape, dtype="float32"):
        return jax.ShapeDtypeStruct((8, *shape), dtype)

    shapes = [(3,), (3, 2), (3,), (4, 2), (4, 2), (4,), (3, 2)]
    state = State(*(batch_of(4, *shape) for shape in shapes))
    data = Data(batch_of(50), batch_of(50, 2), batch_of(3), batch_of(50), batch_of())
    chains = batch_of(4, 2, dtype="uint32"), batch_of(4, dtype="uint32"), state
    args = *chains, data, jax.tree.map(lambda _: batch_of(), jqvp.Prior()), np.zeros(2, np.uint32)
    traced = program.batch_program(MODELS["asis"], Layout(1, 8, 4, 32)).trace(*args)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "tensor<8x4x32x3x2xf32>" in text
    assert "callback" not in text


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux to pin a process")
def test_long_data_give_one_result_on_one_core_and_on_all():
    script = (
        "import os, sys\n"
        "if sys.argv[1] == 'one': os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "import jqvp, numpy as np; X = np.random.default_rng(0).normal(size=(40_000, 12))\n"
        "fit = jqvp.sample(X[:, 0], X[:, 1:], model='independent', draws=2, warmup=2, chains=1)\n"
        "print(fit.beta.tobytes().hex())"
    )
    one, every = (
        subprocess.run(
            [sys.executable, "-c", script, cores], capture_output=True, check=True
        ).stdout
        for cores in ("one", "all")
    )
    assert len(one) > 1000
    assert one == every


def test_the_default_device_is_obeyed():
    script = (
        "import jax; jax.config.update('jax_num_cpu_devices', 2)\n"
        "import jqvp, numpy as np; from jqvp.engines.gibbs import scheduler, program\n"
        "seen, to_numpy = set(), np.asarray\n"
        "def watch(x, *args, **options):\n"
        "    seen.update(one.id for one in x.devices()) if isinstance(x, jax.Array) else None\n"
        "    return to_numpy(x, *args, **options)\n"
        "y = np.random.default_rng(0).normal(size=(2, 30)); np.asarray = watch\n"
        "with jax.default_device(jax.devices()[1]):\n"
        "    jqvp.sample(y[0], model='independent', quantiles=1, draws=5)\n"
        "    jqvp.sample_many(y, model='independent', quantiles=1, draws=5)\n"
        "print(seen)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "{1}", done.stderr
