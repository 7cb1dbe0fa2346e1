"""The work of a sweep: each way to fit, and one batch of its rows."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.dataset import prepare
from jqvp.engines.settings import Settings
from jqvp.fitting.identity import settings_identity
from jqvp.fitting.many import Job, attempt, fit_all, message
from jqvp.fitting.models import COMMON_OPTIONS, Fitter, is_named, is_point_estimator
from jqvp.inference.options import asks_for_independence
from jqvp.results.fit import Fit
from jqvp.storage.folders import as_json
from jqvp.storage.older_sweeps import former_digest
from jqvp.study.device.lanes import run_lanes, suits_lanes
from jqvp.study.device.plan import Plan
from jqvp.study.device.trial import untraceable
from jqvp.study.measures import RESERVED, Measures, as_columns
from jqvp.study.trials import Cell, Trial


@dataclass(frozen=True)
class Method:
    """One fit of each data set, and the models that share it, since they differ only by SAVS."""

    models: dict[str, Fitter]

    def run(self, cell: Cell, numbers: range, measures: Measures) -> pd.DataFrame:
        """Return one row for each model and each of the data sets."""
        started = time.perf_counter()
        outcomes = self._on_devices(cell, numbers, measures)
        if left := [number for number in numbers if number not in outcomes]:
            outcomes |= self._through_fits(cell, left, measures)
        seconds = (time.perf_counter() - started) / len(numbers)
        rows, blank = [], measures.blank()
        for label, number in product(self.models, numbers):
            found = outcomes[number]
            found = found if isinstance(found, Exception) else found[label]
            if isinstance(found, Exception):
                found = {"status": "failed", "message": message(found)}
            row = {**cell.labels, "model": label, "dataset": number, **blank, **found}
            rows.append(row | {"seconds": seconds, "coefficients": row["coefficients"].ravel()})
        return pd.DataFrame(rows)

    @property
    def model(self) -> Fitter:
        return next(iter(self.models.values()))

    def plan(self, cell: Cell, measures: Measures) -> Plan | None:
        """That of a compiled trial, if one can do all that is asked, and is the faster way."""
        dependent = not asks_for_independence(measures.cluster, measures.hac_lags)
        if self.model.estimator is not None or dependent or untraceable(cell):
            return None
        savs = [model.savs for model in self.models.values()]
        plan = attempt(Plan.of, cell, self.model.settings, measures.prob, savs, measures.own)
        return plan if isinstance(plan, Plan) and suits_lanes(plan) else None

    def _on_devices(self, cell: Cell, numbers: range, measures: Measures) -> dict[int, Any]:
        if (plan := self.plan(cell, measures)) is None:
            return {}

        def row(found: dict[str, Any]) -> dict[str, Any]:
            status = "ok" if found["converged"] else "unconverged"
            values = {name: found[name].astype(float) for name in found.keys() & RESERVED}
            for name in measures.own:
                values |= as_columns(name, found[name])
            return values | {"status": status, "message": " ".join(plan.notes)}

        return {
            number: {label: row(found[model.savs]) for label, model in self.models.items()}
            for number, found in run_lanes(plan, cell, numbers).items()
        }

    def _through_fits(self, cell: Cell, numbers: list[int], measures: Measures) -> dict[int, Any]:
        trials: dict[int, Trial] = {}

        def job(number: int) -> Job:
            trials[number] = trial = cell.trial(number)
            return prepare(trial.y, trial.X, quiet=True), cell.stream(number)

        def measure(fit: Any, trial: Trial, savs: bool) -> dict[str, Any]:
            row = measures.of_lines(fit.savs() if savs else fit, trial, cell)
            if isinstance(fit, Fit):
                row |= measures.of_chains(fit) | ({} if savs else measures.of_intervals(fit, cell))
            return row

        def reduce(number: int, fit: Any, converged: bool) -> dict[str, Any]:
            trial, fit = trials.pop(number), measures.told(fit) if isinstance(fit, Fit) else fit
            rows = {k: attempt(measure, fit, trial, m.savs) for k, m in self.models.items()}
            status = {"status": "ok" if converged else "unconverged"}
            return {k: row | status if isinstance(row, dict) else row for k, row in rows.items()}

        return fit_all(self.model, numbers, job, reduce)


def plan_methods(
    models: Mapping[str, dict[str, Any]], levels: np.ndarray, seed: Any, shared: Mapping[str, Any]
) -> list[Method]:
    """Check every model's options, and find those that can share their fits."""
    if "model" in shared:
        raise TypeError("A sweep takes models=[...], not model=.")
    methods: dict[str, Method] = {}
    for label, own in models.items():
        if "engine" in own and "model" not in own:
            own = own | {"model": Settings.parse(engine=own["engine"]).model.name}
        if not (is_named(own.get("model")) or callable(own.get("model"))):
            raise TypeError(
                f"The model {label!r} must be a name, a sampler, a function, or a dict with the "
                f"key 'model'; not {own.get('model', own)!r}."
            )
        if clash := [option for option in COMMON_OPTIONS if option in own]:
            raise TypeError(f"All models share {clash[0]}=. Move it from {label!r} to the sweep.")
        options = own if is_point_estimator(own["model"]) else {**shared, **own}
        try:
            model = Fitter.parse(**options, quantiles=levels, seed=seed, progress=False)
        except (TypeError, ValueError) as error:
            others = " A sweep also takes 'asis+savs', 'noncentred+savs', 'brw' and 'fused_lasso'."
            hint = others if str(error).startswith("There is no model") else ""
            raise type(error)(f"In the model {label!r}: {error}{hint}") from None
        fit = [model.settings.to_json(), model.own_code()] if model.estimator is None else label
        methods.setdefault(as_json(fit), Method({})).models[label] = model
    if shared and all(is_point_estimator(own["model"]) for own in models.values()):
        raise TypeError(
            f"{', '.join(shared)} would go to jqvp.sample, and no model here is sampled. A point "
            "estimator's options go with it: {'loose': {'model': 'brw', 'tightness': 0.5}}."
        )
    return list(methods.values())


def model_identity(model: Fitter) -> dict[str, Any]:
    """A model's options, as a sweep's folder has them."""
    if model.estimator is None:
        options = settings_identity(model.settings)
        return {**{k: v for k, v in options.items() if k != "progress"}, "savs": model.savs}
    name = former_digest(model.estimator) if callable(model.estimator) else model.estimator
    return {"model": name, **{option: str(float(v)) for option, v in model.options.items()}}
