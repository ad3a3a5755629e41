"""Symmetric matrices as their upper triangles, with an entry for each pair on the first axis."""

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.estep.grouped.blocks import pick


def count(size: int) -> int:
    return size * (size + 1) // 2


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
