"""Other tools on the same data. Only NUTS samples jqvp's posterior."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from baseline import LEVELS

from jqvp.running.diagnostics import diagnose

_MCMCPACK = """
suppressMessages(library(MCMCpack))
seconds <- system.time(draws <- lapply(1:4, function(chain) lapply(1:19 / 20, function(tau)
  t(MCMCquantreg(V1 ~ ., data = d, tau = tau, burnin = 200, mcmc = 1500, seed = chain)))))[[3]]
writeBin(c(seconds, unlist(draws)), "out")
"""
_QUANTREG = """
suppressMessages(library(quantreg))
writeBin(system.time(summary(rq(V1 ~ ., 1:19 / 20, d), se = "boot", R = 200))[[3]], "out")
"""
_PFN = """
suppressMessages(library(quantreg))
X <- cbind(1, as.matrix(d[-1]))
writeBin(system.time(for (tau in 1:19 / 20) rq.fit.pfn(X, d$V1, tau))[[3]], "out")
"""


class AbsentError(RuntimeError):
    """A peer is not installed."""


def _run_r(script: str, package: str, y: np.ndarray, X: np.ndarray) -> np.ndarray:
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise AbsentError(f"R's {package} is absent (Debian: r-cran-{package.lower()})")
    with tempfile.TemporaryDirectory() as folder:
        np.c_[y, X].tofile(Path(folder, "in"))
        read = f'matrix(readBin("in", "double", {X.size + len(y)}), {len(y)}, byrow = TRUE)'
        Path(folder, "run.R").write_text(f"d <- as.data.frame({read})\n{script}")
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder, "out"))


def mcmcpack(y: np.ndarray, X: np.ndarray) -> float:
    """The worst ESS a second of 19 separate fits, with flat priors and a fixed scale."""
    out = _run_r(_MCMCPACK, "MCMCpack", y, X)
    draws = out[1:].reshape(4, len(LEVELS), -1, X.shape[1] + 1).swapaxes(1, 2)
    return diagnose(draws).ess_bulk.min() / out[0]


def quantreg(y: np.ndarray, X: np.ndarray) -> float:
    """The seconds for point estimates with 200 bootstrap resamples."""
    return _run_r(_QUANTREG, "quantreg", y, X)[0]


def pfn(y: np.ndarray, X: np.ndarray) -> float:
    """The seconds for point estimates alone, by Portnoy and Koenker's preprocessing."""
    return _run_r(_PFN, "quantreg", y, X)[0]


def pyfixest(y: np.ndarray, X: np.ndarray) -> float:
    """The seconds for point estimates with iid errors, each level starting from the last."""
    import pandas as pd
    from pyfixest import quantreg

    table = pd.DataFrame(X).add_prefix("x")
    formula, started = "y ~ " + " + ".join(table), time.perf_counter()
    quantreg(formula, table.assign(y=y), quantile=LEVELS.tolist(), method="pfn", vcov="iid")
    return time.perf_counter() - started


def statsmodels(y: np.ndarray, X: np.ndarray) -> float:
    """The seconds for point estimates with kernel standard errors."""
    from statsmodels.regression.quantile_regression import QuantReg

    started = time.perf_counter()
    for tau in LEVELS:
        QuantReg(y, np.c_[np.ones(len(y)), X]).fit(tau)
    return time.perf_counter() - started


def nuts(y: np.ndarray, X: np.ndarray) -> float:
    """The worst ESS a second of NumPyro's NUTS on `centred`, with ω and s integrated out."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    numpyro.enable_x64()
    (T, K), Q, means = X.shape, len(LEVELS), X.mean(0)
    scale = np.array([(T * Q) ** -0.5] + [T**-0.5] * Q)[:, None]

    def model() -> None:
        nu = numpyro.sample("nu", dist.HalfCauchy(scale))
        local = numpyro.sample("local", dist.HalfCauchy(np.ones((Q + 1, K))))
        steps = nu * local * numpyro.sample("steps", dist.Normal(np.zeros((Q + 1, K))))
        beta = steps.cumsum(0)[1:]
        alpha = numpyro.sample("alpha", dist.ImproperUniform(dist.constraints.real, (), (Q, 1)))
        r = y - alpha - beta @ (X - means).T
        loss = (r * (LEVELS[:, None] - (r < 0))).sum(1)
        numpyro.factor("likelihood", -(0.1 + T) * jnp.log(0.1 + loss).sum())
        numpyro.deterministic("lines", jnp.hstack([alpha - beta @ means[:, None], beta]))

    warmup, draws = 200, 300
    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    init, kernel = hmc(potential)

    def chain(state: tuple) -> jax.Array:
        def step(state: tuple, _: None) -> tuple:
            state = kernel(state)
            return state, constrain(state.z)["lines"]

        return jax.lax.scan(step, state, length=warmup + draws)[1][warmup:]

    states = [init(start, warmup, rng_key=jax.random.key(n)) for n in range(2)]
    compiled = jax.jit(chain).lower(states[0]).compile()
    started = time.perf_counter()
    lines = np.stack([compiled(state) for state in states])
    seconds = time.perf_counter() - started
    return diagnose(lines).ess_bulk.min() / seconds
