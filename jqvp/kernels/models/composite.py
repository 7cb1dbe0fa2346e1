"""Composite quantile regression: one slope vector, under a horseshoe, for every level."""

from jaxtyping import Array

from jqvp.kernels.api import Arrays, Entries, Model, Parts, Shrinkage
from jqvp.kernels.likelihood.loss import Factors
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage.blocks import Blocks
from jqvp.kernels.shrinkage.choice import common_blocks
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances


class Composite(Model):
    shrinks_changes = False
    options = ("common_scale", "unshrunk", "normal")

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        return Blocks((1, size), tuple(common_blocks(prior, (count * levels) ** -0.5, size)))

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        """The common slopes are a walk of one step, seen by the product of all the factors."""
        old = state["coefficients"]
        common, variance = walk.draw_from_zero(noise, factors.sum(0)[None], variances, old)
        return state | {"coefficients": common}, variance


COMPOSITE = Composite("composite", normal_on_mean=False)  # β_0 is the mean
