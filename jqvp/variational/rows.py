"""The pinball loss, averaged over a Gaussian posterior of the lines.

A row's fitted value has a standard deviation σ at each level. With u = residual/σ, its mean loss is
residual·ψ + σφ(u), its score is ψ = τ − Φ(−u), and its curvature φ(u)/σ. Only the *near* pairs of a
level and a row need those; for the others the sign of the residual is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jqvp.parallel import side_by_side
from jqvp.variational.gaussian import Gaussian
from jqvp.variational.products import Selection, choose_products

Rates = Callable[[np.ndarray], np.ndarray]  # from each level's mean loss to its mean of 1/scale
Near = tuple[np.ndarray, np.ndarray]  # the places of a block's near pairs, and their σ

_MOST_LEVERAGE = 0.75
_PAIRS = 2**17  # in a block, so that it stays in the cache


def density(u: np.ndarray) -> np.ndarray:
    """The standard normal's."""
    return np.exp(-0.5 * np.minimum(u * u, 1000)) * (2 * np.pi) ** -0.5


class Terms(NamedTuple):
    """What a block of n rows comes to. All but σ are times the rows' powers.

    Attributes:
        scores: (Q, n).
        losses: (Q,).
        near: The places of the near pairs in (Q, n), ascending.
        sd: Their σ.
        curvatures: Theirs.
    """

    scores: np.ndarray
    losses: np.ndarray
    near: np.ndarray
    sd: np.ndarray
    curvatures: np.ndarray

    def all_curvatures(self) -> np.ndarray:
        """(Q, n)."""
        found = np.zeros(self.scores.shape)
        found.put(self.near, self.curvatures)
        return found


