"""The posterior's log density, with ω integrated out, in coordinates that suit gradient samplers.

A position is a dict of unconstrained arrays. Variances and scales are in logs, and coefficients are
over their prior sd, which is the non-centred form. An entry that the prior holds fixed is still
there, with a standard normal density that nothing else sees.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jqvp.kernels import curves, kernel, penalised
from jqvp.kernels.api import Arrays, Chain, Model, Parts, bounded, log_half_cauchy
from jqvp.kernels.likelihood.all_rows import AllRows
from jqvp.kernels.prior import Prior
from jqvp.kernels.state import State, from_chain


def position(model: Model, state: State) -> Arrays:
    """The coordinates of a state."""
    found = {
        "alpha": state.alpha,
        "log_scale": jnp.log(state.scale),
        "standard": state.shrunk / jnp.sqrt(state.variance),
        "log_local": jnp.log(state.variance / state.global_variance[:, None]),
        "log_global": jnp.log(state.global_variance),
        "walk_steps": state.walk_steps,
    }
    if not len(state.shrunk):
        found["beta"] = state.beta[:, : state.shrunk.shape[1]]
    for name, values in state.others.items():
        if name == "curves.values":
            found[name] = values / state.others["curves.kappa"].repeat(np.array(model.curves), 1)
        else:
            found[f"log {name}"] = jnp.log(values)
    return found


def evaluate(
    model: Model, rows: AllRows, prior: Prior, position: Arrays
) -> tuple[State, Float[Array, ""]]:
    """The state at a position, and the log density there, up to a constant."""
    parts = kernel.build(model, prior, rows.quantiles, rows.count, len(rows.design) - 1)
    logs = {name[4:]: jnp.exp(x) for name, x in position.items() if name.startswith("log ")}
    own = partial(_of_part, logs)
    shrinkage, of_variances = _variances(position, own("shrinkage"), parts)
    state, of_coefficients = _coefficients(position, own("model"), shrinkage, parts)
    beta = jnp.broadcast_to(
        model.slopes(state, parts), (len(rows.quantiles), parts.shrinkage.shape[1])
    )
    total = of_variances + of_coefficients + _of_lines(position["alpha"], beta, parts)
    beta += 0 if parts.mean is None else parts.mean[None]
    chain = Chain(position["alpha"], beta, jnp.exp(position["log_scale"]), state, shrinkage)
    if model.curves:
        kappa, standard = logs["curves.kappa"], position["curves.values"]
        values = standard * kappa.repeat(np.array(model.curves), 1)
        chain = curves.with_curves(chain._replace(curves={"kappa": kappa}), values, parts)
        total += log_half_cauchy(kappa**2, penalised.SCALE).sum() - (standard**2).sum() / 2

    shape = parts.prior.scale_shape + rows.total_power
    rate = parts.prior.scale_rate + chain.loss(rows).total
    return from_chain(chain), total - (shape * position["log_scale"] + rate / chain.scale).sum()


def _of_part(arrays: Arrays, part: str) -> Arrays:
    return {name.partition(".")[2]: x for name, x in arrays.items() if name.startswith(part)}


def _variances(position: Arrays, others: Arrays, parts: Parts) -> tuple[Arrays, Array]:
    """The shrinkage's state, and the log density of its logs."""
    prior, log_global = parts.shrinkage, position["log_global"]
    logs = position["log_local"] + log_global[:, None]
    state = others | {
        "variance": bounded(jnp.exp(logs)),
        "global_variance": jnp.where(prior.has_global, bounded(jnp.exp(log_global)), 1),
    }
    fixed = prior.variance(state)
    state["variance"] = jnp.where(jnp.isinf(fixed), 1, bounded(fixed))
    idle = -((logs - jnp.log(state["variance"])) ** 2) / 2
    total = jnp.where(prior.local, prior.log_density(state), idle).sum()
    total -= jnp.where(prior.has_global, 0, log_global**2).sum() / 2
    return state, total + prior.log_hyperprior(state, position["alpha"])


def _coefficients(
    position: Arrays, others: Arrays, shrinkage: Arrays, parts: Parts
) -> tuple[Arrays, Array]:
    """The model's state, and the log density of what it holds."""
    standard, model = position["standard"], parts.model
    state = others | {name: position[name] for name in position.keys() & {"walk_steps", "beta"}}
    state["coefficients"] = standard * jnp.sqrt(shrinkage["variance"])
    state, total = model.log_prior(state, parts)

    # A flat prior is for coefficients that move a slope. Any other would drift.
    reach = jax.grad(lambda c: model.slopes(state | {"coefficients": c}, parts).sum())(standard)
    flat = jnp.isinf(parts.shrinkage.variance(shrinkage)) & (reach != 0)
    return state, total - jnp.where(flat, 0, standard**2).sum() / 2


def _of_lines(alpha: Array, beta: Array, parts: Parts) -> Array:
    """The normal priors on the intercepts, and on the means of slopes."""
    own = alpha[:1] if parts.prior.intercept_walk else alpha
    total = -((own / parts.prior.intercept_sd) ** 2).sum() / 2
    if (known := parts.known) is not None:
        total -= ((known.picks @ beta.mean(0)) ** 2 / known.variance).sum() / 2
    return total
