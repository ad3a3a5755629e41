"""The controller's small vectors and matrices, for one replicate or for many on a last axis.

A number is then () or (replicates,), a vector (P,) or (P, replicates), and so on. With replicates
last, every operation is elementwise along one long axis, however few the parameters.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, namespace, total
from mcem_jax.fusion import long_sum, stored

# Up to this size a product of matrices is quicker term by term, along the replicates, than by a
# call to BLAS for each of them.
_SMALL = 8
_WRITTEN_OUT = 12  # terms in a traced sum, up to which it is one elementwise expression
_GROUP = 8  # terms of a longer sum, which are first added in that way
Constant = TypeVar("Constant", np.ndarray, Array)


def for_each(constant: Constant, vector: Array) -> Constant:
    """What all replicates share, made to broadcast over those that a `vector` has."""
    return constant.reshape(constant.shape + (1,) * (vector.ndim - 1))


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """Return `einsum` of two arrays, for axes that are too short to repay a call to BLAS.

    An axis of length 1 broadcasts. In JAX it is a product and a sum, which XLA fuses with their
    neighbours, where it would make a batch of tiny matrix products of an `einsum`.
    """
    if namespace(left) is np and namespace(right) is np:
        return np.einsum(subscripts, left, right)
    operands, kept = subscripts.split("->")
    summed = sorted(set(operands) - set(kept) - {","})
    order = [*summed, *kept]

    def aligned(array: Array, axes: str) -> Array:
        moved = array.transpose([axes.index(axis) for axis in order if axis in axes])
        return moved[tuple(slice(None) if axis in axes else None for axis in order)]

    first, second = map(aligned, stored((left, right), derivatives=True), operands.split(","))
    lengths = np.broadcast_shapes(first.shape, second.shape)[: len(summed)]
    if 0 < math.prod(lengths) <= _WRITTEN_OUT:
        return total(_entry(first, at) * _entry(second, at) for at in np.ndindex(lengths))
    if len(lengths) == 1 and len(first) == len(second) and len(first) % _GROUP == 0:
        groups = (
            side.reshape(_GROUP, len(side) // _GROUP, *side.shape[1:]) for side in (first, second)
        )
        sums = stored(total(a * b for a, b in zip(*groups, strict=True)))
        return total(sums) if 0 < len(sums) <= _WRITTEN_OUT else long_sum(sums, 1)
    return long_sum(first * second, len(summed))


def _entry(array: Array, index: tuple[int, ...]) -> Array:
    """Index the first axes of an array, where one of length 1 broadcasts."""
    return array[tuple(min(at, length - 1) for at, length in zip(index, array.shape, strict=False))]


def joined(arrays: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate in memory. On a CPU, XLA does not vectorise a loop that has this fused in."""
    if len(arrays) == 1:
        return arrays[0]
    xp = np if all(namespace(array) is np for array in arrays) else jnp
    parts = stored(list(arrays), derivatives=True)
    return stored(xp.concatenate(parts, axis), derivatives=True)


def merged_axes(array: Array, first: int, last: int) -> Array:
    """Merge the axes from the `first` to the `last` into one. A reshape that XLA fused with the
    array's own arithmetic would not be vectorised on a CPU."""
    length = math.prod(array.shape[first : last + 1])
    return stored(array).reshape(*array.shape[:first], length, *array.shape[last + 1 :])


def inner_products(left: Array, right: Array) -> Array:
    """Return (p, q, ...), the sums over the second axes of (p, n, ...) times (q, n, ...)."""
    xp, length = namespace(right), right.shape[1]
    trailing = np.broadcast_shapes(left.shape[2:], right.shape[2:])
    is_small = len(left) * len(right) <= _SMALL**2
    if xp is np:
        is_elementwise = is_small and math.prod(trailing) >= min(length, _SMALL**2)
    else:
        is_elementwise = is_small or length <= _SMALL
    if is_elementwise:
        others = "abc"[: len(trailing)]
        return contract(f"pn{others},qn{others}->pq{others}", left, right)
    first, second = _stacked(left).copy(), _stacked(right).copy()
    return _unstacked(first @ second.mT)


def _stacked(matrix: Array) -> Array:
    """Move a matrix's own axes from first to last. `moveaxis` takes ten times as long."""
    return matrix.transpose(*range(2, matrix.ndim), 0, 1)


def _unstacked(matrix: Array) -> Array:
    return matrix.transpose(-2, -1, *range(matrix.ndim - 2))


@cache
def lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of its entries, row by row."""
    return np.tril_indices(size)


@cache
def upper_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of its entries, row by row."""
    return np.triu_indices(size)


@cache
def places_in_a_root(size: int, dtype: str = "float64") -> np.ndarray:
    """Return (entries, size, size), which is 1 where each entry of the lower triangle stands."""
    return np.eye(size * size, dtype=dtype).reshape(size, size, size, size)[lower_triangle(size)]


def padded(array: Array, before: int, after: int, axes: int = 1) -> Array:
    """Return an array with zeros around its first axes. `np.pad` takes ten times as long."""
    xp = namespace(array)
    for axis in range(axes):
        sides = (
            xp.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
            for length in (before, after)
        )
        array = xp.concatenate([next(sides), array, next(sides)], axis)
    return array


@cache
def places_of_pairs(size: int) -> np.ndarray:
    """Return (size, size), where each entry of a symmetric matrix is in its upper triangle."""
    first, second = upper_triangle(size)
    places = np.zeros((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def dot(left: Array, right: Array) -> Array:
    return (left * right).sum(0)


def times(matrix: Array, vector: Array) -> Array:
    if vector.ndim == 1:
        return matrix @ vector
    return contract("ijr,jr->ir", matrix, vector)


def form(matrix: Array, vector: Array) -> Array:
    """vᵀ M v."""
    return dot(vector, times(matrix, vector))


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def product(left: Array, right: Array) -> Array:
    if left.ndim == 2:
        return left @ right
    return inner_products(left, transposed(right))


def trace_of_product(left: Array, right: Array) -> Array:
    """Of two symmetric matrices."""
    return (left * right).sum((0, 1))


def forms(matrix: Array, rows: Array) -> Array:
    """vᵀ M v for each row v of `rows`. Matrices on a first axis give their results on one."""
    if rows.ndim == 2:
        return ((rows @ matrix) * rows).sum(-1)
    if matrix.ndim > rows.ndim:
        return namespace(matrix).stack([forms(one, rows) for one in matrix])
    return (product(rows, matrix) * rows).sum(1)


def inverse(matrix: Array) -> Array:
    """Return the inverse of any square matrix. Where it has none, the result is not finite."""
    xp = namespace(matrix)
    stacked = _stacked(matrix)
    if xp is np:  # which would raise an error for the whole stack
        is_singular = np.linalg.slogdet(stacked).sign == 0
        stacked = np.where(is_singular[..., None, None], np.nan, stacked)
    return _unstacked(xp.linalg.inv(stacked))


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
