"""The parts of an iteration: a model, the shrinkage on its coefficients, and Metropolis moves.

A model or a shrinkage keeps its state in a dict of arrays, and declares the parameters that a fit
keeps. It takes its randomness from a `Noise`. Users' parts follow `protocols.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jqvp.kernels.known import Known
from jqvp.kernels.likelihood.loss import Factors, Loss, Rows
from jqvp.kernels.prior import Prior
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import overrelax
from jqvp.numerics.walk import SMALLEST_VARIANCE, Variances

Arrays = dict[str, Array]
Entries = Float[Array, "L K"]
Slopes = Float[Array, "#Q K"]
SlopeFactors = Float[Array, "Q K K+1"]


class Parameter(NamedTuple):
    """A reported parameter's dimensions, such as ("tau", "term"), and whose units it has."""

    dimensions: tuple[str, ...]
    units: Literal["response", "slope", "slope_sd"] | None = None


class Chain(NamedTuple):
    """What an iteration hands on: the lines, the likelihood's scales, and the parts' states."""

    alpha: Float[Array, " Q"]
    beta: Float[Array, "Q K"]
    scale: Float[Array, " Q"]
    model: Arrays
    shrinkage: Arrays
    groups: Arrays = {}  # noqa: RUF012
    curves: Arrays = {}  # noqa: RUF012

    def loss(self, rows: Rows) -> Loss:
        return Loss.around(rows, self.alpha, self.beta, self.scale)


def bounded(variance: Array) -> Array:
    """Keep a variance, and its inverse, within the range of float32."""
    return jnp.clip(variance, SMALLEST_VARIANCE, 1 / SMALLEST_VARIANCE)


def log_half_cauchy(square: Array, scale: ArrayLike) -> Array:
    """The log density of log ν², for ν ~ C⁺(`scale`), up to a constant."""
    ratio = square / jnp.square(scale)
    return jnp.log(ratio) / 2 - jnp.log1p(ratio)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A prior under which L × K coefficients are normal given their variances.

    Its state holds those as "variance". It keeps no auxiliary variable, since other parts may
    integrate them out. A variance is *local* if it is `global_variance` times an independent λ² of
    its own. Models and moves may replace those, and no others.
    """

    shape: tuple[int, int]

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """What `report` gives."""
        return {}

    @property
    def local(self) -> Bool[np.ndarray, "L K"]:
        return np.zeros(self.shape, bool)

    @property
    def has_global(self) -> Bool[np.ndarray, " L"]:
        """The rows whose "global_variance" is a parameter."""
        return np.zeros(self.shape[0], bool)

    def at_levels(self, quantiles: Array) -> "Shrinkage":
        """The same, told the levels."""
        return self

    def init(self, noise: Noise) -> Arrays:
        """A draw from the prior."""
        return {"variance": jnp.ones(self.shape, noise.dtype)}

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        """Update the state given the coefficients. Also give each Metropolis move's acceptance."""
        return state, {}

    def report(self, state: Arrays) -> Arrays:
        return {}

    def variance(self, state: Arrays) -> Entries:
        """Each coefficient's variance, which is infinite where the prior is flat."""
        return state["variance"]

    def replaced(self, state: Arrays, variance: Entries) -> Arrays:
        """The state with these in place of its local variances."""
        return state | {"variance": jnp.where(self.local, bounded(variance), state["variance"])}

    def global_variance(self, state: Arrays) -> Entries:
        return jnp.ones_like(state["variance"])

    def propose(self, noise: Noise, state: Arrays) -> Entries:
        """The variances, with the local ones drawn anew from their prior."""
        return self.variance(state)

    def log_density(self, state: Arrays) -> Entries:
        """That prior's log density of each log variance, up to a constant."""
        return jnp.zeros_like(state["variance"])

    def log_hyperprior(self, state: Arrays, alpha: Array) -> Array | float:
        """The log density of the logs of all else in the state, up to a constant."""
        return 0.0

    def permute(self, state: Arrays, rows: Array) -> Arrays:
        """Reorder what the rows have beside their variances, if that leaves the prior the same."""
        return state


