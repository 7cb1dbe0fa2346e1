"""Find where the posterior of a long data set lies, and so which rows are near its lines.

The Gaussian approximation does that, and the chains start at its draws. This decides the speed,
never what is sampled.
"""

from dataclasses import replace

import numpy as np

from jqvp.engines.approximate.approximation import solve_rows
from jqvp.engines.gibbs.near import LongData, Neighbourhood, lines_of
from jqvp.engines.gibbs.problem import Problem, started
from jqvp.engines.settings import Settings
from jqvp.kernels.columns import block_width
from jqvp.kernels.prior import BY_COLUMN
from jqvp.kernels.start import Lines
from jqvp.variational.rows import Rows

_FEWEST_ROWS, _FEWEST_IF_CENSORED = 250, 2000
_MOST_IF_SPARSE = 20_000  # rows, up to which all the rows' nonzeros are faster than near rows
_ROWS_FACTOR = 1.6  # times √(rows × columns), which is enough for most data
_LARGEST_SHARE = 0.6  # of the rows, beyond which the shared table of all rows is faster
_DRAWS = 48  # of the approximation, which show how many near rows are enough
_MOST_REFUSED = 0.15  # of the draws; up to there, refusals cost less than more rows would


def first_size(problem: Problem, settings: Settings) -> int | None:
    """How many near rows a level starts with. None if all rows are better.

    It goes by the padded length, so that data of one shape share a program. A model's own learning
    rate offsets its pooling of the levels, so only a further tempering widens the posterior.
    """
    (rows, columns), data, median = problem.data.X.shape, problem.data, problem.scaling.pilot
    # A panel's effects are so loosely known that a large share of any group's rows would be near.
    if problem.sets or problem.categories or (problem.nonzeros and rows < _MOST_IF_SPARSE):
        return None
    if rows < (_FEWEST_ROWS if problem.selected is None else _FEWEST_IF_CENSORED):
        return None
    own = settings.model.learning_rate(len(settings.quantiles))
    tempering = 1 if "learning_rate" in settings.defaults else settings.learning_rate / own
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


def approximate_draws(problem: Problem, settings: Settings) -> dict[str, np.ndarray] | None:
    """Draws (chain, draw, ...) from the nearest approximation, unless that breaks down."""
    (y, X, levels, weights, rate), settings = problem.data, replace(settings, model=problem.model)
    nearest = settings.nearest_approximation()
    prior = problem.prior
    if nearest.model.name != settings.model.name or settings.own_code:
        prior = replace(nearest.prior, **{name: getattr(prior, name) for name in BY_COLUMN})
    rows = Rows(y, X, rate * weights, levels, problem.selected)  # type: ignore[arg-type, operator]
    total, slopes = float(np.asarray(weights).sum()), problem.scaling.pilot[1:]
    try:
        found = solve_rows(rows, nearest.model, prior, total, slopes)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    count = -(-_DRAWS // settings.chains)
    lines = found.draws(np.random.default_rng(problem.run.keys[0]), settings.chains * count)
    lines = lines.reshape(settings.chains, count, *found.lines.shape)
    scale = np.broadcast_to(1 / found.rates, lines.shape[:3])
    return {"alpha": lines[..., 0], "beta": lines[..., 1:], "scale": scale}


def starting_at(problem: Problem, settings: Settings, draws: dict[str, np.ndarray]) -> Problem:
    """The problem with each chain at its first draw."""
    firsts = zip(*(draws[name][:, 0] for name in ("alpha", "beta", "scale")), strict=True)
    levels, count = problem.data.quantiles, np.asarray(problem.data.weights).sum()
    guesses = [Lines(alpha, beta, scale, levels, count) for alpha, beta, scale in firsts]
    state = started(problem.model, problem.prior, problem.run.keys, guesses, settings.dtype)
    return replace(problem, run=replace(problem.run, state=state))


def choose_rows(table: LongData, size: int, draws: dict[str, np.ndarray]) -> Neighbourhood | None:
    """`size` near rows, or a step more, if few of these draws would be refused. Otherwise None."""
    lines, scale = np.concatenate(lines_of(draws)), draws["scale"]
    for its_size in filter(None, (size, round_size(1.4 * size, len(table.y)))):
        near = Neighbourhood(table, lines.mean(0), its_size)
        excess = near.excess(lines).reshape(scale.shape) / scale
        # At each level, the typical chain's chance of a refusal.
        if np.median(-np.expm1(-excess).mean(1), 0).sum() <= _MOST_REFUSED:
            return near
    return None
