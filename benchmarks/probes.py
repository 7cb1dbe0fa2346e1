"""The measurements of the speed table. `speed.py` runs each in a process of its own."""

import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import peers
import psutil

import jqvp
from jqvp.numerics.bits import random_words
from jqvp.running import program

Rows = Iterator[tuple[str, float, str]]  # what, the figure, its unit
SAMPLERS = ("centred", "noncentred", "asis")
ALLOWED = sorted(os.sched_getaffinity(0))

warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
warnings.simplefilter("ignore", jqvp.DataWarning)


def timed(function: Callable, *args: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*args, **options), time.perf_counter() - started


def against_baseline(work: Callable[[], Any], *case: Any) -> tuple[Any, float, float]:
    """The work's result, its seconds, and its length in baseline sweeps timed on either side."""
    before = baseline.seconds_per_sweep(*case)
    result, seconds = timed(work)
    return result, seconds, 2 * seconds / (before + baseline.seconds_per_sweep(*case))


def sampling_time(y: np.ndarray, X: np.ndarray, draws: int, **options: Any) -> float:
    """Seconds a sweep, once compiled and set up: the best of three."""
    fit = jqvp.sample(y, X, draws=1, warmup=20, chains=1, **options)
    long, short = (min(timed(fit.extend, n)[1] for _ in range(3)) for n in (draws + 1, 1))
    return (long - short) / draws


def _python(code: str, data: bytes = b"", cores: int | None = None) -> str:
    """What the code prints in a new process, which caches no compiled program."""
    unset = "PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"
    return subprocess.check_output(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {ALLOWED[:cores]})\n{code}"],
        input=data,
        cwd=Path(__file__).parent,
        env={name: value for name, value in os.environ.items() if name not in unset},
    ).decode()


def _mixing(model: str, design: int) -> tuple[np.ndarray, float, float]:
    """Every coefficient's ESS, and the run's length with its warm-up, once compiled."""
    (y, X), options = baseline.data(design), {"model": model, "standardize": False}
    jqvp.sample(y, X, draws=1, **options)
    case = model.replace("asis", "noncentred"), design
    fit, seconds, sweeps = against_baseline(lambda: jqvp.sample(y, X, draws=4000, **options), *case)
    return fit.summary(intervals="posterior").ess_bulk.to_numpy(), seconds, sweeps


def ratio() -> Rows:
    """ESS a second over the baseline's."""
    ratios = []
    for model in SAMPLERS:
        for design in (2, 5):
            ess, seconds, sweeps = _mixing(model, design)
            slow = baseline.ESS_PER_SWEEP[model.replace("asis", "noncentred"), design]
            ratios.append(np.array([ess.min(), np.median(ess)]) / sweeps / slow)
            name = f"{model}, design {design}"
            yield f"{name}: a sweep", seconds / (4 * 4200) * 1e6, "µs"
            yield f"{name}: worst ESS", ess.min() / 16_000, "a draw"
            yield f"{name}: median ESS", np.median(ess) / 16_000, "a draw"
            yield f"{name}: worst ratio", ratios[-1][0], "×"
            yield f"{name}: median ratio", ratios[-1][1], "×"
    for name, column in zip(("worst", "median"), np.transpose(ratios), strict=True):
        yield f"speed ratio, {name} coefficient", geometric_mean(column), "×"
        yield f"asis over noncentred, {name}", geometric_mean(column[4:] / column[2:4]), "×"


def floor() -> Rows:
    """The cost of a sweep's random bits and its matrix product alone."""
    weights, table = np.random.default_rng(0).uniform(size=(2, 66, 300))

    def bits(number: jax.Array, total: jax.Array) -> jax.Array:
        key = jnp.stack([number, number]).astype(jnp.uint32)
        low, high = random_words(key, jnp.arange(19)[:, None], jnp.arange(300)[None], jnp.float64)
        return total ^ low ^ high

    def product(_: jax.Array, weights: jax.Array) -> jax.Array:
        return weights.at[:, :66].set((table @ weights.T).T / 300)

    least = 0.0
    with jax.enable_x64():
        for body, start in ((bits, np.zeros((19, 300), np.uint64)), (product, weights[:19])):
            loop = jax.jit(lambda start, body=body: jax.lax.fori_loop(0, 2000, body, start))
            runs = [timed(lambda f=loop, x=start: f(x).block_until_ready())[1] for _ in range(4)]
            least += min(runs) / 2000
    yield "floor: random bits and the matrix product", least * 1e6, "µs"
    yield (
        "a sweep of centred over the floor",
        sampling_time(*baseline.data(), 2000, model="centred") / least,
        "×",
    )
    yield "a baseline sweep", baseline.seconds_per_sweep() * 1e6, "µs"


