"""Moves for long data, made under a quadratic stand-in for the pinball loss and then corrected.

Given the mixing weights, the data seem some seven times more precise than they are, and drawing the
weights is nearly all of a long sweep. A quadratic has the true precision and no rows. So run many
cheap updates under it, and judge their outcome by the real loss. If the updates together are
reversible, the Metropolis ratio is just the quadratic's error (Liu 2001, section 9.4.3). Any
quadratic gives the exact posterior; a poor one is seldom accepted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jqvp.kernels import likelihood
from jqvp.kernels.data import AnyArray, Rows
from jqvp.kernels.model import Model
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage, updates
from jqvp.kernels.state import State
from jqvp.numerics import variates
from jqvp.numerics.bits import subkeys
from jqvp.numerics.noise import Noise, with_noise

Update = Callable[[Noise, State], State]

_LAPS = 3  # of all the updates, each way


class Guide(NamedTuple):
    """A stand-in for each level's weighted pinball loss, which depends on the data alone.

    Attributes:
        factors: [H | h], where the loss is about θ'Hθ/2 − h'θ in θ = (intercept, slopes).
        rounds: How many proposals a sweep makes under it.
    """

    factors: Float[AnyArray, "Q K+1 K+2"]
    rounds: Int[AnyArray, ""]


def _given(update: Callable[..., State], *fixed: object) -> Update:
    return lambda noise, state: update(noise, state, *fixed)


def there_and_back(key: UInt32[Array, "2"], state: State, steps: Sequence[Update]) -> State:
    """Make reversible updates in an order that reads the same both ways, which is reversible."""
    there = np.tile(np.arange(len(steps), dtype=np.int32), _LAPS)
    order = np.concatenate([there, there[-2::-1]])

    def take(step: Update, key: Array, state: State) -> State:
        return with_noise(key, state.scale.dtype, lambda noise: step(noise, state))

    def take_next(state: State, turn: tuple) -> tuple[State, None]:
        number, key = turn
        return lax.switch(number, [partial(take, step) for step in steps], key, state), None

    return lax.scan(take_next, state, (order, subkeys(key, 0, len(order))))[0]


def guide_error(start: State, rows: Rows, guide: Guide) -> Callable[[State], Float[Array, ""]]:
    """The function that gives how much more the guide likes a state than the likelihood does.

    It is 0 at `start`. Working with changes from there keeps long sums accurate in float32.
    """
    origin, residuals = likelihood.coefficients(start), likelihood.residuals(start, rows)
    curvature, linear = guide.factors[..., :-1], guide.factors[..., -1]

    def error(state: State) -> Float[Array, ""]:
        change = likelihood.coefficients(state) - origin
        gradient = (curvature * (origin + change / 2)[:, None]).sum(2) - linear
        real = likelihood.loss_change(residuals, change, rows)
        return ((real - (change * gradient).sum(1)) / start.scale).sum()

    return error


def follow_guide(
    model: Model,
    key: UInt32[Array, "2"],
    state: State,
    rows: Rows,
    guide: Guide,
    shrinkage: Shrinkage,
    prior: Prior,
) -> State:
    """Update everything but the likelihood's scales, with the mixing weights integrated out."""
    factors = guide.factors / state.scale[:, None, None]
    shrinkage = shrinkage._replace(two_way=True)
    steps = [_given(draw, factors, shrinkage, prior) for draw in model.reversible]
    steps += [_given(update, shrinkage) for update in updates(shrinkage)]
    error_of = guide_error(state, rows, guide)

    def one_round(number: Array, old: tuple[State, Array]) -> tuple[State, Array]:
        explorer, judge = subkeys(key, 1 + number, 2)  # stream 0 is the rest of the sweep's
        proposal = there_and_back(explorer, old[0], steps)
        error = error_of(proposal)
        accepted = error - old[1] < variates.exponential(judge[0], error.dtype)
        return jax.tree.map(partial(jnp.where, accepted), (proposal, error), old)

    return lax.fori_loop(0, guide.rounds, one_round, (state, jnp.zeros((), factors.dtype)))[0]
