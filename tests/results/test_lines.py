"""Predictions from known lines: y = 1 + 2a + (1 + b)ε with ε standard normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.estimate import Point, WithoutData
from jqvp.inference.tails import NORMAL

LEVELS = np.arange(1, 10) / 10
Z = stats.norm.ppf(LEVELS)
NEW = pd.DataFrame({"b": [0, 1, np.nan], "other": "x", "a": [0, 2, 1]}, index=["p", "q", "r"])
MEAN, SD = np.array([1, 5, np.nan]), np.array([1, 2, np.nan])


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(50, 2)), columns=["a", "b"], index=np.arange(50) + 100)
    return table.assign(y=1 + 2 * table.a + (1 + table.b) * rng.normal(size=50))


def true_lines(*data, **options):
    dataset = prepare(*data, **options)
    lines = np.column_stack([1 + Z, np.full(9, 2), Z])
    normal = Point(WithoutData(dataset.design, len(dataset.y), tails=NORMAL), LEVELS, lines)
    return jqvp.PointEstimate(Point(dataset, LEVELS, lines, parent=normal))


@pytest.fixture(scope="module")
def lines(rows):
    return true_lines("y ~ a + b", rows)


def test_a_table_gives_a_labelled_table_and_a_gap_stays_in_its_row(lines, rows):
    found = lines.predict(NEW)
    np.testing.assert_allclose(found, MEAN[:, None] + SD[:, None] * Z)
    assert list(found.index) == ["p", "q", "r"]
    assert list(found.columns) == list(LEVELS)
    pd.testing.assert_frame_equal(lines.predict(), lines.predict(rows))


def test_arrays_give_arrays(rows):
    lines = true_lines(rows.y.to_numpy(), rows[["a", "b"]].to_numpy())
    assert type(lines.predict()) is np.ndarray
    np.testing.assert_allclose(lines.cdf([[2, 1]], at=7), stats.norm.cdf([1]))
    with pytest.raises(ValueError, match="as y="):
        lines.scores([[2, 1]])


def test_sorting_and_crossing(lines):
    beyond = {"a": [0, 0], "b": [0, -2]}  # the second row's spread is negative
    np.testing.assert_allclose(lines.predict(beyond, sort=False), [1 + Z, 1 - Z])
    np.testing.assert_allclose(lines.predict(beyond), [1 + Z, 1 + Z])
    assert lines.crossing(beyond) == pytest.approx(8 / 18)
    assert lines.crossing() == 0


def test_cdf_and_shortfall(lines):
    np.testing.assert_allclose(lines.cdf(NEW, at=0), stats.norm.cdf(-MEAN / SD))
    np.testing.assert_allclose(lines.cdf(NEW, at=[1, 7, 0]), stats.norm.cdf([0, 1, np.nan]))
    shortfall = lines.expected_shortfall(NEW, tau=0.025)
    np.testing.assert_allclose(shortfall, MEAN - 2.3378 * SD, atol=1e-4)
    assert shortfall.index.equals(NEW.index)


def test_simulated_responses_follow_each_rows_distribution(lines):
    responses = lines.simulate(NEW, size=5000, seed=3)
    assert stats.kstest(responses.loc["q"], stats.norm(5, 2).cdf).pvalue > 1e-4
    assert abs(responses.loc["p"].corr(responses.loc["q"])) < 4 / 5000**0.5
    assert responses.loc["r"].isna().all()
    assert responses.equals(lines.simulate(NEW, size=5000, seed=3))


def test_scores_find_the_response_in_the_table_or_take_it(lines, rows):
    errors = rows.y.to_numpy()[:, None] - lines.predict().to_numpy()
    crps = np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
    for found in (lines.scores(), lines.scores(rows), lines.scores(rows[["a", "b"]], rows.y)):
        assert found.crps == pytest.approx(crps)


def test_the_fits_own_rows_count_by_their_weights(lines, rows):
    counts = np.arange(50) % 3
    weighted = true_lines("y ~ a + b", rows, freq_weights=counts)
    np.testing.assert_allclose(weighted.scores(), lines.scores(rows.loc[rows.index.repeat(counts)]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lines, rows: lines.scores(rows, rows.y[::-1]), "different indexes"),
        (lambda lines, rows: lines.scores(rows, [1, 2]), "each of the 50 rows"),
        (lambda lines, rows: lines.scores(NEW, [1, np.nan, 3]), "2 of 3"),
        (lambda lines, rows: lines.crossing(NEW), "1 of 3"),
        (lambda lines, rows: lines.cdf(at="low"), "no column 'low'"),
        (lambda lines, rows: lines.cdf(at=["low"]), "must hold numbers"),
        (lambda lines, rows: lines.cdf(at=None), "at is missing"),
        (lambda lines, rows: lines.expected_shortfall(tau=5), "between 0 and 1"),
        (lambda lines, rows: lines.simulate(size=0), "whole number"),
    ],
)
def test_bad_arguments(lines, rows, call, message):
    with pytest.raises(ValueError, match=message):
        call(lines, rows)


def test_too_many_simulations_are_refused_at_once(lines):
    with pytest.raises(MemoryError, match="smaller size"):
        lines.simulate(size=10**12)
