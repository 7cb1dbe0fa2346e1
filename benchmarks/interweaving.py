"""What interweaving does for the plain non-centred sweep, and for jqvp's.

    python benchmarks/interweaving.py    # about four minutes; writes results/interweaving.csv

The moves are those of `asis`, written again in NumPy for the plain sweep of baseline.py. Each
figure is bulk ESS in a thousand sweeps, from one chain, as a mean over chains with its error.
"""

import argparse
import time
import warnings
from itertools import islice, product
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jqvp
from jqvp.engines.gibbs.diagnostics import diagnose

Draws = dict[str, np.ndarray]


def steps(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=0)


def interweave(rng: np.random.Generator, *state: np.ndarray) -> None:
    """Hold β = β_0 + σz, and change its make-up: by site, by column, and against β_0."""
    beta0, sigma, z, common_precision, local, overall = state
    for first in (0, 1):
        before, after = np.vstack([0 * z[:1], z[:-1]]), np.vstack([z[1:], z[-2:-1]])
        sd = np.r_[np.full(len(z) - 1, 0.5**0.5), 1][:, None]
        factor = z / rng.normal((before + after) / 2, sd)
        taken = rng.random(z.shape) < abs(factor) * (local + 1) / (local + factor**2)
        factor = np.where(taken & (np.arange(len(z)) % 2 == first)[:, None], factor, 1)
        sigma *= factor
        z /= factor
        local /= factor**2

    a, b = (steps(z) ** 2).sum(0), (sigma**2 * local * overall).sum(0)
    mode, curvature = np.log(a / b) / 2, np.sqrt(a * b)
    new = rng.standard_normal(len(a)) / np.sqrt(curvature)  # log c², less its mode

    def excess(u: np.ndarray) -> np.ndarray:
        return curvature * (np.cosh(u) - u**2 / 2)

    taken = rng.standard_exponential(len(a)) > excess(new) - excess(mode)
    factor = np.exp(np.where(taken, mode + new, 0) / 2)
    sigma *= factor
    z /= factor

    slope = steps(1 / sigma)
    precision = common_precision[0] + (slope**2).sum(0)
    linear = (slope * steps(z)).sum(0) - beta0[0] * common_precision[0]
    shift = rng.normal(linear / precision, precision**-0.5)
    beta0 += shift
    z -= shift / sigma


def plain(design: int, interwoven: bool, seed: int, sweeps: int) -> Draws:
    parts: list[tuple[np.ndarray, np.ndarray]] = []

    def move(rng: np.random.Generator, *state: np.ndarray) -> None:
        if interwoven:
            interweave(rng, *state)
        parts.append((state[0][0].copy(), state[1].copy()))

    lines = [*islice(baseline.sweeps(*baseline.data(design), "noncentred", seed, move), sweeps)]
    beta0, sigma = map(np.array, zip(*parts, strict=True))
    found = {"lines": np.array(lines), "beta0": beta0, "sigma": sigma}
    return {name: draws[sweeps // 5 :] for name, draws in found.items()}


def tuned(design: int, interwoven: bool, seed: int, sweeps: int) -> Draws:
    options = {"chains": 1, "warmup": sweeps // 5, "draws": sweeps - sweeps // 5, "seed": seed}
    model = "asis" if interwoven else "noncentred"
    fit = jqvp.sample(*baseline.data(design), model=model, standardize=False, **options).posterior
    return {"lines": fit.draws[0], **{name: fit.run.draws[name][0] for name in ("beta0", "sigma")}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--sweeps", type=int, default=8000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jqvp.ConvergenceWarning)
    rows = []
    for design, sampler, interwoven in product((2, 5), (plain, tuned), (False, True)):
        sampler(design, interwoven, 0, 100)  # compiles
        for seed in range(arguments.chains):
            started = time.process_time()
            with threadpool_limits(1):
                draws = sampler(design, interwoven, seed, arguments.sweeps)
            row = {"design": design, "sweep": sampler.__name__, "interwoven": interwoven}
            row["ms"] = 1e3 * (time.process_time() - started) / arguments.sweeps
            draws["sigma"] = abs(draws["sigma"])  # its sign is not identified
            ess = {k: 1e3 * diagnose(x[None]).ess_bulk / len(x) for k, x in draws.items()}
            row |= {name: np.median(values) for name, values in ess.items()}
            row |= {"worst_line": ess["lines"].min(), "mean_slope": draws["lines"][..., 1:].mean()}
            rows.append(row | {"variation": draws["lines"][..., 1:].std(axis=1).mean()})
    table = pd.DataFrame(rows).groupby(["design", "sweep", "interwoven"]).agg(["mean", "sem"])
    table.columns = [name + "_error" * (kind == "sem") for name, kind in table.columns]
    table.to_csv(Path(__file__).parent / "results" / "interweaving.csv", float_format="%.4g")
    print(table.to_string())


if __name__ == "__main__":
    main()
