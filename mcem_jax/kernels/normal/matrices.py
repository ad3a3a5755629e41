"""Linear algebra on stacks of matrices, which are often tiny."""

import math

import numpy as np

from mcem_jax.arrays import Values, namespace
from mcem_jax.kernels import by_place

_SWEPT = 6  # rows, up to which sweeping all matrices at once beats a library call for each
_NULL = 1e-10  # an eigenvalue of a matrix with a unit diagonal, if it is only rounding


def product(left: Values, right: Values) -> Values:
    """`left @ right`, without a library call for each matrix of one column."""
    if left.shape[-1] != 1:
        return left @ right
    scales_rows = left.shape[-2] == 1 and right.shape[-1] > 1
    if scales_rows and left.size > 1:
        left = left.repeat(right.shape[-1], -1)  # NumPy is slow to broadcast along a short axis
    return left * right


def gram(left: np.ndarray, right: np.ndarray, kept: int = 1) -> np.ndarray:
    """The columns' inner products over all axes but the first that are `kept`."""

    def flat(array: np.ndarray) -> np.ndarray:
        *outer, columns = array.shape
        return array.reshape(*outer[:kept], math.prod(outer[kept:]), columns)

    return flat(left).mT @ flat(right)


def inverse(matrices: Values) -> tuple[Values, Values]:
    """With the log-determinants, which are NaN where rounding has left one not positive."""
    xp = namespace(matrices)
    if matrices.shape[-1] == 1:
        return 1 / matrices, xp.log(matrices[..., 0, 0])
    signs, log_dets = xp.linalg.slogdet(matrices)
    is_sound = (signs > 0) & xp.isfinite(log_dets)
    if xp is not np or not is_sound.all():
        matrices = xp.where(is_sound[..., None, None], matrices, np.eye(matrices.shape[-1]))
    return xp.linalg.inv(matrices), xp.where(is_sound, log_dets, np.nan)


def definite_inverse(matrices: Values) -> tuple[Values, Values]:
    """`inverse`, of matrices that ought to be symmetric and positive definite."""
    size = matrices.shape[-1]
    if not (isinstance(matrices, np.ndarray) and 1 < size <= _SWEPT):
        return inverse(matrices)
    swept = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
    log_dets = np.zeros(matrices.shape[:-2])
    for k in range(size):
        pivot = swept[k, k].copy()
        column = swept[k] / pivot
        swept -= swept[k, :, None] * column
        swept[k] = swept[:, k] = column
        swept[k, k] = -1 / pivot
        log_dets += np.log(pivot)
    is_sound = np.isfinite(log_dets)
    inverses = np.negative(np.moveaxis(swept, (0, 1), (-2, -1)), order="C")
    inverses[~is_sound] = np.eye(size)
    return inverses, np.where(is_sound, log_dets, np.nan)


def eigh(matrices: Values) -> tuple[Values, Values]:
    """`numpy.linalg.eigh`, without a library call for each matrix of one entry."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones(matrices.shape)
    values, vectors = namespace(matrices).linalg.eigh(matrices)
    return values, vectors


def symmetric(entries: np.ndarray, size: int) -> np.ndarray:
    """Return the matrices that have these lower triangles, (matrices, entries)."""
    rows, columns = np.tril_indices(size)
    whole = np.empty((len(entries), size, size))
    whole[:, rows, columns] = whole[:, columns, rows] = entries
    return whole


def root_of(covariances: np.ndarray) -> np.ndarray:
    """Return roots R, for which RRᵀ is each of these. They may be singular."""
    xp = namespace(covariances)
    values, vectors = eigh(xp.nan_to_num(covariances))
    return vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]


def inverse_roots(matrices: np.ndarray) -> np.ndarray:
    """Return roots R of the inverses, so that RRᵀ inverts each in the directions where it is
    positive. They do not depend on the units of its rows."""
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    diagonal = np.einsum("...ii->...i", matrices)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = eigh(matrices * scale[..., None] * scale[..., None, :])
    lengths = 1 / np.sqrt(np.where(values > _NULL, values, np.inf))
    return scale[..., None] * vectors * lengths[..., None, :]


def joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
    """A concatenation of parts, of which some have one entry for all the replicates."""
    count = max(map(len, parts))
    whole = [part if len(part) == count else part.repeat(count, 0) for part in parts]
    return namespace(*parts).concatenate(whole, axis)


class Adder:
    """Sums over rows, the second axis, by the place of each among `size`."""

    def __init__(self, places: np.ndarray, size: int) -> None:
        self.of_rows, self.size = places, size
        self.order = np.argsort(places, kind="stable")
        ranked = places[self.order]
        self.firsts = np.flatnonzero(np.diff(ranked, prepend=-1))
        self.places = ranked[self.firsts]
        self.is_in_order = bool((ranked == places).all())

    def __call__(self, values: Values) -> Values:
        if not isinstance(values, np.ndarray):
            return by_place.sums(values, self.of_rows, self.size, 1)
        sums = np.zeros((len(values), self.size, *values.shape[2:]))
        ranked = values if self.is_in_order else values.take(self.order, 1)
        sums[:, self.places] = np.add.reduceat(ranked, self.firsts, 1)
        return sums
