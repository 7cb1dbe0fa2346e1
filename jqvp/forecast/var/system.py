"""The equations of a quantile VAR as one array, and its linear algebra.

With a level u_i for each equation, Y_t = B(u) + A_0(u)Y_t + Σ_l A_l(u)Y_(t−l) + E(u)X_t, where A_0
is strictly lower triangular.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jqvp.inference.tails import NORMAL, Tails
from jqvp.results.prediction import distribution


@dataclass(frozen=True)
class System:
    """Draws of every equation's coefficients, in the user's units.

    Attributes:
        quantiles: The fitted levels.
        lags: The number of lags.
        coefficients: The last axis holds the intercept, the current values of all series (zero
            where an equation does not see one), their first lags, their second lags and so on, and
            the exogenous columns.
        tails: Each equation's, beyond the fitted levels.
    """

    quantiles: np.ndarray
    lags: int
    coefficients: Float[np.ndarray, "draws series levels regressors"]
    tails: Sequence[Tails]

    @classmethod
    def stack(
        cls,
        quantiles: np.ndarray,
        lags: int,
        equations: Sequence[np.ndarray],
        tails: Sequence[Tails] | None = None,
    ) -> "System":
        """Join the equations' draws (draws, levels, 1 + terms), which differ in their terms."""
        padded = [
            np.insert(draws, [1 + i] * (len(equations) - i), 0.0, axis=-1)
            for i, draws in enumerate(equations)
        ]
        return cls(
            quantiles, lags, np.stack(padded, axis=1, dtype=float), tails or [NORMAL] * len(padded)
        )

    def bracket(self, levels: Float[np.ndarray, "... series"]) -> tuple[np.ndarray, ...]:
        """For each equation's level, two fitted levels and a share of the way between them."""
        found = [_bracket(self.quantiles, levels[..., i], own) for i, own in enumerate(self.tails)]
        return tuple(np.stack(part, axis=-1) for part in zip(*found, strict=True))

    def responses(
        self, levels: Float[np.ndarray, "cases series"], shock: int, horizon: int
    ) -> Float[np.ndarray, "draws cases horizons series"]:
        """The effect of one unit more in the equation `shock`, at horizons 0 to `horizon`."""
        impact, transition = self._reduced_form(levels)
        series = impact.shape[-1]
        # Time runs backwards along the last axis, so that each state is a slice, newest first.
        path = np.zeros((*impact.shape[:2], (horizon + self.lags) * series))
        path[..., horizon * series : (horizon + 1) * series] = impact[..., shock]
        for end in range(horizon * series, 0, -series):
            state = path[..., end : end + self.lags * series]
            path[..., end - series : end] = np.einsum("dcij,dcj->dci", transition, state)
        return path.reshape(*path.shape[:2], -1, series)[:, :, horizon::-1]

    def largest_root(self, levels: Float[np.ndarray, " series"]) -> Float[np.ndarray, " draws"]:
        """The largest modulus among the companion matrix's eigenvalues. Above 1 is explosive."""
        transition = self._reduced_form(levels[None])[1][:, 0]
        count, series, size = transition.shape
        shift = np.broadcast_to(np.eye(size - series, size), (count, size - series, size))
        return np.abs(np.linalg.eigvals(np.concatenate([transition, shift], axis=1))).max(axis=1)

    def _reduced_form(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D = (I − A_0)⁻¹ and D·[A_1 … A_p], for each draw and each row of levels."""
        series = np.arange(levels.shape[1])
        low, high, share = self.bracket(levels)
        lower, upper = self.coefficients[:, series, low], self.coefficients[:, series, high]
        slopes = (lower + share[..., None] * (upper - lower))[..., 1:]
        impact = np.linalg.inv(np.eye(len(series)) - slopes[..., : len(series)])
        return impact, impact @ slopes[..., len(series) : (1 + self.lags) * len(series)]


def _bracket(quantiles: np.ndarray, levels: np.ndarray, tails: Tails) -> tuple[np.ndarray, ...]:
    """As `distribution.bracket`, for levels. A fit at one level can answer for that one."""
    from scipy.special import ndtri

    if len(quantiles) == 1:
        if not np.allclose(levels, quantiles[0]):
            raise ValueError(
                f"A fit at the one level {quantiles[0]:g} says nothing of any other. "
                "Refit at several, such as quantiles=19."
            )
        return np.zeros(levels.shape, int), np.zeros(levels.shape, int), np.zeros(levels.shape)
    distribution.require_reach(quantiles, levels, "Holding a series at such a level")
    return distribution.bracket(quantiles, ndtri(levels), tails)


def at_level(lines: np.ndarray, quantiles: np.ndarray, level: float) -> np.ndarray:
    """The coefficients at a level among the fitted ones, from theirs (levels, coefficients)."""
    (low,), (high,), (share,) = _bracket(quantiles, np.array([level]), NORMAL)
    return (1 - share) * lines[low] + share * lines[high]


def spread_evenly(available: int, wanted: int) -> np.ndarray:
    """`wanted` evenly spaced positions among `available` draws; some repeat if those are fewer."""
    return np.arange(wanted) * available // wanted
