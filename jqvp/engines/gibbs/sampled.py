"""The posterior as the Gibbs sampler's chains give it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jqvp.caching import cached, read_only
from jqvp.data.wording import counted
from jqvp.engines.approximate.approximated import Approximated
from jqvp.engines.gibbs.censored_influence import CensoredLikelihood
from jqvp.engines.gibbs.diagnostics import (
    ESS_TARGET,
    R_HAT_LIMIT,
    Diagnostics,
    coefficients,
    diagnose,
    ess_tail,
)
from jqvp.engines.gibbs.influence import FEWEST_DRAWS, Likelihood, influences
from jqvp.engines.gibbs.near import lines_of
from jqvp.engines.gibbs.panel_influence import Integrated, PanelLikelihood, integrate_effects
from jqvp.engines.gibbs.run import Run
from jqvp.engines.posterior import Posterior
from jqvp.inference import groups
from jqvp.inference.dependence import row_counts
from jqvp.inference.groups import GroupEffects
from jqvp.inference.jackknife import Influences


@dataclass(frozen=True, eq=False)
class Sampled(Posterior):
    """Its estimates are the means of the draws."""

    run: Run

    @cached
    def means(self) -> np.ndarray:  # type: ignore[override]
        return np.column_stack([own.mean(axis=(0, 1), dtype=float) for own in self.scaled_draws()])

    def scaled_draws(self) -> tuple[np.ndarray, np.ndarray]:
        return self.run.draws["alpha"], self.run.draws["beta"]

    def extended(self, draws: int) -> Self:
        from jqvp.engines.gibbs.driver import extend_run

        data = self.data("Sampling further")
        if not self.run.state:
            raise ValueError("This fit is made from your own draws. Run your kernel for longer.")
        return replace(self, run=extend_run(data, self.scaling, self.settings, self.run, draws))

    @cached
    def diagnostics(self) -> Diagnostics:
        """Those of the levels that outliers do not reach."""
        known = self.run.diagnostics
        return diagnose(self._chains()) if known is None else known

    def _chains(self) -> np.ndarray:
        own = coefficients(self.run.draws, self.scaling) if self.split_panel else self.draws
        return self.scaling.unreached(own)

    @cached
    def mixing(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        found, tail = self.diagnostics, ess_tail(self._chains())
        columns = np.full((3, *self.coefficients.shape), np.nan)
        columns[:, ~self.reached] = found.ess_bulk, tail, found.r_hat
        return dict(zip(("ess_bulk", "ess_tail", "r_hat"), read_only(columns), strict=True))

    @property
    def converged(self) -> bool:
        return bool(self.diagnostics.converged)

    @property
    def interrupted(self) -> bool:
        return self.run.interrupted

    @property
    def worst(self) -> dict[str, float]:
        return {"r_hat": self.diagnostics.r_hat.max(), "ess_bulk": self.diagnostics.ess_bulk.min()}

    @property
    def has_errors(self) -> bool:
        return self.run.draws["alpha"][..., 0].size >= FEWEST_DRAWS

    @property
    def method(self) -> str:
        return f"{counted(len(self.run.keys), 'chain')} of {counted(self.run.length, 'draw')}"

    @property
    def convergence(self) -> str:
        r_hat, ess = self.diagnostics.r_hat, self.diagnostics.ess_bulk
        stopped = "Sampling was interrupted. " if self.run.interrupted else ""
        if self.converged:
            worst = f"R-hat at most {r_hat.max():.3f}, ESS at least {ess.min():.0f}"
            return f"{stopped}Converged: {worst}."
        if not (np.isfinite(r_hat).all() and np.isfinite(ess).all()):
            trouble, more = "there are too few distinct draws to tell", 1000
        else:
            level, column = np.unravel_index(ess.argmin(), ess.shape)
            trouble = (
                f"R-hat reaches {r_hat.max():.3f} (aim: {R_HAT_LIMIT} or less) and ESS falls to "
                f"{ess.min():.0f} (aim: {ESS_TARGET} or more), for {self.names[column]} "
                f"at tau = {self.levels[~self.reached][level]:.4g}"
            )
            shortfall = np.clip(1.5 * ESS_TARGET / max(ess.min(), 1) - 1, 1, 20)
            more = 100 * int(np.ceil(shortfall * self.run.length / 100))
        remedy = f"Draw more with fit = fit.extend({more})."
        if self.dataset is None or not self.run.state:
            remedy = "Fit again with more draws."
        return f"{stopped}NOT CONVERGED: {trouble}. {remedy}"

    def own_influences(self) -> Influences:
        if self.design.random:  # A row moves the lines through its categories' effects too.
            return self._nearest.assuming(self.dependence).own_influences()
        return influences(self.likelihood(), lines_of(self.run.draws))

    @property
    def between(self) -> list[np.ndarray]:
        return self._nearest.between if self.design.random else []

    @cached
    def _nearest(self) -> Approximated:
        settings = self.settings.nearest_approximation()
        return Approximated.of(self.data("This interval"), self.scaling, settings)

    def root(self) -> np.ndarray:
        draws = np.concatenate(lines_of(self.run.draws), dtype=float)
        return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)

    def likelihood(self) -> Likelihood:
        """The rows and the draws, from which the influences are worked out."""
        data, draws = self.data("This interval"), self.run.draws
        y, X = self.scaling.apply(data)
        plain = Likelihood(
            y=y,
            X=X,
            weights=data.loss_weights,
            counts=row_counts(data),
            levels=self.levels,
            learning_rate=self.settings.learning_rate,
            alpha=draws["alpha"],
            beta=draws["beta"],
            scale=draws["scale"],
        )
        if data.panel is not None:
            inflation = groups.inflation(data, self.dependence)
            return PanelLikelihood(**vars(plain), integrated=self._integrated, inflation=inflation)
        if data.censoring is not None:
            return CensoredLikelihood(**vars(plain), selected=data.censoring.selected)
        return plain

    def _effects(self) -> GroupEffects | None:
        if self.design.random:
            return self._nearest.random_effects(self.run.draws["effects"].mean((0, 1), float))
        if (data := self.data("A group's effect")).panel is None:
            return None
        return groups.estimate(data, self.scaling, self._integrated.effects, self._integrated.noise)

    @cached
    def _integrated(self) -> Integrated:
        data = self.data("A group's effect")
        return integrate_effects(data, self.scaling, self.settings, self.run)
