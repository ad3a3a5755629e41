"""Where the data sets of a batch come from: one data set, a list, a table's parts, a simulator."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import repeated
from mcem_jax.batch import groups
from mcem_jax.batch.codings import Agreed
from mcem_jax.batch.groups import Group, Stacks
from mcem_jax.compiling import programs
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.model import columns
from mcem_jax.model.models import once
from mcem_jax.model.problem import Alike, Bound, Coding
from mcem_jax.tracing import Traced, signature

_KEPT_BYTES = 2**28  # of bound data sets, between checking a list and fitting it
_CHECKED_BYTES = 2**25  # of data sets that are checked at once


def shape_of(bound: Bound) -> Hashable:
    return signature(bound.problem)


def _bytes(bound: Bound) -> int:
    return 4096 + sum(leaf.nbytes for leaf in jax.tree.leaves(bound.problem))


class Source:
    """`first` is a data set that is known to be valid."""

    count: int
    first: Any
    padding = "fine"

    def template(self, request: Request) -> Bound:
        key = "template", self.padding
        return once(request.traces, key, lambda: request.bind(self.first, self.padding))

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        """The replicates' data joined to the model, one by one; None where they are invalid."""
        raise NotImplementedError

    def alike(self, request: Request, indices: np.ndarray) -> list[Alike] | None:
        """As many of them as can be joined at once."""
        raise NotImplementedError

    def groups(self, request: Request, indices: np.ndarray) -> list[tuple[Bound, Group]]:
        template, found = self.template(request), self.alike(request, indices) or []
        sets = [
            groups.of_alike(request, template, one, indices) for one in found if len(one.places)
        ]
        rest = np.setdiff1d(indices, np.concatenate([indices[:0], *(g.replicates for g in sets)]))
        singly = groups.by_shape(request, rest, self.bind(request, rest), template)
        return [(template, group) for group in sets] + singly

    def part(self, indices: np.ndarray) -> "Source | None":
        """What a worker needs for these replicates, beyond the whole job."""
        return None


def source(
    request: Request, data: Any, replicates: int | None, by: Any = None, watch: Watch | None = None
) -> Source:
    """Once the `watch` has ended, nothing will be fitted, so no more data sets are checked."""
    watch = watch or Watch()
    if replicates is not None:
        checks.whole("replicates", replicates)
    if by is not None:
        if replicates is not None:
            raise ValueError("replicates does not go with by, which fits each group once")
        return Parts(request, data, by, watch)
    if isinstance(data, list) and not (data and isinstance(data[0], int | float)):
        if not data:
            raise ValueError("data is an empty list; it needs at least one data set")
        if replicates not in (None, len(data)):
            raise ValueError(f"replicates is {replicates}, but data lists {len(data)} data sets")
        return Listed(request, data, watch)
    if replicates is None:
        raise ValueError("replicates is needed unless data is a list of data sets")
    kind = Simulated if callable(data) else Repeated
    return kind(request, data, int(replicates))


class Repeated(Source):
    def __init__(self, request: Request, data: Any, count: int) -> None:
        self.count, self.first = count, data
        self.template(request)

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        return [self.template(request)] * len(indices)

    def alike(self, request: Request, indices: np.ndarray) -> list[Alike] | None:
        bound = self.template(request)
        if not groups.suits(request, bound):
            return None
        start = request.starting(bound, None)[0]
        parts = repeated((bound.problem, start, bound.at_fault), len(indices))
        return [Alike(np.arange(len(indices)), *parts)]


