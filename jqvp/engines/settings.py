"""The options of a fit, checked."""

import difflib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from jqvp.data import arguments
from jqvp.data.design import DesignSpec
from jqvp.data.levels import quantile_levels
from jqvp.kernels import kernel, penalised
from jqvp.kernels.api import Model, Parameter
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.own import OwnModel
from jqvp.kernels.prior import BY_COLUMN, Prior
from jqvp.kernels.protocols import Code, follows_protocol
from jqvp.kernels.sampler import Sampler
from jqvp.numerics.bits import key_words

DEFAULT_MODELS = {"gibbs": "asis", "approximate": "smooth"}
APPROXIMABLE = ("smooth", "centred", "composite", "horseshoe", "independent")
_DATA_OPTIONS = ("freq_weights", "sampling_weights", "missing", "cluster", "hac_lags", "censored")
# What other tools call an option.
_ELSEWHERE = {
    **dict.fromkeys(("tau", "taus", "q", "levels"), "quantiles"),
    **dict.fromkeys(("burnin", "tune", "num_warmup"), "warmup"),
    **dict.fromkeys(("mcmc", "num_samples", "samples"), "draws"),
    **dict.fromkeys(("key", "rng_key", "random_state", "random_seed"), "seed"),
    **{field.name: f"prior=jqvp.Prior({field.name}=...)" for field in fields(Prior)},
    **dict.fromkeys(("fe", "absorb", "groups"), "a formula such as 'y ~ x | person'"),
    "date": "time",
    "weights": "freq_weights or sampling_weights",
    "data": "X, the second argument",
}


@dataclass(frozen=True, eq=False)
class Settings:
    """Every option of `jqvp.sample` that is not about the data. Make one with `parse`."""

    quantiles: np.ndarray
    model: Model
    draws: int | None
    warmup: int | None
    thin: int | None
    max_draws: int | None
    chains: int
    seed: tuple[int, int]
    standardize: bool
    prior: Prior
    learning_rate: float
    dtype: str
    progress: bool | None
    batch_size: int | None
    engine: str = "gibbs"
    split_panel: bool = True
    defaults: tuple[
        str, ...
    ] = ()  # those options, left to the library, that the formula may change

    @classmethod
    def parse(
        cls,
        *,
        quantiles: Any = 19,
        engine: str = "gibbs",
        model: Any = None,
        draws: int | None = None,
        warmup: int | None = None,
        thin: int | None = None,
        max_draws: int | None = None,
        chains: int | None = None,
        seed: Any = 0,
        standardize: bool = True,
        prior: Prior | None = None,
        learning_rate: float | None = None,
        dtype: Any = "float64",
        progress: bool | str | None = None,
        batch_size: int | None = None,
        split_panel: bool = True,
        **unknown: Any,
    ) -> "Settings":
        """Check the options, with an error that names the remedy."""
        if "censored" in unknown:
            raise TypeError("Only jqvp.sample, approximate and sample_many take censored=.")
        for name in unknown:
            known = [field.name for field in fields(cls)[:-1]] + list(_DATA_OPTIONS)
            raise TypeError(f"There is no option {name!r}. {_suggestion(name, known)}")
        if not isinstance(engine, str) or engine not in DEFAULT_MODELS:
            raise ValueError(f"engine must be 'gibbs' or 'approximate', not {engine!r}.")
        defaults = ("model",) * (model is None) + ("learning_rate",) * (learning_rate is None)
        model = _model(DEFAULT_MODELS[engine] if model is None else model)
        levels = quantile_levels(quantiles)
        if not isinstance(prior, Prior | None):
            raise TypeError(f"prior must be a jqvp.Prior(...); got {prior!r}.")
        prior = prior or Prior()
        kernel.check(model, prior)
        if engine == "approximate":
            of_chains = {"warmup": warmup, "thin": thin, "max_draws": max_draws, "chains": chains}
            narrow = None if _dtype(dtype) == "float64" else dtype
            _require_approximable(model, prior, **of_chains, batch_size=batch_size, dtype=narrow)
        if learning_rate is None:
            learning_rate = model.learning_rate(len(levels))
        if draws is not None and max_draws is not None:
            raise ValueError("max_draws limits a run with draws=None. Give only one of the two.")
        if not isinstance(learning_rate, Real) or not 0 < float(learning_rate) < math.inf:
            raise ValueError(f"learning_rate must be a positive number; got {learning_rate!r}.")
        return cls(
            quantiles=levels,
            model=model,
            draws=_optional_count("draws", draws),
            warmup=_optional_count("warmup", warmup, least=0),
            thin=_optional_count("thin", thin),
            max_draws=_optional_count("max_draws", max_draws),
            chains=_optional_count("chains", chains) or (4 if engine == "gibbs" else 1),
            seed=_seed(seed),
            standardize=_flag("standardize", standardize),
            prior=prior,
            learning_rate=float(learning_rate),
            dtype=_dtype(dtype),
            progress=None if progress in (None, "auto") else _flag("progress", progress),
            batch_size=_optional_count("batch_size", batch_size),
            engine=engine,
            split_panel=_flag("split_panel", split_panel),
            defaults=defaults,
        )

    def for_design(self, design: DesignSpec) -> "Settings":
        """With the design's penalised terms in the model, and the defaults that they need."""
        model, rate = self.model, self.learning_rate
        if design.penalised and "model" in self.defaults:
            model = MODELS["smooth"]
        if design.penalised and "learning_rate" in self.defaults:
            rate = penalised.learning_rate(len(self.quantiles), bool(design.random))
        model = replace(model, curves=design.spline_widths, random=bool(design.random))
        return replace(self, model=model, learning_rate=rate)

    @property
    def own_code(self) -> dict[str, Code]:
        """The user's own model or prior on the steps."""
        parts = {"sampler": getattr(self.model, "code", None), "steps": self.prior.steps}
        return {role: part for role, part in parts.items() if isinstance(part, Code)}

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What a fit keeps of each draw."""
        return kernel.parameters(self.model, self.prior.only(()), len(self.quantiles), 1)

    def nearest_approximation(self) -> "Settings":
        """These options for the other engine, with `smooth` in place of a model that it lacks."""
        if self.model.name in APPROXIMABLE and not self.own_code:
            return replace(self, engine="approximate")
        own = {name: getattr(self.prior, name) for name in BY_COLUMN}
        return self.approximating("smooth", Prior(**own))

    def approximating(self, model: str, prior: Prior) -> "Settings":
        """Those for another model of the same data. Penalised terms keep their prior and rate."""
        options: dict[str, Any] = {"model": model, "prior": prior, "quantiles": self.quantiles}
        terms: dict[str, Any] = {"curves": self.model.curves, "random": self.model.random}
        rate = self.learning_rate if any(terms.values()) else None
        found = Settings.parse(engine="approximate", learning_rate=rate, **options)
        return replace(found, model=replace(found.model, **terms))

    def to_json(self) -> str:
        """The options as text. Of a user's own code, that has only the name and the parameters."""
        record = vars(self) | {"quantiles": self.quantiles.tolist()}
        del record["defaults"]
        record["model"] = getattr(self.model, "code", self.model.name)
        record["prior"] = vars(self.prior) | {"normal": list(self.prior.normal.items())}
        if self.prior.normal and self.model.normal_on_mean:
            record["normal_on_mean"] = True
        return json.dumps(record, default=Code.to_record)

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        options = json.loads(text)
        if isinstance(model := options["model"], dict):
            options["model"] = OwnModel(model["name"], code=Code(None, **model))
        if isinstance(steps := options["prior"]["steps"], dict):
            options["prior"]["steps"] = Code(None, **steps)
        options |= {"prior": Prior(**options["prior"]), "seed": np.uint32(options["seed"])}
        if options.get("engine") == "approximate":
            del options["chains"]
        on_mean = options.pop("normal_on_mean", False)
        settings = cls.parse(**options)
        if settings.prior.normal and not on_mean:  # An older fit goes on with its own posterior.
            return replace(settings, model=replace(settings.model, normal_on_mean=False))
        return settings


