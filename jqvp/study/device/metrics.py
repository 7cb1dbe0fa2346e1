"""A sweep's metrics from a lane, by the functions that a `Fit` uses."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jqvp.engines.debiasing import ROWS_A_COEFFICIENT
from jqvp.engines.gibbs.diagnostics import diagnose
from jqvp.engines.gibbs.influence import DrawByDraw, independent_runs
from jqvp.engines.posterior import floor_factors, is_composite, pooled_and_shrunk
from jqvp.inference.covariance import Errors, regularised, student
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.effective_size import LeastSquares
from jqvp.inference.jackknife import gram, of_independent_rows
from jqvp.inference.smoothing import Smoother
from jqvp.results.prediction.scores import pinball
from jqvp.study.device import own_metrics
from jqvp.study.device.lane import Lane, joined
from jqvp.study.device.plan import Plan, numpy_rules
from jqvp.study.device.unshrunk import unshrunk_lines
from jqvp.study.measures import line_metrics


@numpy_rules()
def of_chains(lane: Lane) -> dict[str, Any]:
    found = diagnose(lane.standardised())
    worst = {"r_hat": found.r_hat.max(), "ess_bulk": found.ess_bulk.min()}
    return worst | {"converged": found.converged}


@numpy_rules()
def of_estimates(plan: Plan, lane: Lane, truth: Any, savs: bool) -> dict[str, Any]:
    """The metrics of the posterior means, and of their intervals."""
    means = (
        lane.draws[n].mean((0, 1), dtype=float) for n in ("alpha", "sparse" if savs else "beta")
    )
    lines, fitted, fresh = joined(*lane.scaling.coefficients(*means)), *_halves(plan)
    found = line_metrics(
        lines, lane.X[fitted], lane.y[fresh], lane.X[fresh], plan.settings.quantiles, truth
    )
    if plan.metrics:
        slopes = lane.draws["sparse" if savs else "beta"]
        draws = joined(*lane.scaling.coefficients(lane.draws["alpha"], slopes))
        fit = own_metrics.TracedFit(plan.settings.quantiles, draws)
        found |= own_metrics.measure(plan.metrics, fit, lane.y, lane.X, plan.rows, truth)
    if savs or plan.prob is None:
        return found
    counted = np.array(plan.counted)
    se, freedom = _slopes_errors(plan, lane)
    half = (student(NormalDist().inv_cdf(0.5 + plan.prob / 2), freedom) * se).T[counted]
    covered = abs(lines - truth)[counted, 1:] <= half
    raw = _within_quantiles((lane.coefficients() - truth)[:, :, counted, 1:], plan.prob)
    return found | {
        "coverage": covered.mean(dtype=float),
        "interval_width": 2 * half.mean(),
        "posterior_coverage": raw.mean(dtype=float),
    }


def _halves(plan: Plan) -> tuple[slice, slice]:
    return slice(plan.rows), slice(plan.rows, None)


def _slopes_errors(plan: Plan, lane: Lane) -> Errors:
    """The calibrated standard errors, (K, Q)."""
    settings, draws, size = plan.settings, lane.draws, lane.X.shape[1]
    levels, (y, X, narrow_levels, _, rate) = settings.quantiles, lane.data(plan)

    def add_level(total: Any, level: tuple) -> tuple[Any, None]:
        tau, alpha, beta, scale = level
        loss = pinball(y, (alpha[..., None] + beta @ X.T)[..., None], tau)[..., 0]
        return total - rate * (loss / scale[..., None] + jnp.log(scale)[..., None]), None

    by_level = (jnp.moveaxis(draws[name], 2, 0) for name in ("alpha", "beta", "scale"))
    zeros = jnp.zeros((*draws["alpha"].shape[:2], plan.rows), y.dtype)
    log_likelihood = independent_runs(lax.scan(add_level, zeros, (narrow_levels, *by_level))[0])
    lines = joined(draws["alpha"], draws["beta"])
    influences = DrawByDraw(log_likelihood, lines)
    free = np.isin(np.arange(-1, size), lane.prior.free)
    pooled, shrunk = pooled_and_shrunk(settings, free)
    design = LeastSquares.unweighted(*lane.scaled(plan), lane.scaling.pilot)
    sampling, bias = of_independent_rows(influences, influences.scores(np.arange(plan.rows)))
    smoother, trust = (
        Smoother(levels, np.zeros(len(levels))),
        floor_factors(lane.learning_rate, shrunk),
    )
    lines = jnp.concatenate(lines, dtype=float)
    means = lines.mean(axis=0)
    if settings.model.name == "independent":
        bias = 0 * bias
    elif plan.rows >= ROWS_A_COEFFICIENT * (1 + size):
        rows = lane.scaled(plan)[0], design.columns
        flat = unshrunk_lines(*rows, levels, means, is_composite(settings))
        bias = (flat - means).at[:, 0].set(0)
    parts = regularised(
        sampling,
        gram(trust * (lines - means)) / (len(lines) - 1),
        smoother.values(bias)[None],
        design.sizes(levels, np.minimum(levels, 1 - levels), pooled, INDEPENDENT),
        smoother,
    )
    covariance = parts.covariance(lane.scaling)
    if is_composite(settings):
        middle = np.full(len(levels), len(levels) // 2)
        covariance = replace(covariance, blocks=covariance.blocks[middle])
    return covariance.of_lines(jnp.eye(1 + size)[1:])


def _within_quantiles(errors: Any, prob: float) -> Any:
    """Whether zero lies between the two quantiles of (chain, draw, ...), found with no sort."""
    below, count = errors < 0, errors.shape[0] * errors.shape[1]
    under = errors.max((0, 1), initial=-jnp.inf, where=below)
    over = errors.min((0, 1), initial=jnp.inf, where=~below)
    place = (below.sum((0, 1)) - 1 + under / (under - over)) / (count - 1)
    return below.any((0, 1)) & ~below.all((0, 1)) & (abs(place - 0.5) <= prob / 2)
