"""Turn the `models` argument of a sweep into checked methods of fitting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jqvp.estimators.estimate import PointEstimate
from jqvp.estimators.fused import fit_fused_lasso
from jqvp.estimators.noncrossing import fit_brw
from jqvp.inputs import arguments
from jqvp.inputs.dataset import Dataset
from jqvp.running.settings import Settings
from jqvp.study.identity import function_identity, settings_identity

_POINT_OPTIONS = {"brw": {"tightness"}, "fused_lasso": {"penalty", "standardize"}}
_SHARED = ("quantiles", "seed", "progress")
_SAVS = "+savs"


@dataclass(frozen=True)
class Sampled:
    """One run of a sampler, and the models that share it: for each label, whether SAVS follows."""

    settings: Settings
    labels: dict[str, bool] = field(default_factory=dict)

    def identity(self) -> dict[str, Any]:
        settings = settings_identity(self.settings)
        settings.pop("progress", None)
        return {label: {**settings, "savs": savs} for label, savs in self.labels.items()}


@dataclass(frozen=True)
class Optimised:
    """A point estimator: one of ours by name, or the user's function."""

    label: str
    estimator: str | Callable[..., Any]
    options: dict[str, Any]

    @property
    def labels(self) -> tuple[str]:
        return (self.label,)

    def identity(self) -> dict[str, Any]:
        name = function_identity(self.estimator) if callable(self.estimator) else self.estimator
        options = {option: str(float(value)) for option, value in self.options.items()}
        return {self.label: {"model": name, **options}}

    def fit(self, dataset: Dataset, levels: np.ndarray) -> tuple[PointEstimate, bool]:
        """Return the estimate, and whether its optimiser converged."""
        if self.estimator == "brw":
            return fit_brw(dataset, levels, **self.options), True
        if isinstance(self.estimator, str):
            return fit_fused_lasso(dataset, levels, **self.options)
        lines = np.array(self.estimator(dataset.y.copy(), dataset.X.copy(), levels.copy()), float)
        if lines.shape != (shape := (len(levels), 1 + dataset.X.shape[1])):
            raise TypeError(
                f"The model {self.label!r} returned shape {lines.shape}. It must return one row "
                f"for each level, with the intercept first: {shape}."
            )
        if not np.isfinite(lines).all():
            raise ValueError("The estimate is not finite.")
        return PointEstimate(dataset, levels, lines, self.label), True


Method = Sampled | Optimised


def label_models(models: Any) -> dict[str, Any]:
    """Return a label for each model, however they were given."""
    models = [models] if isinstance(models, str) else models
    if isinstance(models, Sequence) and all(isinstance(name, str) for name in models):
        if len(set(models)) < len(models):
            raise ValueError(f"models names one twice: {list(models)}.")
        models = {name: name for name in models}
    if not isinstance(models, Mapping) or not all(isinstance(label, str) for label in models):
        raise TypeError(
            "models must be a list of names, or a dict from your labels to names, options or "
            "functions, such as {'tempered': {'model': 'centred', 'learning_rate': 0.5}}."
        )
    if not models:
        raise ValueError("models is empty. Name at least one, such as 'asis'.")
    return dict(models)


def plan_methods(
    models: Mapping[str, Any], levels: np.ndarray, seed: Any, shared: Mapping[str, Any]
) -> list[Method]:
    """Check every model's options. Models that differ only by SAVS get one run between them."""
    if "model" in shared:
        raise TypeError("A sweep takes models=[...], not model=.")
    methods: dict[tuple[bool, str], Method] = {}
    for label, model in models.items():
        options = dict(model) if isinstance(model, Mapping) else {"model": model}
        name = options.pop("model", None)
        if not (isinstance(name, str) or callable(name)):
            raise TypeError(
                f"The model {label!r} must be a name, a function, or a dict with the key 'model'; "
                f"not {model!r}."
            )
        if clash := [option for option in _SHARED if option in options]:
            raise TypeError(f"All models share {clash[0]}=. Move it from {label!r} to the sweep.")
        if callable(name) or name in _POINT_OPTIONS:
            methods[False, label] = _optimised(label, name, options)
            continue
        settings = _settings(label, name, {**shared, **options, "quantiles": levels, "seed": seed})
        sampled = methods.setdefault((True, settings.to_json()), Sampled(settings))
        assert isinstance(sampled, Sampled)
        sampled.labels[label] = name.endswith(_SAVS)
    if shared and not any(is_sampled for is_sampled, _ in methods):
        raise TypeError(
            f"{', '.join(shared)} would go to jqvp.sample, and no model here is sampled. A point "
            "estimator's options go with it: {'loose': {'model': 'brw', 'tightness': 0.5}}."
        )
    return list(methods.values())


def _settings(label: str, name: str, options: dict[str, Any]) -> Settings:
    try:
        Settings.parse(model=name.removesuffix(_SAVS))
    except ValueError as error:
        raise ValueError(
            f"{error} A sweep also takes 'asis+savs', 'noncentred+savs', 'brw' and 'fused_lasso'."
        ) from None
    try:
        settings = Settings.parse(model=name.removesuffix(_SAVS), progress=False, **options)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the model {label!r}: {error}") from None
    if name.endswith(_SAVS) and settings.model not in ("asis", "noncentred"):
        raise ValueError(f"SAVS follows only 'asis' or 'noncentred', so {name!r} is no model.")
    return settings


def _optimised(label: str, name: str | Callable[..., Any], options: dict[str, Any]) -> Optimised:
    allowed = _POINT_OPTIONS[name] if isinstance(name, str) else set()
    if unknown := sorted(options.keys() - allowed):
        known = f"Its options are {sorted(allowed)}" if allowed else "Use functools.partial"
        raise TypeError(f"The model {label!r} has no option {unknown[0]!r}. {known}.")
    if name == "brw":
        arguments.magnitude("tightness", options.setdefault("tightness", 1.0), infinite=True)
    if name == "fused_lasso":
        if "penalty" not in options:
            raise TypeError(
                "The fused lasso needs a penalty: "
                "models={'fused': {'model': 'fused_lasso', 'penalty': 15}}."
            )
        arguments.magnitude("penalty", options["penalty"])
        options.setdefault("standardize", True)
    return Optimised(label, name, options)
