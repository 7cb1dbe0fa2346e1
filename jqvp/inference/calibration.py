"""The calibrated covariance: the jackknife, steadied across levels and held to its support."""

from dataclasses import dataclass

import numpy as np

from jqvp.arrays import namespace
from jqvp.engines.gibbs.settings import Settings
from jqvp.inference.jackknife import Jackknife, Parts
from jqvp.inference.smoothing import smooth
from jqvp.inference.support import Support, inflation


@dataclass(frozen=True)
class Spread:
    """All that the standard errors of combinations of one level's coefficients need.

    Attributes:
        parts: The covariances (Q, 1 + K, 1 + K), in the sampler's units.
        support: What the coefficients rest on.
        smoother: That of `smoothing.smoother`, for the logarithms of the standard errors.
        unpooled: (1 + K,), whether a coefficient borrows nothing from other levels.
        trust: (1 + K,), the share of each coefficient's posterior variance that is a floor.
        shared: The variance of a panel's mean group effect, which moves all intercepts alike.
    """

    parts: Parts
    support: Support
    smoother: np.ndarray
    unpooled: np.ndarray
    trust: np.ndarray
    shared: float = 0.0

    @classmethod
    def of(
        cls,
        parts: Parts,
        support: Support,
        smoother: np.ndarray,
        settings: Settings,
        free: np.ndarray,
    ) -> "Spread":
        """For a fit with these options. `free` (1 + K,) marks the terms of `Prior(free=...)`."""
        pools = settings.model.has_common and len(settings.quantiles) > 1
        unpooled = np.r_[False, free[1:] | (not pools)]
        # Nothing shrinks a free term, so a learning rate below 1 only widens its posterior.
        trust = np.where(free, min(1, settings.learning_rate), 1.0)
        return cls(parts, support, smoother, unpooled, trust)

    def se(self, combinations: np.ndarray) -> np.ndarray:
        """The calibrated standard errors (n, Q) of combinations (n, 1 + K)."""
        se = self._own_se(combinations)
        return (se**2 + self.shared * combinations[:, :1] ** 2) ** 0.5 if self.shared else se

    def _own_se(self, combinations: np.ndarray) -> np.ndarray:
        parts, effective = self.parts.along(combinations), self.effective(combinations)
        parts = parts._replace(posterior=parts.posterior * self._trust(combinations)[:, None])
        floor = self.support.floor(combinations, effective)
        return smooth(
            namespace(floor).maximum(parts.se(inflation(effective)), floor), self.smoother
        )

    def effective(self, combinations: np.ndarray) -> np.ndarray:
        """The effective number (n, Q) of independent units behind each."""
        return self.support.effective(combinations, self.unpooled)

    def root(self, jackknife: Jackknife, draws: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """A root R (n, rows, Q) of the covariance of n combinations at all levels.

        Products of its columns give a positive semi-definite matrix with the squares of `se` on its
        diagonal. Its correlations are the jackknife's, with the bias, and with as much of the
        posterior as keeps every contrast of a combination above its posterior variance.
        """
        profiles = np.tensordot(draws, combinations, (3, 1)).swapaxes(2, 3)
        units, total = jackknife.influences(profiles)
        units = (units * np.sqrt(inflation(self.effective(combinations)))).swapaxes(0, 1)
        centred = np.concatenate(profiles - profiles.mean(axis=(0, 1))).swapaxes(0, 1)
        centred *= np.sqrt(self._trust(combinations) / (centred.shape[1] - 1))[:, None, None]
        total, se = total[:, None], self._own_se(combinations)[:, None]
        # Scaling the root down to a smoothed se would take contrasts under their floor. So the
        # jackknife's part gives way, and the posterior's fills up again.
        for _ in range(4):
            root = np.concatenate([units, total, _excess(centred, units)], axis=1)
            scale = se / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
            units, total = units * np.minimum(scale, 1), total * np.minimum(scale, 1)
        if not self.shared:
            return root * scale
        alike = self.shared**0.5 * combinations[:, :1, None] * np.ones_like(se)
        return np.concatenate([root * scale, alike], axis=1)

    def _trust(self, combinations: np.ndarray) -> np.ndarray:
        return 1 - self.support.shares(combinations) @ (1 - self.trust)


def _excess(centred: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Shrink draws (n, draws, Q) to the part of their covariance that exceeds that of the units."""
    values, vectors = np.linalg.eigh(centred.mT @ centred)
    kept = values > 1e-12 * values[:, -1:]
    scales = np.sqrt(np.where(kept, values, 1))[:, None]
    whiten, restore = vectors * kept[:, None] / scales, (vectors * scales).mT
    white = units @ whiten
    covered, axes = np.linalg.eigh(white.mT @ white)
    left = axes * np.sqrt(np.clip(1 - covered, 0, 1))[:, None]
    return centred @ (whiten @ left @ axes.mT @ restore)
