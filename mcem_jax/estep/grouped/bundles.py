"""Many arrays as one. Each that enters or leaves a program costs as much as thousands of values."""

import math
from typing import Generic, TypeVar

import jax

from mcem_jax.arrays import Array, namespace
from mcem_jax.node import Node, static

T = TypeVar("T")


class Bundle(Node, Generic[T]):
    """A pytree in float64, which holds whole numbers exactly up to 2⁵³."""

    structure: jax.tree_util.PyTreeDef = static()
    kinds: tuple[tuple[tuple[int, ...], str], ...] = static()  # each array's own shape, and type
    values: Array  # the arrays one after another on the first axis

    @classmethod
    def of(cls, tree: T, shared: int = 0) -> "Bundle[T]":
        """The last so many axes, which the arrays must share, stay as they are."""
        arrays, structure = jax.tree.flatten(tree)
        last = arrays[0].shape[arrays[0].ndim - shared :]
        kinds = tuple((array.shape[: array.ndim - shared], array.dtype.char) for array in arrays)
        flat = [array.reshape(-1, *last) for array in arrays]
        return cls(structure, kinds, namespace(arrays[0]).concatenate(flat, dtype=float))

    def opened(self) -> T:
        arrays, first = [], 0
        for shape, dtype in self.kinds:
            own = self.values[first : first + math.prod(shape)]
            arrays.append(own.reshape(shape + own.shape[1:]).astype(dtype, copy=False))
            first += len(own)
        return jax.tree.unflatten(self.structure, arrays)
