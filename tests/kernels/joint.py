"""A joint-distribution test (Geweke 2004) on many short chains that start from the prior.

Each chain alternates a fresh response for each level with one sweep. An exact sampler leaves the
joint law of parameters and data as it was, so any bounded function of them keeps its mean.

The priors are drawn here in NumPy, from their definitions, with nothing taken from the library.
A flat prior cannot be drawn, but it is a Haar measure: the residuals keep their law all the same.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jqvp
from jqvp.kernels.state import State, by_name

LEVELS = np.array([0.1, 0.3, 0.45, 0.7, 0.85])
X = np.random.default_rng(0).normal(0.3, 2, (6, 3)) @ np.array(
    [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]]
)
CHAINS, SWEEPS = 4000, 20
PROPER = {"scale_shape": 5.0, "scale_rate": 4.0, "intercept_sd": 1.5}
# With some 300 statistics, an exact sampler exceeds this once in 500 seeds.
LIMIT = 4.5


def smooth_slopes(levels, coefficients, gamma):
    """The slopes (..., Q, K), given (..., 3 + Q, K) and (..., 1, K), as one dense product."""
    z, Q = ndtri(levels), len(levels)
    polynomials, triangle = np.linalg.qr(np.vander(z, min(Q, 3), increasing=True))
    polynomials = np.pad(polynomials * np.sign(np.diag(triangle)), ((0, 0), (0, max(3 - Q, 0))))
    centre, reach = np.median(z), np.zeros((Q, Q))
    for q in range(Q):
        if z[q] < centre:
            reach[: q + 1, q] = np.sqrt(min(z[q + 1], centre) - z[q])
        elif z[q] > centre:
            reach[q:, q] = np.sqrt(z[q] - max(z[q - 1], centre))
    parabola = Q**0.5 * polynomials @ coefficients[..., :3, :]
    return parabola + reach @ coefficients[..., 3:, :] * gamma


def draw_prior(rng, model, prior):
    (T, K), Q = X.shape, len(LEVELS)
    common = [] if model in ("horseshoe", "independent") else [(T * Q) ** -0.5]
    varying = [] if model in ("composite", "independent") else [T**-0.5] * Q
    if model == "smooth":
        common = [T**-0.5] * 3
    nu = abs(rng.standard_cauchy((CHAINS, len(common + varying)))) * np.array(common + varying)
    local = rng.standard_cauchy((*nu.shape, K)) ** 2
    if prior.steps == "lasso":
        local[:, 1:] = rng.exponential(2, (CHAINS, Q, K))
    variance, others = nu[..., None] ** 2 * local, {}
    if prior.steps == "gigg":
        first, overall = len(common), nu[:, -1] ** 2
        group = overall[:, None] * rng.gamma(0.5, size=(CHAINS, K))
        variance[:, first:] = group[:, None] / rng.gamma(0.5, size=(CHAINS, Q, K))
        nu[:, first:], others = 1, {"shrinkage.overall": overall, "shrinkage.group": group}
    if model == "smooth":
        gamma = others["model.walk_scale"] = np.ones((CHAINS, 1, K))
        if prior.steps == "horseshoe":
            nu[:, 3:], variance[:, 3:] = 1, local[:, 3:]
            gamma *= abs(rng.standard_cauchy(gamma.shape)) / T**0.5
            gamma[..., list(prior.free)] = 1
    mean = np.zeros(K)
    for j, (mean[j], sd) in prior.normal.items():
        variance[:, 0, j] = sd**2
    for j in prior.free:
        variance[:, :, j], variance[:, : len(common), j] = 1, 1e-30
    shrunk = np.sqrt(variance) * rng.normal(size=variance.shape)
    walk_steps = rng.normal(size=(CHAINS, Q * (model in ("noncentred", "asis")), K))
    for j in prior.free:
        walk_steps[..., j] = np.arange(walk_steps.shape[1]) == 0
    if model == "centred":
        beta = shrunk.cumsum(1)[:, 1:]
    elif model in ("noncentred", "asis"):
        beta = shrunk[:, :1] + shrunk[:, 1:] * walk_steps.cumsum(1)
    elif model == "smooth":
        beta = smooth_slopes(LEVELS, shrunk, gamma)
    else:
        beta = np.zeros((CHAINS, Q, K)) + (0 if model == "independent" else shrunk)
    if model != "composite":  # The common slope is flat, and the mean over the levels is normal.
        for j in prior.normal:
            shift, variance[:, 0, j] = shrunk[:, 0, j] - beta[..., j].mean(1), 1
            beta[..., j] += shift[:, None]
            shrunk[:, 0, j] += shift
    alpha = rng.normal(0, prior.intercept_sd, (CHAINS, Q))
    if prior.intercept_walk:
        alpha[:, 1:] = rng.normal(0, nu[:, 2:])
        alpha = alpha.cumsum(1)
    scale = prior.scale_rate / rng.gamma(prior.scale_shape, size=(CHAINS, Q))
    return State(alpha, beta + mean, scale, shrunk, variance, nu**2, walk_steps, others)


def lines(state):
    return state.alpha[..., None] + state.beta @ X.T


def draw_response(rng, state):
    left, right = rng.exponential(size=(2, CHAINS, len(LEVELS), len(X)))
    tau = LEVELS[:, None]
    return lines(state) + state.scale[..., None] * (right / tau - left / (1 - tau))


def statistics(state, y, prior, model):
    """Bounded functions, (chain, statistic), leaving out what a flat prior lets drift."""
    errors = (y - lines(state)) / state.scale[..., None]
    loss = (errors * (LEVELS[:, None] - (errors < 0))).mean(2)
    signed = [np.log(state.scale), np.log(loss), errors.mean(2) / 3, errors @ X / 30]
    if model != "independent":
        kept = [j for j in range(X.shape[1]) if j not in (*prior.unshrunk, *prior.free)]
        shrunk, variance = state.shrunk[..., kept], state.variance[..., kept]
        local = variance / state.global_variance[..., None]
        signed += [state.alpha, np.diff(state.alpha) ** 2, state.beta[..., kept]]
        for j, (mean, sd) in prior.normal.items():
            score = (state.beta[..., j].mean(1) - mean) / sd
            signed += [score, score**2]
        signed += [state.walk_steps[..., moving := [j for j in range(3) if j not in prior.free]]]
        for positive in (
            shrunk**2,
            local,
            shrunk**2 / variance,
            state.walk_steps[..., moving] ** 2,
            *(state.others[name] for name in sorted(state.others) if "shrinkage" in name),
            state.beta[..., kept] ** 2,
        ):
            signed += [np.log(positive) / 4]
        per_row = state.global_variance[:, : 1 if prior.steps == "gigg" else None]
        if model == "smooth":
            per_row = state.global_variance[:, :3]
            if prior.steps == "horseshoe":
                gamma = state.others["model.walk_scale"][..., moving]
                signed += [np.log(gamma) / 2, np.log(abs(gamma * state.shrunk[:, 3:, moving])) / 2]
        signed += [np.log(per_row) / 4, shrunk[..., 0] * shrunk[..., 1] * 10]
    parts = [np.tanh(part).reshape(CHAINS, -1) for part in signed if part.size]
    return np.concatenate(parts + [part.mean(1, keepdims=True) for part in parts], 1)


def worst_z(step, model, prior, whole_sweep=True):
    """The largest z-score of a statistic's drift, under `step(keys, states, ys) -> states`.

    A statistic that never moves fails a whole sweep, and is passed over for a single move.
    """
    rng = np.random.default_rng(1)
    state = draw_prior(rng, model, prior)
    before = statistics(state, draw_response(rng, state), prior, model)
    with jax.enable_x64():
        for _ in range(SWEEPS):
            y = draw_response(rng, state)
            keys = rng.integers(0, 2**32, (CHAINS, 2), np.uint32)
            state = jax.tree.map(np.asarray, step(keys, state, y))
    assert all(np.isfinite(leaf).all() for leaf in by_name(state).values())
    drift = statistics(state, y, prior, model) - before
    if not whole_sweep:
        drift = drift[:, drift.std(0) > 1e-9]
    return abs(drift.mean(0) / drift.std(0)).max() * np.sqrt(CHAINS)


def over_chains(sweep):
    """Compile `sweep(key, state, data, *shared) -> state` for all the chains."""

    def all_chains(keys, states, ys, *shared):
        def one(chain):
            key, state, y = chain
            return sweep(key, state, jqvp.Data(y, jnp.asarray(X), jnp.asarray(LEVELS)), *shared)

        # In groups of 100, which stay in the cache.
        groups = jax.tree.map(
            lambda x: x.reshape(CHAINS // 100, 100, *x.shape[1:]), (keys, states, ys)
        )
        return jax.tree.map(
            lambda x: x.reshape(CHAINS, *x.shape[2:]), jax.lax.map(jax.vmap(one), groups)
        )

    return jax.jit(all_chains)
