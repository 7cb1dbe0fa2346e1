"""Find where the posterior of a long data set lies, and so which rows are near its lines.

The sampler itself does that, under the fit's own prior, on a weighted sample of the rows that
favours those near the last round's lines. This decides the speed, never what is sampled.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jqvp.engines.gibbs.near import LongData, Neighbourhood, lines_of
from jqvp.engines.gibbs.problem import Problem
from jqvp.engines.gibbs.run import Run
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError
from jqvp.kernels.columns import block_width
from jqvp.kernels.likelihood.near_rows import NearRows
from jqvp.numerics.bits import fold_in

_FEWEST_ROWS, _FEWEST_IF_CENSORED = 250, 2000
_ROWS_FACTOR = 1.6  # times √(rows × columns), which is enough for most data
_LARGEST_SHARE = 0.6  # of the rows, beyond which the shared table of all rows is faster
_ITERATIONS, _SETTLING = 20, 8  # in a round, and those of them that are passed over
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 12
_MOST_REFUSED = 0.15  # of the draws; up to there, refusals cost less than more rows would


def first_size(problem: Problem, settings: Settings) -> int | None:
    """How many near rows a level starts with. None if all rows are better.

    It goes by the padded length, so that data of one shape share a program. A model's own learning
    rate offsets its pooling of the levels, so only a further tempering widens the posterior.
    """
    (rows, columns), data, median = problem.data.X.shape, problem.data, problem.scaling.pilot
    # A panel's effects are so loosely known that a large share of any group's rows would be near.
    if problem.sets or rows < (_FEWEST_ROWS if problem.selected is None else _FEWEST_IF_CENSORED):
        return None
    tempering = settings.learning_rate / settings.model.learning_rate(len(settings.quantiles))
    size = _ROWS_FACTOR * (problem.length * (1 + columns) / tempering) ** 0.5
    # Residuals with a sharp peak and long tails put more rows near a line. Normal ones give 1.
    sizes = abs(data.y - median[0] - data.X @ median[1:])
    peak = 0.4 * sizes.mean() / max(np.quantile(sizes, 0.25), 1e-100)
    size *= min(peak, 9) ** 0.5 if peak > 1.6 else 1
    # A line that lies on a floor or a ceiling of y has all those rows near it.
    if problem.selected is None:
        size = max(size, *(1.25 * np.sum(data.y == end) for end in (data.y.min(), data.y.max())))
    if block_width(rows, columns) < columns:  # so many columns need more rows, and each costs more
        size, rows = 1.6 * size, rows // 2
    # The more levels share it, the less the table of all rows' products costs each.
    return round_size(size, int(rows * min(1, 19 / len(settings.quantiles)) ** 0.5))


def round_size(size: float, rows: int) -> int | None:
    """The next of a few sizes, so that many data sets share a compiled program."""
    step = max(32, 2 ** (int(size).bit_length() - 3))
    size = int(-(-size // step) * step)
    return size if size <= _LARGEST_SHARE * rows else None


def explore(
    table: LongData,
    size: int,
    median: np.ndarray,
    run: Run,
    draw: Callable[..., Run | SamplingError],
) -> Run | None:
    """Move the chains to the posterior, and give their last draws. None if they were lost.

    `median` is a rough line at that level, and `draw(rows, run, n)` adds n draws to a run.
    """
    generator, some = np.random.default_rng(run.keys[0]), np.s_[:: 1 + len(table.y) // 50_000]
    centre = np.tile(median, (len(table.levels), 1))
    residuals, weights = table.y[some] - median @ table.design[:, some], table.power[some]
    centre[:, 0] += np.quantile(residuals, table.levels, weights=weights, method="inverted_cdf")
    moving = replace(run, keys=np.stack([fold_in(key, 0) for key in run.keys]), thin=1)
    for number in range(1, _MOST_ROUNDS + 1):
        rows = _sample_rows(table, centre, size, generator)
        outcome = draw(rows, replace(moving, draws={}), _ITERATIONS)
        if isinstance(outcome, SamplingError):
            return None
        moving = replace(outcome, draws={n: x[:, _SETTLING:] for n, x in outcome.draws.items()})
        last, (centre, spread) = centre, _middle(table, lines_of(moving.draws))
        floor = 0.1 * np.median(spread)  # ties can pin a level
        if number >= _FEWEST_ROUNDS and (table.length(centre - last) < 2 * spread + floor).all():
            break
    return moving


def choose_rows(table: LongData, size: int, draws: dict[str, np.ndarray]) -> Neighbourhood | None:
    """`size` near rows, or a step more, if few of these draws would be refused. Otherwise None."""
    lines, scale = lines_of(draws), draws["scale"]
    centre, _ = _middle(table, lines)
    for its_size in filter(None, (size, round_size(1.4 * size, len(table.y)))):
        near = Neighbourhood(table, centre, its_size)
        excess = near.excess(np.concatenate(lines)).reshape(scale.shape) / scale
        # At each level, the typical chain's chance of a refusal.
        if np.median(-np.expm1(-excess).mean(1), 0).sum() <= _MOST_REFUSED:
            return near
    return None


def _middle(table: LongData, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's centre and typical distance from it, for draws (chain, draw, Q, 1 + K).

    A chain can stray where the sample holds few rows of a category, so far draws count for less.
    """
    lines = np.concatenate(lines)
    centre = lines.mean(0)
    for _ in range(4):
        lengths = table.length(lines - centre) + 1e-100
        spread = np.median(lengths, 0)
        weights = np.minimum(1.2 * spread / lengths, 1) ** 2
        centre = np.einsum("dq,dqk->qk", weights / weights.sum(0), lines)
    return centre, spread


def _sample_rows(
    table: LongData, centre: np.ndarray, size: int, generator: np.random.Generator
) -> NearRows:
    """Rows whose loss follows the whole table's, by priority sampling (Duffield and others 2007).

    One made-up row brings the gradient at the centre to that of the table. Its loss ends in a
    hinge, so that the sum stays bounded below however bad the centre is.
    """
    levels, stride = [], 1 + len(table.y) // 5000
    uniforms = 1 - generator.random(len(table.y))
    for line, (level, own, residuals, distances) in zip(centre, table.around(centre), strict=True):
        used = distances[own > 0]
        typical = np.median(used[::stride]) or used.mean() or 1
        importance = own * table.norms**2 / (distances + typical * size / len(table.y) / 2)
        priority = importance / uniforms
        order = np.argpartition(priority, -size)[-size:]
        chosen = order[1:]
        least = np.maximum(importance[chosen], 1e-300)
        power = own[chosen] * np.maximum(1, priority[order[0]] / least)
        y, design = table.y[chosen], table.design[:, chosen]

        slopes = own * (level - (residuals < 0))
        missing = table.design @ slopes - design @ (power * (level - (residuals[chosen] < 0)))
        hinge = missing @ line + 0.1 * (slopes @ residuals)
        y, design = np.append(y, hinge), np.column_stack([design, missing])
        linear = np.append(power * (level - 0.5), 0.5)
        levels.append((y, design, np.append(power, 1), design @ linear, y @ linear))
    return table.rows(levels)
