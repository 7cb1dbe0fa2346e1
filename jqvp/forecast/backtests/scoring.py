"""The result of `jqvp.backtest`: forecasts beside their outcomes, and their scores."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.wording import choices, listed
from jqvp.errors import ConvergenceWarning, DataWarning
from jqvp.forecast.backtests import evaluation
from jqvp.forecast.backtests.forecasters import Exercise
from jqvp.forecast.backtests.shortfall import LowerTails, basel_zone
from jqvp.forecast.var import plots
from jqvp.forecast.var.forecast import Names, chosen_series
from jqvp.results import checks
from jqvp.results.figures.plots import plain, shade
from jqvp.results.prediction import distribution
from jqvp.results.prediction.scores import SCORE_NAMES, pinball, weighted_scores
from jqvp.results.tables.table import Table

_KEYS = ["model", "variable", "horizon"]
_TOO_FEW = "Errors and tests are NaN where fewer than four of the forecasts do not overlap."


class _Whole(Table):
    """A table that prints every column, lest a terminal show the errors and hide the scores."""

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", None):
            return super().__repr__()


class _Record(NamedTuple):
    """One model's forecasts (window, level) of one series at one horizon, oldest first."""

    origins: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    levels: np.ndarray
    overlap: int
    depths: np.ndarray

    @property
    def hits(self) -> np.ndarray:
        return self.outcomes[:, None] <= self.values

    @property
    def losses(self) -> np.ndarray:
        return pinball(self.outcomes, self.values, self.levels)

    def tails(self, level: int, key: tuple) -> LowerTails:
        """Those of the forecasts, if their shortfalls at the level in this position are losses."""
        tails = LowerTails.of(self.values, self.levels, self.depths)
        if count := np.count_nonzero(tails.shortfalls(self.levels[level]) >= 0):
            raise ValueError(
                f"This test and score divide by the shortfall, so they are for returns, whose "
                f"shortfall is below zero. That of {key[0]!r} for {key[1]!r} is not, in {count:,} "
                "windows. Choose a lower level, or take a constant off the series."
            )
        return tails

    def null(self) -> evaluation.Null | None:
        """What true quantiles would give, if there are enough forecasts for a test."""
        if not evaluation.testable(len(self.origins), self.overlap):
            return None
        places = self.outcomes - self.values[:, 0]
        if len(self.levels) > 1:
            places = distribution.cdf(self.values, self.levels, self.outcomes)
        return evaluation.Null(places, self.levels, self.overlap)


