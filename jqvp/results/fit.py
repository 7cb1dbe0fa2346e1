"""The result of `jqvp.sample`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.gibbs.halves import halved
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.settings import Settings
from jqvp.errors import ConvergenceWarning, warn
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.hypotheses import run_tests
from jqvp.results import checks
from jqvp.results.estimands import effects, functions
from jqvp.results.figures import fitted_plot, plots
from jqvp.results.intervals import assuming, choose
from jqvp.results.lines import Lines, require_complete
from jqvp.results.noncrossing import NoncrossingFit
from jqvp.results.posterior import Posterior, WithoutData
from jqvp.results.prediction.tails import Tails
from jqvp.results.rows import to_predict
from jqvp.results.sparse import SparseFit
from jqvp.results.tables import panel_tables, regression_table, reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Lines):
    """Posterior draws of the lines at all quantiles. Made by `jqvp.sample` or `jqvp.load`.

    Everything is in the units of the user's data, and predictions use the posterior mean. Methods
    that give intervals share the options that `summary` describes.

    Examples:
        >>> fit.summary().term.unique().tolist()
        ['Intercept', 'income']
    """

    def __init__(
        self,
        dataset: Dataset | WithoutData,
        scaling: Scaling,
        settings: Settings,
        run: Run,
        dependence: Dependence = INDEPENDENT,
    ) -> None:
        self._posterior = posterior = Posterior(dataset, scaling, settings, run, dependence)
        lines = posterior.design, posterior.levels, posterior.estimates
        super().__init__(*lines, posterior.dataset, posterior.rows)
        self._panel = posterior if posterior.design.groups else None

    @classmethod
    def of(cls, posterior: Posterior) -> "Fit":
        """The fit whose `posterior` this is."""
        parts = posterior.source, posterior.scaling, posterior.settings, posterior.run
        return cls(*parts, posterior.dependence)

    @property
    def posterior(self) -> Posterior:
        """The draws with their data, units and options, from which every answer is worked out."""
        return self._posterior

    @property
    def tails(self) -> Tails:  # type: ignore[override]
        """The `lower` and `upper` tail, from the rows that lie beyond the outermost lines."""
        return self._posterior.tails

    @property
    def alpha(self) -> np.ndarray:
        """Draws of the intercepts, (chain, draw, Q).

        Examples:
            >>> fit.alpha.shape[::2]
            (4, 19)
        """
        return self._posterior.draws[..., 0]

    @property
    def beta(self) -> np.ndarray:
        """Draws of the slopes, (chain, draw, Q, K).

        Examples:
            >>> fit.beta.shape[2:]
            (19, 1)
        """
        return self._posterior.draws[..., 1:]

    @property
    def converged(self) -> bool:
        """Whether every intercept and slope has R-hat ≤ 1.01 and a bulk ESS ≥ 400.

        Levels that outliers reach do not count, as their estimates do not come from the draws.

        Examples:
            >>> fit.converged
            True
        """
        return bool(self._posterior.diagnostics.converged)

    def summary(
        self,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        *,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """A table with one row for each level and term.

        Args:
            prob: The chance that an interval should cover.
            intervals: "calibrated" intervals are the estimate ± z·se, and are made to cover the
                truth in repeated samples. "posterior" gives the raw spread and quantiles of the
                draws, which are too narrow for that.
            cluster: A column's name, or a label for each row. Rows with one label may be dependent.
                Two of either mean two-way clusters.
            hac_lags: For a time series, how many periods apart errors may be dependent
                (Newey–West). With neither this nor `cluster`, what `sample` was given holds;
                `cluster=False` asks for independent rows.
            uniform: Widen each term's intervals until they hold at all its levels at once.

        Returns:
            The columns `tau term estimate se lower upper ess_bulk ess_tail r_hat`.

        Examples:
            >>> table = fit.summary(prob=0.95).query("term == 'income'")
            >>> bool((table.lower > 0).all())
            True
        """
        names = self._posterior.names
        if isinstance(prob, str) and prob in names:
            raise ValueError(f'summary gives every term. For one, add .query("term == {prob!r}").')
        fit = self._posterior
        chosen = choose(fit, prob, intervals, cluster, hac_lags, uniform)
        mixing = np.full((3, *fit.estimates.shape), np.nan)
        mixing[:, ~fit.reached] = fit.diagnostics.ess_bulk, fit.ess_tail, fit.diagnostics.r_hat
        return chosen.table(
            {
                "tau": np.repeat(self._quantiles, len(names)),
                "term": names * len(self._quantiles),
                **chosen.of_coefficients(),
                **dict(zip(("ess_bulk", "ess_tail", "r_hat"), mixing, strict=True)),
            },
            note=reports.collinear_terms(fit),
        )

    def table(
        self,
        terms: str | Sequence[str] | None = None,
        quantiles: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        stars: bool = False,
        prob: float | None = None,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> regression_table.RegressionTable:
        """A table for a paper, with terms down and levels across. `jqvp.table` takes several fits.

        Args:
            terms: The terms or source columns to show, in order. By default all, and the intercept.
            quantiles: The fitted levels to show. By default those nearest to 0.1, 0.25, 0.5, 0.75
                and 0.9.
            labels: What to show in place of a term's name, or the response's.
            digits: The decimals. By default each term has two digits of its least standard error.
            stars: Mark the estimates whose 90%, 95% or 99% interval excludes zero.
            prob: Show intervals with this chance, in place of standard errors.
            intervals: As for `summary`, like `cluster` and `hac_lags`.

        Examples:
            >>> table = fit.table("income", [0.1, 0.9], labels={"income": "Income"}, digits=1)
            >>> table.to_frame().loc["Income"].tolist()
            ['0.4', '0.7']
        """
        return regression_table.build(
            [regression_table.Entry(None, self, self._posterior)],
            terms,
            quantiles,
            labels=labels,
            digits=digits,
            stars=stars,
            prob=prob,
            intervals=intervals,
            cluster=cluster,
            hac_lags=hac_lags,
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

        The prior shrinks these differences, except for a term in `Prior(free=[...])`. So an
        interval that includes zero is weak evidence of a constant effect, and the table says so.

        Returns:
            The columns `term estimate se lower upper`.

        Examples:
            >>> found = fit.contrast(0.9, 0.1).set_index("term")
            >>> bool(found.lower["income"] > 0)  # the slope rises with the level
            True
        """
        chosen = choose(self._posterior, prob, intervals, cluster, hac_lags)
        first, second = (checks.level_position(self._quantiles, t) for t in (tau, reference))
        if first == second:
            raise ValueError(f"A contrast needs two different levels, but both are {tau}.")
        columns = {"term": self._posterior.names, **chosen.of_contrast(first, second)}
        return chosen.table(columns, note=reports.shrunk_contrasts(self._posterior))

    def effects(
        self,
        variable: str,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """The average marginal effect of a covariate at each level, through all its terms.

        It is the derivative of the fitted quantile, averaged over the fit's rows by their weights.
        For a category, or a column with two values, it is each value's difference from the base.

        Args:
            variable: A column of the table.
            at: Set columns first, such as `{"exper": [2, 10]}`. Each combination gets its rows.
            by: Average within the groups of one or more columns, whether covariates or not.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.

        Returns:
            The columns `tau term`, then `contrast` for differences, those of `at` and `by`, and
            `estimate se lower upper`.

        Examples:
            >>> list(fit.effects("income", at={"income": [500, 2000]}))
            ['tau', 'term', 'income', 'estimate', 'se', 'lower', 'upper']
        """
        chosen = choose(self._posterior, prob, intervals, cluster, hac_lags)
        return effects.table(chosen, variable, at, by)

    def estimate(
        self,
        function: Callable[[pd.DataFrame], Any],
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """The posterior mean of any function of the coefficients, with its interval.

        Args:
            function: It is given each draw as `to_frame` gives the estimates, and returns a
                number, or an array, Series, DataFrame or dict of numbers.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.

        Returns:
            The columns `estimate se lower upper`, with a row for each number, under its label.

        Examples:
            >>> ratio = fit.estimate(lambda b: b.loc[0.9, "income"] / b.loc[0.1, "income"])
            >>> ratio.lower.item() > 1
            True
        """
        chosen = choose(self._posterior, prob, intervals, cluster, hac_lags)
        return functions.table(chosen, function)

    def test(
        self,
        hypothesis: str = "constant",
        terms: str | Sequence[str] | None = None,
        *,
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """Test each term's slopes across the levels, and all the terms together.

        The prior has drawn the posterior towards these nulls, so the test refits the data with no
        prior. It is the same for every model and seed.

        Args:
            hypothesis: The null: that a slope is "constant" across the levels, or "zero",
                "nonnegative" or "nonpositive" at all of them.
            terms: By default each of the formula's terms. One such as `C(region)` stands for
                all its columns.
            cluster: As for `summary`, like `hac_lags`.

        Returns:
            The columns `term statistic p_value`, with a last row "all". A term that cannot be
            tested has NaN, with a warning that says why.

        Examples:
            >>> table = fit.test()
            >>> table.term.tolist(), bool(table.p_value.max() < 0.05)
            (['income', 'all'], True)
        """
        fit = self._posterior
        data, dependence = fit.data("A test"), assuming(fit, cluster, hac_lags).dependence
        table = run_tests(data, fit.scaling, fit.levels, dependence, hypothesis, terms)
        if untested := table.attrs["untested"]:
            warn(untested)
        return table

    def vcov(self, *, cluster: Any = None, hac_lags: int | None = None) -> pd.DataFrame:
        """The calibrated covariance of the estimates, labelled by (tau, term) as in `summary`.

        It is positive semi-definite, with the squares of that table's `se` on its diagonal.

        Examples:
            >>> np.allclose(np.diag(fit.vcov()), fit.summary().se ** 2)
            True
        """
        return functions.covariance(assuming(self._posterior, cluster, hac_lags))

    def quantile_intervals(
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

        Examples:
            >>> fit.quantile_intervals({"income": [500, 2000]}).shape
            (38, 5)
        """
        chosen = choose(self._posterior, prob, intervals, cluster, hac_lags)
        groups = self._panel and self._panel.group_effects
        X, index, *own = to_predict(self._design, self._dataset, groups, X_new)
        index = pd.RangeIndex(len(X)) if index is None else index
        found = panel_tables.shifted(chosen.of_lines(_with_ones(X)), *own)
        found |= {name: self._censor(found[name], X_new) for name in ("estimate", "lower", "upper")}
        columns = {"tau": np.tile(self._quantiles, len(X)), **found}
        return chosen.table(columns, index.repeat(len(self._quantiles)))

    def group_effects(
        self, *, prob: float = 0.9, cluster: Any = None, hac_lags: int | None = None
    ) -> pd.DataFrame:
        """The effect of each group of a panel, which shifts all its quantiles alike.

        Returns:
            The columns `term group rows estimate se lower upper`. The errors take the noise to be
            independent and equally wide in all rows.

        Examples:
            >>> t = engel.assign(town=engel.index % 20)
            >>> fit = jqvp.sample("foodexp ~ income | town", t, quantiles=3, model="independent")
            >>> fit.group_effects().shape
            (20, 7)
        """
        chosen = choose(self._posterior, prob, "calibrated", cluster, hac_lags)
        return panel_tables.group_effects(chosen)

    def split_panel(self) -> "Fit":
        """The fit corrected for short groups, which understate differences across quantiles.

        It is twice this fit less the mean of fits to the first and second half of each group's
        rows (Dhaene and Jochmans 2015). The halves follow the time where that is known, and are
        otherwise drawn from the fit's seed. Its intervals allow for all three fits.

        Examples:
            >>> t = engel.assign(town=engel.index % 20)
            >>> fit = jqvp.sample("foodexp ~ income | town", t, quantiles=3, model="independent")
            >>> fit.split_panel().contrast(0.75, 0.25).shape
            (2, 5)
        """
        from jqvp.engines.gibbs.driver import run_halves

        old = self._posterior
        if old.run.halves:
            raise ValueError("This fit has the split-panel correction already.")
        data = halved(old.data("The split-panel correction"), old.run.keys[0])
        run = run_halves(data, old.scaling, old.settings, old.run)
        fit = Fit.of(replace(old, source=data, run=run))
        # The halves may mix more slowly than the whole did.
        most = old.settings.draws or min(10 * run.length, old.settings.max_draws or np.inf)
        while self.converged and not fit.converged and (length := fit.alpha.shape[1]) < most:
            fit = fit.extend(int(min(length // 4 + 1, most - length)))
        if not fit.converged:
            warn(reports.convergence(fit.posterior), ConvergenceWarning)
        return fit

    def savs(self) -> SparseFit:
        """Set small effects and small variation to exactly zero in each draw.

        This is signal-adaptive variable selection, for the models "asis" and "noncentred".

        Examples:
            >>> bool(fit.savs().inclusion.has_effect["income"] > 0.9)
            True
        """
        return SparseFit(self._posterior)

    def noncrossing(self, X_new: Any = None) -> NoncrossingFit:
        """Keep only the draws whose lines do not cross on the given rows.

        Examples:
            >>> rows = {"income": [900]}
            >>> fit.noncrossing(rows).crossing(rows)
            0.0
        """
        X, _ = self._rows(X_new)
        require_complete(X, "The check for crossing")
        weights = self._weights(X_new)
        X = X if weights is None else X[weights > 0]
        return NoncrossingFit(self, self._posterior.draws, X)

    def extend(self, draws: int) -> "Fit":
        """A new fit with `draws` more draws in each chain, going on from where this one stopped.

        Examples:
            >>> fit.extend(100).alpha.shape[1] - fit.alpha.shape[1]
            100
        """
        from jqvp.engines.gibbs.driver import extend_run

        draws, old = arguments.count("draws", draws), self._posterior
        run = extend_run(old.data("Sampling further"), old.scaling, old.settings, old.run, draws)
        fit = Fit.of(replace(old, run=run))
        if run.interrupted:
            warn(reports.convergence(fit.posterior), ConvergenceWarning)
        return fit

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
        label: str | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw each coefficient across the quantiles with its band, and return the array of axes.

        Args:
            terms: The terms or source columns to show. By default all, and the intercept.
            prob: As for `summary`, like `intervals`, `cluster`, `hac_lags` and `uniform`.
            label: A name for the legend, to tell apart fits that share their axes.
            ax: One matplotlib axes for each panel. By default a new figure.

        Examples:
            >>> [ax.get_title() for ax in fit.plot(uniform=True)]
            ['Intercept', 'income']
        """
        chosen, shown = (
            choose(self._posterior, prob, intervals, cluster, hac_lags, uniform),
            self._columns(terms),
        )
        found = chosen.of_coefficients()
        band = plots.Band(found["lower"][:, shown], found["upper"][:, shown], chosen.label)
        return plots.profiles(self.to_frame().iloc[:, shown], band, label, ax)

    def plot_fitted(
        self,
        over: str | None = None,
        *,
        quantiles: Any = None,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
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
            at: Values for other covariates, such as `{"age": [30, 50]}`: a set of lines for each.
            by: One or more covariates, with a set of lines for each of their values.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.
            ax: The matplotlib axes. By default a new figure.

        Examples:
            >>> len(fit.plot_fitted("income", quantiles=[0.1, 0.9]).lines)
            2
        """
        chosen = choose(self._posterior, prob, intervals, cluster, hac_lags)

        def band(X: np.ndarray) -> plots.Band:
            found = chosen.of_lines(_with_ones(X))
            return plots.Band(found["lower"], found["upper"], chosen.label)

        data = self._plotted()
        return fitted_plot.draw(data, self.to_frame(), over, quantiles, at, by, band, ax)

    def to_arviz(self) -> Any:
        """The draws, in the form that the installed ArviZ takes, with dimensions `tau` and `term`.

        ArviZ's intervals are raw posterior ones. Use it for diagnostics, and `summary` to report.

        Examples:
            >>> fit.to_arviz().posterior["beta"].dims
            ('chain', 'draw', 'tau', 'term')
        """
        from jqvp.results.arviz_export import to_arviz

        return to_arviz(self._posterior)

    def save(self, path: str | PathLike[str], include_data: bool = True) -> None:
        """Write one NetCDF file for `jqvp.load`. If the write fails, an older file stays whole.

        Args:
            path: The file, usually ending in `.nc`.
            include_data: If False, leave out the rows. The loaded fit still predicts for new rows,
                and gives `summary`, `quantile_intervals` and `plot` with the fit's own `cluster` or
                `hac_lags`. It cannot extend, nor give SAVS or any other calibrated interval.

        Examples:
            >>> fit.save("engel.nc")
            >>> jqvp.load("engel.nc").terms
            ['income']
        """
        from jqvp.results import storage

        storage.write_tree(storage.fit_to_tree(self._posterior, include_data), path, kind="fit")

    def __repr__(self) -> str:
        return reports.text(self._posterior)

    def _repr_html_(self) -> str:
        return reports.html(self._posterior)


def _with_ones(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])
