"""An iteration for data whose last columns are penalised splines. `penalised.py` has their prior.

The model takes its own iteration on the other columns, with the curves taken off the response.
Then ω is drawn anew, and so are all the curves' coefficients at once. The intercepts and a shift of
the slopes at all levels alike are integrated out of that draw, since a curve may stand in for them.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jqvp.kernels import groups, iteration, penalised
from jqvp.kernels.api import Arrays, Chain, Parts
from jqvp.kernels.likelihood.grouped_rows import GroupedRows
from jqvp.kernels.likelihood.loss import Loss, Rows
from jqvp.kernels.start import Guess, Lines
from jqvp.numerics.noise import Noise
from jqvp.numerics.variates import overrelax

Coefficients = Float[Array, "D M"]


def profiles(parts: Parts) -> Float[Array, "Q D"]:
    """Those of the model's penalised terms."""
    return penalised.profiles(ndtri(parts.quantiles), parts.model.varies)


def start(noise: Noise, guess: Guess | Lines, parts: Parts) -> Chain:
    """A chain around the guess, whose κ are the sizes of its curves' coefficients."""
    size = guess.size - sum(parts.model.curves)
    chain, (slopes, reach) = guess.leading(size).chain(noise, parts), guess.trailing(size)
    weights = jnp.linalg.pinv(profiles(parts))
    coefficients = weights @ jnp.broadcast_to(slopes, (len(parts.quantiles), slopes.shape[1]))
    coefficients += reach * noise.normal(*coefficients.shape)
    members = _members(parts)
    kappa = jnp.sqrt(coefficients**2 @ (members / members.sum(0, keepdims=True)))
    return with_curves(chain._replace(curves={"kappa": kappa}), coefficients, parts)


def iterate(
    noise: Noise, chain: Chain, data: Rows | GroupedRows, parts: Parts
) -> tuple[Chain, Float[Array, " Q"], Arrays]:
    """As `iteration.iterate`."""
    size = _linear(chain, parts).beta.shape[1]
    others = data.less(jnp.pad(chain.beta[:, size:], ((0, 0), (1 + size, 0))))
    others = others.in_columns(np.arange(1 + size))  # type: ignore[arg-type]
    chain, total, acceptance = iteration.iterate(noise, _linear(chain, parts), others, parts)
    chain = with_curves(chain, chain.curves["values"], parts)

    if isinstance(data, GroupedRows):  # A curve may also stand in for the groups' effects.
        shift = partial(shift_slopes, noise, parts=parts)
        loss = chain.loss(data.given(groups.effects_of(chain.groups)))
        chain, loss = groups.draw_effects(noise, chain, loss, data, shift)
    else:
        loss = chain.loss(data)
    return _draw_curves(noise, chain, loss, parts), total, acceptance


def shift_slopes(noise: Noise, chain: Chain, factor: Array, parts: Parts) -> tuple[Chain, Array]:
    """As `groups.shift_slopes`, for all the columns. Any curves move by their first profile."""
    if not parts.model.curves:
        return groups.shift_slopes(noise, chain, factor, parts)
    new = _draw_coefficients(noise, chain, factor, parts)
    return new, (new.beta - chain.beta)[0]


def _members(parts: Parts) -> Float[Array, "M S"]:
    """Mark each spline's columns."""
    widths = parts.model.curves
    return jnp.asarray(np.eye(len(widths)).repeat(widths, axis=0), parts.quantiles.dtype)


def _linear(chain: Chain, parts: Parts) -> Chain:
    """The chain as the model sees it."""
    beta = chain.beta[:, : -sum(parts.model.curves)]
    model = chain.model | {"beta": beta} if "beta" in chain.model else chain.model
    return chain._replace(beta=beta, model=model)


def with_curves(chain: Chain, coefficients: Coefficients, parts: Parts) -> Chain:
    """The chain as the model sees it, with these coefficients' curves added."""
    beta = jnp.hstack([chain.beta, profiles(parts) @ coefficients])
    return chain._replace(beta=beta, curves=chain.curves | {"values": coefficients})


