"""The horseshoe: row l has a global scale ν_l ~ C⁺(c_l), and each variance is ν_l²λ², λ ~ C⁺(1)."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jqvp.kernels.api import Arrays, Entries, Parameter, Shrinkage, bounded, log_half_cauchy, rate
from jqvp.numerics import variates
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise

PerRow = Float[Array, " L"]


@dataclass(frozen=True, eq=False)
class Horseshoe(Shrinkage):
    """A horseshoe on the common slopes, on a row for each level, or on both in that order.

    Attributes:
        scale: The c of the levels' rows, if it has those.
        common_scale: The c of the common slopes, if it has those.
        intercept_walk: Whether the ν of each level after the first scales the intercept's step.
    """

    scale: ArrayLike | None = None
    common_scale: ArrayLike | None = None
    intercept_walk: bool = False

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        common = {"nu0": Parameter(()), "lambda0": Parameter(("term",))}
        levels = {"nu": Parameter(("tau",)), "lambda": Parameter(("tau", "term"))}
        return ({} if self.common_scale is None else common) | (
            {} if self.scale is None else levels
        )

    @property
    def local(self) -> np.ndarray:
        return np.ones(self.shape, bool)

    @property
    def has_global(self) -> np.ndarray:
        return np.ones(self.shape[0], bool)

    def init(self, noise: Noise) -> Arrays:
        first, second = noise.normal(2, self.shape[0])
        state = {"global_variance": bounded((self._scales * first / second) ** 2)}
        return state | {"variance": self.propose(noise, state)}

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        state = self.draw_local(noise, state, coefficients)
        state = self.draw_global(noise, state, coefficients, alpha)
        state, accepted = self.move_global(noise, state, alpha)
        return state, {"global_scale": rate(accepted, np.array(True))}

    def report(self, state: Arrays) -> Arrays:
        nu = jnp.sqrt(state["global_variance"])
        local, first = jnp.sqrt(state["variance"]) / nu[:, None], int(self.common_scale is not None)
        found = {"nu0": nu[0], "lambda0": local[0], "nu": nu[first:], "lambda": local[first:]}
        return {name: found[name] for name in self.parameters}

    def global_variance(self, state: Arrays) -> Entries:
        return jnp.broadcast_to(state["global_variance"][:, None], self.shape)

    def propose(self, noise: Noise, state: Arrays) -> Entries:
        first, second = noise.normal(2, *self.shape) ** 2
        return bounded(self.global_variance(state) * first / second)

    def log_density(self, state: Arrays) -> Entries:
        overall, variance = self.global_variance(state), state["variance"]
        return log(jnp.sqrt(overall) * jnp.sqrt(variance) / (overall + variance))

    def log_hyperprior(self, state: Arrays, alpha: Array) -> Array:
        overall, (number, squares) = state["global_variance"], self._intercept_steps(alpha)
        of_intercepts = -(number * jnp.log(overall) + squares / overall) / 2
        return (log_half_cauchy(overall, self._scales) + of_intercepts).sum()

    def permute(self, state: Arrays, rows: Array) -> Arrays:
        if self.intercept_walk:
            return state
        return state | {"global_variance": state["global_variance"][rows]}

    def draw_local(self, noise: Noise, state: Arrays, coefficients: Entries) -> Arrays:
        """Draw each λ² given ν and its coefficient (Makalic and Schmidt 2016)."""
        overall = self.global_variance(state)
        auxiliary_rate = noise.exponential(*self.shape) / (1 + overall / state["variance"])
        local = (auxiliary_rate + coefficients**2 / overall / 2) / noise.exponential(*self.shape)
        return state | {"variance": bounded(overall * local)}

    def draw_global(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> Arrays:
        """Draw each ν² given its row's λ and coefficients."""
        old, (rows, size) = state["global_variance"], self.shape
        number, squares = self._intercept_steps(alpha)
        squares += old * (coefficients**2 / state["variance"]).sum(1)
        auxiliary_rate = noise.exponential(rows) / (self._scales**-2 + 1 / old)
        gamma, accepted = variates.try_gamma(
            (number + size + 1) / 2, noise.normal(rows), noise.exponential(2, rows)
        )
        new = jnp.where(accepted, bounded((auxiliary_rate + squares / 2) / gamma), old)
        variance = bounded(state["variance"] * (new / old)[:, None])
        return state | {"variance": variance, "global_variance": new}

    def move_global(self, noise: Noise, state: Arrays, alpha: Array) -> tuple[Arrays, Array]:
        """A Metropolis step on log ν² that holds every variance."""
        old, (rows, size) = state["global_variance"], self.shape
        new = bounded(old * jnp.exp(noise.normal(rows) * 6 / (size + 2) ** 0.5))
        accepted = self.log_global_ratio(state, new, alpha, self.local) > -noise.exponential(rows)
        return state | {"global_variance": jnp.where(accepted, new, old)}, accepted

    def log_global_ratio(
        self, state: Arrays, new: PerRow, alpha: Array, held: Bool[ArrayLike, "L K"]
    ) -> PerRow:
        """The log density of log ν² at `new` less that at present, given the variances `held`."""
        old, (number, squares) = state["global_variance"], self._intercept_steps(alpha)
        entries = self.log_density(state | {"global_variance": new}) - self.log_density(state)
        return (
            jnp.where(held, entries, 0).sum(1)
            + ((1 - number) * (log(new) - log(old)) - squares * (1 / new - 1 / old)) / 2
            - log((self._scales**2 + new) / (self._scales**2 + old))
        )

    @property
    def _scales(self) -> PerRow:
        scales = [jnp.asarray(c) for c in (self.common_scale, self.scale) if c is not None]
        return jnp.where(np.arange(self.shape[0]) == 0, scales[0], scales[-1])

    def _intercept_steps(self, alpha: Array) -> tuple[PerRow, PerRow]:
        """How many steps of the intercept are N(0, ν²) in each row, and their squares."""
        steps = jnp.diff(alpha) if self.intercept_walk else alpha[:0]
        before = (self.shape[0] - len(steps), 0)
        return jnp.pad(jnp.ones_like(steps), before), jnp.pad(steps**2, before)
