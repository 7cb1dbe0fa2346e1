"""The normal prior that stands in for a model's own, and how it follows the fit."""

import numpy as np

from jqvp.variational.gaussian import Coupled, Gaussian, Walk
from jqvp.variational.mixtures import grid_for
from jqvp.variational.structure import Structure

NIL = 1e60  # the precision that holds a coefficient at zero
# Each site moves this share of the way, and by this factor less whenever it turns back.
_DAMPING = 0.7
_LEAST = 1e-2  # a site's precision, as a share of the inverse of its coefficient's mean square
_FLAT = 1e-7  # a flat prior's, as a share of the data's, which keeps collinear columns finite


class Sites:
    """Each coefficient's exp(shift·c − precision·c²/2), and the normal priors on the lines.

    Args:
        model: The model.
        start: The coefficients to start from.
        information: (1 + K,), roughly what the data at all levels say of each column.
        rows: The number of rows behind that.
    """

    def __init__(
        self, model: Structure, start: np.ndarray, information: np.ndarray, rows: float
    ) -> None:
        self.model, self.shift = model, np.zeros(start.shape)
        self.precision = np.where(model.nil, NIL, _FLAT * information / len(model.profiles) ** 2)
        self._damping, self._last = np.full(start.shape, _DAMPING), np.zeros((2, *start.shape))
        noise = np.broadcast_to(1 / information, start.shape)
        self._grids = []
        for mixture in model.mixtures:
            at = mixture.members
            variance, size = noise.take(at), start.take(at) ** 2
            self._grids.append(grid_for(mixture, variance.min(), (size + rows * variance).max()))
            self.precision.put(at, 1 / (size + 10 * variance))

        # Rounding would spoil a normal prior that is 10,000 times as narrow as the data's.
        self.normals = np.zeros((len(model.profiles), len(information), len(model.normals)))
        self.targets = np.zeros(len(model.normals))
        for number, (weights, mean, sd) in enumerate(model.normals):
            column = weights.any(0).argmax()
            sd = max(sd, 1e-4 * information[column] ** -0.5)
            self.normals[..., number], self.targets[number] = weights / sd, mean / sd

    def posterior(self, curvature: np.ndarray) -> Gaussian:
        """With a likelihood of this curvature (Q, 1 + K, 1 + K)."""
        walk = Walk(self.model, curvature, self.precision)
        return Coupled(walk, self.normals, 1) if len(self.targets) else walk

    def gradient(self, lines: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of the log prior, in a part on the lines and a part on the coefficients."""
        gaps = self.targets - np.tensordot(lines, self.normals)
        return self.normals @ gaps, self.shift - self.precision * coefficients

    def square(self, lines: np.ndarray, coefficients: np.ndarray) -> float:
        """The prior's curvature along a change."""
        seen = np.tensordot(lines, self.normals)
        return seen @ seen + np.vdot(self.precision * coefficients, coefficients)

    def update(self, means: np.ndarray, variances: np.ndarray, late: bool) -> None:
        """Move each site part of the way to where it matches these marginals' cavities."""
        for grid in self._grids:
            at = grid.mixture.members
            old, old_shift = self.precision.take(at), self.shift.take(at)
            total, before = 1 / variances.take(at), means.take(at)
            cavity = np.maximum(total - old, 1e-12 * total)
            cavity_shift = before * total - old_shift
            mean, variance = grid.moments(cavity, cavity_shift)
            precision = np.maximum(1 / variance - cavity, _LEAST / (variance + mean**2))
            shift = mean * (cavity + precision) - cavity_shift

            move = np.stack(
                [(mean - before) * np.sqrt(total), np.log((cavity + precision) / total)]
            )
            last = self._last.reshape(2, -1)
            turned = late & ((move * last[:, at]).sum(0) < 0)
            last[:, at] = move
            damping = np.maximum(self._damping.take(at) * np.where(turned, _DAMPING, 1), 0.05)
            self._damping.put(at, damping)
            self.precision.put(at, old + damping * (precision - old))
            self.shift.put(at, old_shift + damping * (shift - old_shift))
