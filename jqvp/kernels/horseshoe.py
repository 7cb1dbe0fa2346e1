"""Separate quantile regressions, each with its own horseshoe on the slopes."""

from jqvp.kernels.intercepts import SlopeFactors, intercepts_last
from jqvp.kernels.model import Model
from jqvp.kernels.shrinkage import Shrinkage, propose_variances
from jqvp.kernels.state import State
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise


def draw_slopes(noise: Noise, state: State, factors: SlopeFactors, shrinkage: Shrinkage) -> State:
    """Each level's slopes are a walk of one step."""
    variances = propose_variances(noise, state, shrinkage)
    beta, variance = walk.together(
        walk.draw_from_zero(noise, *walk.apart((factors, variances, state.shrunk)))
    )
    return state._replace(beta=beta, shrunk=beta, variance=variance)


HORSESHOE = Model(
    "horseshoe",
    intercepts_last(draw_slopes),
    slopes=lambda shrunk, _: shrunk,
    common=False,
    reversible=(intercepts_last(draw_slopes),),
)
