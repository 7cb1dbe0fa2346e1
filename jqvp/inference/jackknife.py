"""The infinitesimal jackknife, for any quantity.

The working likelihood counts each row once for every level, so the posterior is too narrow. The
variance of a posterior mean over repeated samples is Σ_t (g_t − ḡ)² instead, where g_t is the
influence of row t. Clusters sum g first, and Newey–West takes its moving sums.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jqvp.arrays import namespace
from jqvp.inference.dependence import Dependence, Units
from jqvp.inference.influence import Likelihood, LogLikelihood, independent_runs, log_likelihood


class Parts(NamedTuple):
    """The parts of a calibrated variance: covariances (G, M, M), or variances of any shape.

    Attributes:
        sampling: The jackknife's.
        bias: Products of Σ_t g_t. That sum is how far the estimate would move if the data counted
            for more against the prior, so it measures the bias of shrinkage.
        posterior: Those of the draws, which serve as a floor.
    """

    sampling: np.ndarray
    bias: np.ndarray
    posterior: np.ndarray

    def along(self, combinations: np.ndarray) -> "Parts":
        """The variances (n, G) of combinations (n, M) of each group."""

        def variances(part: np.ndarray) -> np.ndarray:
            if namespace(part) is not np:  # a loop would compile slowly
                return ((combinations @ part) * combinations).sum(axis=2).T
            return np.stack([((combinations @ c) * combinations).sum(axis=1) for c in part], 1)

        return Parts(*map(variances, self))

    def se(self, inflation: np.ndarray | float = 1.0) -> np.ndarray:
        """Put variances together, with a factor on the jackknife's."""
        xp = namespace(self.sampling)
        variance = xp.maximum(inflation * self.sampling, xp.maximum(self.posterior, 0))
        return xp.sqrt(variance + xp.maximum(self.bias, 0))


