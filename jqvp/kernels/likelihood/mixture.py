"""The step for ω, which turns the asymmetric Laplace likelihood into a Gaussian one.

The pinball loss is |r|/2 + (τ − ½)r. With c = w/2s for a row of power w, exp(−c|r|) is a normal
scale mixture whose precision, given r, is c² times an inverse Gaussian with mean 1/(c|r|) and
shape 1. That precision is the paper's 1/(ζ²sω). The linear part needs no latent variable.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jqvp.numerics.bits import random_words
from jqvp.numerics.compiling import as_one_loop
from jqvp.numerics.elementary import half_normal_quantile
from jqvp.numerics.variates import inverse_gaussian, uniform

Residuals = Float[Array, "Q T"]


def mixing_weights(key: Array, index: Array, residuals: Residuals, rate: Residuals) -> Residuals:
    """The precision of each row at each level. Its noise depends on `index`, the rows' numbers."""
    dtype = residuals.dtype
    first, second = random_words(key, jnp.arange(len(residuals))[:, None], index[None], dtype)
    # Table look-ups would keep the rest out of SIMD lanes, so they get a loop of their own.
    size = as_one_loop(lambda words: half_normal_quantile(uniform(words, dtype)))(first)
    return rate**2 * inverse_gaussian(rate * abs(residuals), size**2, uniform(second, dtype))
