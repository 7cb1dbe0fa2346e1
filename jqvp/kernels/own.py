"""Users' own priors, and what makes them parts of an iteration."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jqvp.identity import describe_program
from jqvp.kernels.api import Arrays, Entries, Model, Parameter, Parts, Shrinkage, Slopes, bounded
from jqvp.kernels.likelihood.loss import Factors
from jqvp.kernels.protocols import Code
from jqvp.numerics.noise import Noise
from jqvp.numerics.walk import Variances

_PREFIX = "own_"
_TAKEN = ("alpha", "beta", "scale", "beta0", "sigma", "nu0", "lambda0", "chain", "draw")
_TAKEN += ("beta1", "beta2", "nu1", "nu2", "lambda1", "lambda2")  # type: ignore[assignment]


def _parameters(code: Code) -> dict[str, Parameter]:
    declared = {name: Parameter(dimensions) for name, dimensions in code.parameters.items()}
    taken = {*_TAKEN, "tau", "term", *(d for p in declared.values() for d in p.dimensions)}
    for name in declared:
        if name in taken or not str(name).isidentifier():
            raise ValueError(
                f"{code.name} cannot report a parameter as {name!r}. Give it a plain name that no "
                f"dimension has, and none of {', '.join(_TAKEN)}."
            )
    return declared


def _key(noise: Noise) -> Array:
    return jax.random.wrap_key_data(noise.key(), impl="threefry2x32")


def _called(method: Callable[..., Any], quantiles: Any, *given: Any) -> Any:
    """One of the user's methods, which is given the levels if it has a parameter for them."""
    wanted = "quantiles" in inspect.signature(method).parameters
    return method(*given, quantiles=quantiles) if wanted else method(*given)


def _theirs(state: Arrays) -> Arrays:
    return {name.removeprefix(_PREFIX): x for name, x in state.items() if name.startswith(_PREFIX)}


def _ours(code: Code, state: Any, needed: str, shape: tuple, dtype: Any, old: Any = None) -> Arrays:
    """Check what the user's code gave. Its entry `needed` is broadcast to `shape` as well."""
    if not isinstance(state, Mapping) or needed not in state:
        raise TypeError(
            f"{code.name}'s init and update must each return a dict of arrays that holds "
            f"{needed!r}, of shape {shape}."
        )
    state = {name: jnp.asarray(array).astype(dtype) for name, array in state.items()}
    shapes = {name: array.shape for name, array in state.items()}
    if old is not None and shapes != (before := {name: x.shape for name, x in old.items()}):
        raise ValueError(f"{code.name}.update must keep its state's shapes {before}; got {shapes}.")
    sizes = {"tau": shape[0], "term": shape[1]}
    for name, (dimensions, _) in _parameters(code).items():
        got = shapes.get(name)
        if (
            got is None
            or len(got) != len(dimensions)
            or any(
                sizes.setdefault(dimension, n) != n
                for dimension, n in zip(dimensions, got, strict=True)
            )
        ):
            raise ValueError(
                f"{code.name} reports {name!r} with the dimensions {dimensions}, whose sizes are "
                f"{sizes}, but its state has the shapes {shapes}."
            )
    try:
        whole = jnp.broadcast_to(state[needed], shape)
    except ValueError:
        raise ValueError(
            f"{code.name} gave {needed!r} the shape {shapes[needed]}, where {shape} is needed."
        ) from None
    return {_PREFIX + name: array for name, array in state.items()} | {needed: whole}


def _traced(code: Code, needed: str, shape: tuple, dtype: Any, *given: tuple) -> str:
    """A digest of the user's two methods, whose `update` is given arrays of these shapes."""

    def both(words: Array, levels: Array, *arrays: Array) -> tuple[Arrays, Arrays]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        state = _ours(code, _called(code.source.init, levels, key, shape), needed, shape, dtype)
        new = _called(code.source.update, levels, key, _theirs(state), *arrays)
        return state, _ours(code, new, needed, shape, dtype, _theirs(state))

    arrays = [jax.ShapeDtypeStruct(one, dtype) for one in (shape[:1], *given)]
    return describe_program(both, jax.ShapeDtypeStruct((2,), "uint32"), *arrays)


@dataclass(frozen=True, eq=False)
class OwnShrinkage(Shrinkage):
    """A `StepPrior`. Nothing else may change its variances."""

    code: Code
    quantiles: Array | None = None

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return _parameters(self.code)

    def at_levels(self, quantiles: Array) -> "OwnShrinkage":
        return replace(self, quantiles=quantiles)

    def traced(self, dtype: Any) -> str:
        return _traced(self.code, "variance", self.shape, dtype, self.shape)

    def init(self, noise: Noise) -> Arrays:
        state = _called(self.code.source.init, self.quantiles, _key(noise), self.shape)
        return _ours(self.code, state, "variance", self.shape, noise.dtype)

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        given = _key(noise), _theirs(state), coefficients
        new = _called(self.code.source.update, self.quantiles, *given)
        return _ours(self.code, new, "variance", self.shape, noise.dtype, _theirs(state)), {}

    def variance(self, state: Arrays) -> Entries:
        return bounded(state["variance"])

    def report(self, state: Arrays) -> Arrays:
        return {name: state[_PREFIX + name] for name in self.parameters}


@dataclass(frozen=True, kw_only=True)
class OwnModel(Model):
    """A `SlopePrior`."""

    code: Code
    has_common = False
    in_blocks = False

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return _parameters(self.code)

    def traced(self, levels: int, size: int, dtype: Any) -> str:
        return _traced(
            self.code, "beta", (levels, size), dtype, (levels, size, size), (levels, size)
        )

    def init(self, noise: Noise, sd: Entries, parts: Parts) -> Arrays:
        shape = len(parts.quantiles), sd.shape[1]
        state = _called(self.code.source.init, parts.quantiles, _key(noise), shape)
        return _ours(self.code, state, "beta", shape, noise.dtype) | {"coefficients": sd}

    def start(self, noise: Noise, guess: Slopes, reach: Slopes, parts: Parts) -> Arrays:
        return self.init(noise, guess[:0], parts)

    def slopes(self, state: Arrays, parts: Parts) -> Slopes:
        return state["beta"]

    def draw(
        self, noise: Noise, state: Arrays, factors: Factors, variances: Variances, parts: Parts
    ) -> tuple[Arrays, Entries]:
        precision, linear = factors[..., :-1], factors[..., -1]
        given = _key(noise), _theirs(state), precision, linear
        new = _called(self.code.source.update, parts.quantiles, *given)
        new = _ours(self.code, new, "beta", linear.shape, noise.dtype, _theirs(state))
        return state | new, variances.present

    def report(self, state: Arrays, parts: Parts) -> Arrays:
        return {name: state[_PREFIX + name] for name in self.parameters}
