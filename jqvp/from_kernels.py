"""`from_draws`: a `Fit` from the states that a kernel has made."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jqvp.data import outliers
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.settings import Settings
from jqvp.errors import ConvergenceWarning, warn
from jqvp.kernels import kernel
from jqvp.kernels.data import Data
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.prior import Prior
from jqvp.kernels.state import State
from jqvp.results.fit import Fit


def from_draws(data: Data, states: State, *, model: Any = None, prior: Prior | None = None) -> Fit:
    """Turn a kernel's states into a fit, with calibrated intervals, tables and plots.

    Args:
        data: What the kernel was given. Its weights count as frequency weights.
        states: The states after warm-up, stacked as (chain, draw, ...).
        model: The sampler. One of jqvp's is known by its states.
        prior: The kernel's, if that was not the default.

    Returns:
        A `Fit`, which does all that one from `jqvp.sample` does but `extend`.

    Examples:
        >>> import jax
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
        >>> data = jqvp.Data(x + noise, x[:, None], np.array([0.3, 0.7]))
        >>> algorithm = jqvp.composite(data)
        >>> def chain(key):
        ...     def step(state, key):
        ...         return 2 * (algorithm.step(key, state)[0],)
        ...     return jax.lax.scan(step, algorithm.init(None, key), jax.random.split(key, 900))[1]
        >>> states = jax.vmap(chain)(jax.random.split(jax.random.key(0), 4))
        >>> jqvp.from_draws(data, jax.tree.map(lambda x: x[:, 100:], states)).summary().shape
        (4, 9)
    """
    if not (isinstance(data, Data) and isinstance(states, State)):
        raise TypeError("from_draws takes a jqvp.Data, and then a jqvp.State of stacked arrays.")
    y, X, levels = (np.asarray(part, float) for part in data[:3])
    states = jax.tree.map(np.asarray, states)
    if y.ndim != 1:
        raise ValueError("A fit has one response for all levels, so y must have shape (T,).")
    if states.beta.ndim != 4 or states.beta.shape[2:] != (len(levels), X.shape[1]):
        raise ValueError(
            f"The states' beta must be (chain, draw, {len(levels)}, {X.shape[1]}), and is "
            f"{states.beta.shape}. For one chain, pass jax.tree.map(lambda x: x[None], states)."
        )
    if not all(np.isfinite(part).all() for part in (states.alpha, states.beta, states.scale)):
        raise ValueError("Some states are not finite. Centre and scale the data, or use float64.")
    settings = _settings(data, states, model, prior)

    weights = None if data.weights is None else np.asarray(data.weights, float)
    used = slice(None) if weights is None else weights != 0  # a masked row may hold anything
    dataset = prepare(y[used], X[used], freq_weights=None if weights is None else weights[used])
    # The kernel saw the response as it is, so no outlier was moved.
    scaling = choose_scaling(dataset, False, settings.quantiles)
    scaling = replace(scaling, winsorising=outliers.LEFT_ALONE, plain={}, notes=())

    with jax.enable_x64(True):
        rows = arrange(data._replace(y=y.astype(states.beta.dtype), X=X.astype(states.beta.dtype)))
        report = partial(kernel.report, settings.model, rows=rows, prior=settings.prior)
        draws = jax.tree.map(np.asarray, jax.vmap(jax.vmap(report))(states))
    draws["alpha"] = draws["alpha"] + draws["beta"] @ scaling.x_centre - scaling.y_centre
    keys = np.zeros((settings.chains, 2), np.uint32)
    run = Run(draws, {}, keys, sweeps=states.beta.shape[1], warmup=0, thin=1)
    fit = Fit(Sampled(dataset, scaling, settings, run))
    if not fit.converged:
        warn(fit.posterior.convergence, ConvergenceWarning)
    return fit


def _settings(data: Data, states: State, model: Any, prior: Prior | None) -> Settings:
    names, (chains, draws) = " ".join(states.others), states.beta.shape[:2]
    if "curves." in names:
        raise ValueError("from_draws does not know a curve's basis. Use jqvp.sample, with s(x).")
    if ("model.own_" in names and model is None) or ("shrinkage.own_" in names and prior is None):
        raise ValueError("These states are of a prior of your own. Pass it as model= or prior=.")
    if prior is None and "shrinkage.group" in names:
        prior = Prior(steps="gigg")
    return Settings.parse(
        quantiles=_in_decimals(data.quantiles),
        model=_model_of(states) if model is None else model,
        prior=prior,
        chains=chains,
        draws=draws,
        standardize=False,
        learning_rate=float(np.asarray(data.learning_rate)),
    )


def _in_decimals(levels: Any) -> list[float]:
    """So that a float32's 0.1 is 0.1 in the tables."""
    return [float(str(level)) for level in np.asarray(levels)]


def _model_of(states: State) -> str:
    if "model.walk_scale" in states.others:
        return "smooth"
    if states.walk_steps.shape[2]:
        return "noncentred"
    levels, rows = states.beta.shape[2], states.shrunk.shape[2]
    return {levels: "horseshoe", 1: "composite", 0: "independent"}.get(rows, "centred")
