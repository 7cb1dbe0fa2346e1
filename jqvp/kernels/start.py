"""Starting points: far apart around a rough guess, or at given lines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jqvp.kernels.api import Chain, Parts
from jqvp.numerics.noise import Noise


class Guess(NamedTuple):
    """Rough slopes, and what a start needs to know of the data, whatever their length."""

    slopes: Any
    centre: Any  # of each level's residuals
    spread: Any
    x_centre: Any
    x_spread: Any
    quantiles: Any
    count: Any  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return len(self.slopes)

    def chain(self, noise: Noise, parts: Parts) -> Chain:
        return _dispersed(noise, self, parts)

    def leading(self, size: int) -> "Guess":
        """That for the first few covariates."""
        by_column = ("slopes", "x_centre", "x_spread")
        return self._replace(**{name: getattr(self, name)[:size] for name in by_column})

    def trailing(self, size: int) -> tuple[Any, Any]:
        """The slopes (1, n) after those, and by how much a start should miss a penalised one."""
        return self.slopes[None, size:], self.spread.mean() / 2


class Lines(NamedTuple):
    """The lines and scales at which a chain should start."""

    alpha: Any
    beta: Any
    scale: Any
    quantiles: Any
    count: Any  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return self.beta.shape[1]

    def leading(self, size: int) -> "Lines":
        return self._replace(beta=self.beta[:, :size])

    def trailing(self, size: int) -> tuple[Any, Any]:
        return self.beta[:, size:], 1e-3 * self.scale.mean()

    def chain(self, noise: Noise, parts: Parts) -> Chain:
        """A chain with the least coefficients that give these slopes, or come nearest to them."""
        shift = 0 if parts.mean is None else parts.mean[None]
        state, slopes = parts.shrinkage.init(noise), self.beta - shift
        model = parts.model.start(noise, 0 * slopes[:1], 0 * slopes[:1], parts)
        if not len(model["coefficients"]):
            return Chain(self.alpha, self.beta, self.scale, model | {"beta": slopes}, state)
        if "walk_steps" in model:  # z = 1 at every level
            model |= {"walk_steps": jnp.zeros_like(slopes).at[0].set(1)}

        def slopes_of(coefficients: Any) -> Any:
            found = parts.model.slopes(model | {"coefficients": coefficients}, parts)
            return jnp.broadcast_to(found, slopes.shape)

        # The slopes are linear in each column's coefficients. A change costs more than β_0 does.
        units = jnp.where(parts.shrinkage.variance(state) == 0, 0, jnp.ones_like(slopes[:1]))
        units = units.at[0].multiply(10 if parts.model.has_common else 1)
        images = jax.vmap(slopes_of)(
            jnp.eye(len(units), dtype=units.dtype)[..., None] * units[None]
        )
        coefficients = units * jnp.einsum("klq,qk->lk", jnp.linalg.pinv(images.T), slopes)
        variance = coefficients**2 + self.scale.mean() ** 2 / (self.count * len(slopes))
        model, state = (
            model | {"coefficients": coefficients},
            parts.shrinkage.replaced(state, variance),
        )
        return Chain(self.alpha, slopes_of(coefficients) + shift, self.scale, model, state)


def make_guess(y: Any, X: Any, weights: Any, quantiles: Any, slopes: Any) -> Guess:
    """Summarise the data about these slopes. They may be NumPy's arrays or JAX's."""
    xp, share = slopes.__array_namespace__(), weights / weights.sum()

    def centre_and_spread(values: Any) -> tuple[Any, Any]:
        centre = values @ share
        spread = abs(values - centre[..., None]) @ share
        return centre, xp.where(spread > 0, spread, 1)

    of_residuals = centre_and_spread(xp.atleast_2d(y) - (X @ slopes)[None])
    return Guess(slopes, *of_residuals, *centre_and_spread(X.T), quantiles, weights.sum())


def _dispersed(noise: Noise, guess: Guess, parts: Parts) -> Chain:
    """A chain whose lines miss the guess by about the spread of its residuals."""
    tau, size, spread = guess.quantiles, len(guess.slopes), guess.spread
    reach = (spread.mean() / guess.x_spread / max(size, 1) ** 0.5)[None]
    shift = 0 if parts.mean is None else parts.mean[None]
    model = parts.model.start(noise, guess.slopes[None] - shift, reach, parts)

    state = parts.shrinkage.init(noise)
    nil = parts.shrinkage.variance(state) == 0
    model |= {"coefficients": jnp.where(nil, 0, model["coefficients"])}
    variance = model["coefficients"] ** 2 + (reach / len(tau)) ** 2
    beta = jnp.broadcast_to(parts.model.slopes(model, parts) + shift, (len(tau), size))
    height = spread * (0.7 * jnp.log(tau / (1 - tau)) + noise.normal(1) / 2)
    alpha = guess.centre - (beta - guess.slopes[None]) @ guess.x_centre + height
    scale = 2 * spread * tau * (1 - tau)
    return Chain(alpha, beta, scale, model, parts.shrinkage.replaced(state, variance))
