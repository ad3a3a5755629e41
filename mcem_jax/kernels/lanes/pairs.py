"""Symmetric matrices as their upper triangles, with an entry for each pair on the first axis."""

from functools import cache

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.kernels.lanes.blocks import pick


def count(size: int) -> int:
    return size * (size + 1) // 2


@cache
def places(size: int) -> np.ndarray:
    """(size, size): where each entry is among the pairs."""
    first, second = np.triu_indices(size)
    found = np.zeros((size, size), int)
    found[first, second] = found[second, first] = np.arange(count(size))
    return found


def of_matrix(matrix: Array) -> Array:
    first, second = np.triu_indices(len(matrix))
    return pick(matrix.reshape(-1, *matrix.shape[2:]), first * len(matrix) + second)


def outer(left: Array, right: Array) -> Array:
    """Of two vectors whose outer product is symmetric, alone or in a sum of such."""
    first, second = np.triu_indices(len(left))
    return pick(left, first) * pick(right, second)


def both_ways(left: Array, right: Array) -> Array:
    """An outer product and its transpose."""
    return outer(left, right) + outer(right, left)
