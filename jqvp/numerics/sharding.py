"""Let a function that uses no collective run on a user's mesh of devices, whatever its kind.

Inside `shard_map`, JAX types each value by the devices over which it varies, and refuses a loop
that starts from a constant and ends on a varying value, as most of the sampler's do. So the
arguments' types are made plain on the way in, and the results get theirs on the way out.

Under `vmap` over an explicitly sharded axis, as `jax.make_mesh` makes by default, JAX wants every
gather and scatter to name its sharding. So each device then maps the function over its own shard.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Result = TypeVar("Result")

_plain = Primitive("jqvp_plain_type")
_plain.def_abstract_eval(lambda value: jax.core.ShapedArray(value.shape, value.dtype))
mlir.register_lowering(_plain, lambda _, value: [value])
batching.primitive_batchers[_plain] = lambda values, axes: (_plain.bind(*values), axes[0])


def on_each_shard(function: Callable[..., Result], axes: tuple = ()) -> Callable[..., Result]:
    """The same function. `axes` are the mesh's names, or None, for its results' leading axes."""

    @custom_vmap
    def call(*args: Any) -> Result:
        shardings = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, args)
        meshes = [own.mesh for own in jax.tree.leaves(shardings) if not own.mesh.empty]
        if not any(axes):
            return _with_plain_types(function, args) if meshes else function(*args)
        specs = jax.tree.map(
            lambda own: jax.P(*(a if a in axes else None for a in own.spec)), shardings
        )
        options: Any = {"in_specs": specs, "out_specs": jax.P(*axes), "check_vma": False}
        return jax.shard_map(function, mesh=meshes[0], **options)(*args)

    @call.def_vmap
    def mapped(size: int, batched: list, *args: Any) -> tuple[Result, Any]:
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(batched), strict=True)
        names = (jax.typeof(leaf).sharding.spec[0] for leaf, is_batched in pairs if is_batched)
        in_axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        each = on_each_shard(jax.vmap(function, in_axes), (next(filter(None, names), None), *axes))
        found = each(*args)
        return found, jax.tree.map(lambda _: True, found)

    return call


def _with_plain_types(function: Callable[..., Result], args: tuple) -> Result:
    firsts = []

    def plain(leaf: jax.Array) -> jax.Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = plain(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        firsts.append((leaf.ravel()[:1] == 0).all())
        return _plain.bind(leaf)

    found = function(*jax.tree.map(plain, args))
    varying = jnp.stack(firsts).all()  # over all the devices that any argument does
    return jax.tree.map(lambda value: jnp.where(varying, value, value), found)