class Jackknife:
    """The rows of some fits, summed into units once, so that no quantity needs to visit them.

    The fits have the same rows, chains and number of draws.
    """

    def __init__(self, fits: Sequence[Likelihood], dependence: Dependence) -> None:
        require_draws(fits[0].alpha[..., 0].size)
        self._likelihood: LogLikelihood = log_likelihood(fits)
        self._counts = fits[0].counts
        self._sum = np.zeros(self._likelihood.width)
        self._units = [(part.sign, self._centred(part)) for part in dependence.parts]

    @classmethod
    def of_independent_rows(cls, log_likelihood: Any) -> "Jackknife":
        """From each row's ℓ in each draw, (chain, draw, T), which may be traced."""
        made, likelihood = cls.__new__(cls), _AtHand(log_likelihood)
        made._likelihood, made._sum = likelihood, likelihood.values.sum(axis=0)
        made._units = [(1, likelihood.values - made._sum / len(likelihood.values))]
        return made

    def covariances(self, draws: np.ndarray) -> Parts:
        """The parts along the last axis of any function (chain, draw, G, M) of the draws."""
        shape = (-1, *draws.shape[2:])

        def products(by_run: Iterable[np.ndarray]) -> np.ndarray:
            return _products_across_runs(g.reshape(shape) for g in by_run)

        quantity = _centred_runs(draws)
        sampling = [sign * products(self._by_run(units, quantity)) for sign, units in self._units]
        centred = _centred(draws).reshape(shape)
        return Parts(
            sum(sampling[1:], sampling[0]),
            products(self._totals(quantity)),
            _gram(centred) / (len(centred) - 1),
        )

    def variances(self, draws: np.ndarray) -> Parts:
        """The parts for each element of (chain, draw, ...)."""
        found = self.covariances(draws.reshape(*draws.shape[:2], -1, 1))
        return Parts(*(part.reshape(draws.shape[2:]) for part in found))

    def influences(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The influences (n, ...) on (chain, draw, ...) of each way's centred units, and Σ_t g_t.

        Squares of these keep the Monte Carlo noise that `covariances` takes out.
        """
        quantity, shape = _centred_runs(draws), draws.shape[2:]
        ways = [sum(self._by_run(units, quantity)) for sign, units in self._units if sign > 0]
        total = self._totals(quantity).mean(axis=0).reshape(shape)
        return np.concatenate(ways).reshape(-1, *shape) / len(quantity), total

    def _by_run(self, units: np.ndarray, quantity: np.ndarray) -> Iterator[np.ndarray]:
        return (self._likelihood.times(units, run, part) for run, part in enumerate(quantity))

    def _totals(self, quantity: np.ndarray) -> np.ndarray:
        if (total := self._likelihood.total) is None:
            return namespace(quantity).concatenate(list(self._by_run(self._sum[None], quantity)))
        return np.einsum("rd,rdp->rp", total - total.mean(), quantity)

    def _centred(self, part: Units) -> np.ndarray:
        """Units that have the same products as those of the centred rows."""
        self._sum[:] = 0

        # The rows' counts are summed too, so that one visit to each row is enough.
        def of_rows(rows: np.ndarray) -> np.ndarray:
            numbers = self._likelihood.of_rows(rows)
            self._sum += numbers.sum(axis=0)
            return np.column_stack([numbers, self._counts[rows]])

        units = _compressed(part.blocks(of_rows, self._counts, 1 + len(self._sum)))
        return units[:, :-1] - np.outer(units[:, -1], self._sum / self._counts.sum())


class _AtHand:
    """A `LogLikelihood` whose numbers for each row are its ℓ in every draw."""

    total: np.ndarray | None = None

    def __init__(self, log_likelihood: np.ndarray) -> None:
        runs = _centred(independent_runs(log_likelihood))
        self.values, self._length = runs.reshape(-1, runs.shape[2]).T, runs.shape[1]
        self.width = self.values.shape[1]

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.values[rows]

    def times(self, units: np.ndarray, run: int, quantity: np.ndarray) -> np.ndarray:
        return units[:, run * self._length : (run + 1) * self._length] @ quantity


def require_draws(count: int) -> None:
    if count < 4:
        raise ValueError("Calibrated intervals need more draws. Get them with fit.extend(1000).")


def _centred(draws: np.ndarray) -> np.ndarray:
    """NumPy's go to float64. JAX's keep their type, which was chosen for the device."""
    return draws - draws.mean(axis=(0, 1), dtype=float if namespace(draws) is np else None)


def _centred_runs(draws: np.ndarray) -> np.ndarray:
    """(run, draw, P), scaled so that a sum over a run's draws is a mean."""
    runs = independent_runs(draws.reshape(*draws.shape[:2], -1))
    return _centred(runs) / runs.shape[1]


def _compressed(blocks: Iterator[np.ndarray]) -> np.ndarray:
    """The blocks stacked or, if that is far longer than wide, a root of their products."""
    held: list[np.ndarray] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) > 4 * block.shape[1]:
            products = sum(b.T @ b for b in held) + sum(b.T @ b for b in blocks)
            norms = np.sqrt(np.maximum(np.diagonal(products), 1e-300))
            values, vectors = np.linalg.eigh(products / norms / norms[:, None])
            return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * norms
    return np.concatenate(held)


def _gram(values: np.ndarray) -> np.ndarray:
    """Sum outer products of the last axis over the first: (n, G, M) gives (G, M, M)."""
    if values.shape[-1] == 1:
        return namespace(values).einsum("ngi,ngj->gij", values, values)
    return values.transpose(1, 2, 0) @ values.transpose(1, 0, 2)


def _products_across_runs(by_run: Iterator[np.ndarray]) -> np.ndarray:
    """`_gram`, averaged over pairs of different runs.

    A run's Monte Carlo error would inflate its own square, but cancels against another run's.
    """
    total = next(by_run)
    own, runs = _gram(total), 1
    for values in by_run:
        total, own, runs = total + values, own + _gram(values), runs + 1
    return (_gram(total) - own) / (runs * (runs - 1))
