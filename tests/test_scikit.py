"""`QuantileRegressor` among the tools of scikit-learn."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jqvp
from jqvp.engines.gibbs import problem

pytestmark = [
    pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::jqvp.DataWarning"),
]
QUICK = jqvp.QuantileRegressor(3, "composite", draws=40, warmup=40, chains=1)


@pytest.fixture(autouse=True)
def one_length(monkeypatch):
    """Fewer shapes, and so fewer programs to compile."""
    monkeypatch.setattr(problem, "padded_length", lambda rows: max(rows, 256))


def simulate(seed, rows=250):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    return X, 1 + 2 * X.a + rng.standard_t(2, rows)


def test_it_passes_the_checks_of_scikit_learn():
    copies = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    expected = dict.fromkeys(copies, "sample_weight holds sampling weights, and not counts")
    check_estimator(QUICK, expected_failed_checks=expected, on_skip=None)


def test_its_answers_are_those_of_its_fit():
    X, y = simulate(0)
    regressor = clone(QUICK).fit(wider := X.assign(one=1.0)[["one", "a", "b"]], y)
    assert_allclose(regressor.coef_[1], [0, 2, 0], atol=0.3)
    assert_array_equal(regressor.fit_.dataset.y, y)
    lines = wider.to_numpy() @ regressor.coef_.T + regressor.intercept_
    assert_allclose(regressor.predict_quantiles(wider), lines)
    assert_allclose(regressor.predict(wider), lines[:, 1])
    assert_allclose(regressor.predict_quantiles(wider, [0.75, 0.25, 0.5]), lines[:, [2, 0, 1]])
    assert_allclose(regressor.predict_interval(wider, coverage=0.5), lines[:, ::2])
    assert_allclose(regressor.predict_interval(wider, 0.5), lines[:, ::2])


def test_the_median_is_fitted_whatever_the_levels():
    X, y = simulate(5)
    regressor = clone(QUICK).set_params(quantiles=[0.9, 0.95]).fit(X, y)
    assert abs((y < regressor.predict(X)).mean() - 0.5) < 2 * np.sqrt(0.25 / len(y))
    assert regressor.quantiles_.tolist() == [0.9, 0.95]
    lines = X.to_numpy() @ regressor.coef_.T + regressor.intercept_
    assert_allclose(regressor.predict_quantiles(X), lines)


def test_a_prior_may_name_a_column_that_is_constant_in_a_fold():
    X, y = simulate(0)
    wider, plain = X.assign(c=0.0)[["c", "a", "b"]], clone(QUICK).fit(X, y)
    for prior in jqvp.Prior(unshrunk=["c"]), jqvp.Prior(normal={0: (1, 1)}):
        found = clone(QUICK).set_params(prior=prior).fit(wider, y)
        assert_allclose(found.coef_, np.column_stack([np.zeros(3), plain.coef_]))
    with pytest.raises(ValueError, match="no covariate 'd'"):
        clone(QUICK).set_params(prior=jqvp.Prior(unshrunk=["d"])).fit(wider, y)


@pytest.mark.parametrize(("least", "most"), [(20, 100), (1, 3), (0, 1)])
def test_nothing_depends_on_whether_weights_are_whole(least, most):
    X, y = simulate(6)
    weights = np.random.default_rng(0).integers(least, most + 1, len(y))
    whole, parts = (clone(QUICK).fit(X, y, w).fit_.summary() for w in (weights, weights / 128))
    assert_allclose(whole[["estimate", "se"]], parts[["estimate", "se"]], rtol=1e-6)


def test_weights_that_are_not_whole_only_compare_rows():
    X, y = simulate(1)
    weights = np.where(X.b > 0, 0.5, 1e-6)
    fits = [clone(QUICK).fit(X, y + 50 * (X.b < 0) * X.a, w * weights) for w in (1, 0.25)]
    assert_allclose(fits[0].coef_, fits[1].coef_)
    assert_allclose(fits[0].coef_[1, 0], 2, atol=0.4)


def test_a_search_over_a_pipeline_and_its_conformal_intervals():
    def loss(pipeline, X, y):
        return -mean_pinball_loss(y, pipeline.predict(X, quantiles=[0.25])[:, 0], alpha=0.25)

    pipeline = make_pipeline(StandardScaler(), QUICK)
    grid = {"quantileregressor__quantiles": [[0.001, 0.002], 3]}
    with parallel_config("threading"):
        search = GridSearchCV(pipeline, grid, scoring=loss, cv=2, n_jobs=2, error_score="raise")
        best = search.fit(*simulate(2)).best_estimator_
    assert best[-1].quantiles == 3
    (held, y_held), (new, y) = simulate(3, 1999), simulate(4, 50_000)
    best[-1].conformalize(best[:-1].transform(held), y_held)
    best = pickle.loads(pickle.dumps(best))

    def covered():
        lower, upper = best[-1].predict_interval(best[:-1].transform(new), 0.98).T
        return ((lower <= y) & (y <= upper)).mean()

    least, most = stats.beta(1960, 40).ppf([1e-4, 1 - 1e-4])
    assert least < covered() < most
    best.fit(*simulate(2))
    assert covered() < least


def test_without_scikit_learn_only_the_estimator_is_missing(monkeypatch):
    monkeypatch.delitem(sys.modules, "jqvp.scikit")
    for name in "sklearn", "sklearn.base":
        monkeypatch.setitem(sys.modules, name, None)
    assert "QuantileRegressor" not in jqvp.__all__ + dir(jqvp)
    with pytest.raises(ImportError, match=r"pip install 'jqvp\[sklearn\]'"):
        _ = jqvp.QuantileRegressor
