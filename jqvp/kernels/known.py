"""The normal priors of `Prior(normal=...)`, each on the mean of one slope over the levels.

Such a slope has a flat common part β_0, and its changes are shrunk like any other's. The prior is
then one more Gaussian factor, exp(−β̄²/2s²), since a kernel runs on slopes less their prior mean.
That factor ties all the levels together, but a model's step takes one factor for each level. So the
step is made between two shifts, each of which adds one number to a slope at every level:

1. Draw the shift from the likelihood alone, as if there were no such prior.
2. The prior then says only that the likelihood's best value for β̄ should be near zero. That factor
   is no sharper than the data, however small s is. Auxiliary variables split it over the levels,
   and the model takes its step.
3. Draw the shift from the likelihood and the prior.

Each is a Gibbs step of one joint law, whose margin is the posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jqvp.numerics.noise import Noise

Slopes = Float[Array, "Q K"]
Factor = Float[Array, "K K+1"]
Factors = Float[Array, "Q K K+1"]


class Known(NamedTuple):
    """The n slopes that have such a prior.

    Attributes:
        picks: For each, a row with a one in its column. It is nil in a block that lacks the column.
        variance: Their s².
    """

    picks: Float[Array, "n K"]
    variance: Float[Array, " n"]

    def added_to(self, factor: Factor, now: Float[Array, " K"], slopes: Slopes) -> Factor:
        """A factor times the prior, in values that move every level alike and are `now`."""
        precision = (1 / self.variance) @ self.picks
        return factor + jnp.column_stack([jnp.diag(precision), precision * (now - slopes.mean(0))])

    def made_proper(self, noise: Noise, factors: Factors, slopes: Slopes) -> Factors:
        """The factors with a faint auxiliary observation of each known slope.

        Without it, the likelihood alone could not place the shift of collinear columns.
        """
        seen = jnp.diagonal(factors.mean(0))
        faint = jnp.where(seen > 0, jnp.finfo(seen.dtype).eps ** 0.5 * seen, 1) * self.picks.sum(0)
        linear = faint[None] * slopes + jnp.sqrt(faint)[None] * noise.normal(*slopes.shape)
        return factors.at[:, :, :-1].add(jnp.diag(faint)[None]).at[:, :, -1].add(linear)

    def shift(
        self, noise: Noise, factors: Factors, slopes: Slopes, *, with_prior: bool
    ) -> Float[Array, " K"]:
        """A draw of what to add to the slopes at every level."""
        precision, gradient = self._of_shift(factors, slopes)
        if with_prior:
            precision += jnp.diag(1 / self.variance)
            gradient -= self.picks @ slopes.mean(0) / self.variance
        root = jnp.linalg.cholesky(precision)
        return cho_solve((root, True), gradient + root @ noise.normal(len(root))) @ self.picks

    def by_level(self, noise: Noise, factors: Factors, slopes: Slopes) -> Factors:
        """What stands for the prior at each level, between the two shifts.

        With the shift integrated out, the prior is exp(−‖gap‖²/2). The gap is the likelihood's best
        β̄, over its standard deviation under both. It is linear in the slopes, with one term a_q for
        each level. Each a_q gets a target t_q ~ N(a_q, 1/Q), given that the targets close the gap.
        """
        levels, (precision, gradient) = len(slopes), self._of_shift(factors, slopes)
        identity = jnp.eye(len(precision), dtype=precision.dtype)
        covariance = cho_solve((jnp.linalg.cholesky(precision), True), identity)
        root = jnp.linalg.cholesky(covariance + jnp.diag(self.variance))
        whiten = solve_triangular(root, identity, lower=True)
        gap = whiten @ (self.picks @ slopes.mean(0) + covariance @ gradient)
        pulls = jnp.einsum("nk,qkj->qnj", whiten @ covariance @ self.picks, factors[:, :, :-1])
        weights = (whiten @ self.picks / levels)[None] - pulls

        errors = noise.normal(levels, len(gap)) / levels**0.5
        targets = jnp.einsum("qnk,qk->qn", weights, slopes) + errors
        targets -= (gap / levels + errors.mean(0))[None]
        return levels * weights.mT @ jnp.concatenate([weights, targets[:, :, None]], 2)

    def _of_shift(self, factors: Factors, slopes: Slopes) -> tuple[Array, Array]:
        """The likelihood's precision and gradient. A slope outside the block gets a unit one."""
        precision = factors[:, :, :-1]
        gradient = (factors[:, :, -1] - (precision * slopes[:, None]).sum(2)).sum(0)
        absent = jnp.diag(1 - self.picks.sum(1))
        return self.picks @ precision.sum(0) @ self.picks.T + absent, self.picks @ gradient
