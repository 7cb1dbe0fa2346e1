"""The questions about coefficients, which every result answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.levels import quantile_levels
from jqvp.engines.estimate import INTERCEPT, Point
from jqvp.engines.posterior import Posterior
from jqvp.results import checks, shrinkage
from jqvp.results.estimands import effects, functions
from jqvp.results.figures import centiles, curve_plot, fitted_plot, plots
from jqvp.results.intervals import Columns, choose, why_not_debiased
from jqvp.results.predictions import Predictions
from jqvp.results.rows import to_predict
from jqvp.results.tables import panel_tables, regression_table, reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Predictions):
    """What a `Fit` and a point estimate share. Everything is in the units of the user's data.

    Methods that give intervals share the options that `summary` describes. A point estimate has no
    intervals, and its tables have only the column `estimate`.
    """

    @property
    def converged(self) -> bool:
        """Whether every intercept and slope has R-hat ≤ 1.01 and a bulk ESS ≥ 400.

        Levels that outliers reach do not count, as their estimates do not come from the draws.

        Examples:
            >>> fit.converged
            True
        """
        return self._solution.converged

    def summary(
        self,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        *,
        uniform: bool = False,
        debiased: bool = False,
    ) -> pd.DataFrame:
        """A table with one row for each level and term.

        Args:
            prob: The chance that an interval should cover.
            intervals: "calibrated" intervals are the estimate ± t·se, and are made to cover the
                truth in repeated samples. "posterior" gives the raw spread and quantiles of the
                draws, which are too narrow for that.
            cluster: A column's name, or a label for each row. Rows with one label may be dependent.
                Two of either mean two-way clusters.
            hac_lags: For a time series, how many periods apart errors may be dependent
                (Newey–West). With neither this nor `cluster`, what `sample` was given holds;
                `cluster=False` asks for independent rows.
            uniform: Widen each term's intervals until they hold at all its levels at once.
            debiased: Take the prior's shrinkage out of the estimates. They are then noisier, and
                centred on the truth whatever its size.

        Returns:
            The columns `tau term estimate se lower upper`. Chains add `ess_bulk ess_tail r_hat`.

        Examples:
            >>> table = fit.summary(prob=0.95).query("term == 'income'")
            >>> bool((table.lower > 0).all())
            True
        """
        names = self._solution.names
        if isinstance(prob, str) and prob in names:
            raise ValueError(f'summary gives every term. For one, add .query("term == {prob!r}").')
        fit = self._solution
        chosen = choose(fit, prob, intervals, cluster, hac_lags, uniform, debiased)
        return chosen.table(
            {
                "tau": np.repeat(self._quantiles, len(names)),
                "term": names * len(self._quantiles),
                **chosen.of_coefficients(),
                **chosen.fit.mixing,
            },
            notes=[
                reports.collinear_terms(fit),
                reports.wrapped([reports.curves(fit)]),
                shrinkage.note(chosen),
                self._short_panel,
            ],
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
        debiased: bool = False,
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
            intervals: As for `summary`, like `cluster`, `hac_lags` and `debiased`.

        Examples:
            >>> table = fit.table("income", [0.1, 0.9], labels={"income": "Income"}, digits=1)
            >>> table.to_frame().loc["Income"].tolist()
            ['0.4', '0.7']
        """
        return regression_table.build(
            {None: self._solution},
            terms,
            quantiles,
            labels=labels,
            digits=digits,
            stars=stars,
            prob=prob,
            intervals=intervals,
            cluster=cluster,
            hac_lags=hac_lags,
            debiased=debiased,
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
        debiased: bool | None = None,
    ) -> pd.DataFrame:
        """Each coefficient at the level `tau` minus the same at `reference`.

        Args:
            tau: One of the fitted levels, like `reference`.
            prob: As for `summary`, like `intervals`, `cluster` and `hac_lags`.
            debiased: The prior shrinks these differences most, so by default a calibrated contrast
                is debiased. False gives the model's own, with its interval.

        Returns:
            The columns `term estimate se lower upper` and, if those are debiased, the model's own
            value in `shrunk`.

        Examples:
            >>> found = fit.contrast(0.9, 0.1).set_index("term")
            >>> bool(found.lower["income"] > 0)  # the slope rises with the level
            True
        """
        first, second = (checks.level_position(self._quantiles, t) for t in (tau, reference))
        if first == second:
            raise ValueError(f"A contrast needs two different levels, but both are {tau}.")
        fit, notes = self._solution, [self._short_panel]
        if debiased is None:
            debiased = isinstance(fit, Posterior) and intervals == "calibrated"
            if debiased and isinstance(fit, Posterior) and fit.debiased is None:
                debiased = False
                notes.append(why_not_debiased(fit))
        chosen = choose(fit, prob, intervals, cluster, hac_lags, debiased=debiased)
        columns = {"term": fit.names, **(found := chosen.of_contrast(first, second))}
        if debiased:
            own = fit.coefficients[first] - fit.coefficients[second]
            columns["shrunk"] = np.where(np.isnan(found["estimate"]), np.nan, own)
            notes.insert(0, "Debiased. The column shrunk has the model's own value.")
        elif isinstance(fit, Posterior):
            notes.insert(0, shrinkage.of_contrasts(fit))
        return chosen.table(columns, notes=notes)

    def effects(
        self,
        variable: str,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        unconditional: bool = False,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
        debiased: bool | None = None,
    ) -> pd.DataFrame:
        """The average marginal effect of a covariate at each level, through all its terms.

        It is the derivative of the fitted quantile, averaged over the fit's rows by their weights.
        For a category, or a column with two values, it is each value's difference from the base.

        Args:
            variable: A column of the table.
            at: Set columns first, such as `{"exper": [2, 10]}`. Each combination gets its rows.
            by: Average within the groups of one or more columns, whether covariates or not.
            unconditional: Give the effect on the quantiles of all the rows together, when the
                variable is shifted, or set, in every row. So at 0.9 it is about high responses,
                and not about those that are high given their covariates.
            prob: As for `summary`, like `intervals`, `cluster`, `hac_lags` and `uniform`.
            debiased: Likewise. By default unconditional effects are, if the rows are enough.

        Returns:
            The columns `tau term`, then `contrast` for differences, those of `at` and `by`, and
            `estimate se lower upper`.

        Examples:
            >>> list(fit.effects("income", at={"income": [500, 2000]}))
            ['tau', 'term', 'income', 'estimate', 'se', 'lower', 'upper']
        """
        fit, unconditional = self._solution, arguments.flag("unconditional", unconditional)
        if debiased is None:
            debiased = unconditional and isinstance(fit, Posterior) and fit.can_debias
        chosen = choose(fit, prob, intervals, cluster, hac_lags, uniform, debiased)
        return effects.table(chosen, variable, at, by, unconditional)

    def estimate(
        self,
        function: Callable[[pd.DataFrame], Any],
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        debiased: bool = False,
    ) -> pd.DataFrame:
        """The posterior mean of any function of the coefficients, with its interval.

        Args:
            function: It is given each draw as `to_frame` gives the estimates, and returns a
                number, or an array, Series, DataFrame or dict of numbers.
            prob: As for `summary`, like `intervals`, `cluster`, `hac_lags` and `debiased`.

        Returns:
            The columns `estimate se lower upper`, with a row for each number, under its label.

        Examples:
            >>> ratio = fit.estimate(lambda b: b.loc[0.9, "income"] / b.loc[0.1, "income"])
            >>> ratio.lower.item() > 1
            True
        """
        chosen = choose(self._solution, prob, intervals, cluster, hac_lags, debiased=debiased)
        return functions.table(chosen, function)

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
            estimates are those of `predict(sort=False)`, before any widening for a short panel.

        Examples:
            >>> fit.quantile_intervals({"income": [500, 2000]}).shape
            (38, 5)
        """
        chosen = choose(self._solution, prob, intervals, cluster, hac_lags)
        X, index, shift, variance, spared = to_predict(self._solution, X_new)
        index = pd.RangeIndex(len(X)) if index is None else index
        found = panel_tables.shifted(chosen.of_lines(_with_ones(X)), shift, variance, spared())
        found |= {name: self._censor(found[name], X_new) for name in found if name != "se"}
        columns = {"tau": np.tile(self._quantiles, len(X)), **found}
        return chosen.table(columns, index.repeat(len(self._quantiles)))

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        prob: float = 0.9,
        intervals: str = "calibrated",
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
        debiased: bool = False,
        label: str | None = None,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw each coefficient across the quantiles with its band, and return the array of axes.

        A term `s(x)` is drawn along x at three levels, each less its mean over the fitted rows.

        Args:
            terms: The terms or source columns to show. By default all, and the intercept.
            prob: As for `summary`, like `intervals`, `cluster`, `hac_lags`, `uniform` and
                `debiased`.
            label: A name for the legend, to tell apart fits that share their axes.
            ax: One matplotlib axes for each panel. By default a new figure.

        Examples:
            >>> [ax.get_title() for ax in fit.plot(uniform=True)]
            ['Intercept', 'income']
        """
        chosen, shown = (
            choose(self._solution, prob, intervals, cluster, hac_lags, uniform, debiased),
            self._columns(terms),
        )
        shapes = curve_plot.shapes(chosen.fit, [j - 1 for j in shown])
        shown = [j for j in shown if not any(shape.weights[:, j].any() for shape in shapes)]
        lines = Predictions(chosen.fit).to_frame()
        band = _band({k: v[:, shown] for k, v in chosen.of_coefficients().items()}, chosen.label)
        words = shrinkage.word(chosen), shrinkage.far_terms(chosen.fit, [j - 1 for j in shown])
        axes = plots.profiles(lines.iloc[:, shown], band, label, ax, *words, more=len(shapes))
        for shape, panel in zip(shapes, axes[len(shown) :], strict=True):
            curve_plot.draw(chosen, shape, label, panel)
        return axes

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
        chosen = choose(self._solution, prob, intervals, cluster, hac_lags)

        def band(X: np.ndarray) -> plots.Band | None:
            return _band(chosen.of_lines(_with_ones(X)), chosen.label)

        data = self._solution.less_effects("This plot")
        return fitted_plot.draw(data, self.to_frame(), over, quantiles, at, by, band, ax)

    def plot_centiles(
        self,
        over: str | None = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        quantiles: Any = None,
        points: bool = True,
        ax: Any = None,
    ) -> np.ndarray:
        """Draw a centile chart, whose curves are those of `predict`, and return the array of axes.

        Args:
            over: The covariate for the axis. By default that of the formula's `s(x)`.
            by: One or more covariates, with a panel for each value. By default that curve's `by`.
            at: A value for other covariates, which are otherwise at their median or commonest.
            quantiles: The levels to draw, as for `predict`. By default all the fitted ones.
            points: Whether to show the data.
            ax: One matplotlib axes for each panel. By default a new figure.

        Examples:
            >>> (panel,) = fit.plot_centiles(quantiles=[0.03, 0.5, 0.97])
            >>> [text.get_text() for text in panel.texts]
            ['3rd', '50th', '97th']
        """
        data = self._solution.less_effects("This plot")
        levels = self._quantiles if quantiles is None else quantile_levels(quantiles)
        source = self.latent() if self._design.limits else self

        def predict(rows: pd.DataFrame) -> np.ndarray:
            given = rows if self._design.labelled else rows.to_numpy()
            return np.asarray(source.predict(given, quantiles=levels))

        points = arguments.flag("points", points)
        return centiles.draw(data, predict, levels, over, by, at, points, ax)

    def save(self, path: str | PathLike[str], include_data: bool = True) -> None:
        """Write one NetCDF file for `jqvp.load`. If the write fails, an older file stays whole.

        Args:
            path: The file, usually ending in `.nc`.
            include_data: If False, leave out the rows. The loaded fit still predicts for new rows,
                and gives intervals with the fit's own `cluster` or `hac_lags`. It cannot extend,
                nor give `effects`, `test` or SAVS.

        Examples:
            >>> fit.save("engel.nc")
            >>> jqvp.load("engel.nc").terms
            ['income']
        """
        from jqvp.storage import codec, estimates

        codec.write_tree(estimates.to_tree(self._solution, include_data), path, kind="fit")

    def latent(self) -> "PointEstimate":
        """The same lines with no limits, which predict a censored response before its censoring.

        Examples:
            >>> capped = engel.assign(foodexp=engel.foodexp.clip(upper=900))
            >>> options = {"censored": (None, 900), "quantiles": 3, "model": "independent"}
            >>> fit = jqvp.sample("foodexp ~ income", capped, **options)
            >>> rich = {"income": [3000]}
            >>> fit.predict(rich)[0.5].item(), fit.latent().predict(rich)[0.5].item() > 1200
            (900.0, True)
        """
        if not self._design.limits:
            raise ValueError("latent is for a fit with censored=. This one has no limits to lift.")
        own = self._solution
        source = replace(own.source, design=replace(self._design, limits=None))
        method = "The response before censoring"
        return PointEstimate(Point(source, own.levels, own.coefficients, method, own))

    @property
    def _short_panel(self) -> str:
        own = self._solution
        return reports.wrapped([own.short_panel]) if isinstance(own, Posterior) else ""

    def _columns(self, terms: str | Sequence[str] | None) -> list[int]:
        """Positions among the intercept and the slopes."""
        if terms is None:
            return list(range(self._coefficients.shape[1]))
        columns = []
        for name in [terms] if isinstance(terms, str | int) else terms:
            columns += [0] if name == INTERCEPT else [1 + j for j in self._design.positions([name])]
        if not columns:
            raise ValueError("terms is empty. Name some, or leave it out to get all.")
        return columns


class PointEstimate(Result):
    """One line for each level. It answers like a fit, but has no intervals.

    Examples:
        >>> jqvp.brw("foodexp ~ income", engel, quantiles=[0.5]).summary().round(2)
           tau       term  estimate
        0  0.5  Intercept     81.48
        1  0.5     income      0.56
    """

    _solution: Point

    def __repr__(self) -> str:
        shown = checks.nearest_levels(self._quantiles, (0.05, 0.25, 0.5, 0.75, 0.95))
        table = self.to_frame().iloc[shown].T.rename(columns="{:.4g}".format)
        title = f"{type(self).__name__} of {self._design.response}, {len(self.quantiles)} quantiles"
        rows = table.to_string(float_format="{:.4g}".format, max_rows=40)
        return f"{title}\n{rows}\n{self._solution.method}".rstrip()


def _band(found: Columns, label: str) -> plots.Band | None:
    return plots.Band(found["lower"], found["upper"], label) if "lower" in found else None


def _with_ones(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])
