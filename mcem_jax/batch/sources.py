"""Where the data sets of a batch come from: one data set, a list, or a simulator."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from mcem_jax import checks
from mcem_jax.compiling import programs
from mcem_jax.engine.request import Request
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.tracing import Traced, signature

_KEPT_BYTES = 2**28  # of bound data sets, between checking a list and fitting it


def shape_of(bound: Bound) -> Hashable:
    return signature(bound.problem)


class Source:
    """`first` is a data set that is known to be valid."""

    count: int
    first: Any

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        """The replicates' data joined to the model; None where simulated data are invalid."""
        raise NotImplementedError

    def part(self, indices: np.ndarray) -> "Source":
        """As little as a worker needs for these replicates."""
        return self


def source(request: Request, data: Any, replicates: int | None) -> Source:
    if replicates is not None:
        checks.whole("replicates", replicates)
    if isinstance(data, list) and not (data and isinstance(data[0], int | float)):
        if not data:
            raise ValueError("data is an empty list; it needs at least one data set")
        if replicates not in (None, len(data)):
            raise ValueError(f"replicates is {replicates}, but data lists {len(data)} data sets")
        return Listed(request, data)
    if replicates is None:
        raise ValueError("replicates is needed unless data is a list of data sets")
    kind = Simulated if callable(data) else Repeated
    return kind(request, data, int(replicates))


class Repeated(Source):
    def __init__(self, request: Request, data: Any, count: int) -> None:
        self.count, self.first = count, data
        self._bound: Bound | None = request.bind(data)

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        self._bound = self._bound or request.bind(self.first)
        return [self._bound] * len(indices)

    def __getstate__(self) -> dict[str, Any]:
        # A worker binds anew, to the one copy of the model that it has compiled.
        return vars(self) | {"_bound": None}


class Listed(Source):
    """Every data set is checked before any is fitted."""

    def __init__(self, request: Request, datasets: Sequence[Any]) -> None:
        self.count, self.first = len(datasets), datasets[0]
        self.datasets: Any = datasets
        self.padding = "fine"
        self._kept: dict[int, Bound] = {}
        room, shape = _KEPT_BYTES, None
        for index, data in enumerate(datasets):
            try:
                bound = request.bind(data)
            except ValueError as error:
                raise ValueError(f"data set {index}: {error}") from None
            if index == 0:
                shape, names = shape_of(bound), bound.space.shapes
                room //= 4096 + sum(leaf.nbytes for leaf in jax.tree.leaves(bound.problem))
            _same_parameters(names, bound, index)
            if shape_of(bound) != shape:
                self.padding, self._kept = "coarse", {}
            if self.padding == "fine" and index < room:
                self._kept[index] = bound

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        return [
            self._kept.pop(i, None) or request.bind(self.datasets[i], self.padding) for i in indices
        ]

    def part(self, indices: np.ndarray) -> "Source":
        part = object.__new__(Listed)
        vars(part).update(vars(self), datasets={i: self.datasets[i] for i in indices}, _kept={})
        return part


def _same_parameters(names: dict[str, Any], bound: Bound, index: int) -> None:
    if bound.space.shapes != names:
        raise ValueError(
            f"data set {index} gives the parameters {list(bound.space.shapes)}, but the "
            f"first gives {list(names)}; every data set needs the same levels of each factor"
        )


class Simulated(Source):
    """The simulator runs on the device, a chunk of replicates at a time.

    A user's runs in the user's own precision: JAX remembers the type that it gave a NumPy array,
    and fails if a function that closes over one is traced both with and without 64 bits.
    """

    def __init__(self, request: Request, simulator: Callable[[Any], Any], count: int) -> None:
        self.simulator, self.count, self.seed = simulator, count, request.seed
        self.wide = getattr(simulator, "wide", request.wide)
        bounds, failure = [], None
        for data in self.datasets(np.arange(8)):
            try:
                bounds.append(request.bind(data))
                self.first = data
            except ValueError as error:
                failure = error
        if not bounds:
            raise ValueError(f"the simulator's data: {failure}")
        self.names = bounds[0].space.shapes
        self.padding = "fine" if len(set(map(shape_of, bounds))) == 1 else "coarse"

    def datasets(self, indices: np.ndarray) -> list[Any]:
        with jax.enable_x64(self.wide):
            return self._simulate(indices)

    @cached_property
    def _program(self) -> tuple[int, Callable[..., Any], Callable[..., Any]]:
        return _compile(self.simulator)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def _simulate(self, indices: np.ndarray) -> list[Any]:
        chunk, simulate, assemble = self._program
        found = []
        for first in range(0, len(indices), chunk):
            wanted = indices[first : first + chunk]
            arrays = programs.fetch(
                simulate(for_replicates(self.seed, np.resize(wanted, chunk), 4))
            )
            found += [assemble([array[i] for array in arrays]) for i in range(len(wanted))]
        return found

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        def attempt(data: Any) -> Bound | None:
            try:
                bound = request.bind(data, self.padding)
            except ValueError:
                return None
            return bound if bound.space.shapes == self.names else None

        return [attempt(data) for data in self.datasets(indices)]


@lru_cache(maxsize=8)
def _over_keys(function: Traced) -> Callable[..., Any]:
    return jax.jit(jax.vmap(function))


def _compile(simulator: Callable[[Any], Any]) -> tuple[int, Callable[..., Any], Callable[..., Any]]:
    """The size of a chunk, a program from its keys to its random arrays, and a function that makes
    one data set from those. Constant columns stay on the host, so they may hold text."""
    template: dict[str, Any] = {}

    def random_arrays(key: Any) -> list[Any]:
        data = simulator(as_key(key))
        leaves, structure = jax.tree.flatten(data, lambda node: isinstance(node, list))
        traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
        template.update(
            structure=structure,
            leaves=[None if t else copy.copy(x) for t, x in zip(traced, leaves, strict=True)],
        )
        return [leaf for leaf, is_traced in zip(leaves, traced, strict=True) if is_traced]

    def assemble(arrays: list[Any]) -> Any:
        random = iter(arrays)
        leaves = [next(random) if leaf is None else leaf for leaf in template["leaves"]]
        return jax.tree.unflatten(template["structure"], leaves)

    traced = Traced(random_arrays, "the simulator", key := (np.zeros(2, np.uint32),))
    try:
        shapes = traced.first.shapes if traced.first else jax.eval_shape(random_arrays, *key)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the simulator must be a JAX function of its key; pass a list of data sets if they "
            f"are made with NumPy ({str(error).splitlines()[0]})"
        ) from error
    if not shapes:
        raise ValueError("the simulator returns nothing that depends on its key")
    chunk = int(np.clip(2**20 // sum(shape.size for shape in shapes), 1, 256))
    return chunk, _over_keys(traced), assemble
