"""`jqvp.backtest`: refit on each window of the sample, and forecast from its end."""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.engines.settings import Settings
from jqvp.errors import warn
from jqvp.fitting.batches import run_batches
from jqvp.fitting.models import COMMON_OPTIONS, is_named, label_models
from jqvp.forecast.backtests.forecasters import (
    Benchmark,
    Exercise,
    Forecaster,
    Health,
    Window,
    function_name,
)
from jqvp.forecast.backtests.refitting import Schedule
from jqvp.forecast.backtests.scoring import Backtest
from jqvp.forecast.series import Series, read_series
from jqvp.forecast.var import paths as simulation
from jqvp.forecast.var.estimation import PATH_DRAWS
from jqvp.forecast.var.windows import VarForecaster
from jqvp.storage.folders import Added

# A batch is the unit that is stored and sent to a worker. It holds its windows' draws at once.
_MOST_WINDOWS = 32
_MOST_NUMBERS = 2**25
_FEWEST_IN_TURN = 32  # windows; fewer would not repay the compiling of a program of their own
_SAMPLERS_ONLY = {field.name for field in fields(Settings)} - {*COMMON_OPTIONS} | {"random_walk"}
# Options that a model may have apart from the rest, and that its `identity` leaves out.
_OWN_ONLY = ("lags", "paths", "method")


def backtest(
    table: Any,
    *,
    horizon: int = 1,
    first: Any = None,
    last: Any = None,
    step: int = 1,
    refit: int = 1,
    window: int | None = None,
    models: Sequence[Any] | Mapping[str, Any] | None = None,
    lags: int = 1,
    exog: Any = None,
    time: Hashable | None = None,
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
        table: As for `jqvp.qvar`, like `lags`, `exog`, `time` and the weights.
        horizon: Score the horizons from 1 to this, as far as the sample goes.
        first: The date on which the first window ends. By default the middle of the sample, or
            the end of the first full rolling window.
        last: The latest date on which a window may end. By default the last but one.
        step: The rows from one window's end to the next.
        refit: Fit the models at one origin in so many. The others forecast from their own latest
            rows, with the last fit. So `refit=20` fits monthly and forecasts daily.
        window: The rows in a rolling window, its lags included. By default windows expand.
        models: Names of models, samplers, or benchmarks: "historical" for each window's own
            quantiles, or a `function(past, horizon, quantiles)` that returns (levels, series). Or
            a dict from labels to those, or to the options that set each apart, such as
            `{"long": {"model": "centred", "lags": 4}}`.
        paths: The paths in each forecast.
        method: As for `VarFit.forecast`.
        executor: Any `concurrent.futures.Executor`. By default all cores of this machine.
        folder: Keep each finished batch of windows here, so that the same call resumes.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        **options: Options of `jqvp.qvar` for all models, such as `quantiles`, `seed`, `zeros` and
            `random_walk`. Each goes to those that can use it.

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
        time=time,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
    )
    horizon, paths = arguments.count("horizon", horizon), arguments.count("paths", paths)
    refit = arguments.count("refit", refit)
    plan = Exercise(series, len(series.names), range(1, horizon + 1), False, window, refit)

    def parse(**own: Any) -> Forecaster:
        own = {"lags": lags, "paths": paths, "method": method} | own
        return VarForecaster.parse(plan, **own)

    return run_backtest(
        plan,
        parse,
        models,
        options,
        span=(first, last, step),
        settings={"horizon": horizon, "paths": paths, "method": method},
        executor=executor,
        folder=folder,
        progress=progress,
    )


