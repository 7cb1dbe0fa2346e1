"""The guide of a long data set: a quadratic that follows each level's pinball loss.

It is fitted where the posterior lies, by Newton steps on a loss that is smoothed over the
posterior's own spread. It decides the sampler's speed, never what is sampled.
"""

import numpy as np

from jqvp.inputs.weights import weighted_quantile
from jqvp.kernels.columns import block_width
from jqvp.kernels.data import Data
from jqvp.kernels.guided import Guide
from jqvp.kernels.model import Model

# A guide costs a quarter of the effective draws a second at 1,000 rows, and doubles them at 2,000.
FEWEST_ROWS = 2000
# The variance of the log Metropolis ratio beyond which too few proposals pass to repay their cost.
_LARGEST_VARIANCE = 15
_ROUNDS = 4
_MOST_STEPS = 40
_TRIALS = 8


def make_guide(model: Model, data: Data, slopes: np.ndarray) -> Guide | None:
    """The guide, from a rough guess at the slopes.

    Whether there is one depends on shapes alone, so data of one shape share a compiled program.
    One that would not repay its cost has no rounds.
    """
    length, size = data.X.shape
    if not model.reversible or length < FEWEST_ROWS or block_width(length, size) < size:
        return None
    factors, variance = np.zeros((len(data.quantiles), size + 1, size + 2), data.y.dtype), 0.0
    loss = _Loss(data, slopes)
    for number, level in enumerate(np.asarray(data.quantiles, float)):
        factors[number], added = loss.quadratic(level)
        if not (variance := variance + added) < _LARGEST_VARIANCE:
            return Guide(np.zeros_like(factors), np.array(0, np.int32))
    return Guide(factors, np.array(_ROUNDS, np.int32))


class _Loss:
    """The pinball loss of a line, whose coefficients are on orthonormal columns."""

    def __init__(self, data: Data, slopes: np.ndarray) -> None:
        power = np.asarray(data.weights, float) * np.asarray(data.learning_rate)
        used = power > 0
        self.power, self.y = power[used], np.asarray(data.y, float)[used]
        design = np.vstack([np.ones(len(self.y)), data.X.T[:, used]])
        gram = (design * self.power) @ design.T
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        kept = values > 1e-12 * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        self.design = (vectors / norms[:, None] / np.sqrt(values)).T @ design
        # The data's own columns, in terms of the orthonormal ones.
        self.columns = norms[:, None] * vectors * np.sqrt(values)
        # How far a row's fitted value moves when the coefficients scatter by 1.
        self.reach = np.sqrt((self.design**2).sum(0))
        self.typical_reach = np.median(self.reach)
        self.rough = slopes @ self.columns[1:]
        self.rough_residuals = self.y - self.rough @ self.design

    def __call__(self, line: np.ndarray, level: float) -> float:
        residuals = self.y - line @ self.design
        return abs(residuals) @ self.power / 2 + (level - 0.5) * (residuals @ self.power)

    def quadratic(self, level: float) -> tuple[np.ndarray | float, float]:
        """One level's [H | h], and the variance that its error adds to a log Metropolis ratio."""
        low, middle, high = (
            weighted_quantile(self.rough_residuals, self.power, p)
            for p in (level / 2, level, (1 + level) / 2)
        )
        line, step = self.rough + middle * self.columns[0], np.zeros_like(self.rough)
        width = min(high - middle, middle - low) / self.typical_reach
        if not width > 0:  # ties put a corner in the loss, which no quadratic follows
            return 0, np.inf
        for _ in range(_MOST_STEPS):
            line = line + step
            curvature, gradient = self._smoothed(line, level, width)
            scale = self(line, level) / self.power.sum()
            covariance = scale * np.linalg.inv(curvature)
            newton = -np.linalg.solve(curvature, gradient)
            spread = np.sqrt(covariance.trace() / len(line))
            stride = np.sqrt((newton**2).mean()) / width
            if stride < 0.2 and 0.8 < spread / width < 1.25:
                break
            step = newton / max(1, stride)
            width = max(spread, width / 2) if stride < 1 else width
        trials = np.random.default_rng(0).multivariate_normal(
            newton, covariance, _TRIALS, method="eigh", check_valid="ignore"
        )
        errors = [self(line + x, level) - x @ (gradient + curvature @ x / 2) for x in trials]
        factor = np.column_stack([curvature @ self.columns.T, curvature @ line - gradient])
        return self.columns @ factor, 2 * np.var(np.array(errors) / scale, ddof=1)

    def _smoothed(self, line: np.ndarray, level: float, width: float) -> tuple[np.ndarray, ...]:
        """The loss's curvature and gradient, with each row blurred by Epanechnikov's kernel."""
        radius = 5**0.5 * width * self.reach
        distance = np.clip((self.y - line @ self.design) / radius, -1, 1)
        slope = level - 0.5 + distance * (3 - distance * distance) / 4
        near = np.flatnonzero(abs(distance) < 1)
        bend = 0.75 * (1 - distance[near] ** 2) / radius[near] * self.power[near]
        curvature = (self.design[:, near] * bend) @ self.design[:, near].T
        # In case no row is near in some direction.
        curvature += np.eye(len(line)) * 1e-3 * (curvature.trace() / len(line) or 1 / width)
        return curvature, -self.design @ (slope * self.power)
