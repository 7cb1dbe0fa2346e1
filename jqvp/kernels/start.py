"""Starting points that lie apart."""

from typing import Any, NamedTuple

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


def make_guess(y: Any, X: Any, weights: Any, quantiles: Any, slopes: Any) -> Guess:
    """Summarise the data about these slopes. They may be NumPy's arrays or JAX's."""
    xp, share = slopes.__array_namespace__(), weights / weights.sum()

    def centre_and_spread(values: Any) -> tuple[Any, Any]:
        centre = values @ share
        spread = abs(values - centre[..., None]) @ share
        return centre, xp.where(spread > 0, spread, 1)

    of_residuals = centre_and_spread(xp.atleast_2d(y) - (X @ slopes)[None])
    return Guess(slopes, *of_residuals, *centre_and_spread(X.T), quantiles, weights.sum())


def disperse(noise: Noise, guess: Guess, parts: Parts) -> Chain:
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