def first_answer() -> Rows:
    """A converged default fit and its summary."""
    y, X = baseline.data()
    script = (
        "import sys, numpy as np, jqvp;"
        "d = np.frombuffer(sys.stdin.buffer.read()).reshape(300, -1);"
        "fit = jqvp.sample(d[:, 0], d[:, 1:]); fit.summary(); assert fit.converged"
    )

    python = partial(_python, data=np.c_[y, X].tobytes())
    python(script)  # so that Python's own bytecode is cached, as after pip
    seconds, sweeps = np.median([against_baseline(lambda: python(script))[1:] for _ in range(5)], 0)
    yield "first answer, new process, median of 5", sweeps, "baseline sweeps"
    yield "first answer, new process, median of 5", seconds, "s"
    jqvp.sample(y, X, draws=1)
    _, seconds, sweeps = against_baseline(
        lambda: [jqvp.sample(y, X, seed=n).summary() for n in range(5)]
    )
    yield "the same fit once compiled, mean of 5 seeds", sweeps / 5, "baseline sweeps"
    yield "the same fit once compiled, mean of 5 seeds", seconds / 5, "s"
    ours, theirs = (
        min(timed(python, code)[1] for _ in range(5))
        for code in ("import jqvp; jqvp.asis", "import jax")
    )
    yield "import jqvp and its kernels, over import jax", ours / theirs, "×"


def other_tools() -> Rows:
    """Worst ESS a second on design 2. Only NUTS samples the same posterior."""
    y, X = baseline.data()
    for name, peer, model in (
        ("MCMCpack", peers.mcmcpack, "asis"),
        ("NUTS", peers.nuts, "centred"),
    ):
        try:
            theirs = peer(y, X)
        except (peers.AbsentError, ImportError) as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        ess, seconds, _ = _mixing(model, 2)
        note = "the same posterior" if name == "NUTS" else "another posterior"
        yield f"{name} ({note})", theirs, "worst ESS a second"
        yield f"{model} over {name}", ess.min() / seconds / theirs, "×"
    for name, peer in (("quantreg, bootstrap", peers.quantreg), ("statsmodels", peers.statsmodels)):
        try:
            yield f"{name} (point estimates, no posterior)", peer(y, X), "s"
        except (peers.AbsentError, ImportError) as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)


def cores() -> Rows:
    """One fit of four chains, once compiled: the best of eight, in processes that take turns."""
    script = (
        "import baseline, jqvp, probes; data = baseline.data();"
        "print(min(probes.timed(jqvp.sample, *data, draws=2000)[1] for _ in range(4)))"
    )
    one, two = np.min([[float(_python(script, cores=n)) for n in (1, 2)] for _ in range(2)], 0)
    yield "two cores over one", one / two, "×"


def growth() -> Rows:
    """The time of a sweep, and of a converged fit once compiled. Long data follow a guide."""
    cases = {f"{rows:,} rows": (rows, np.arange(1, 20) / 20) for rows in (300, 3000, 30_000)}
    cases["190 levels from 0.05"] = 300, np.linspace(0.05, 0.95, 190)
    cases["190 levels from 0.005"] = 300, np.arange(1, 191) / 191
    times = {}
    for name, (rows, levels) in cases.items():
        data = baseline.data(rows=rows)
        sweep = sampling_time(*data, 10**7 // (rows * len(levels)) + 100, quantiles=levels)
        fit, seconds = timed(jqvp.sample, *data, quantiles=levels)
        assert fit.converged
        times[name] = np.array([sweep, seconds])
    few, more, most, finer, further = cases
    for large, small in ((more, few), (most, more), (finer, few), (further, few)):
        for what, figure in zip(("a sweep", "a fit"), times[large] / times[small], strict=True):
            yield f"{large} over a tenth as many: {what}", figure, "×"


def million() -> Rows:
    """A short run. Memory hardly depends on its length."""
    fit = jqvp.sample(*baseline.data(rows=10**6), draws=6, warmup=4)
    long, short = (timed(fit.extend, draws)[1] for draws in (7, 1))
    yield "a million rows: a sweep of 4 chains", (long - short) / 6, "s"
    fit.summary()
    yield (
        "a million rows: peak memory",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "GB",
    )


def wages(path: str | None = None) -> Rows:
    """A converged default fit of the 1988 Current Population Survey, compilation included."""
    if path is None:
        print("Skipped the wage regression: give --wages, a CSV of AER's CPS1988.", file=sys.stderr)
        return
    formula = "log(wage) ~ education + bs(experience, df=4) + ethnicity + smsa + region + parttime"
    fit, seconds, sweeps = against_baseline(lambda: jqvp.sample(formula, pd.read_csv(path)))
    name = f"wages, 28,155 rows, {'converged' if fit.converged else 'NOT converged'}"
    yield name, sweeps, "baseline sweeps"
    yield name, seconds, "s"


def wide() -> Rows:
    """Many covariates, or many quantiles."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100, 200))
    many = 1 + X[:, :4].sum(1) * 3 + (1 + X[:, 0]) * rng.normal(size=100), X
    cases = {
        "K = 10, Q = 19": (baseline.data(), 19),
        "Q = 99": (baseline.data(), 99),
        "K = 200, T = 100": (many, 19),
    }
    for name, (data, levels) in cases.items():
        yield (
            f"{name}: compiling",
            timed(jqvp.sample, *data, quantiles=levels, draws=1, warmup=0)[1],
            "s",
        )
        fit, seconds = timed(jqvp.sample, *data, quantiles=levels)
        yield f"{name}: {'converged' if fit.converged else 'NOT converged'}", seconds, "s"


def repeats() -> Rows:
    """Fits on fresh data of one shape."""
    memory = []
    for seed in range(200):
        jqvp.sample(*baseline.data(seed=seed), draws=50, warmup=50)
        memory.append(psutil.Process().memory_info().rss)
    yield "200 fits: compilations", program._compiled.cache_info().misses, ""
    yield "200 fits: memory after the last over after the 20th", memory[-1] / memory[19], "×"
