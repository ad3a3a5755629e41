"""The controller's small vectors and matrices, for one replicate or for many on a last axis.

A number is then () or (replicates,), a vector (P,) or (P, replicates), and so on. With replicates
last, every operation is elementwise along one long axis, however few the parameters.
"""

from typing import TypeVar

import numpy as np

from mcem_jax.arrays import Array, namespace

Constant = TypeVar("Constant", np.ndarray, Array)


def for_each(constant: Constant, vector: Array) -> Constant:
    """What all replicates share, made to broadcast over those that a `vector` has."""
    return constant.reshape(constant.shape + (1,) * (vector.ndim - 1))


def dot(left: Array, right: Array) -> Array:
    return (left * right).sum(0)


def times(matrix: Array, vector: Array) -> Array:
    if vector.ndim == 1:
        return matrix @ vector
    return namespace(vector).einsum("ijr,jr->ir", matrix, vector)


def form(matrix: Array, vector: Array) -> Array:
    """vᵀ M v."""
    return dot(vector, times(matrix, vector))


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def product(left: Array, right: Array) -> Array:
    if left.ndim == 2:
        return left @ right
    return namespace(right).einsum("ijr,jkr->ikr", left, right)


def trace_of_product(left: Array, right: Array) -> Array:
    """Of two symmetric matrices."""
    return (left * right).sum((0, 1))


def forms(matrix: Array, rows: Array) -> Array:
    """vᵀ M v for each row v of `rows`. Matrices on a first axis give their results on one."""
    if rows.ndim == 2:
        return ((rows @ matrix) * rows).sum(-1)
    return (namespace(matrix).einsum("ijr,...jkr->...ikr", rows, matrix) * rows).sum(-2)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, rising, and its eigenvectors as columns."""
    xp = namespace(matrix)
    if len(matrix) == 2 and (xp is not np or matrix.ndim > 2):
        return _rotated(matrix)
    if matrix.ndim == 2:
        return tuple(xp.linalg.eigh(matrix))
    values, vectors = xp.linalg.eigh(xp.moveaxis(matrix, -1, 0))
    return values.T.copy(), xp.moveaxis(vectors, 0, -1).copy()


def _rotated(matrix: Array) -> tuple[Array, Array]:
    """`eigh` of a 2 by 2 matrix by one rotation, which spares a library call for each replicate."""
    xp, off = namespace(matrix), matrix[1, 0]
    mean, half = (matrix[0, 0] + matrix[1, 1]) / 2, (matrix[0, 0] - matrix[1, 1]) / 2
    radius, angle = xp.hypot(half, off), xp.arctan2(off, half) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    return xp.stack([mean - radius, mean + radius]), xp.array([[-sin, cos], [cos, sin]])
