"""Sweeps and VARs take samplers, and priors from outside the package."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jqvp

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")

SHORT = {"quantiles": 3, "chains": 2, "warmup": 50, "draws": 100}
sweep = partial(jqvp.study.sweep, 5, rows=60, datasets=2, **SHORT)


@dataclass
class Pinned:
    """All of the prior's mass is on one value."""

    slope: float

    def init(self, key, shape):
        return {"beta": jnp.full(shape, self.slope)}

    def update(self, key, state, precision, linear):
        return state


@dataclass
class Steps:
    variance: float

    def init(self, key, shape):
        return {"variance": jnp.full(shape, self.variance)}

    def update(self, key, state, steps):
        return state


def test_a_sampler_is_the_model_of_its_name(tmp_path):
    fits = sweep([jqvp.asis], folder=tmp_path).fits
    assert set(fits["model"]) == {"asis"} and fits["r_hat"].notna().all()
    for models in "asis", jqvp.asis, {"asis": jqvp.asis}, {"asis": {"model": jqvp.asis}}:
        pd.testing.assert_frame_equal(sweep(models, folder=tmp_path).fits, fits)


def test_two_priors_of_one_class_are_told_apart(tmp_path):
    options = {"standardize": False, "coverage": False, "folder": tmp_path}
    result = sweep({"one": Pinned(1.0), "two": jqvp.Sampler(Pinned(2.0))}, **options)
    slopes = result.profiles().query("coefficient > 0")
    np.testing.assert_allclose(slopes["estimate"], slopes["model"].map({"one": 1, "two": 2}))
    again = sweep({"one": jqvp.Sampler(Pinned(1.0)), "two": Pinned(2.0)}, **options)
    pd.testing.assert_frame_equal(again.fits, result.fits)
    with pytest.raises(ValueError, match=r"two\.sampler\.holds\.slope was 2\.0 and is now 3\.0"):
        sweep({"one": Pinned(1.0), "two": Pinned(3.0)}, **options)


def test_a_backtest_knows_the_prior_on_its_steps(tmp_path, monkeypatch):
    def stop(*_, **__):
        raise jax.errors.JaxRuntimeError("The folder is claimed, and nothing need be sampled.")

    monkeypatch.setattr("jqvp.fitting.many.fit_each", stop)
    macro = jqvp.datasets.us_macro()[["gdp_growth"]]
    run = partial(jqvp.backtest, macro, models=[jqvp.centred], first="2009Q1", folder=tmp_path)
    for _ in range(2):
        with pytest.raises(jax.errors.JaxRuntimeError):
            run(prior=jqvp.Prior(steps=Steps(1.0)))
    with pytest.raises(ValueError, match=r"centred\.steps\.holds\.variance was 1\.0"):
        run(prior=jqvp.Prior(steps=Steps(2.0)))


def test_a_var_takes_a_prior_of_your_own(tmp_path):
    macro = jqvp.datasets.us_macro()[["gdp_growth"]]
    fit = jqvp.qvar(macro, model=Pinned(0.5), standardize=False, **SHORT)
    fit.save(tmp_path / "var.nc")
    for found in fit, jqvp.load(tmp_path / "var.nc"):
        assert found.largest_root == pytest.approx(0.5) and "model 'Pinned'" in repr(found)
