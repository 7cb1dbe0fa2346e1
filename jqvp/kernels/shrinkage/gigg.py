"""The group inverse-gamma gamma prior (Boss and others 2021), with a group for each covariate.

A variance is ν²γ_j²λ², with one ν ~ C⁺(c), γ_j² ~ Gamma(a, 1) and λ² ~ IG(b, 1). At a = b = ½ each
coefficient alone has a horseshoe, and those of one covariate tend to be small together.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jqvp.kernels.api import Arrays, Entries, Parameter, Shrinkage, bounded, log_half_cauchy, rate
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import try_gamma


def _gamma(noise: Noise, shape: float, size: int) -> tuple[Array, Array]:
    shapes = jnp.full(size, shape, noise.dtype)
    return try_gamma(shapes, noise.normal(size), noise.exponential(2, size))


@dataclass(frozen=True, eq=False)
class Gigg(Shrinkage):
    """Its state holds ν² as "overall", and each ν²γ_j² as "group". `scale` is c."""

    scale: ArrayLike

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        dimensions = {"nu": (), "gamma": ("term",), "lambda": ("tau", "term")}
        return {name: Parameter(its) for name, its in dimensions.items()}

    @property
    def local(self) -> np.ndarray:
        return np.ones(self.shape, bool)

    def init(self, noise: Noise) -> Arrays:
        overall = bounded((self.scale * noise.normal() / noise.normal()) ** 2)
        state = {
            "overall": overall,
            "group": bounded(overall * noise.normal(self.shape[1]) ** 2 / 2),
        }
        return state | {"variance": self.propose(noise, state)}

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        (steps, size), overall, group = self.shape, state["overall"], state["group"]
        variance = bounded((group[None] + coefficients**2 / 2) / noise.exponential(steps, size))

        # γ² given λ is GIG. Its inverse-gamma part is proposed, and its factor exp(−γ²) decides.
        gamma, drawn = _gamma(noise, steps / 2, size)
        new = bounded(group * (coefficients**2 / variance).sum(0) / 2 / gamma)
        log_ratio = (log(new) - log(group)) / 2 - (new - group) / overall
        accepted = drawn & (log_ratio > -noise.exponential(size))
        variance = bounded(variance * jnp.where(accepted, new / group, 1)[None])
        group = jnp.where(accepted, new, group)

        # Given the variances instead, ν²γ² is gamma. And ν², given those, is inverse gamma.
        gamma, drawn = _gamma(noise, (1 + steps) / 2, size)
        group = jnp.where(drawn, bounded(gamma / (1 / overall + (1 / variance).sum(0))), group)
        auxiliary_rate = noise.exponential() / (jnp.asarray(self.scale) ** -2 + 1 / overall)
        gamma, drawn = _gamma(noise, (1 + size) / 2, 1)
        overall = jnp.where(drawn[0], bounded((auxiliary_rate + group.sum()) / gamma[0]), overall)
        new_state = {"variance": variance, "group": group, "overall": overall}
        return state | new_state, {"group_scale": rate(accepted, np.array(True))}

    def report(self, state: Arrays) -> Arrays:
        nu, group = jnp.sqrt(state["overall"]), jnp.sqrt(state["group"])
        return {"nu": nu, "gamma": group / nu, "lambda": jnp.sqrt(state["variance"]) / group[None]}

    def global_variance(self, state: Arrays) -> Entries:
        return jnp.broadcast_to(state["group"][None], self.shape)

    def propose(self, noise: Noise, state: Arrays) -> Entries:
        return bounded(self.global_variance(state) * 2 / noise.normal(*self.shape) ** 2)

    def log_density(self, state: Arrays) -> Entries:
        group, variance = self.global_variance(state), state["variance"]
        return (log(group) - log(variance)) / 2 - group / variance

    def log_hyperprior(self, state: Arrays, alpha: Array) -> Array:
        gamma = state["group"] / state["overall"]
        return log_half_cauchy(state["overall"], self.scale) + (jnp.log(gamma) / 2 - gamma).sum()
