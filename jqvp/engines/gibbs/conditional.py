"""The exact posterior of each group's effect, given the lines.

An effect's log density is linear between its group's residuals, so all that is needed of it has a
closed form. That is why a fit need keep no draws of the effects, which would outweigh its data.
"""

from typing import NamedTuple

import numpy as np

_BLOCK = 2**16  # residuals at a time, which stay in the cache


class Expectations(NamedTuple):
    """Each effect's mean (G,) and, at each residual r (T, Q), Eρ′, Eρ and Eρ″ of r less it."""

    effects: np.ndarray
    scores: np.ndarray
    losses: np.ndarray
    densities: np.ndarray


def integrate(
    residuals: np.ndarray, rates: np.ndarray, levels: np.ndarray, codes: np.ndarray
) -> Expectations:
    """Integrate over the effect a of each group, with density ∝ exp(−Σ rate·ρ(r − a)).

    `residuals` and `rates` are (T, Q). Rows of rate zero, and groups with no others, get zeros.
    """
    found = Expectations(np.zeros(codes.max() + 1), *np.zeros((3, *residuals.shape)))
    order = np.flatnonzero(rates[:, 0])
    order = order[np.argsort(codes[order], kind="stable")]
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    cuts = starts[np.flatnonzero(np.diff(starts * len(levels) // _BLOCK)) + 1]
    for rows in np.split(order, cuts):
        groups, own = np.unique(codes[rows], return_inverse=True)
        knots, owner = residuals[rows].ravel(), np.repeat(own, len(levels))
        at = np.lexsort((knots, owner))
        tau, back = np.tile(levels, len(rows))[at], np.empty_like(at)
        back[at] = np.arange(len(at))
        found.effects[groups], *parts = _sorted(knots[at], rates[rows].ravel()[at], tau, owner)
        for whole, part in zip(found[1:], parts, strict=True):
            whole[rows] = part[back].reshape(len(rows), -1)
    return found


def _sorted(
    knots: np.ndarray, rates: np.ndarray, tau: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The same for flat arrays, in order of the group and then the residual."""
    from scipy.special import exprel

    first = np.flatnonzero(np.diff(owner, prepend=-1))
    last = np.r_[first[1:], len(owner)] - 1

    def running(values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(values)
        return sums - (sums - values)[first][owner]

    # Each knot closes the piece below it. A group's first closes its lower tail.
    rise, fall = (np.add.reduceat(rates * share, first) for share in (tau, 1 - tau))
    gaps = np.diff(knots, prepend=0)
    gaps[first] = 0
    climbs = (rise[owner] - running(rates) + rates) * gaps
    heights = running(climbs)
    heights -= np.maximum.reduceat(heights, first)[owner]
    density = np.exp(heights)
    mass = gaps * np.exp(heights + np.maximum(-climbs, 0)) * exprel(-abs(climbs))
    safe = np.where(abs(climbs) < 1e-4, 1, climbs)
    depth = gaps * np.where(abs(climbs) < 1e-4, 0.5, 1 / safe - 1 / np.expm1(np.minimum(safe, 700)))
    mass[first], depth[first] = density[first] / rise, 1 / rise
    below, moment, above = running(mass), running(mass * (knots - depth)), density[last] / fall
    total = below[last] + above
    means = (moment[last] + above * (knots[last] + 1 / fall)) / total
    below, moment, density = (part / total[owner] for part in (below, moment, density))
    excess = means[owner] - moment - knots * (1 - below)  # E(a − r)₊
    return means, tau - 1 + below, tau * (knots - means[owner]) + excess, density