def run_backtest(
    plan: Exercise,
    parse: Callable[..., Forecaster],
    models: Any,
    shared: dict[str, Any],
    *,
    span: tuple[Any, Any, int],
    settings: Mapping[str, Any],
    progress: Any,
    **running: Any,
) -> Backtest:
    """The backtest of either form.

    Args:
        plan: What is forecast.
        parse: Makes a forecaster from the options of a model that is no benchmark.
        models: The user's.
        shared: The options for all of them.
        span: The user's `first`, `last` and `step`.
        settings: What else the forecasts depend on, for the folder.
        progress: The user's, like the `executor` and the `folder` in `running`.
    """
    series, options = plan.series, _options(models, shared)
    made = [_forecaster(plan, parse, own) for own in options.values()]
    forecasters = dict(zip([made[0].name] if models is None else options, made, strict=True))
    if len({tuple(one.quantiles) for one in made}) > 1:
        raise ValueError("All models need the same quantiles, or their scores do not compare.")
    origins = _origins(plan, max(one.fewest_rows for one in made), *span)
    for note in series.notes:
        warn(note)

    numbers = PATH_DRAWS * len(series.names) * len(made[0].quantiles) * series.fewest_rows()
    size = int(np.clip(_MOST_NUMBERS // numbers, 1, _MOST_WINDOWS)) * plan.refit
    schedule = Schedule(
        plan.window or origins[-1] + 1, len(origins[:: plan.refit]) >= _FEWEST_IN_TURN
    )
    batches = {
        f"model{m}-windows{k:05}": partial(_run, plan, label, one, origins[k : k + size], schedule)
        for m, (label, one) in enumerate(forecasters.items())
        for k in range(0, len(origins), size)
    }
    identities = [
        one.identity() | {name: _plain(own[name]) for name in _OWN_ONLY if name in own}
        for one, own in zip(made, options.values(), strict=True)
    ]
    settings = {
        "data": _fingerprint(series),
        "series": series.names,
        "lags": series.lags,
        "origins": [origins.start, origins[-1], origins.step],
        "window": _plain(plan.window),
        "refit": Added(plan.refit),
        **settings,
        "windows_in_a_batch": size,
        "labels": list(forecasters),
        "models": dict(zip(forecasters, identities, strict=True)),
        "code": {label: one.own_code() for label, one in forecasters.items()},
    }
    progress = Settings.parse(progress=progress).progress
    table = run_batches(batches, kind="backtest", settings=settings, progress=progress, **running)
    for label, errors in table.groupby("model", sort=False)["error"]:
        if (errors != "").all():
            raise ValueError(f"Every window of {label!r} failed. The first: {errors.iloc[0]}")
    result = Backtest(plan, table, origins.step)
    for message, category in result._troubles():
        warn(message, category)
    return result


def _run(
    plan: Exercise, label: str, model: Forecaster, origins: range, schedule: Schedule
) -> pd.DataFrame:
    """One row for each window, series, horizon and level."""
    names, levels, parts = np.array(plan.series.names[: plan.targets], object), model.quantiles, []
    for origin, window in zip(origins, model.run(origins, schedule), strict=True):
        shape, error = (len(names), len(plan.scored(origin)), len(levels)), ""
        if isinstance(window, Exception):
            blank = np.full(shape, np.nan)
            window, error = Window(blank, blank[..., 0], Health(converged=False)), str(window)
        part = {
            "origin": origin,
            "variable": names[:, None, None],
            "horizon": np.array(plan.scored(origin))[:, None],
            "tau": levels,
            "value": window.values,
            "depth": window.depths[..., None],
            **window.health._asdict(),
            "error": error,
        }
        parts.append({name: np.broadcast_to(own, shape).ravel() for name, own in part.items()})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame({"model": label, **columns})


def _options(models: Any, shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each model's label and options. A shared one that some models can use goes to those alone."""
    if models is None:
        return {"": shared}
    if "model" in shared:
        raise TypeError("Give model= for one model or models= for several, not both.")
    models = [models] if callable(models) else models
    if isinstance(models, list | tuple) and any(map(_is_function, models)):
        named = [{function_name(m): m} if _is_function(m) else label_models(m) for m in models]
        models = {label: model for one in named for label, model in one.items()}
        if len(models) < len(named):
            raise ValueError("models names one twice. Give a dict from your labels to the models.")
    models = label_models(models)

    def takes(model: Any, option: str) -> bool:
        if _is_benchmark(model):
            return option in COMMON_OPTIONS
        return option not in _SAMPLERS_ONLY if model == "brw" else option != "tightness"

    kinds = [own.get("model") for own in models.values()]
    unwanted = [option for option in shared if not any(takes(kind, option) for kind in kinds)]
    return {
        label: {k: v for k, v in shared.items() if takes(kind, k) or k in unwanted} | own
        for kind, (label, own) in zip(kinds, models.items(), strict=True)
    }


def _forecaster(
    plan: Exercise, parse: Callable[..., Forecaster], own: dict[str, Any]
) -> Forecaster:
    if not _is_benchmark(model := own.get("model")):
        return parse(**own | {"progress": False})
    if unused := [name for name in own if name not in ("model", *COMMON_OPTIONS)]:
        raise TypeError(
            f"A benchmark has no use for {unused[0]!r}. To give a function options of its own, "
            "use functools.partial."
        )
    levels = Settings.parse(**{k: v for k, v in own.items() if k != "model"}).quantiles
    return Benchmark(plan, levels, model if callable(model) else None)


def _is_function(model: Any) -> bool:
    return callable(model) and not is_named(model)


def _is_benchmark(model: Any) -> bool:
    return model == "historical" if isinstance(model, str) else _is_function(model)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def _origins(plan: Exercise, fewest: int, first: Any, last: Any, step: int) -> range:
    """The last row of each window."""
    timeline, window, step = plan.series.timeline, plan.window, arguments.count("step", step)
    window = None if window is None else arguments.count("window", window, fewest)
    earliest, latest = (window or fewest) - 1, len(timeline) - 1 - plan.horizons[0]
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
    if start + plan.horizons[-1] >= len(timeline):
        raise ValueError(
            f"horizon={plan.horizons[-1]} lies beyond the sample even for the first window, which "
            f"ends on {timeline.label(start)}. Use a shorter horizon, or an earlier first."
        )
    return range(start, stop + 1, step)


def _fingerprint(series: Series) -> str:
    digest = hashlib.sha256(repr((series.exog_names, series.weight_kind)).encode())
    for array in (series.values, series.exog, series.weights):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