# A Metropolis move. It may change any part's state, so long as it keeps `beta` in step with the
# model's, and changes only the slopes in `Parts.unknown`. It sees the data through the loss alone.
# It also gives the share of its proposals that were accepted, or None if it has nothing to move.
Move = Callable[[Noise, Chain, Loss, "Parts"], tuple[Chain, Array | None]]


def rate(accepted: Array, tried: Array | np.ndarray) -> Array:
    """The share of the proposals that were accepted."""
    tried = jnp.broadcast_to(tried, accepted.shape)
    return (accepted & tried).sum(dtype=jnp.float32) / jnp.maximum(tried.sum(dtype=jnp.float32), 1)


@dataclass(frozen=True)
class Model:
    """How the slopes are made up of normal coefficients, and the step that draws those.

    Its state holds them as "coefficients", in L rows, and `slopes` is linear in them. Every array
    of the state has the covariates on its last axis, so that wide data can go in blocks.

    Attributes:
        name: What `model=` calls it.
        moves: Its Metropolis moves, by name.
        panel_moves: Those that take their place in a panel, if any do.
        normal_on_mean: Whether a normal prior is on a slope's mean over the levels, or else on β_0.
        own_code: A digest of what a user's prior computes. Programs are looked up by their model,
            so `kernel.recognised` sets this first.
        curves: The widths of the penalised splines, which are the last columns. The model itself
            sees only the columns before them.
        random: Whether the data have random effects, which the model itself does not see either.
        has_common: Whether the first row holds common slopes β_0, which move all levels alike.
        shrinks_changes: Whether the slopes may differ across levels, and the prior shrinks that.
        in_blocks: Whether wide data may be drawn in blocks of columns.
        options: The options of `Prior` that it has a use for.
    """

    name: str
    moves: tuple[tuple[str, Move], ...] = ()
    panel_moves: tuple[tuple[str, Move], ...] = ()
    normal_on_mean: bool = True
    own_code: str = ""
    curves: tuple[int, ...] = ()
    random: bool = False
    has_common: ClassVar[bool] = True
    shrinks_changes: ClassVar[bool] = True
    in_blocks: ClassVar[bool] = True
    options: ClassVar[tuple[str, ...]] = ()

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """What `report` gives."""
        return {"beta0": Parameter(("term",), "slope")} if self.has_common else {}

    @property
    def varies(self) -> bool:
        """Whether the slopes may differ across levels."""
        return self.shrinks_changes or not self.has_common

    def learning_rate(self, levels: int) -> float:
        """The power on the likelihood, unless the user gives one."""
        return 1.0

    def flat_columns(self, prior: Prior, size: int) -> list[int]:
        """The covariates whose slopes have an improper prior."""
        return sorted({*prior.unshrunk, *prior.free})  # type: ignore[arg-type]

    def shrinkage(self, prior: Prior, count: Array, levels: int, size: int) -> Shrinkage:
        """The prior of the coefficients, for data of `count` rows. By default there are none."""
        return Shrinkage((0, size))

    def init(self, noise: Noise, sd: Entries, parts: "Parts") -> Arrays:
        """A draw from the prior, given each coefficient's standard deviation."""
        return {"coefficients": sd * noise.normal(*sd.shape)}

    def start(self, noise: Noise, guess: Slopes, reach: Slopes, parts: "Parts") -> Arrays:
        """A state whose slopes miss the `guess` by about `reach`. Each has one row."""
        rows, levels = parts.shrinkage.shape[0], len(parts.quantiles)
        is_change = (jnp.arange(rows) > 0)[:, None] & self.has_common
        state = self.init(noise, jnp.where(is_change, reach / levels, reach), parts)
        return state | {"coefficients": state["coefficients"] + jnp.where(is_change, 0, guess)}

    def slopes(self, state: Arrays, parts: "Parts") -> Slopes:
        """The slopes at each level. A single row stands for all."""
        return state["coefficients"]

    def log_prior(self, state: Arrays, parts: "Parts") -> tuple[Arrays, Array | float]:
        """The log density of what the state holds beside its coefficients, as `density.py` has it.

        Also give the state with any fixed entries put right.
        """
        return state, 0.0

    def free_shift(self, parts: "Parts") -> Float[Array, " L"]:
        """The change of a free term's flat coefficients that adds one to all its slopes."""
        return jnp.pad(jnp.ones_like(parts.quantiles), (int(self.has_common), 0))

    def draw(
        self,
        noise: Noise,
        state: Arrays,
        factors: SlopeFactors,
        variances: Variances,
        parts: "Parts",
    ) -> tuple[Arrays, Entries]:
        """Update the state given Gaussian factors in the slopes. Also give the variances taken."""
        raise NotImplementedError

    def draw_slopes(
        self,
        noise: Noise,
        state: Arrays,
        factors: SlopeFactors,
        variances: Variances,
        parts: "Parts",
    ) -> tuple[Arrays, Entries]:
        """`draw`, with any normal priors on the slopes' means. `known.py` has the method."""
        if (known := parts.known) is None:
            return self.draw(noise, state, factors, variances, parts)
        factors = known.made_proper(noise, factors, self.slopes(state, parts))

        def shifted(state: Arrays, with_prior: bool) -> Arrays:
            shift = known.shift(noise, factors, self.slopes(state, parts), with_prior=with_prior)
            return state | {"coefficients": state["coefficients"].at[0].add(shift)}

        state = shifted(state, with_prior=False)
        both = factors + known.by_level(noise, factors, self.slopes(state, parts))
        state, variance = self.draw(noise, state, both, variances, parts)
        return shifted(state, with_prior=True), variance

    def draw_lines(
        self, noise: Noise, chain: Chain, factors: Factors, variances: Variances, parts: "Parts"
    ) -> tuple[Chain, Entries]:
        """`draw_slopes` with the intercepts integrated out, and then the intercepts."""
        precision = factors[:, 0, 0] + parts.prior.intercept_sd**-2
        row = factors[:, 0, 1:] / precision[:, None]
        schur_complement = factors[:, 1:, 1:] - factors[:, 1:, :1] * row[:, None]
        state, variance = chain.model, variances.present
        if chain.beta.size:
            state, variance = self.draw_slopes(noise, state, schur_complement, variances, parts)
        beta = jnp.broadcast_to(self.slopes(state, parts), chain.beta.shape)

        old_mean, mean = (row[:, -1] - (row[:, :-1] * b).sum(1) for b in (chain.beta, beta))
        fresh = noise.normal(len(mean)) / jnp.sqrt(precision)
        alpha = mean + overrelax(chain.alpha - old_mean, fresh)
        return chain._replace(alpha=alpha, beta=beta, model=state), variance

    def report(self, state: Arrays, parts: "Parts") -> Arrays:
        if not self.has_common:
            return {}
        return {"beta0": state["coefficients"][0] + (0 if parts.mean is None else parts.mean)}


class Parts(NamedTuple):
    """A model, set up for one prior and one shape of data.

    Attributes:
        mean: The slopes' prior mean, if it is not zero. The coefficients leave it out.
        known: The normal priors on the slopes' means over the levels, if there are any.
    """

    model: Model
    shrinkage: Shrinkage
    prior: Prior
    quantiles: Float[Array, " Q"]
    mean: Float[Array, " K"] | None = None
    known: Known | None = None

    @property
    def unknown(self) -> Array | np.ndarray:
        """The columns that a move may change, since no normal prior ties their levels together."""
        if self.known is None:
            return np.ones(self.shrinkage.shape[1], bool)
        return self.known.picks.sum(0) == 0

    def with_columns(self, change: Callable[[Array], Array]) -> "Parts":
        """The parts for a step on other columns, which `change` makes of an array (n, K)."""
        if self.known is None:
            return self
        return self._replace(known=self.known._replace(picks=change(self.known.picks)))
