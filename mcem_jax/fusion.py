"""Telling XLA which arrays to compute once.

On a CPU it copies every cheap operation into each of its consumers, and it does not vectorise a sum
whose terms take long to compute. Both cost time in compiling as well as in running.
"""

from typing import Any, TypeVar

import jax
from jax import Array

T = TypeVar("T")


@jax.custom_jvp
def _stored(array: Array) -> Array:
    return jax.lax.optimization_barrier(array)


@_stored.defjvp
def _stored_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _stored(*primals), tangents[0]


def stored(arrays: T, derivatives: bool = False) -> T:
    """The same arrays, which a CPU computes into memory before anything uses them.

    Their derivatives fuse as usual, unless `derivatives` asks to store those too.
    """
    if jax.default_backend() != "cpu":
        return arrays
    return jax.tree.map(jax.lax.optimization_barrier if derivatives else _stored, arrays)
