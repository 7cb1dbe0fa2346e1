"""Priors whose variance is known: normal ones, and in the limit flat ones."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jqvp.kernels.api import Arrays, Entries, Shrinkage, bounded
from jqvp.numerics.noise import Noise


@dataclass(frozen=True, eq=False)
class Normal(Shrinkage):
    """A standard deviation for each column or for all, and for common slopes a mean."""

    sd: ArrayLike
    mean: Float[Array, " K"] | None = None

    @property
    def common_mean(self) -> Array | None:
        return self.mean

    def init(self, noise: Noise) -> Arrays:
        """A flat prior cannot be drawn from, and has a unit variance standing in."""
        variance = self.variance({"variance": jnp.ones(self.shape, noise.dtype)})
        return {"variance": jnp.where(jnp.isinf(variance), 1, bounded(variance))}

    def variance(self, state: Arrays) -> Entries:
        return jnp.broadcast_to(jnp.asarray(self.sd, state["variance"].dtype) ** 2, self.shape)
