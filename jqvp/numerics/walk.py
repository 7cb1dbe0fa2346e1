"""Draw a Gaussian random walk that is seen through one Gaussian factor at each level.

A *factor* exp(h'x − x'Jx/2) is stored as the K × (K + 1) matrix [J | h]. The walk moves one
coordinate at a time, so a *site* (level, coordinate) holds one scalar step. `integrate` goes
backwards and integrates the steps out; `draw` goes forwards and draws them. The cost is K³ a
level. No precision of a step is ever added to J, so any variance is safe, from zero to infinity
(a flat step).

Both passes may replace a step's variance, judging it with that step and all later ones integrated
out (Gerlach, Carter and Kohn 2000), so a step can switch on or off at once. The second pass makes
the updates of the first in the opposite order, so the two together are reversible.

Trailing axes, written `*many`, hold independent walks. They come last so as to fill SIMD lanes.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jqvp.numerics.compiling import as_one_loop, plain_sum
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import overrelax

Tree = TypeVar("Tree")
Factor = Float[Array, "K K+1 *many"]
Factors = Float[Array, "L K K+1 *many"]
Sites = Float[Array, "L K *many"]
Position = Float[Array, "K *many"]

SMALLEST_VARIANCE = 1e-30


class Variances(NamedTuple):
    """Each step's variance and, for each pass that may replace it, a draw from its prior."""

    present: Sites
    forward: Sites | None = None
    backward: Sites | None = None


class Conditionals(NamedTuple):
    """What is known of each step from its level on.

    Attributes:
        rows: Its row of [J | h].
        curvature: Its J_jj.
        variance: Its prior variance, after the backward pass.
        innovation: The old step, standardised. That is a normal independent of everything else.
    """

    rows: Factors
    curvature: Sites
    variance: Sites
    innovation: Sites


def _precision(variance: Array) -> Array:
    return 1 / jnp.maximum(variance, SMALLEST_VARIANCE)


def _moved(position: Position, j: Array, step: Array) -> Position:
    return position + jnp.where(
        lax.broadcasted_iota(j.dtype, position.shape, 0) == j, step[None], 0
    )


def _pull(row: Array, position: Position) -> Array:
    """h_j − J_j·x, with x the walk just before the step."""
    return row[-1] - plain_sum(row[:-1] * position)


def running_sum(steps: Sites) -> Sites:
    """The walk after each level."""
    return jnp.cumsum(steps, axis=0) if len(steps) > 1 else steps


def _hurdle(share: Array, other_share: Array, chooser: Array) -> Array:
    """What a new variance must add to gain·pull², for Metropolis to take it with this uniform.

    The marginal likelihood of a variance is √share·exp(gain·pull²/2), with share = precision·gain.
    """
    floor = SMALLEST_VARIANCE
    return log(jnp.maximum(share, floor) / jnp.maximum(other_share, floor)) + 2 * log(chooser)


def _without_step(factor: Factor, j: Array, row: Array, precision: Array, gain: Array) -> Factor:
    """The factor on the walk before a step in coordinate j, given the one after it."""
    factor -= (row[:-1] * gain[None])[:, None] * row[None]
    # Row and column j would cancel in that formula, so they are set directly.
    own = row * (precision * gain)[None]
    factor = lax.dynamic_update_index_in_dim(factor, own, j, 0, allow_negative_indices=False)
    return lax.dynamic_update_index_in_dim(factor, own[:-1], j, 1, allow_negative_indices=False)


