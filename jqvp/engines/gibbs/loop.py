"""The compiled loop of one chain, which fits and compiled trials both run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jqvp.kernels.state import State
from jqvp.numerics.bits import nth_key

Draws = dict[str, Array]


def run_chain(
    step: Callable[[Array, State], State],
    keep: Callable[[State], Draws],
    key: Array,
    first: Array,
    state: State,
    *,
    slots: int,
    draws: Any,
    thin: Any,
    warmup: int = 0,
) -> tuple[State, Draws]:
    """Give the chain's new state, and what `keep` makes of each draw.

    Args:
        step: From a key and a state to the next state.
        keep: From a state to what is kept of it.
        key: The chain's key. Iteration n uses it with n folded in.
        first: The number of the first iteration to make.
        state: Where the chain stands.
        slots: The length of the arrays that are given. The draws fill their beginning.
        draws: How many to make. It may be traced, so that another length compiles nothing.
        thin: The iterations from one draw to the next, likewise.
        warmup: The iterations to make before those.
    """

    def one_iteration(number: Array, state: State) -> State:
        return step(nth_key(key, first + number), state)

    def one_draw(slot: Array, carry: tuple[Array, State, Draws]) -> tuple[Array, State, Draws]:
        (made, state, kept), due = carry, warmup + (slot + 1) * thin
        state = lax.fori_loop(made, due, one_iteration, state)
        put = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return due, state, jax.tree.map(put, kept, keep(state))

    zero, shapes = jnp.uint32(0), jax.eval_shape(keep, state)
    empty = {name: jnp.zeros((slots, *one.shape), one.dtype) for name, one in shapes.items()}
    return lax.fori_loop(zero, draws, one_draw, (zero, state, empty))[1:]


def each(function: Callable, count: int, shared: int = 0) -> Callable:
    """`jax.vmap` over all but the last `shared` arguments.

    A batch of one skips it, and so compiles sooner and keeps its branches.
    """

    def mapped(*args: Any) -> Any:
        own, rest = args[: len(args) - shared], args[len(args) - shared :]
        if count > 1:
            return jax.vmap(lambda *own: function(*own, *rest))(*own)
        found = function(*jax.tree.map(lambda leaf: leaf[0], own), *rest)
        return jax.tree.map(lambda leaf: leaf[None], found)

    return mapped