class Listed(Source):
    """Every data set is checked before any is fitted."""

    def __init__(self, request: Request, datasets: Sequence[Any], watch: Watch) -> None:
        self.count, self.reasons = len(datasets), dict[int, str]()
        self.datasets: Any = datasets
        codings = self._survey(request, self._first_valid(request), watch)
        if len(counts := Counter(codings.values())) == 1:
            return
        agreed = Agreed(counts)
        best = next(index for index, coding in codings.items() if coding == agreed.best)
        bound = request.bind(datasets[best])
        request.model = request.model.coded_like(bound, agreed.coding.time_unit)
        for index, coding in self._survey(request, best, watch, agreed).items():
            if objection := agreed.objection(coding):
                self._refuse(index, objection)

    def _first_valid(self, request: Request) -> int:
        self._checked(request, 0)
        return 0

    def _survey(
        self, request: Request, first: int, watch: Watch, agreed: Agreed | None = None
    ) -> dict[int, Coding]:
        """Check the data sets and choose their padding. The result has each valid one's coding."""
        self.first, self.padding, self._kept = self.datasets[first], "fine", dict[int, Bound]()
        request.traces.pop(("template", self.padding), None)
        template = self.template(request)
        shape, room = shape_of(template), _KEPT_BYTES // _bytes(template)
        codings = dict.fromkeys(range(self.count), template.coding())
        distinct: dict[Coding, Coding] = {}  # so that equal ones are held once
        for index in self._unlike(request, max(_CHECKED_BYTES // _bytes(template), 1)):
            if watch.ended:
                break
            if (bound := self._checked(request, index)) is None:
                del codings[index]
                continue
            coding = bound.coding()
            codings[index] = distinct.setdefault(coding, coding)
            if agreed and agreed.objection(coding):
                continue
            if shape_of(bound) != shape:
                self.padding, self._kept = "coarse", {}
            if self.padding == "fine" and len(self._kept) < room:
                self._kept[index] = bound
        return codings

    def _unlike(self, request: Request, step: int) -> Iterator[int]:
        """The data sets that must be checked one by one."""
        for indices in np.split(np.arange(self.count), range(step, self.count, step)):
            found = self.alike(request, indices) or []
            yield from np.delete(
                indices, [p for one in found for p in one.places.tolist()]
            ).tolist()

    def _checked(self, request: Request, index: int) -> Bound | None:
        try:
            return request.bind(self.datasets[index])
        except ValueError as error:
            self._refuse(index, str(error))
        return None

    def _refuse(self, index: int, reason: str) -> None:
        raise ValueError(f"data set {index}: {reason}") from None

    def alike(self, request: Request, indices: np.ndarray) -> list[Alike] | None:
        stacks = groups.stacked([self.datasets[i] for i in indices], self.first)
        return groups.alike(request, self.first, self.template(request), stacks)

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        kept = {} if request.caution else self._kept
        return [
            None
            if i in self.reasons
            else kept.pop(i, None) or request.bind(self.datasets[i], self.padding)
            for i in indices
        ]

    def part(self, indices: np.ndarray) -> Source:
        part = object.__new__(Listed)
        vars(part).update(first=self.first, padding=self.padding, count=self.count, _kept={})
        part.datasets = {i: self.datasets[i] for i in indices}
        part.reasons = {i: self.reasons[i] for i in indices if i in self.reasons}
        return part


class Parts(Listed):
    """The rows of each label in one column. A part that cannot be fitted keeps its reason."""

    def __init__(self, request: Request, data: Any, by: Any, watch: Watch) -> None:
        if by not in (names := columns.names_of(data)):
            raise columns.missing_column(by, names)
        table = {name: columns.sliceable(data, name) for name in names}
        columns.common_length(table)
        self.labels, codes = columns.factorize(columns.read(data, by), by)
        parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        datasets = [{name: column[rows] for name, column in table.items()} for rows in parts]
        super().__init__(request, datasets, watch)

    def _first_valid(self, request: Request) -> int:
        for index in range(self.count):
            if self._checked(request, index):
                return index
        raise ValueError(
            f"no group can be fitted; for {self.labels[:1].tolist()[0]!r}, {self.reasons[0]}"
        )

    def _refuse(self, index: int, reason: str) -> None:
        self.reasons[index] = reason


class Simulated(Source):
    """The simulator runs on the device, a chunk of replicates at a time.

    A user's runs in the user's own precision: JAX remembers the type that it gave a NumPy array,
    and fails if a function that closes over one is traced both with and without 64 bits.
    """

    def __init__(self, request: Request, simulator: Callable[[Any], Any], count: int) -> None:
        self.simulator, self.count, self.seed = simulator, count, request.seed
        self.wide = getattr(simulator, "wide", request.wide)
        valid, failure = [], None
        for data in self.datasets(np.arange(8)):
            try:
                valid.append((data, request.bind(data)))
            except ValueError as error:
                failure = error
        if not valid:
            raise ValueError(f"the simulator's data: {failure}")
        self.coding = Agreed(Counter(bound.coding() for _, bound in valid)).best
        valid = [(data, bound) for data, bound in valid if bound.coding() == self.coding]
        self.first = valid[-1][0]
        self.padding = "fine" if len({shape_of(bound) for _, bound in valid}) == 1 else "coarse"

    @cached_property
    def _program(self) -> tuple[int, Callable[..., Any], Callable[..., Any]]:
        with jax.enable_x64(self.wide):
            return _compile(self.simulator)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def _arrays(self, indices: np.ndarray) -> list[np.ndarray]:
        (chunk, simulate, _), keys = self._program, for_replicates(self.seed, indices, 4)
        with jax.enable_x64(self.wide):
            padded = np.resize(keys, (-(-len(keys) // chunk), chunk, 2))
            pieces = programs.fetch([simulate(part) for part in padded])
        return [np.concatenate(parts)[: len(keys)] for parts in zip(*pieces, strict=True)]

    def datasets(self, indices: np.ndarray) -> list[Any]:
        arrays, assemble = self._arrays(indices), self._program[2]
        return [assemble([array[i] for array in arrays]) for i in range(len(indices))]

    def alike(self, request: Request, indices: np.ndarray) -> list[Alike] | None:
        if not isinstance(self.first, dict):
            return None
        arrays = self._arrays(indices)
        whole: Stacks = self._program[2](arrays)
        stacks = {name: c for name, c in whole.items() if any(c is array for array in arrays)}
        if len(stacks) < len(arrays):
            return None
        return groups.alike(request, self.first, self.template(request), stacks)

    def bind(self, request: Request, indices: np.ndarray) -> list[Bound | None]:
        def attempt(data: Any) -> Bound | None:
            try:
                bound = request.bind(data, self.padding)
            except ValueError:
                return None
            return bound if bound.coding() == self.coding else None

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