def _draw_curves(noise: Noise, chain: Chain, loss: Loss, parts: Parts) -> Chain:
    """Draw ω, the coefficients, their κ, and then the intercepts."""
    factors, prior = loss.factors(noise), parts.prior
    gradient = factors[:, :, -1] - (factors[:, :, :-1] * loss.lines[:, None]).sum(2)
    factors = factors.at[:, :, -1].set(gradient.at[:, 0].add(-chain.alpha / prior.intercept_sd**2))
    # Intercepts that make a walk have no prior of their own at each level, so they are held.
    variance = 1 / (factors[:, 0, 0] + prior.intercept_sd**-2) * float(not prior.intercept_walk)
    row = factors[:, 0, 1:] * variance[:, None]
    factor = _in_coefficients(factors[:, 1:, 1:] - factors[:, 1:, :1] * row[:, None], parts)

    new = _draw_coefficients(noise, chain, factor, parts)
    size = len(factor) - chain.curves["values"].size
    change = jnp.append(
        (new.beta - chain.beta)[0, :size], new.curves["values"] - chain.curves["values"]
    )
    gradient = factor[size:, -1] - factor[size:, :-1] @ change
    new = _draw_kappa(noise, new, factor[size:, size:-1], gradient, parts)

    mean = row[:, -1] - (row[:, :-1] * (new.beta - chain.beta)).sum(1)
    fresh = noise.normal(len(mean)) * jnp.sqrt(variance)
    return new._replace(alpha=chain.alpha + mean + overrelax(-row[:, -1], fresh))


def _in_coefficients(factors: Float[Array, "Q K+M K+M+1"], parts: Parts) -> Array:
    """One factor in a change of the slopes at all levels, and then of each profile's curves."""
    size, weights = len(factors.T) - 1 - sum(parts.model.curves), profiles(parts)
    levels = len(weights)

    def spread(values: Array) -> Array:
        """Along the last axis, from a level's columns to those of the change."""
        curved = weights[:, None, :, None] * values[:, :, None, size:]
        return jnp.concatenate([values[..., :size], curved.reshape(levels, len(values[0]), -1)], 2)

    wide = jnp.concatenate([spread(factors[..., :-1]), factors[..., -1:]], 2)
    curved = jnp.tensordot(weights, wide[:, size:], (0, 0)).reshape(-1, wide.shape[2])
    return jnp.vstack([wide[:, :size].sum(0), curved])


def _draw_coefficients(noise: Noise, chain: Chain, factor: Array, parts: Parts) -> Chain:
    """Given a factor in a change of the slopes, and of the curves of the first few profiles."""
    linear, coefficients = _linear(chain, parts), chain.curves["values"]
    size = linear.beta.shape[1]
    count = len(factor) - size
    sd = (chain.curves["kappa"] @ _members(parts).T).ravel()[:count]
    old = coefficients.ravel()[:count] / sd

    # In units of κ, under which their prior is standard normal however small κ is.
    own = sd[:, None] * factor[size:]
    root = jnp.linalg.cholesky(own[:, size:-1] * sd[None] + jnp.eye(count, dtype=sd.dtype))
    whitened = jnp.column_stack([own[:, :size], own[:, -1] - old])
    whitened = solve_triangular(root, whitened, lower=True)
    shift = jnp.zeros_like(linear.beta[0])
    if size:
        left = jnp.delete(factor[:size], np.s_[size:-1], 1) - whitened[:, :-1].T @ whitened
        linear, shift = groups.shift_slopes(noise, linear, left, parts)
    step = whitened[:, -1] - whitened[:, :-1] @ shift
    step += overrelax(-whitened[:, -1], noise.normal(count))
    new = sd * (old + solve_triangular(root.T, step, lower=False))
    coefficients = coefficients.ravel().at[:count].set(new).reshape(coefficients.shape)
    return with_curves(linear, coefficients, parts)


def _draw_kappa(
    noise: Noise, chain: Chain, precision: Array, gradient: Array, parts: Parts
) -> Chain:
    """Interweave κ, given the likelihood's factor in a change of the coefficients."""
    coefficients, members = chain.curves["values"], _members(parts)
    counts = members.sum(0, keepdims=True)
    kappa = penalised.draw_centred(noise, chain.curves["kappa"], coefficients**2 @ members, counts)

    # Each κ multiplies one direction among the coefficients.
    standard = coefficients / (kappa @ members.T)
    directions = standard.reshape(-1, 1) * jnp.kron(jnp.eye(len(kappa), dtype=kappa.dtype), members)
    own = directions.T @ precision @ directions, directions.T @ gradient
    kappa = penalised.draw_noncentred(noise, kappa.ravel(), *own).reshape(kappa.shape)
    chain = _linear(chain, parts)._replace(curves={"kappa": abs(kappa)})
    return with_curves(chain, standard * (kappa @ members.T), parts)
