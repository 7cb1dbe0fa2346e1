"""From a data set to its Gaussian approximation, and from that to each row's influence."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from jqvp.caching import cached
from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.approximate.effects import EffectRows
from jqvp.engines.approximate.models import build_model, with_curves
from jqvp.engines.approximate.panel import PanelRows
from jqvp.engines.approximate.random_effects import RandomRows
from jqvp.engines.priors import prior_by_position
from jqvp.engines.settings import Settings
from jqvp.kernels import penalised
from jqvp.kernels.api import Model
from jqvp.kernels.prior import Prior
from jqvp.variational import newton
from jqvp.variational.gaussian import Coupled, Gaussian, Walk
from jqvp.variational.rows import Rows
from jqvp.variational.structure import Structure


@dataclass(frozen=True, eq=False)
class Approximation:
    """Where the rounds ended, as plain arrays in the engine's units.

    Attributes:
        lines: (Q, 1 + K), the mean.
        rates: (Q,), the mean of 1/scale.
        curvature: (Q, 1 + K, 1 + K), of the log likelihood.
        precision: (D + Q, 1 + K), of the prior's sites.
        profiles: Those of the `Structure`, like `nil`, and like `parents` as pairs.
        normals: (Q, 1 + K, n), whose outer products the normal priors add to the precision.
        coupling: Likewise, what any group effects take from it.
        effects: Those of a panel or of re(g), as `EffectRows` holds them.
        row_curvatures: (Q, T), if there are any.
        rounds: How many were made.
        moved: How far the last moved, in standard deviations.
        effect_sites: (2, effects), the sites of random effects.
    """

    lines: np.ndarray
    rates: np.ndarray
    curvature: np.ndarray
    precision: np.ndarray
    profiles: np.ndarray
    nil: np.ndarray
    parents: np.ndarray
    normals: np.ndarray
    coupling: np.ndarray
    effects: np.ndarray
    row_curvatures: np.ndarray
    rounds: int
    moved: float
    effect_sites: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))

    @property
    def converged(self) -> bool:
        return bool(self.moved < newton.TOLERANCE)

    @cached
    def gaussian(self) -> Gaussian:
        """The posterior's covariance."""
        found = self.given_effects
        return Coupled(found, self.coupling, -1) if self.coupling.size else found

    @cached
    def given_effects(self) -> Gaussian:
        """The same, were a panel's effects known."""
        model = Structure(self.profiles, dict(self.parents.tolist()), self.nil > 0)
        found = Walk(model, self.curvature, self.precision)
        return Coupled(found, self.normals, 1) if self.normals.size else found

    def draws(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """(count, Q, 1 + K), independent but for their mean, which is `lines`."""
        noise = generator.standard_normal((count, self.gaussian.rank))
        deviations = self.gaussian.colour(noise.T)
        deviations -= deviations.mean(axis=2, keepdims=True)
        return self.lines + deviations.transpose(2, 0, 1)

    def rows(self, data: Dataset, scaling: Scaling, settings: Settings) -> Rows:
        """The rows as the last round left them."""
        rows = rows_of(data, scaling, settings)
        rows.lines, rows.rates = self.lines, self.rates
        if isinstance(rows, RandomRows):
            rows.sites = self.effect_sites[0], self.effect_sites[1]
        if isinstance(rows, EffectRows):
            rows.effects, rows.curvatures = self.effects, self.row_curvatures
            rows.integrated(self.given_effects)
        rows.smooth_by(self.gaussian)
        return rows


def solve(data: Dataset, scaling: Scaling, settings: Settings) -> Approximation:
    """Approximate the posterior of the model that the settings name."""
    prior = prior_by_position(settings.prior, data.design, scaling)
    rows = rows_of(data, scaling, settings)
    return solve_rows(rows, settings.model, prior, data.weights.sum(), scaling.pilot[1:])


def solve_rows(
    rows: Rows, sampled: Model, prior: Prior, count: float, slopes: np.ndarray
) -> Approximation:
    """The same in the engine's units, from these `slopes`. The priors' T is `count`."""
    size, shapes = rows.design.shape[1], prior.scale_shape + rows.totals
    model = build_model(sampled.name, rows.levels, size - sum(sampled.curves), prior, count)
    if sampled.curves:
        profiles = penalised.profiles(ndtri(rows.levels), sampled.varies)
        model = with_curves(model, sampled.curves, profiles)
    with np.errstate(over="raise", invalid="raise"):
        found = newton.fit(rows, model, slopes, lambda loss: shapes / (prior.scale_rate + loss))
    panel: tuple[np.ndarray, np.ndarray, np.ndarray] = np.zeros(0), np.zeros(0), np.zeros(0)
    if isinstance(rows, EffectRows):
        panel = rows.coupling, rows.effects, rows.curvatures
    return Approximation(
        rows.lines,
        rows.rates,
        rows.curvature,
        found.sites.precision,
        model.profiles,
        model.nil.astype(np.int8),
        np.array(list(model.parents.items())),
        found.sites.normals,
        *panel,
        rounds=found.rounds,
        moved=found.moved.max(),
        effect_sites=np.array(rows.sites if isinstance(rows, RandomRows) else ([], [])),
    )


def rows_of(data: Dataset, scaling: Scaling, settings: Settings) -> Rows:
    """The rows in the engine's units, before any round."""
    y, X = scaling.apply(data)
    power, levels = settings.learning_rate * data.loss_weights, settings.quantiles
    if data.panel is not None:
        return PanelRows(y, X, power, levels, data.panel)
    if data.random is not None:
        profiles = penalised.profiles(ndtri(levels), settings.model.varies)
        return RandomRows(y, X, power, levels, data.random, profiles)
    return Rows(y, X, power, levels, data.censoring.selected if data.censoring else None)


class RowInfluences:
    """Row t's influence is C·U_t, where U_t is its term in the gradient of the log likelihood.

    Args:
        rows: The rows at the approximation's mean.
        gaussian: Its covariance C.
        factor: On all the influences.
    """

    def __init__(self, rows: Rows, gaussian: Gaussian, factor: float = 1.0) -> None:
        self._rows, self._gaussian, self._factor = rows, gaussian, factor
        self.width = rows.lines.size

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self._rows.gradients(rows).reshape(len(rows), -1)

    def of_scores(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        on_lines = np.ascontiguousarray(self._factor * scores.T).reshape(
            *self._rows.lines.shape, -1
        )
        yield self._gaussian.times(on_lines).transpose(2, 0, 1)

    def of_all_rows(self, scores: np.ndarray) -> np.ndarray:
        return next(self.of_scores(scores[None]))[0] / self._factor
