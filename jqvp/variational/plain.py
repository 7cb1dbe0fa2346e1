"""Plain quantile regression: the approximation under flat priors, with its scale given."""

import numpy as np
from scipy.special import ndtri

from jqvp.variational import newton
from jqvp.variational.gaussian import Gaussian
from jqvp.variational.products import Selection
from jqvp.variational.rows import Rows, density
from jqvp.variational.structure import flat

REACH = 5.5  # in widths. Beyond it a row's loss is the pinball loss, even to a tight tolerance.


class KernelRows(Rows):
    """Rows whose loss is smoothed by a Gaussian kernel of given `widths` (Q,), whatever the fit."""

    quadratic_over = 0.02  # since a kernel may be much narrower than the lines' sd

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        power: np.ndarray,
        levels: np.ndarray,
        widths: np.ndarray,
    ) -> None:
        super().__init__(y, X, power, levels)
        self._widths = widths

    def smooth_by(self, posterior: Gaussian) -> None:
        pass

    def _near(self, rows: Selection, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        widths = self._widths[self._active]
        near = np.flatnonzero(abs(residuals) < REACH * widths[:, None])
        return near, widths[near // residuals.shape[1]]


def plain_lines(
    rows: Rows, slopes: np.ndarray, spread: float, tolerance: float = newton.TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """The lines (Q, 1 + K), and whether each has settled.

    Args:
        rows: The rows.
        slopes: (K,), to start from.
        spread: That of the noise. It takes the place of the mean loss, which one wild y would rule.
        tolerance: As `newton.TOLERANCE`.
    """
    rates = 1 / (spread * density(ndtri(rows.levels)))
    model = flat(len(rows.levels), 1 + len(slopes))
    moved = newton.fit(rows, model, slopes, lambda _: rates, tolerance).moved
    return rows.lines, moved < tolerance
