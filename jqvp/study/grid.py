"""`sweep`: every model on every design at every size."""

import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.dataset import prepare
from jqvp.data.levels import quantile_levels
from jqvp.engines.gibbs.program import default_devices
from jqvp.engines.settings import Settings
from jqvp.errors import ConvergenceWarning, warn
from jqvp.fitting.batches import run_batches
from jqvp.fitting.identity import code_identity
from jqvp.fitting.many import MACHINE_FAULT
from jqvp.fitting.models import Fitter, label_models
from jqvp.inference.options import asks_for_independence, read_dependence
from jqvp.kernels.sampler import Sampler
from jqvp.storage.folders import Added, stored_setting
from jqvp.storage.older_sweeps import former_digest
from jqvp.study.designs import Design, paper_design
from jqvp.study.device.programs import MOST_LANES
from jqvp.study.measures import Measures, Metric, checked_metrics
from jqvp.study.methods import model_identity, plan_methods
from jqvp.study.result import Sweep
from jqvp.study.trials import Cell


def sweep(
    designs: int | Iterable[int] | Mapping[str, Design | int],
    models: str | Sampler | Sequence[str | Sampler] | Mapping[str, Any] | None = None,
    *,
    rows: int | Iterable[int] = 300,
    quantiles: Any = 19,
    datasets: int = 100,
    test_rows: int = 100,
    metrics: Mapping[str, Metric] | None = None,
    coverage: bool = True,
    prob: float = 0.9,
    cluster: Any = None,
    hac_lags: int | None = None,
    seed: Any = 0,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    datasets_per_task: int | None = None,
    progress: bool | Literal["auto"] | None = "auto",
    **options: Any,
) -> Sweep:
    """Fit every model to the same simulated data sets, for each design and size.

    Args:
        designs: Numbers of the paper's designs, 1 to 5, or a dict from names to `Design`s.
        models: Names or samplers, or a dict from your own labels to models. A model is what
            `jqvp.sample` takes as one; "asis+savs", "noncentred+savs" or "brw"; a dict with the
            key "model" and that model's options ("fused_lasso" needs its "penalty"); or a function
            `(y, X, quantiles)` that returns coefficients (Q, 1 + K), intercept first.
        rows: How many rows are fitted, or a list of such sizes.
        quantiles: A count or a list of levels, or a list of several of those.
        datasets: How many data sets of each design and size.
        test_rows: How many fresh rows the predictions are scored on.
        metrics: More things to measure, by name: functions `(fit, trial)` that return a number
            or an array. If JAX can trace them all, they run on the device, as in `build_trial`.
        coverage: False skips the intervals, which saves time when chains are short.
        prob: The intervals' nominal coverage.
        cluster: As for `jqvp.sample`, like `hac_lags`, for a design whose rows are dependent: a
            label for each fitted row, the same in every data set.
        seed: Sets both the data and the chains.
        executor: Any `concurrent.futures.Executor`, a Dask client, or the address of a Dask
            scheduler. By default, this machine's cores and devices.
        folder: Where to keep finished tasks. The same call resumes from it, and may ask for more
            `datasets`.
        datasets_per_task: How many data sets go to a worker, and into a file, at a time. By
            default that of the `folder`; or else 50, or 16,384 for trials on an accelerator.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        **options: Options of `jqvp.sample` for all the sampled models, such as `draws`; or
            `engine="approximate"`. With no `models`, it fits the default model of its engine.

    Returns:
        A `Sweep`, whose `to_frame()` is the table of means and Monte Carlo errors.

    Examples:
        >>> result = jqvp.study.sweep([1, 5], "brw", rows=60, quantiles=3, datasets=4)
        >>> len(result.fits)
        8
    """
    if models is None:
        models = Settings.parse(engine=options.get("engine", "gibbs")).model.name
    named, labelled = _named_designs(designs), label_models(models)
    sizes = [
        arguments.count("rows", size) for size in (rows if isinstance(rows, Iterable) else [rows])
    ]
    grids = _level_grids(quantiles)
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"rows must hold at least one size, and none twice, not {sizes}.")
    datasets, test_rows = (
        arguments.count("datasets", datasets),
        arguments.count("test_rows", test_rows),
    )
    measures = replace(_measures(coverage, prob, metrics), cluster=cluster, hac_lags=hac_lags)
    shared = Settings.parse(seed=seed, progress=progress)
    methods = {len(levels): plan_methods(labelled, levels, seed, options) for levels in grids}
    cells = [
        Cell.checked(name, design, size, test_rows, levels, shared.seed)
        for (name, design), size, levels in product(named.items(), sizes, grids)
    ]

    if datasets_per_task is None:
        datasets_per_task = stored_setting(folder, "datasets_per_task")
    if datasets_per_task is None:
        on_a_card = executor is None and default_devices()[0].platform != "cpu"
        plans = (one.plan(cell, measures) for cell in cells for one in methods[len(cell.levels)])
        datasets_per_task = 4 * MOST_LANES if on_a_card and any(plans) else 50
    step = arguments.count("datasets_per_task", datasets_per_task)

    batches = {}
    for (c, cell), first in product(enumerate(cells), range(0, datasets, step)):
        numbers = range(first, min(first + step, datasets))
        for m, method in enumerate(methods[len(cell.levels)]):
            name = f"cell{c}-method{m}-datasets{numbers[0]}-{numbers[-1]}"
            batches[name] = partial(method.run, cell, numbers, measures)
    parsed = {k: model for one in methods[len(grids[0])] for k, model in one.models.items()}
    settings = {
        "seed": list(shared.seed),
        "designs": list(named),
        "rows": sizes,
        "quantiles": [levels.tolist() for levels in grids],
        "test_rows": test_rows,
        "datasets_per_task": step,
        "prob": measures.prob,
        "dependence": _dependence(measures, sizes, parsed.values()),
        "models": list(labelled),
        "options": {label: model_identity(model) for label, model in parsed.items()},
        "metrics": {name: former_digest(metric) for name, metric in measures.own.items()},
        "simulated": {", ".join(map(str, cell.labels.values())): cell.identity() for cell in cells},
    }
    if folder is not None:
        settings["code"] = {label: model.own_code() for label, model in parsed.items()}
        settings["measuring"] = {name: code_identity(f, name) for name, f in measures.own.items()}
    fits = run_batches(
        batches,
        kind="sweep",
        settings=settings,
        executor=executor,
        folder=folder,
        progress=shared.progress,
        sound=lambda stored: not any(map(MACHINE_FAULT.search, stored["message"])),
    )
    fits = fits[fits["dataset"] < datasets]
    _remark(fits)
    return Sweep(fits, cells, list(labelled))


