"""Each row's share of the log likelihood, over the draws.

That share is ℓ_t = −η·w_t Σ_q [ρ(r_qt)/s_q + log s_q]. The row's influence on the posterior mean of
φ is g_t = Cov(φ, ℓ_t), the derivative of that mean with respect to the row's weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jqvp.arrays import namespace
from jqvp.inference.jackknife import Influences

_CACHED = 2**15  # numbers in the innermost array, which should stay in a core's own cache
FEWEST_DRAWS = 4
_RESIDUALS = 2**23  # the most that are worth computing one by one
_NEAR = 5  # in posterior standard deviations, the residuals whose sign is in doubt


@dataclass(frozen=True)
class Likelihood:
    """One fit's data and draws, in the units that the sampler saw."""

    y: np.ndarray  # (T,)
    X: np.ndarray  # (T, K)
    weights: np.ndarray  # (T,)
    counts: np.ndarray  # (T,), the observations that each row stands for
    levels: np.ndarray  # (Q,)
    learning_rate: float
    alpha: np.ndarray  # (chain, draw, Q)
    beta: np.ndarray  # (chain, draw, Q, K)
    scale: np.ndarray  # (chain, draw, Q)

    def expansion(self) -> "Expansion":
        return Expansion(self)


def influences(fit: Likelihood, quantity: np.ndarray) -> Influences:
    """The rows' influences on the mean of a quantity (chain, draw, Q, P).

    ℓ is worked out draw by draw if that is cheap, and is otherwise linearised.
    """
    chains, length, levels = fit.alpha.shape
    require_draws(chains * length)
    cheap = len(fit.y) * chains * length * max(levels, 4) <= _RESIDUALS
    quantity = np.asarray(quantity, float)
    if cheap and type(fit) is Likelihood:
        return DrawByDraw(_log_likelihood(fit), quantity)
    return _Linearised(fit, quantity)


def require_draws(count: int) -> None:
    if count < FEWEST_DRAWS:
        raise ValueError("Calibrated intervals need more draws. Get them with fit.extend(1000).")


