"""`compare`, and its result: scores on held-out rows, with paired errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.tables import as_table
from jqvp.data.wording import choices
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.options import read_dependence
from jqvp.results.fit import Fit
from jqvp.results.prediction.scores import SCORE_NAMES
from jqvp.results.result import Result
from jqvp.results.tables.regression_table import RegressionTable
from jqvp.results.tables.reports import wrapped
from jqvp.results.tables.table import Table
from jqvp.study.comparing import tables, validation
from jqvp.study.comparing.folds import split
from jqvp.study.comparing.validation import Losses


def compare(
    fits: Mapping[Any, Result] | Sequence[Result],
    X_new: Any = None,
    y: Any = None,
    *,
    folds: Any = None,
    weights: Any = None,
    cluster: Any = None,
    hac_lags: int | None = None,
    seed: int = 0,
) -> "Comparison":
    """Score fits of one response on rows that they did not see, by default by cross-validation.

    Each fold is fitted with its fit's own options, and scaled on its own rows. Clusters are held
    out whole. In a time series, which `hac_lags` or an index of dates makes, the later half is cut
    into blocks, and each is predicted from the rows more than `hac_lags` periods before it.
    With group effects, each group's rows are spread over the folds.

    Args:
        fits: A dict by name, or a list. They are scored at the levels that all have.
        X_new: Held-out rows to score in place of folds. Nothing is then fitted again, so point
            estimates and fits without their data can take part.
        y: Their responses, unless `X_new` is a table that holds them.
        folds: How many, by default 5. Or a column's name, or a label for each row.
        weights: Those of `X_new`, as for `Fit.scores`. By default the column that held the fits'.
        cluster: As for `Fit.summary`, like `hac_lags`. By default, what the fits were given.
        seed: For the split.

    Examples:
        >>> lines = {x: jqvp.brw(f"foodexp ~ {x}", engel[:200]) for x in ("1", "income")}
        >>> jqvp.compare(lines, engel[200:]).best()
        'income'
    """
    named = tables.named(fits)
    if len(named) < 2:
        raise ValueError("compare needs two fits or more. For one, use fit.scores(new_rows).")
    if X_new is not None:
        if folds is not None:
            raise ValueError("Give held-out rows or folds=, but not both.")
        losses = validation.on_rows(named, X_new, y, weights)
        dependence = _of_new_rows(named, X_new, losses, cluster, hac_lags)
        return Comparison(named, losses, dependence, "on the rows given")
    if y is not None:
        raise ValueError("y holds the responses of X_new. Give those rows too.")
    if weights is not None:
        raise ValueError("weights is for the rows of X_new. Folds take the weights of the fits.")
    sampled, data = _on_one_sample(named)
    if cluster is None and hac_lags is None:
        dependence = _shared_dependence(sampled)
    else:
        dependence = read_dependence(data, cluster, hac_lags)
    panels = [fit.dataset.panel for fit in sampled.values() if fit.dataset and fit.dataset.panel]
    groups = [codes for panel in panels for codes in panel.codes]
    chosen = split(data, 5 if folds is None else folds, dependence, cluster is None, seed, groups)
    losses = validation.in_folds(sampled, data, chosen)
    return Comparison(named, losses, dependence, f"in {chosen.label}")


class Comparison:
    """The losses of several fits on the same held-out rows. Made by `jqvp.compare`.

    Examples:
        >>> rest = jqvp.brw("foodexp ~ income", engel[:200], quantiles=9)
        >>> flat = jqvp.brw("foodexp ~ 1", engel[:200], quantiles=9)
        >>> jqvp.compare({"income": rest, "flat": flat}, engel[200:]).scores().shape
        (8, 8)
    """

    def __init__(
        self, fits: dict[str, Result], losses: Losses, dependence: Dependence, how: str
    ) -> None:
        self._fits, self._losses, self._how = fits, losses, how
        codes = tuple(way[losses.rows] for way in dependence.codes)
        self._dependence = replace(dependence, codes=codes)
        self._counts = losses.weights if losses.counted else np.sign(losses.weights)
        units = [len(np.unique(way[losses.weights > 0])) / (dependence.lags + 1) for way in codes]
        self._units = min(units, default=self._counts.sum())
        if self._units < 2:
            raise ValueError("The held-out rows are too few for a standard error. Give more.")

    def scores(self, *, baseline: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Each fit's mean loss, under the weightings of `Fit.scores`. Lower is better.

        Args:
            baseline: The fit that differences are taken from. By default the first.
            prob: The chance that an interval should cover.

        Returns:
            The columns `score model estimate se lower upper difference difference_se`. To tell
            fits apart use the last two, which pair the rows; `se` is mostly noise that all share.

        Examples:
            >>> lines = [jqvp.brw(f"foodexp ~ {x}", engel[:200]) for x in ("income", "1")]
            >>> flat = jqvp.compare(lines, engel[200:]).scores().iloc[1]
            >>> flat.score, flat.model, bool(flat.difference > 2 * flat.difference_se)
            ('crps', '(2)', True)
        """
        from scipy.special import stdtrit

        prob, names = arguments.probability("prob", prob), list(self._fits)
        if baseline is not None and str(baseline) not in names:
            hint = choices(str(baseline), names, "fits")
            raise ValueError(f"There is no fit {baseline!r}. {hint}")
        base, values = 0 if baseline is None else names.index(str(baseline)), self._losses.values
        estimate, se = self._means(values)
        difference, difference_se = self._means(values - values[:, base, None])
        half = se * stdtrit(self._units - 1, 0.5 + prob / 2)
        table = Table(
            {
                "score": np.repeat(SCORE_NAMES, len(names)),
                "model": names * len(SCORE_NAMES),
                "estimate": estimate,
                "se": se,
                "lower": estimate - half,
                "upper": estimate + half,
                "difference": difference,
                "difference_se": difference_se,
            }
        )
        label = f"{100 * prob:g}% intervals, {self._dependence.label}".strip(", ")
        table.columns.name = table.attrs["label"] = label
        table.attrs["note"] = f"Differences are from {names[base]!r}. Lower is better."
        return table

    def best(self, score: str = "crps") -> str:
        """The name of the fit with the least loss, however small its lead.

        Examples:
            >>> lines = {x: jqvp.brw(f"foodexp ~ {x}", engel[:200]) for x in ("1", "income")}
            >>> jqvp.compare(lines, engel[200:]).best("left")
            'income'
        """
        if score not in SCORE_NAMES:
            raise ValueError(f"There is no score {score!r}. Choose from {', '.join(SCORE_NAMES)}.")
        losses = self._losses.weights @ self._losses.values[..., SCORE_NAMES.index(score)]
        return list(self._fits)[losses.argmin()]

    def table(
        self, terms: str | Sequence[str] | None = None, quantiles: Any = None, **options: Any
    ) -> RegressionTable:
        """The coefficients side by side, as `jqvp.table` sets them.

        Examples:
            >>> lines = [jqvp.brw(f"foodexp ~ {x}", engel[:200]) for x in ("income", "1")]
            >>> jqvp.compare(lines, engel[200:]).table(quantiles=[0.5]).to_frame().shape
            (4, 2)
        """
        return tables.table(self._fits, terms, quantiles, **options)

    def __repr__(self) -> str:
        caption, cells = self._report()
        return f"{wrapped([caption])}\n{cells.to_string()}\n\n{self.table()!r}"

    def _repr_html_(self) -> str:
        caption, cells = self._report()
        return (
            f"<div><p>{escape(caption)}</p>{cells.to_html(border=0)}{self.table().to_html()}</div>"
        )

    def _report(self) -> tuple[str, pd.DataFrame]:
        names, found = list(self._fits), self.scores()
        cells = pd.DataFrame({"crps": [f"{v:.4g}" for v in found.estimate[: len(names)]]}, names)
        for score in "crps", "left", "right":
            rows = found[found.score == score]
            pairs = list(zip(rows.difference, rows.difference_se, strict=True))[1:]
            cells[f"Δ {score}"] = ["", *(f"{d:+.3g} ({se:.2g})" for d, se in pairs)]
        errors = ", ".join(filter(None, ["paired standard errors", self._dependence.label]))
        levels = self._losses.levels
        span = f"{len(levels)} levels from {levels[0]:.4g} to " if len(levels) > 1 else "the level "
        mean = "Weighted mean" if np.ptp(self._losses.weights) else "Mean"
        caption = (
            f"{mean} loss of {self._counts.sum():,.0f} held-out rows at {span}{levels[-1]:.4g}, "
            f"{self._how}. Lower is better. Δ is the difference from {names[0]!r} "
            f"({errors})."
        )
        return caption, cells

    def _means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of losses (n, fits, 4) and their errors, in the order of `scores`."""
        shares = self._losses.weights / self._losses.weights.sum()
        values = values.transpose(0, 2, 1).reshape(len(shares), -1)
        influences = shares[:, None] * (values - shares @ values)
        ways = [self._dependence]
        if len(self._dependence.codes) == 2:  # whose joint variance can be negative
            ways += [Dependence((way,)) for way in self._dependence.codes]
        variances = np.max([np.diag(w.covariance(influences, self._counts)) for w in ways], axis=0)
        return shares @ values, np.sqrt(variances * self._units / (self._units - 1))


def _on_one_sample(named: dict[str, Result]) -> tuple[dict[str, Fit], Dataset]:
    """The fits, if they can be refitted and paired, and their rows."""
    fits, samples = {}, {}
    for name, fit in named.items():
        if not isinstance(fit, Fit) or fit.dataset is None:
            raise ValueError(
                f"{name!r} cannot be fitted again to folds, as it is not from jqvp.sample or was "
                "saved without its data. Give rows to score it on: compare(fits, held_out)."
            )
        fits[name], samples[name] = fit, fit.dataset
    validation.require_one_response({name: data.y for name, data in samples.items()})
    first, *others = samples.values()
    for data in others:
        if not np.array_equal(data.weights, first.weights):
            raise ValueError("The fits weigh their rows differently. Give all the same weights.")
    return fits, next((data for data in samples.values() if data.table is not None), first)


def _shared_dependence(fits: dict[str, Fit]) -> Dependence:
    """That of the fits that have one."""
    first, *others = [
        fit.posterior.dependence for fit in fits.values() if fit.posterior.dependence.codes
    ] or [INDEPENDENT]
    if any(d.lags != first.lags or not np.array_equal(d.codes, first.codes) for d in others):
        raise ValueError(
            "The fits differ in their clusters or lags. Say which the comparison should use, "
            "with cluster= or hac_lags=."
        )
    return first


def _of_new_rows(
    fits: dict[str, Result], X_new: Any, losses: Losses, cluster: Any, hac_lags: int | None
) -> Dependence:
    """The fits' lags carry over to new rows, but their clusters must be named again."""
    if cluster is None and hac_lags is None:
        own = [fit.posterior.dependence for fit in fits.values() if isinstance(fit, Fit)]
        if any(dependence.codes and not dependence.lags for dependence in own):
            raise ValueError(
                "The fits are clustered, so name the clusters of the held-out rows with cluster=, "
                "or pass cluster=False if these are independent."
            )
        hac_lags = max((dependence.lags for dependence in own), default=0)
    table, design = as_table(X_new), next(iter(fits.values())).design
    count, design = len(losses.rows), replace(design, indexed=table is not None)
    index = pd.RangeIndex(count) if table is None else table.index
    y, X = np.ones(count), np.empty((count, 0))
    rows = Dataset(y, X, losses.weights, "sampling", index, design, table=table)
    return read_dependence(rows, cluster, hac_lags)
