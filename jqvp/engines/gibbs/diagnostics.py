"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

They give ArviZ's values. They are written here, for all coefficients at once, because the driver
needs them before its first answer: importing ArviZ or compiling BlackJAX's versions takes longer
than a small fit. `diagnose` and `suspects` take traced draws too.
"""

from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqvp.arrays import namespace
from jqvp.engines.cores import core_count, threads

if TYPE_CHECKING:
    from jqvp.data.scaling import Scaling

R_HAT_LIMIT = 1.01
ESS_TARGET = 400

_FEWEST_DRAWS = 4
_BLOCK_VALUES = 2**16
_SUSPECTS = 8


class Diagnostics(NamedTuple):
    """R-hat and bulk ESS of each quantity. Both are NaN if there are too few draws to tell."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray

    @property
    def converged(self) -> Any:
        met = (self.r_hat <= R_HAT_LIMIT).all() & (self.ess_bulk >= ESS_TARGET).all()
        return bool(met) if namespace(met) is np else met


@lru_cache(maxsize=8)
def _normal_scores(count: int) -> np.ndarray:
    """The score of each rank, at half steps so that ties can share their mean rank."""
    quantile = NormalDist().inv_cdf
    lower = [quantile((half / 2 + 5 / 8) / (count + 1 / 4)) for half in range(count)]
    return np.concatenate([lower, -np.array(lower[-2::-1])])


