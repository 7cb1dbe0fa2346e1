"""The posterior as its Gaussian approximation gives it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.approximate.approximation import Approximation, RowInfluences, solve
from jqvp.engines.approximate.panel import PanelRows
from jqvp.engines.cores import ONE_BLAS_THREAD
from jqvp.engines.posterior import Posterior
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError
from jqvp.inference import groups
from jqvp.inference.groups import GroupEffects
from jqvp.inference.jackknife import Influences
from jqvp.memory import require_memory

DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Approximated(Posterior):
    """Its draws are independent, and are made only when something needs them."""

    run: Approximation

    @classmethod
    def of(cls, data: Dataset, scaling: Scaling, settings: Settings) -> Self:
        """Fit the rows."""
        size = len(settings.quantiles) * (1 + data.X.shape[1]) ** 2
        require_memory(200 * size, "The approximation", "fit fewer columns or fewer quantiles")
        try:
            with ONE_BLAS_THREAD:
                return cls(data, scaling, settings, solve(data, scaling, settings))
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            raise SamplingError(
                f"The approximation broke down on these data ({error}). Use jqvp.sample."
            ) from error

    @property
    def means(self) -> np.ndarray:
        return self.run.lines

    @property
    def converged(self) -> bool:
        return self.run.converged

    @property
    def method(self) -> str:
        return "a Gaussian approximation"

    @property
    def convergence(self) -> str:
        if self.converged:
            return f"Converged in {self.run.rounds} rounds of approximation. The sampler is exact."
        return (
            f"NOT CONVERGED: after {self.run.rounds} rounds the approximation still moves by "
            f"{self.run.moved:.2g} standard deviations. Use jqvp.sample."
        )

    def extended(self, draws: int) -> Self:
        return replace(self, settings=replace(self.settings, draws=self._length + draws))

    def scaled_draws(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(40 * self._length * self.means.size, "The draws", "ask for fewer draws")
        lines = self.run.draws(np.random.default_rng(self.settings.seed), self._length)[None]
        return lines[..., 0], lines[..., 1:]

    def own_influences(self) -> Influences:
        data = self.data("This interval")
        rows = self.run.rows(data, self.scaling, self.settings)
        return RowInfluences(rows, self.run.gaussian, groups.inflation(data, self.dependence))

    def root(self) -> np.ndarray:
        return self.run.gaussian.root().transpose(2, 0, 1)

    def blocks(self) -> np.ndarray:
        return self.run.gaussian.blocks

    @property
    def _length(self) -> int:
        return self.settings.draws or DRAWS

    def _effects(self) -> GroupEffects | None:
        if (data := self.data("A group's effect")).panel is None:
            return None
        (y, X), run = self.scaling.apply(data), self.run
        effects = PanelRows.by_set(run.effects, data.panel)
        line = np.average(run.lines, axis=0, weights=run.curvature[:, 0, 0])
        noise = y - X @ line[1:] - data.panel.to_rows(effects)
        return groups.estimate(
            data, self.scaling, effects, float(np.cov(noise, aweights=data.weights, ddof=0))
        )
