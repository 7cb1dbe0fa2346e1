"""`QuantileRegressor`: `jqvp.sample` as a scikit-learn estimator."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jqvp.data import arguments
from jqvp.data.checks import constant_columns
from jqvp.data.dataset import prepare
from jqvp.data.levels import quantile_levels
from jqvp.engines.running import fit_one
from jqvp.engines.settings import Settings
from jqvp.errors import ConvergenceWarning, warn
from jqvp.kernels.prior import BY_COLUMN, Prior
from jqvp.memory import require_memory
from jqvp.results.fit import Fit
from jqvp.results.prediction import conformal

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jqvp.QuantileRegressor needs scikit-learn 1.6 or later: pip install 'jqvp[sklearn]'."
    ) from error


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """Bayesian quantile regression at many quantiles at once, for scikit-learn.

    Its answers are arrays. `score` is the R² of `predict`, as for any regressor.

    Args:
        quantiles: As for `jqvp.sample`, like all the options that are not listed here.
        engine: "gibbs", or "approximate" for `jqvp.approximate`. Each has its own default `model`.
        random_state: The seed: an int, a `RandomState`, or None for NumPy's global one.

    Attributes:
        quantiles_: The Q levels.
        coef_: The slopes, (Q, n_features). A constant column has zeros.
        intercept_: The intercepts, (Q,).
        fit_: The `Fit`, for intervals of the coefficients, tables, tests and plots. Beside two or
            more levels it always has the median, which `predict` gives.

    Examples:
        >>> X, y = engel[["income"]], engel.foodexp
        >>> regressor = jqvp.QuantileRegressor().fit(X, y)
        >>> regressor.predict(X).shape, regressor.predict_interval(X).shape
        ((235,), (235, 2))
    """

    def __init__(
        self,
        quantiles: Any = 19,
        model: Any = None,
        *,
        engine: str = "gibbs",
        prior: Prior | None = None,
        learning_rate: float | None = None,
        standardize: bool = True,
        draws: int | None = None,
        warmup: int | None = None,
        thin: int | None = None,
        max_draws: int | None = None,
        chains: int | None = None,
        dtype: str = "float64",
        random_state: Any = 0,
    ) -> None:
        self.quantiles = quantiles
        self.model = model
        self.engine = engine
        self.prior = prior
        self.learning_rate = learning_rate
        self.standardize = standardize
        self.draws = draws
        self.warmup = warmup
        self.thin = thin
        self.max_draws = max_draws
        self.chains = chains
        self.dtype = dtype
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "QuantileRegressor":
        """Sample the posterior, and forget any earlier `conformalize`.

        Args:
            X: The covariates, with no gaps.
            y: The responses.
            sample_weight: Sampling weights, of which only the ratios matter. They are not counts
                of rows, even if they are whole numbers.
        """
        options = {name: getattr(self, name) for name in QuantileRegressor._get_param_names()}
        seed = options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        levels = quantile_levels(options.pop("quantiles"))
        fitted = levels if len(levels) == 1 else np.union1d(levels, [0.5])
        settings = Settings.parse(quantiles=fitted, seed=seed, progress=False, **options)
        response = getattr(y, "name", None)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        X, weights = _dense(X), _weights(sample_weight, len(y))
        varying = ~constant_columns(X, np.ones(len(y)) if weights is None else weights, names)
        table = pd.DataFrame(X, columns=names).loc[:, varying]
        data = prepare(pd.Series(y, name=response), table, sampling_weights=weights)
        settings = replace(settings, prior=_by_name(settings.prior, names, set(table.columns)))
        fit = Fit(fit_one(data, settings, (0,)))
        if fit.posterior.interrupted:  # or Ctrl-C would only cut short one fit of a search
            raise KeyboardInterrupt
        if not fit.converged:
            trouble, extend, _ = fit.posterior.convergence.partition(" Draw more")
            option = "max_draws" if self.draws is None else "draws"
            warn(trouble + f" Fit again with a larger {option}." * bool(extend), ConvergenceWarning)
        self.fit_, self.quantiles_, self._varying = fit, levels, varying
        coefficients = fit.coefficients[np.isin(fitted, levels)]
        self.intercept_, self.coef_ = coefficients[:, 0], np.zeros((len(levels), len(names)))
        self.coef_[:, varying] = coefficients[:, 1:]
        self._conformal: conformal.Conformal | None = None
        return self

    def predict(self, X: Any, quantiles: Any = None) -> np.ndarray:
        """The median of each row, (n,); or its quantile, if only one level was fitted.

        Args:
            X: The rows.
            quantiles: Give `predict_quantiles` at these levels. A `Pipeline` passes this on.
        """
        if quantiles is not None:
            return self.predict_quantiles(X, quantiles)
        check_is_fitted(self)
        return self.predict_quantiles(X, None if len(self.quantiles_) == 1 else [0.5])[:, 0]

    def predict_quantiles(self, X: Any, alpha: Any = None) -> np.ndarray:
        """The quantiles, rows by levels. They never cross.

        Args:
            X: The rows.
            alpha: Any levels, which keep their order. By default `quantiles_`.
        """
        rows = self._rows(X)
        fitted = self.fit_.predict(rows, quantiles=self.quantiles_ if alpha is None else alpha)
        return fitted[:, np.argsort(np.argsort(alpha))] if np.ndim(alpha) else fitted

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Intervals for the outcomes, (n, 2): two fitted quantiles, as `conformalize` moved them.

        Args:
            X: The rows.
            coverage: The chance that an interval should hold its outcome.
        """
        rows, prob = self._rows(X), arguments.probability("coverage", coverage)
        if self._conformal is not None:
            return self._conformal.predict_interval(rows, prob)
        return self.fit_.predict(rows, quantiles=[0.5 - prob / 2, 0.5 + prob / 2])

    def conformalize(self, X: Any, y: Any, *, symmetric: bool = True) -> "QuantileRegressor":
        """Correct `predict_interval` on held-out rows, as `Fit.conformalize` does."""
        rows = self._rows(X)
        self._conformal = self.fit_.conformalize(rows, y, symmetric=symmetric)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return _dense(X)[:, self._varying]


def _dense(X: Any) -> np.ndarray:
    if not sparse.issparse(X):
        return X
    require_memory(32 * X.shape[0] * X.shape[1], "A dense copy of X", "Use fewer columns.")
    return X.toarray()


def _weights(sample_weight: Any, rows: int) -> np.ndarray | None:
    """The checked weights, or None if they are all alike."""
    if sample_weight is None:
        return None
    given = np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight needs the shape ({rows},), and not {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight can have no negative weight, and needs one above zero.")
    return weights if np.ptp(weights) else None


def _by_name(prior: Prior, names: list[str], kept: set[str]) -> Prior:
    """The prior less the constant columns, and with names for the positions that those shift."""

    def name(column: Any) -> Any:
        return names[column] if column in range(len(names)) else column

    prior = replace(
        prior,
        unshrunk=[*map(name, prior.unshrunk)],
        free=[*map(name, prior.free)],
        normal={name(column): moments for column, moments in prior.normal.items()},
    )
    named = {column for option in BY_COLUMN for column in getattr(prior, option)}
    return prior.only([column for column in named if column in kept or column not in names])
