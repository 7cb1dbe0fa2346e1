"""The smooth model: each slope is a parabola in z = Φ⁻¹(τ), plus a walk out from the middle level.

The walk has two arms, one towards each tail, so the prior is the same for y and −y. Arrays over
the arms are (step, ..., 2). With an even number of levels they start halfway between two.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jqvp.kernels.api import (
    Arrays,
    Entries,
    Model,
    Parameter,
    Parts,
    Shrinkage,
    SlopeFactors,
    Slopes,
    bounded,
    log_half_cauchy,
)
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage.profiles import DEGREES, TermHorseshoe, profile_shrinkage
from jqvp.numerics import walk
from jqvp.numerics.compiling import as_one_loop
from jqvp.numerics.elementary import log
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances

_INDEPENDENT_LEVELS = 3  # any number of levels hold about as much as this many independent ones
_STEP = 3.0  # the spread of a proposal for log γ²


class Smooth(Model):
    """Its coefficients are those of the three polynomials, and then a step into each level.

    The steps are over γ·√Δz, and it keeps γ as "walk_scale". With a `Prior(steps=...)` of another
    kind, that stays at 1. What the levels leave no room for is drawn from its prior and does
    nothing: the step into a middle level, and any polynomial beyond their number.
    """

    options = ("common_scale", "step_scale", "unshrunk", "free", "normal", "steps")

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {f"beta{degree}": Parameter(("term",), "slope") for degree in range(DEGREES)}

    def learning_rate(self, levels: int) -> float:
        return min(1.0, _INDEPENDENT_LEVELS / levels)

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        return profile_shrinkage(prior, count, levels, size)

    def init(self, noise: Noise, sd: Entries, parts: Parts) -> Arrays:
        scale = jnp.ones_like(sd[:1])
        if horseshoe := _horseshoe(parts):
            first, second = noise.normal(2, *scale.shape)
            scale = jnp.sqrt(bounded((horseshoe.scale * first / second) ** 2))
        return super().init(noise, sd, parts) | {"walk_scale": _for_free(scale, 1, parts)}

    def start(self, noise: Noise, guess: Slopes, reach: Slopes, parts: Parts) -> Arrays:
        state = super().start(noise, guess, reach, parts)
        return state | {"walk_scale": jnp.ones_like(state["walk_scale"])}

    def slopes(self, state: Arrays, parts: Parts) -> Slopes:
        (polynomials, gaps), coefficients = basis(parts.quantiles), state["coefficients"]
        steps = coefficients[DEGREES:] * state["walk_scale"] * jnp.sqrt(gaps)
        return (polynomials[:, :, None] * coefficients[None, :DEGREES]).sum(1) + _walk(steps)

    def log_prior(self, state: Arrays, parts: Parts) -> tuple[Arrays, Array]:
        scale, moving = state["walk_scale"], jnp.zeros_like(state["walk_scale"], bool)
        density = -(jnp.log(scale) ** 2) / 2
        if horseshoe := _horseshoe(parts):
            moving = _for_free(jnp.ones_like(scale), 0, parts) > 0
            density = jnp.where(moving, log_half_cauchy(scale**2, horseshoe.scale), density)
        return state | {"walk_scale": jnp.where(moving, scale, 1)}, density.sum()

    def free_shift(self, parts: Parts) -> Array:
        """Its constant if there is a middle level, and otherwise the first step of each arm."""
        gaps = basis(parts.quantiles)[1][:, 0]
        shift, half = jnp.zeros(DEGREES + len(gaps), gaps.dtype), len(gaps) // 2
        if len(gaps) % 2:
            return shift.at[0].set(1)
        return shift.at[DEGREES + half - 1 : DEGREES + half + 1].set(
            lax.rsqrt(gaps[half - 1 : half + 1])
        )

    def draw(
        self, noise: Noise, state: Arrays, factors: SlopeFactors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        """Draw all the coefficients at once, and then γ."""
        polynomials, gaps = basis(parts.quantiles)
        squares = gaps * state["walk_scale"] ** 2
        squares = jnp.concatenate([jnp.ones_like(state["coefficients"][:DEGREES]), squares])
        scaled = jax.tree.map(lambda variance: variance * squares, variances)
        old = state["coefficients"] * jnp.sqrt(squares)
        new, variance = _draw_profiles(noise, polynomials, factors, scaled, old)
        state, variance = state | {"coefficients": new / jnp.sqrt(squares)}, variance / squares
        if horseshoe := _horseshoe(parts):
            return self._rescale(noise, state, factors, variance, horseshoe, parts)
        return state, variance

    def report(self, state: Arrays, parts: Parts) -> Arrays:
        found, levels = super().report(state, parts), len(parts.quantiles)
        found |= {
            f"beta{d}": state["coefficients"][d] * float(d < levels) for d in range(1, DEGREES)
        }
        if _horseshoe(parts):
            found["gamma"] = _for_free(state["walk_scale"], jnp.inf, parts)[0]
        return found

    def _rescale(
        self,
        noise: Noise,
        state: Arrays,
        factors: SlopeFactors,
        variance: Entries,
        prior: TermHorseshoe,
        parts: Parts,
    ) -> tuple[Arrays, Entries]:
        """A Metropolis step for each γ, which its many small steps would otherwise hold fast.

        Each step keeps its size in standard deviations, and its variance follows γ² only so far as
        the data cannot see it.
        """
        scale, local = state["walk_scale"], variance[DEGREES:]
        squares, shrunk = basis(parts.quantiles)[1] * scale**2, jnp.isfinite(local)
        local, precision = jnp.where(shrunk, local, 1), factors[:, :, :-1]
        beyond = jnp.cumsum(_arms(jnp.diagonal(precision, axis1=1, axis2=2))[::-1], 0)[::-1]
        seen = local * squares * _levels(beyond, jnp.zeros_like(_middle(local)))
        growth = bounded(scale**2 * jnp.exp(_STEP * noise.normal(*scale.shape))) / scale**2
        followed, log_jacobian = _follow(seen, growth)

        def gain(old: Array, factor: Array) -> Array:
            new = old * factor
            return prior.log_density({"variance": new}) - prior.log_density({"variance": old})

        log_ratio = (gain(local, followed / growth) + log_jacobian).sum(0)
        log_ratio += gain((scale / prior.scale) ** 2, growth)[0]

        steps = state["coefficients"][DEGREES:] * jnp.sqrt(squares)
        change = _walk(steps * (jnp.sqrt(followed) - 1))
        gradient = factors[:, :, -1] - (precision * self.slopes(state, parts)[:, None]).sum(2)
        allowance = log_ratio + (change * gradient).sum(0) + noise.exponential(len(log_ratio))
        costs = (change[:, :, None] * precision * change[:, None]).sum(0)
        accepted = _accept_in_turn(costs, jnp.where(shrunk[0], allowance, -jnp.inf))[None]

        rest = jnp.where(accepted, followed / growth, 1)
        rest = jnp.pad(rest, ((DEGREES, 0), (0, 0)), constant_values=1)
        scale *= jnp.sqrt(jnp.where(accepted, growth, 1))
        coefficients = state["coefficients"] * jnp.sqrt(rest)
        return state | {"coefficients": coefficients, "walk_scale": scale}, variance * rest


def _follow(seen: Array, growth: Array) -> tuple[Array, Array]:
    """The factor on each variance when γ² grows, and the log Jacobian of that in log variances.

    `seen` is the variance times the data's precision. The move multiplies exp(seen) − 1 by the
    growth, so it undoes itself, and the factor is the growth at a small `seen` and 1 at a large.
    """
    seen = jnp.clip(seen, 1e-15, 1e15)
    new = jax.nn.softplus(seen + log(-growth * jnp.expm1(-seen)))
    return new / seen, log(jnp.expm1(-new) / jnp.expm1(-seen) * seen / new)


@jax.jit
def basis(quantiles: Float[Array, " Q"]) -> tuple[Float[Array, "Q 3"], Float[Array, "Q 1"]]:
    """The polynomials, orthogonal over the levels with mean square 1, and each step's Δz."""
    z, levels = ndtri(quantiles), len(quantiles)
    tiny = jnp.finfo(z.dtype).eps  # for levels that this type cannot tell apart

    def normalised(values: Array) -> Array:
        values -= values.mean()
        return values / jnp.maximum(jnp.sqrt((values**2).mean()), tiny)

    line = normalised(z)
    parabola = normalised(line**2 - line * (line**3).mean()) * float(levels > 2)
    centre = (z[(levels - 1) // 2] + z[levels // 2]) / 2
    gaps = abs(jnp.diff(_arms(z), axis=0, prepend=jnp.full((1, 2), centre)))
    gaps = _levels(jnp.maximum(gaps, tiny), jnp.ones_like(_middle(z)))
    return jnp.stack([jnp.ones_like(z), line, parabola], 1), gaps[:, None]


def _draw_profiles(
    noise: Noise, polynomials: Array, factors: SlopeFactors, variances: Variances, old: Entries
) -> tuple[Entries, Entries]:
    """Draw the polynomials with the walk integrated out, and then the walk.

    Both arms start at the constant, and the factors take the other two degrees as inputs. So the
    cost is 3K³ a level, and one dense step of 3K coefficients.
    """
    size, precision = old.shape[1], factors[:, :, :-1]
    of_degrees = jax.tree.map(lambda x: x[:DEGREES].reshape(1, -1), (variances, old))
    of_steps, old_steps = jax.tree.map(lambda x: _arms(x[DEGREES:]), (variances, old))
    by_degree = [precision * weight[:, None, None] for weight in polynomials.T[1:]]
    factors = jnp.concatenate([precision, *by_degree, factors[:, :, -1:]], 2)

    def for_arms(start: Array) -> Array:
        return jnp.stack([start[0], start[0]], 1)

    upper = _middle(factors).sum(0)
    lower = jnp.einsum("qd,qij->dij", polynomials[:, 1:], factors[:, :, size:])
    lower = lower.reshape(-1, lower.shape[-1])
    if len(old_steps):
        start = for_arms(of_degrees[1])
        steps, left = walk.integrate(_arms(factors), of_steps.present, old_steps, start)
        upper, lower = upper + left.sum(-1), lower - walk.taken_from_inputs(steps, of_steps.present)
    factor = jnp.concatenate([upper, jnp.concatenate([upper[:, size:-1].T, lower], 1)])
    degrees = walk.draw_from_zero(noise, factor[None], *of_degrees)
    arms = old_steps, of_steps.present
    if len(old_steps):
        arms = walk.draw(noise, steps, of_steps, for_arms(degrees[0]))

    unseen = _middle(variances.proposed[DEGREES:])  # type: ignore[index]
    middle = jnp.sqrt(jnp.where(jnp.isinf(unseen), 0, unseen)) * noise.normal(*unseen.shape), unseen
    new, variance = (
        jnp.concatenate([first.reshape(DEGREES, size), _levels(*rest)])
        for first, *rest in zip(degrees, arms, middle, strict=True)
    )
    return new, variance


def _accept_in_turn(costs: Float[Array, "K K"], allowance: Float[Array, " K"]) -> Bool[Array, " K"]:
    """Take each of K changes that its allowance covers. A set a of them costs a'·costs·a/2."""

    def try_one(left: Array, change: tuple[Array, Array]) -> tuple[Array, Array]:
        j, row = change
        accepted = lax.dynamic_index_in_dim(left, j, keepdims=False) > 0
        return left - jnp.where(accepted, row, 0), accepted

    def try_all(left: Array, costs: Array) -> Array:
        return lax.scan(try_one, left, (jnp.arange(len(costs), dtype=jnp.int32), costs))[1]

    left = allowance - jnp.diagonal(costs) / 2
    # XLA aborts on a hinted loop of one turn, which leaves `costs` unused.
    return left > 0 if len(left) == 1 else as_one_loop(try_all)(left, costs)


def _arms(values: Float[Array, "Q *rest"]) -> Float[Array, "Q//2 *rest 2"]:
    half = len(values) // 2
    return jnp.stack([values[:half][::-1], values[len(values) - half :]], -1)


def _middle(values: Float[Array, "Q *rest"]) -> Float[Array, "Q%2 *rest"]:
    return values[len(values) // 2 : (len(values) + 1) // 2]


def _levels(arms: Array, middle: Array) -> Array:
    """Undo `_arms` and `_middle`."""
    return jnp.concatenate([arms[::-1, ..., 0], middle, arms[..., 1]])


def _walk(steps: Float[Array, "Q K"]) -> Float[Array, "Q K"]:
    return _levels(walk.running_sum(_arms(steps)), jnp.zeros_like(_middle(steps)))


def _horseshoe(parts: Parts) -> TermHorseshoe | None:
    priors = (block.prior for block in parts.shrinkage.blocks)  # type: ignore[attr-defined]
    return next((prior for prior in priors if isinstance(prior, TermHorseshoe)), None)


def _for_free(scale: Array, value: float, parts: Parts) -> Array:
    for column in parts.prior.free:
        scale = scale.at[:, column].set(value)
    return scale


SMOOTH = Smooth("smooth")
