"""The types of arrays and pytrees, and helpers for code that runs in NumPy and in JAX alike."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from types import EllipsisType, ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import as_strided

from mcem_jax.node import Node

T = TypeVar("T")
Array: TypeAlias = jax.Array | np.ndarray
Truth: TypeAlias = Array | np.bool_
Numbers: TypeAlias = Array | float
PyTree: TypeAlias = Numbers | Node | Sequence["PyTree"] | Mapping[str, "PyTree"] | None
Shapes: TypeAlias = PyTree | jax.ShapeDtypeStruct | Sequence["Shapes"] | Mapping[str, "Shapes"]
Params: TypeAlias = dict[str, Array]  # on the natural scale
Row: TypeAlias = dict[str, Array]  # a value for each column
Columns: TypeAlias = dict[str, np.ndarray]  # on the host, with rows on the first axis
Index: TypeAlias = tuple[slice | EllipsisType | np.ndarray, ...]
Function: TypeAlias = Callable[..., Array]  # a density, or the like

Values = TypeVar("Values", np.ndarray, Array)  # a result is NumPy's if its argument is
Count = TypeVar("Count", int, np.ndarray, Array)
TINY = 1e-300  # keeps a divisor off 0, and is too small to change any other


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any is an array of JAX's, else NumPy, which compiles nothing."""
    for array in arrays:
        if isinstance(array, jax.Array):
            return jnp
    return np


def is_on_a_device(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def choose(condition: Truth | bool, yes: T, no: T) -> T:
    """`where` over two pytrees."""
    xp = namespace(condition)
    if xp is np and np.all(condition):
        return yes
    if xp is np and not np.any(condition):
        return no
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), yes, no)


def only_if(condition: Truth, compute: Callable[[], T], otherwise: T) -> T:
    """`choose`, which in NumPy does not compute what no replicate needs."""
    if namespace(condition) is np and not condition.any():
        return otherwise
    return choose(condition, compute(), otherwise)


def diagonal(matrix: Array) -> Array:
    """The diagonal of the first two axes; unlike `jnp.diagonal`, it fuses with what follows."""
    size = len(matrix)
    return matrix.reshape(size * size, *matrix.shape[2:])[:: size + 1]


def add(left: T, right: T) -> T:
    return jax.tree.map(operator.add, left, right)


def added_at(array: Values, index: Index, values: Numbers) -> Values:
    """Return the array with `values` added to a part of it. NumPy's is changed in place."""
    if isinstance(array, jax.Array):
        return array.at[index].add(values)
    array[index] += values
    return array


def total(arrays: Iterable[Array]) -> Array:
    """The sum of at least one array. Unlike a sum over an axis, it fuses with what follows."""
    return reduce(operator.add, arrays)


def zeros_like(shapes: T) -> T:
    """Zeros for a pytree of arrays or of shapes from `jax.eval_shape`."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def is_shared(leaf: Array) -> bool:
    """Whether an array repeats one entry along its first axis, with no memory of its own."""
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0 and leaf.strides[0] == 0


def repeated(tree: T, count: int) -> T:
    """With a new first axis, and no copy."""

    def spread(leaf: Numbers) -> np.ndarray:
        leaf = np.asarray(leaf)
        return as_strided(leaf, (count, *leaf.shape), (0, *leaf.strides), writeable=False)

    return jax.tree.map(spread, tree)


def is_everything(index: np.ndarray, count: int) -> bool:
    """Return whether an index takes all of so many entries, in their order."""
    return len(index) == count and np.array_equal(index, np.arange(count))


def latest(places: np.ndarray) -> np.ndarray:
    """Return where each place is named for the last time, in the order of the places."""
    positions = np.full(places.max(initial=-1) + 1, -1)
    np.maximum.at(positions, places, np.arange(len(places)))
    return positions[positions >= 0]


def take(tree: T, index: int | np.integer | np.ndarray | None) -> T:
    """Return some entries of the first axis. What is shared stays so, and what is on a device
    comes to the host."""

    def own(leaf: Array) -> Array:
        if is_on_a_device(leaf):
            return _fetched(leaf, np.asarray(index))
        if isinstance(index, np.ndarray) and index.ndim == 1 and is_shared(leaf):
            return repeated(leaf[0], len(index))
        return leaf[index]

    return jax.tree.map(own, tree)


def _fetched(leaf: Array, index: np.ndarray) -> np.ndarray:
    """Each length of an index compiles a program, so it is rounded up to a power of 2."""
    longer = np.resize(index, 2 ** index.size.bit_length())
    return np.asarray(leaf.take(longer, 0))[: index.size].reshape(index.shape + leaf.shape[1:])


def among(tree: T, index: np.ndarray) -> T:
    """Return some of the replicates on the last axis. An axis of length 1 is taken to be shared."""
    return jax.tree.map(lambda a: a if a.shape[-1] == 1 else a.take(index, -1), tree)


def merged(trees: list[T], places: list[np.ndarray]) -> T:
    """Join the replicates on the last axes of the trees, in the order of their places."""
    if len(trees) == 1:
        return trees[0]
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1).take(order, -1), *trees)


def as_a_stack(tree: T) -> T:
    """Return one replicate's arrays with a last axis."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], tree)


def to_last(tree: T) -> T:
    """Move the replicates from the first axis to the last."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


def to_first(tree: T) -> T:
    """Move the replicates from the last axis to the first."""
    return jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), tree)


def stack(trees: list[T]) -> T:
    """The trees on a new first axis; shared if all are one object."""
    if all(tree is trees[0] for tree in trees):
        return repeated(trees[0], len(trees))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def ceil_div(count: Count, size: int) -> Count:
    """How many parts of this size it takes to hold `count`."""
    return -(-count // size)
