"""What the controls explain of a treatment, so that shrinking them cannot bias its effect.

Shrinkage hands part of a control's effect to any flat term that is correlated with it. So the
sampler sees the treatment's residual d − x'π in its place (Hahn, Carvalho, Puelz and He 2018). The
treatment keeps its slope θ, and what the prior shrinks is a control's whole effect, β + πθ. Any π
gives the same lines and an exact posterior, under a prior that depends on the covariates.
"""

from collections.abc import Sequence

import numpy as np

from jqvp.arrays import namespace, positive

_PENALTIES = np.logspace(0, 9, 91)  # in rows; the least keeps a residual even of an exact sum


def projections(
    X: np.ndarray, weights: np.ndarray, treatments: Sequence[int], controls: Sequence[int]
) -> dict[int, np.ndarray]:
    """Those of the `best_projections` that are not zero."""
    found = best_projections(X, weights, treatments, controls)
    return {j: projection for j, projection in found.items() if projection.any()}


def best_projections(
    X: np.ndarray, weights: np.ndarray, treatments: Sequence[int], controls: Sequence[int]
) -> dict[int, np.ndarray]:
    """Each treatment's π (K,) on centred columns, which is zero but at the controls.

    It is a ridge regression, whose penalty has the highest marginal likelihood. Least squares would
    let many controls explain even a randomised treatment, and so inflate its standard error.
    """
    if not (len(treatments) and len(controls)):
        return {}
    xp, rows, weighted = namespace(X), weights.sum(), X * np.sqrt(weights)[:, None]
    standard = weighted[:, np.array(controls)]
    standard /= (sd := positive(xp.linalg.norm(standard, axis=0) / np.sqrt(rows)))
    values, vectors = xp.linalg.eigh(standard.T @ standard)
    values = xp.maximum(values, 0)
    gains, sizes = 1 / (values + _PENALTIES[:, None]), xp.log1p(values / _PENALTIES[:, None]).sum(1)

    found, places = {}, np.eye(X.shape[1])[:, controls]
    for j in treatments:
        products, total = vectors.T @ (standard.T @ weighted[:, j]), (weighted[:, j] ** 2).sum()
        left = xp.maximum(1 - gains @ products**2 / positive(total), 1e-15)
        deviances = (rows - 1) * xp.log(left) + sizes  # that of π = 0 is zero
        best = vectors @ (gains[deviances.argmin()] * products) / sd
        found[j] = places @ (best * (deviances.min() < 0))
    return found


def residual_basis(projections: dict[int, np.ndarray]) -> np.ndarray:
    """The matrix (K, K) that puts each treatment's residual in its place."""
    identity = np.eye(len(next(iter(projections.values()))))
    return identity - sum(own[:, None] * identity[j] for j, own in projections.items())
