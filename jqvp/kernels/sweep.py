"""The Gibbs sweep that every model shares."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from jqvp.kernels import likelihood
from jqvp.kernels.columns import draw_coefficients
from jqvp.kernels.data import Rows
from jqvp.kernels.guided import Guide, follow_guide
from jqvp.kernels.model import Model
from jqvp.kernels.prior import Prior
from jqvp.kernels.shrinkage import update_shrinkage
from jqvp.kernels.state import Info, State
from jqvp.numerics.noise import Noise, with_noise


def sweep(
    model: Model,
    key: UInt32[Array, "2"],
    start: State,
    rows: Rows,
    prior: Prior,
    guide: Guide | None = None,
) -> tuple[State, Info]:
    """Update every parameter once, after some moves under the guide if there is one."""
    model.check(prior)
    prior = jax.tree.map(lambda number: jnp.asarray(number, rows.y.dtype), prior)
    shrinkage = model.shrinkage(prior, rows.total_weight, *start.beta.shape)

    def steps(noise: Noise) -> tuple[State, Info]:
        state = model.free(noise, start, rows, shrinkage, prior) if model.free else start
        residuals = likelihood.residuals(state, rows)
        loss = likelihood.pinball_totals(residuals, rows)
        state = state._replace(scale=likelihood.draw_scale(noise, state.scale, loss, rows, prior))
        state = draw_coefficients(model, noise, state, residuals, rows, shrinkage, prior)
        return update_shrinkage(noise, state, shrinkage), Info(loss)

    # On a GPU, float32 matrix products would otherwise keep only ten bits.
    with jax.default_matmul_precision("highest"):
        if guide is not None:
            start = follow_guide(model, key, start, rows, guide, shrinkage, prior)
        return with_noise(key, rows.y.dtype, steps)
