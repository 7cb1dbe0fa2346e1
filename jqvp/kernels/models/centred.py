"""The centred model: β_q = β_(q−1) + δ_q from β_0, with shrinkage on β_0 and on each step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels.api import Arrays, Chain, Entries, Model, Parts, Shrinkage, Slopes
from jqvp.kernels.likelihood.loss import Factors
from jqvp.kernels.moves.jumps import shift_jumps
from jqvp.kernels.prior import OPTIONS, Prior
from jqvp.kernels.shrinkage.choice import walk_shrinkage
from jqvp.numerics import walk
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances


class Centred(Model):
    """Its coefficients are β_0 and then the steps δ."""

    options = OPTIONS

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        return walk_shrinkage(prior, count, levels, size)

    def slopes(self, state: Arrays, parts: Parts) -> Slopes:
        return walk.running_sum(state["coefficients"])[1:]

    def free_shift(self, parts: Parts) -> Array:
        return jnp.zeros_like(super().free_shift(parts)).at[1].set(1)

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        """Draw the whole walk. β_0 is its first step, which no data see directly."""
        factors = jnp.concatenate([jnp.zeros_like(factors[:1]), factors])
        steps, variance = walk.draw_from_zero(noise, factors, variances, state["coefficients"])
        return state | {"coefficients": steps}, variance

    def draw_lines(
        self, noise: Noise, chain: Chain, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Chain, Entries]:
        """In QVP_α the intercept is one more column of the walk, with step variances ν_q²."""
        if not parts.prior.intercept_walk:
            return super().draw_lines(noise, chain, factors, variances, parts)
        # It starts at the first level: its step 0 has its own prior, and its step 1 is nil.
        fixed = chain.shrinkage["global_variance"].at[0].set(parts.prior.intercept_sd**2)
        variances = jax.tree.map(lambda v: jnp.column_stack([fixed.at[1].set(0), v]), variances)
        old = jnp.concatenate([chain.alpha[:1], jnp.diff(chain.alpha, prepend=chain.alpha[:1])])
        both = {"coefficients": jnp.column_stack([old, chain.model["coefficients"]])}
        wider = parts.with_columns(lambda picks: jnp.pad(picks, ((0, 0), (1, 0))))
        both, variance = self.draw_slopes(noise, both, factors, variances, wider)
        lines, state = self.slopes(both, parts), {"coefficients": both["coefficients"][:, 1:]}
        chain = chain._replace(alpha=lines[:, 0], beta=lines[:, 1:], model=chain.model | state)
        return chain, variance[:, 1:]


CENTRED = Centred("centred", moves=(("jumps", shift_jumps),))
