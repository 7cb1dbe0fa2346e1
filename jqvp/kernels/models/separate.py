"""Separate quantile regressions, with shrinkage on the slopes or with flat priors.

Each level's slopes are a walk of one step.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels.api import Arrays, Entries, Model, Parts, Shrinkage, Slopes
from jqvp.kernels.likelihood.loss import Factors
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage.blocks import Blocks
from jqvp.kernels.shrinkage.choice import level_blocks
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances


class Separate(Model):
    """Its coefficients are the slopes themselves."""

    has_common = False
    options = ("step_scale", "unshrunk", "free", "steps")

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        flat = self.flat_columns(prior, size)
        return Blocks((levels, size), tuple(level_blocks(prior, count, 0, (levels, size), flat)))

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        walks = walk.apart((factors, variances, state["coefficients"]))
        beta, variance = walk.together(walk.draw_from_zero(noise, *walks))
        return state | {"coefficients": beta}, variance


class Independent(Model):
    """It has no coefficients to shrink, and keeps the slopes as "beta"."""

    has_common = False
    shrinks_changes = False
    options = ("unshrunk", "free")

    def flat_columns(self, prior: Prior, size: int) -> list[int]:
        return list(range(size))

    def init(self, noise: Noise, sd: Entries, parts: Parts) -> Arrays:
        return {"coefficients": sd, "beta": noise.normal(len(parts.quantiles), sd.shape[1])}

    def start(self, noise: Noise, guess: Slopes, reach: Slopes, parts: Parts) -> Arrays:
        state = self.init(noise, guess[:0], parts)
        return state | {"beta": guess + reach * state["beta"]}

    def slopes(self, state: Arrays, parts: Parts) -> Slopes:
        return state["beta"]

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        flat = Variances(jnp.full_like(state["beta"], jnp.inf))
        beta, _ = walk.draw_from_zero(noise, *walk.apart((factors, flat, state["beta"])))
        return state | {"beta": walk.together(beta)}, variances.present


HORSESHOE = Separate("horseshoe")
INDEPENDENT = Independent("independent")
