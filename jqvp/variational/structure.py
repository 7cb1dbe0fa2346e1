"""A map from coefficients to lines, and the priors of those coefficients.

Every line is a sum of D profiles and a walk. The coefficients are (D + Q, 1 + K): a row for each
profile, and then the step into each level. Column 0 is the intercept. A coefficient has a flat
prior unless it is nil or belongs to a mixture.
"""

from dataclasses import dataclass, field

import numpy as np

from jqvp.variational.mixtures import Mixture


@dataclass(frozen=True, eq=False)
class Structure:
    """A model at given levels.

    Attributes:
        profiles: (Q, D), of which the first is constant.
        parents: For each level, that from which its step starts, or −1. Parents come first.
        nil: (D + Q, 1 + K), the coefficients that are held at zero.
        mixtures: The shrinking priors.
        normals: Normal priors, each as weights (Q, 1 + K) on the lines, a mean and an sd.
    """

    profiles: np.ndarray
    parents: dict[int, int]
    nil: np.ndarray
    mixtures: list[Mixture] = field(default_factory=list)
    normals: list[tuple[np.ndarray, float, float]] = field(default_factory=list)

    def coefficients(self, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Those of parallel lines."""
        degrees = self.profiles.shape[1]
        found = np.zeros(self.nil.shape)
        able = ~self.nil[:degrees, 1:] & (abs(self.profiles.T - 1).max(1, keepdims=True) < 1e-9)
        found[:degrees, 1:] = slopes * (able & (able.cumsum(axis=0) == 1))
        walk = np.column_stack([intercepts, np.tile(slopes, (len(intercepts), 1))]) - found.sum(0)
        for level, parent in self.parents.items():
            found[degrees + level] = walk[level] - (walk[parent] if parent >= 0 else 0)
        return found


def flat(levels: int, size: int) -> Structure:
    """Separate lines of `size` coefficients, with flat priors."""
    parents = dict.fromkeys(range(levels), -1)
    return Structure(np.ones((levels, 0)), parents, np.zeros((levels, size), bool))
