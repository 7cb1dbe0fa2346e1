"""Other tools on the same data. None samples jqvp's posterior."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from baseline import LEVELS

from jqvp.engines.gibbs.diagnostics import diagnose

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
_KERNEL = """
suppressMessages(library(quantreg))
once <- function() system.time(summary(rq(V1 ~ ., 1:19 / 20, d, method = "fn"), se = "ker"))[[3]]
first <- once()
writeBin(if (first > 2) first else min(first, once(), once()), "out")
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


def kernel_errors(y: np.ndarray, X: np.ndarray) -> float:
    """The seconds for the interior-point method, with Powell's kernel errors."""
    return _run_r(_KERNEL, "quantreg", y, X)[0]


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


def statsmodels(y: np.ndarray, X: np.ndarray, levels: np.ndarray = LEVELS) -> float:
    """The seconds for point estimates with kernel standard errors."""
    from statsmodels.regression.quantile_regression import QuantReg

    started = time.perf_counter()
    for tau in levels:
        QuantReg(y, np.c_[np.ones(len(y)), X]).fit(tau)
    return time.perf_counter() - started
