"""A panel's rows, with the group effects integrated out: those effects, and each row's influence.

A row moves the lines itself, and also through the effects of its groups. To first order, that
takes the covariates' group means off the part of its score that all levels share.
"""

from dataclasses import dataclass

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.gibbs.conditional import Expectations, integrate
from jqvp.engines.gibbs.influence import Expansion, Likelihood, Moments
from jqvp.engines.gibbs.run import Run
from jqvp.engines.settings import Settings

_ROUNDS = 3  # of Newton's method for the smaller sets, from the chains' last draws


@dataclass(frozen=True, eq=False)
class Integrated:
    """What a panel's rows come to at the posterior mean, in the sampler's units.

    Attributes:
        effects: Each set's, beyond its pilot.
        rows: Those of the largest set integrated out, and the others at their estimates.
        between: (T, K), the part of the covariates that the groups explain.
        curvatures: (Q,), of each level's log likelihood, for a row of power 1.
        noise: The variance of the residuals.
    """

    effects: list[np.ndarray]
    rows: Expectations
    between: np.ndarray
    curvatures: np.ndarray
    noise: float


def integrate_effects(data: Dataset, scaling: Scaling, settings: Settings, run: Run) -> Integrated:
    """Given the posterior means of the lines and scales."""
    (y, X), panel, levels = scaling.apply(data), data.panel, settings.quantiles
    assert panel is not None
    alpha, beta, scale = (run.draws[n].mean((0, 1), float) for n in ("alpha", "beta", "scale"))
    effects = [
        run.state[f"groups.{panel.by_size.index(at)}"].mean(0, float)[:size]
        for at, size in enumerate(panel.sizes)
    ]
    residuals, power = y[:, None] - alpha - X @ beta.T, settings.learning_rate * data.loss_weights
    largest, rates = panel.by_size[0], np.outer(power, 1 / scale)
    rounds = _ROUNDS if len(effects) > 1 else 0
    for left in range(rounds, -1, -1):
        effects[largest] = np.zeros_like(effects[largest])
        net = residuals - panel.to_rows(effects)[:, None]
        rows = integrate(net, rates, levels, panel.codes[largest])
        curvatures = power @ rows.densities / power.sum() / scale
        if left:
            steps = panel.regress((rows.scores @ (1 / scale))[:, None], power)
            effects = [a + s[:, 0] / curvatures.sum() for a, s in zip(effects, steps, strict=True)]
    effects[largest] = rows.effects
    noise = residuals @ curvatures / curvatures.sum() - panel.to_rows(effects)
    between = scaling.columns(panel.to_rows(data.centres))
    return Integrated(
        effects, rows, between, curvatures, float(np.cov(noise, aweights=power, ddof=0))
    )


@dataclass(frozen=True)
class PanelLikelihood(Likelihood):
    """That of a panel. Its rows' scores are multiplied by `inflation`."""

    integrated: Integrated
    inflation: float

    def expansion(self) -> Expansion:
        return _PanelExpansion(self)


class _PanelExpansion(Expansion):
    fit: PanelLikelihood

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        fit, scale, numbers = self.fit, self.scale.mean(axis=(0, 1)), super().of_rows(rows)
        curvatures, between = fit.integrated.curvatures, fit.integrated.between[rows]
        shared = (
            fit.learning_rate * fit.weights[rows] * (fit.integrated.rows.scores[rows] @ (1 / scale))
        )
        through = np.pad(shared[:, None] * between, ((0, 0), (1, 0)))
        shares = scale * curvatures / curvatures.sum()
        numbers[:, : self.mean.size] -= (shares[:, None] * through[:, None]).reshape(len(rows), -1)
        return fit.inflation * numbers

    def total(self) -> np.ndarray:
        """Its curvature takes every row's density to be its level's mean."""
        fit, count = self.fit, len(self.fit.y)
        blocks = np.array_split(np.arange(count), 1 + count // 4096)
        sums = sum(self.of_rows(rows).sum(axis=0) for rows in blocks) / fit.inflation
        curvatures, power = fit.integrated.curvatures, fit.learning_rate * fit.weights

        def squares(changes: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return ((changes @ ((columns.T * power) @ columns)) * changes).sum(axis=-1)

        own = squares(self.deviations, np.column_stack([np.ones(count), fit.X])) @ curvatures
        absorbed = squares(curvatures @ self.deviations[..., 1:], fit.integrated.between)
        return self.features @ sums - (own - absorbed / curvatures.sum()) / 2

    def moments(self, rows: np.ndarray) -> Moments:
        fit, found = self.fit, self.fit.integrated.rows
        x, power = (
            np.column_stack([np.ones(len(rows)), fit.X[rows]]),
            fit.learning_rate * fit.weights[rows],
        )
        return Moments(x, power, found.scores[rows], found.losses[rows], power[:, None], [])
