"""From whatever the user passed to one checked data set."""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.categories import warn_of_respellings
from jqvp.data.censoring import Censoring, censor, limit_columns, read_limits, row_limits
from jqvp.data.checks import complete_rows, constant_columns, refuse_infinite
from jqvp.data.columns import blanks_as_gaps, gaps_of
from jqvp.data.design import DesignSpec
from jqvp.data.estimability import NullSpace, collinear_columns
from jqvp.data.layout import layout_notes
from jqvp.data.panel import GroupColumns, Panel, group_labels, lone_rows, number_groups, set_name
from jqvp.data.sources import read_source
from jqvp.data.tables import (
    as_pandas,
    as_vector,
    named_column,
    own_index,
    require_same_index,
    shared_index,
)
from jqvp.data.time import as_time, find_time, named_time
from jqvp.data.weights import Weighting, WeightKind, checked_weights, chosen_weights, weighting_of
from jqvp.data.wording import listed, rows
from jqvp.errors import warn


class Halves(NamedTuple):
    """Whether each row of a panel is in the first half of its group, and how it was cut."""

    first: np.ndarray
    how: str


@dataclass(frozen=True, eq=False)
class Dataset:
    """Complete, finite rows in the user's units, as float64.

    Attributes:
        y: The response, (T,).
        X: The covariates, (T, K), with no intercept.
        weights: Ones if none were given. Sampling weights have mean 1 where they are not zero.
        weight_kind: "none", "freq" or "sampling".
        index: The labels of the rows.
        design: How to make the same columns from new rows.
        notes: What was warned about.
        table: These rows of the user's table, with all its columns, if there was one.
        kept: Which of the user's rows these are, as a mask; None if all were kept.
        panel: The rows' groups, if the formula has group effects.
        censoring: The rows' limits, if the response is censored.
        time: The column or level of the index that `time=` named.
        halves: Those of the split-panel correction, once it is made.
        random: The rows' categories, if the formula has terms re(g).
        spreads: Each row's local spread, if the formula has curves. Their inverses have mean 1.
    """

    y: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    weight_kind: WeightKind
    index: pd.Index
    design: DesignSpec
    notes: tuple[str, ...] = ()
    table: pd.DataFrame | None = None
    kept: np.ndarray | None = None
    panel: Panel | None = None
    censoring: Censoring | None = None
    time: Hashable | None = None
    halves: Halves | None = None
    random: Panel | None = None
    spreads: np.ndarray | None = None

    @property
    def loss_weights(self) -> np.ndarray:
        """What each row's loss is multiplied by."""
        return self.weights if self.spreads is None else self.weights / self.spreads

    @cached_property
    def times(self) -> pd.Index | None:
        """Each row's date or number, if the time was named or can be found."""
        table = self.beside_response if self.time is None else self.table
        return find_time(self.index, table, self.time)

    @property
    def beside_response(self) -> pd.DataFrame | None:
        """The columns that might tell the time. The response never does."""
        table = self.table
        return None if table is None else table.drop(columns=self.design.response, errors="ignore")

    @property
    def net_y(self) -> np.ndarray:
        """The response less a panel's rough effects, or with censored rows past their limits."""
        if self.censoring is not None:
            return self.y + self.censoring.depth * self.censoring.sides(self.y)
        return self.y if self.panel is None else self.y - self.panel.to_rows(self.panel.pilot)

    @cached_property
    def centres(self) -> list[np.ndarray]:
        """For each of a panel's sets, the covariates' effects (G, K) on it."""
        return [] if self.panel is None else self.panel.regress(self.X, self.weights)

    @property
    def within(self) -> "Dataset":
        """These rows with only that part of the covariates which varies within groups."""
        if self.panel is None:
            return self
        return replace(self, y=self.net_y, X=self.X - self.panel.to_rows(self.centres), panel=None)

    def groups(self, cluster: Any) -> np.ndarray:
        """Number the rows' clusters from 0, given a column's name or one label for each row."""
        if isinstance(cluster, str):
            labels = named_column(self.table, cluster, "cluster")
        else:
            labels = blanks_as_gaps(self._kept_labels(cluster))
        codes, _ = pd.factorize(labels)
        if (codes < 0).any():
            raise ValueError(
                f"cluster is missing in {rows((codes < 0).sum())} of the fit, first at row "
                f"{listed([self.index[codes.argmin()]])}. Give every row a cluster."
            )
        if np.ptp(codes[self.weights > 0]) == 0:
            raise ValueError("cluster puts every row in one group; it needs at least two.")
        return codes

    def _kept_labels(self, cluster: Any) -> pd.Series:
        labels = as_pandas(cluster)
        if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
            labels = labels.iloc[:, 0]
        if not isinstance(labels, pd.Series):
            if np.ndim(labels) != 1:
                raise ValueError("cluster must be a column's name, or one label for each row.")
            labels = pd.Series(
                labels if isinstance(labels, list | pd.Index) else np.asarray(labels)
            )
        if self.kept is not None and len(labels) == len(self.kept):
            labels = labels[self.kept]
        if len(labels) != len(self.y):
            before = "" if self.kept is None else f" ({len(self.kept):,} before rows were dropped)"
            raise ValueError(
                f"cluster has {len(labels):,} labels, but the fit has {rows(len(self.y))}{before}."
            )
        if own_index(cluster) is not None and self.design.indexed:
            require_same_index("cluster", labels.index, "the data", self.index)
        return labels


