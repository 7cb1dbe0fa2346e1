"""The effective number of rows or clusters behind each coefficient and level.

Units with the shares v of a sum are worth (Σv)²/Σv² equal ones (Kish; Satterthwaite). For a
coefficient, v is each unit's share of its least-squares variance, so one number sees a rare dummy,
a row of high leverage, uneven weights and a few clusters alike. For a level, v is the weights, and
only the rows beyond it count. None of this needs a draw.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from jqvp.arrays import namespace, positive
from jqvp.data.dataset import Dataset
from jqvp.data.levels import normal_scores
from jqvp.data.scaling import Scaling
from jqvp.data.weights import weighted_quantile
from jqvp.inference.dependence import INDEPENDENT, Dependence, Units, row_counts

# The effective numbers up to which the jackknife is not trusted at all, and from which it is.
TOO_FEW, _TRUSTED = 2.5, 10.0


@dataclass(frozen=True)
class Support:
    """What the coefficients of the centred data rest on, the intercept first.

    Attributes:
        units: (1 + K,), the effective number of independent units behind each.
        rows: The effective number of rows, given their weights and dependence.
        tails: (Q,), the share of the rows that lies beyond each level.
        reference: (1 + K, 1 + K), the least-squares covariance under noise of variance 1.
        noise: (Q,), what turns that into the covariance at each level, were the noise normal.
    """

    units: np.ndarray
    rows: np.ndarray
    tails: np.ndarray
    reference: np.ndarray
    noise: np.ndarray

    @classmethod
    def unlimited(cls, levels: int, size: int) -> "Support":
        """Support that changes no standard error."""
        endless, tails = np.full(size, np.inf), np.ones(levels)
        return cls(endless, np.array(np.inf), tails, np.eye(size), np.zeros(levels))

    def shares(self, combinations: np.ndarray) -> np.ndarray:
        """How much each coefficient counts in each of the combinations (n, 1 + K)."""
        parts = combinations**2 * self.reference.diagonal()
        return parts / positive(parts.sum(axis=1, keepdims=True))

    def effective(self, combinations: np.ndarray, unpooled: np.ndarray) -> np.ndarray:
        """The effective number (n, Q) behind combinations (n, 1 + K) at each level.

        A coefficient that is `unpooled` borrows nothing from other levels, so of its own units,
        too, only those beyond the level count.
        """
        xp, own = namespace(self.units), 1 / self.units[:, None]
        scarcity = own + 1 / (self.rows * self.tails)
        scarcity = xp.maximum(scarcity, unpooled[:, None] * own / (2 * self.tails))
        return 1 / positive(self.shares(combinations) @ scarcity)

    def floor(self, combinations: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """The least standard error (n, Q) that may be claimed.

        A line passes through the few units that it rests on, which then show no influence at all.
        """
        xp = namespace(effective)
        variance = ((combinations @ self.reference) * combinations).sum(axis=1, keepdims=True)
        doubt = xp.clip((_TRUSTED / effective - 1) / (_TRUSTED / TOO_FEW - 1), 0, 1)
        return doubt * xp.sqrt(inflation(effective) * xp.maximum(variance, 0) * self.noise)


def inflation(effective: np.ndarray) -> np.ndarray:
    """The factor on a variance from so few units, which is noisy and too small.

    To first order, Student's t² over z² adds 2/n, centring 1/n and leverage 1/n. Below four units
    the floor takes over.
    """
    return 1 + 4 / namespace(effective).maximum(effective, 4)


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
        inverse = xp.linalg.inv(products / norms / norms[:, None] + ridge) / norms / norms[:, None]
        # With more columns, least squares says little about a fit that the prior holds together.
        self.determined = len(inverse) <= self.counts.sum() / 2
        self.influences = weighted @ inverse
        self.shares = self.influences**2 / np.maximum(self.counts, 1)[:, None]

    def leverage(self, rows: np.ndarray) -> float:
        """The sum of these rows' leverages."""
        return float((self.influences[rows] * self.columns[rows]).sum())

    def units(self, dependence: Dependence = INDEPENDENT) -> np.ndarray:
        """The effective number of units behind each coefficient, in the way that has fewest."""
        found = [effective_number(self.shares, way, self.counts) for way in dependence.ways]
        return namespace(self.shares).stack(found).min(0)

    def support(self, levels: np.ndarray, dependence: Dependence) -> Support:
        """What the coefficients rest on."""
        counts, weights = self.counts, self.weights
        # The last column is for a plain mean, whose variance is one over the rows that count.
        influences = namespace(self.influences).column_stack(
            [self.influences, weights / weights.sum()]
        )
        alone = Units().sums(influences, counts)
        reference = independent = alone.T @ alone
        for way in dependence.ways if dependence.codes else ():
            # Moulton's variance, with the correlation of the residuals' signs within a unit.
            pair = np.column_stack([weights * np.sign(self.residuals), weights])
            joint, apart = ((units.sums(pair, counts) ** 2).sum(0) for units in (way, Units()))
            signs, most = joint - apart
            correlation = np.clip(signs / most, 0, 1) if most > 1e-9 * weights.sum() else 0
            together = way.sums(influences, counts)
            reference = reference + correlation * (together.T @ together - independent)
        z, normal = normal_scores(levels), NormalDist()
        spread = weighted_quantile(abs(self.residuals), counts, 0.75) / normal.inv_cdf(0.875)
        noise = spread**2 * levels * (1 - levels) * 2 * np.pi * np.exp(np.minimum(z**2, 200))
        tails = np.minimum(levels, 1 - levels)
        rows, reference = 1 / reference[-1, -1], reference[:-1, :-1]
        return Support(self.units(dependence), rows, tails, reference, noise)
