"""The two ways to bring a prior of your own."""

import json
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Protocol

from jaxtyping import Array, Float

from jqvp.identity import describe


class StepPrior(Protocol):
    """A prior on the changes across levels, for `Prior(steps=...)`: steps in, variances out.

    Each step is normal with mean zero, given the "variance" in the state. The state is a dict of
    float arrays. Both methods must be pure JAX functions. One that has a further parameter named
    `quantiles` is given the levels there.

    Attributes:
        parameters: The entries of the state that a fit keeps, each with the names of its
            dimensions, such as `{"variance": ("term",)}`. The levels are "tau". It may be left out.

    Examples:
        >>> class Fixed:  # every step is N(0, 0.1²)
        ...     def init(self, key, shape):
        ...         return {"variance": np.full(shape, 0.01)}
        ...
        ...     def update(self, key, state, steps):
        ...         return state
        >>> jqvp.Prior(steps=Fixed()).steps
        Fixed()
    """

    parameters: Mapping[str, tuple[str, ...]]

    def init(self, key: Array, shape: tuple[int, int]) -> dict[str, Array]:
        """A state drawn from the prior. Its "variance" broadcasts to `shape`, (levels, terms)."""

    def update(
        self, key: Array, state: dict[str, Array], steps: Float[Array, "Q K"]
    ) -> dict[str, Array]:
        """Any update that leaves the state's law, given the steps, as it is."""


class SlopePrior(Protocol):
    """A whole prior on the slopes, for `model=`: Gaussian factors in, slopes out.

    The state is a dict of float arrays, with the slopes as "beta". Both methods must be pure JAX
    functions, and may take `quantiles` as a `StepPrior`'s do. A fit is named after the class, or
    after an attribute `name`.

    Attributes:
        parameters: As for `StepPrior`. The slopes are always kept.

    Examples:
        >>> import jax
        >>> class Normal:  # every slope is N(0, 1)
        ...     def init(self, key, shape):
        ...         return {"beta": jax.random.normal(key, shape)}
        ...
        ...     def update(self, key, state, precision, linear):
        ...         variance = jax.numpy.linalg.inv(precision + np.eye(linear.shape[1])[None])
        ...         mean = (variance @ linear[..., None])[..., 0]
        ...         return {"beta": jax.random.multivariate_normal(key, mean, variance)}
        >>> jqvp.Sampler(Normal())
        jqvp.Sampler(Normal())
    """

    parameters: Mapping[str, tuple[str, ...]]

    def init(self, key: Array, shape: tuple[int, int]) -> dict[str, Array]:
        """A state drawn from the prior. Its "beta" has this `shape`, (levels, terms)."""

    def update(
        self,
        key: Array,
        state: dict[str, Array],
        precision: Float[Array, "Q K K"],
        linear: Float[Array, "Q K"],
    ) -> dict[str, Array]:
        """Any update that leaves the posterior as it is, under a Gaussian likelihood.

        Level q's is exp(linear_q·β_q − β_q'·precision_q·β_q/2).
        """


def follows_protocol(source: Any) -> bool:
    """Whether something is an instance with the two methods."""
    methods = (callable(getattr(source, name, None)) for name in ("init", "update"))
    return all(methods) and not isinstance(source, type)


class Code:
    """A user's object as it was when given, and equal to any of its class that holds the same.

    Without a `source`, it stands for one that stayed behind when a fit was saved.
    """

    def __init__(self, source: Any = None, name: str = "", parameters: Any = None) -> None:
        self.name = name or str(getattr(source, "name", type(source).__name__))
        self.parameters = {
            name: (dimensions,) if isinstance(dimensions, str) else tuple(dimensions)
            for name, dimensions in (parameters or getattr(source, "parameters", {})).items()
        }
        self.absent = source is None
        try:
            self._source = deepcopy(source)
        except TypeError:  # it holds something like a module
            self._source = source
        self._key = type(source), self.name, json.dumps(describe(self._source), sort_keys=True)

    @property
    def source(self) -> Any:
        if self.absent:
            raise ValueError(
                f"This needs the code of your prior {self.name!r}, which a file does not hold. "
                "Fit again with it."
            )
        return self._source

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"{self.name}()"

    def __reduce__(self) -> tuple:
        return Code, (self._source, self.name, self.parameters)

    def to_record(self) -> dict[str, Any]:
        """What a file keeps of it: the arguments of its stand-in."""
        return {"name": self.name, "parameters": self.parameters}