def prepare(
    y: Any,
    X: Any = None,
    *,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "raise",
    quiet: bool = False,
    groups: GroupColumns = (),
    censored: Any = None,
    time: Hashable | None = None,
) -> Dataset:
    """Check the user's data and turn them into arrays.

    Args:
        y: The response, or a formula.
        X: The covariates with no intercept, the formula's table, or None for no covariates.
        freq_weights: How many times each row counts, or the name of that column.
        sampling_weights: Survey weights, or the name of that column.
        missing: "raise" refuses incomplete rows, and "drop" leaves them out.
        quiet: Only record the warnings, in `notes`.
        groups: The columns that stood after a | in the formula.
        censored: The response's lower and upper limit, each a number, a column's name or None.
        time: The column or level of the index that dates the rows.
    """
    arguments.check_missing(missing)
    kind, given = chosen_weights(freq_weights, sampling_weights)
    option = f"{kind}_weights"
    labels = shared_index({"y": y, "X": X, option: given})
    limits = read_limits(censored)
    random: GroupColumns = ()
    if isinstance(y, str):
        from jqvp.data.formula import split_random

        y, random = split_random(y)
    if random and (groups or limits):
        raise ValueError(
            f"re() cannot go with {'a | in the formula' if groups else 'censored='}. For a few "
            "categories, write C(name) as a term."
        )
    if groups and limits:
        raise ValueError(
            "censored= cannot go with group effects: a group's few rows cannot tell which of them "
            "have a quantile within the limits. For a few large groups write C(name) as a term. "
            "For many, add the covariates' group means as terms, and set cluster=."
        )
    reserved = [*itertools.chain(*groups, *random), *limit_columns(limits)]
    source = read_source(y, X, [*reserved, *(n for n in (given, time) if isinstance(n, str))])
    n_rows = len(source.X)
    index = pd.RangeIndex(n_rows) if labels is None else labels

    weights, gaps = np.ones(n_rows), source.gaps()
    column = given if isinstance(given, str) else None
    if given is not None:
        if column is not None:
            given = named_column(source.table, given, option)
        weights = as_vector(given, option)
        if len(weights) != n_rows:
            raise ValueError(
                f"{option} has {len(weights):,} values, but the data have {rows(n_rows)}."
            )
        gaps[option] = np.isnan(weights)
    for name in dict.fromkeys(reserved):
        gaps[name] = gaps_of(named_column(source.table, name, "censored" if limits else "a group"))
    if time is not None:
        gaps["the time"] = as_time(named_time(index, source.table, time)).isna()

    kept, dropped_note = complete_rows(gaps, missing)
    kept, lone_note = _without_lone_rows(source.table, groups, weights, kept)
    if kept is not None:
        weights, index = weights[kept], index[kept]
    if given is not None:
        refuse_infinite(weights[:, None], [option], index)
        weights = checked_weights(weights, kind)

    response, covariates, design, table = source.keep(kept, index).build()
    design = replace(design, indexed=labels is not None, group_columns=groups, limits=limits)
    weighting = Weighting(kind, column) if column else weighting_of(kind, weights, table)
    design = replace(design, weighting=weighting, random_columns=random)
    dataset = Dataset(
        response, covariates, weights, kind, index, design, (), table, kept, time=time
    )
    _check_response(dataset)
    dataset, constant_note = _without_constants(dataset)
    if "Intercept" in dataset.design.terms:
        raise ValueError("The name 'Intercept' is taken by the model's own. Rename that column.")
    dataset, structure_note = _with_limits(dataset) if limits else _with_groups(dataset)
    dataset = with_null_space(_with_categories(dataset))
    found = [dropped_note, lone_note, constant_note, structure_note, _collinearity_note(dataset)]
    notes = tuple(filter(None, found + layout_notes(table, design.variables)))
    for note in () if quiet else notes:
        warn(note)
    return replace(dataset, notes=notes)


