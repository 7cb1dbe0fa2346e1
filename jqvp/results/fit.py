"""The result of `jqvp.sample`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.errors import ConvergenceWarning, warn
from jqvp.inputs import arguments
from jqvp.inputs.dataset import Dataset
from jqvp.inputs.design import Design
from jqvp.inputs.scaling import Scaling
from jqvp.results import checks, jackknife, plots, reports
from jqvp.results.caching import cached
from jqvp.results.influence import Likelihood
from jqvp.results.intervals import Intervals
from jqvp.results.lines import INTERCEPT, Lines, read_only, require_complete
from jqvp.results.noncrossing import NoncrossingFit
from jqvp.results.sparse import SparseFit
from jqvp.running.diagnostics import Diagnostics, coefficients, diagnose, ess_tail
from jqvp.running.run import Run
from jqvp.running.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class WithoutData:
    """What a fit keeps in place of its data, when it is saved without them."""

    design: Design
    rows: int
    notes: tuple[str, ...]
    spread: jackknife.Spread


class Fit(Lines):
    """Posterior draws of the lines at all quantiles. Made by `jqvp.sample` or `jqvp.load`.

    Everything is in the units of the user's data, and predictions use the posterior mean. Methods
    that give intervals share four options, which `summary` describes.
    """

    def __init__(
        self, dataset: Dataset | WithoutData, scaling: Scaling, settings: Settings, run: Run
    ) -> None:
        means = (run.draws[name].mean(axis=(0, 1), dtype=float) for name in ("alpha", "beta"))
        estimates = np.column_stack(scaling.coefficients(*means))
        if isinstance(dataset, WithoutData):
            super().__init__(dataset.design, settings.quantiles, estimates, None)
            self._n_rows, self._plain_spread = dataset.rows, dataset.spread
        else:
            super().__init__(dataset.design, settings.quantiles, estimates, dataset)
            self._n_rows = len(dataset.y)
        self._data_notes = dataset.notes
        self._scaling, self._settings, self._run = scaling, settings, run

    @property
    def alpha(self) -> np.ndarray:
        """Draws of the intercepts, (chain, draw, Q)."""
        return self._draws[..., 0]

    @property
    def beta(self) -> np.ndarray:
        """Draws of the slopes, (chain, draw, Q, K)."""
        return self._draws[..., 1:]

    @property
    def converged(self) -> bool:
        """Whether every intercept and slope has R-hat ≤ 1.01 and a bulk ESS ≥ 400."""
        return bool(self._diagnostics.converged)

    def summary(
        self,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """A table with one row for each level and term.

        Args:
            prob: The chance that an interval should cover.
            intervals: "calibrated" intervals are the estimate ± z·se, and are made to cover the
                truth in repeated samples. "posterior" gives the raw spread and quantiles of the
                draws, which are too narrow for that.
            cluster: A column's name, or a label for each row. Rows with one label may be dependent.
            hac_lags: For a time series, how many rows apart errors may be dependent (Newey–West).

        Returns:
            The columns `tau term estimate se lower upper ess_bulk ess_tail r_hat`.
        """
        names = [INTERCEPT, *self.terms]
        if isinstance(prob, str) and prob in names:
            raise ValueError(f'summary gives every term. For one, add .query("term == {prob!r}").')
        chosen = Intervals(prob, intervals, cluster, hac_lags)
        return chosen.table(
            {
                "tau": np.repeat(self._quantiles, len(names)),
                "term": names * len(self._quantiles),
                **self._coefficient_intervals(chosen),
                "ess_bulk": self._diagnostics.ess_bulk,
                "ess_tail": self._ess_tail,
                "r_hat": self._diagnostics.r_hat,
            }
        )

    def contrast(
        self,
        tau: float,
        reference: float,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """Each coefficient at the level `tau` minus the same at `reference`.

        The prior shrinks these differences, even for an `unshrunk` term. So an interval that
        includes zero is weak evidence of a constant effect; `model="independent"` does not shrink.

        Returns:
            The columns `term estimate se lower upper`.
        """
        chosen = Intervals(prob, intervals, cluster, hac_lags)
        first, second = (checks.level_position(self._quantiles, t) for t in (tau, reference))
        if first == second:
            raise ValueError(f"A contrast needs two different levels, but both are {tau}.")
        draws = self._draws[:, :, first] - self._draws[:, :, second]
        if chosen.calibrated:
            se = jackknife.calibrated_se(
                draws,
                [self._likelihood("A calibrated contrast")],
                clusters=self._clusters(cluster),
                hac_lags=hac_lags,
            )
            columns = chosen.around(draws.mean(axis=(0, 1)), se)
        else:
            columns = chosen.of_draws(draws)
        return chosen.table({"term": [INTERCEPT, *self.terms], **columns})

    def predict_interval(
        self,
        X_new: Any = None,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """Intervals for the fitted quantiles themselves, not for a new response.

        Returns:
            The columns `tau estimate se lower upper`, with Q rows under each row's label. The
            estimates are those of `predict(sort=False)`.
        """
        chosen = Intervals(prob, intervals, cluster, hac_lags)
        X, index = self._rows(X_new)
        index = pd.RangeIndex(len(X)) if index is None else index
        columns = {"tau": np.tile(self._quantiles, len(X)), **self._fitted_intervals(chosen, X)}
        return chosen.table(columns, index.repeat(len(self._quantiles)))

    def savs(self) -> SparseFit:
        """Set small effects and small variation to exactly zero in each draw.

        This is signal-adaptive variable selection, for the models "asis" and "noncentred".
        """
        if self._settings.model not in ("asis", "noncentred"):
            raise ValueError(
                f"SAVS needs model='asis' or 'noncentred', but this fit is "
                f"{self._settings.model!r}. Fit again with one of those."
            )
        return SparseFit(self._data("SAVS"), self._scaling, self._quantiles, self._run.draws)

    def noncrossing(self, X_new: Any = None) -> NoncrossingFit:
        """Keep only the draws whose lines do not cross on the given rows."""
        X, _ = self._rows(X_new)
        require_complete(X, "The check for crossing")
        weights = self._weights(X_new)
        X = X if weights is None else X[weights > 0]
        return NoncrossingFit(self, self._draws, X)

    def extend(self, draws: int) -> "Fit":
        """A new fit with `draws` more draws in each chain, going on from where this one stopped."""
        from jqvp.running.driver import extend_run

        draws, data = arguments.count("draws", draws), self._data("Sampling further")
        run = extend_run(data, self._scaling, self._settings, self._run, draws)
        fit = Fit(data, self._scaling, self._settings, run)
        if run.interrupted:
            warn(reports.convergence(fit), ConvergenceWarning)
        return fit

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        label: str | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw each coefficient across the quantiles with its band, and return the array of axes.

        Args:
            terms: The terms or source columns to show. By default all, and the intercept.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.
            label: A name for the legend, to tell apart fits that share their axes.
            ax: One matplotlib axes for each panel. By default a new figure.
        """
        chosen, shown = Intervals(prob, intervals, cluster, hac_lags), self._columns(terms)
        found = self._coefficient_intervals(chosen)
        band = plots.Band(found["lower"][:, shown], found["upper"][:, shown], chosen.label)
        return plots.profiles(self.to_frame().iloc[:, shown], band, label, ax)

    def plot_fitted(
        self,
        over: str | None = None,
        *,
        quantiles: Any = None,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the data and the fitted quantiles, each with its band.

        Args:
            over: A covariate to vary, with the others at their median or most common value. By
                default the rows in order, as for a time series.
            quantiles: The levels to show. By default those nearest to 0.1, 0.5 and 0.9.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.
            ax: The matplotlib axes. By default a new figure.
        """
        chosen = Intervals(prob, intervals, cluster, hac_lags)
        return plots.fitted(self, over, quantiles, partial(self._fitted_band, chosen), ax)

    def to_arviz(self) -> Any:
        """The draws, in the form that the installed ArviZ takes, with dimensions `tau` and `term`.

        ArviZ's intervals are raw posterior ones. Use it for diagnostics, and `summary` to report.
        """
        from jqvp.results.arviz_export import to_arviz

        return to_arviz(self)

    def save(self, path: str | PathLike[str], include_data: bool = True) -> None:
        """Write one NetCDF file for `jqvp.load`. If the write fails, an older file stays whole.

        Args:
            path: The file, usually ending in `.nc`.
            include_data: If False, leave out the rows. The loaded fit still predicts for new rows,
                and gives `summary`, `predict_interval` and `plot` for independent rows. It cannot
                extend, nor give SAVS, calibrated contrasts, or clustered or Newey–West intervals.
        """
        from jqvp.results import storage

        storage.write_tree(storage.fit_to_tree(self, include_data), path, kind="fit")

    def __repr__(self) -> str:
        return reports.text(self)

    def _repr_html_(self) -> str:
        return reports.html(self)

    @cached
    def _draws(self) -> np.ndarray:
        """(chain, draw, Q, 1 + K), in the user's units."""
        return read_only(coefficients(self._run.draws, self._scaling))

    @cached
    def _diagnostics(self) -> Diagnostics:
        known = self._run.diagnostics
        return diagnose(self._draws) if known is None else known

    @cached
    def _ess_tail(self) -> np.ndarray:
        return ess_tail(self._draws)

    @cached
    def _plain_spread(self) -> jackknife.Spread:
        return jackknife.spread(self._scaled_draws(), [self._likelihood()])

    def _scaled_draws(self) -> np.ndarray:
        draws = self._run.draws
        return np.concatenate([draws["alpha"][..., None], draws["beta"]], axis=-1, dtype=float)

    def _likelihood(self, what: str = "This interval") -> Likelihood:
        data, draws = self._data(what), self._run.draws
        y, X = self._scaling.apply(data)
        return Likelihood(
            y=y,
            X=X,
            weights=data.weights,
            counts_rows=data.weight_kind == "freq",
            levels=self._quantiles,
            learning_rate=self._settings.learning_rate,
            alpha=draws["alpha"],
            beta=draws["beta"],
            scale=draws["scale"],
        )

    def _clusters(self, cluster: Any) -> np.ndarray | None:
        return None if cluster is None else self._data("Clustering").groups(cluster)

    def _se(self, chosen: Intervals, combinations: np.ndarray) -> np.ndarray:
        """The se (n, Q) of combinations (n, 1 + K) of each level's coefficients."""
        if chosen.independent:
            spread = self._plain_spread
        else:
            spread = jackknife.spread(
                self._scaled_draws(),
                [self._likelihood("A clustered or Newey-West interval")],
                clusters=self._clusters(chosen.cluster),
                hac_lags=chosen.hac_lags,
            )
        # Covariances are kept in the sampler's centred units, where they lose no digits.
        scaling, ones = self._scaling, combinations[:, :1]
        slopes = (combinations[:, 1:] - ones * scaling.x_centre) / scaling.x_scale
        return scaling.y_scale * spread.se(np.column_stack([ones, slopes]))

    def _coefficient_intervals(self, chosen: Intervals) -> dict[str, np.ndarray]:
        if not chosen.calibrated:
            return chosen.of_draws(self._draws)
        return chosen.around(self._coefficients, self._se(chosen, np.eye(1 + len(self.terms))).T)

    def _fitted_intervals(self, chosen: Intervals, X: np.ndarray) -> dict[str, np.ndarray]:
        rows = np.column_stack([np.ones(len(X)), X])
        if chosen.calibrated:
            return chosen.around(rows @ self._coefficients.T, self._se(chosen, rows))
        blocks = np.array_split(rows, 1 + len(rows) * self.alpha.size // 2**22)
        found = [chosen.of_draws(np.tensordot(self._draws, b, (3, 1))) for b in blocks]
        return {name: np.concatenate([part[name].T for part in found]) for name in found[0]}

    def _fitted_band(self, chosen: Intervals, X: np.ndarray) -> plots.Band:
        found = self._fitted_intervals(chosen, X)
        return plots.Band(found["lower"], found["upper"], chosen.label)
