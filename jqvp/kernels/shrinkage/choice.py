"""Which prior each coefficient gets, by the options of a `Prior`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jqvp.kernels.own import OwnShrinkage
from jqvp.kernels.prior import Prior
from jqvp.kernels.protocols import Code
from jqvp.kernels.shrinkage.blocks import Block, Blocks
from jqvp.kernels.shrinkage.gigg import Gigg
from jqvp.kernels.shrinkage.horseshoe import Horseshoe
from jqvp.kernels.shrinkage.lasso import Lasso
from jqvp.kernels.shrinkage.normal import Normal

STEPS: dict[str, Any] = {"horseshoe": Horseshoe, "lasso": Lasso, "gigg": Gigg}


def common_blocks(prior: Prior, scale: Any, size: int) -> list[Block]:
    """The prior of β_0, in row 0. It is nil for a free term, whose other rows are flat."""
    known = sorted(prior.normal)
    shrunk = other_columns(size, [*prior.unshrunk, *prior.free, *known])
    scale = scale if prior.common_scale is None else prior.common_scale
    blocks = [Block(Horseshoe((1, len(shrunk)), common_scale=scale), 0, shrunk)]
    blocks += fixed_blocks(math.inf, 0, 1, [j for j in prior.unshrunk if j not in prior.free])
    blocks += fixed_blocks(0.0, 0, 1, prior.free)
    if known:
        sd = jnp.array([prior.normal[j][1] for j in known])
        blocks.append(Block(Normal((1, len(known)), sd), 0, known))  # type: ignore[arg-type]
    return blocks


def level_blocks(
    prior: Prior, count: Array, first: int, shape: tuple, flat: Sequence
) -> list[Block]:
    """The prior of a row for each level, from the row `first` on."""
    levels, size = shape
    shrunk = other_columns(size, flat)
    scale = count**-0.5 if prior.step_scale is None else prior.step_scale
    if isinstance(prior.steps, Code):
        part: Any = OwnShrinkage((levels, len(shrunk)), prior.steps)
    else:
        part = STEPS[str(prior.steps)]((levels, len(shrunk)), scale)
    if prior.intercept_walk:
        part = replace(part, intercept_walk=True)
    return [Block(part, first, shrunk), *fixed_blocks(math.inf, first, levels, flat)]


def walk_shrinkage(prior: Prior, count: Array, levels: int, size: int) -> Blocks:
    """The prior of β_0 and a row for each level."""
    common, *others = common_blocks(prior, (count * levels) ** -0.5, size)
    steps, *flat = level_blocks(prior, count, 1, (levels, size), prior.free)
    blocks = [common, steps]
    if prior.steps == "horseshoe" and common.columns == steps.columns:  # one update serves both
        shape, scale = (1 + levels, len(steps.columns)), common.prior.common_scale  # type: ignore[attr-defined]
        blocks = [Block(replace(steps.prior, shape=shape, common_scale=scale), 0, steps.columns)]  # type: ignore[call-arg]
    return Blocks((1 + levels, size), (*blocks, *others, *flat))


def fixed_blocks(sd: float, first: int, rows: int, columns: Sequence) -> list[Block]:
    """A block with this standard deviation, if it has any columns."""
    distinct = sorted(set(columns))
    return [Block(Normal((rows, len(distinct)), sd), first, distinct)] if distinct else []


def other_columns(size: int, taken: Sequence) -> list[int]:
    return [j for j in range(size) if j not in taken]