def _named_designs(designs: Any) -> dict[str, Design]:
    if isinstance(designs, Design):
        return {"design": designs}
    if not isinstance(designs, Mapping):
        numbers = list(designs) if isinstance(designs, Iterable) else [designs]
        if not all(isinstance(number, Integral) for number in numbers):
            raise TypeError(
                "designs must be numbers from 1 to 5, or a dict that names each design, such as "
                "{'correlated': jqvp.study.paper_design(2, correlation=0.5)}."
            )
        designs = {f"dgp{number}": number for number in numbers}
        if len(designs) < len(numbers):
            raise ValueError(f"designs names one twice: {numbers}.")
    if not designs:
        raise ValueError("designs is empty. Give at least one, such as 1.")
    for name, design in designs.items():
        if not (isinstance(name, str) and isinstance(design, Design | Integral)):
            raise TypeError(
                f"designs must map names to Designs, not {name!r} to {design!r}. Wrap a function "
                "as jqvp.study.Design(simulate)."
            )
    return {
        name: design if isinstance(design, Design) else paper_design(design)
        for name, design in designs.items()
    }


def _level_grids(quantiles: Any) -> list[np.ndarray]:
    entries = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not entries or any(isinstance(e, Real) and not isinstance(e, Integral) for e in entries):
        return [quantile_levels(quantiles)]
    grids = [quantile_levels(entry) for entry in entries]
    if len({len(levels) for levels in grids}) < len(grids):
        raise ValueError(
            "The table names a set of levels by its count, so the sets in quantiles must differ in "
            "length. Run a sweep for each; with one seed they see the same data."
        )
    return grids


def _measures(coverage: bool, prob: float, metrics: Any) -> Measures:
    arguments.flag("coverage", coverage, "Its level is prob=.")
    prob = arguments.probability("prob", prob)
    return Measures(prob if coverage else None, checked_metrics(metrics))


def _dependence(measures: Measures, sizes: list[int], models: Iterable[Fitter]) -> Any:
    """Check `cluster` and `hac_lags` against each size, and describe them for a folder."""
    if asks_for_independence(measures.cluster, measures.hac_lags):
        return Added(None)
    if all(model.estimator is not None for model in models):
        raise TypeError("No model here is sampled, so none has a use for cluster or hac_lags.")
    if isinstance(measures.cluster, str):
        raise TypeError("A design's columns have no names. Give cluster a label for each row.")
    rows = (prepare(np.arange(size), quiet=True) for size in sizes)
    found = [read_dependence(data, measures.cluster, measures.hac_lags) for data in rows]
    return f"{found[0].label} {zlib.crc32(np.array(found[0].codes, np.int64).tobytes()):x}"


def _remark(fits: pd.DataFrame) -> None:
    failed, unconverged = fits["status"] == "failed", fits["status"] == "unconverged"
    for marked, what in (
        (failed, "failed, and are left out of the means. The column 'failed' counts them"),
        (~failed & (fits["message"] != ""), "drew warnings. They are in the means"),
    ):
        if marked.any():
            first = fits[marked].iloc[0]
            warn(
                f"{marked.sum():,} of {len(fits):,} fits {what}, and .fits has their messages. "
                f"The first, of {first['model']!r} on data set {first['dataset']} of "
                f"{first['design']!r}: {first['message']}"
            )
    if unconverged.any():
        warn(
            f"{unconverged.sum():,} of {len(fits):,} fits had not converged. They are in the "
            "means, and the column 'unconverged' counts them. Raise draws, or leave it out to run "
            "each fit until it converges.",
            ConvergenceWarning,
        )
