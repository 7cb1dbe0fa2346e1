"""`build_trial`: one trial of a sweep, as a pure function of a key."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqvp.data import arguments
from jqvp.data.levels import quantile_levels
from jqvp.errors import warn
from jqvp.fitting.models import Fitter, is_point_estimator
from jqvp.identity import describe_program
from jqvp.kernels.prior import Prior
from jqvp.numerics.bits import key_words, threefry
from jqvp.numerics.sharding import on_each_shard
from jqvp.study.designs import Design, paper_design
from jqvp.study.device.lane import Lane, advance, begin, is_spent
from jqvp.study.device.metrics import of_chains, of_estimates
from jqvp.study.device.plan import Plan, simulator
from jqvp.study.measures import Metric, checked_metrics
from jqvp.study.trials import Cell

_REFUSED = {
    "seed": "All its randomness comes from the key that it is called with.",
    "batch_size": "Batch it with jax.vmap, or with jax.lax.map(..., batch_size=).",
    "progress": "Compiled code shows no bar.",
    **dict.fromkeys(("cluster", "hac_lags"), "Use jqvp.study.sweep, which takes it."),
}


def build_trial(
    design: Design | int,
    model: Any = "asis",
    *,
    rows: int = 300,
    quantiles: Any = 19,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    test_rows: int = 100,
    coverage: bool = True,
    prob: float = 0.9,
    coefficients: bool = False,
    metrics: Mapping[str, Metric] | None = None,
    dtype: Any = None,
    **options: Any,
) -> Callable[..., dict[str, jax.Array]]:
    """Make `trial(key)`, which simulates a data set, fits it and measures the fit, all in JAX.

    It is pure, so it can go inside `jit`, `vmap` and `shard_map`. Its data are those of
    `design.simulate(key, rows + test_rows)`. As `trial(key, learning_rate=..., prior=...)` it
    takes those two in place of the options. They may be traced, so that a grid of them is one
    `vmap`. Such a prior may differ from the option only in its numbers.

    Args:
        design: One whose `simulate` JAX can trace, or the number of one of the paper's.
        model: What `jqvp.sample` takes as one, or "asis+savs" or "noncentred+savs".
        rows: As in `sweep`, like `test_rows`, `coverage` and `prob`.
        quantiles: As in `jqvp.sample`, like `chains`, `warmup` and `draws`.
        coefficients: Whether to return the estimates too, (Q, 1 + K) with the intercept first.
        metrics: More things to measure, by name: JAX functions `(fit, trial)` that return arrays.
            This `fit` has `quantiles`, `coefficients`, `alpha`, `beta` and `predict`.
        dtype: The sampler's. By default JAX's own, which is float32 unless `jax_enable_x64` is set.
        **options: Other options of `jqvp.sample`, such as `prior`.

    Returns:
        A function that gives a dict: the metrics of `sweep` that apply, your own, `converged`,
        and `regular`. That is False if a chain failed, or if `jqvp.sample` might have warned of
        the data or refused them. A trial leaves outliers as they are.

    Examples:
        >>> import jax
        >>> trial = jqvp.study.build_trial(5, "composite", rows=60, quantiles=3, draws=50)
        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> jax.eval_shape(jax.vmap(trial), keys)["coverage"].shape
        (8,)
    """
    for name in options.keys() & _REFUSED.keys():
        raise TypeError(f"A trial has no option {name!r}. {_REFUSED[name]}")
    if callable(design):
        raise TypeError("design must be a Design. Wrap a function as jqvp.study.Design(simulate).")
    design = design if isinstance(design, Design) else paper_design(design)
    arguments.flag("coverage", coverage, "Its level is prob=.")
    arguments.flag("coefficients", coefficients)
    levels, prob = quantile_levels(quantiles), arguments.probability("prob", prob)
    if is_point_estimator(model):
        raise TypeError("A trial needs a model that samples. Give a point estimator to a sweep.")
    options |= {"quantiles": levels, "chains": chains, "warmup": warmup, "draws": draws}
    sizes = arguments.count("rows", rows), arguments.count("test_rows", test_rows)
    cell = Cell.checked("design", design, *sizes, levels, (0, 0))
    if fault := untraceable(cell):
        raise TypeError(
            f"JAX cannot trace this design's simulate ({fault}). Write it with jax.numpy and "
            "jax.random, or give it to jqvp.study.sweep, which takes any Python code."
        )
    plans, metrics = {}, checked_metrics(metrics)
    for name in ["float32", "float64"] if dtype is None else [dtype]:
        parsed = Fitter.parse(model=model, dtype=name, **options)
        plan = Plan.of(cell, parsed.settings, prob if coverage else None, [parsed.savs], metrics)
        plans[parsed.settings.dtype] = plan.recognised()
    for note in plan.notes:
        warn(note)

    with jax.enable_x64(True):
        digest = describe_program(simulator(cell), jax.eval_shape(jax.random.key, 0))
    simulate = _Simulator(digest, simulator(cell))

    def trial(
        key: jax.Array, learning_rate: Any = None, prior: Prior | None = None
    ) -> dict[str, jax.Array]:
        widest = "float64" if jax.enable_x64.value else "float32"
        chosen = plans.get(widest) or plans.get("float32")
        if chosen is None:
            raise ValueError(
                "This trial is in float64, which JAX has turned off. Call "
                "jax.config.update('jax_enable_x64', True), or leave dtype out."
            )
        key = jnp.asarray(key)
        if key.shape != (() if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else (2,)):
            raise ValueError("A trial takes one JAX key. For many, use jax.vmap(trial)(keys).")
        found = _program(chosen, simulate)(key, _numbers(chosen, learning_rate, prior), cell.truth)
        return {name: x for name, x in found.items() if coefficients or name != "coefficients"}

    return trial


def _numbers(plan: Plan, learning_rate: Any, prior: Any) -> tuple[Prior, Any]:
    """The plan's, unless others are given."""
    own, rate = plan.numbers
    if prior is not None and not (
        isinstance(prior, Prior) and prior.tree_flatten()[1] == own.tree_flatten()[1]
    ):
        raise ValueError(
            "A trial's prior must be a jqvp.Prior that differs from build_trial's only in its "
            "numbers. For other steps or covariates, build another trial."
        )
    rate = rate if learning_rate is None else learning_rate
    if jnp.ndim(rate) or (isinstance(rate, Real) and not float(rate) > 0):
        raise ValueError("learning_rate must be one positive number. For many, use jax.vmap.")
    return jax.tree.map(lambda number: jnp.asarray(number, float), (prior or own, rate))


