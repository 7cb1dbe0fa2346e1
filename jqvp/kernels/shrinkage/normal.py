"""Priors whose variance is known: normal ones, and in the limit flat ones."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jqvp.kernels.api import Arrays, Entries, Shrinkage, bounded
from jqvp.numerics.noise import Noise


@dataclass(frozen=True, eq=False)
class Normal(Shrinkage):
    """A standard deviation for each column or for all."""

    sd: ArrayLike

    def init(self, noise: Noise) -> Arrays:
        """A flat prior cannot be drawn from, and has a unit variance standing in."""
        variance = self.variance({"variance": jnp.ones(self.shape, noise.dtype)})
        return {"variance": jnp.where(jnp.isinf(variance), 1, bounded(variance))}

    def variance(self, state: Arrays) -> Entries:
        return jnp.broadcast_to(jnp.asarray(self.sd, state["variance"].dtype) ** 2, self.shape)
