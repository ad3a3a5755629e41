"""The combinations of the fixed columns that a grouping's effects could take the place of."""

import numpy as np

from mcem_jax.arrays import Values
from mcem_jax.glmm.design.groupings import Grouping, level_sums

_VARIES = 1e-12  # the mean square of a standard column within levels, if it is more than rounding
_NEW = 1e-6  # the sine of an angle to the earlier directions, if it is more than rounding
_APART = 0.05  # and one that is wide enough for a direction to be a coordinate as it is


def _squares(z: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return z's sum of squares in each level, or infinity in one where z is 0 throughout."""
    squares = level_sums(z * z, codes)
    return np.where(squares > _VARIES * squares.max(), squares, np.inf)


def within(x: Values, z: np.ndarray, codes: np.ndarray) -> Values:
    """Return the mean products of what z leaves of the columns x in each level. Several sets of
    columns may be on a first axis."""
    slopes = level_sums(x.mT * z, codes) / _squares(z, codes)
    left = x.mT - slopes.take(codes, -1) * z
    return left @ left.mT / len(z)


def directions(x: np.ndarray, z: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the orthonormal combinations of standard columns x that are a multiple of z in each
    level; and the number of levels in which z is not 0 throughout."""
    sizes, axes = np.linalg.eigh(within(x, z, codes))
    return axes[:, sizes < _VARIES], int(np.isfinite(_squares(z, codes)).sum())


def have_just(known: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return which sets of columns have the `known` directions and no others, from their products
    `within` levels."""
    projection = known @ known.T
    has_those = (products * projection).sum((1, 2)) < _VARIES
    return has_those & (np.linalg.eigvalsh(products + projection)[:, 0] >= _VARIES)


def set_apart(x: np.ndarray, groupings: list[Grouping]) -> np.ndarray:
    """Return a change of standard columns after which each effect's `directions` are columns.

    If an effect dwarfs the residual, those coefficients have next to no information. As parts of
    other columns they would have less than its rounding.
    """
    each = [directions(x, z, own.codes)[0] for own in groupings for z in own.z.T]
    constant = directions(x, np.ones(len(x)), np.zeros(len(x), int))[0]
    chosen = spanned = np.zeros((x.shape[1], 0))
    for own in [constant, *sorted(each, key=np.size), np.eye(x.shape[1])]:
        beyond, sines, turn = np.linalg.svd(own - spanned @ (spanned.T @ own), full_matrices=False)
        is_kept = (sines > _APART) & (own.shape[1] < len(own))
        chosen = np.hstack([chosen, np.where(is_kept, own @ turn.T, beyond)[:, sines > _NEW]])
        spanned = np.hstack([spanned, beyond[:, sines > _NEW]])
    return chosen
