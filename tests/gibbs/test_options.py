"""Bad options are refused, with the remedy, before anything compiles."""

import inspect

import jax
import numpy as np
import pytest

import jqvp
from jqvp.engines.gibbs import program
from jqvp.engines.settings import Settings

X = np.random.default_rng(0).normal(size=(30, 2))
Y = np.random.default_rng(1).normal(size=30)


@pytest.fixture(autouse=True)
def _nothing_compiles(monkeypatch):
    monkeypatch.setattr(program, "_compiled", lambda *args: pytest.fail("It began to compile."))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"chain": 2}, TypeError, "Did you mean chains"),
        ({"unshrunk": ["x"]}, TypeError, "Did you mean prior=jqvp.Prior"),
        ({"tau": 0.5}, TypeError, "Did you mean quantiles"),
        ({"weights": Y}, TypeError, "freq_weights or sampling_weights"),
        ({"batch_size": 2}, TypeError, "sample_many"),
        ({"model": "qvp"}, ValueError, "Choose from centred"),
        ({"draws": 0}, ValueError, "draws must be a whole number"),
        ({"draws": 1e3}, ValueError, "draws must be a whole number"),
        ({"warmup": -1}, ValueError, "warmup must be"),
        ({"chains": True}, ValueError, "chains must be"),
        ({"draws": 10, "max_draws": 20}, ValueError, "only one"),
        ({"seed": None}, ValueError, "seed must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"seed": np.zeros((3, 2), np.uint32)}, ValueError, "one JAX key"),
        ({"standardize": "no"}, ValueError, "True or False"),
        ({"progress": "yes"}, ValueError, "True or False"),
        ({"dtype": "float16"}, ValueError, "'float64' or 'float32'"),
        ({"learning_rate": np.nan}, ValueError, "positive"),
        ({"learning_rate": 0.01}, ValueError, "larger learning_rate"),
        ({"prior": {"steps": "lasso"}}, TypeError, "jqvp.Prior"),
        ({"prior": jqvp.Prior(intercept_walk=True)}, ValueError, "model='centred'"),
        ({"prior": jqvp.Prior(step_scale=1), "model": "composite"}, ValueError, "no meaning"),
        ({"prior": jqvp.Prior(unshrunk="dose")}, (ValueError, KeyError), "dose"),
        ({"quantiles": [0, 0.5]}, ValueError, "between"),
        ({"draws": 10**9}, MemoryError, r"about [\d,.]+ GB.*fewer draws"),
    ],
)
def test_a_bad_option(options, error, message):
    with pytest.raises(error, match=message):
        jqvp.sample(Y, X, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"scale_rate": 0},
        {"step_scale": np.inf},
        {"intercept_sd": np.nan},
        {"scale_shape": None},
        {"steps": "ridge"},
        {"unshrunk": [0.5]},
    ],
    ids=str,
)
def test_a_bad_prior(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jqvp.Prior(**options)


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
def test_flat_priors_need_columns_that_the_data_tell_apart():
    with pytest.raises(ValueError, match="x2"):
        jqvp.sample(Y, np.c_[X, X.sum(1)], model="independent")


def test_the_last_of_many_data_sets_is_checked_first():
    with pytest.raises(ValueError, match="Data set 2"):
        jqvp.sample_many([Y, Y, np.r_[Y[1:], np.inf]], [X] * 3)
    with pytest.raises(ValueError, match="same number"):
        jqvp.sample_many([Y, Y], [X] * 3)
    with pytest.raises(MemoryError, match="reduce="):
        jqvp.sample_many([Y] * 200, [X] * 200, draws=10**5)


def test_seeds_and_spellings():
    seeds = (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))
    assert {Settings.parse(seed=seed).seed for seed in seeds} == {(0, 7)}
    with pytest.raises(ValueError, match="Did you mean 'noncentred'"):
        Settings.parse(model="noncentered")


def test_settings_survive_json():
    prior = jqvp.Prior(unshrunk=["dose", 2], step_scale=0.2, steps="lasso")
    settings = Settings.parse(model="centred", prior=prior, seed=2**40 + 5, quantiles=[0.9, 0.1])
    again = Settings.from_json(settings.to_json())
    assert (again.prior, again.seed, again.quantiles.tolist()) == (prior, (256, 5), [0.1, 0.9])


def test_every_entry_point_has_the_defaults_that_sample_shows():
    shown = inspect.signature(jqvp.sample).parameters
    shared = inspect.signature(Settings.parse).parameters.keys() & shown.keys() - {"unknown"}
    assert (
        Settings.parse(**{name: shown[name].default for name in shared}).to_json()
        == Settings.parse().to_json()
    )
