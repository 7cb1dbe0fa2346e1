"""The influence of a censored response's rows, each of which counts at some levels only."""

from dataclasses import dataclass

import numpy as np

from jqvp.engines.gibbs.influence import Expansion, Likelihood, Moments


@dataclass(frozen=True)
class CensoredLikelihood(Likelihood):
    """That of the rows `selected` (Q, T) at each level."""

    selected: np.ndarray

    def expansion(self) -> Expansion:
        return _CensoredExpansion(self)


class _CensoredExpansion(Expansion):
    fit: CensoredLikelihood

    def log_scales(self) -> np.ndarray:
        return np.log(self.scale)

    def moments(self, rows: np.ndarray) -> Moments:
        x, power, scores, losses, powers, near = super().moments(rows)
        used = self.fit.selected[:, rows].T
        near = [(some, density * used[some, q]) for q, (some, density) in enumerate(near)]
        return Moments(x, power, scores * used, losses * used, powers * used, near)
