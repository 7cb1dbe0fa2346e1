"""The covariance V of all the coefficients. Every standard error is √(J V J'), for a Jacobian J.

    V = C + (S − C)₊ + bb'

S is the jackknife's sampling covariance, corrected for leverage and smoothed across the levels. C
is the posterior's, which holds up the coefficients that the prior has all but fixed. b is the bias
of shrinkage. `regularised`, `Covariance.of_lines` and `student` take traced arrays too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jqvp.arrays import namespace, positive
from jqvp.caching import cached
from jqvp.data.scaling import Scaling
from jqvp.inference.effective_size import EffectiveSize
from jqvp.inference.jackknife import gram
from jqvp.inference.smoothing import Smoother, outer

# With fewer units than this, the variance rests mostly on the normal reference, which is not noisy.
_LEAST_FREEDOM = 3.0
# Where the units are fewer than the coefficients, the posterior correlates the levels instead. It
# joins them with this share of its variance, in at least so many of its draws.
_POSTERIOR_SHARE, _POSTERIOR_DRAWS = 0.03, 200


class Errors(NamedTuple):
    """Standard errors, and Satterthwaite's degrees of freedom for each."""

    se: np.ndarray
    freedom: np.ndarray | float


@dataclass(frozen=True, eq=False)
class Covariance:
    """V, in the coordinates of `EffectiveSize`. Its methods are in the user's units.

    Attributes:
        blocks: (Q, 1 + K, 1 + K), the parts of V within each level, which most questions need.
        freedom: (Q, 1 + K), the degrees of freedom of each coordinate's variance.
        basis: That of `EffectiveSize`.
        scaling: The engine's units.
        whole: The `root`, or how to work it out. An older file with no data has none.
    """

    blocks: np.ndarray
    freedom: np.ndarray
    basis: np.ndarray
    scaling: Scaling
    whole: np.ndarray | Callable[[], np.ndarray] | None = None

    @cached
    def root(self) -> np.ndarray:
        """(n, Q, 1 + K), whose n outer products sum to the whole of V."""
        if self.whole is None:
            raise ValueError(
                "This needs the covariance between levels, which an earlier release left out of a "
                "file saved with include_data=False. Load a fit that was saved with its data."
            )
        return self.whole() if callable(self.whole) else self.whole

    def of_lines(self, combinations: Any) -> Errors:
        """(n, Q), for Jacobians (n, 1 + K) that apply to each level's line in turn."""
        J, blocks = self._in_coordinates(combinations), self.blocks
        xp = namespace(J)
        variances = xp.concatenate([((some @ blocks) * some).sum(axis=2).T for some in _pieces(J)])
        own = _diagonals(blocks)
        freedom = _ratio(J**2 @ own.T, J**2 @ (own / self.freedom).T)
        return Errors(xp.sqrt(xp.maximum(variances, 0)), freedom)

    def of_functions(self, jacobian: np.ndarray) -> Errors:
        """(n,), for Jacobians (n, Q, 1 + K) in all the coefficients."""
        J = self._in_coordinates(jacobian)
        parts = J**2 * np.einsum("nqi,nqi->qi", self.root, self.root)
        freedom = _ratio(parts.sum(axis=(1, 2)), (parts / self.freedom).sum(axis=(1, 2)))
        return Errors(np.linalg.norm(self.moves(jacobian), axis=0), freedom)

    def moves(self, jacobian: np.ndarray) -> np.ndarray:
        """A root (rows, n) of the covariance of those functions."""
        J, moves = self._in_coordinates(jacobian), np.zeros((len(self.root), len(jacobian)))
        for q in np.flatnonzero(J.any(axis=(0, 2))):
            moves += self.root[:, q] @ J[:, q].T
        return moves

    def root_of(self, combinations: np.ndarray) -> np.ndarray:
        """A root (rows, Q, n) of the covariance of combinations (n, 1 + K) at all the levels."""
        return self.root @ self._in_coordinates(combinations).T

    def directions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Normal draws (count, Q, 1 + K) with mean zero and the covariance V."""
        draws = np.tensordot(rng.standard_normal((count, len(self.root))), self.root, 1)
        return draws @ self._in_coordinates(np.eye(len(self.basis))).T

    def compressed_root(self) -> np.ndarray:
        """A root in no more rows than coefficients. None of them is then a unit's own."""
        triangle: Any = np.linalg.qr(self.root.reshape(len(self.root), -1), mode="r")
        return triangle.reshape(-1, *self.root.shape[1:])

    def _in_coordinates(self, combinations: np.ndarray) -> np.ndarray:
        scaled = self.scaling.combinations(combinations.reshape(-1, combinations.shape[-1]))
        return (scaled @ namespace(scaled).linalg.inv(self.basis).T).reshape(combinations.shape)


