"""Random variates as plain functions of uniform, normal or exponential noise. None loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt

from jqvp.numerics.elementary import half_normal_quantile, log

Floats = Float[Array, "*shape"]

_OVERRELAXATION = 0.8
_ONE_AND_HALF_A_CELL = np.float64(1 + 2.0**-33).view(np.uint64)


def uniform(word: UInt[Array, "*shape"], dtype: DTypeLike) -> Floats:
    """The midpoint of one of 2³² equal cells of (0, 1): never 0, and never rounded up to 1."""
    if word.dtype == jnp.uint64:  # AVX2 cannot convert these, so write the float's bits directly
        return lax.bitcast_convert_type(word << 20 | _ONE_AND_HALF_A_CELL, jnp.float64) - 1
    largest = 1 - float(jnp.finfo(dtype).epsneg)
    return jnp.minimum((word.astype(dtype) + 0.5) * 2.0**-32, largest)


def normal(word: UInt[Array, "*shape"], dtype: DTypeLike) -> Floats:
    """A standard normal: the word's lowest bit is its sign, and the others give its size."""
    size = half_normal_quantile(uniform(word | 1, dtype))
    return jnp.where(word & 1, size, -size)


def exponential(word: UInt[Array, "*shape"], dtype: DTypeLike) -> Floats:
    """A standard exponential."""
    return -log(uniform(word, dtype))


def inverse_gaussian(inverse_mean: Floats, chi_square: Floats, chooser: Floats) -> Floats:
    """An inverse Gaussian with shape 1, from a χ² and a uniform (Michael, Schucany and Haas 1976).

    This form has no cancellation, and at `inverse_mean` = 0 it gives the limit 1/χ².
    """
    half = chi_square / 2
    root = inverse_mean + half + jnp.sqrt(half * (half + 2 * inverse_mean))
    smaller = chooser * (root + inverse_mean) <= root
    return jnp.where(smaller, 1, root) / jnp.where(smaller, root, inverse_mean**2)


@jax.jit
def try_gamma(
    shape: Floats, gaussian: Floats, exponentials: Float[Array, "2 *shape"]
) -> tuple[Floats, Bool[Array, "*shape"]]:
    """One try of Marsaglia and Tsang's (2000) sampler: a value, and whether it was accepted.

    An accepted value is exactly Gamma(shape), and 95% or more are. The chance depends on `shape`
    alone, so a Gibbs step that keeps its old value after a rejection is still exact.
    """
    size = shape + 2 / 3  # for Gamma(shape + 1), which the last factor takes down to any shape
    step = gaussian * lax.rsqrt(9 * size)
    log_ratio = size * (3 * (jnp.log1p(jnp.maximum(step, -1)) - step) + step**2 * (1.5 - step))
    value = size * (1 + step) ** 3 * jnp.exp(-exponentials[1] / shape)
    return value, log_ratio > -exponentials[0]


def try_balanced_gig(
    inverse_rate: Floats, rate: Floats, gaussian: Floats, threshold: Floats
) -> tuple[Floats, Bool[Array, "*shape"]]:
    """One try at x with density ∝ exp(−(inverse_rate/x + rate·x)/2)/x, as in `try_gamma`.

    The logarithm of x, less its mode, has density ∝ exp(−b·cosh t), under a normal envelope.
    The chance of acceptance depends only on b² = inverse_rate·rate. `threshold` is exponential.
    """
    curvature = jnp.sqrt(inverse_rate * rate)
    step = gaussian * lax.rsqrt(curvature)
    growth = jnp.exp(step)
    excess = curvature * ((growth + 1 / growth) / 2 - 1) - gaussian**2 / 2
    return growth * curvature / rate, excess < threshold


def overrelax(old: Floats, fresh: Floats) -> Floats:
    """Send a standard normal to the far side of its mean, keeping its law (Adler 1981)."""
    return -_OVERRELAXATION * old + (1 - _OVERRELAXATION**2) ** 0.5 * fresh
