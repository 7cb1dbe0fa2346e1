"""The effective number of rows or clusters behind each coefficient and level.

Units with the shares v of a sum are worth (Σv)²/Σv² equal ones (Kish; Satterthwaite). For a
coefficient, v is each unit's share of its least-squares variance, so one number sees a rare dummy,
a row of high leverage, uneven weights and a few clusters alike. For a level, v is the weights, and
only the rows beyond it count. None of this needs a draw.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jqvp.arrays import namespace, positive
from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores
from jqvp.data.scaling import Scaling
from jqvp.data.weights import weighted_quantile
from jqvp.inference.dependence import INDEPENDENT, Dependence, Units, row_counts

TOO_FEW = 2.5  # the effective number below which an estimate is warned of, and not tested


class EffectiveSize(NamedTuple):
    """What the coefficients rest on, in the coordinates of orthonormal columns.

    Those columns are the nearest to the centred covariates, with the intercept's first. Among them
    no coefficient's error cancels another's, so each can be corrected by itself.

    Attributes:
        basis: (1 + K, 1 + K), which takes a line in the engine's units to those coordinates.
        counts: (Q, 1 + K), the effective number of independent units behind each coefficient.
        reference: (Q, 1 + K, 1 + K), the covariance of plain quantile regression at each level,
            were the noise normal and equally wide in all rows.
    """

    basis: np.ndarray
    counts: np.ndarray
    reference: np.ndarray


def effective_number(shares: np.ndarray, way: Units, counts: np.ndarray) -> np.ndarray:
    """(Σv)²/Σv² over the units, for each column of the rows' shares (T, P)."""
    xp, sums = namespace(shares), way.sums(shares, counts)
    return xp.einsum("tp->p", shares) ** 2 / positive(xp.einsum("np,np->p", sums, sums))


class LeastSquares:
    """How far each row moves each least-squares coefficient of the centred data."""

    def __init__(self, data: Dataset, scaling: Scaling) -> None:
        self.weights, self.counts = data.weights, row_counts(data)
        y, X = scaling.apply(data)
        if data.panel is not None:  # the same residuals, on the variation within groups
            between = scaling.columns(data.panel.to_rows(data.centres))
            y, X = y - between @ scaling.pilot[1:], X - between
        self._fit(y, X, scaling.pilot)

    @classmethod
    def unweighted(cls, y: np.ndarray, X: np.ndarray, pilot: np.ndarray) -> "LeastSquares":
        """For arrays in the sampler's units, which may be traced."""
        made = cls.__new__(cls)
        made.weights = made.counts = np.ones(len(y))
        made._fit(y, X, pilot)
        return made

    def _fit(self, y: np.ndarray, X: np.ndarray, pilot: np.ndarray) -> None:
        xp = namespace(X)
        self.residuals = y - pilot[0] - X @ pilot[1:]
        self.columns = xp.column_stack([np.ones(len(y)), X])
        weighted = self.columns * self.weights[:, None]
        products = weighted.T @ self.columns
        norms = xp.sqrt(positive(products.diagonal()))
        # A ridge worth one row keeps collinear columns finite, as the prior does in the fit.
        ridge = np.diag(np.r_[0, np.full(X.shape[1], 1 / self.weights.sum())])
        values, vectors = xp.linalg.eigh(products / norms / norms[:, None] + ridge)
        is_slope = np.arange(len(values)) > 0
        root = (vectors * xp.sqrt(values)) @ vectors.T * (is_slope == is_slope[:, None])
        self.basis = norms[:, None] * root
        inverse = (vectors / values) @ vectors.T / norms / norms[:, None]
        # With more columns, least squares says little about a fit that the prior holds together.
        self.determined = len(inverse) <= self.counts.sum() / 2
        self.influences = weighted @ inverse
        self.shares: Any = self._shares(self.influences)

    def leverage(self, rows: np.ndarray) -> float:
        """The sum of these rows' leverages."""
        return float((self.influences[rows] * self.columns[rows]).sum())

    def units(self, dependence: Dependence = INDEPENDENT) -> np.ndarray:
        """The effective number of units behind each coefficient, in the way that has fewest."""
        return self._fewest_units(self.shares, dependence)

    def rows(self, dependence: Dependence) -> float:
        """The number of independent rows of equal weight that would tell as much about a mean."""
        return 1 / self._moulton(self.weights[:, None] / self.weights.sum(), dependence)[0, 0]

    def sizes(
        self, levels: np.ndarray, tails: np.ndarray, pooled: np.ndarray, dependence: Dependence
    ) -> EffectiveSize:
        """What the coefficients rest on at each level.

        Args:
            levels: (Q,).
            tails: (Q,), the share of the rows that lies beyond each.
            pooled: (1 + K,), whether a slope borrows from other levels. Of the units behind one
                that does not, only those beyond the level count.
            dependence: That of the rows.
        """
        xp, influences = namespace(self.influences), self.influences @ self.basis
        units = self._fewest_units(self._shares(influences), dependence)
        reference = self._moulton(influences, dependence)
        scarcity = 1 / units + 1 / (self.rows(dependence) * tails[:, None])
        alone = np.r_[False, ~pooled[1:]] / (2 * tails[:, None] * units)

        z, normal = normal_scores(levels), NormalDist()
        spread = weighted_quantile(abs(self.residuals), self.counts, 0.75) / normal.inv_cdf(0.875)
        noise = spread**2 * levels * (1 - levels) * 2 * np.pi * np.exp(np.minimum(z**2, 200))
        counts = 1 / xp.maximum(scarcity, alone)
        return EffectiveSize(self.basis, counts, noise[:, None, None] * reference)

    def _shares(self, influences: np.ndarray) -> np.ndarray:
        return influences**2 / np.maximum(self.counts, 1)[:, None]

    def _fewest_units(self, shares: np.ndarray, dependence: Dependence) -> np.ndarray:
        found = [effective_number(shares, way, self.counts) for way in dependence.ways]
        return namespace(shares).stack(found).min(0)

    def _moulton(self, influences: np.ndarray, dependence: Dependence) -> np.ndarray:
        """The covariance under noise of variance 1, as correlated as the residuals' signs show."""
        counts, weights = self.counts, self.weights
        alone = Units().sums(influences, counts)
        covariance = independent = alone.T @ alone
        for way in dependence.ways if dependence.codes else ():
            pair = np.column_stack([weights * np.sign(self.residuals), weights])
            joint, apart = ((units.sums(pair, counts) ** 2).sum(0) for units in (way, Units()))
            signs, most = joint - apart
            agreement = np.clip(signs / most, 0, 1) if most > 1e-9 * weights.sum() else 0
            correlation = np.sin(np.pi / 2 * agreement)  # Sheppard's formula, for normal noise
            together = way.sums(influences, counts)
            covariance = covariance + correlation * (together.T @ together - independent)
        return covariance