def _require_approximable(model: Model, prior: Prior, **of_chains: Any) -> None:
    for name in (name for name, value in of_chains.items() if value is not None):
        raise TypeError(f"The approximation has no chains, and so no use for {name}. Leave it out.")
    if model.name not in APPROXIMABLE or isinstance(model, OwnModel):
        raise ValueError(
            f"The model {model.name!r} has no Gaussian approximation. The nearest that has one is "
            f"'smooth'; so do {', '.join(APPROXIMABLE[1:])}. Or use jqvp.sample."
        )
    if not isinstance(prior.steps, str):
        raise ValueError(
            "A prior of your own on the steps has no Gaussian approximation. The nearest is the "
            "default, steps='horseshoe'. Or use jqvp.sample."
        )


def _suggestion(name: str, known: Iterable[str]) -> str:
    close = [_ELSEWHERE[name]] if name in _ELSEWHERE else difflib.get_close_matches(name, known, 1)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."


def _model(model: Any) -> Model:
    if isinstance(model, Sampler):
        return model.model
    if isinstance(model, Model) or follows_protocol(model):
        return Sampler(model).model
    if not isinstance(model, str):
        raise ValueError(
            f"There is no model {model!r}. Choose from {', '.join(MODELS)}. One of your own must "
            "be an instance with the methods init and update."
        )
    if model not in MODELS:
        close = difflib.get_close_matches(model, MODELS, 1, cutoff=0.8)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"There is no model {model!r}. {hint}Choose from {', '.join(MODELS)}.")
    return MODELS[model]


def _optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else arguments.count(name, value, least)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _seed(seed: Any) -> tuple[int, int]:
    """The two words of the key. An int gives those of `jax.random.key(seed)`."""
    if isinstance(seed, Integral) and not isinstance(seed, bool) and 0 <= int(seed) < 2**64:
        return divmod(int(seed), 2**32)
    if isinstance(seed, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if seed.shape == () if typed else (seed.shape, seed.dtype) == ((2,), np.uint32):
            high, low = np.asarray(key_words(seed))  # type: ignore[arg-type]
            return int(high), int(low)
    raise ValueError(f"seed must be an int of 0 or more, or one JAX key; got {seed!r}.")


def _dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32'; got {dtype!r}.")
    return name