def untraceable(cell: Cell) -> str:
    """Why JAX cannot trace the design; or nothing, if it can."""
    try:
        with jax.enable_x64(True):
            jax.eval_shape(simulator(cell), jax.eval_shape(jax.random.key, 0))
    except Exception as error:  # it has run on a real key, so the tracer is the cause
        return type(error).__name__
    return ""


@lru_cache(maxsize=32)
def _program(plan: Plan, simulate: "_Simulator") -> Callable[..., dict[str, jax.Array]]:
    """Trials that differ only in their numbers share one."""
    return jax.jit(on_each_shard(jax.jit(partial(_run, plan, simulate.function))))


@dataclass(frozen=True)
class _Simulator:
    """A design's function of a key, known by what it computes."""

    digest: str
    function: Callable = field(compare=False)


def _run(
    plan: Plan, simulate: Callable, key: jax.Array, numbers: Any, truth: Any
) -> dict[str, jax.Array]:
    # A counter that `jax.random` never reaches, so the chains share no numbers with the design.
    words, far = key_words(key), jnp.uint32(2**32 - 1)
    own_key = jnp.stack(threefry((words[0], words[1]), far, far))
    lane = begin(plan, numbers, own_key, *simulate(key))

    def to_next_look(lane: Lane) -> tuple[Lane, dict[str, Any]]:
        going = lane, jnp.array(False)
        lane, _ = lax.while_loop(lambda c: ~c[1], lambda c: advance(plan, c[0]), going)
        return lane, of_chains(lane)

    if plan.is_fixed:
        lane, _ = advance(plan, lane)
        chains = of_chains(lane)
    else:
        unseen = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chains, lane))
        lane, chains = lax.while_loop(
            lambda c: ~(c[1]["converged"] | is_spent(plan, c[0])),
            lambda c: to_next_look(c[0]),
            (lane, unseen),
        )
    found = of_estimates(plan, lane, truth, *plan.savs)
    return found | chains | {"regular": lane.regular}
