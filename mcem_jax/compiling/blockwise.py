"""A function of many data sets, applied to a block of them at a time wherever their arrays are."""

import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree, is_on_a_device, namespace
from mcem_jax.compiling import programs
from mcem_jax.model.binding.options import Traces, once
from mcem_jax.model.data.layout import round_down, round_up
from mcem_jax.node import Node, static
from mcem_jax.tracing import Traced, signature

Arrays = TypeVar("Arrays", bound=PyTree)
T = TypeVar("T", bound=PyTree)
_IN_THE_CACHE = 2**18  # values in a block on the host, over which a function makes many passes
_ON_A_DEVICE = 2**23  # values that fill an accelerator, and leave it room for those passes
_tracing = threading.Lock()  # batches begin together, and only the first need trace


class _Closure(Node):
    function: Traced = static()


def _applied(closure: _Closure, arrays: PyTree, index: np.ndarray) -> PyTree:
    return closure.function(_of(arrays, index))


def blockwise(function: Callable[[Arrays], T], arrays: Arrays, traces: Traces) -> T:
    """Return `function(arrays)`. All its arguments and results have data sets on their first axis.

    It is written against `xp`. For arrays on a device it is compiled, and its results stay there.
    Its trace is kept in `traces`, which must be for this function alone.
    """
    leaves = jax.tree.leaves(arrays)
    count, values = len(leaves[0]), sum(leaf.size // len(leaf) for leaf in leaves)
    if is_on_a_device(leaves[0]):
        length = min(round_down(_ON_A_DEVICE // values), round_up(count, 0))
        found = _on_the_device(function, arrays, count, length, traces)
    else:
        length = max(_IN_THE_CACHE // values, 1)
        blocks = (slice(first, first + length) for first in range(0, count, length))
        found = [function(_of(arrays, block)) for block in blocks]

    def joined(*parts: Array) -> Array:
        return namespace(parts[0]).concatenate(parts)[:count]

    return jax.tree.map(joined, *found)


def _of(arrays: Arrays, index: slice | np.ndarray) -> Arrays:
    return jax.tree.map(lambda leaf: leaf[index], arrays)


def _on_the_device(
    function: Callable[[Arrays], T], arrays: Arrays, count: int, length: int, traces: Traces
) -> list[PyTree]:
    """The last block is filled up with the last data set, so that one program serves them all."""
    indices = [np.arange(at, at + length).clip(max=count - 1) for at in range(0, count, length)]
    block = jax.tree.map(lambda a: jax.ShapeDtypeStruct((length, *a.shape[1:]), a.dtype), arrays)
    with _tracing:
        closure = _Closure(
            once(traces, signature(block), lambda: Traced(function, "binding", (block,)))
        )
    return [
        programs.launch(_applied, closure, arrays, index, effort=programs.Effort.LIGHT)
        for index in indices
    ]
