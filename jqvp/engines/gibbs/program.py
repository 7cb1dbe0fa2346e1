"""The compiled programs: a chain's start, and a chunk of iterations over chains and data sets."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from jqvp.engines.gibbs import cache
from jqvp.engines.gibbs.loop import each, run_chain
from jqvp.kernels import kernel
from jqvp.kernels.api import Model
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.data import Data
from jqvp.kernels.likelihood.all_rows import AllRows, arrange
from jqvp.kernels.likelihood.grouped_rows import GroupedRows
from jqvp.kernels.likelihood.near_rows import NearRows
from jqvp.kernels.likelihood.selected_rows import SelectedRows
from jqvp.kernels.prior import Prior
from jqvp.kernels.random_effects import CategoryRows
from jqvp.kernels.start import Guess, Lines
from jqvp.kernels.state import State
from jqvp.numerics.compiling import HINTED

Inputs = Data | AllRows | NearRows | SelectedRows | GroupedRows | CategoryRows
Chunk = tuple[State, dict[str, Array]]

_COMPILING = threading.Lock()


def compiler_options() -> dict[str, str | bool]:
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
    first_device: Any = None  # and the only one, if there is just one

    @property
    def width(self) -> int:
        return self.devices * self.datasets


def _chunk(
    model: Model,
    slots: int,
    key: Array,
    first: Array,
    state: State,
    inputs: Inputs,
    prior: Prior,
    plan: Int[Array, "2"],
) -> Chunk:
    """Fill the first slots of one chain with the plan's (draws, thin)."""
    rows = arrange(inputs) if isinstance(inputs, Data) else inputs

    def step(key: Array, state: State) -> State:
        return kernel.step(model, key, state, rows, prior)[0]

    keep = partial(kernel.report, model, rows=rows, prior=prior)
    return run_chain(step, keep, key, first, state, slots=slots, draws=plan[0], thin=plan[1])


def default_devices() -> list[Any]:
    """The calling thread's `jax.default_device`, or else all the devices of this process."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _mesh(layout: Layout) -> jax.sharding.Mesh:
    devices = jax.local_devices(backend=getattr(layout.first_device, "platform", None))
    return jax.sharding.Mesh(np.array(devices[: layout.devices]), ("datasets",))


@lru_cache(maxsize=64)
def batch_program(model: Model, layout: Layout) -> Any:
    """The jitted map from (keys, first iterations, states, inputs, prior, plan) to (states, draws).

    The first three lead with (data set, chain), and the inputs and the prior with (data set).
    """
    chains = each(partial(_chunk, model, layout.slots), layout.chains, shared=3)
    batch = each(chains, layout.datasets, shared=1)
    if layout.devices > 1:
        split, shared = jax.P("datasets"), jax.P()
        specs = (split, split, split, split, split, shared)
        batch = jax.shard_map(
            batch, mesh=_mesh(layout), in_specs=specs, out_specs=split, check_vma=False
        )
    return jax.jit(batch)


def to_devices(inputs: Inputs, layout: Layout) -> Inputs:
    """Put a batch of data sets where the program will read them."""
    where = layout.first_device
    if layout.devices > 1:
        where = jax.NamedSharding(_mesh(layout), jax.P("datasets"))
    with jax.enable_x64(inputs.y.dtype == np.float64):
        return jax.device_put(inputs, where)


@lru_cache(maxsize=64)
def _compiled(model: Model, layout: Layout, structure: Any, leaves: tuple) -> Callable:
    """A layout with no slots stands for the start. Only our own code is kept on disk."""

    def build() -> Any:
        program = (
            batch_program(model, layout) if layout.slots else jax.jit(partial(kernel.start, model))
        )
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in leaves]
        return program.lower(*jax.tree.unflatten(structure, shapes)).compile(compiler_options())

    ours = MODELS.get(model.name) == replace(model, curves=(), random=False)
    return cache.compiled(
        repr((model.name, model.curves, model.random, layout, structure, leaves)) if ours else None,
        build,
    )


def _call(model: Model, layout: Layout, prior: Any, *args: Any) -> Any:
    """Run a program from any thread, compiling it if need be, and give NumPy arrays."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with (
        jax.enable_x64(prior.scale_rate.dtype == np.float64),
        jax.default_device(layout.first_device),
    ):
        with _COMPILING:
            program = _compiled(model, layout, structure, shapes)
        return jax.tree.map(np.asarray, program(*args))


def start_chain(model: Model, key: np.ndarray, guess: Guess | Lines, prior: Prior) -> State:
    """A random state around the guess."""
    prior = jax.tree.map(guess.quantiles.dtype.type, prior)
    return _call(model, Layout(1, 1, 1, 0, default_devices()[0]), prior, key, guess, prior)


def run_chunk(
    model: Model,
    layout: Layout,
    keys: np.ndarray,
    first: np.ndarray,
    state: State,
    inputs: Inputs,
    prior: Prior,
    plan: tuple,
) -> Chunk:
    """Make the `plan`'s (draws, thin) in each chain, from the iteration numbered `first`."""
    prior = jax.tree.map(lambda numbers: np.asarray(numbers, inputs.y.dtype), prior)
    args = keys, first.astype(np.uint32), state, inputs, prior, np.array(plan, np.uint32)
    return _call(model, layout, prior, *args)
