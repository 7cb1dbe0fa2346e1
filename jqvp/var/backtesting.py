"""`jqvp.backtest`: refit on each window of the sample, and forecast from its end."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jqvp.errors import warn
from jqvp.inputs import arguments
from jqvp.kernels.sampler import Sampler
from jqvp.results.fit import Fit
from jqvp.results.lines import Lines
from jqvp.running.settings import Settings
from jqvp.study.batches import run_batches
from jqvp.study.fitting import attempt, fit_all
from jqvp.study.identity import settings_identity
from jqvp.study.models import COMMON_OPTIONS, Model, label_models
from jqvp.var import paths as simulation
from jqvp.var import report
from jqvp.var.estimation import PATH_DRAWS, for_terms, parse_model, path_draws
from jqvp.var.scoring import Backtest
from jqvp.var.series import Series, read_series
from jqvp.var.system import System

# A batch is the unit that is stored and sent to a worker. It holds its windows' draws at once.
_MOST_WINDOWS = 32
_MOST_NUMBERS = 2**25


def backtest(
    table: Any,
    *,
    horizon: int = 1,
    first: Any = None,
    last: Any = None,
    step: int = 1,
    window: int | None = None,
    models: Sequence[str | Sampler] | Mapping[str, Any] | None = None,
    lags: int = 1,
    exog: Any = None,
    date: Hashable | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    paths: int = 5000,
    method: simulation.Method = "interpolate",
    executor: Executor | None = None,
    folder: str | PathLike[str] | None = None,
    progress: bool | Literal["auto"] = "auto",
    **options: Any,
) -> Backtest:
    """Refit a quantile VAR on each window of the sample, and score its forecasts.

    A window is scaled and fitted on its own rows only. Its forecast reads nothing later, apart
    from the values of exogenous columns, which are taken as known in advance.

    Args:
        table: As for `jqvp.qvar`, like `lags`, `exog`, `date` and the weights.
        horizon: Score the horizons from 1 to this, as far as the sample goes.
        first: The date on which the first window ends. By default the middle of the sample, or
            the end of the first full rolling window.
        last: The latest date on which a window may end. By default the last but one.
        step: The rows from one window's end to the next.
        window: The rows in a rolling window, its lags included. By default windows expand.
        models: Names of models, "brw" among them, or samplers; or a dict from labels to the options
            that set each apart, such as `{"slow": {"model": "centred", "learning_rate": 0.2}}`.
        paths: The paths in each forecast.
        method: As for `VarFit.forecast`.
        executor: Any `concurrent.futures.Executor`. By default all cores of this machine.
        folder: Keep each finished batch of windows here, so that the same call resumes.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        **options: Options of `jqvp.sample` for all models, such as `quantiles` and `seed`.

    Examples:
        >>> macro = jqvp.datasets.us_macro()[["gdp_growth", "infl"]]
        >>> result = jqvp.backtest(macro, model="brw", quantiles=5, step=10)
        >>> len(result.windows)
        11
    """
    if options.pop("missing", "raise") != "raise":
        raise ValueError("A backtest needs a sample with no gaps, so missing can only be 'raise'.")
    series = read_series(
        table,
        lags=lags,
        exog=exog,
        date=date,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
    )
    estimators = _estimators(series, models, options)
    quantiles = next(iter(estimators.values())).settings.quantiles
    simulation.check_simulation(method, quantiles)
    window = None if window is None else arguments.count("window", window, series.fewest_rows())
    origins = _origins(series, first, last, arguments.count("step", step), window)
    horizon = arguments.count("horizon", horizon)
    if origins[0] + horizon >= len(series.timeline):
        raise ValueError(
            f"horizon={horizon} lies beyond the sample even for the first window, which ends on "
            f"{series.timeline.label(origins[0])}. Use a shorter horizon, or an earlier first."
        )
    for note in series.notes:
        warn(note)

    longest = window or origins[-1] + 1
    plan = _Plan(
        series, horizon, window, longest - series.lags, arguments.count("paths", paths), method
    )
    numbers = PATH_DRAWS * len(series.names) * len(quantiles) * series.fewest_rows()
    size = int(np.clip(_MOST_NUMBERS // numbers, 1, _MOST_WINDOWS))
    batches = {
        f"model{m}-windows{k:05}": partial(
            _run_windows, plan, label, estimator, origins[k : k + size]
        )
        for m, (label, estimator) in enumerate(estimators.items())
        for k in range(0, len(origins), size)
    }
    settings = {
        "data": _fingerprint(series),
        "series": series.names,
        "lags": series.lags,
        "origins": [origins.start, origins[-1], origins.step],
        "horizon": horizon,
        "window": window,
        "paths": plan.paths,
        "method": method,
        "windows_in_a_batch": size,
        "labels": list(estimators),
        "models": {
            label: {**settings_identity(estimator.settings), "tightness": estimator.tightness}
            for label, estimator in estimators.items()
        },
        "code": {label: estimator.own_code() for label, estimator in estimators.items()},
    }
    forecasts = run_batches(
        batches,
        kind="backtest",
        settings=settings,
        executor=executor,
        folder=folder,
        progress=Settings.parse(progress=progress).progress,
    )
    for label, errors in forecasts.groupby("model", sort=False)["error"]:
        if (errors != "").all():
            raise ValueError(f"Every window of {label!r} failed. The first: {errors.iloc[0]}")
    result = Backtest(series, forecasts, window)
    for message, category in result._troubles():
        warn(message, category)
    return result


@dataclass(frozen=True)
class _Plan:
    """What all windows share. Each is padded to `rows` rows, so that one compilation serves all."""

    series: Series
    horizon: int
    window: int | None
    rows: int
    paths: int
    method: simulation.Method


class _Fitted(NamedTuple):
    """All that is kept of one equation in one window."""

    draws: np.ndarray
    converged: bool
    notes: list[str]
    r_hat: float = np.nan
    ess_bulk: float = np.nan


def _run_windows(plan: _Plan, label: str, estimator: Model, origins: range) -> pd.DataFrame:
    """One row for each window, series, horizon and level."""
    series = plan.series
    equations = [_fit_equation(plan, estimator, i, origins) for i in range(len(series.names))]
    tables = [
        _forecast(plan, estimator, origin, [fits[origin] for fits in equations])
        for origin in origins
    ]
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "model", label)
    return table


def _fit_equation(
    plan: _Plan, estimator: Model, equation: int, origins: range
) -> dict[int, _Fitted | Exception]:
    def keep(_: int, fit: Lines, converged: bool) -> _Fitted:
        draws, notes = path_draws(fit, plan.series.terms(equation)), report.notes(fit)
        if not isinstance(fit, Fit):
            return _Fitted(draws, converged, notes)
        found = fit.posterior.diagnostics
        return _Fitted(draws, converged, notes, found.r_hat.max(), found.ess_bulk.min())

    found: dict[int, Any] = {}
    # A dummy that has not yet switched on is left out, so windows may differ in their terms.
    by_terms: dict[tuple[str, ...], dict[int, Any]] = defaultdict(dict)
    for origin in origins:
        start = origin + 1 - plan.window if plan.window else 0
        found[origin] = data = attempt(plan.series.regression, equation, start, origin + 1)
        if not isinstance(data, Exception):
            by_terms[data.design.terms][origin] = data, (origin, equation)
    for terms, jobs in by_terms.items():
        found |= fit_all(for_terms(estimator, terms), [*jobs], jobs.__getitem__, keep, plan.rows)
    return found


def _forecast(plan: _Plan, estimator: Model, origin: int, fits: list[Any]) -> pd.DataFrame:
    series, levels = plan.series, estimator.settings.quantiles
    exog = series.exog[origin + 1 : origin + 1 + plan.horizon]
    table = pd.MultiIndex.from_product(
        [[origin], series.names, range(1, len(exog) + 1), levels],
        names=["origin", "variable", "horizon", "tau"],
    ).to_frame(index=False)

    def simulate() -> np.ndarray:
        return simulation.simulate(
            System.stack(levels, series.lags, [fit.draws for fit in fits]),
            series.recent(origin),
            np.pad(exog, [(0, plan.horizon - len(exog)), (0, 0)]),
            paths=plan.paths,
            method=plan.method,
            seed=(*estimator.settings.seed, origin),
        )

    errors = [fit for fit in fits if isinstance(fit, Exception)]
    if isinstance(values := errors[0] if errors else attempt(simulate), Exception):
        unknown = dict.fromkeys(["value", "r_hat", "ess_bulk"], np.nan)
        return table.assign(**unknown, converged=False, error=str(values), note="")
    return table.assign(
        value=np.quantile(values[:, : len(exog)], levels, axis=0).T.ravel(),
        r_hat=np.max([fit.r_hat for fit in fits]),
        ess_bulk=np.min([fit.ess_bulk for fit in fits]),
        converged=all(fit.converged for fit in fits),
        error="",
        note=next((note for fit in fits for note in fit.notes), ""),
    )


def _estimators(series: Series, models: Any, shared: dict[str, Any]) -> dict[str, Model]:
    if models is None:
        estimator = parse_model(series, **shared, progress=False)
        return {estimator.name: estimator}
    if "model" in shared:
        raise TypeError("Give model= for one model or models= for several, not both.")
    models = label_models(models)
    # In a mixed list, BRW passes over the samplers' shared options, and they over its tightness.
    usable = {True: shared, False: shared}
    if len({own.get("model") == "brw" for own in models.values()}) > 1:
        usable[True] = {k: v for k, v in shared.items() if k in (*COMMON_OPTIONS, "tightness")}
        usable[False] = {k: v for k, v in shared.items() if k != "tightness"}
    estimators = {
        label: parse_model(series, **usable[own.get("model") == "brw"] | own | {"progress": False})
        for label, own in models.items()
    }
    if len({tuple(e.settings.quantiles) for e in estimators.values()}) > 1:
        raise ValueError("All models need the same quantiles, or their scores do not compare.")
    return estimators


def _origins(series: Series, first: Any, last: Any, step: int, window: int | None) -> range:
    """The last row of each window."""
    timeline = series.timeline
    earliest, latest = (window or series.fewest_rows()) - 1, len(timeline) - 2
    if earliest > latest:
        raise ValueError(
            f"The sample has {len(timeline)} rows, too few for a window of {earliest + 1} and an "
            "outcome after it. Use a shorter window or fewer lags."
        )
    start = earliest if window else max(earliest, latest // 2)
    start = start if first is None else timeline.position(first, "first")
    stop = latest if last is None else min(latest, timeline.position(last, "last"))
    if not earliest <= start <= stop:
        raise ValueError(
            f"The first window would end on {timeline.label(start)}, but with {earliest + 1} rows "
            f"to fit and an outcome to score it must end from {timeline.label(earliest)} to "
            f"{timeline.label(stop)}. Change first or last."
        )
    return range(start, stop + 1, step)


def _fingerprint(series: Series) -> str:
    digest = hashlib.sha256(repr((series.exog_names, series.weight_kind)).encode())
    for array in (series.values, series.exog, series.weights):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
