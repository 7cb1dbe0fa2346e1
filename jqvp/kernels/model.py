"""What a model must say about itself for the shared sweep to sample it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jqvp.kernels.data import Rows
from jqvp.kernels.likelihood import Factors
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import Shrinkage
from jqvp.kernels.state import State
from jqvp.numerics.noise import Noise

DrawCoefficients = Callable[[Noise, State, Factors, Shrinkage, Prior], State]


@dataclass(frozen=True)
class Model:
    """A prior on the slopes, and the step that draws them.

    Attributes:
        name: What `model=` calls it.
        draw_coefficients: Updates the intercepts and slopes, and any variances that it likes,
            given the likelihood's Gaussian factors.
        slopes: The slopes from a state's `shrunk` and `walk_steps`, for NumPy or JAX arrays. A
            single row stands for every level.
        common: Whether `shrunk` begins with a row of common slopes, β_0.
        varying: Whether `shrunk` has a row for each level.
        standard_walk: Whether the state holds a walk z.
        free: A move with the mixing weights integrated out, for what they would hold fast.
        reversible: Steps like `draw_coefficients`, each reversible, that together update every
            coefficient. With them, long data can follow a guide.
        options: The options of `Prior` that only this model takes.
    """

    name: str
    draw_coefficients: DrawCoefficients
    slopes: Callable[[Array, Array], Array]
    common: bool = True
    varying: bool = True
    standard_walk: bool = False
    free: Callable[[Noise, State, Rows, Shrinkage, Prior], State] | None = None
    reversible: tuple[DrawCoefficients, ...] = ()
    options: tuple[str, ...] = ()

    def shrunk_rows(self, levels: int) -> int:
        return self.common + self.varying * levels

    def check(self, prior: Prior) -> None:
        """Refuse a prior with an option that this model would ignore."""
        given = {
            "steps": prior.steps != "horseshoe" and "steps" not in self.options,
            "intercept_walk": prior.intercept_walk and "intercept_walk" not in self.options,
            "common_scale": prior.common_scale is not None and not self.common,
            "step_scale": prior.step_scale is not None and not self.varying,
        }
        for option in (option for option, unused in given.items() if unused):
            raise ValueError(
                f"Prior({option}=...) has no meaning in the {self.name!r} model. "
                "Leave it out, or use model='centred'."
            )

    def flat(self, prior: Prior, levels: int, size: int) -> Bool[np.ndarray, "L K"]:
        """Which entries of `shrunk` have a flat prior."""
        flat = np.zeros((self.shrunk_rows(levels), size), bool)
        for column in prior.unshrunk:
            if isinstance(column, str) or not 0 <= column < size:
                raise ValueError(
                    f"A kernel takes Prior(unshrunk=...) as column positions from 0 to {size - 1}, "
                    f"but got {column!r}. Names work in jqvp.sample."
                )
            flat[: 1 if self.common else None, column] = True
        return flat

    def shrinkage(self, prior: Prior, count: Float[Array, ""], levels: int, size: int) -> Shrinkage:
        """The prior of each row of `shrunk`, for data of `count` rows."""
        common = (count * levels) ** -0.5 if prior.common_scale is None else prior.common_scale
        step = count**-0.5 if prior.step_scale is None else prior.step_scale
        is_level = np.arange(self.shrunk_rows(levels)) >= self.common
        return Shrinkage(
            scale=jnp.where(is_level, step, common),
            flat=jnp.asarray(self.flat(prior, levels, size)),
            lasso=is_level & (prior.steps == "lasso"),
            intercept_walk=prior.intercept_walk,
        )

    def report(self, state: State, prior: Prior) -> dict[str, Array]:
        """The parameters that a fit keeps, under the paper's names. Flat ones have infinite λ."""
        kept = {"alpha": state.alpha, "beta": state.beta, "scale": state.scale}
        nu = jnp.sqrt(state.global_variance)
        flat = self.flat(prior, *state.beta.shape)
        local = jnp.where(flat, jnp.inf, jnp.sqrt(state.variance) / nu[:, None])
        first = int(self.common)
        if self.common:
            kept |= {"beta0": state.shrunk[0], "nu0": nu[0], "lambda0": local[0]}
        if self.varying:
            kept |= {"nu": nu[first:], "lambda": local[first:]}
        if self.standard_walk:
            kept["sigma"] = state.shrunk[first:]
        return kept
