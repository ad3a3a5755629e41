"""Programs over replicates that stay on their devices.

One call takes chunks of them in the order that the host gives. They are held with replicates on the
first axis, from which a chunk is quickest to gather. An array that they all share is held once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcem_jax.arrays import (
    Array,
    PyTree,
    ceil_div,
    is_everything,
    is_shared,
    take,
    to_first,
    to_last,
)
from mcem_jax.compiling import hardware, programs
from mcem_jax.estep.base import EStep
from mcem_jax.parts.method import Method

T = TypeVar("T")
Devices = tuple[jax.Device, ...]
_SPLIT = PartitionSpec("replicates")
# A program also gives the first eighth of its reports, and the first eighth of that. Most rounds
# are for a few slow replicates, and then little has to cross to the host.
_SHORTENINGS = (1, 8, 64)


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), tuple(_SPLIT))


def _spec(leaf: Array) -> PartitionSpec:
    return PartitionSpec() if len(leaf) == 1 else _SPLIT


def data_of(e_step: EStep) -> EStep:
    """Return an E-step with replicates first. The settings of a sampler, which have no such axis,
    are left out, and come to each program with the method."""
    return to_first(e_step.replace(sampler=None) if e_step.is_for_one else e_step)


def _of_a_chunk(
    function: Callable[..., object], method: Method, arguments: tuple[PyTree, ...], index: Array
) -> object:
    """Apply a function to the replicates at `index`. Its first argument is the E-step."""

    def gathered(leaf: jax.Array) -> Array:
        return leaf if len(leaf) == 1 else leaf.at[index].get(mode="promise_in_bounds")

    chunk, e_step = jax.tree.map(gathered, arguments), arguments[0]
    assert isinstance(e_step, EStep)
    if not e_step.is_for_one:
        return to_first(function(method, *to_last(chunk)))
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, arguments)
    chunk = jax.tree.map(lambda held, part: held[0] if len(held) == 1 else part, arguments, chunk)

    def of_one(e_step: EStep, *others: PyTree) -> object:
        return function(method, e_step.replace(sampler=method.sampler), *others)

    return jax.vmap(of_one, axes, axis_size=len(index))(*chunk)


@cache
def in_chunks(function: Callable[..., object], devices: Devices) -> Callable[..., PyTree]:
    """Return a program of `function(method, e_step, inputs, state)`, for the replicates in the
    first `count` rows of `order`, which is (chunks, width).

    The function gives their new state, which takes the memory of any old one, and a report. The
    reports come in the same order as the replicates, once for each of the `_SHORTENINGS`.
    """
    of_a_chunk = jax.jit(partial(_of_a_chunk, function))  # so that it is traced once

    def on_one(
        method: Method, e_step: EStep, inputs: PyTree, state: PyTree, order: Array, count: Array
    ) -> PyTree:
        def step(number: Array, held: tuple[PyTree, PyTree]) -> PyTree:
            arguments = e_step, inputs, None if state is None else held[0]
            new, report = of_a_chunk(method, arguments, order[number])
            states = jax.tree.map(partial(_put, order[number]), held[0], new)
            return states, jax.tree.map(partial(_put_in_turn, number), held[1], report)

        shapes = jax.eval_shape(of_a_chunk, method, (e_step, inputs, state), order[0])
        room = len(jax.tree.leaves((inputs, state))[0])
        empty = jax.tree.map(lambda s: jnp.zeros((room, *s.shape[1:]), s.dtype), shapes)
        first = empty if state is None else (state, empty[1])
        states, reports = jax.lax.fori_loop(0, count[0], step, first)
        return states, [_first(ceil_div(room, factor), reports) for factor in _SHORTENINGS]

    def on_all(
        method: Method, e_step: EStep, inputs: PyTree, state: PyTree, *order: Array
    ) -> PyTree:
        if len(devices) == 1:
            return on_one(method, e_step, inputs, state, *order)
        specs = PartitionSpec(), *jax.tree.map(_spec, (e_step, inputs)), *[_SPLIT] * 3
        # Each device runs its own loops to their end, and nothing crosses between them.
        each = jax.shard_map(
            on_one, mesh=_mesh(devices), in_specs=specs, out_specs=_SPLIT, check_vma=False
        )
        return each(method, e_step, inputs, state, *order)

    on_all.__name__ = on_all.__qualname__ = f"{function.__name__}_on_{len(devices)}"
    vars(on_all)["donated"] = (3,)
    return on_all


def _first(count: int, tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf[:count], tree)


def _put(index: Array, held: jax.Array, new: Array) -> Array:
    """Write a chunk back. A short one repeats its last replicate, which is written only once: a
    scatter whose places may repeat would have to be sorted on a GPU, to be deterministic."""
    is_repeated = jnp.append(False, index[1:] == index[:-1])
    places = jnp.where(is_repeated, len(held) + jnp.arange(len(index)), index)
    return held.at[places].set(new.astype(held.dtype), mode="drop", unique_indices=True)


def _put_in_turn(number: Array, held: jax.Array, new: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(held, new, number * len(new), 0)


class Placement:
    """A placement deals `count` replicates out to devices that each have room for `held`."""

    def __init__(self, count: int, held: int) -> None:
        self.held, self.devices = held, hardware.devices()
        ranks, self._owners = np.divmod(np.arange(count), len(self.devices))
        self.slots = self._owners * held + ranks

    def place(self, tree: T, may_share: bool = True) -> T:
        """Return arrays with replicates first on the devices."""
        source = np.zeros(len(self.devices) * self.held, int)
        source[self.slots] = np.arange(len(self.slots))
        is_in_place = is_everything(source, len(source))

        def put(leaf: Array) -> Array:
            if may_share and (is_shared(leaf) or len(leaf) == 1):
                leaf = leaf[:1]
            elif not is_in_place:
                leaf = leaf.take(source, 0)
            if len(self.devices) == 1:
                return hardware.placed(leaf, self.devices[0])
            return jax.device_put(leaf, NamedSharding(_mesh(self.devices), _spec(leaf)))

        return jax.tree.map(put, tree)

    def reports(self, given: list[T], index: np.ndarray, deadline: float) -> T:
        """Fetch the reports of the replicates that ran in this order, from all that a program has
        `given`."""
        owners = self._owners[index]
        lengths = [ceil_div(self.held, factor) for factor in _SHORTENINGS]
        length = min(own for own in lengths if own >= np.bincount(owners).max())
        fetched = programs.fetch_together(given[lengths.index(length)], deadline)
        if len(self.devices) == 1:
            return _first(len(index), fetched)
        positions = np.empty_like(index)
        for device in range(len(self.devices)):
            is_its = owners == device
            positions[is_its] = device * length + np.arange(is_its.sum())
        return take(fetched, positions)

    def order(self, index: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the chunks that hold these replicates in turn, and how many each device has."""
        count = len(self.devices)
        by_device = [index[self._owners[index] == device] // count for device in range(count)]
        filled = [
            np.pad(ranks, (0, self.held - len(ranks)), constant_values=ranks[-1:].sum())
            for ranks in by_device
        ]
        chunks = [ceil_div(len(ranks), width) for ranks in by_device]
        return np.reshape(filled, (-1, width)), np.array(chunks)
