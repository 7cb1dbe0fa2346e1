"""Fit a model on many windows of a sample: side by side, or each from where the last one ended."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

from jqvp.data.dataset import Dataset
from jqvp.engines.gibbs.following import Follower
from jqvp.engines.gibbs.problem import build_problem
from jqvp.engines.gibbs.program import default_devices
from jqvp.engines.gibbs.resources import require_room
from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.gibbs.scheduler import Workers, schedule
from jqvp.engines.preparation import scale_for
from jqvp.engines.settings import Settings
from jqvp.fitting.many import attempt, fit_all
from jqvp.fitting.models import Fitter
from jqvp.results.fit import Fit

Key = TypeVar("Key", bound=Hashable)
# A window's rows, and its random stream: the origin, and the equation or the horizon.
Job = tuple[Dataset, tuple[int, int]]

_IN_A_ROW = 16  # windows, after which chains start afresh, so that more cores have work


class Schedule(NamedTuple):
    """How all the windows of a backtest are fitted.

    Attributes:
        rows: The longest window. Each is padded to it, so that they share their programs.
        in_turn: Whether there are enough for a window to start from the one before.
    """

    rows: int
    in_turn: bool


def fit_jobs(
    jobs: Mapping[Key, tuple[Dataset | Exception, tuple[int, int]]],
    model_for: Callable[[tuple[str, ...]], Fitter],
    keep: Callable[[Key, Any, bool], Any],
    plan: Schedule,
    lags: int,
) -> dict[Key, Any]:
    """Fit each data set, oldest first, and give what `keep` made of it, or its error.

    A dummy that has not yet switched on is left out, so data sets may differ in their terms.
    Those with the same terms go together, with the model that `model_for` gives them.
    """
    found: dict[Key, Any] = {key: data for key, (data, _) in jobs.items()}
    by_terms: dict[tuple[str, ...], dict[Any, Any]] = defaultdict(dict)
    for key, (data, stream) in jobs.items():
        if not isinstance(data, Exception):
            by_terms[data.design.terms][key] = data, stream
    for terms, alike in by_terms.items():
        model, rows = model_for(terms), plan.rows - lags
        # An accelerator, or a user's batch_size, takes many windows in one call.
        singly = model.settings.batch_size is None and default_devices()[0].platform == "cpu"
        if plan.in_turn and singly and not model.estimator and model.settings.engine == "gibbs":
            found |= _fit_in_turn(model.settings, alike, keep, rows)
        else:
            found |= fit_all(model, [*alike], alike.__getitem__, keep, rows)  # type: ignore[arg-type]
    return found


def _fit_in_turn(
    settings: Settings, jobs: Mapping[Key, Job], keep: Callable[[Key, Any, bool], Any], rows: int
) -> dict[Key, Any]:
    def fit(follower: Follower, key: Key) -> Any:
        data, stream = jobs[key]
        require_room(settings, data.X.shape)
        scaling = scale_for(data, settings)
        run = follower.run(build_problem(data, scaling, settings, stream, rows))
        if isinstance(run, Exception):
            return run
        found = Fit(Sampled(data, scaling, settings, run))
        return keep(key, found, found.converged)

    def fit_row(workers: Workers, keys: list[Key]) -> dict[Key, Any]:
        follower = Follower(settings, workers)
        return {key: attempt(fit, follower, key) for key in keys}

    alike = defaultdict(list)
    for key, (_, (_, regression)) in jobs.items():
        alike[regression].append(key)
    parts = [
        keys[k : k + _IN_A_ROW] for keys in alike.values() for k in range(0, len(keys), _IN_A_ROW)
    ]
    return {key: kept for part in schedule(fit_row, parts) for key, kept in part.items()}
