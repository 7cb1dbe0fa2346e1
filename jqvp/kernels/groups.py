"""The step for group effects, which also moves the slopes of all levels alike.

Drawn in turn, slopes and effects hold each other fast wherever a covariate differs more between
groups than within them. So this step shifts the slopes by δ and each effect by −δ times its group's
centre. Only the variation within groups then resists. The effects of the largest set, whose
precision is diagonal, are integrated out of that draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jqvp.kernels.api import Arrays, Chain, Parts
from jqvp.kernels.likelihood.all_rows import AllRows
from jqvp.kernels.likelihood.grouped_rows import GroupedRows, Groups, MixedRows
from jqvp.kernels.likelihood.loss import Loss
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import overrelax
from jqvp.numerics.walk import SMALLEST_VARIANCE, Variances

# `shift_slopes`, given the chain and the factor.
Shift = Callable[[Chain, Array], tuple[Chain, Array]]


def effects_of(state: Arrays) -> list[Array]:
    """Each set's effects, which the state keeps under the set's number."""
    return [state[str(number)] for number in range(len(state))]


class _Covariance(NamedTuple):
    """That of one set's effects given ω, when their mean is held."""

    variance: Float[Array, " G"]
    shares: Float[Array, " G"]

    @classmethod
    def of(cls, groups: Groups, precision: Array) -> "_Covariance":
        return cls(jnp.where(groups.shares > 0, 1 / precision, 0), groups.shares)

    def centred(self, values: Float[Array, "G n"]) -> Float[Array, "G n"]:
        direction = self.variance * self.shares
        return values - jnp.outer(direction, self.shares @ values) / (self.shares @ direction)

    def times(self, values: Float[Array, "G n"]) -> Float[Array, "G n"]:
        return self.centred(self.variance[:, None] * values)

    def around(self, noise: Noise, old_mean: Array, mean: Array) -> Float[Array, " G"]:
        """A change of the effects, whose conditional mean has moved. Both count from them."""
        fresh = jnp.sqrt(self.variance) * noise.normal(len(mean))
        return mean + overrelax(-old_mean, self.centred(fresh[:, None])[:, 0])


def draw_effects(
    noise: Noise, chain: Chain, loss: Loss, panel: GroupedRows, shifted: Shift
) -> tuple[Chain, Loss]:
    """Draw ω, the shift of the slopes and each set's effects. The loss that it gives keeps ω."""
    assert isinstance(loss.rows, AllRows)
    rows = MixedRows.draw(noise.key(), loss.rows, loss.residuals, loss.scale)
    precision, gradient = rows.by_row(loss.residuals, loss.scale)

    # The largest set, with the slopes.
    (first, *others), within = panel.sets, panel.within
    columns = jnp.column_stack([precision, precision[:, None] * within, gradient])
    sums = jax.ops.segment_sum(columns, first.codes, len(first.shares))
    covariance = _Covariance.of(first, sums[:, 0])
    solved = covariance.times(sums[:, 1:])
    factor = within.T @ columns[:, 1:] - sums[:, 1:-1].T @ solved
    shift = jnp.zeros_like(within[0])
    if len(shift):
        chain, shift = shifted(chain, factor)
    steps = [covariance.around(noise, solved[:, -1], solved[:, -1] - solved[:, :-1] @ shift)]
    moved = within @ shift + steps[0][first.codes]

    for groups in others:
        columns = jnp.column_stack([precision, gradient - precision * moved])
        sums = jax.ops.segment_sum(columns, groups.codes, len(groups.shares))
        covariance = _Covariance.of(groups, sums[:, 0])
        mean = covariance.times(sums[:, 1:])[:, 0]
        steps.append(covariance.around(noise, mean, mean))
        moved += steps[-1][groups.codes]

    changes = zip(effects_of(chain.groups), steps, panel.sets, strict=True)
    state = {str(n): old + step - its.centres @ shift for n, (old, step, its) in enumerate(changes)}
    lines = jnp.column_stack([chain.alpha, chain.beta])
    return chain._replace(groups=state), Loss(rows, lines, loss.residuals - moved[None], loss.scale)  # type: ignore[arg-type]


def shift_slopes(
    noise: Noise, chain: Chain, factor: Float[Array, "K K+1"], parts: Parts
) -> tuple[Chain, Float[Array, " K"]]:
    """Add to every level's slopes a δ with the likelihood exp(h'δ − δ'Jδ/2), given [J | h]."""
    model, prior, size = parts.model, parts.shrinkage, len(factor)
    coefficients, state = chain.model["coefficients"], chain.shrinkage
    if parts.known is not None:
        factor = parts.known.added_to(factor, jnp.zeros_like(factor[:, 0]), chain.beta)

    def draw(variances: Variances, old: Array) -> tuple[Array, Array]:
        moved = factor.at[:, -1].add(factor[:, :-1] @ old[0])
        new, variance = walk.draw_from_zero(noise, moved[None], variances, old)
        return new - old, variance

    if not len(coefficients):
        zero = jnp.zeros_like(chain.beta[:1])
        if len(model.flat_columns(parts.prior, size)) < size:  # a user's prior, which is opaque
            return chain, zero[0]
        shift, _ = draw(Variances(zero + jnp.inf), zero)
        beta = chain.beta + shift
        return chain._replace(beta=beta, model=chain.model | {"beta": beta}), shift[0]

    # Along δ, the coefficients that move have the prior of one: their precision-weighted mean.
    moves = jnp.zeros_like(coefficients).at[: 1 if model.has_common else None].set(1)
    for column in parts.prior.free:
        moves = moves.at[:, column].set(model.free_shift(parts))
    precisions = moves / jnp.maximum(prior.variance(state), SMALLEST_VARIANCE)
    total = precisions.sum(0, keepdims=True)
    old = (precisions / jnp.where(total > 0, total, 1) * coefficients).sum(0, keepdims=True)
    alone = model.has_common & prior.local[:1]  # a β_0, whose variance gets the collapsed move
    proposed = jnp.where(alone, prior.propose(noise, state)[:1], 1 / total)
    shift, variance = draw(Variances(1 / total, proposed), old)
    taken = state["variance"].at[:1].set(jnp.where(alone, variance, state["variance"][:1]))
    chain = chain._replace(
        beta=chain.beta + shift,
        model=chain.model | {"coefficients": coefficients + moves * shift},
        shrinkage=prior.replaced(state, taken),
    )
    return chain, shift[0]
