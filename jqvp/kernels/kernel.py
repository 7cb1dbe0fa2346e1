"""A model and a prior, put together: a start, a step, and what a fit keeps of each state."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jqvp.kernels import curves, iteration, random_effects
from jqvp.kernels.api import Chain, Model, Parameter, Parts, bounded
from jqvp.kernels.columns import is_wide
from jqvp.kernels.known import Known
from jqvp.kernels.likelihood.all_rows import AllRows
from jqvp.kernels.likelihood.grouped_rows import GroupedRows
from jqvp.kernels.likelihood.loss import Rows
from jqvp.kernels.moves.stretch import stretch
from jqvp.kernels.own import OwnModel, OwnShrinkage
from jqvp.kernels.prior import BY_COLUMN, Prior
from jqvp.kernels.protocols import Code
from jqvp.kernels.start import Guess, Lines
from jqvp.kernels.state import Info, State, from_chain, to_chain
from jqvp.numerics.bits import key_words
from jqvp.numerics.noise import Noise, with_noise

AnyRows = Rows | GroupedRows | random_effects.CategoryRows

_LINES = {
    "alpha": Parameter(("tau",)),
    "beta": Parameter(("tau", "term"), "slope"),
    "scale": Parameter(("tau",), "response"),
}


def check(model: Model, prior: Prior) -> None:
    """Refuse a prior with an option that the model would ignore."""
    for option in prior.given:
        if option not in model.options:
            raise ValueError(
                f"Prior({option.partition('=')[0]}=...) has no meaning in the {model.name!r} "
                "model. Leave it out, or use model='centred'."
            )


def recognised(model: Model, prior: Prior, levels: int, size: int, dtype: DTypeLike) -> Model:
    """The model, marked with what any code of the user's computes just now for these sizes."""
    size -= sum(model.curves)
    if isinstance(model, OwnModel):
        return replace(model, own_code=model.traced(levels, size, dtype))
    if not isinstance(prior.steps, Code):
        return model
    check(model, prior)
    blocks = model.shrinkage(replace(prior, normal={}), 1.0, levels, size).blocks  # type: ignore[arg-type, attr-defined]
    (steps,) = (block.prior for block in blocks if isinstance(block.prior, OwnShrinkage))
    return replace(model, own_code=steps.traced(dtype))


def build(model: Model, prior: Prior, quantiles: Array, count: Array, size: int) -> Parts:
    """The parts for data with these levels, `count` rows and `size` covariates."""
    check(model, prior)
    if (size := size - sum(model.curves)) < 0:
        raise ValueError(f"X has fewer columns than the {sum(model.curves)} of the curves.")
    for option in BY_COLUMN:
        for column in getattr(prior, option):
            if isinstance(column, str) or not 0 <= column < size:
                raise ValueError(
                    f"A kernel takes Prior({option}=...) as column positions from 0 to {size - 1}, "
                    f"but got {column!r}. Names work in jqvp.sample."
                )
    mean = known = None
    if prior.normal:
        picks = jnp.eye(size, dtype=quantiles.dtype)[np.array([*prior.normal])]
        means, sds = jnp.array([*prior.normal.values()], quantiles.dtype).T
        mean = (picks * means[:, None]).sum(0)
        if model.normal_on_mean:
            known = Known(picks, bounded(sds**2))
            prior = replace(prior, unshrunk=(*prior.unshrunk, *prior.normal), normal={})
    prior = jax.tree.map(lambda number: jnp.asarray(number, quantiles.dtype), prior)
    shrinkage = model.shrinkage(prior, count, len(quantiles), size).at_levels(quantiles)
    return Parts(model, shrinkage, prior, quantiles, mean, known)


def start(model: Model, key: Array, guess: Guess | Lines, prior: Prior) -> State:
    """A random state around a guess."""
    parts = build(model, prior, guess.quantiles, guess.count, guess.size)
    dtype = guess.quantiles.dtype
    chain = partial(curves.start, guess=guess) if model.curves else guess.chain
    return from_chain(with_noise(key_words(key), dtype, partial(chain, parts=parts)))


