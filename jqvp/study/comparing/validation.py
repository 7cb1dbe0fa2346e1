"""The losses of fits on rows that they did not see: in folds, or on rows given for that."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.weights import checked_weights
from jqvp.data.wording import listed
from jqvp.engines.posterior import Posterior
from jqvp.engines.running import fit_each
from jqvp.errors import ConvergenceWarning, SamplingError, warn
from jqvp.results.fit import Fit
from jqvp.results.held_out import row_weights, weighting
from jqvp.results.prediction import scores
from jqvp.results.result import Result
from jqvp.study.comparing.folds import Folds


class Losses(NamedTuple):
    """What n held-out rows cost.

    Attributes:
        values: (n, fits, 4), the pinball losses under each of the four weightings.
        levels: Those that they average over.
        rows: (n,), the positions of the rows.
        weights: (n,).
        counted: Whether those count rows, or only compare them.
    """

    values: np.ndarray
    levels: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    counted: bool


def in_folds(fits: Mapping[str, Fit], data: Dataset, folds: Folds) -> Losses:
    """Fit each model to all its folds as one batch, and score the rows that each left out."""
    _common_levels({name: fit.quantiles for name, fit in fits.items()})
    found = {name: _refitted(name, fit, folds) for name, fit in fits.items()}
    levels = _common_levels(
        {f"{name}, fold {k}": own for name in found for k, (own, _) in enumerate(found[name])}
    )
    fold, rows = np.nonzero(folds.scored)
    values = [
        _losses(data.y[rows], np.vstack([_at(levels, *part) for part in parts]), levels)
        for parts in found.values()
    ]
    weights = folds.scored[fold, rows]
    return Losses(np.stack(values, axis=1), levels, rows, weights, data.weight_kind == "freq")


def on_rows(fits: Mapping[str, Result], X_new: Any, y: Any, weights: Any) -> Losses:
    """Score the fits as they are. Rows of weight zero are among the losses."""
    levels = _common_levels({name: fit.quantiles for name, fit in fits.items()})
    found = {name: fit._outcomes(X_new, y, sort=True) for name, fit in fits.items()}
    require_one_response({name: outcomes[0] for name, outcomes in found.items()})
    values = [
        _losses(y, _at(levels, fits[name].quantiles, fitted), levels)
        for name, (y, fitted) in found.items()
    ]
    count = len(values[0])
    by_weighting = {weighting(fit.design, fit.dataset): fit for fit in fits.values()}
    first, *others = [fit for own, fit in by_weighting.items() if own] or [by_weighting[None]]
    if others and weights is None:
        raise ValueError(
            "The fits have different weights, but all must be scored alike. Name the weights of "
            "these rows with weights=, or pass weights=False."
        )
    weighed = row_weights(first.design, first.dataset, X_new, weights, count)
    return Losses(np.stack(values, axis=1), levels, np.arange(count), *weighed)


def require_one_response(responses: Mapping[str, np.ndarray]) -> None:
    """Losses on different outcomes say nothing of the models."""
    (first, own), *others = responses.items()
    for name, y in others:
        if len(y) != len(own):
            raise ValueError(
                f"{first!r} has {len(own):,} rows and {name!r} has {len(y):,}, so their scores "
                "cannot be paired. Fit both to the same rows; jqvp.table shows any fits."
            )
        # A censored fit has moved responses that were within rounding of a limit.
        if not np.allclose(y, own, rtol=0, atol=1e-6 * min(np.abs(own).max(), 100 * np.ptp(own))):
            raise ValueError(
                f"{first!r} and {name!r} have different responses, so their scores cannot be "
                "compared. Fit one response, with the rows in one order; jqvp.table shows any fits."
            )


def _refitted(name: str, fit: Fit, folds: Folds) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each fold, its levels and its quantiles for the rows that it scores."""
    data, unconverged = fit.posterior.data("Cross-validation"), []

    def jobs() -> Iterator[tuple[Dataset, tuple[int, ...]]]:
        for fold, weights in enumerate(folds.fitted):
            yield _weighted(data, weights), (1, fold)

    def predict(fold: int, found: Posterior) -> tuple[np.ndarray, np.ndarray]:
        refit = Fit(found)
        if not refit.converged:
            unconverged.append(fold)
        return refit.quantiles, np.asarray(refit.predict())[folds.scored[fold] > 0]

    try:
        found = list(fit_each(jobs(), fit.posterior.settings, predict, total=len(folds.fitted)))
    except ValueError as error:
        raise ValueError(f"{name!r} cannot be fitted to a fold's rows alone. {error}") from error
    if failed := [part for part in found if isinstance(part, SamplingError)]:
        raise SamplingError(f"A fold of {name!r}: {failed[0]}")
    if unconverged:
        warn(
            f"The chains of {name!r} have not converged in fold(s) {listed(sorted(unconverged))}. "
            "Folds take the options of the fit, so fit it with more draws, or with draws=None.",
            ConvergenceWarning,
        )
    return found


def _weighted(data: Dataset, weights: np.ndarray) -> Dataset:
    """A weight of zero hides a row from the scaling and the sampler, and keeps their shapes."""
    kind = "freq" if data.weight_kind == "none" else data.weight_kind
    weights = checked_weights(weights, kind)
    panel = data.panel and data.panel.with_pilot(data.y, data.X, weights)
    return replace(data, weights=weights, weight_kind=kind, panel=panel)


def _common_levels(levels: Mapping[str, np.ndarray]) -> np.ndarray:
    common = next(iter(levels.values()))
    for name, own in levels.items():
        common = common[np.abs(common[:, None] - own).min(axis=1) < 1e-9]
        if not len(common):
            raise ValueError(
                f"{name!r} has no level in common with the fits before it. Give all the same "
                "quantiles."
            )
    return common


def _at(levels: np.ndarray, own: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return fitted[:, np.abs(levels[:, None] - own).argmin(axis=1)]


def _losses(y: np.ndarray, fitted: np.ndarray, levels: np.ndarray) -> np.ndarray:
    weighted = scores.weighted_scores(scores.pinball(y, fitted, levels), levels)
    return np.column_stack(list(weighted.values()))
