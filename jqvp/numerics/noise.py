"""All the small random arrays of a computation, drawn in one go.

Dozens of separate `jax.random` calls would be most of an iteration's compile time. `with_noise`
traces a function once to count what it asks for, draws that much, and then hands out slices.
"""

from collections.abc import Callable
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import DTypeLike
from jaxtyping import Array, UInt32

from jqvp.numerics import variates
from jqvp.numerics.bits import random_words
from jqvp.numerics.compiling import as_one_loop

Result = TypeVar("Result")


class Noise:
    """Each call gives fresh, independent variates.

    Calls count when they are traced, so one from the body of a loop or a `vmap` would repeat its
    variates, and is refused.
    """

    def __init__(self, dtype: DTypeLike, pools: dict[str, Array] | None = None) -> None:
        self.dtype = dtype
        self.used = dict.fromkeys(("word", "uniform", "normal", "exponential"), 0)
        self._pools, self._trace = pools, get_opaque_trace_state()

    def _take(self, kind: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if get_opaque_trace_state() != self._trace:
            raise RuntimeError(
                "Noise was used inside a scan, loop, vmap or jit, where every turn would get the "
                "same variates. Draw them beforehand, or give each turn one of noise.key(turns)."
            )
        start = self.used[kind]
        self.used[kind] += prod(shape)
        if self._pools is None:
            return lax.full(shape, 1, dtype)
        return lax.reshape(lax.slice(self._pools[kind], (start,), (self.used[kind],)), shape)

    def key(self, *shape: int) -> UInt32[Array, "*shape 2"]:
        return self._take("word", (*shape, 2), jnp.uint32)

    def uniform(self, *shape: int) -> Array:
        return self._take("uniform", shape, self.dtype)

    def normal(self, *shape: int) -> Array:
        return self._take("normal", shape, self.dtype)

    def exponential(self, *shape: int) -> Array:
        return self._take("exponential", shape, self.dtype)


def _fill(key: UInt32[Array, "2"], sizes: dict[str, int], dtype: DTypeLike) -> dict[str, Array]:
    total = sum(sizes.values())
    halves = random_words(key, jnp.zeros(1, jnp.int32), jnp.arange(-(-total // 2)), dtype)

    def transform(words: Array) -> dict[str, Array]:
        pools = dict(zip(sizes, lax.split(words[:total], list(sizes.values())), strict=True))
        for kind in ("uniform", "normal", "exponential"):
            pools[kind] = getattr(variates, kind)(pools[kind], dtype)
        return pools | {"word": pools["word"].astype(jnp.uint32)}

    return as_one_loop(transform)(jnp.concatenate(halves))


def with_noise(
    key: UInt32[Array, "2"], dtype: DTypeLike, function: Callable[[Noise], Result]
) -> Result:
    """Call `function` with all the noise that it needs."""
    sizes: dict[str, int] = {}

    def count() -> None:
        function(rehearsal := Noise(dtype))
        sizes.update(rehearsal.used)

    jax.eval_shape(count)
    return function(Noise(dtype, _fill(key, sizes, dtype)))