def draw_prior(model: Model, key: Array, rows: AllRows, prior: Prior) -> State:
    """A state from the prior, in which a flat slope is standard normal."""
    levels, size = len(rows.quantiles), len(rows.design) - 1
    parts = build(model, prior, rows.quantiles, rows.count, size)

    def draw(noise: Noise) -> State:
        variances, mean = parts.shrinkage.init(noise), parts.mean
        state = model.init(noise, jnp.sqrt(variances["variance"]), parts)
        if (known := parts.known) is not None:
            wanted = jnp.sqrt(known.variance) * noise.normal(len(known.variance))
            shift = (wanted - known.picks @ model.slopes(state, parts).mean(0)) @ known.picks
            state |= {"coefficients": state["coefficients"].at[0].add(shift)}
        beta = model.slopes(state, parts) + (0 if mean is None else mean[None])
        sd = jnp.full(levels, parts.prior.intercept_sd)
        if prior.intercept_walk:
            sd = sd.at[1:].set(jnp.sqrt(variances["global_variance"][2:]))
        steps = sd * noise.normal(levels)
        alpha = steps.cumsum() if prior.intercept_walk else steps
        beta = jnp.broadcast_to(beta, (levels, size))
        shape, key = (
            parts.prior.scale_shape,
            jax.random.wrap_key_data(noise.key(), impl="threefry2x32"),
        )
        scale = parts.prior.scale_rate / jax.random.gamma(key, shape, (levels,), alpha.dtype)
        return from_chain(Chain(alpha, beta, scale, state, variances))

    return with_noise(key_words(key), rows.y.dtype, draw)


def step(model: Model, key: Array, state: State, rows: AnyRows, prior: Prior) -> tuple[State, Info]:
    """One iteration. It runs on slopes less their prior mean, so that no part need know of that."""
    size = state.beta.shape[1]
    if isinstance(rows, GroupedRows) and model.panel_moves:
        model = replace(model, moves=model.panel_moves)
    if is_wide(
        rows.y.shape[1], size - sum(model.curves)
    ):  # on other data it costs more than it gains
        model = replace(model, moves=(*model.moves, ("stretch", stretch)))
    parts = build(model, prior, rows.quantiles, rows.count, size)
    mean = None if parts.mean is None else jnp.pad(parts.mean, (0, sum(model.curves)))
    iterate: Any = curves.iterate if model.curves else iteration.iterate
    if model.random:
        iterate = partial(random_effects.iterate, iterate)

    def one_iteration(noise: Noise) -> tuple[State, Info]:
        if mean is None:
            chain, loss, acceptance = iterate(noise, to_chain(state), rows, parts)
        else:
            chain = to_chain(state._replace(beta=state.beta - mean[None]))
            less_mean = rows.less(jnp.pad(mean, (1, 0))[None])
            chain, loss, acceptance = iterate(noise, chain, less_mean, parts)
            chain = chain._replace(beta=chain.beta + mean[None])
        return from_chain(chain), Info(loss, acceptance)

    # On a GPU, float32 matrix products would otherwise keep only ten bits.
    with jax.default_matmul_precision("highest"):
        return with_noise(key_words(key), rows.y.dtype, one_iteration)


def report(model: Model, state: State, rows: AnyRows, prior: Prior) -> dict[str, Array]:
    """The parameters that a fit keeps."""
    parts = build(model, prior, rows.quantiles, rows.count, state.beta.shape[1])
    chain = to_chain(state)
    lines = {name: getattr(state, name) for name in _LINES}
    if model.curves:
        lines["kappa"] = chain.curves["kappa"]
    if model.random:  # They may be thousands, so their draws are kept in half the room.
        effects = jnp.vstack(random_effects.effects_of(chain.groups)).astype(jnp.float32)
        lines |= {"effects": effects, "effects_kappa": chain.groups["kappa"]}
    return lines | model.report(chain.model, parts) | parts.shrinkage.report(chain.shrinkage)


def parameters(model: Model, prior: Prior, levels: int, size: int) -> dict[str, Parameter]:
    """What `report` gives."""
    own = {**model.parameters, **model.shrinkage(prior, 1.0, levels, size).parameters}  # type: ignore[arg-type]
    if model.random:
        own["effects"] = Parameter(("category", "profile"), "response")
        own["effects_kappa"] = Parameter(("set", "profile"))
    if not model.curves:
        return _LINES | own
    for name, (dimensions, units) in own.items():
        own[name] = Parameter(tuple(d.replace("term", "linear_term") for d in dimensions), units)
    return _LINES | own | {"kappa": Parameter(("profile", "spline"))}