def require_identified(dataset: Dataset, columns: Iterable[int] | None = None) -> None:
    """Refuse the slopes with flat priors, by default all, if the data do not pin them down."""
    dataset = dataset.within
    terms, remedy = dataset.design.terms, "Remove a column, or use a prior that shrinks them."
    flat = list(range(len(terms))) if columns is None else sorted(set(columns))
    n_rows = np.count_nonzero(dataset.weights)
    if len(flat) >= n_rows:
        raise ValueError(
            f"{rows(n_rows)} cannot determine an intercept and {len(flat)} slopes that are not "
            f"shrunk. {remedy}"
        )
    X = dataset.X if len(flat) == len(terms) else dataset.X[:, flat]
    tangled = [terms[flat[j]] for j in np.flatnonzero(collinear_columns(X, dataset.weights))]
    if tangled:
        raise ValueError(
            f"The columns {listed(tangled)} are collinear, so their slopes are not determined "
            f"unless they are shrunk. {remedy}"
        )


def _check_response(dataset: Dataset) -> None:
    y, name = dataset.y[:, None], dataset.design.response
    refuse_infinite(y, [name], dataset.index)
    if np.count_nonzero(dataset.weights) < 2:
        raise ValueError("The data have only one row to fit; at least two are needed.")
    if constant_columns(y, dataset.weights, [name])[0]:
        raise ValueError(
            f"The response {name!r} is constant, so every quantile of it is "
            f"{dataset.y[dataset.weights.argmax()]:g} and there is nothing to fit."
        )


def _without_constants(dataset: Dataset) -> tuple[Dataset, str]:
    """Refuse constant columns that the user passed, and leave out those that were derived."""
    design = dataset.design
    refuse_infinite(dataset.X, design.terms, dataset.index)
    constant = constant_columns(dataset.X, dataset.weights, design.terms)
    if not constant.any():
        return dataset, ""
    names = listed(design.terms[j] for j in np.flatnonzero(constant))
    fault = f"{names} {'is' if constant.sum() == 1 else 'are'} constant"
    if design.recipe is None:
        raise ValueError(
            f"In X, {fault}. The model always has its own intercept, and a constant column cannot "
            "be told from it. Remove it from X."
        )
    design = replace(design, terms=tuple(design.terms[j] for j in np.flatnonzero(~constant)))
    note = f"{fault} and left out of the fit: the model always has its own intercept."
    return replace(dataset, X=dataset.X[:, ~constant], design=design), note


def _without_lone_rows(
    table: pd.DataFrame | None, groups: GroupColumns, weights: np.ndarray, kept: np.ndarray | None
) -> tuple[np.ndarray | None, str]:
    """A group's effect fits its only row at every level, which would pull the lines together."""
    if not groups:
        return kept, ""
    rest = np.ones(len(weights), bool) if kept is None else kept.copy()
    codes = [number_groups(group_labels(table, columns)[rest]) for columns in groups]
    lone, names = lone_rows(codes, weights[rest] != 0), listed(map(set_name, groups))
    if lone.all():
        raise ValueError(
            f"No group of {names} has two rows, so their effects would fit every row exactly. "
            "After the | go columns that label groups, such as persons or years."
        )
    if not lone.any():
        return kept, ""
    rest[rest] = ~lone
    return rest, (
        f"Dropped {rows(lone.sum())} in groups of {names} with fewer than two rows that count. A "
        "group's effect fits its only row exactly, so that says nothing of the slopes."
    )


