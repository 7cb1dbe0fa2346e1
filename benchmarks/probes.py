"""The measurements of the speed table. `speed.py` runs each in a process of its own."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import baseline
import numpy as np
import peers
import psutil
import tables

import jqvp
from jqvp.data.dataset import prepare
from jqvp.engines.gibbs import program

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


def _python(code: str, data: bytes = b"", cores: int | None = None, cache: str = "off") -> str:
    """What the code prints in a new process, with this folder for compiled programs."""
    unset = "PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR"
    return subprocess.check_output(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {ALLOWED[:cores]})\n{code}"],
        input=data,
        cwd=Path(__file__).parent,
        env={name: value for name, value in os.environ.items() if name not in unset}
        | {"JQVP_CACHE_DIR": cache},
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
    with tempfile.TemporaryDirectory() as folder:
        python(script, cache=folder)  # which caches Python's own bytecode too, as pip would
        for name, cache in (("a new shape", "off"), ("a shape fitted before", folder)):
            runs = [against_baseline(partial(python, script, cache=cache))[1:] for _ in range(3)]
            for figure, unit in zip(np.median(runs, 0), ("s", "baseline sweeps"), strict=True):
                yield f"first answer, {name}, median of 3", figure, unit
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
    """On design 2: the worst ESS a second of another posterior, and times for point estimates."""
    y, X = baseline.data()
    try:
        theirs, (ess, seconds, _) = peers.mcmcpack(y, X), _mixing("asis", 2)
        yield "MCMCpack (another posterior)", theirs, "worst ESS a second"
        yield "asis over MCMCpack", ess.min() / seconds / theirs, "×"
    except peers.AbsentError as error:
        print(f"Skipped MCMCpack: {error}", file=sys.stderr)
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
    """The time of a converged fit, once compiled."""
    levels = np.arange(1, 20) / 20
    cases = {f"{rows:,} rows": (rows, levels) for rows in (300, 10_000, 100_000)}
    cases["190 levels from 0.05"] = 300, np.linspace(0.05, 0.95, 190)
    times = {}
    for name, (rows, levels) in cases.items():
        data = baseline.data(rows=rows)
        jqvp.sample(*data, quantiles=levels, draws=1, warmup=0)
        fit, times[name] = timed(jqvp.sample, *data, quantiles=levels)
        assert fit.converged
    few, more, most, finer = cases
    for large, small in ((more, few), (most, more), (finer, few)):
        yield f"{large} over {small}", times[large] / times[small], "×"


def _answer(*data: Any, **options: Any) -> jqvp.Fit:
    fit = jqvp.sample(*data, **options)
    fit.summary()
    return fit


def _outcome(name: str, work: Callable[[], jqvp.Fit]) -> Rows:
    fit, seconds, sweeps = against_baseline(work)
    name += "" if fit.converged else ", NOT converged"
    yield name, sweeps, "baseline sweeps"
    yield name, seconds, "s"


def _beside_statsmodels(name: str, given: tuple, count: int = 19, most: int = 10_000) -> Rows:
    """A converged fit and its summary, once compiled, over statsmodels' fits with errors."""
    data, levels = prepare(*given, quiet=True), np.arange(1, count + 1) / (count + 1)
    theirs = peers.statsmodels(data.y, data.X, levels)
    yield f"{name}, {data.X.shape[0]} × {data.X.shape[1]}: statsmodels", theirs, "s"
    for model in "asis", "smooth":
        jqvp.sample(*given, model=model, quantiles=levels, draws=2, warmup=0)
        fit, ours = timed(_answer, *given, model=model, quantiles=levels, max_draws=most)
        yield f"{name}: {model}{'' if fit.converged else ', NOT converged'}", ours / theirs, "×"


def real_tables() -> Rows:
    """The narrow ones and the wide."""
    peers.statsmodels(*baseline.data(5))
    ratios = []
    for name, given in (tables.real_tables() | tables.wide_tables()).items():
        rows = list(_beside_statsmodels(name, given))
        ratios.append([ratio for _, ratio, _ in rows[1:]])
        yield from rows
    for model, found in zip(("asis", "smooth"), zip(*ratios, strict=True), strict=True):
        yield f"{model} over statsmodels, geometric mean", geometric_mean(found), "×"


def million() -> Rows:
    """A converged fit and its summary, compiling included."""
    data = baseline.data(rows=10**6)
    yield from _outcome("a million rows", lambda: _answer(*data))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    yield "a million rows: peak memory", peak, "GB"


def million_peers() -> Rows:
    """Point estimates on the same rows."""
    data = baseline.data(rows=10**6)
    for name, peer in (("quantreg's pfn", peers.pfn), ("pyfixest's pfn", peers.pyfixest)):
        try:
            yield f"a million rows: {name}", peer(*data), "s"
        except (peers.AbsentError, ImportError) as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)


def dummies() -> Rows:
    """One factor of many categories."""
    yield from _beside_statsmodels("100 dummies", tables.many_dummies())


def electricity() -> Rows:
    """At 99 levels. `ELECDEMAND` names elecdemand.csv, from R's fpp2."""
    if "ELECDEMAND" in os.environ:
        given = tables.electricity(Path(os.environ["ELECDEMAND"]))
        yield from _beside_statsmodels("electricity demand", given, 99, 3000)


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
    """Fits of growing length, and on fresh data of one shape."""
    for rows in range(96, 225):
        jqvp.sample(*baseline.data(rows=rows), draws=5, warmup=0)
    compiled, memory = program._compiled.cache_info().misses, []
    yield "96 to 224 rows, one call each: compilations", compiled, ""
    for seed in range(200):
        jqvp.sample(*baseline.data(seed=seed), draws=50, warmup=50)
        memory.append(psutil.Process().memory_info().rss)
    yield "200 fits: compilations", program._compiled.cache_info().misses - compiled, ""
    yield "200 fits: memory after the last over after the 20th", memory[-1] / memory[19], "×"
