"""Where the data sets of a batch come from: one data set, a list, or the parts of a table."""

import copy
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import jax
import numpy as np

from mcem_jax.batch.codings import Agreed
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.model.binding.bound import Bound, Coding
from mcem_jax.model.binding.options import once
from mcem_jax.model.binding.stack import Binding, Stack
from mcem_jax.model.binding.variants import Example, some_of
from mcem_jax.model.data import columns
from mcem_jax.model.data.layout import Padding
from mcem_jax.results.record import Record
from mcem_jax.tracing import signature

_KEPT_BYTES = 2**28  # of bound data sets, between checking a list and fitting it
_CHECKED_BYTES = 2**25  # of data sets that are checked at once
_QUICK = 0.1  # seconds; while checking a part of a list takes less, the next is twice as long
_OVERHEAD = 4096  # bytes of a bound data set beside its problem's arrays


class Source:
    """`first` is a data set that is known to be valid."""

    count: int
    first: Any
    padding: Padding = "fine"

    def datasets(self, indices: np.ndarray) -> Sequence[Any]:
        raise NotImplementedError

    def for_a_device(self, indices: np.ndarray) -> Sequence[object]:
        """Return the `datasets`, which may be left on a device if they were made there."""
        return self.datasets(indices)

    def example(self, request: Request) -> Bound:
        """The first data set, bound."""

        def bind() -> Bound:
            return request.model.bind([self.first], request.options(self.padding)).only()

        return once(request.traces, ("example", self.padding), bind)

    def bind(self, request: Request, indices: np.ndarray) -> list[Stack]:
        """Those of these replicates that can be fitted. A stack's places are their numbers."""
        return self._bind(request, indices).stacks

    def _bind(
        self,
        request: Request,
        indices: np.ndarray,
        known: Mapping[int, Bound] | None = None,
        only_checks: bool = False,
    ) -> Binding:
        options = replace(request.options(self.padding), only_checks=only_checks)
        example = Example(self.first, self.example(request))
        datasets = self.for_a_device(indices) if request.on_a_device else self.datasets(indices)
        found = request.model.bind(datasets, options, example, known)
        stacks = [replace(stack, places=indices[stack.places]) for stack in found.stacks]
        return Binding(stacks, {int(indices[at]): error for at, error in found.refusals.items()})

    def one(self, request: Request, index: int) -> Bound:
        """A replicate's own data, bound anew."""
        options = request.options(self.padding)
        return request.model.bind(self.datasets(np.array([index])), options).only()

    def in_common(self, request: Request, stack: Stack, record: Record) -> Record:
        """Return a stack's record with the parameters of the whole batch."""
        return record

    def for_another_model(self) -> "Source":
        """Return the same data, with nothing that was bound or fitted by the present model."""
        return self

    def part(self, indices: np.ndarray) -> "Source | None":
        """What a worker needs for these replicates, which are in order, beyond the whole job."""
        return None


class Repeated(Source):
    def __init__(self, request: Request, data: Any, count: int) -> None:
        self.count, self.first = count, data
        self.example(request)

    def datasets(self, indices: np.ndarray) -> Sequence[Any]:
        return [self.first] * len(indices)

    def one(self, request: Request, index: int) -> Bound:
        return self.example(request)


