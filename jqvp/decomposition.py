"""`decompose`: the gap between two groups' quantiles, by composition and by structure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.formula import crossed_with
from jqvp.data.tables import as_table, require_columns
from jqvp.data.weights import standardised, weighted_quantile
from jqvp.data.wording import listed
from jqvp.errors import warn
from jqvp.results import shrinkage
from jqvp.results.estimands import covariates, population
from jqvp.results.figures import plots
from jqvp.results.fit import Fit
from jqvp.results.intervals import Columns, Intervals, choose
from jqvp.results.tables import regression_table, reports
from jqvp.sampling import approximate, sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARTS = ("total", "composition", "structure")
# The share of the other group that may lie outside the base's rows, beyond what chance puts there.
_MOST_OUTSIDE = 0.05


def decompose(
    formula: str,
    table: Any,
    group: str,
    *,
    base: Any = None,
    engine: str = "approximate",
    **options: Any,
) -> "Decomposition":
    """Split the gap between two groups at each quantile of the response.

    Each group gets lines of its own. *Composition* is the gap that would be left if the other group
    kept its covariates and had the base group's lines. *Structure* is the rest.

    Args:
        formula: The response and the covariates, without the group.
        table: The rows of both groups.
        group: The column that tells them apart.
        base: Its value in the group that the gap is measured from. By default the first.
        engine: "approximate", or "gibbs" for the exact sampler, whose model is then "independent".
        **options: Those of `jqvp.approximate` or `jqvp.sample`, such as `quantiles`,
            `sampling_weights` and `cluster`.

    Examples:
        >>> halves = engel.assign(late=engel.index % 2)
        >>> gap = jqvp.decompose("foodexp ~ income", halves, "late", quantiles=9)
        >>> gap.summary().part.unique().tolist()
        ['total', 'composition', 'structure']
    """
    if not isinstance(formula, str) or (rows := as_table(table)) is None:
        raise TypeError("decompose takes a formula, then its table, then the name of a column.")
    require_columns(rows, [group])
    _two_values(rows[group].dropna(), group, base)
    if engine not in ("approximate", "gibbs"):
        raise ValueError(f"engine must be 'approximate' or 'gibbs', not {engine!r}.")
    fitting: Any = approximate if engine == "approximate" else sample
    options = ({} if engine == "approximate" else {"model": "independent"}) | options
    return Decomposition(fitting(crossed_with(formula, group), rows, **options), group, base)


class Decomposition:
    """A gap between two groups, at the levels of its `fit`. Made by `jqvp.decompose`.

    Its estimates are debiased, and their errors allow for the rows being a sample.

    Attributes:
        fit: The one regression, in which every term is crossed with the group.
        raw: The gap between the groups' own quantiles, by level. The total should be near it.

    Examples:
        >>> gap = jqvp.decompose("foodexp ~ income", engel.assign(g=engel.index % 2), "g")
        >>> gap.raw.index.name, gap.fit.terms
        ('tau', ['C(g)[T.1]', 'income', 'C(g)[T.1]:income'])
    """

    def __init__(self, fit: Fit, group: str, base: Any) -> None:
        self.fit, own = fit, fit.posterior
        data = own.data("A decomposition")
        rows = covariates.table_of(data)
        first, second = _two_values(rows[group][data.weights > 0], group, base)
        self._name = f"{group} = {covariates.shown(second)} less {covariates.shown(first)}"
        of_base, of_other = (
            data.weights * (rows[group] == v).to_numpy(bool) for v in (first, second)
        )
        X = _as_base(data, group, first, of_other > 0)
        self._notes = [*filter(None, [_overlap(data, X, of_base, of_other, group, first)])]
        for note in self._notes:
            warn(note)

        lines = self._chosen().fit
        start = population.quantiles_of(lines, data.X, of_base)
        between = population.quantiles_of(lines, X, of_other)
        end = population.quantiles_of(lines, data.X, of_other)
        self._parts = end.less(start), between.less(start), end.less(between)
        gaps = [
            weighted_quantile(data.y, of_other, tau) - weighted_quantile(data.y, of_base, tau)
            for tau in own.levels
        ]
        self.raw = pd.Series(gaps, pd.Index(own.levels, name="tau"), float, "raw")

    def summary(
        self,
        *,
        prob: float = 0.9,
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The columns `tau part estimate se lower upper`. The options are those of `Fit.summary`.

        Examples:
            >>> gap = jqvp.decompose("foodexp ~ income", engel.assign(g=engel.index % 2), "g")
            >>> gap.summary(uniform=True).shape
            (57, 6)
        """
        chosen, levels = self._chosen(prob, cluster, hac_lags, uniform), self.fit.quantiles
        found = {name: values.T for name, values in self._intervals(chosen).items()}
        columns = {"tau": levels.repeat(len(PARTS)), "part": [*PARTS] * len(levels), **found}
        return chosen.table(columns, notes=[reports.wrapped(self._remarks(chosen))])

    def table(
        self,
        quantiles: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        stars: bool = False,
        prob: float | None = None,
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> regression_table.RegressionTable:
        """A table for a paper, with parts down and levels across. The options are `Fit.table`'s.

        Examples:
            >>> gap = jqvp.decompose("foodexp ~ income", engel.assign(g=engel.index % 2), "g")
            >>> gap.table().to_frame().index[::2].tolist()
            ['Total', 'Composition', 'Structure']
        """
        chosen = self._chosen(0.9 if prob is None else prob, cluster, hac_lags)
        style = regression_table.Style.of(prob, digits, stars)
        notes = [f"The gap is {self._name}.", *self._notes]
        return regression_table.of_estimands(
            self.fit.posterior, chosen, PARTS, self._intervals, quantiles, labels, style, notes
        )

    def plot(
        self,
        *,
        prob: float = 0.9,
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each part across the levels with its band, and the raw gap.

        Examples:
            >>> gap = jqvp.decompose("foodexp ~ income", engel.assign(g=engel.index % 2), "g")
            >>> gap.plot().get_title()
            'g = 1 less 0 (90% calibrated)'
        """
        chosen, levels = self._chosen(prob, cluster, hac_lags, uniform), self.fit.quantiles
        found, ax = self._intervals(chosen), plots.single(ax, (6.4, 4.2))
        for at, (colour, style) in enumerate([("0.1", "-"), ("C0", "--"), ("C1", "-.")]):
            ax.plot(levels, found["estimate"][at], style, color=colour, label=PARTS[at])
            plots.shade(ax, levels, found["lower"][at], found["upper"][at], colour, None)
        ax.plot(levels, self.raw, "o", color="0.1", markersize=3, fillstyle="none", label="raw gap")
        ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
        response = plots.plain(self.fit.design.response)
        ax.set(xlim=(0, 1), xlabel="quantile level τ", ylabel=f"gap in {response}")
        ax.set_title(plots.plain(f"{self._name} ({chosen.label})"), fontsize="medium")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False)
        return ax

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def _chosen(
        self,
        prob: float = 0.9,
        cluster: Any = None,
        hac_lags: int | None = None,
        uniform: bool = False,
    ) -> Intervals:
        fit = self.fit.posterior
        return choose(fit, prob, "calibrated", cluster, hac_lags, uniform, fit.can_debias)

    def _intervals(self, chosen: Intervals) -> Columns:
        return population.intervals(chosen, self._parts)

    def _remarks(self, chosen: Intervals) -> list[str]:
        return [f"The gap is {self._name}.", *filter(None, [shrinkage.note(chosen)]), *self._notes]


def _two_values(column: pd.Series, group: str, base: Any) -> tuple[Any, Any]:
    """The base's, and the other's."""
    values = list(covariates.distinct(column))
    if len(values) != 2:
        raise ValueError(
            f"A gap is between two groups, and {group!r} has {len(values):,}: {listed(values)}. "
            "Keep the rows of two, or merge some."
        )
    if base is not None and base not in values:
        raise ValueError(f"base must be one of {listed(values)}, not {base!r}.")
    return (
        (values[1], values[0]) if base is not None and base == values[1] else (values[0], values[1])
    )


def _as_base(data: Dataset, group: str, base: Any, others: np.ndarray) -> np.ndarray:
    """The columns that the rows would have in the base group, if it can estimate the `others`."""
    design = data.design
    X = covariates.encode_all(
        design, covariates.with_values(covariates.table_of(data), {group: base})
    )
    missed = design.null_space.missed(np.column_stack([np.ones(len(X)), X])[others])
    if missed.any():
        raise ValueError(
            f"The groups' covariates do not overlap: {missed.any(axis=1).sum():,} rows have values "
            f"of which the group {listed([base])} says nothing. {design.null_space.reason(missed)} "
            "Merge those categories, or leave out those rows."
        )
    return X[:, : len(design.terms)]


def _overlap(
    data: Dataset, X: np.ndarray, of_base: np.ndarray, of_other: np.ndarray, group: str, base: Any
) -> str:
    """A warning, if many of the other group's rows lie where the base has none.

    That is beyond the range of a column, or at a higher leverage than any of the base's rows.
    """
    known = of_base > 0
    X = X[:, : data.design.linear]
    varying = np.flatnonzero(np.ptp(X[known], axis=0) > 0)
    own, centre, scale = standardised(X[known][:, varying], of_base[known])
    X = (X[:, varying] - centre) / scale
    leverages = np.vecdot(X @ np.linalg.pinv(own.T @ own, 1e-10, hermitian=True), X)
    beyond = (own.min(axis=0) - 1e-9 > X) | (own.max(axis=0) + 1e-9 < X)
    outside = beyond.any(axis=1) | (leverages > leverages[known].max() * (1 + 1e-9))
    share = np.average(outside, weights=of_other)
    if share <= _MOST_OUTSIDE + (1 + 2 * len(varying)) / known.sum():
        return ""
    worst = data.design.terms[varying[(of_other @ beyond).argmax()]]
    where = f", above all in {worst!r}" if (of_other @ beyond).any() else ""
    return (
        f"The groups' covariates do not overlap well: {share:.0%} of the other group lie outside "
        f"the rows with {group} = {covariates.shown(base)}{where}. For those, the split into "
        "composition and structure is an extrapolation. Keep the rows that both groups have."
    )
