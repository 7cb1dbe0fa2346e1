"""The lines under flat priors, inside a compiled trial, whose shapes and loops must be fixed.

They solve the equations of `engines.approximate` for unweighted rows, with all the rows in every
round. So they agree with a fit's debiased lines to within that engine's tolerance.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from jqvp.kernels.prior import Prior

_ROUNDS = 30
_MEMORY = 0.5  # the share of the old curvature that each round keeps
_LONGEST = 1.5  # a step, in standard deviations of a typical fitted value


def unshrunk_lines(y: Any, design: Any, levels: np.ndarray, start: Any, composite: bool) -> Any:
    """(Q, 1 + K), from the `start`. If `composite`, all the levels share their slopes."""
    tau, prior, size = levels[:, None], Prior(), design.shape[1]

    def rates_of(losses: Any) -> Any:
        return (prior.scale_shape + len(y)) / (prior.scale_rate + losses.sum(axis=1, keepdims=True))

    def solve(curvature: Any, gradient: Any) -> tuple[Any, Any]:
        """Each level's covariance, and Newton's step."""
        if not composite:
            covariance = jnp.linalg.inv(curvature)
            return covariance, (covariance @ gradient[..., None])[..., 0]
        # With the intercepts eliminated, each line moves by `through` times the slopes' step.
        own, first = 1 / curvature[:, :1, :1], np.eye(size)[:, :1]
        through = np.eye(size)[:, 1:] - first * own * curvature[:, :1, 1:]
        shared = jnp.linalg.inv((through.mT @ curvature @ through).sum(axis=0))
        slopes = shared @ (through.mT @ gradient[..., None]).sum(axis=0)
        step = through @ slopes + first * own * gradient[:, :1, None]
        return through @ shared @ through.mT + first * own * first.T, step[..., 0]

    def improve(_: int, carry: tuple) -> tuple:
        lines, curvature, covariance = carry
        residuals = y - lines @ design.T
        sd = jnp.sqrt(((design @ covariance) * design).sum(axis=2))
        scores, densities = tau - norm.cdf(-residuals / sd), norm.pdf(residuals / sd)
        rates = rates_of(residuals * scores + sd * densities)
        fresh = (design.T * (rates * densities / sd)[:, None]) @ design
        curvature = _MEMORY * curvature + (1 - _MEMORY) * fresh
        covariance, step = solve(curvature, rates * scores @ design)
        length = jnp.sqrt(jnp.einsum("qi,qij,qj->q", step, curvature, step) / size)[:, None]
        length = length.max() if composite else length
        return lines + step / jnp.maximum(length / _LONGEST, 1), curvature, covariance

    residuals = y - start @ design.T
    rates = rates_of(residuals * (tau - (residuals < 0)))
    curvature = ((rates * norm.pdf(norm.ppf(tau))) ** 2)[..., None] * (design.T @ design)
    return lax.fori_loop(0, _ROUNDS, improve, (start, curvature, solve(curvature, start)[0]))[0]
