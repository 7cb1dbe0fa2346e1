"""The Bayesian lasso: the horseshoe's global scales, with λ² exponential of mean 2."""

import jax.numpy as jnp

from jqvp.kernels.api import Arrays, Entries, bounded
from jqvp.kernels.shrinkage.horseshoe import Horseshoe
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import inverse_gaussian


class Lasso(Horseshoe):
    def propose(self, noise: Noise, state: Arrays) -> Entries:
        return bounded(self.global_variance(state) * 2 * noise.exponential(*self.shape))

    def log_density(self, state: Arrays) -> Entries:
        overall, variance = self.global_variance(state), state["variance"]
        return log(variance) - log(overall) - variance / overall / 2

    def draw_local(self, noise: Noise, state: Arrays, coefficients: Entries) -> Arrays:
        """Draw each 1/λ² from its inverse Gaussian (Park and Casella 2008)."""
        overall, shape = self.global_variance(state), self.shape
        size = abs(coefficients) / jnp.sqrt(overall)
        inverse = inverse_gaussian(size, noise.normal(*shape) ** 2, noise.uniform(*shape))
        return state | {"variance": bounded(overall / inverse)}
