"""One line for each quantile, and all that can be predicted from them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.caching import read_only
from jqvp.data import arguments
from jqvp.data.censoring import limit_columns, row_limits
from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.levels import normal_scores, quantile_levels
from jqvp.data.tables import as_vector, named_column
from jqvp.engines.estimate import Estimate
from jqvp.inference.tails import Tails
from jqvp.memory import require_memory
from jqvp.results import checks
from jqvp.results.figures import plots
from jqvp.results.held_out import row_weights
from jqvp.results.prediction import conformal, densities, distribution, scores
from jqvp.results.prediction.distribution import WHOLE, require_reach
from jqvp.results.rows import to_predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Predictions:
    """The half of every result that predicts from its lines.

    In every method `X_new` holds rows in the form that the fit was given, and None means the fit's
    own rows. Columns of a table are matched by name, and the answer keeps its row labels. A row
    with a missing value gives NaN.

    The distribution of a row interpolates its sorted quantiles linearly in Φ⁻¹(τ). Beyond the
    outermost levels it has the `tails` of the fitted rows. If all the levels lie on one side of the
    median, whatever needs the rest of the distribution is refused.

    Each row gets its groups' effects, or none of a set whose column it lacks. Under re(g), a new
    category gets none either. Where a panel's short groups were corrected for, the error of their
    effects widens a row's distribution. What is predicted of a censored response lies within its
    limits.
    """

    def __init__(self, solution: Estimate) -> None:
        self._solution, self._design = solution, solution.design
        self._quantiles, self._coefficients = read_only(solution.levels), solution.coefficients

    @property
    def solution(self) -> Estimate:
        """What the engine found, with its data. Every answer is worked out from it."""
        return self._solution

    @property
    def design(self) -> DesignSpec:
        """How the terms are made from a table's columns."""
        return self._design

    @property
    def dataset(self) -> Dataset | None:
        """The fitted rows, or None if they were left out of a saved file."""
        return self._solution.dataset

    @property
    def quantiles(self) -> np.ndarray:
        """The Q levels, ascending.

        Examples:
            >>> fit.quantiles[:3].tolist()
            [0.05, 0.1, 0.15]
        """
        return self._quantiles

    @property
    def terms(self) -> list[str]:
        """The names of the K covariates.

        Examples:
            >>> fit.terms
            ['income']
        """
        return list(self._design.terms)

    @property
    def coefficients(self) -> np.ndarray:
        """The estimates, (Q, 1 + K) with the intercept first. `to_frame` labels them.

        Examples:
            >>> fit.coefficients.shape
            (19, 2)
        """
        return self._coefficients

    @property
    def tails(self) -> Tails:
        """The `lower` and `upper` tail, from the fitted rows that lie beyond the outermost lines.

        A tail's `shape` is 0 if it is normal, and about 1 if it is as heavy as that of t(3).

        Examples:
            >>> fit.tails.lower.shape < 1
            True
        """
        return self._solution.tails

    def to_frame(self) -> pd.DataFrame:
        """The estimates, with a row for each level and a column for each term.

        Examples:
            >>> round(float(fit.to_frame().loc[0.75, "income"]), 1)
            0.6
        """
        return pd.DataFrame(
            self._coefficients,
            index=pd.Index(self._quantiles, name="tau"),
            columns=pd.Index(self._solution.names, name="term"),
            copy=True,
        )

    def predict(self, X_new: Any = None, sort: bool = True, *, quantiles: Any = None) -> Any:
        """The fitted quantiles, n × Q: a DataFrame for a table, otherwise an array.

        Args:
            X_new: The rows.
            sort: Sort each row, so that quantiles never cross.
            quantiles: Other levels than those fitted, from the row's distribution. They come in
                ascending order.

        Examples:
            >>> fit.predict({"income": [500, 2000]}, quantiles=[0.025, 0.975]).shape
            (2, 2)
        """
        sort = arguments.flag("sort", sort, "To choose the levels, write quantiles=[...].")
        (fitted, index), levels = self._latent(X_new, sort), self._quantiles
        if quantiles is not None and not np.array_equal(
            wanted := quantile_levels(quantiles), levels
        ):
            require_memory(64 * len(fitted) * len(wanted), "The quantiles", "Ask for fewer.")
            require_reach(levels, wanted, "This prediction")
            fitted, levels = self._at_scores(fitted, normal_scores(wanted)), wanted
        fitted = self._censor(fitted, X_new)
        return (
            fitted if index is None else pd.DataFrame(fitted, index, pd.Index(levels, name="tau"))
        )

    def cdf(
        self, X_new: Any = None, *, at: Any = None, grid: Any = None, method: str = "interpolated"
    ) -> Any:
        """The chance, for each row, that the response is at most some value.

        Args:
            X_new: The rows.
            at: One number, one for each row, or the name of the rows' column that holds them.
            grid: In place of `at`, values for every row. The answer is rows by values.
            method: "interpolated" passes through the fitted quantiles. "smooth" and "skew-t" are
                the integrals of `pdf`.

        Examples:
            >>> median = fit.predict(engel.head(2))[0.5]
            >>> fit.cdf(engel.head(2), at=median).round(3).tolist()
            [0.5, 0.5]
        """
        fitted, index = self._latent(X_new)
        y = checks.points(self._looked_up(at, X_new), grid, len(fitted), index)
        self._require_within_reach(fitted, y, "The chance of such a value")
        if _interpolated(method):
            found = distribution.cdf(fitted[:, None], self._quantiles, y, self.tails)
            if self._design.limits:
                lower, upper = self._limits(X_new, len(fitted))
                found = np.clip(found, np.heaviside(y - upper, 1), np.heaviside(y - lower, 1))
        else:
            found = self._density(fitted, method).cdf(y)
        return _by_row(found[:, 0], index, "cdf") if grid is None else self._grid(found, index, y)

    def z_scores(self, X_new: Any = None, y: Any = None) -> Any:
        """Φ⁻¹ of each row's `cdf` at its response: standard normal, where the fit is right.

        Args:
            X_new: The rows.
            y: Their responses, unless `X_new` is a table that holds them.

        Examples:
            >>> z = fit.z_scores(engel)
            >>> round(float(z.mean()), 1) + 0, round(float(z.std()))
            (0.0, 1)
        """
        self._refuse_limits("A z-score")
        fitted, index = self._latent(X_new)
        y = self._responses(X_new, y, len(fitted), index)
        self._require_within_reach(fitted, y[:, None], "The z-score of such a value")
        z = distribution.score_of_value(fitted, self._quantiles, y, self.tails)
        return _by_row(z, index, "z")

    def pdf(
        self, X_new: Any = None, *, at: Any = None, grid: Any = None, method: str = "smooth"
    ) -> Any:
        """A smooth density of the response, for each row.

        Args:
            X_new: The rows.
            at: As for `cdf`, like `grid`.
            method: "smooth" follows all the fitted quantiles, with one peak unless they give
                evidence of more. "skew-t" is that of Adrian, Boyarchenko and Giannone, fitted to
                the quantiles at 0.05, 0.25, 0.75 and 0.95. Both can have heavy tails.

        Examples:
            >>> fit.pdf(engel.head(2), grid=np.arange(1000)).sum(axis=1).round(2).tolist()
            [1.0, 1.0]
        """
        fitted, index = self._fitted(X_new)
        y = checks.points(self._looked_up(at, X_new), grid, len(fitted), index)
        self._require_within_reach(fitted, y, "The density of such a value")
        found = self._density(fitted, method).pdf(y)
        return _by_row(found[:, 0], index, "pdf") if grid is None else self._grid(found, index, y)

    def expected_shortfall(
        self, X_new: Any = None, *, tau: float = 0.05, method: str = "interpolated"
    ) -> Any:
        """The mean response, for each row, given that it falls below its `tau` quantile.

        `method` is as for `cdf`.

        Examples:
            >>> bool((fit.expected_shortfall(tau=0.1) < fit.predict()[0.1]).all())
            True
        """
        tau = arguments.probability("tau", tau)
        self._refuse_limits("The expected shortfall")
        fitted, index = self._fitted(X_new)
        require_reach(self._quantiles, (0, tau), "This shortfall")
        if _interpolated(method):
            shortfall = distribution.expected_shortfall(fitted, self._quantiles, tau, self.tails)
        else:
            shortfall = self._density(fitted, method).expected_shortfall(tau)
        return _by_row(shortfall, index, "expected_shortfall")

    def simulate(self, X_new: Any = None, *, size: int = 1, seed: int = 0) -> Any:
        """Draw `size` responses for each row from its fitted distribution: n × size.

        Examples:
            >>> fit.simulate(engel.head(2), size=1000, seed=1).shape
            (2, 1000)
        """
        size, seed = arguments.count("size", size), arguments.count("seed", seed, 0)
        fitted, index = self._latent(X_new)
        require_memory(
            64 * len(fitted) * size, "The simulated responses", "Use a smaller size or fewer rows."
        )
        require_reach(self._quantiles, WHOLE, "A simulation")
        z = np.random.default_rng(seed).standard_normal((len(fitted), size))
        responses = self._censor(self._at_scores(fitted, z), X_new)
        if index is None:
            return responses
        return pd.DataFrame(responses, index, pd.RangeIndex(size, name="draw"))

    def conformalize(
        self, X_new: Any, y: Any = None, *, symmetric: bool = True
    ) -> conformal.Conformal:
        """Measure the errors on held-out rows, for intervals that hold outcomes as often as stated.

        Args:
            X_new: Rows that were not fitted, drawn as later ones will be.
            y: Their responses, unless `X_new` is a table that holds them.
            symmetric: Move both ends of an interval by one amount. If False, each end has its
                own, and is passed by at most half of the misses. That needs twice the rows.

        Examples:
            >>> conformal = jqvp.brw("foodexp ~ income", engel[:200]).conformalize(engel[200:])
            >>> conformal.predict_interval(engel.head(3), prob=0.9).shape
            (3, 2)
        """
        symmetric = arguments.flag("symmetric", symmetric)
        if X_new is None:
            raise ValueError("conformalize needs rows that were held out of the fit.")
        y, held = self._outcomes(X_new, y, sort=True)[0], self._for_conformal(X_new)
        if self.dataset is not None:
            conformal.warn_of_reuse(self.dataset, y, self._rows(X_new)[0])
        law = self._quantiles, self.tails
        return conformal.Conformal(self._for_conformal, *law, y.copy(), held, symmetric)

    def scores(
        self, X_new: Any = None, y: Any = None, *, weights: Any = None, sort: bool = True
    ) -> pd.Series:
        """The mean pinball loss, under four weightings of the levels. Lower is better.

        Args:
            X_new: The rows.
            y: Their responses, unless `X_new` is a table that holds them.
            weights: A column's name, a weight for each row, or False for equal weights. By default
                the column that held the fit's weights, if it had any.
            sort: Score the sorted quantiles.

        Returns:
            `crps` (weight 1; half the usual CRPS), `centre` (τ(1 − τ)), `left` ((1 − τ)²) and
            `right` (τ²).

        Examples:
            >>> list(fit.scores(engel.tail(50)).index)
            ['crps', 'centre', 'left', 'right']
        """
        y, fitted = self._outcomes(X_new, y, arguments.flag("sort", sort))
        weights = row_weights(self._design, self.dataset, X_new, weights, len(y)).values
        losses = np.average(scores.pinball(y, fitted, self._quantiles), axis=0, weights=weights)
        return pd.Series(scores.weighted_scores(losses, self._quantiles), dtype=float, name="score")

    def pseudo_r2(self) -> pd.Series:
        """Koenker and Machado's R¹ at each level, on the fitted rows.

        It is the share of the pinball loss that the lines save, against y's own quantile.

        Examples:
            >>> round(float(fit.pseudo_r2()[0.5]), 2)
            0.62
        """
        data, levels = self._solution.data("The pseudo-R²"), self._quantiles
        used = data.weights > 0
        y, weights = data.y[used], data.weights[used]
        alone = np.quantile(y, levels, method="inverted_cdf", weights=weights)
        lines = self._coefficients[:, 0] + data.X @ self._coefficients[:, 1:].T
        fitted = self._censor(lines + self._solution.shifts(), None)[used]
        own, without = (weights @ scores.pinball(y, each, levels) for each in (fitted, alone))
        return pd.Series(1 - own / without, pd.Index(levels, name="tau"), name="pseudo_r2")

    def crossing(self, X_new: Any = None) -> float:
        """The share of the n × Q fitted values that sorting each row would change.

        Examples:
            >>> fit.crossing() < 0.05
            True
        """
        fitted, _ = self._fitted(X_new, sort=False)
        require_complete(fitted, "Crossing")
        return scores.crossing_incidence(fitted, self._weights(X_new))

    def plot_calibration(
        self, X_new: Any = None, y: Any = None, *, weights: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the share of responses below each fitted quantile. Rows are as for `scores`.

        Examples:
            >>> fit.plot_calibration(engel.tail(100)).get_xlabel()
            'quantile level τ'
        """
        y, fitted = self._outcomes(X_new, y, sort=True)
        weighed = row_weights(self._design, self.dataset, X_new, weights, len(y))
        shares = np.average(y[:, None] <= fitted, axis=0, weights=weighed.values)
        return plots.calibration(self._quantiles, shares, weighed.size, X_new is None, ax)

    def plot_density(
        self, X_new: Any = None, *, method: str = "smooth", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw `pdf` for each of a few rows, under the rows' labels.

        Examples:
            >>> new = pd.DataFrame({"income": [500, 2000]}, index=["poor", "rich"])
            >>> [line.get_label() for line in fit.plot_density(new).lines]
            ['poor', 'rich']
        """
        fitted, index = self._fitted(X_new)
        require_complete(fitted, "This plot")
        require_reach(self._quantiles, WHOLE, "This plot")
        labels = pd.RangeIndex(len(fitted)) if index is None else index
        return plots.densities(self._density(fitted, method), labels, self._design.response, ax)

    def _rows(self, X_new: Any) -> tuple[np.ndarray, pd.Index | None]:
        if X_new is not None:
            return self._design.encode(X_new)
        data = self._solution.data("Using the fitted rows", "Pass the rows as X_new.")
        return data.X, data.index if self._design.labelled else None

    def _weights(self, X_new: Any) -> np.ndarray | None:
        return self._solution.data("Weighting").weights if X_new is None else None

    def _fitted(self, X_new: Any, sort: bool = True) -> tuple[np.ndarray, pd.Index | None]:
        fitted, index = self._latent(X_new, sort)
        return self._censor(fitted, X_new), index

    def _latent(self, X_new: Any, sort: bool = True) -> tuple[np.ndarray, pd.Index | None]:
        X, index, shift, variance, _ = to_predict(self._solution, X_new)
        fitted = X @ self._coefficients[:, 1:].T
        fitted += self._coefficients[:, 0]
        if self._solution.widened and len(self._quantiles) > 1:
            fitted = distribution.with_added_noise(fitted, self._quantiles, variance[:, 0])
        fitted += shift
        if sort:
            fitted.sort(axis=1)
        return fitted, index

    def _mean_above(self, X_new: Any, tau: float, method: str) -> np.ndarray:
        """As `expected_shortfall`, but above the quantile."""
        fitted, _ = self._fitted(X_new)
        if _interpolated(method):
            return distribution.mean_above(fitted, self._quantiles, tau, self.tails)
        return self._density(fitted, method).mean_above(tau)

    def _at_scores(self, fitted: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The quantiles at the levels Φ(z), from each row's sorted ones (n, Q)."""
        return distribution.value_at_score(fitted[:, None], self._quantiles, z, self.tails)

    def _require_within_reach(self, fitted: np.ndarray, y: np.ndarray, what: str) -> None:
        """Refuse values on the inner side of all their rows' quantiles."""
        passed = np.array([(y < fitted[:, :1]).any(), (y > fitted[:, -1:]).any()])
        require_reach(self._quantiles, np.array(WHOLE)[passed], what)

    def _for_conformal(self, X_new: Any) -> conformal.Predicted:
        (fitted, index), design = self._latent(X_new), self._design
        groups = [
            name
            for name, columns in zip(design.groups, design.group_columns, strict=True)
            if X_new is None or design.table_with(X_new, columns) is not None
        ]
        return conformal.Predicted(fitted, index, self._limits(X_new, len(fitted)), groups)

    def _limits(self, X_new: Any, length: int) -> np.ndarray:
        """The lower and upper limits (2, n, 1) of a censored response's rows."""
        limits = self._design.limits or (None, None)
        names = limit_columns(limits)
        table = (
            self._solution.data("This").table
            if X_new is None
            else self._design.table_with(X_new, names)
        )
        if names and table is None:
            raise ValueError(
                f"New rows need their limits, in {names}. Or predict the response before "
                "censoring, with fit.latent()."
            )
        return row_limits(limits, table, length)[..., None]

    def _censor(self, values: np.ndarray, X_new: Any) -> np.ndarray:
        return np.clip(values, *self._limits(X_new, len(values))) if self._design.limits else values

    def _refuse_limits(self, what: str) -> None:
        if self._design.limits:
            raise ValueError(
                f"{what} is not given for a response with a mass at its limits. Use simulate(), or "
                "fit.latent() for the response before censoring."
            )

    def _density(self, fitted: np.ndarray, method: str) -> densities.Density:
        """A typical row's quantiles are as precise as a sample's of T/(1 + K) rows.

        A curve counts as four columns.
        """
        self._refuse_limits("A density")
        rows = self._solution.rows / (1 + self._design.linear + 4 * len(self._design.spline_widths))
        return densities.density(fitted, self._quantiles, method, rows, self.tails)

    def _grid(self, values: np.ndarray, index: pd.Index | None, grid: np.ndarray) -> Any:
        columns = pd.Index(grid[0], name=self._design.response)
        return values if index is None else pd.DataFrame(values, index, columns)

    def _outcomes(self, X_new: Any, y: Any, sort: bool) -> tuple[np.ndarray, np.ndarray]:
        """Responses, and their fitted quantiles."""
        fitted, index = self._fitted(X_new, sort)
        y = self._responses(X_new, y, len(fitted), index)
        require_complete(np.column_stack([y, fitted[:, 0]]), "A comparison with responses")
        return y, fitted

    def _responses(self, X_new: Any, y: Any, length: int, index: pd.Index | None) -> np.ndarray:
        if y is not None:
            return checks.row_values("y", self._looked_up(y, X_new), length, index)
        if X_new is None:
            return self._solution.data("Scoring").y
        if index is None:
            raise ValueError("Give the responses of these rows too, as y=.")
        return self._design.encode_response(self._design.as_table(X_new))

    def _looked_up(self, values: Any, X_new: Any) -> Any:
        """Values of the response as they were given, or from the rows' column of this name."""
        if not isinstance(values, str):
            return values
        design = self._design
        table = self._solution.data("A column").table if X_new is None else design.as_table(X_new)
        if design.outcome and (values == design.response or design.outcome.variables == (values,)):
            return design.encode_response(table)  # so that "bmi" is logged as it was in the fit
        return as_vector(named_column(table, values, "at"), values)


def require_complete(rows: np.ndarray, what: str) -> None:
    """Refuse to reduce over rows that have gaps, or over none."""
    if not len(rows):
        raise ValueError(f"{what} needs at least one row.")
    if gaps := int((~np.isfinite(rows)).any(axis=1).sum()):
        raise ValueError(
            f"{what} needs complete rows, but {gaps} of {len(rows)} have a missing or infinite "
            "value. Drop those first."
        )


def _interpolated(method: Any) -> bool:
    if not isinstance(method, str) or method not in ("interpolated", *densities.METHODS):
        raise ValueError(f"method must be 'interpolated', 'smooth' or 'skew-t', not {method!r}.")
    return method == "interpolated"


def _by_row(values: np.ndarray, index: pd.Index | None, name: str) -> Any:
    return values if index is None else pd.Series(values, index, name=name)
