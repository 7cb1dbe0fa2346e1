"""From whatever the user passed to one checked data set."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.errors import warn
from jqvp.inputs import arguments
from jqvp.inputs.checks import collinear_columns, complete_rows, constant_columns, refuse_infinite
from jqvp.inputs.design import Design
from jqvp.inputs.layout import layout_notes
from jqvp.inputs.sources import read_source
from jqvp.inputs.tables import (
    as_pandas,
    as_vector,
    named_column,
    own_index,
    require_same_index,
    shared_index,
)
from jqvp.inputs.weights import WeightKind, checked_weights, chosen_weights
from jqvp.inputs.wording import listed, rows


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
    """

    y: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    weight_kind: WeightKind
    index: pd.Index
    design: Design
    notes: tuple[str, ...] = ()
    table: pd.DataFrame | None = None
    kept: np.ndarray | None = None

    def groups(self, cluster: Any) -> np.ndarray:
        """Number the rows' clusters from 0, given a column's name or one label for each row."""
        if isinstance(cluster, str):
            labels = named_column(self.table, cluster, "cluster")
        else:
            labels = self._kept_labels(cluster)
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
) -> Dataset:
    """Check the user's data and turn them into arrays.

    Args:
        y: The response, or a formula.
        X: The covariates with no intercept, the formula's table, or None for no covariates.
        freq_weights: How many times each row counts, or the name of that column.
        sampling_weights: Survey weights, or the name of that column.
        missing: "raise" refuses incomplete rows, and "drop" leaves them out.
        quiet: Only record the warnings, in `notes`.
    """
    arguments.check_missing(missing)
    kind, given = chosen_weights(freq_weights, sampling_weights)
    option = f"{kind}_weights"
    labels = shared_index({"y": y, "X": X, option: given})
    source = read_source(y, X, reserved=given if isinstance(given, str) else None)
    n_rows = len(source.X)
    index = pd.RangeIndex(n_rows) if labels is None else labels

    weights, gaps = np.ones(n_rows), source.gaps()
    if given is not None:
        if isinstance(given, str):
            given = named_column(source.table, given, option)
        weights = as_vector(given, option)
        if len(weights) != n_rows:
            raise ValueError(
                f"{option} has {len(weights):,} values, but the data have {rows(n_rows)}."
            )
        gaps[option] = np.isnan(weights)
    kept, dropped_note = complete_rows(gaps, missing)
    if kept is not None:
        weights, index = weights[kept], index[kept]
    if given is not None:
        refuse_infinite(weights[:, None], [option], index)
        weights = checked_weights(weights, kind)

    response, covariates, design, table = source.keep(kept, index).build()
    design = replace(design, indexed=labels is not None)
    dataset = Dataset(response, covariates, weights, kind, index, design, (), table, kept)
    _check_response(dataset)
    dataset, constant_note = _without_constants(dataset)
    if "Intercept" in dataset.design.terms:
        raise ValueError("The name 'Intercept' is taken by the model's own. Rename that column.")
    found = [dropped_note, constant_note, _collinearity_note(dataset)]
    notes = tuple(filter(None, found + layout_notes(table, design.variables)))
    for note in () if quiet else notes:
        warn(note)
    return replace(dataset, notes=notes)


def require_identified(dataset: Dataset, columns: Iterable[int] | None = None) -> None:
    """Refuse the slopes with flat priors, by default all, if the data do not pin them down."""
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


def _collinearity_note(dataset: Dataset) -> str:
    # With no more rows than columns, any columns are collinear. The priors are made for that.
    if dataset.X.shape[1] >= np.count_nonzero(dataset.weights):
        return ""
    tangled = np.flatnonzero(collinear_columns(dataset.X, dataset.weights))
    if not tangled.size:
        return ""
    return (
        f"The columns {listed(dataset.design.terms[j] for j in tangled)} are collinear. All were "
        "kept, but only the prior divides the effect among them. Remove one to give their slopes "
        "a meaning."
    )
