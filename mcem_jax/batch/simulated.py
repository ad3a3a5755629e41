"""Data sets from a simulator, which runs on the device a chunk of replicates at a time."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, ceil_div, repeated
from mcem_jax.batch.codings import Agreed
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import programs
from mcem_jax.engine.request import Request
from mcem_jax.keys import Purpose, as_key, for_replicates
from mcem_jax.model.binding.bound import Coding
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.binding.variants import Variants
from mcem_jax.model.kinds.base import Simulator
from mcem_jax.model.structure.jaxprs import dependents, is_among
from mcem_jax.node import Node, static
from mcem_jax.tracing import Traced

_TRIED = 8  # data sets, which settle the coding and the padding of all
_CHUNK_VALUES, _LONGEST_CHUNK = 2**20, 256  # numbers and data sets; more would be no faster
_DEVICE_VALUES = 2**24  # in a chunk whose data sets stay on an accelerator, which so many fill
_EFFORT = programs.Effort.VECTORISED  # more would triple the compiling, and gain nothing


class Simulated(Source):
    """A user's simulator runs in the user's own precision: JAX remembers the type that it gave a
    NumPy array, and fails if a function that closes over one is traced both with and without 64
    bits."""

    def __init__(self, request: Request, simulator: Callable[[Array], Any], count: int) -> None:
        self.simulator, self.count, self.seed = simulator, count, request.seed
        self.wide = isinstance(simulator, Simulator) or request.wide
        if isinstance(simulator, Simulator):
            request.model.check_data_from(simulator)
        tried = self.datasets(np.arange(_TRIED))
        stacks, refusals = request.model.bind(tried, request.options())
        if not stacks:
            raise ValueError(f"the simulator's data: {refusals[_TRIED - 1]}")
        counts: Counter[Coding] = Counter()
        for stack in stacks:
            counts[stack.first.coding] += len(stack.places)
        coding = Agreed(counts).best
        stacks = [stack for stack in stacks if stack.first.coding == coding]
        self.first = tried[max(stack.places[-1] for stack in stacks)]
        self.padding = "fine" if len(stacks) == 1 else "coarse"

    @cached_property
    def _program(self) -> "_Program":
        with jax.enable_x64(self.wide):
            return _Program(self.simulator)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def datasets(self, indices: np.ndarray) -> Variants:
        program, keys = self._program, for_replicates(self.seed, indices, Purpose.SIMULATION)
        chunk = int(np.clip(_CHUNK_VALUES // program.values, 1, _LONGEST_CHUNK))
        chunks = np.resize(keys, (ceil_div(len(keys), chunk), chunk, 2))
        with jax.enable_x64(self.wide):
            compiling = programs.request(_over_keys, program.traced, chunks[0], effort=_EFFORT)
            run = programs.awaited(compiling)
            pieces = programs.fetch([run(program.traced, own) for own in chunks])
        arrays = [np.concatenate(by_chunk)[: len(keys)] for by_chunk in zip(*pieces, strict=True)]
        return program.variants(arrays, len(keys))

    def for_a_device(self, indices: np.ndarray) -> Variants:
        program, keys = self._program, for_replicates(self.seed, indices, Purpose.SIMULATION)
        with jax.enable_x64(self.wide):
            arrays = programs.launch(_over_all_keys, program.traced, keys, effort=_EFFORT)
        return program.variants(arrays, len(keys))

    def bind(self, request: Request, indices: np.ndarray) -> list[Stack]:
        stacks = super().bind(request, indices)
        coding = self.example(request).coding
        return [stack for stack in stacks if stack.first.coding == coding]


class _Traced(Node):
    function: Traced = static()
    varies: tuple[bool, ...] = static()  # of each array that it returns

    def without_repeats(self, arrays: list[Array]) -> list[Array]:
        return [a if varies else a[:1] for a, varies in zip(arrays, self.varies, strict=True)]


class _Program:
    """A simulator's random arrays have so many `values` in all. Its constant columns stay on the
    host, so they may hold text."""

    def __init__(self, simulator: Callable[[Array], Any]) -> None:
        self.simulator, key = simulator, np.zeros(2, np.uint32)
        traced = Traced(self._random_arrays, "the simulator", (key,))
        try:
            shapes = traced.first.shapes if traced.first else jax.eval_shape(traced.function, key)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "the simulator must be a JAX function of its key; pass a list of data sets if they "
                f"are made with NumPy ({str(error).splitlines()[0]})"
            ) from error
        if not shapes:
            raise ValueError("the simulator returns nothing that depends on its key")
        self.values = sum(shape.size for shape in shapes)
        self.traced = _Traced(traced, _follow_the_key(traced, len(shapes)))

    def _random_arrays(self, key: Array) -> list[Array]:
        data = self.simulator(as_key(key))
        leaves, self._structure = jax.tree.flatten(data, lambda node: isinstance(node, list))
        self._constants = [None if _is_random(leaf) else copy.copy(leaf) for leaf in leaves]
        return [leaf for leaf in leaves if _is_random(leaf)]

    def variants(self, arrays: Sequence[Array], count: int) -> Variants:
        """Return so many data sets. An array that does not vary is taken from the first."""
        pairs = zip(arrays, self.traced.varies, strict=True)
        whole = [array if varies else repeated(array[0], count) for array, varies in pairs]
        return Variants(whole, self._assemble)

    def _assemble(self, arrays: list[Array]) -> Any:
        """One data set, from its random arrays."""
        random = iter(arrays)
        leaves = [next(random) if leaf is None else leaf for leaf in self._constants]
        return jax.tree.unflatten(self._structure, leaves)


def _is_random(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _follow_the_key(function: Traced, results: int) -> tuple[bool, ...]:
    """Whether each result depends on it. A column of the design may be traced, and yet not."""
    if function.first is None:
        return (True,) * results
    jaxpr = function.first.jaxpr.jaxpr
    random = dependents(jaxpr.eqns, jaxpr.invars)
    return tuple(is_among(result, random) for result in jaxpr.outvars)


@programs.of_fixed_size
def _over_keys(simulator: _Traced, keys: Array) -> list[Array]:
    return simulator.without_repeats(jax.vmap(simulator.function)(keys))


def _over_all_keys(simulator: _Traced, keys: Array) -> list[Array]:
    """The chunks are a loop of the program's own, which bounds its working memory."""
    values = sum(array.size for array in jax.eval_shape(simulator.function, keys[0]))
    chunks = min(ceil_div(len(keys) * values, _DEVICE_VALUES), len(keys))
    padded = jnp.resize(keys, (chunks, ceil_div(len(keys), chunks), 2))
    by_chunk = jax.lax.map(jax.vmap(simulator.function), padded)
    arrays = [array.reshape(-1, *array.shape[2:])[: len(keys)] for array in by_chunk]
    return simulator.without_repeats(arrays)
