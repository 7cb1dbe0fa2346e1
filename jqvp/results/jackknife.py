"""Calibrated standard errors, for any quantity, by the infinitesimal jackknife.

The working likelihood counts each row once for every level, so the posterior is too narrow. The
variance of a posterior mean over repeated samples is Σ_t (g_t − ḡ)² instead, where g_t is the
influence of row t. Clusters sum g first, and Newey–West takes its moving sums.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jqvp.errors import warn
from jqvp.inputs import arguments
from jqvp.results.influence import Likelihood, row_influences

_FEWEST_UNITS = 4
_FEW_UNITS = 15


@dataclass(frozen=True)
class Spread:
    """The parts of a calibrated variance, for G groups of M quantities.

    Attributes:
        sampling: The jackknife's covariances, (G, M, M).
        inflation: (G,). A variance that rests on few units is noisy, and too small because the fit
            leans towards them. Each costs about c = Σu⁴/(Σu²)², for the units' influences u.
        bias: Products of Σ_t g_t, (G, M, M). That sum is how far the estimate would move if the
            data counted for more against the prior, so it measures the pull of shrinkage.
        posterior: The raw covariances, (G, M, M), which serve as a floor.
    """

    sampling: np.ndarray
    inflation: np.ndarray
    bias: np.ndarray
    posterior: np.ndarray

    def se(self, combinations: np.ndarray) -> np.ndarray:
        """The calibrated se (n, G) of n linear combinations (n, M) of each group."""
        sampling, bias, posterior = (
            np.stack([((combinations @ matrix) * combinations).sum(axis=1) for matrix in part], 1)
            for part in (self.sampling, self.bias, self.posterior)
        )
        variance = np.maximum(self.inflation * sampling, np.maximum(posterior, 0))
        return np.sqrt(variance + np.maximum(bias, 0))


def calibrated_se(
    draws: np.ndarray,
    likelihoods: Sequence[Likelihood],
    *,
    clusters: np.ndarray | None = None,
    hac_lags: int | None = None,
) -> np.ndarray:
    """The calibrated standard error of the posterior mean of each quantity.

    Args:
        draws: (chain, draw, ...), any function of the draws of the fits.
        likelihoods: One for each fit, on the same rows, with the same chains and draws as `draws`.
        clusters: An integer code for each row. Rows of one cluster may be dependent.
        hac_lags: Rows up to this far apart may be dependent.

    Returns:
        An array of the shape of one draw.
    """
    groups = draws.reshape(*draws.shape[:2], -1, 1)
    found = spread(groups, likelihoods, clusters=clusters, hac_lags=hac_lags)
    return found.se(np.ones((1, 1))).reshape(draws.shape[2:])


def spread(
    draws: np.ndarray,
    likelihoods: Sequence[Likelihood],
    *,
    clusters: np.ndarray | None = None,
    hac_lags: int | None = None,
) -> Spread:
    """As `calibrated_se`, but with covariances along the last axis of (chain, draw, G, M)."""
    chains, length, n_groups, size = draws.shape
    weights, counts_rows = likelihoods[0].weights, likelihoods[0].counts_rows
    if chains * length < 4:
        raise ValueError("Calibrated intervals need more draws. Get them with fit.extend(1000).")
    if any(part.alpha.shape[:2] != (chains, length) for part in likelihoods):
        raise ValueError("The quantity and each likelihood must have the same chains and draws.")
    counts = weights if counts_rows else (weights > 0).astype(float)
    n_units = _count_units(counts, counts_rows, clusters, hac_lags)

    # The last column of each block is the rows' counts. Summed like g, it lets g be centred at the
    # end, so that the rows are visited once.
    order = np.arange(len(counts)) if clusters is None else np.argsort(clusters, kind="stable")
    influences = row_influences(draws.reshape(chains, length, -1), likelihoods, order)
    blocks: Iterator[np.ndarray] = (
        np.column_stack([g.reshape(len(rows), -1), counts[rows]]) for rows, g in influences
    )
    if clusters is not None:
        blocks = _cluster_sums(blocks, clusters[order])
    elif hac_lags:
        blocks = _moving_sums(blocks, hac_lags)

    def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        shape = (len(left), -1, n_groups, size)
        return _products_across_runs(left[:, :-1].reshape(shape), right[:, :-1].reshape(shape))

    squares: Any = 0.0
    total = by_count = second = fourth = squares
    for block in filter(len, blocks):
        # A row of frequency w stands for w units, and moving sums show each unit lags + 1 times.
        times = np.full(len(block), 1 / (1 + (hac_lags or 0)))
        units = block
        if counts_rows and clusters is None:
            times = block[:, -1]
            units = block / np.where(times > 0, times, 1)[:, None]
        repeated = times[:, None] * units
        squares += products(units, repeated)
        total += repeated.sum(axis=0)
        by_count += units[:, -1] @ repeated
        pulls = units[:, :-1].reshape(len(units), -1, n_groups * size).mean(axis=1) ** 2
        second += times @ pulls
        fourth += times @ pulls**2
    mean = total[None] / total[-1]
    mixed = products(mean, by_count[None])
    squares += by_count[-1] * products(mean, mean) - mixed - mixed.mT

    concentration = (fourth / np.where(second > 0, second, 1) ** 2).reshape(n_groups, size)
    centred = (draws - draws.mean(axis=(0, 1), dtype=float)).reshape(-1, n_groups, size)
    return Spread(
        sampling=squares,
        inflation=(1 + 2 * concentration.mean(axis=1)) * n_units / (n_units - 1),
        bias=products(total[None], total[None]),
        posterior=_gram(centred, centred) / (len(centred) - 1),
    )


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum outer products of the last axis over the first: (n, G, M) twice gives (G, M, M)."""
    if left.shape[-1] == 1:
        return np.einsum("ngi,ngj->gij", left, right)
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


