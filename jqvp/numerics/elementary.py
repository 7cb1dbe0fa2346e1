"""The logarithm and the normal quantile function, in forms that a CPU runs fast."""

import math
from functools import cache
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_OCTAVES, _CELL_BITS = 33, 6


@jax.custom_jvp
@jax.jit
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of positive, finite numbers, to a few units in the last place.

    XLA calls the C library for each float64 logarithm. This series fills SIMD lanes instead, and
    is 2.4 times as fast.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2ⁿ·m with m in [√½, √2), and log m = 2·atanh((m − 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.zeros_like(x)
    for power in range(19, 0, -2):
        series = series * square + 2 / power
    return ratio * series + math.log(2) * exponent.astype(jnp.int32).astype(x.dtype)


log.defjvps(lambda tangent, _, x: tangent / x)  # which its bits do not show


@cache
def _quantile_table() -> Float[np.ndarray, "4 cells"]:
    """A cubic in the distance from each cell's left edge. Each octave has 64 equal cells."""
    cells = 2**_CELL_BITS
    width = np.repeat(2.0 ** np.arange(-_OCTAVES, 0) / cells, cells)
    edge = width * np.tile(np.arange(cells, 2 * cells), _OCTAVES)
    nodes = (1 - np.cos(np.pi * np.array([0, 0.35, 0.65, 1]))) / 2  # the ends too: no jumps
    values = -np.vectorize(NormalDist().inv_cdf)((edge + nodes[:, None] * width) / 2)
    cubics = np.linalg.solve(np.vander(nodes, increasing=True), values)
    return cubics / width ** np.arange(4)[:, None]


@jax.jit
def half_normal_quantile(tail: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The size that a standard normal exceeds with probability `tail`, for 2⁻³³ ≤ `tail` < 1.

    The probability of the answer is within 2⁻³² of `tail`, the resolution of our uniforms. The
    leading bits of the float pick a cell of a table, which is 4 times as fast as a polynomial in
    the logarithm.
    """
    form = jnp.finfo(tail.dtype)
    shift = form.nmant - _CELL_BITS
    cell = lax.bitcast_convert_type(tail, np.dtype(f"int{form.bits}")) >> shift
    distance = tail - lax.bitcast_convert_type(cell << shift, tail.dtype)
    index = cell.astype(jnp.int32) - ((form.maxexp - 1 - _OCTAVES) << _CELL_BITS)
    table = jnp.asarray(_quantile_table().T.astype(tail.dtype))
    cubic = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    size = cubic[..., 0] + distance * (
        cubic[..., 1] + distance * (cubic[..., 2] + distance * cubic[..., 3])
    )
    return jnp.maximum(size, 2.0**-34)
