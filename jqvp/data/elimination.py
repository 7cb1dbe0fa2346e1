"""The normal equations of a regression on several sets of groups, solved in about linear time.

Conjugate gradients take about a step for each link of the longest chain of groups, which is slow
where few workers move between firms. Gaussian elimination is cheap just there, but fills the
matrix where groups are well connected. So the groups with few links are eliminated, and conjugate
gradients solve for those that remain.
"""

from typing import Any

import numpy as np

_NIL = 1e-10  # a pivot, as a share of its group's weight, that leaves the effect undetermined
_WORK = 8  # the products that a round may take, for each entry of the matrix
_FEWEST = 0.02  # the share of the groups that makes a round worth its cost


def solve(gram: Any, sums: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """A solution (G, n) for a sparse, positive semi-definite matrix, to each column's tolerance."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import cg

    gram, rounds = gram.tocsr(), []
    least, most_entries = _NIL * gram.diagonal(), gram.nnz
    while True:
        pivots = gram.diagonal()
        inverse = np.divide(1, pivots, out=np.zeros_like(pivots), where=pivots > least)
        gone = _unlinked_groups(gram)
        if gone.sum() <= _FEWEST * len(gone) or gram.nnz > most_entries:
            break
        links = gram[gone][:, ~gone]
        multipliers, alone = diags_array(inverse[gone]) @ links, inverse[gone, None] * sums[gone]
        rounds.append((gone, alone, multipliers))
        gram = (gram[~gone][:, ~gone] - links.T @ multipliers).tocsr()
        sums, least = sums[~gone] - links.T @ alone, least[~gone]

    effects, jacobi = np.zeros_like(sums), diags_array(inverse)
    sums = sums * (inverse > 0)[:, None]
    for j in np.flatnonzero(sums.any(axis=0)):
        effects[:, j] = cg(gram, sums[:, j], rtol=0, atol=tolerances[j], M=jacobi)[0]
    for gone, alone, multipliers in reversed(rounds):
        rest, effects = effects, np.empty((len(gone), sums.shape[1]))
        effects[gone], effects[~gone] = alone - multipliers @ rest, rest
    return effects


def _unlinked_groups(gram: Any) -> np.ndarray:
    """Mark groups with fewer links than all their neighbours. No two of them are linked."""
    links = np.diff(gram.indptr)
    # Ties are broken at random, or a chain would lose only its ends in each round.
    keys = links + np.random.default_rng(0).random(len(links))
    owners, chosen = np.repeat(np.arange(len(links)), links), np.ones(len(links), bool)
    # Rounding may cancel an entry and leave its mirror image, so each one is read both ways.
    for one, other in (owners, gram.indices), (gram.indices, owners):
        chosen[one[keys[other] < keys[one]]] = False
    order = np.flatnonzero(chosen)[np.argsort(keys[chosen])]
    chosen[order[np.cumsum(np.square(links[order], dtype=float)) > _WORK * gram.nnz]] = False
    return chosen