def _products_across_runs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`_gram` for (n, run, G, M), averaged over pairs of different runs.

    A run's Monte Carlo error would inflate its own square, but cancels against another run's.
    """
    runs = left.shape[1]
    every_pair = _gram(left.sum(axis=1), right.sum(axis=1))
    own = sum(_gram(left[:, run], right[:, run]) for run in range(runs))
    return (every_pair - own) / (runs * (runs - 1))


def _cluster_sums(blocks: Iterable[np.ndarray], sorted_codes: np.ndarray) -> Iterator[np.ndarray]:
    closes = np.r_[sorted_codes[1:] != sorted_codes[:-1], True]
    start, open_sum = 0, np.zeros(())
    for block in blocks:
        running = np.cumsum(block, axis=0) + open_sum
        at_close = running[closes[start : start + len(block)]]
        open_sum = running[-1] - (at_close[-1] if len(at_close) else 0)
        start += len(block)
        yield np.diff(at_close, axis=0, prepend=0)


def _moving_sums(blocks: Iterable[np.ndarray], lags: int) -> Iterator[np.ndarray]:
    """Sums over each window of lags + 1 rows. Their squares weigh pairs as Bartlett's kernel."""
    running = np.zeros((lags + 1, 1))
    for block in blocks:
        before = np.broadcast_to(running[-lags - 1 :], (lags + 1, block.shape[1]))
        running = np.concatenate([before, before[-1] + np.cumsum(block, axis=0)])
        yield (running[lags + 1 :] - running[: -lags - 1])
    yield (running[-1] - running[-lags - 1 : -1])


def _count_units(
    counts: np.ndarray, counts_rows: bool, clusters: np.ndarray | None, hac_lags: int | None
) -> float:
    """Check the form of dependence, and count the independent units that it leaves."""
    if clusters is not None and hac_lags is not None:
        raise ValueError("Give cluster= for groups or hac_lags= for a time series, not both.")
    if clusters is not None:
        units = float(len(np.unique(clusters[counts > 0])))
        what, remedy = f"{units:.0f} clusters", "Cluster at a finer level"
    elif hac_lags is None or arguments.count("hac_lags", hac_lags, 0) == 0:
        return float(counts.sum())
    elif counts_rows:
        raise ValueError(
            "hac_lags needs one row for each date, but this fit has frequency weights. "
            "Fit the repeated rows instead."
        )
    else:
        units = counts.sum() / (hac_lags + 1)
        what, remedy = f"{hac_lags} lags in {counts.sum():.0f} rows", "Use fewer lags"
    if units < _FEWEST_UNITS:
        raise ValueError(f"A standard error cannot be estimated from {what}. {remedy}.")
    if units < _FEW_UNITS:
        warn(f"Intervals from only {what} are rough, and may be too narrow. {remedy} if you can.")
    return units