class Rows:
    """The rows, and the quadratic expansion of their loss about the present lines.

    Attributes:
        y: (T,).
        design: (T, 1 + K).
        power: (T,), the weights times the learning rate.
        selected: (Q, T), if each level has rows of its own.
        totals: (Q,), of the powers.
        lines: (Q, 1 + K), where the loss is expanded.
        rates: (Q,), the mean of 1/scale.
        gradient: (Q, 1 + K), of the log likelihood.
        curvature: (Q, 1 + K, 1 + K). It is averaged over the rounds, as in a natural-gradient step,
            so it cannot vanish while a line passes far from the rows.
    """

    unsettled = 0.0  # how far the last proposal moves any other unknowns, in sd
    quadratic_over = 0.5  # the loss is as good as quadratic over a move of this many sd

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        power: np.ndarray,
        levels: np.ndarray,
        selected: np.ndarray | None = None,
    ) -> None:
        self.y, self.power, self.levels, self.selected = y, power, levels, selected
        self.design = np.empty((len(y), 1 + X.shape[1]))
        self.design[:, 0], self.design[:, 1:] = 1, X
        self._products = choose_products(self.design)
        step = max(1, min(_PAIRS, 32 * _PAIRS // self.design.shape[1]) // len(levels))
        self.blocks = [slice(start, start + step) for start in range(0, len(y), step)]
        self.gradient = np.zeros((len(levels), self.design.shape[1]))
        self._active: Selection = slice(None)
        self.totals = np.zeros(len(levels)) + sum(self.powers(rows).sum(1) for rows in self.blocks)

    def start(self, lines: np.ndarray, rates: np.ndarray, densities: np.ndarray) -> None:
        """Guess the curvature, from each level's density of the residuals at zero."""
        blocks = ((self.design[rows], self.power[rows]) for rows in self.blocks)
        gram = sum((design.T * power) @ design for design, power in blocks)
        self.lines, self.rates = lines, rates
        self.curvature = np.multiply.outer(rates * densities, gram)
        self._losses = np.zeros(len(lines))

    def powers(self, rows: Selection) -> np.ndarray:
        """(Q, n), or (1, n) if all levels have the same."""
        power = self.power[None, rows]
        return power if self.selected is None else power * self.selected[:, rows][self._active]

    def residuals(self, rows: Selection) -> np.ndarray:
        """(Q, n)."""
        fitted = self.lines[self._active] @ self.design[rows].T
        return np.subtract(self.y[rows], fitted, out=fitted)

    def smooth_by(self, posterior: Gaussian) -> None:
        """Take each σ from this posterior."""
        self._products.use(posterior.blocks[self._active])

    def _near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._products.near(rows, residuals)

    def terms(self, rows: Selection) -> Terms:
        """Those of a block of rows, at the present lines."""
        residuals, powers, levels = (
            self.residuals(rows),
            self.powers(rows),
            self.levels[self._active],
        )
        near, sd = self._near(rows, residuals)
        length = residuals.shape[1]
        u, level = residuals.take(near) / sd, near // length
        scores = (residuals < 0).astype(float)
        np.subtract(levels[:, None], scores, out=scores)
        scores.put(near, levels[level] - ndtr(-u))
        scores *= powers
        densities = density(u) * powers.take(near - (len(powers) == 1) * level * length)
        losses = np.vecdot(scores, residuals) + np.bincount(level, sd * densities, len(scores))
        return Terms(scores, losses, near, sd, densities / sd)

    def gradients(self, rows: Selection) -> np.ndarray:
        """(n, Q, 1 + K), these rows' terms in the gradient, corrected for leverage.

        A line bends towards a row of leverage h, which hides that share of its squared score.
        """
        scores, _, near, sd, curvatures = self.terms(rows)
        leverages = self.rates[near // scores.shape[1]] * curvatures * sd**2
        scores.ravel()[near] /= np.sqrt(1 - np.minimum(leverages, _MOST_LEVERAGE))
        return self._gradients(rows, scores.T * self.rates)

    def _gradients(self, rows: Selection, scores: np.ndarray) -> np.ndarray:
        return np.einsum("tq,ti->tqi", scores, self.design[rows])

    def expand(
        self, posterior: Gaussian, levels: np.ndarray, rates_of: Rates, memory: float
    ) -> None:
        """Renew the expansion at the levels that are marked. The others keep their quadratic.

        Args:
            posterior: That of the last round.
            levels: (Q,).
            rates_of: The rates, as a function of the levels' mean losses.
            memory: The share of the old curvature to keep.
        """
        self._active = at = np.flatnonzero(levels)
        self._kept: tuple[Near, ...] = ()
        if not len(at):
            return
        self.smooth_by(posterior)

        def sums(rows: slice) -> tuple:
            terms = self.terms(rows)
            curvature = self._products.gram(rows, terms.near, terms.curvatures, len(at))
            return (
                self._keep(rows, terms),
                terms.scores @ self.design[rows],
                curvature,
                terms.losses,
            )

        self._kept, *parts = zip(
            *side_by_side(sums, self.blocks, len(at) * self.design.size), strict=True
        )
        gradient, curvature, self._losses[at] = (np.sum(part, axis=0) for part in parts)
        self.rates = rates_of(self._losses)
        self.gradient[at] = self.rates[at, None] * gradient
        curvature *= (1 - memory) * self.rates[at, None, None]
        self.curvature[at] = memory * self.curvature[at] + curvature

    def _keep(self, rows: slice, terms: Terms) -> Near:
        return terms.near, terms.sd

    def integrated(self, posterior: Gaussian) -> tuple[Gaussian, np.ndarray]:
        """The posterior and the gradient of the lines, once any other unknowns are left to move."""
        return posterior, self.gradient

    def update_prior(self, posterior: Gaussian, late: bool) -> None:
        """As `Sites.update`, for any other unknowns that have a prior."""

    def propose(self, change: np.ndarray) -> float:
        """Hold a change of the lines, and give the log likelihood's slope along it."""
        self._change = change
        return float(np.vdot(self.gradient, change))

    def _moves(self, rows: slice) -> np.ndarray:
        return self._change[self._active] @ self.design[rows].T

    def remainder(self) -> Callable[[float], float]:
        """How far the loss lies above its tangent, at any share of the proposed change.

        Only the near pairs add to that, and those whose residual changes sign. So the size of a
        wild y plays no part, even in rounding.
        """

        def pairs(block: tuple[slice, Near]) -> np.ndarray:
            rows, (near, sd) = block
            residuals, moves, powers = self.residuals(rows), self._moves(rows), self.powers(rows)
            crossing = (residuals < 0) != (residuals < moves)
            crossing.put(near, False)
            at = np.concatenate([near, np.flatnonzero(crossing)])
            weights = self.rates[self._active][at // moves.shape[1]] * powers.take(at % powers.size)
            widths = np.concatenate([sd, 1e-9 * abs(moves.take(at[len(near) :]))])
            return np.stack(
                [residuals.take(at) / widths, moves.take(at) / widths, weights * widths]
            )

        blocks = list(zip(self.blocks, self._kept, strict=False))
        parts = side_by_side(pairs, blocks, len(self.levels) * self.design.size)
        u, moves, weights = np.hstack([np.zeros((3, 0)), *parts])
        below, start = ndtr(-u), density(u)
        squares = np.einsum("qi,qij,qj->q", self._change, self.curvature, self._change)
        squares[self._active] = 0

        def at_share(share: float) -> float:
            new = u - share * moves
            return (
                weights @ (new * (below - ndtr(-new)) + density(new) - start)
                + share**2 * squares.sum() / 2
            )

        return at_share

    def move(self, share: float) -> None:
        """Make this share of the proposed change."""
        self.lines, self._active = self.lines + share * self._change, slice(None)
        self.gradient -= share * (self.curvature @ self._change[..., None])[..., 0]
