"""How far each row pulls a posterior mean: g_t = Cov(φ, ℓ_t) over the draws.

ℓ_t = −η·w_t Σ_q [ρ(r_qt)/s_q + log s_q] is the row's share of the log likelihood, and g_t is the
derivative of the posterior mean of φ with respect to that row's weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_CACHED = 2**16  # numbers in the innermost array, which should stay in a core's own cache
_BLOCK = 2**18  # numbers in an array for one block of rows
_RESIDUALS = 2**22  # residuals worth computing before the draws are thinned
_FEWEST_DRAWS = 32  # in each run, after thinning


@dataclass(frozen=True)
class Likelihood:
    """One fit's data and draws, in the units that the sampler saw."""

    y: np.ndarray  # (T,)
    X: np.ndarray  # (T, K)
    weights: np.ndarray  # (T,)
    counts_rows: bool  # whether the weights are frequencies
    levels: np.ndarray  # (Q,)
    learning_rate: float
    alpha: np.ndarray  # (chain, draw, Q)
    beta: np.ndarray  # (chain, draw, Q, K)
    scale: np.ndarray  # (chain, draw, Q)


def independent_runs(draws: np.ndarray) -> np.ndarray:
    """Cut the chains (chain, draw, ...) into at least four runs, where they are long enough."""
    chains, length = draws.shape[:2]
    pieces = max(1, min(-(-4 // chains), length // 2))
    length //= pieces
    return draws[:, : pieces * length].reshape(chains * pieces, length, *draws.shape[2:])


def row_influences(
    draws: np.ndarray, likelihoods: Sequence[Likelihood], order: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of row numbers, in the given order, with their g: (rows, run, P).

    Each run of the draws (chain, draw, P) gives its own estimate of g.
    """
    quantity = independent_runs(draws)
    quantity = quantity - quantity.mean(axis=(0, 1), dtype=float)
    parts = [_Influence(quantity, likelihood) for likelihood in likelihoods]
    size = max(16, _BLOCK // max(part.width for part in parts))
    for start in range(0, len(order), size):
        rows = order[start : start + size]
        influence = parts[0].of(rows)
        for part in parts[1:]:
            influence += part.of(rows)
        yield rows, influence


class _Influence:
    """g for one likelihood.

    With z_t = (y, 1, x) and c_q = (1, −α, −β)/2s, the loss ρ(r)/s is |c_q·z_t| + (2τ − 1)·c_q·z_t.
    Only the first term needs a residual for each draw, level and row.

    A long table gets those for a few draws only. While a residual keeps its sign, its loss is
    linear in c, so the other draws still count, through Cov(φ, c). Thinning then touches only the
    few rows that lie on a fitted line.
    """

    def __init__(self, quantity: np.ndarray, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        alpha, beta, scale = (
            independent_runs(part).astype(float, copy=False)
            for part in (likelihood.alpha, likelihood.beta, likelihood.scale)
        )
        lines = np.concatenate([np.ones_like(alpha)[..., None], -alpha[..., None], -beta], axis=-1)
        lines /= 2 * scale[..., None]
        log_scale = np.log(scale).sum(axis=-1)
        runs, length, n_levels, n_columns = lines.shape
        n_rows = len(likelihood.y)
        affordable = max(_FEWEST_DRAWS, _RESIDUALS // (n_rows * n_levels * runs))
        step = max(1, length // affordable) if n_rows > n_levels * n_columns else 1

        self.tilt = 2 * likelihood.levels - 1
        self.mean_lines = lines.mean(axis=(0, 1))
        self.quantity = quantity[:, ::step] / quantity[:, ::step].shape[1]
        kept = lines[:, ::step].reshape(-1, n_levels, n_columns)
        self.lines = np.ascontiguousarray(kept.transpose(1, 2, 0))
        self.linear = np.tensordot(self.tilt, self.lines, 1)
        self.log_scale = log_scale[:, ::step].ravel()
        self.width = max(len(kept), runs * quantity.shape[-1], n_levels * n_columns)
        self.skipped = None
        if step > 1:
            features = np.concatenate([lines.reshape(runs, length, -1), log_scale[..., None]], -1)
            thinned = features[:, ::step]
            in_all = (features - features.mean(axis=(0, 1))).mT @ quantity / length
            self.skipped = in_all - (thinned - thinned.mean(axis=(0, 1))).mT @ self.quantity

    def of(self, rows: np.ndarray) -> np.ndarray:
        data = self.likelihood
        ones = np.ones(len(rows))
        z = np.column_stack([data.y[rows], ones, data.X[rows]]).astype(float, copy=False)
        losses = self._losses(z)
        losses -= losses.mean(axis=1, keepdims=True)
        by_run = losses.reshape(len(z), len(self.quantity), -1).swapaxes(0, 1)
        influence = by_run @ self.quantity
        if self.skipped is not None:
            slopes = np.sign(z @ self.mean_lines.T) + self.tilt
            gradient = (slopes[:, :, None] * z[:, None, :]).reshape(len(z), -1)
            influence += np.column_stack([gradient, ones]) @ self.skipped
        influence *= -data.learning_rate * data.weights[rows, None]
        return influence.swapaxes(0, 1)

    def _losses(self, z: np.ndarray) -> np.ndarray:
        """Σ_q [ρ(r)/s + log s], (rows, draws)."""
        losses = z @ self.linear + self.log_scale
        size = max(16, _CACHED // 2 // losses.shape[1])
        for start in range(0, len(z), size):
            some, total = z[start : start + size], losses[start : start + size]
            residuals = np.empty_like(total)
            for line in self.lines:
                np.matmul(some, line, out=residuals)
                total += np.abs(residuals, out=residuals)
        return losses
