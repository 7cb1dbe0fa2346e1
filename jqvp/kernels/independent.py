"""Separate quantile regressions with flat priors."""

import jax.numpy as jnp

from jqvp.kernels.intercepts import SlopeFactors, intercepts_last
from jqvp.kernels.model import Model
from jqvp.kernels.shrinkage import Shrinkage
from jqvp.kernels.state import State
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise


def draw_slopes(noise: Noise, state: State, factors: SlopeFactors, shrinkage: Shrinkage) -> State:
    """Each level's slopes are a walk of one flat step."""
    variances = walk.Variances(jnp.full_like(state.beta, jnp.inf))
    beta, _ = walk.draw_from_zero(noise, *walk.apart((factors, variances, state.beta)))
    return state._replace(beta=walk.together(beta))


INDEPENDENT = Model(
    "independent",
    intercepts_last(draw_slopes),
    slopes=lambda shrunk, _: shrunk,
    common=False,
    varying=False,
    reversible=(intercepts_last(draw_slopes),),
)
