"""The priors of the `smooth` model: a horseshoe for each degree, and one for each covariate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jqvp.kernels.api import Arrays, Entries, Parameter, Shrinkage, bounded
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage.blocks import Block, Blocks
from jqvp.kernels.shrinkage.choice import common_blocks, fixed_blocks, level_blocks
from jqvp.kernels.shrinkage.horseshoe import Horseshoe
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise

DEGREES = 3


class DegreeHorseshoe(Horseshoe):
    """A horseshoe whose rows are the highest degrees of the polynomials, reported by degree."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        dimensions = {"nu": (), "lambda": ("term",)}
        degrees = range(DEGREES - self.shape[0], DEGREES)
        return {f"{name}{d}": Parameter(its) for d in degrees for name, its in dimensions.items()}

    def report(self, state: Arrays) -> Arrays:
        nu = jnp.sqrt(state["global_variance"])
        rows = zip(nu, jnp.sqrt(state["variance"]) / nu[:, None], strict=True)
        return dict(zip(self.parameters, (value for row in rows for value in row), strict=True))


@dataclass(frozen=True, eq=False)
class TermHorseshoe(Shrinkage):
    """A horseshoe for each covariate's steps, which are its coefficients times γ_j ~ C⁺(`scale`).

    So its variances are the λ² alone. The model keeps γ and reports it, since γ moves best where
    the Gaussian factors are at hand.
    """

    scale: ArrayLike

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {"gamma": Parameter(("term",)), "lambda": Parameter(("tau", "term"))}

    @property
    def local(self) -> np.ndarray:
        return np.ones(self.shape, bool)

    def init(self, noise: Noise) -> Arrays:
        first, second = noise.normal(2, *self.shape) ** 2
        return {"variance": bounded(first / second)}

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        """Draw each λ² given its coefficient (Makalic and Schmidt 2016)."""
        auxiliary_rate = noise.exponential(*self.shape) / (1 + 1 / state["variance"])
        variance = (auxiliary_rate + coefficients**2 / 2) / noise.exponential(*self.shape)
        return state | {"variance": bounded(variance)}, {}

    def report(self, state: Arrays) -> Arrays:
        return {"lambda": jnp.sqrt(state["variance"])}

    def propose(self, noise: Noise, state: Arrays) -> Entries:
        return self.init(noise)["variance"]

    def log_density(self, state: Arrays) -> Entries:
        """That of log λ², for an array of any shape."""
        return log(jnp.sqrt(state["variance"]) / (1 + state["variance"]))


def profile_shrinkage(prior: Prior, count: Array, levels: int, size: int) -> Blocks:
    """The prior of a row for each degree, and then a row for each level.

    A free term has flat steps and no polynomial, but for a flat constant at the one middle level.
    """
    scale = count**-0.5 if prior.step_scale is None else prior.step_scale
    steps, *flat = level_blocks(prior, count, DEGREES, (levels, size), prior.free)
    if prior.steps == "horseshoe":
        steps = steps._replace(prior=TermHorseshoe(steps.prior.shape, scale))
    flat += fixed_blocks(0.0, 1, DEGREES - 1, prior.free)

    if levels % 2 and prior.free:
        prior = replace(prior, unshrunk=(*prior.unshrunk, *prior.free), free=())
    common, *others = common_blocks(prior, count**-0.5, size)
    higher = DegreeHorseshoe((DEGREES - 1, len(steps.columns)), scale)
    blocks = [common, Block(higher, 1, steps.columns)]
    if common.columns == steps.columns:  # one update serves both
        shape, scale = (DEGREES, len(steps.columns)), common.prior.common_scale  # type: ignore[attr-defined]
        blocks = [Block(replace(higher, shape=shape, common_scale=scale), 0, steps.columns)]
    return Blocks((DEGREES + levels, size), (*blocks, steps, *others, *flat))
