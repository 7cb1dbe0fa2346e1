"""Long data follow a guide, which changes the speed and nothing else."""

import numpy as np
import pytest

import jqvp
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.data import Data
from jqvp.running import guide
from jqvp.running.diagnostics import diagnose

ROWS = 4000
LEVELS = np.array([0.1, 0.5, 0.9])

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def simulate(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows, 2))
    return X @ [1, 0.1] + (1 + X[:, 0] / 2) * rng.normal(size=rows), X


def guide_of(y, X, weights=None, model="asis", dtype="float64"):
    weights = np.ones(len(y)) if weights is None else weights
    data = Data(*(np.asarray(part, dtype) for part in (y, X, LEVELS, weights, 1)))
    return guide.make_guide(MODELS[model], data, np.zeros(X.shape[1]))


@pytest.mark.parametrize(("model", "dtype"), [("centred", "float64"), ("asis", "float32")])
def test_the_posterior_is_the_same_and_mixes_better(model, dtype, monkeypatch):
    options = {"model": model, "quantiles": LEVELS, "dtype": dtype, "draws": 3000}
    fits = [jqvp.sample(*simulate(), **options)]
    monkeypatch.setattr(guide, "_ROUNDS", 0)
    fits.append(jqvp.sample(*simulate(), **options))
    lines = [np.concatenate([fit.alpha[..., None], fit.beta], -1).astype(float) for fit in fits]
    for power in (1, 2):
        values = [(x - lines[0].mean((0, 1))) ** power for x in lines]
        error = np.sqrt(sum(x.var((0, 1)) / diagnose(x).ess_bulk for x in values))
        assert (abs((values[0] - values[1]).mean((0, 1))) < 4.5 * error).all()
    with_guide, without = (diagnose(x).ess_bulk.min() for x in lines)
    assert with_guide > 2 * without


def test_extending_is_never_having_stopped():
    options = {"model": "centred", "quantiles": LEVELS, "warmup": 20}
    short, whole = (jqvp.sample(*simulate(), **options, draws=n) for n in (10, 30))
    np.testing.assert_array_equal(short.extend(20).beta, whole.beta)


def test_it_has_the_minimum_and_curvature_of_the_true_loss():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200_000, 1))
    factors = guide_of(2 * X[:, 0] + rng.logistic(size=len(X)), X).factors
    lines = np.linalg.solve(factors[..., :-1], factors[..., -1:])[..., 0]
    density = LEVELS * (1 - LEVELS)
    error = (len(X) * density) ** -0.5
    truth = np.c_[np.log(LEVELS / (1 - LEVELS)), [2] * 3]
    assert (abs(lines - truth) < 4.5 * error[:, None]).all()
    # Some 800 rows lie in the kernel's window, which gives a standard error of 4%.
    np.testing.assert_allclose(factors[:, 0, 0], len(X) * density, rtol=0.18)


def test_weights_count_as_rows_and_masked_rows_not_at_all():
    y, X = simulate()
    counts = np.arange(ROWS) % 3
    weighted = guide_of(np.where(counts, y, 1e9), X, counts)
    repeated = guide_of(y.repeat(counts), X.repeat(counts, 0))
    assert weighted.rounds == repeated.rounds > 0
    np.testing.assert_allclose(weighted.factors, repeated.factors, rtol=0.01)


AWKWARD = {
    "no covariates": lambda y, X: (y, X[:, :0]),
    "collinear columns": lambda y, X: (y, np.c_[X, X.sum(1), 0 * y]),
    "far from unit scale": lambda y, X: (1e6 * y + 1e8, X * [1e-5, 1e5]),
    "heavy tails": lambda y, X: (y / np.roll(y - y.mean(), 1), X),
    "a rare category": lambda y, X: (y, np.c_[X, np.arange(ROWS) < 2]),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_still_have_one(kind):
    found = guide_of(*AWKWARD[kind](*simulate()))
    assert found.rounds > 0
    assert np.isfinite(found.factors).all()


@pytest.mark.parametrize("tie", [np.round, np.sign, lambda y: y.clip(0.5)])
def test_ties_switch_it_off(tie):
    y, X = simulate()
    assert guide_of(tie(y), X).rounds == 0


def test_short_data_and_the_composite_model_have_none():
    assert guide_of(*simulate(rows=300)) is None
    assert guide_of(*simulate(), model="composite") is None
