"""A fit that several test files share, since each new shape costs a compilation."""

import warnings
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jqvp


class GaussianVar(NamedTuple):
    """Two series, two lags and one exogenous column."""

    lines: np.ndarray  # for each equation: intercept, first lags, second lags, exogenous slope
    current: float  # the slope of the second series on the first
    sd: np.ndarray

    @property
    def impact(self):
        return np.array([[1, 0], [self.current, 1]])

    def step(self, last, before, x, errors):
        return self.impact @ (self.lines @ np.r_[1, last, before, x] + errors)

    def moving_average(self, horizon):
        """The effect (horizon, series, equation) of a unit error in each equation."""
        effects = [np.zeros((2, 2)), self.impact]
        for _ in range(horizon):
            effects.append(self.impact @ self.lines[:, 1:5] @ np.vstack(effects[:-3:-1]))
        return np.array(effects[1:])


@pytest.fixture(scope="session")
def gaussian():
    """A long monthly VAR(2): its truth, its table, its least-squares estimate and its fit."""
    lines = np.array([[1.0, 0.5, -0.3, -0.2, 0.15, 0.8], [-0.5, 0.1, 0.4, 0.0, 0.25, -0.4]])
    truth = GaussianVar(lines, 0.6, np.array([1.0, 0.5]))
    rng, rows = np.random.default_rng(0), 3000
    x, y = rng.normal(size=rows), np.zeros((rows, 2))
    for t in range(2, rows):
        y[t] = truth.step(y[t - 1], y[t - 2], x[t], truth.sd * rng.normal(size=2))

    X = np.column_stack([np.ones(rows - 2), y[1:-1], y[:-2], x[2:]])
    first, first_squares, *_ = np.linalg.lstsq(X, y[2:, 0])
    second, second_squares, *_ = np.linalg.lstsq(np.column_stack([X, y[2:, 0]]), y[2:, 1])
    sd = np.sqrt(np.r_[first_squares, second_squares] / len(X))
    least_squares = GaussianVar(np.array([first, second[:-1]]), second[-1], sd)

    dates = pd.date_range(end="2019-12-31", periods=rows, freq="ME", name="date")
    table = pd.DataFrame({"growth": y[:, 0], "stress": y[:, 1], "oil": x}, dates)
    with warnings.catch_warnings(action="ignore", category=jqvp.ConvergenceWarning):
        fit = jqvp.qvar(table, lags=2, exog="oil", quantiles=9, draws=300, warmup=100)
    return SimpleNamespace(truth=truth, least_squares=least_squares, table=table, fit=fit)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
