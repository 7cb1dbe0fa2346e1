"""Sample data sets that differ little, such as a backtest's windows, each from the last's end.

The last run decides where the chains start and which rows are near, and so only the speed. Each
data set keeps its own scaling, prior, random stream and test of convergence.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jqvp.data.scaling import Scaling
from jqvp.engines.gibbs import locating
from jqvp.engines.gibbs.driver import Runner
from jqvp.engines.gibbs.near import LongData, TooNarrowError
from jqvp.engines.gibbs.problem import Problem
from jqvp.engines.gibbs.resources import choose_layout
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.scheduler import Workers
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError

_WARMUP = 20
_PLACING_DRAWS = 64  # of each chain, to place the near rows
# Up to here an iteration is mostly small steps, which cost a third less when the chains share them.
_FEW_COLUMNS = 3


class Follower:
    """Runs problems of one form in turn, on a CPU."""

    def __init__(self, settings: Settings, workers: Workers) -> None:
        self._settings, self._workers = settings, workers
        self._last: tuple[Run, Scaling] | None = None

    def run(self, problem: Problem) -> Run | SamplingError:
        settings, shape = self._settings, problem.form[0]
        layout = choose_layout(settings, shape, total=1)
        if shape[1] <= _FEW_COLUMNS and locating.first_size(problem, settings):
            layout = layout._replace(chains=settings.chains)
        runner = Runner(settings, layout, self._workers)
        last, self._last = self._last, None
        run = _follow(runner, problem, *last) if last else None
        if not isinstance(run, Run):
            (run,), _ = runner.run([problem])
        if isinstance(run, Run):
            self._last = run, problem.scaling
        return run


def _follow(
    runner: Runner, problem: Problem, last: Run, scaling: Scaling
) -> Run | SamplingError | None:
    """Sample from the last run's states. None if its draws are no guide to this posterior."""
    settings, rows = runner.settings, None
    draws = _in_new_units(last, scaling, problem.scaling)
    if draws is None:
        return None
    if size := locating.first_size(problem, settings):
        rows = locating.choose_rows(
            LongData(problem.data, settings.dtype, problem.selected), size, draws
        )
        if rows is None:
            return None
    if settings.warmup is None:
        runner = replace(runner, settings=replace(settings, warmup=_WARMUP))
    problem = replace(problem, run=replace(problem.run, state=last.state))
    batch = runner.batch([problem], rows or [problem.all_rows(settings.dtype)])
    with suppress(TooNarrowError):
        batch.sample()
        return batch.outcomes[0]
    return None


def _in_new_units(run: Run, old: Scaling, new: Scaling) -> dict[str, np.ndarray] | None:
    """Some of a run's draws under another scaling; None if the two are far apart."""
    ratios = np.r_[old.y_scale / new.y_scale, old.x_scale / new.x_scale]
    if abs(np.log(ratios)).max() > 0.2 or len(old.reached) or len(new.reached):
        return None
    some = np.s_[:, :: -(-run.length // _PLACING_DRAWS)]
    alpha, beta = old.coefficients(run.draws["alpha"][some], run.draws["beta"][some])
    # `coefficients` is affine, so its values at zero and at the unit vectors give its inverse.
    units = np.eye(2 + beta.shape[-1])[:, 1:]
    images = np.column_stack(new.coefficients(units[:, 0], units[:, 1:]))
    lines = np.concatenate([alpha[..., None], beta], -1) - images[0]
    lines = lines @ np.linalg.inv(images[1:] - images[0])
    scale = run.draws["scale"][some] * ratios[0]
    return {"alpha": lines[..., 0], "beta": lines[..., 1:], "scale": scale}
