"""Writing code once for NumPy and for JAX. Its branches are `where`, so `vmap` can run it too."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import as_strided

T = TypeVar("T")
Array: TypeAlias = Any  # of either library; their stubs have no common type with arithmetic
PyTree: TypeAlias = Any


def namespace(array: object) -> ModuleType:
    """`jax.numpy` for an array of JAX's, else NumPy, which compiles nothing."""
    return jnp if isinstance(array, jax.Array) else np


def choose(condition: Array, yes: T, no: T) -> T:
    """`where` over two pytrees."""
    if not isinstance(condition, jax.Array):
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def diagonal(matrix: Array) -> Array:
    """The diagonal of the first two axes; unlike `jnp.diagonal`, it fuses with what follows."""
    size = len(matrix)
    return matrix.reshape(size * size, *matrix.shape[2:])[:: size + 1]


def add(left: T, right: T) -> T:
    return jax.tree.map(jnp.add, left, right)


def zeros_like(shapes: T) -> T:
    """Zeros for a pytree of arrays or of shapes from `jax.eval_shape`."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def is_shared(leaf: Any) -> bool:
    """Whether an array repeats one entry along its first axis, with no memory of its own."""
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0 and leaf.strides[0] == 0


def repeated(tree: T, count: int) -> T:
    """With a new first axis, and no copy."""

    def spread(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return as_strided(leaf, (count, *leaf.shape), (0, *leaf.strides), writeable=False)

    return jax.tree.map(spread, tree)


def take(tree: T, index: int | np.integer | np.ndarray | None) -> T:
    """What is shared stays so."""

    def own(leaf: Any) -> Any:
        if isinstance(index, np.ndarray) and index.ndim == 1 and is_shared(leaf):
            return repeated(leaf[0], len(index))
        return leaf[index]

    return jax.tree.map(own, tree)


def stack(trees: list[T]) -> T:
    """The trees on a new first axis; shared if all are one object."""
    if all(tree is trees[0] for tree in trees):
        return repeated(trees[0], len(trees))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
