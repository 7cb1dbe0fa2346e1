"""The prior of a penalised term, s(x) or re(g): how its effect may differ between the levels.

Its coefficients at level q are Σ_d P_d(z_q)·c_d, where z = Φ⁻¹(τ). Each profile P_d has
coefficients c_d ~ N(0, κ_d² I) of its own, and each κ_d is half-Cauchy. So the term has one shape
for the location, one for the spread and one for each tail, each as smooth as the data ask.
"""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from jqvp.arrays import namespace
from jqvp.kernels.api import bounded
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import try_gamma

SCALE = 0.05  # of each κ's half-Cauchy prior, in units of the residuals' spread


def learning_rate(levels: int, random: bool) -> float:
    """The default power on the likelihood. With more, the κ would take noise for shape.

    All the levels together then count for two samples, which a curve's tails need. Random effects
    are many, and one sample would give their locations the usual shrinkage. It would shrink their
    spreads too far, so they get a little more.
    """
    return min(1.0, (1.25 if random else 2) / levels)


def profiles(z: Any, varies: bool) -> Any:
    """(Q, D), at the levels' normal scores. Unless the term `varies`, only the constant."""
    xp = namespace(z)
    every = xp.ones_like(z), z, xp.maximum(z, 0), xp.minimum(z, 0)
    return xp.stack(every[: 1 if not varies else len(z) if len(z) < 3 else None], axis=1)


def draw_centred(noise: Noise, kappa: Array, squares: Array, counts: Array) -> Array:
    """Draw each κ given the sum of `squares` of its `counts` coefficients.

    An inverse gamma variable, drawn anew, makes its prior conjugate (Makalic and Schmidt 2016).
    """
    shape = jnp.broadcast_to((counts + 1) / 2, kappa.shape)
    rate = noise.exponential(*kappa.shape) / (SCALE**-2 + kappa**-2) + squares / 2
    noises = noise.normal(*kappa.shape), noise.exponential(2, *kappa.shape)
    gamma, accepted = try_gamma(shape, *noises)
    return jnp.where(accepted, jnp.sqrt(bounded(rate / gamma)), kappa)


def draw_noncentred(noise: Noise, kappa: Array, precision: Array, gradient: Array) -> Array:
    """Draw the κ (n,) given their coefficients over κ, and the likelihood's factor in their change.

    Each is then a slope of either sign, whose Cauchy prior is a scale mixture of normals.
    """
    prior = 2 * noise.exponential(len(kappa)) / (SCALE**2 + kappa**2)
    root = jnp.linalg.cholesky(precision + jnp.diag(prior))
    pull = gradient - prior * kappa + root @ noise.normal(len(kappa))
    return kappa + cho_solve((root, True), pull)