class Backtest:
    """Out-of-sample forecasts of one or more models. Made by either form's `backtest`.

    A window's `origin` is its last date. A window in which any model failed is left out of all
    models' scores, so that they stay comparable. Every error and test allows for the periods that
    forecasts more than a step ahead share.

    Examples:
        >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
        >>> jqvp.backtest(macro, model="brw", quantiles=5, step=50).scores().variable.tolist()
        ['gdp_growth', 'infl']
    """

    def __init__(self, plan: Exercise, forecasts: pd.DataFrame, step: int) -> None:
        self._series, self._window, self._step = plan.series, plan.window, step
        self._targets, self._average = list(plan.series.names[: plan.targets]), plan.average
        outcomes = np.stack([plan.series.outcomes(h, plan.average) for h in plan.horizons])
        place = (
            np.searchsorted(plan.horizons, forecasts["horizon"]),
            forecasts["origin"],
            pd.Index(plan.series.names).get_indexer(forecasts["variable"]),
        )
        self._forecasts = forecasts.assign(outcome=outcomes[place])
        self._levels = np.unique(forecasts["tau"])
        self._models = list(forecasts["model"].unique())

    @property
    def windows(self) -> pd.DataFrame:
        """One row for each model and window: `model origin converged r_hat ess_bulk error`.

        R-hat and ESS are the worst over a window's fits, and NaN for BRW and benchmarks.
        """
        table = self._forecasts.drop_duplicates(["model", "origin"], ignore_index=True)
        table = table[["model", "origin", "converged", "r_hat", "ess_bulk", "error"]]
        return Table(table).assign(origin=self._dates(table["origin"]))

    def to_frame(self) -> pd.DataFrame:
        """Every forecast quantile: `model origin variable horizon date tau value outcome`.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
            >>> result = jqvp.backtest(macro, model="brw", quantiles=5, step=10)
            >>> result.to_frame().shape
            (110, 8)
        """
        table = self._forecasts
        dates = self._dates(table["origin"] + table["horizon"])
        table = table.assign(origin=self._dates(table["origin"]), date=dates)
        return table[["model", "origin", "variable", "horizon", "date", "tau", "value", "outcome"]]

    def scores(
        self,
        *,
        baseline: str | None = None,
        by_horizon: bool = True,
    ) -> pd.DataFrame:
        """The mean pinball loss under four weightings of the levels. Lower is better.

        Args:
            baseline: Divide by this model's scores.
            by_horizon: If False, average over the horizons too.

        Returns:
            The columns `model variable horizon windows crps centre left right`, and their standard
            errors, `crps_se` and so on. `crps` has weight 1, and is half the usual CRPS; the others
            have τ(1 − τ), (1 − τ)² and τ². The error of a ratio is paired.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
            >>> result = jqvp.backtest(macro, model="brw", quantiles=5, step=10)
            >>> result.scores(baseline="brw")["crps"].tolist()
            [1.0, 1.0]
        """
        if baseline is not None:
            self._require_model(baseline, "The baseline")
        keys = _KEYS if arguments.flag("by_horizon", by_horizon) else _KEYS[:2]
        groups: dict[tuple, list[_Record]] = {}
        for key, record in self._records():
            groups.setdefault(key[: len(keys)], []).append(record)
        rows = []
        for key, records in groups.items():
            sums, counts = _sums_by_origin(records)
            below = counts if baseline is None else _sums_by_origin(groups[baseline, *key[1:]])[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = sums.sum(axis=0) / below.sum(axis=0)
                influences = (sums - ratios * below) / below.mean(axis=0)
            errors = [evaluation.mean_over_time(x, records[-1].overlap).se for x in influences.T]
            rows.append((*key, len(sums), *ratios, *errors))
        columns = [*keys, "windows", *SCORE_NAMES, *(f"{name}_se" for name in SCORE_NAMES)]
        return self._table(rows, columns)

    def compare(
        self,
        a: str,
        b: str,
        *,
        score: str | float = "crps",
        tau: float | None = None,
        prob: float = 0.9,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """Diebold and Mariano's test that two models score alike. Below zero, `a` does better.

        Args:
            a: A model's label, like `b`.
            score: One of those of `scores`; or a level, for its own pinball loss; or "shortfall",
                for Fissler and Ziegel's joint score of a quantile and the shortfall below it.
            tau: The level of that quantile.
            prob: The chance that an interval should cover.
            hac_lags: Newey–West's lags, in windows. By default 1.3√windows − 1, and two more for
                each later forecast that one overlaps.

        Returns:
            The columns `variable horizon windows estimate se lower upper statistic p_value`, for
            the score of `a` less that of `b`. The test is two-sided, with Harvey's correction.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["infl"]]
            >>> result = jqvp.backtest(macro, models=["brw", "historical"], quantiles=5, step=10)
            >>> list(result.compare("brw", "historical"))[-2:]
            ['statistic', 'p_value']
        """
        self._require_model(a, "a =")
        self._require_model(b, "b =")
        if a == b:
            raise ValueError(f"A comparison needs two different models, but both are {a!r}.")
        prob = arguments.probability("prob", prob)
        lags = None if hac_lags is None else arguments.count("hac_lags", hac_lags, 0)
        losses, records, rows = _scoring(self._levels, score, tau), dict(self._records()), []
        for (model, *key), record in records.items():
            if model != a:
                continue
            gaps = losses(record, (a, *key)) - losses(records[b, *key], (b, *key))
            if lags is not None and not evaluation.testable(len(gaps), lags):
                raise ValueError(
                    f"A standard error cannot be estimated from {lags} lags in {len(gaps)} "
                    "windows. Use fewer lags."
                )
            gap = evaluation.mean_over_time(gaps, record.overlap, lags)
            test = gap.statistic, gap.p_value
            rows.append((*key, len(gaps), gap.estimate, gap.se, *gap.interval(prob), *test))
        columns = ["windows", "estimate", "se", "lower", "upper", "statistic", "p_value"]
        loss = f"The {score} score" if isinstance(score, str) else f"The loss at {score:g}"
        loss += "" if tau is None else f" at {tau:g}"
        label = f"{loss} of {a!r} less that of {b!r}, with {100 * prob:g}% intervals"
        return self._table(rows, [*_KEYS[1:], *columns], label)

    def pit(self) -> pd.DataFrame:
        """Each forecast's chance of a value at or below its outcome. Right forecasts give U(0, 1).

        Returns:
            The columns `model origin variable horizon date pit`. Between its levels a forecast is
            interpolated as in `Fit.cdf`, and beyond them its outermost segments go on.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["infl"]]
            >>> result = jqvp.backtest(macro, model="historical")
            >>> bool(result.pit()["pit"].between(0, 1).all())
            True
        """
        distribution.require_reach(self._levels, distribution.WHOLE, "A PIT")
        count, rows = len(self._levels), self.to_frame().loc[self._scored().index]
        values, table = rows["value"].to_numpy().reshape(-1, count), rows.iloc[::count]
        pits = distribution.cdf(values, self._levels, table["outcome"].to_numpy())
        table = table[["model", "origin", "variable", "horizon", "date"]].assign(pit=pits)
        return self._table(table.reset_index(drop=True), list(table))

    def uniformity(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Test that the PITs are uniform, and so that all the quantiles are right on average.

        Returns:
            The columns `model variable horizon windows statistic band p_value`. The statistic is
            the largest gap between a level and the share of outcomes at or below its quantile.
            That of true quantiles stays within `band` with the chance `prob`.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["infl"]]
            >>> result = jqvp.backtest(macro, model="historical")
            >>> result.uniformity()["p_value"].item() < 0.01  # inflation has fallen since 1984
            True
        """
        prob, rows = arguments.probability("prob", prob), []
        for key, record in self._records():
            gap, p_value, band = _uniformity(record, prob)
            rows.append((*key, len(record.origins), gap, band, p_value))
        return self._table(rows, [*_KEYS, "windows", "statistic", "band", "p_value"])

    def coverage(self, quantiles: float | Sequence[float] | None = None) -> pd.DataFrame:
        """How often the outcome was at or below each quantile, and two tests of those hits.

        Kupiec's test asks whether their rate is τ. Engle and Manganelli's dynamic quantile test
        also asks whether the forecast itself, or the last hit known at the time, foretold them.

        Args:
            quantiles: Some of the levels. By default all.

        Returns:
            The columns `model variable horizon tau windows hits rate`, and each test's statistic
            and p-value: `kupiec kupiec_p_value dq dq_p_value`. With 250 or more
            consecutive forecasts of the 1% level one step ahead, `basel` has the zone of the last
            250: green up to 4 hits, yellow up to 9, and then red.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["infl"]]
            >>> result = jqvp.backtest(macro, model="historical")
            >>> result.coverage(0.95)[["windows", "hits"]].to_numpy().tolist()
            [[101, 101]]
        """
        chosen = chosen_levels(self._levels, self._levels if quantiles is None else quantiles)
        rows = []
        for key, record in self._records():
            null = record.null()
            for level in chosen:
                hits, tests = record.hits[:, level], [np.nan] * 4
                if null is not None:
                    dynamic = null.dynamic_quantile(hits, record.values[:, level], level)
                    tests = [*null.kupiec(hits, level), *dynamic]
                tau = self._levels[level]
                daily = np.isclose(tau, 0.01) and key[2] == self._step == 1
                zone = basel_zone(hits) if daily else ""
                rows.append((*key, tau, len(hits), hits.sum(), hits.mean(), *tests, zone))
        columns = ["tau", "windows", "hits", "rate", "kupiec", "kupiec_p_value", "dq", "dq_p_value"]
        table = self._table(rows, [*_KEYS, *columns, "basel"])
        return table if any(table["basel"]) else table.drop(columns="basel")

    def shortfall(self, tau: float = 0.025) -> pd.DataFrame:
        """Acerbi and Székely's test that the losses below a quantile were not understated.

        Args:
            tau: One of the levels.

        Returns:
            The columns `model variable horizon tau windows hits`; the mean `forecast` of the
            shortfall on the days of the hits, and the mean `outcome` there; `statistic p_value`.
            The statistic is Z₂, the mean of y·hit/(τ·shortfall) less 1, and the test is one-sided.

        Examples:
            >>> change = jqvp.datasets.us_macro()[["infl"]].diff().dropna()
            >>> result = jqvp.backtest(change, model="historical")
            >>> list(result.shortfall(0.1))[-4:]
            ['forecast', 'outcome', 'statistic', 'p_value']
        """
        level, rows = checks.level_position(self._levels, tau), []
        for key, record in self._records():
            tails, hits, null = record.tails(level, key), record.hits[:, level], record.null()
            test: tuple[float, ...] = (np.nan, np.nan)
            if null is not None:
                test = evaluation.judged(tails.acerbi_szekely(record.outcomes, level, null.ranks))
            at_hits = tails.shortfalls(self._levels[level])[hits], record.outcomes[hits]
            means = (own.mean() if hits.any() else np.nan for own in at_hits)
            rows.append((*key, self._levels[level], len(hits), hits.sum(), *means, *test))
        columns = ["tau", "windows", "hits", "forecast", "outcome", "statistic", "p_value"]
        return self._table(rows, [*_KEYS, *columns])

    def plot(
        self,
        variables: Names = None,
        *,
        horizon: int | None = None,
        prob: float = 0.9,
        ax: Any = None,
    ) -> Any:
        """Draw the distribution function of the PITs, with a band; return the array of axes.

        At each level, that is the share of outcomes at or below the forecast quantile.

        Args:
            variables: The series to show. By default all.
            horizon: By default the shortest.
            prob: The chance that true quantiles stay in the band at all levels at once. Where the
                models' bands differ, the widest is drawn; `uniformity` gives each.
            ax: One matplotlib axes for each series. By default a new figure.

        Examples:
            >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
            >>> result = jqvp.backtest(macro, model="brw", quantiles=5, step=10)
            >>> axes = result.plot("gdp_growth")
        """
        prob, records = arguments.probability("prob", prob), dict(self._records())
        horizons = sorted({key[2] for key in records})
        horizon = horizons[0] if horizon is None else arguments.count("horizon", horizon)
        if horizon not in horizons:
            raise ValueError(f"The backtest has the horizons {listed(horizons)}, not {horizon}.")
        names = self._chosen(variables)
        axes = plots.panels(len(names), ax, (4.2, 3.8))
        for name, panel in zip(names, axes, strict=True):
            shown = {model: records[model, name, horizon] for model in self._models}
            band = np.max([_uniformity(record, prob)[2] for record in shown.values()])
            if np.isfinite(band):
                ends = np.array([0, 0.5, 1])
                label = f"{100 * prob:g}% band for true quantiles"
                shade(panel, ends, ends - band, ends + band, "0.5", label)
            panel.plot([0, 1], [0, 1], color="0.4", linewidth=0.8)
            for model, record in shown.items():
                shares = record.hits.mean(axis=0)
                panel.plot(self._levels, shares, "o-", markersize=3, label=plain(model))
            panel.set(xlim=(0, 1), ylim=(0, 1), xlabel="quantile level τ")
            panel.set_ylabel("share of outcomes at or below it")
            ahead = self._series.timeline.ahead(horizon, self._average)
            panel.set_title(plain(f"{name}, {ahead}"), fontsize="medium")
        plots.legend(axes, own_figure=ax is None)
        return axes

    def __repr__(self) -> str:
        origins, timeline = self._forecasts["origin"], self._series.timeline
        kind = f"rolling windows of {self._window} rows" if self._window else "expanding windows"
        lines = [
            f"Backtest of {origins.nunique()} {kind}, ending from {timeline.label(origins.min())} "
            f"to {timeline.label(origins.max())}{timeline.order}",
            *(message for message, _ in self._troubles()),
        ]
        if self._usable().any():
            scores = self.scores().set_index(["variable", "model", "horizon"])["crps"].unstack()
            scores = scores.loc[pd.MultiIndex.from_product([self._targets, self._models])]
            lines.append("CRPS (mean pinball loss; lower is better):")
            scores.attrs.clear()
            lines.append(scores.to_string(float_format="{:.4g}".format, max_cols=12))
            lines.append("See scores(), compare(), coverage(), pit() and plot().")
        return "\n".join(lines)

    def _records(self) -> Iterator[tuple[tuple, _Record]]:
        count = len(self._levels)
        for key, rows in self._scored().groupby(_KEYS, sort=False):
            by_window = rows[::count].reindex(columns=["origin", "outcome", "depth"])
            origins, outcomes, depths = (column.to_numpy() for _, column in by_window.items())
            values, overlap = (
                rows["value"].to_numpy().reshape(-1, count),
                (key[2] - 1) // self._step,
            )
            yield key, _Record(origins, values, outcomes, self._levels, overlap, depths)

    def _table(self, rows: Any, columns: list[str], label: str = "") -> pd.DataFrame:
        table = _Whole(rows, columns=columns)
        if label:
            table.columns.name = table.attrs["label"] = label
        errors = table.filter(regex="se$|p_value$")
        if notes := [
            *filter(None, [self._failures(), _TOO_FEW * bool(errors.isna().any(axis=None))])
        ]:
            table.attrs["note"] = "\n".join(notes)
        return table

    def _require_model(self, label: Any, what: str) -> None:
        if not isinstance(label, str) or label not in self._models:
            raise ValueError(
                f"{what} {label!r} is not a model of this backtest. "
                f"{choices(str(label), self._models, 'models')}"
            )

    def _chosen(self, variables: Names) -> list[str]:
        if variables is None:
            return self._targets
        names = [self._series.names[j] for j in chosen_series(self._series, variables)]
        if others := [name for name in names if name not in self._targets]:
            raise ValueError(f"This backtest forecasts {listed(self._targets)}, not {others[0]!r}.")
        return names

    def _dates(self, rows: pd.Series) -> pd.Index:
        return self._series.timeline.index[rows.to_numpy()]

    def _usable(self) -> pd.Series:
        table = self._forecasts
        return ~table["origin"].isin(table.loc[table["error"] != "", "origin"].unique())

    def _scored(self) -> pd.DataFrame:
        usable = self._usable()
        if not usable.any():
            raise ValueError(f"There is nothing to score. {self._failures()}")
        return self._forecasts[usable]

    def _failures(self) -> str:
        return self._remark("error", "failed and are left out of all scores; see .windows")

    def _remark(self, column: str, what: str) -> str:
        """How many windows have a text in this column, which an older folder may lack."""
        table = self._forecasts
        marked = table[table[column].fillna("") != ""] if column in table else table[:0]
        if marked.empty:
            return ""
        first = marked.iloc[0]
        return (
            f"{marked['origin'].nunique()} of {table['origin'].nunique()} windows {what}. The "
            f"first, of {first['model']!r} up to {self._series.timeline.label(first['origin'])}: "
            f"{first[column]}"
        )

    def _troubles(self) -> list[tuple[str, type[Warning]]]:
        remarks = self._failures(), self._remark("note", "drew warnings")
        found: list[tuple[str, type[Warning]]] = [(text, DataWarning) for text in remarks if text]
        windows = self.windows
        unsettled = windows[(windows["error"] == "") & ~windows["converged"]]
        if len(unsettled):
            message = (
                f"{len(unsettled)} of {len(windows)} fits did not converge (R-hat up to "
                f"{unsettled['r_hat'].max():.3f}). They are scored all the same; see .windows."
            )
            found.append((message, ConvergenceWarning))
        return found


def chosen_levels(levels: np.ndarray, quantiles: Any) -> list[int]:
    """The positions, ascending, of one or more of the fitted levels."""
    wanted = [quantiles] if np.ndim(quantiles) == 0 else list(quantiles)
    if not wanted:
        raise ValueError("quantiles is empty. Name some levels, or leave it out.")
    return sorted({checks.level_position(levels, tau) for tau in wanted})


def _scoring(levels: np.ndarray, score: Any, tau: Any) -> Callable[[_Record, tuple], np.ndarray]:
    """Each forecast's loss, as `compare` was asked for it."""
    names = (*SCORE_NAMES, "shortfall")
    if not isinstance(score, Real) and not (isinstance(score, str) and score in names):
        raise ValueError(f"score must be a level or one of {listed(names)}: {score!r}.")
    if (score == "shortfall") != (tau is not None):
        raise ValueError("score='shortfall' takes its level as tau=, and no other score does.")
    if tau is not None:
        level = checks.level_position(levels, tau)
        return lambda record, key: record.tails(level, key).fissler_ziegel(record.outcomes, level)
    if isinstance(score, Real):
        weights = np.eye(len(levels))[checks.level_position(levels, score)]
    else:
        weights = weighted_scores(np.eye(len(levels)), levels)[score]
    return lambda record, _: record.losses @ weights


def _sums_by_origin(records: list[_Record]) -> tuple[np.ndarray, np.ndarray]:
    """The four scores (window, 4) added over some horizons, and how many each window has."""
    origins = records[0].origins  # the shortest horizon has them all
    sums, counts = np.zeros((len(origins), len(SCORE_NAMES))), np.zeros((len(origins), 1))
    for record in records:
        rows = np.searchsorted(origins, record.origins)
        sums[rows] += np.column_stack([*weighted_scores(record.losses, record.levels).values()])
        counts[rows] += 1
    return sums, counts


def _uniformity(record: _Record, prob: float) -> tuple[float, float, float]:
    null = record.null()
    return (np.nan,) * 3 if null is None else null.uniformity(record.hits, prob)
