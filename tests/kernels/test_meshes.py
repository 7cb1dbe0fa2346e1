"""Kernels and trials on a mesh of two forced host devices, which needs a process of its own."""

import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path


def test_kernels_and_trials_run_on_any_mesh():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, __file__], env=os.environ | flags | root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


def main():
    import jax
    import numpy as np

    import jqvp

    rng, prior = np.random.default_rng(0), jqvp.Prior()
    X, ys = rng.normal(size=(30, 2)).astype("f"), rng.normal(size=(4, 30)).astype("f")
    keys = jax.random.split(jax.random.key(0), 4)
    trial = jqvp.study.build_trial(5, "composite", rows=40, quantiles=3, draws=10, chains=2)

    def chains(*samplers):
        def one(sampler, key, y):
            data, kernel = jqvp.Data(y, X, np.float32([0.3, 0.7])), sampler.build_kernel()
            start, keys = sampler.init(key, data, prior), jax.random.split(key, 3)
            return jax.lax.scan(lambda s, k: (kernel(k, s, data, prior)[0], 0), start, keys)[0].beta

        return lambda key, y: sum(one(sampler, key, y) for sampler in samplers)

    def ways(function):
        """Each program, with the mesh that is set while it is traced."""
        for kind in jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto:
            mesh, mapped, spec = (
                jax.make_mesh((2,), ("i",), (kind,)),
                jax.vmap(function),
                jax.P("i"),
            )
            given = jax.device_put((keys, ys), jax.NamedSharding(mesh, spec))
            for program in mapped, jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec):
                for is_set in False, True:
                    with jax.set_mesh(mesh) if is_set else nullcontext():
                        lowered = jax.jit(program).lower(*given)
                    yield lowered, given

    # The faults were in tracing, so most programs are only lowered.
    assert len(list(ways(lambda key, _: trial(key)["coverage"]))) == 8
    next(ways(chains(jqvp.asis, jqvp.centred, jqvp.smooth)))
    expected = jax.jit(jax.vmap(chains(jqvp.composite)))(keys, ys)
    for lowered, given in list(ways(chains(jqvp.composite)))[:4:2]:
        found = lowered.compile()(*given)
        assert found.sharding.spec[0] == "i"
        np.testing.assert_allclose(found, expected, atol=1e-4)


if __name__ == "__main__":
    main()