def _with_groups(dataset: Dataset) -> tuple[Dataset, str]:
    """Add any panel, and leave out the columns that its effects absorb."""
    design, weights = dataset.design, dataset.weights
    if not design.groups:
        return dataset, ""
    panel = Panel(
        tuple(number_groups(group_labels(dataset.table, c)) for c in design.group_columns)
    )
    if single := [name for name, n in zip(design.groups, panel.sizes, strict=True) if n < 2]:
        raise ValueError(f"{single[0]!r} has only one group. Leave it out of the formula.")
    response, *absorbed = panel.absorbs(np.column_stack([dataset.y, dataset.X]), weights)
    effects, note = f"the effects of {listed(design.groups)}", ""
    if response:
        raise ValueError(
            f"The response {design.response!r} is explained in full by {effects}, so there is "
            "nothing to fit. Fit one row for each group, with no |."
        )
    if any(absorbed):
        note = (
            f"Left out of the fit, since {effects} absorb all their variation: "
            f"{listed(itertools.compress(design.terms, absorbed))}. A slope needs variation within "
            "the groups. Such a column may still enter a product with one that has it, as in x:z."
        )
        varying = np.logical_not(absorbed)
        design = replace(design, terms=tuple(itertools.compress(design.terms, varying)))
        dataset = replace(dataset, X=dataset.X[:, varying], design=design)
    return replace(dataset, panel=panel.with_pilot(dataset.y, dataset.X, weights)), note


def _with_categories(dataset: Dataset) -> Dataset:
    """Add those of any terms re(g)."""
    design, codes = dataset.design, []
    for name, columns in zip(design.random, design.random_columns, strict=True):
        labels = group_labels(dataset.table, columns)
        codes.append(number_groups(labels))
        if (count := codes[-1].max() + 1) == 1:
            raise ValueError(f"{name!r} has only one category. Leave it out of the formula.")
        if count == len(labels) and dataset.weight_kind != "freq":
            raise ValueError(
                f"Every row is a category of its own in {name!r}, whose effects cannot then be "
                "told from the noise. For a curve in a number, write s(x)."
            )
        for column, values in labels.select_dtypes(exclude="number").items():
            warn_of_respellings(values.unique(), str(column))
    return replace(dataset, random=Panel(tuple(codes))) if codes else dataset


def _with_limits(dataset: Dataset) -> tuple[Dataset, str]:
    design = dataset.design
    assert design.limits is not None
    bounds = row_limits(design.limits, dataset.table, len(dataset.y))
    y, censoring, note = censor(dataset.y, bounds, dataset.weights, design.response, dataset.index)
    return replace(dataset, y=y, censoring=censoring), note


def with_null_space(dataset: Dataset) -> Dataset:
    """Record in the design what these rows cannot estimate."""
    design, left_out = dataset.design, np.zeros((len(dataset.y), 0))
    if design.left_out and design.recipe and dataset.table is not None:
        left_out = design.recipe.encode(dataset.table, design.left_out)
    names = design.terms + design.left_out[: left_out.shape[1]]
    space = NullSpace.of(dataset.X, left_out, names, dataset.weights, dataset.panel, design.linear)
    return replace(dataset, design=replace(design, null_space=space))


def _collinearity_note(dataset: Dataset) -> str:
    where = " within the groups" * (dataset.panel is not None)
    if not (tangled := dataset.design.null_space.collinear_terms):
        return ""
    return (
        f"The columns {listed(tangled)} are collinear{where}. "
        "All were kept, but only the prior divides the effect among them. Remove one to give their "
        "slopes a meaning."
    )


def require_data(dataset: Dataset | None, what: str, remedy: str = "") -> Dataset:
    """The fitted rows, unless the fit was saved without them."""
    if dataset is None:
        raise ValueError(
            f"{what} needs the fit's data, but it was saved with include_data=False. "
            f"{remedy or 'Load a fit that was saved with its data.'}"
        )
    return dataset