def _sort(rows: np.ndarray, kind: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row in order, and where in the flattened array its values came from."""
    origin = np.argsort(rows, axis=1, kind=kind) + rows.shape[1] * np.arange(len(rows))[:, None]
    return rows.ravel()[origin], origin


def _rank_normalise(ordered: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The normal scores of sorted rows, put back where the values came from."""
    count = ordered.shape[1]
    rises = ordered[:, 1:] != ordered[:, :-1]
    result = np.empty(ordered.size)
    result[origin] = _normal_scores(count)[::2]
    for tied in np.flatnonzero(~rises.all(1)):
        edges = np.concatenate([[0], np.flatnonzero(rises[tied]) + 1, [count]])
        scores = _normal_scores(count)[edges[:-1] + edges[1:] - 1]
        result[origin[tied]] = np.repeat(scores, np.diff(edges))
    return result


def _traced_scores(rows: Any) -> tuple[Any, Any]:
    """The normal scores of each row, with ties ranked in the order that they came; its median."""
    count = rows.shape[1]
    if jax.enable_x64.value:  # A CPU sorts whole numbers four times as fast as pairs.
        bits = (rows - rows[:, :1]).astype("float32").view("int32")
        keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype("int64") << 32
        order = jnp.sort(keys | jnp.arange(count), stable=False).astype("int32")
    else:
        order = jnp.argsort(rows)
    scores = _normal_scores(count)[::2].astype(rows.dtype)
    placed = jax.vmap(lambda at: jnp.zeros_like(scores).at[at].set(scores, unique_indices=True))
    middle = jnp.take_along_axis(rows, order[:, count // 2 - 1 : count // 2 + 1], 1)
    return placed(order), middle.mean(1, keepdims=True)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    length = halves.shape[2]
    between = halves.mean(2).var(1, ddof=1) / halves.var(2, ddof=1).mean(1)
    return namespace(halves).sqrt((length - 1) / length + between)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence over the chains' pooled autocorrelations."""
    xp, (_, chains, length) = namespace(halves), halves.shape
    means = halves.mean(2, keepdims=True)
    size = min(base << max(0, int(np.ceil(np.log2(2 * length / base)))) for base in (2, 3, 5))
    spectrum = xp.fft.rfft(halves - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = xp.fft.irfft(power, size)[:, :length] / length
    pooled = covariance[:, :1] + means.var(1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled
    correlation = xp.where(np.arange(length) == 0, 1, correlation)
    count = max(1, (length - 1) // 2)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    monotone = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, 1)
    stop = xp.minimum((monotone > 0).sum(1), count - 1)
    kept = monotone * (np.arange(count) < stop[:, None])
    rows = np.arange(len(even))
    last = xp.where((pairs[rows, stop] >= 0) | (even[rows, stop] > 0), even[rows, stop], 0)
    total = chains * length
    return total / xp.maximum(2 * kept.sum(1) - 1 + last, 1 / np.log10(total))


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[2] // 2
    return namespace(chains).concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)


def _for_each(
    statistics: Callable[[np.ndarray], list], count: int, draws: np.ndarray
) -> np.ndarray:
    """Apply `statistics` to cache-sized blocks of (quantity, chain, draw), on every core."""
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, int(np.prod(shape)))
    results = np.full((count, flat.shape[2]), np.nan)
    width = max(1, _BLOCK_VALUES // max(1, chains * length))

    def fill(start: int) -> None:
        block = flat[:, :, start : start + width].transpose(2, 0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            results[:, start : start + width] = statistics(np.array(block, float, order="C"))

    if length >= _FEWEST_DRAWS:
        with threads(core_count()) as pool:
            list(pool.map(fill, range(0, flat.shape[2], width)))
    return results.reshape(count, *shape)


def diagnose(draws: np.ndarray) -> Diagnostics:
    """R-hat and bulk ESS for draws of shape (chain, draw, ...)."""

    def statistics(chains: np.ndarray) -> list:
        halves = _split(chains)
        ordered, origin = _sort(halves.reshape(len(halves), -1))
        bulk = _rank_normalise(ordered, origin).reshape(halves.shape)
        middle = ordered.shape[1] // 2
        median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
        # These distances fall and then rise, so a stable sort has just two runs to merge.
        distances, place = _sort(abs(ordered - median[:, None]), "stable")
        folded = _rank_normalise(distances, origin.ravel()[place]).reshape(halves.shape)
        return [np.maximum(_r_hat(bulk), _r_hat(folded)), _ess(bulk)]

    if namespace(draws) is not np:
        return _diagnose_traced(draws)
    return Diagnostics(*_for_each(statistics, 2, draws))


def _diagnose_traced(draws: Any) -> Diagnostics:
    chains, length, *shape = draws.shape
    if length < _FEWEST_DRAWS:
        return Diagnostics(*jnp.full((2, *shape), jnp.nan))
    halves = _split(draws.reshape(chains, length, -1).transpose(2, 0, 1))
    flat = halves.reshape(len(halves), -1)
    bulk, median = _traced_scores(flat)
    bulk, folded = (x.reshape(halves.shape) for x in (bulk, _traced_scores(abs(flat - median))[0]))
    r_hat = jnp.maximum(_r_hat(bulk), _r_hat(folded))
    return Diagnostics(r_hat.reshape(shape), _ess(bulk).reshape(shape))  # type: ignore[arg-type]


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles, for draws of shape (chain, draw, ...)."""

    def statistics(chains: np.ndarray) -> list:
        cuts = np.quantile(np.sort(chains.reshape(len(chains), -1)), [0.05, 0.95], axis=1)
        below = (_split(chains <= cut[:, None, None]).astype(float) for cut in cuts)
        return [np.minimum(*map(_ess, below))]

    return _for_each(statistics, 1, draws)[0]


def suspects(draws: np.ndarray) -> np.ndarray:
    """The draws of the few quantities whose plain split R-hat is worst."""
    chains, length = draws.shape[:2]
    flat, half = draws.reshape(chains, length, -1), length // 2
    if length < _FEWEST_DRAWS:
        return flat
    halves = flat[:, : 2 * half].reshape(2 * chains, half, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        disagreement = halves.mean(1).var(0) / halves[:, :: 1 + half // 64].var((0, 1))
    return flat[..., disagreement.argsort()[-_SUSPECTS:]]


def coefficients(draws: dict[str, np.ndarray], scaling: "Scaling") -> np.ndarray:
    """The coefficients that users see, (chain, draw, Q, 1 + K) with the intercept first."""
    values = np.empty((*draws["alpha"].shape, 1 + draws["beta"].shape[-1]))
    for chain, alpha, beta in zip(values, draws["alpha"], draws["beta"], strict=True):
        chain[..., 0], chain[..., 1:] = scaling.coefficients(alpha, beta)
    return values