class Regularised(NamedTuple):
    """The parts of V within each level, in the coordinates of `EffectiveSize`.

    Attributes:
        blocks: (Q, 1 + K, 1 + K), of C + (S − C)₊, which is also S + (C − S)₊.
        held: Of that last part, which only the posterior holds up.
        shifts: (n, Q, 1 + K), of b and of any other error that all the rows share.
        size: What the coefficients rest on.
    """

    blocks: np.ndarray
    held: np.ndarray
    shifts: np.ndarray
    size: EffectiveSize

    def covariance(self, scaling: Scaling, whole: Any = None) -> Covariance:
        freedom = namespace(self.blocks).maximum(self.size.counts - 1, _LEAST_FREEDOM)
        return Covariance(self.blocks + gram(self.shifts), freedom, self.size.basis, scaling, whole)

    def root(self, units: np.ndarray, posterior: np.ndarray, pooled: bool) -> np.ndarray:
        """A root of V, given the units' influences and a root of C, both in the engine's units.

        Each is stretched until each level's products are right, and keeps its correlations between
        the levels. The posterior's say nothing unless the prior has `pooled` the levels, and the
        units then take its part too.
        """
        se = np.sqrt(positive(_diagonals(self.blocks)))
        units, posterior = (root @ self.size.basis / se for root in (units, posterior))
        step = max(1, len(posterior) // max(_POSTERIOR_DRAWS, 4 * len(self.size.basis)))
        units = np.concatenate([units, (_POSTERIOR_SHARE * step) ** 0.5 * posterior[::step]])
        parts = [(units, self.blocks)]
        if pooled:
            parts = [(units, self.blocks - self.held), (posterior, self.held)]
        roots = [_stretched(root, blocks / outer(se)) * se for root, blocks in parts]
        return np.concatenate([*roots, self.shifts])


def regularised(
    sampling: np.ndarray,
    posterior: np.ndarray,
    shifts: np.ndarray,
    size: EffectiveSize,
    smoother: Smoother,
) -> Regularised:
    """From each level's S and C (Q, 1 + K, 1 + K) and the `shifts`, all in the engine's units."""
    xp, basis = namespace(posterior), size.basis

    # A fit hides the share h of the noise of units with leverage h. So (1 + h)·S lacks the share
    # h², which the reference makes up: all of it, where a line passes through its only unit.
    h = xp.minimum(1 / size.counts, 1)
    sampling = basis.T @ sampling @ basis * outer(xp.sqrt(1 + h)) + size.reference * outer(h)

    floor = basis.T @ posterior @ basis
    se = xp.sqrt(positive(xp.maximum(_diagonals(sampling), _diagonals(floor))))
    # Two-way clusters can leave S indefinite.
    sampling = _power(smoother.covariances(sampling, se) / outer(se), 1)
    held = _power(floor / outer(se) - sampling, 1)
    return Regularised((sampling + held) * outer(se), held * outer(se), shifts @ basis, size)


def student(z: Any, freedom: Any) -> np.ndarray:
    """The quantile of Student's t at the level Φ(z), by Cornish and Fisher's expansion.

    From three degrees of freedom, and up to a 99% interval, it is right to within 1%.
    """
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term * (1 / freedom) ** power for power, term in enumerate(terms, 1))


def _stretched(root: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The root (n, Q, P), changed at each level so that its products are these."""
    stretch = _power(gram(root), -0.5) @ _power(blocks, 0.5)
    return (root.swapaxes(0, 1) @ stretch).swapaxes(0, 1)


def _pieces(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + 1024] for start in range(0, max(len(rows), 1), 1024)]


def _ratio(variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Degrees of freedom. A variance of zero is known exactly."""
    return namespace(variance).where(noise > 0, variance / positive(noise), np.inf)


def _power(blocks: np.ndarray, power: float) -> np.ndarray:
    """A power of the positive part of symmetric matrices (Q, P, P)."""
    xp = namespace(blocks)
    values, vectors = xp.linalg.eigh(blocks)
    kept = values > 100 * np.finfo(values.dtype).eps * abs(values).max(axis=1, keepdims=True)
    return (vectors * xp.where(kept, xp.where(kept, values, 1) ** power, 0)[:, None]) @ vectors.mT


def _diagonals(blocks: np.ndarray) -> np.ndarray:
    return blocks.diagonal(axis1=1, axis2=2)
