"""What the controls explain of a treatment, so that shrinking them cannot bias its effect.

Shrinkage hands part of a control's effect to any flat term that is correlated with it. So the
sampler sees the treatment's residual d − x'π in its place (Hahn, Carvalho, Puelz and He 2018). The
treatment keeps its slope θ, and what the prior shrinks is a control's whole effect, β + πθ. Any π
gives the same lines and an exact posterior, under a prior that depends on the covariates.
"""

from collections.abc import Sequence

import numpy as np

_PENALTIES = np.logspace(0, 9, 91)  # in rows; the least keeps a residual even of an exact sum


def projections(
    X: np.ndarray, weights: np.ndarray, treatments: Sequence[int], controls: Sequence[int]
) -> dict[int, np.ndarray]:
    """Each treatment's π (K,) on centred columns, which is zero but at the controls.

    It is a ridge regression, whose penalty has the highest marginal likelihood. Least squares would
    let many controls explain even a randomised treatment, and so inflate its standard error.
    """
    if not (len(treatments) and len(controls)):
        return {}
    rows, weighted = weights.sum(), X * np.sqrt(weights)[:, None]
    sd = np.maximum(np.linalg.norm(weighted[:, controls], axis=0) / np.sqrt(rows), 1e-300)
    standard = weighted[:, controls] / sd
    values, vectors = np.linalg.eigh(standard.T @ standard)
    values = np.maximum(values, 0)
    gains, sizes = 1 / (values + _PENALTIES[:, None]), np.log1p(values / _PENALTIES[:, None]).sum(1)

    found = {}
    for j in treatments:
        products, total = vectors.T @ (standard.T @ weighted[:, j]), (weighted[:, j] ** 2).sum()
        left = np.maximum(1 - gains @ products**2 / max(total, 1e-300), 1e-15)
        deviances = (rows - 1) * np.log(left) + sizes
        if deviances.min() < 0:  # which is that of π = 0
            found[j] = np.zeros(X.shape[1])
            found[j][controls] = vectors @ (gains[deviances.argmin()] * products) / sd
    return found
