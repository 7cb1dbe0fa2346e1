"""Check this machine's accelerator, and time it beside the CPU. It ends within ten minutes.

    pip install "jax[cuda12]"
    python benchmarks/gpu.py

Each device runs in a fresh process, in float32. Each job is first run small, and is then sized to
take about `--seconds`. A job that has not ended by its device's deadline is reported as such.
With no accelerator, only the CPU is run. The exit status is 1 if any check fails.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

CHAINS = {"chains": 2, "warmup": 100, "draws": 350, "dtype": "float32", "progress": False}
DEADLINES = {"cpu": 200, "accelerator": 380}  # in seconds
LIMIT = 4.5  # on the largest of some 200 z-scores


def check_exactness(tiny: bool) -> bool:
    """Whether chains that start from the prior, and alternate data with sweeps, keep its law."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jqvp

    sampler = jqvp.composite if tiny else jqvp.asis
    prior, kernel = (
        jqvp.Prior(scale_shape=5, scale_rate=4, intercept_sd=1.5),
        sampler.build_kernel(),
    )
    X, tau = jax.random.normal(jax.random.key(0), (7, 3)), jnp.array([0.1, 0.3, 0.45, 0.7, 0.85])

    def respond(key: Any, state: jqvp.State) -> jqvp.Data:
        left, right = jax.random.exponential(key, (2, 5, 7))
        noise = state.scale[:, None] * (right / tau[:, None] - left / (1 - tau[:, None]))
        return jqvp.Data(state.alpha[:, None] + state.beta @ X.T + noise, X, tau)

    def statistics(state: jqvp.State, data: jqvp.Data) -> Any:
        errors = (data.y - state.alpha[:, None] - state.beta @ X.T) / state.scale[:, None]
        parts = state.alpha, state.beta, state.scale, state.variance, errors @ X / 30, abs(errors)
        values = jnp.concatenate([part.ravel() for part in parts])
        return jnp.tanh(jnp.concatenate([values / 3, jnp.log(abs(values) + 1e-30) / 2]))

    def drift(key: Any) -> Any:
        def step(state: jqvp.State, keys: Any) -> tuple[jqvp.State, Any]:
            data = respond(keys[0], state)
            state = kernel(keys[1], state, data, prior)[0]
            return state, statistics(state, data)

        keys = jax.random.split(key, (21, 2))
        start = sampler.draw_prior(keys[0, 0], jqvp.Data(jnp.zeros(7), X, tau), prior)
        after = jax.lax.scan(step, start, keys[1:])[1][-1]
        return after - statistics(start, respond(keys[0, 1], start))

    with jax.default_matmul_precision("highest"):
        keys = jax.random.split(jax.random.key(1), 200 if tiny else 4000)
        drifts = np.asarray(jax.jit(jax.vmap(drift))(keys), float)
    z = np.max(abs(drifts.mean(0)) / drifts.std(0).clip(1e-9)) * len(drifts) ** 0.5
    print(
        f"  exactness of {sampler.name}: the largest z is {z:.1f}, and the limit {LIMIT}",
        flush=True,
    )
    return bool(z < LIMIT)


def timed(name: str, run: Callable[[int], float], first: int, seconds: float) -> None:
    """`run(count)` fits so many data sets, and gives their slope RMSE."""

    def once(count: int) -> tuple[float, float]:
        start = time.perf_counter()
        return run(count), time.perf_counter() - start

    (_, with_compiling), (error, taken) = once(first), once(first)
    compiling, count = with_compiling - taken, first * max(1, int(seconds / taken))
    if count > first:  # in batches as wide as before, so that nothing is compiled
        error, taken = once(count)
    print(
        f"  {name}: {3600 * count / taken:,.0f} data sets an hour, after {compiling:.0f} s of "
        f"compiling; slope RMSE {error:.3f} over {count:,}",
        flush=True,
    )


def measure(seconds: float, width: int, tiny: bool) -> bool:
    """All the jobs, on the default device of this process."""
    import jax
    import numpy as np

    import jqvp

    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}", flush=True)
    exact, on_cpu = check_exactness(tiny), jax.default_backend() == "cpu"
    rows, count, model = (40, 3, "composite") if tiny else (300, 19, "asis")
    options: dict[str, Any] = {"quantiles": count, "model": model, **CHAINS}
    design, batched = jqvp.study.paper_design(2), {} if on_cpu else {"batch_size": width}
    truth = np.asarray(design.coefficients(np.arange(1, count + 1) / (count + 1)))[:, 1:]
    simulate = jax.jit(jax.vmap(lambda key: design.simulate(key, rows)))

    def data(n: int) -> list[np.ndarray]:
        return [
            np.asarray(part, float) for part in simulate(jax.random.split(jax.random.key(0), n))
        ]

    def square(fit: jqvp.Fit) -> float:
        return float(((fit.coefficients[:, 1:] - truth) ** 2).sum() / count)

    def one_by_one(n: int) -> float:
        return (
            np.mean([square(jqvp.sample(*own, **options)) for own in zip(*data(n), strict=True)])
            ** 0.5
        )

    def many(n: int) -> float:
        return np.mean(jqvp.sample_many(*data(n), reduce=square, **options, **batched)) ** 0.5

    def sweep(n: int) -> float:
        sizes = {"rows": rows, "quantiles": count, "datasets": n, "datasets_per_task": n}
        result = jqvp.study.sweep(2, model, coverage=False, **sizes, **CHAINS, **batched)
        return result.to_frame().set_index("metric").value["slope_rmse"]

    first = 2 if tiny else 8 if on_cpu else width
    timed("sample", one_by_one, 1, seconds / 3)
    timed("sample_many", many, first, seconds)
    timed("sweep", sweep, first, seconds)
    return exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=20, help="for each timed job")
    parser.add_argument("--batch-size", type=int, default=1024, help="on the accelerator")
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    parser.add_argument("--here", action="store_true", help="run one device, in this process")
    given = parser.parse_args()
    if given.here:
        sys.exit(not measure(0 if given.tiny else given.seconds, given.batch_size, given.tiny))
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    accelerated = subprocess.check_output(probe, text=True).strip() != "cpu"
    failed = False
    for device in ["accelerator"] * accelerated + ["cpu"]:
        env = (
            os.environ
            | {"JQVP_CACHE_DIR": "off"}
            | ({"JAX_PLATFORMS": "cpu"} if device == "cpu" else {})
        )
        command = [sys.executable, __file__, "--here", *sys.argv[1:]]
        try:
            failed |= subprocess.run(command, env=env, timeout=DEADLINES[device]).returncode != 0
        except subprocess.TimeoutExpired:
            failed = True
            print(f"  The rest had not ended after {DEADLINES[device]} s. Lower --batch-size.")
    if not accelerated:
        print("JAX found no accelerator. See https://docs.jax.dev/en/latest/installation.html")
    if failed:
        sys.exit(1)


if __name__ == "__main__":
    main()
