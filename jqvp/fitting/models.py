"""What `model=` and `models=` take in sweeps, VARs and backtests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.wording import listed
from jqvp.engines.estimate import Point
from jqvp.engines.settings import Settings
from jqvp.estimators.fused import fit_fused_lasso
from jqvp.estimators.noncrossing import fit_brw
from jqvp.fitting.identity import code_identity
from jqvp.kernels.protocols import follows_protocol
from jqvp.kernels.sampler import Sampler
from jqvp.results.result import PointEstimate

COMMON_OPTIONS = ("quantiles", "seed", "progress")
# Each point estimator's own options, with their defaults.
POINT_OPTIONS: dict[str, dict[str, Any]] = {
    "brw": {"tightness": 1.0},
    "fused_lasso": {"penalty": None, "standardize": True},
}
_SAVS = "+savs"


@dataclass(frozen=True)
class Fitter:
    """A way to fit one data set. Make one with `parse`.

    Attributes:
        settings: The sampler's options. A point estimator reads only the common ones.
        estimator: The name of a point estimator, or the user's function. None for a sampler.
        options: That estimator's own options.
        savs: Whether SAVS follows the sampler.
    """

    settings: Settings
    estimator: str | Callable[..., Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    savs: bool = False

    @classmethod
    def parse(cls, **options: Any) -> "Fitter":
        """Check the options of `jqvp.sample`, or those of a point estimator."""
        model = options.get("model")
        if told := [name for name in ("cluster", "hac_lags") if name in options]:
            raise TypeError(
                f"There is no option {told[0]!r} here. It changes only intervals: a backtest has "
                "none, and a sweep takes it once, for all its models."
            )
        if not is_point_estimator(model):
            if "tightness" in options:
                raise TypeError("tightness is an option of model='brw' only.")
            if savs := isinstance(model, str) and model.endswith(_SAVS):
                options["model"] = model.removesuffix(_SAVS)
            settings = Settings.parse(**options)
            if savs and "sigma" not in settings.parameters:
                raise ValueError(
                    f"SAVS follows only a non-centred model, such as 'asis', so {model!r} is none."
                )
            return cls(settings, savs=savs)
        defaults = POINT_OPTIONS[model] if isinstance(model, str) else {}
        own = {name: options.pop(name, default) for name, default in defaults.items()}
        if unused := [name for name in options if name not in ("model", *COMMON_OPTIONS)]:
            remedy = f"Its own options are {listed(own)}" if own else "Use functools.partial"
            raise TypeError(
                f"There is no option {unused[0]!r} here: model={_name(model)!r} does not sample, "
                f"and has no use for {listed(unused)}. {remedy}."
            )
        if model == "brw":
            own["tightness"] = arguments.magnitude("tightness", own["tightness"], infinite=True)
        if model == "fused_lasso":
            if own["penalty"] is None:
                raise TypeError(
                    "The fused lasso needs a penalty: "
                    "models={'fused': {'model': 'fused_lasso', 'penalty': 15}}."
                )
            arguments.magnitude("penalty", own["penalty"])
            arguments.flag("standardize", own["standardize"])
        del options["model"]
        return cls(Settings.parse(**options), model, own)

    @property
    def name(self) -> str:
        return (
            _name(self.settings.model if self.estimator is None else self.estimator)
            + _SAVS * self.savs
        )

    @property
    def tightness(self) -> float | None:
        return self.options.get("tightness")

    def own_code(self) -> dict[str, Any]:
        """The identity of each part that the user wrote."""
        parts = {"function": self.estimator} if callable(self.estimator) else {}
        parts |= {role: code.source for role, code in self.settings.own_code.items()}
        return {role: code_identity(part, _name(part)) for role, part in parts.items()}

    def estimate(self, dataset: Dataset) -> tuple[PointEstimate, bool]:
        """Return a point estimator's estimate, and whether its optimiser converged."""
        levels = self.settings.quantiles
        if self.estimator == "brw":
            return fit_brw(dataset, levels, **self.options), True
        if not callable(self.estimator):
            return fit_fused_lasso(dataset, levels, **self.options)
        lines = np.array(self.estimator(dataset.y.copy(), dataset.X.copy(), levels.copy()), float)
        if lines.shape != (shape := (len(levels), 1 + dataset.X.shape[1])):
            raise TypeError(
                f"The model {self.name!r} returned shape {lines.shape}. It must return one row "
                f"for each level, with the intercept first: {shape}."
            )
        if not np.isfinite(lines).all():
            raise ValueError("The estimate is not finite.")
        return PointEstimate(Point(dataset, levels, lines, self.name)), True


def is_point_estimator(model: Any) -> bool:
    if isinstance(model, str):
        return model in POINT_OPTIONS
    return callable(model) and not is_named(model)


def label_models(models: Any) -> dict[str, dict[str, Any]]:
    """Return each model's label and its own options, however they were given."""
    models = [models] if is_named(models) else models
    if isinstance(models, Sequence) and all(map(is_named, models)):
        labels = [_name(one) for one in models]
        if len(set(labels)) < len(labels):
            raise ValueError(f"models names one twice: {labels}.")
        models = dict(zip(labels, models, strict=True))
    if not isinstance(models, Mapping) or not all(isinstance(label, str) for label in models):
        raise TypeError(
            "models must be a list of names or samplers, or a dict from your labels to those, to "
            "options or to functions, such as {'slow': {'model': 'asis', 'learning_rate': 0.5}}."
        )
    if not models:
        raise ValueError("models is empty. Name at least one, such as 'asis'.")
    return {
        label: dict(model) if isinstance(model, Mapping) else {"model": model}
        for label, model in models.items()
    }


def is_named(model: Any) -> bool:
    return isinstance(model, str | Sampler) or follows_protocol(model)


def _name(model: Any) -> str:
    if isinstance(model, str):
        return model
    return str(getattr(model, "name", None) or getattr(model, "__name__", type(model).__name__))