class Listed(Source):
    """Every data set is checked before any is fitted, unless the `watch` ends first."""

    def __init__(self, request: Request, datasets: Sequence[Any], watch: Watch) -> None:
        self.count, self.listed = len(datasets), datasets
        self._numbers = np.arange(self.count)  # of those that are listed; a `part` has only some
        self.reasons: dict[int, str] = {}  # for those that are refused
        self._kept: dict[int, Bound] = {}  # as they were bound for that check
        self.first = datasets[self._first_valid(request)]
        codings = self._survey(request, watch)
        counts = _counted(codings.values())
        if len(counts) == 1:
            return
        agreed = Agreed(counts)
        self.first = datasets[next(i for i in sorted(codings) if codings[i] == agreed.best)]
        best = request.model.bind([self.first], request.options()).only()
        request.model = request.model.coded_like(best, agreed.coding.time_unit)
        for index, coding in sorted(self._survey(request, watch, agreed).items()):
            objection = agreed.objection(coding)
            if objection is not None:
                self._refuse(index, objection)

    def _first_valid(self, request: Request) -> int:
        for index, data in enumerate(self.listed):
            refusals = request.model.bind([data], request.options()).refusals
            if not refusals:
                return index
            self._refuse(index, str(refusals[0]))
        raise self._none_valid()

    def _none_valid(self) -> ValueError:
        return ValueError(self.reasons[0])

    def _refuse(self, index: int, reason: str) -> None:
        raise ValueError(f"data set {index}: {reason}") from None

    def _survey(
        self, request: Request, watch: Watch, agreed: Agreed | None = None
    ) -> dict[int, Coding]:
        """Check the data sets and choose their padding. The result has each valid one's coding."""
        self.padding, self._kept = "fine", {}
        request.traces.pop(("example", self.padding), None)
        example = self.example(request)
        size = _OVERHEAD + sum(leaf.nbytes for leaf in jax.tree.leaves(example.problem))
        codings = dict.fromkeys(range(self.count), example.coding)
        is_uniform = True
        for indices in _parts(self.count, max(_CHECKED_BYTES // size, 1), watch):
            stacks, refusals = self._bind(request, indices, only_checks=True)
            for index, error in refusals.items():
                del codings[index]
                self._refuse(index, str(error))
            for stack in stacks:
                first, places = stack.first, stack.places.tolist()
                codings.update(dict.fromkeys(places, first.coding))
                if first is example or (agreed and agreed.objection(first.coding)):
                    continue
                is_uniform &= signature(first.problem) == signature(example.problem)
                if is_uniform and len(self._kept) * size < _KEPT_BYTES:
                    self._kept.update(zip(places, stack.members, strict=True))
        if not is_uniform:
            self.padding, self._kept = "coarse", {}
        return codings

    def datasets(self, indices: np.ndarray) -> Sequence[Any]:
        return some_of(self.listed, np.searchsorted(self._numbers, indices))

    def bind(self, request: Request, indices: np.ndarray) -> list[Stack]:
        valid = indices[~np.isin(indices, list(self.reasons))]
        kept = {} if request.caution else self._kept
        known = {at: kept.pop(i) for at, i in enumerate(valid.tolist()) if i in kept}
        stacks, refusals = self._bind(request, valid, known)
        for index, error in refusals.items():  # the time ran out before it was checked
            self._refuse(index, str(error))
        return stacks

    def for_another_model(self) -> Source:
        other = copy.copy(self)
        other.reasons, other._kept = dict(self.reasons), {}
        return other

    def part(self, indices: np.ndarray) -> Source:
        part = copy.copy(self)
        part.listed, part._numbers = self.datasets(indices), indices
        part.reasons = {i: self.reasons[i] for i in self.reasons.keys() & indices.tolist()}
        part._kept = {}
        return part


def _counted(codings: Iterable[Coding]) -> Counter[Coding]:
    """Neighbours mostly share one object, which then need not be hashed for each."""
    counts: Counter[Coding] = Counter()
    for _, run in groupby(codings, id):
        first, *others = run
        counts[first] += 1 + len(others)
    return counts


def _parts(count: int, longest: int, watch: Watch) -> Iterator[np.ndarray]:
    """The numbers up to `count`, in parts that are short enough for an error to come early and for
    the clock to be heard."""
    first, length = 0, 1
    while first < count and not watch.ended:
        began = time.monotonic()
        yield np.arange(first, min(first + length, count))
        first += length
        if time.monotonic() - began < _QUICK:
            length = min(2 * length, longest)


class Parts(Listed):
    """The rows of each label in one column. A part that cannot be fitted keeps its reason."""

    def __init__(self, request: Request, data: Any, by: str, watch: Watch) -> None:
        names = columns.names_of(data)
        if by not in names:
            raise columns.missing_column(by, names)
        table = {name: columns.sliceable(data, name) for name in names}
        columns.common_length(table)
        self.by = str(by)
        self.labels, codes = columns.factorize(columns.read(data, by), by)
        parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        datasets = [{name: column[rows] for name, column in table.items()} for rows in parts]
        super().__init__(request, datasets, watch)

    def _none_valid(self) -> ValueError:
        label = self.labels[:1].tolist()[0]
        return ValueError(f"no group can be fitted; for {label!r}, {self.reasons[0]}")

    def _refuse(self, index: int, reason: str) -> None:
        self.reasons[index] = reason
