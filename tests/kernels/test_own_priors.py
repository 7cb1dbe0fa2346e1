"""Priors from outside the package, as the manual writes them."""

import pickle
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jqvp
from jqvp.kernels.kernel import recognised

PAGE = (Path(__file__).parents[2] / "docs/own-priors.md").read_text("utf-8")
CLASSES = "\n".join(re.findall(r"^class .*?\n\n\n", PAGE, re.MULTILINE | re.DOTALL))
ENGEL = jqvp.datasets.engel()


def from_manual(name, old="", new=""):
    assert old in CLASSES
    namespace = {"jax": jax, "jnp": jax.numpy, "__name__": __name__}
    exec(CLASSES.replace(old, new), namespace)
    return namespace[name]


NormalSteps, Ridge = from_manual("NormalSteps"), from_manual("Ridge")


def fit(**options):
    return jqvp.sample("foodexp ~ income", ENGEL, quantiles=3, **options)


def test_the_public_test_passes_exact_samplers():
    assert jqvp.joint_distribution_test("asis", jqvp.Prior(steps=NormalSteps(), free=[1]))
    assert "Passed" in repr(jqvp.joint_distribution_test(Ridge()))


def test_the_public_test_catches_faults():
    faulty = from_manual("NormalSteps", "sum(0) / 2", "sum(0)")
    outcome = jqvp.joint_distribution_test("horseshoe", jqvp.Prior(steps=faulty()), chains=500)
    assert not outcome
    assert outcome.z["shrinkage.variance"] > outcome.limit

    class Stuck(Ridge):
        def update(self, key, state, precision, linear):
            return state

    assert "FAILED" in repr(jqvp.joint_distribution_test(Stuck(), chains=100))


@pytest.mark.parametrize("kind", ["steps", "model"])
def test_a_saved_fit_opens_without_the_code(kind, tmp_path):
    steps = {"model": jqvp.centred, "prior": jqvp.Prior(steps=NormalSteps(b=0.05))}
    result = fit(**steps if kind == "steps" else {"model": Ridge()})
    assert result.converged
    assert result.extend(5).beta.shape[1] == result.beta.shape[1] + 5
    result.save(tmp_path / "fit.nc")
    loaded = jqvp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.summary().se, result.summary().se)
    assert repr(loaded) == repr(result)
    posterior = loaded.to_arviz().posterior
    if kind == "steps":
        assert posterior["variance"].dims == ("chain", "draw", "term")
        assert "nu" not in posterior
    else:
        assert posterior.attrs["model"] == "Ridge"
    # A model of one's own refuses `free`, so nothing may advise it.
    assert "free" not in repr(loaded.contrast(*loaded.quantiles[[-1, 0]], debiased=False))
    loaded.save(tmp_path / "again.nc")
    with pytest.raises(ValueError, match=r"code of your prior '(NormalSteps|Ridge)'"):
        jqvp.load(tmp_path / "again.nc").extend(5)


def test_a_changed_object_is_not_served_its_old_program():
    ridge = Ridge()
    loose = fit(model=ridge)
    ridge.sd = 1e-4
    assert abs(fit(model=ridge).beta).max() < 1e-3 < loose.extend(5).beta.min()
    assert jqvp.Sampler(Ridge()) == jqvp.Sampler(Ridge()) != jqvp.Sampler(ridge)
    assert pickle.loads(pickle.dumps(jqvp.Prior(steps=Ridge()))) == jqvp.Prior(steps=Ridge())


class Width:
    def __init__(self, value):
        self.value = value

    def get(self):
        return self.value


class Pinned:
    """Every slope is what a function returns."""

    def __init__(self, slope):
        self.slope = slope

    def init(self, key, shape):
        return {"beta": jax.numpy.zeros(shape)}

    def update(self, key, state, precision, linear):
        return {"beta": jax.jit(lambda beta: 0 * beta + self.slope())(state["beta"])}


def test_a_stale_program_is_never_run():
    def pinned_fit(model):
        return fit(model=model, standardize=False, chains=1, warmup=0, draws=4)

    settings = SimpleNamespace(slopes=np.full((3, 1), 0.25))
    model = jqvp.Sampler(Pinned(lambda: settings.slopes))  # a copy shares the function's values
    with pytest.warns(jqvp.ConvergenceWarning):
        first = pinned_fit(model)
        settings.slopes = np.full((3, 1), 0.5)
        second = pinned_fit(model)
    np.testing.assert_allclose([first.beta.mean(), second.extend(1).beta.mean()], [0.25, 0.5])
    with pytest.raises(ValueError, match="no longer computes"):
        first.extend(1)


def test_programs_are_told_apart_by_what_they_compute():
    def digest(slope):
        return recognised(jqvp.Sampler(Pinned(slope)).model, jqvp.Prior(), 3, 1, "float32").own_code

    assert digest(Width(0.001).get) == digest(lambda: 0.001) != digest(Width(10.0).get)
    assert jqvp.Sampler(Pinned(Width(0.001).get)) != jqvp.Sampler(Pinned(Width(10.0).get))
    steps = jqvp.Prior(steps=NormalSteps()), jqvp.Prior(steps=NormalSteps(b=0.0020001))
    first, again, second = (
        recognised(jqvp.asis.model, steps[n], 3, 1, "float32").own_code for n in (0, 0, 1)
    )
    assert first == again != second


def test_a_sweep_takes_it_and_knows_it_again(tmp_path):
    options = {"datasets": 2, "quantiles": 3, "rows": 60, "folder": tmp_path, "progress": False}
    table = jqvp.study.sweep(1, [ridge := Ridge()], **options).to_frame()
    assert set(table.model) == {"Ridge"}
    ridge.sd = 0.1
    with pytest.raises(ValueError, match="sd"):
        jqvp.study.sweep(1, [ridge], **options)


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('{"variance": self.b /', '{"v": self.b /', "holds 'variance'"),
        ('("term",)', '("tau", "term")', "reports 'variance' with the dimensions"),
        ('{"variance": ("term",)}', '{"scale": ()}', "cannot report a parameter as 'scale'"),
        ("/ gamma}", "/ gamma, 'more': gamma}", "must keep its state's shapes"),
    ],
)
def test_a_broken_protocol_is_named(old, new, error):
    with pytest.raises((TypeError, ValueError), match=error):
        fit(model="horseshoe", prior=jqvp.Prior(steps=from_manual("NormalSteps", old, new)()))


def test_a_class_or_an_ignored_option_is_refused():
    with pytest.raises(ValueError, match="instance"):
        fit(model=Ridge)
    with pytest.raises(ValueError, match="instance"):
        jqvp.Prior(steps=NormalSteps)
    with pytest.raises(ValueError, match="no meaning in the 'Ridge' model"):
        fit(model=Ridge(), prior=jqvp.Prior(free="income"))
    with pytest.raises(ValueError, match="ignore"):
        jqvp.Prior(steps=NormalSteps(), step_scale=1)
