"""The three compiled steps of a batch of lanes, and how many lanes a card holds."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jqvp.engines.cores import core_count, threads
from jqvp.engines.gibbs.cache import compiled
from jqvp.engines.gibbs.loop import each
from jqvp.engines.gibbs.program import compiler_options
from jqvp.numerics.bits import nth_key
from jqvp.study.device import metrics
from jqvp.study.device.lane import Lane, advance, begin, is_spent
from jqvp.study.device.plan import Plan

MOST_LANES = 4096  # which, with a few chains each, is far more work than a card does at once
_MEMORY_SHARE = 0.6  # of the card's limit; the rest is for the allocator's waste
_GROUPS = 8  # a run to convergence measures and refills one such part of the lanes at a time


class Programs(NamedTuple):
    """For `width` lanes, of which `group` begin or are measured in a call.

    Attributes:
        begin: From (lanes, slots, the plan's numbers, a key, data sets' numbers, y, X) to the lanes
            with those slots filled, and which of them are regular. A slot past the end is no lane.
        advance: From the lanes to those after a round, and which are worth measuring.
        measure: From (lanes, slots, true lines) to their metrics, and which are done and regular.
    """

    begin: Any
    advance: Any
    measure: Any
    width: int
    group: int

    @property
    def memory(self) -> int:
        """The most bytes that any step needs on its device, with the lanes themselves."""

        def size(step: Any) -> int:
            if (found := step.memory_analysis()) is None:  # the first guess then stands
                return 0
            held = found.argument_size_in_bytes + found.output_size_in_bytes
            return held - found.alias_size_in_bytes + found.temp_size_in_bytes

        return max(map(size, self[:3]))

    def empty_lanes(self) -> Lane:
        return jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), self.advance.out_info[0])


@lru_cache(maxsize=32)
def compile_steps(plan: Plan, shape: tuple, known: bool, device: Any, width: int) -> Programs:
    """For covariates of this shape, with the test rows, whose true lines are `known` or not."""
    group, on_cpu = width if plan.is_fixed else -(-width // _GROUPS), device.platform == "cpu"

    def fill(lanes: Lane, slots: Any, numbers: Any, key: Any, *data: Any) -> tuple:
        new = each(lambda n, y, X: begin(plan, numbers, nth_key(key, n), y, X), group)(*data)
        lanes = jax.tree.map(lambda old, x: old.at[slots].set(x, mode="drop"), lanes, new)
        return lanes, new.regular

    def measure(lanes: Lane, slots: Any, truth: Any) -> tuple:
        def one(lane: Lane) -> tuple:
            chains = metrics.of_chains(lane)
            found = {s: metrics.of_estimates(plan, lane, truth, s) | chains for s in plan.savs}
            return found, chains["converged"] | is_spent(plan, lane), lane.regular

        return each(one, group)(jax.tree.map(lambda x: x.at[slots].get(mode="clip"), lanes))

    def array(*shape: int, dtype: Any = "float64") -> Any:
        there = jax.sharding.make_single_device_sharding(device)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=there)

    @cache
    def lanes() -> Lane:
        one = jax.eval_shape(partial(begin, plan), numbers, key, array(shape[0]), array(*shape))
        return jax.tree.map(lambda leaf: array(width, *leaf.shape, dtype=leaf.dtype), one)

    def build(name: str, step: Any, *more: Any) -> Any:
        # A card's programs are not kept on disk, which might lose their account of memory.
        options, kept = (compiler_options(), plan.is_ours) if on_cpu else (None, False)
        text = repr((name, plan, shape, known, device, width)) if kept else None
        with jax.enable_x64(True):
            return compiled(text, lambda: step.lower(lanes(), *more).compile(options))

    key, slots = array(2, dtype="uint32"), array(group, dtype="uint32")
    numbers, data = jax.tree.map(lambda _: array(), plan.numbers), (group, *shape)
    truth = array(len(plan.settings.quantiles), 1 + shape[1]) if known else None
    rounds = each(partial(advance, plan, platform=device.platform), width)
    given = slots, numbers, key, slots, array(*data[:2]), array(*data)
    with threads(core_count()) as pool:
        first = pool.submit(build, "begin", jax.jit(fill, donate_argnums=0), *given)
        second = pool.submit(build, "advance", jax.jit(rounds, donate_argnums=0))
        third = pool.submit(build, "measure", jax.jit(measure), slots, truth)
        return Programs(first.result(), second.result(), third.result(), width, group)


def fitted_to(memory: int, wanted: int, plan: Plan, build: Callable[[int], Programs]) -> Programs:
    """The programs for up to `wanted` lanes, or the most that a card with this memory holds.

    The width is a power of two. It is guessed from the size of the draws, and then checked against
    what the compiled programs say that they need.
    """

    def power_of_two(most: float) -> int:
        return 2 ** int(np.log2(max(most, 1)))

    settings, room = plan.settings, _MEMORY_SHARE * memory
    numbers = len(settings.quantiles) * (2 + len(plan.design.terms)) + plan.rows
    draws = settings.chains * plan.kept * numbers * np.dtype(settings.dtype).itemsize
    guess = draws * (4 if plan.is_fixed else 2)  # a fixed run measures all its lanes at once
    programs = build(power_of_two(min(2 * wanted - 1, MOST_LANES, room / guess)))
    while programs.memory > room and programs.width > 1:
        programs = build(power_of_two(programs.width * room / programs.memory))
    return programs
