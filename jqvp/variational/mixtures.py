"""Scale mixtures of normals, by expectation propagation (Minka 2001).

Each coefficient c has a Gaussian *site* exp(shift·c − precision·c²/2) in place of its prior. Its
*cavity* is its marginal without that site. The site is set so that, with the cavity, it gives the
mean and variance that the true prior would. Every variance is summed out on one grid of logs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfc

Law = Callable[[np.ndarray], np.ndarray]  # the distribution function of a ratio of variances

_SPACING = 1.0  # of the grid
_POINTS, _NEGLIGIBLE = 32, 1e-6  # of a grid that closes in on a ridge's variance; a chance
_TINY = 1e-100  # no chance is less, so that any evidence can be divided by


def _half_cauchy(ratio: np.ndarray) -> np.ndarray:
    return np.arctan(np.sqrt(ratio)) * (2 / np.pi)


class Family(NamedTuple):
    """A variance is the product of three factors: its own, its group's, and one for all groups."""

    local: Law | None
    group: Law
    overall: Law | None = None


HORSESHOE = Family(_half_cauchy, _half_cauchy)
RIDGE = Family(None, _half_cauchy)
LASSO = Family(lambda ratio: -np.expm1(-ratio / 2), _half_cauchy)
GIGG = Family(lambda ratio: erfc(ratio**-0.5), lambda ratio: erf(ratio**0.5), _half_cauchy)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A prior on some of the coefficients.

    Attributes:
        members: (groups, n), their places among all the coefficients.
        family: The laws of the variances' factors.
        scale: The scale of the outermost law, as a standard deviation.
        units: (n,), a further factor on the variances.
        unmixed: So many of each group's first members have no factor of their own.
    """

    members: np.ndarray
    family: Family
    scale: float
    units: np.ndarray | float = 1.0
    unmixed: int = 0


class Grid:
    """A mixture on a grid that covers the variances from `least` to `most`, and its own scale."""

    def __init__(self, mixture: Mixture, least: float, most: float) -> None:
        self.mixture, family, square = mixture, mixture.family, mixture.scale**2
        # Far under `least`, a site would swamp its cavity in rounding.
        low = np.log(np.clip(square, 1e-6 * least, least)) - 12
        self._points = np.exp(np.arange(low, np.log(most) + 6, _SPACING))
        assert family.local is not None
        self._local = self._chances(family.local, self._points)
        self._group = self._chances(family.group, self._points if family.overall else square)
        self._overall = family.overall and self._chances(family.overall, square)

    def _chances(self, law: Law, given: np.ndarray | float) -> np.ndarray:
        """(given, points), for a variance of `given` times a ratio. The first takes all below."""
        edges = self._points * np.exp(_SPACING / 2) / np.reshape(given, (-1, 1))
        return np.maximum(np.diff(law(edges), prepend=0), _TINY)

    def moments(self, precision: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' means and variances under the true prior, given their cavities."""
        prior = np.multiply.outer(self.mixture.units, self._points)
        ratio = 1 + prior * precision[..., None]
        variances, unmixed = prior / ratio, slice(self.mixture.unmixed)
        evidence = _from_logs((shift[..., None] ** 2 * variances - np.log(ratio)) / 2)

        # Pass the evidence up to the scales, and then what the others say back down.
        of_member = evidence @ self._local.T
        of_member[:, unmixed] = evidence[:, unmixed]
        logs = np.log(of_member).sum(1)
        groups = self._group
        if self._overall is not None:
            of_group = _from_logs(logs) @ self._group.T
            overall = _from_logs(np.log(of_group).sum(0) + np.log(self._overall))
            groups = (overall / of_group) @ self._group
        others = _from_logs(logs + np.log(groups))[:, None] / of_member
        chances = others @ self._local
        chances[:, unmixed] = others[:, unmixed]
        chances *= evidence
        chances /= chances.sum(-1, keepdims=True)

        mean = np.vecdot(chances, variances)
        scatter = np.vecdot(chances, (variances - mean[..., None]) ** 2)
        return shift * mean, mean + shift**2 * scatter


class RidgeGrid:
    """As `Grid`, where a group's members share one variance, which many of them pin down closely.

    So each group has a grid of its own, which closes in on the posterior of that variance.
    """

    def __init__(self, mixture: Mixture, least: float, most: float) -> None:
        self.mixture, square = mixture, mixture.scale**2
        self._range = np.log(min(square, least)) - 14, np.log(max(square, most)) + 6

    def moments(self, precision: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' means and variances under the true prior, given their cavities."""
        pairs = [self._of_group(*own) for own in zip(precision, shift, strict=True)]
        means, variances = np.swapaxes(pairs, 0, 1)
        return means, variances

    def _of_group(self, precision: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self._range
        while True:
            logs = np.linspace(*ends, _POINTS)
            ratio = 1 + np.outer(precision, np.exp(logs))
            variances = np.exp(logs) / ratio
            prior = logs - 2 * np.logaddexp(0, logs - 2 * np.log(self.mixture.scale))
            chances = _from_logs((shift**2 @ variances - np.log(ratio).sum(0) + prior) / 2)
            first, last = np.flatnonzero(chances > _NEGLIGIBLE)[[0, -1]]
            if last - first >= _POINTS // 3:
                break
            ends = logs[max(first - 1, 0)], logs[min(last + 1, _POINTS - 1)]
        chances /= chances.sum()
        mean = variances @ chances
        return shift * mean, mean + shift**2 * ((variances - mean[:, None]) ** 2 @ chances)


def grid_for(mixture: Mixture, least: float, most: float) -> Grid | RidgeGrid:
    """One that covers the variances from `least` to `most`."""
    return (RidgeGrid if mixture.family.local is None else Grid)(mixture, least, most)


def _from_logs(logs: np.ndarray) -> np.ndarray:
    """Scaled so that the largest along the grid is 1."""
    return np.exp(np.maximum(logs - logs.max(-1, keepdims=True), 2 * np.log(_TINY)))
