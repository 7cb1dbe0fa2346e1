"""The one compiled program: a chunk of sweeps, over chains, data sets and devices."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jqvp.kernels.data import Data, arrange
from jqvp.kernels.guided import Guide
from jqvp.kernels.model import Model
from jqvp.kernels.prior import Prior
from jqvp.kernels.state import State
from jqvp.kernels.sweep import sweep
from jqvp.numerics.bits import threefry
from jqvp.numerics.compiling import HINTED

Inputs = tuple[Data, Guide | None]
Chunk = tuple[State, dict[str, Array]]

_COMPILING = threading.Lock()


def _compiler_options() -> dict[str, str | bool]:
    """Settings of XLA's CPU compiler, for the versions that are known to have them."""
    options: dict[str, str | bool] = {}
    if HINTED:  # The chains fill the cores. Splitting each operation too costs up to a half more.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_multi_thread_eigen"] = False
    if jax.__version_info__ < (0, 11):  # The older code generator takes a third less time.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


class Layout(NamedTuple):
    """The shape of one call: `devices` × `datasets` × `chains` chains, with `slots` draws each."""

    devices: int
    datasets: int
    chains: int
    slots: int

    @property
    def width(self) -> int:
        return self.devices * self.datasets


def _chunk(
    model: Model,
    slots: int,
    key: Array,
    state: State,
    inputs: Inputs,
    prior: Prior,
    plan: Int[Array, "3"],
) -> Chunk:
    """Fill the first slots of one chain. The plan is data, so another length compiles nothing."""
    first, draws, thin = plan
    data, guide = inputs
    rows = arrange(data)

    def one_sweep(number: Array, state: State) -> State:
        its_key = jnp.stack(threefry((key[0], key[1]), jnp.uint32(0), number))
        return sweep(model, its_key, state, rows, prior, guide)[0]

    def one_draw(state: State, slot: Array) -> Chunk:
        begin = first + slot * thin
        state = lax.fori_loop(begin, jnp.where(slot < draws, begin + thin, begin), one_sweep, state)
        return state, model.report(state, prior)

    return lax.scan(one_draw, state, jnp.arange(slots, dtype=plan.dtype))


def _vmap(function: Callable, mapped: tuple[bool, ...], size: int) -> Callable:
    """`jax.vmap` over the marked arguments. A batch of one skips it, and compiles sooner."""
    if size > 1:
        return jax.vmap(function, tuple(0 if flag else None for flag in mapped))

    def single(*args: Any) -> Any:
        first = partial(jax.tree.map, lambda leaf: leaf[0])
        result = function(*(first(a) if flag else a for a, flag in zip(args, mapped, strict=True)))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return single


def _mesh(layout: Layout) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.local_devices()[: layout.devices]), ("datasets",))


@lru_cache(maxsize=64)
def batch_program(model: Model, layout: Layout) -> Any:
    """The jitted map from (keys, states, inputs, prior, plan) to (states, draws).

    Keys and states lead with (data set, chain), and the inputs with (data set).
    """
    chains = _vmap(
        partial(_chunk, model, layout.slots), (True, True, False, False, False), layout.chains
    )
    batch = _vmap(chains, (True, True, True, False, False), layout.datasets)
    if layout.devices > 1:
        split, shared = jax.P("datasets"), jax.P()
        specs = (split, split, split, shared, shared)
        batch = jax.shard_map(
            batch, mesh=_mesh(layout), in_specs=specs, out_specs=split, check_vma=False
        )
    return jax.jit(batch)


def to_devices(inputs: Inputs, layout: Layout) -> Inputs:
    """Put a batch of data sets where the program will read them."""
    where = jax.NamedSharding(_mesh(layout), jax.P("datasets")) if layout.devices > 1 else None
    with jax.enable_x64(inputs[0].y.dtype == np.float64):
        return jax.device_put(inputs, where)


@lru_cache(maxsize=32)
def _compiled(model: Model, layout: Layout, structure: Any, leaves: tuple) -> Callable:
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in leaves]
    lowered = batch_program(model, layout).lower(*jax.tree.unflatten(structure, shapes))
    return lowered.compile(_compiler_options())


def run_chunk(
    model: Model,
    layout: Layout,
    keys: np.ndarray,
    state: State,
    inputs: Inputs,
    prior: Prior,
    plan: tuple,
) -> Chunk:
    """Run the program from any thread, compiling it if need be, and give NumPy arrays."""
    dtype = inputs[0].y.dtype
    args = keys, state, inputs, jax.tree.map(dtype.type, prior), np.array(plan, np.uint32)
    leaves, structure = jax.tree.flatten(args)
    with jax.enable_x64(dtype == np.float64):
        with _COMPILING:
            program = _compiled(model, layout, structure, tuple((x.shape, x.dtype) for x in leaves))
        return jax.tree.map(np.asarray, program(*args))
