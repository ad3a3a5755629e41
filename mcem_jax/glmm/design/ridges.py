"""Variance parameters that a design cannot tell apart."""

from itertools import combinations_with_replacement

import numpy as np

from mcem_jax.glmm.design.groupings import Grouping, by_level

_NULL = 1e-11  # an eigenvalue of a Gram matrix with unit diagonal that is only rounding
_INVOLVED = 1e-8  # a parameter's squared part in the null space
RESIDUAL = "sigma"


def ridge(groupings: list[Grouping], residual: bool) -> list[str]:
    """The variance parameters that can change together and leave the rows' covariance as it is.

    That covariance is a sum of matrices, one for each variance or covariance and, with `residual`,
    the identity. The parameters are identified if those matrices are linearly independent.
    """
    names, sides = [], []
    for grouping in groupings:
        pairs = []  # of effects, one for each variance or covariance
        for part, entry in zip(grouping.parts, grouping.entries, strict=True):
            own = list(combinations_with_replacement(range(part.start, part.stop), 2))
            pairs += own
            names += [entry.names] * len(own)
        sides.append((grouping.z @ grouping.basis, grouping.codes, np.array(pairs)))
    if residual and groupings:
        rows = len(groupings[0].codes)
        sides.append((np.ones((rows, 1)), np.arange(rows), np.zeros((1, 2), int)))
        names.append((RESIDUAL,))
    if len(names) < 2:
        return []
    gram = np.block([[_inner_products(*first, *second) for second in sides] for first in sides])
    scale = np.sqrt(np.maximum(np.diag(gram), _NULL * len(groupings[0].codes)))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    involved = np.flatnonzero((vectors[:, values < _NULL] ** 2).sum(1) > _INVOLVED)
    return list(dict.fromkeys(name for index in involved for name in names[index]))


def _inner_products(
    z: np.ndarray,
    codes: np.ndarray,
    pairs: np.ndarray,
    w: np.ndarray,
    others: np.ndarray,
    theirs: np.ndarray,
) -> np.ndarray:
    """Between two groupings' matrices, from z'w in each cell that they share."""
    cells = np.unique(codes * (others.max() + 1) + others, return_inverse=True)[1]
    sums = by_level(z, w, cells).reshape(cells.max() + 1, -1)
    products = (sums.T @ sums).reshape(z.shape[1], w.shape[1], z.shape[1], w.shape[1])
    (i, j), (k, m) = pairs.T[..., None], theirs.T
    return products[i, k, j, m] + products[i, m, j, k]
