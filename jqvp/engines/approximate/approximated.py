"""The posterior as its Gaussian approximation gives it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jqvp.caching import cached
from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.engines.approximate.approximation import Approximation, RowInfluences, solve
from jqvp.engines.approximate.panel import PanelRows
from jqvp.engines.approximate.random_effects import RandomRows
from jqvp.engines.cores import ONE_BLAS_THREAD
from jqvp.engines.posterior import Posterior
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError
from jqvp.inference import groups
from jqvp.inference.groups import GroupEffects
from jqvp.inference.jackknife import Influences
from jqvp.inference.random_effects import RandomEffects
from jqvp.memory import require_memory
from jqvp.variational.rows import Rows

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
            return f"Converged in {self.run.rounds} rounds. This is an approximation."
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
        factor = groups.inflation(self.data("This interval"), self.dependence)
        return RowInfluences(self._rows(), self.run.gaussian, factor)

    def _rows(self) -> Rows:
        return self.run.rows(self.data("This interval"), self.scaling, self.settings)

    @cached
    def between(self) -> list[np.ndarray]:  # type: ignore[override]
        if not self.design.random_columns:
            return []
        rows, categories = self._rows(), self.data("This interval").random
        assert isinstance(rows, RandomRows) and categories is not None
        roots = rows.between()
        return [roots[at] for at in np.argsort(categories.by_size)]

    def random_effects(self, means: np.ndarray | None = None) -> RandomEffects:
        """In the user's units. Another engine may give its own `means` (G, D) of the effects."""
        data, rows, scaling = self.data("A category's effect"), self._rows(), self.scaling
        categories = data.random
        assert isinstance(rows, RandomRows) and categories is not None
        means = rows.by_group(rows.effects) if means is None else means
        # The likelihood counts each row this many times, which would make the errors too small.
        unit = scaling.y_scale**2 * max(1, self.settings.learning_rate * len(self.levels))
        found = (
            scaling.y_scale * means @ rows.profiles.T,
            unit * rows.variances(),
            np.sqrt(unit * rows.variances(rows.marginal_blocks())),
        )
        estimates, variances, errors = (tuple(rows.by_set(own, categories)) for own in found)
        in_users_units = scaling.combinations(np.eye(len(self.names))).T
        roots = (
            np.linalg.qr(own.swapaxes(0, 1), mode="r") @ in_users_units for own in self.between
        )
        labels = groups.labels_of(data, data.design.random_columns, categories)
        between = tuple(root.swapaxes(0, 1) for root in roots)
        return RandomEffects(labels, estimates, variances, errors, between)

    def root(self) -> np.ndarray:
        return self.run.gaussian.root().transpose(2, 0, 1)

    def blocks(self) -> np.ndarray:
        return self.run.gaussian.blocks

    @property
    def _length(self) -> int:
        return self.settings.draws or DRAWS

    def _effects(self) -> GroupEffects | None:
        if self.design.random_columns:
            return self.random_effects()
        if (data := self.data("A group's effect")).panel is None:
            return None
        (y, X), run = self.scaling.apply(data), self.run
        effects = PanelRows.by_set(run.effects, data.panel)
        line = np.average(run.lines, axis=0, weights=run.curvature[:, 0, 0])
        noise = y - X @ line[1:] - data.panel.to_rows(effects)
        return groups.estimate(
            data, self.scaling, effects, float(np.cov(noise, aweights=data.weights, ddof=0))
        )
