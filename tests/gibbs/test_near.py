"""Long data are sampled on the rows near each line, which changes the speed and nothing else."""

import numpy as np
import pytest

import jqvp
from jqvp.engines.gibbs import locating, near
from jqvp.engines.gibbs.diagnostics import diagnose
from jqvp.kernels.data import Data

ROWS = 2000
LEVELS = np.array([0.1, 0.5, 0.9])

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def simulate(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows, 2))
    return X @ [1, 0.1] + (1 + X[:, 0] / 2) * rng.normal(size=rows), X


def fit(data=None, **options):
    options = {"model": "centred", "quantiles": LEVELS, "draws": 3000} | options
    return jqvp.sample(*data or simulate(), **options)


def on_all_rows(*args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(locating, "_FEWEST_ROWS", 10**9)
        return fit(*args, **options)


def lines(fit):
    return np.concatenate([fit.alpha[..., None], fit.beta], -1)


def worst_z(first, second):
    """The largest difference in a first or second moment, in Monte Carlo errors."""
    scores, centre = [], lines(first).mean((0, 1))
    for power in (1, 2):
        values = [(lines(one) - centre) ** power for one in (first, second)]
        error = np.sqrt(sum(x.var((0, 1)) / diagnose(x).ess_bulk for x in values))
        scores.append(abs(values[0].mean((0, 1)) - values[1].mean((0, 1))) / error)
    return np.max(scores)


@pytest.fixture(scope="module")
def reference():
    return on_all_rows(draws=8000)


@pytest.fixture
def narrow(monkeypatch):
    """Sets so narrow that many draws are refused, and no giving up."""
    monkeypatch.setattr(near, "_GIVE_UP_SHARE", 100)
    monkeypatch.setattr(
        locating,
        "choose_rows",
        lambda table, _, draws: near.Neighbourhood(table, near.lines_of(draws).mean((0, 1)), 64),
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_posterior_is_the_same_and_mixes_better(dtype, reference):
    result = fit(dtype=dtype)
    assert result.posterior.run.near["size"] < ROWS / 10
    assert worst_z(reference, result) < 4.5
    ours, theirs = (
        np.median(diagnose(x).ess_bulk) / x.size for x in map(lines, (result, reference))
    )
    assert ours > 1.3 * theirs


def test_the_correction_mends_narrow_sets(narrow, reference, monkeypatch):
    corrected = fit(draws=8000)
    assert corrected.posterior.run.refused.mean() > 0.05 * 8000
    assert worst_z(reference, corrected) < 4.5
    monkeypatch.setattr(near.Neighbourhood, "excess", lambda _, lines: 0 * lines[..., 0])
    assert worst_z(reference, fit(draws=8000)) > 4.5


def test_extending_and_saving_are_never_having_stopped(narrow, tmp_path):
    short, whole = (fit(draws=n, warmup=20, thin=2) for n in (40, 300))
    assert 0 < short.posterior.run.refused.sum() < whole.posterior.run.refused.sum()
    short.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jqvp.load(tmp_path / "fit.nc").extend(260).beta, whole.beta)


@pytest.mark.parametrize("miss", [0.15, 5.0])
def test_badly_placed_rows_are_detected_and_replaced(miss, reference, monkeypatch):
    choose, sizes = locating.choose_rows, []

    def misplaced(table, size, draws):
        sizes.append(size)
        if len(sizes) > 1:
            return choose(table, size, draws)
        return near.Neighbourhood(table, near.lines_of(draws).mean((0, 1)) + miss, size)

    monkeypatch.setattr(locating, "choose_rows", misplaced)
    result = fit()
    assert len(sizes) == 2
    assert np.sum(result.posterior.run.refused) < 0.1 * 4 * 3000
    assert worst_z(reference, result) < 4.5


@pytest.mark.parametrize("counts", [None, [30, 150, 400]], ids=["all", "selected"])
def test_the_excess_is_the_true_loss_less_the_samplers(counts):
    (y, X), rng = simulate(), np.random.default_rng(1)
    y, X, weights = y.round(1), np.c_[X, X.sum(1)], rng.exponential(size=ROWS)
    centre = np.array([[-1.3, 0.4, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    selected = None if counts is None else np.arange(ROWS) < np.array(counts)[:, None]
    table = near.LongData(Data(y, X, LEVELS, weights, 0.5), "float64", selected)
    sets = near.Neighbourhood(table, centre, 50)
    draws = centre + rng.normal(size=(90, 3, 4)) * np.geomspace(1e-3, 3, 90)[:, None, None]
    residuals = y - draws @ table.design
    used = 1 if selected is None else selected
    true = (used * residuals * (LEVELS[:, None] - (residuals < 0))) @ weights / 2
    rows = sets.rows
    kinked = abs(rows.y - np.einsum("dqk,qkn->dqn", draws, rows.design)) * rows.power
    seen = kinked.sum(2) / 2 + rows.offset - (rows.tilt * draws).sum(2)
    excess = sets.excess(draws)
    np.testing.assert_allclose(excess, true - seen, atol=1e-7)
    assert 0.1 < (excess > 0).mean() < 0.9


def test_weights_count_as_rows_and_masked_rows_not_at_all():
    (y, X), counts = simulate(), np.arange(ROWS) % 3
    weighted = fit((np.where(counts, y, 1e9), X), freq_weights=counts)
    repeated = y.repeat(counts) + 1e-9 * np.arange(counts.sum()) / ROWS, X.repeat(counts, 0)
    assert weighted.posterior.run.near
    assert worst_z(weighted, fit(repeated, seed=1)) < 4.5


def test_equal_rows_are_merged():
    y, X = np.array([1.0, 2, 1, 1, 3, 2]), np.array([[0.0, 1, 0, 1, 5, 1]]).T
    merged = near.merge_repeats(Data(y, X, LEVELS, np.array([1.0, 2, 3, 4, 0, 5])))
    assert np.c_[merged.y, merged.X, merged.weights].tolist() == [[1, 0, 4], [2, 1, 7], [1, 1, 4]]


AWKWARD = {
    "collinear columns": lambda y, X: (y, np.c_[X[:, 0], 2 * X[:, 0]]),
    "far from unit scale": lambda y, X: (1e6 * y + 1e8, X * [1e-5, 1e5]),
    "heavy tails": lambda y, X: (y / np.roll(y - y.mean(), 1), X),
    "a rare category": lambda y, X: (y, np.c_[X[:, 0], np.arange(ROWS) < 2]),
    "a tenth tied": lambda y, X: (y.clip(-0.9), X),
}


@pytest.mark.filterwarnings("ignore::jqvp.DataWarning")
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_still_have_them(kind):
    result = fit(AWKWARD[kind](*simulate()), draws=200)
    assert result.posterior.run.near
    assert result.posterior.run.refused.sum() < 0.2 * 4 * 400
    assert np.isfinite(result.beta).all()


def test_many_data_sets_have_them_unless_they_are_vmapped():
    ys, Xs = zip(simulate(), simulate(1), strict=True)
    options = {"model": "centred", "quantiles": LEVELS, "draws": 20}
    first, second = jqvp.sample_many(ys, Xs, **options)
    np.testing.assert_array_equal(first.beta, fit(draws=20).beta)
    assert second.posterior.run.near
    assert not jqvp.sample_many(ys, Xs, batch_size=2, **options)[0].posterior.run.near