def integrate(
    noise: Noise, factors: Factors, variances: Variances, old_steps: Sites, old_start: Position
) -> tuple[Conditionals, Factor]:
    """Integrate out every step, last first. Also give the factor left on the walk's start."""
    present, proposed = variances.present, variances.backward
    trials = None if proposed is None else (_precision(proposed), noise.uniform(*present.shape))

    def pass_step(carry: tuple[Factor, Position], site: tuple) -> tuple[tuple, tuple]:
        (factor, position), (j, step, precision, trial) = carry, site
        row = lax.dynamic_index_in_dim(factor, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, keepdims=False, allow_negative_indices=False)
        position, curvature = _moved(position, j, -step), jnp.maximum(pivot, 0)
        pull, gain, switched = _pull(row, position), 1 / (precision + curvature), None
        innovation = (step - gain * pull) / jnp.sqrt(gain)
        if trial is not None:
            other, chooser = trial
            other_gain = 1 / (other + curvature)
            hurdle = _hurdle(precision * gain, other * other_gain, chooser)
            switched = (other_gain - gain) * pull**2 > hurdle
            precision = jnp.where(switched, other, precision)
            gain = jnp.where(switched, other_gain, gain)
        factor = _without_step(factor, j, row, precision, gain)
        return (factor, position), (row, curvature, switched, innovation)

    def pass_level(carry: tuple[Factor, Position], level: tuple) -> tuple[tuple, tuple]:
        (later, position), (factor, *values) = carry, level
        sites = jnp.arange(len(factor), dtype=jnp.int32), *values
        return lax.scan(pass_step, (later + factor, position), sites, reverse=True)

    pass_all = as_one_loop(lambda end, levels: lax.scan(pass_level, end, levels, reverse=True))
    end = jnp.zeros_like(factors[0]), old_start + old_steps.sum(0)
    (left, _), (rows, curvature, switched, innovation) = pass_all(
        end, (factors, old_steps, _precision(present), trials)
    )
    variance = present if proposed is None else jnp.where(switched, proposed, present)
    return Conditionals(rows, curvature, variance, innovation), left


def draw(
    noise: Noise, conditionals: Conditionals, proposed: Sites | None, start: Position
) -> tuple[Sites, Sites]:
    """Draw the steps of a walk from `start`. Give them, and the variance that each ends with."""
    rows, curvature, present, innovation = conditionals
    shape = innovation.shape
    precisions = _precision(jnp.stack([present] if proposed is None else [present, proposed], 2))
    gains = 1 / (precisions + curvature[:, :, None])  # the step's variance given all before it
    shocks = jnp.sqrt(gains) * overrelax(innovation, noise.normal(*shape))[:, :, None]
    hurdles = None
    if proposed is not None:
        share = precisions * gains
        hurdles = _hurdle(share[:, :, 0], share[:, :, 1], noise.uniform(*shape))

    def take_step(position: Position, site: tuple) -> tuple[Position, tuple[Array, Array | None]]:
        j, row, gain, shock, hurdle = site
        pull = _pull(row, position)
        step, switched = gain[0] * pull + shock[0], None
        if hurdle is not None:
            switched = (gain[1] - gain[0]) * pull**2 > hurdle
            step = jnp.where(switched, gain[1] * pull + shock[1], step)
        return _moved(position, j, step), (step, switched)

    def take_level(position: Position, level: tuple) -> tuple[Position, tuple]:
        return lax.scan(take_step, position, (jnp.arange(shape[1], dtype=jnp.int32), *level))

    take_all = as_one_loop(lambda start, levels: lax.scan(take_level, start, levels)[1])
    steps, switched = take_all(start, (rows, gains, shocks, hurdles))
    return steps, present if proposed is None else jnp.where(switched, proposed, present)


def draw_from_zero(
    noise: Noise, factors: Factors, variances: Variances, old_steps: Sites
) -> tuple[Sites, Sites]:
    """`integrate`, then `draw`, for a walk that starts at zero."""
    zero = jnp.zeros_like(old_steps[0])
    conditionals, _ = integrate(noise, factors, variances, old_steps, zero)
    return draw(noise, conditionals, variances.forward, zero)


def apart(levels: Tree) -> Tree:
    """Turn the Q levels of one walk, (Q, ...), into Q walks of one level, (1, ..., Q)."""
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1)[None], levels)


def together(walks: Tree) -> Tree:
    """Undo `apart`."""
    return jax.tree.map(lambda values: jnp.moveaxis(values[0], -1, 0), walks)