def independent_runs(draws: Any) -> np.ndarray:
    """Cut the chains (chain, draw, ...) into at least four runs, where they are long enough."""
    chains, length = draws.shape[:2]
    pieces = max(1, min(-(-4 // chains), length // 2))
    length //= pieces
    return draws[:, : pieces * length].reshape(chains * pieces, length, *draws.shape[2:])


def _lines_and_scales(fit: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """(run, draw, Q, 1 + K) and (run, draw, Q)."""
    lines = np.concatenate([fit.alpha[..., None], fit.beta], axis=-1, dtype=float)
    return independent_runs(lines), independent_runs(fit.scale).astype(float)


def _centred_runs(quantity: np.ndarray) -> np.ndarray:
    """(run, draw, ...), scaled so that a sum of products over a run's draws is a covariance."""
    runs = independent_runs(quantity)
    return (runs - runs.mean(axis=(0, 1))) / runs.shape[1]


def _log_likelihood(fit: Likelihood) -> np.ndarray:
    """ℓ, (run, draw, T).

    With z_t = (y, 1, x) and c_q = (1, −α, −β)/2s, the loss ρ(r)/s is |c_q·z_t| + (2τ − 1)·c_q·z_t.
    """
    lines, scale = _lines_and_scales(fit)
    runs, lines, scale = len(scale), np.concatenate(lines), np.concatenate(scale)
    c = np.concatenate([np.ones_like(scale)[..., None], -lines], -1) / (2 * scale[..., None])
    c = np.ascontiguousarray(c.transpose(1, 2, 0))
    z = np.column_stack([fit.y, np.ones(len(fit.y)), fit.X])
    losses = z @ np.tensordot(2 * fit.levels - 1, c, 1) + np.log(scale).sum(axis=1)
    size = max(16, _CACHED // len(scale))
    for start in range(0, len(z), size):
        some, total = z[start : start + size], losses[start : start + size]
        residuals = np.empty_like(total)
        for line in c:
            np.matmul(some, line, out=residuals)
            total += np.abs(residuals, out=residuals)
    return (-fit.learning_rate * fit.weights * losses.T).reshape(runs, -1, len(z))


class DrawByDraw:
    """A row's scores are its centred ℓ in each draw. The arrays may be traced.

    Args:
        log_likelihood: ℓ, (run, draw, T), in the runs of `independent_runs`.
        quantity: (chain, draw, Q, P).
    """

    def __init__(self, log_likelihood: np.ndarray, quantity: np.ndarray) -> None:
        centred = log_likelihood - log_likelihood.mean(axis=(0, 1))
        self._values = centred.reshape(-1, centred.shape[2]).T
        self._quantity, self.width = _centred_runs(quantity), self._values.shape[1]

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self._values[rows]

    def of_scores(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        xp = namespace(scores)
        pairs = zip(xp.split(scores, len(self._quantity), axis=1), self._quantity, strict=True)
        return (xp.tensordot(own, run, 1) for own, run in pairs)

    def of_all_rows(self, scores: np.ndarray) -> np.ndarray:
        return namespace(scores).concatenate(list(self.of_scores(scores[None]))).mean(axis=0)


class _Linearised:
    """A row's scores are its mean loss and mean gradient at each level, so it meets no draw.

    While a residual keeps its sign, its loss is linear in the line's distance δ from the posterior
    mean. For the few rows near a line, Stein's lemma gives Cov(φ, ρ) = Cov(φ, δ)·E∇ρ all the same.
    Their curvature matters only in the sum over all rows.
    """

    def __init__(self, fit: Likelihood, quantity: np.ndarray) -> None:
        self._expansion = fit.expansion()
        features = self._expansion.features
        self._features, self.width = features - features.mean(axis=(0, 1)), features.shape[-1]
        self._quantity = _centred_runs(quantity)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self._expansion.of_rows(rows)

    def of_scores(self, scores: np.ndarray) -> Iterator[np.ndarray]:
        for features, run in zip(self._features, self._quantity, strict=True):
            flat = np.linalg.multi_dot([scores, features.T, run.reshape(len(run), -1)])
            yield flat.reshape(len(scores), *run.shape[1:])

    def of_all_rows(self, scores: np.ndarray) -> np.ndarray:
        total = self._expansion.total()
        return np.einsum("rd,rdqp->qp", total - total.mean(), self._quantity) / len(total)


class Moments(NamedTuple):
    """What the expansion needs of some rows."""

    x: np.ndarray  # (rows, 1 + K)
    power: np.ndarray  # (rows,)
    scores: np.ndarray  # (rows, Q), Eρ′
    losses: np.ndarray  # (rows, Q), Eρ
    powers: np.ndarray  # (rows, n), on each of the `log_scales`
    near: list[tuple[np.ndarray, np.ndarray]]  # each level's near rows, and their Eρ″


class Expansion:
    """One fit's ℓ about the posterior mean: linear in δ/s, 1/s and log s."""

    def __init__(self, fit: Likelihood) -> None:
        lines, self.scale = _lines_and_scales(fit)
        self.fit, self.mean = fit, lines.mean(axis=(0, 1))
        self.deviations = lines - self.mean
        by_level = np.concatenate(self.deviations).swapaxes(0, 1)
        self.covariance = by_level.mT @ by_level / by_level.shape[1]
        self.widest = np.sqrt(np.linalg.eigvalsh(self.covariance)[:, -1])
        slopes = (self.deviations / self.scale[..., None]).reshape(*self.scale.shape[:2], -1)
        self.features = np.concatenate([slopes, -1 / self.scale, -self.log_scales()], axis=-1)

    def log_scales(self) -> np.ndarray:
        """A row counts alike at all levels, so their sum will do."""
        return np.log(self.scale).sum(axis=-1, keepdims=True)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        x, weights, scores, losses, powers, _ = self.moments(rows)
        numbers = np.empty((len(rows), self.features.shape[-1]))
        gradients = numbers[:, : self.mean.size].reshape(len(rows), *self.mean.shape)
        np.einsum("tq,ti->tqi", scores, weights[:, None] * x, out=gradients)
        numbers[:, self.mean.size :] = np.column_stack([weights[:, None] * losses, powers])
        return numbers

    def total(self) -> np.ndarray:
        """Σ_t ℓ_t in each draw, to second order."""
        sums, curvature = np.zeros(self.features.shape[-1]), np.zeros_like(self.covariance)
        count, size = len(self.fit.y), 4 * _CACHED // len(self.mean)
        for rows in np.array_split(np.arange(count), 1 + count // size):
            x, weights, scores, losses, powers, near = self.moments(rows)
            sums += np.r_[((scores.T * weights) @ x).ravel(), weights @ losses, powers.sum(0)]
            for level, (some, density) in enumerate(near):
                curvature[level] += (x[some].T * (weights[some] * density)) @ x[some]
        by_level = self.deviations.swapaxes(1, 2)
        squares = ((by_level @ curvature) * by_level).sum(axis=-1).swapaxes(1, 2)
        squares -= (curvature * self.covariance).sum(axis=(1, 2))
        return self.features @ sums - (squares / (2 * self.scale)).sum(axis=-1)

    def moments(self, rows: np.ndarray) -> Moments:
        from scipy.special import ndtr

        fit, near = self.fit, []
        x = np.column_stack([np.ones(len(rows)), fit.X[rows]])
        residuals = fit.y[rows] - self.mean @ x.T
        scores = fit.levels[:, None] - (residuals < 0)
        losses = residuals * scores
        reach = _NEAR * np.sqrt(np.einsum("ti,ti->t", x, x))
        for level, covariance in enumerate(self.covariance):
            some = np.flatnonzero(np.abs(residuals[level]) < self.widest[level] * reach)
            r, close = residuals[level, some], x[some]
            sd = np.sqrt(np.maximum(np.einsum("ti,ti->t", close @ covariance, close), 1e-200))
            density = np.exp(-0.5 * (r / sd) ** 2) / (np.sqrt(2 * np.pi) * sd)
            scores[level, some] = score = fit.levels[level] - ndtr(-r / sd)
            losses[level, some] = r * score + sd**2 * density
            near.append((some, density))
        power = fit.learning_rate * fit.weights[rows]
        return Moments(x, power, scores.T, losses.T, power[:, None], near)
