"""The distribution that a few quantiles imply.

Between two levels the quantile function is linear in z = Φ⁻¹(τ), and beyond the outermost it
follows the `tails`. With normal tails, a normal distribution is recovered exactly. Everywhere
`values` is (..., Q), sorted along its last axis, and `levels` is (Q,).
"""

import numpy as np
from numpy.typing import ArrayLike

from jqvp.data.levels import normal_scores
from jqvp.inference.tails import NORMAL, Tails

WHOLE = (0.0, 1.0)  # the levels that a draw from the distribution needs


def require_reach(levels: np.ndarray, wanted: ArrayLike, what: str) -> None:
    """Refuse the `wanted` levels if they lie on the inner side of all the fitted ones.

    What lies there is no tail, but the middle of the distribution, which was not fitted.
    """
    wanted = np.asarray(wanted)
    if wanted.size:
        _knots(levels)
    for sign, edge, side in (1, levels[-1], "above"), (-1, levels[0], "below"):
        if sign * edge < sign * 0.5 and (sign * wanted > sign * edge + 1e-9).any():
            raise ValueError(
                f"{what} needs the distribution {side} its {edge:g} quantile, but no level "
                f"{side} that was fitted, and one tail says nothing of the rest. Fit again with "
                "levels that include 0.5, such as quantiles=19."
            )


def bracket(
    levels: np.ndarray, z: ArrayLike, tails: Tails = NORMAL
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quantile at the level Φ(z), as two fitted levels and a share of the way between them.

    It gives the positions of the lower and the upper level. In a tail the share is outside [0, 1].
    """
    knots, z = _knots(levels), np.asarray(z)
    last = len(knots) - 1
    below, above = z < knots[0], z > knots[-1]
    segment = np.clip(np.searchsorted(knots, z) - 1, 0, last - 1)
    low = np.where(above, last - tails.upper.span, segment)
    high = np.where(below, tails.lower.span, segment + 1)
    stretched = (
        np.clip(z, knots[0], knots[-1])
        - tails.lower.excess(np.maximum(knots[0] - z, 0))
        + tails.upper.excess(np.maximum(z - knots[-1], 0))
    )
    return low, high, (stretched - knots[low]) / (knots[high] - knots[low])


def value_at_score(
    values: np.ndarray, levels: np.ndarray, z: ArrayLike, tails: Tails = NORMAL
) -> np.ndarray:
    """The quantile at the level Φ(z). `z` broadcasts against the leading axes of `values`."""
    low, high, share = bracket(levels, z, tails)
    start = _at(values, low)
    return start + (_at(values, high) - start) * share


def cdf(values: np.ndarray, levels: np.ndarray, y: ArrayLike, tails: Tails = NORMAL) -> np.ndarray:
    """The chance of a response at or below `y`, which broadcasts against the leading axes."""
    from scipy.special import ndtr

    return ndtr(score_of_value(values, levels, y, tails))


def score_of_value(
    values: np.ndarray, levels: np.ndarray, y: ArrayLike, tails: Tails = NORMAL
) -> np.ndarray:
    """Φ⁻¹ of the `cdf`, which keeps its digits far out in a tail."""
    knots, y = _knots(levels), np.asarray(y)
    segment = np.clip((values <= y[..., None]).sum(axis=-1) - 1, 0, len(knots) - 2)
    low, high = _at(values, segment), _at(values, segment + 1)
    scales = _scales(values, knots, tails)
    with np.errstate(divide="ignore", invalid="ignore"):  # Each case is read only where it holds.
        z = knots[segment] + (y - low) / (high - low) * np.diff(knots)[segment]
        for sign, edge, tail, scale in zip((-1, 1), (0, -1), tails, scales, strict=True):
            u = tail.score(sign * (y - values[..., edge]) / scale)
            u = np.where(scale * tail.scale > 0, u, np.inf)  # or the tail sits on one value
            inside = y >= values[..., -1] if sign > 0 else y < values[..., 0]
            z = np.where(inside, knots[edge] + sign * u, z)
    return z


def expected_shortfall(
    values: np.ndarray, levels: np.ndarray, tau: float, tails: Tails = NORMAL
) -> np.ndarray:
    """The mean of the lowest share `tau` of the distribution, in closed form."""
    knots, edges = _knots(levels), np.minimum(levels, tau)
    density = np.exp(-(normal_scores(edges) ** 2) / 2) / np.sqrt(2 * np.pi)
    slopes = np.diff(values, axis=-1) / np.diff(knots)
    offsets = values[..., :-1] - slopes * knots[:-1]
    total = offsets @ np.diff(edges) - slopes @ np.diff(density)

    lower, upper = _scales(values, knots, tails)
    total = total + values[..., 0] * edges[0] - lower * tails.lower.integral(levels[0], edges[0])
    if tau > levels[-1]:
        mass = 1 - levels[-1]
        excess = tails.upper.integral(mass, mass) - tails.upper.integral(mass, 1 - tau)
        total = total + values[..., -1] * (tau - levels[-1]) + upper * excess
    return total / tau


def mean_above(values: np.ndarray, levels: np.ndarray, tau: float, tails: Tails) -> np.ndarray:
    """The mean beyond the quantile at `tau`, which is the shortfall of the negated response."""
    mirrored = Tails(tails.upper, tails.lower)
    return -expected_shortfall(-values[..., ::-1], 1 - levels[::-1], 1 - tau, mirrored)


def _knots(levels: np.ndarray) -> np.ndarray:
    if len(levels) < 2:
        raise ValueError(
            "One quantile does not describe a distribution. Fit several, such as quantiles=19."
        )
    return normal_scores(levels)


def _scales(values: np.ndarray, knots: np.ndarray, tails: Tails) -> list[np.ndarray]:
    """The unit of each row's excesses, in the lower and the upper tail."""
    ends = (0, tails.lower.span), (-1 - tails.upper.span, -1)
    return [(values[..., j] - values[..., i]) / (knots[j] - knots[i]) for i, j in ends]


def _at(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The value at each chosen level."""
    shape = np.broadcast_shapes(values.shape[:-1], np.shape(position))
    values = np.broadcast_to(values, (*shape, values.shape[-1]))
    return np.take_along_axis(values, np.broadcast_to(position, shape)[..., None], axis=-1)[..., 0]


def with_added_noise(values: np.ndarray, levels: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Quantiles (n, Q) of a sum with independent noise of variance (n,); exact for normal laws."""
    z = normal_scores(levels)
    sd = values @ (z - z.mean()) / (z.var() * len(z))
    return values + np.outer(np.sqrt(sd**2 + variance) - abs(sd), z)
