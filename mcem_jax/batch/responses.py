"""One design with many responses."""

import copy
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.batch.matrices import Matrix
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import programs
from mcem_jax.engine import reporting
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.binding.variants import Variants
from mcem_jax.model.data import columns
from mcem_jax.results.record import Record
from mcem_jax.status import Status

_BLOCK_VALUES = 2**20  # of the responses that are dense at once while they are checked
_TRIED = 4  # valid responses, among which one is sought that has every parameter


class Responses(Source):
    """Each is checked before any is fitted, and one that cannot be fitted keeps its reason.

    All have the coding of the whole design. One with gaps may lack some of its parameters.

    Attributes:
        own_records: those of such responses in their own parameters, if they were fitted here.
    """

    by = "response"

    def __init__(
        self,
        request: Request,
        data: object,
        responses: object,
        layer: str | None,
        watch: Watch,
        threads: int,
    ) -> None:
        self.name, table = request.model.design_for_responses(data)
        (self.table,) = columns.snapshots([table])
        self.matrix = Matrix.of(responses, layer, data, columns.common_length(table))
        self.own_records: dict[int, Record] = {}
        self.labels, self.reasons = self.matrix.labels, dict(self.matrix.reasons)
        self.count = len(self.labels)
        self.numbers = np.arange(self.count)  # of the matrix's columns; a worker has only some
        gaps = self.matrix.gaps()
        for index in np.flatnonzero(self.matrix.zeros() + gaps == self.matrix.shape[0]).tolist():
            self.reasons.setdefault(index, "the response is 0 or missing in every row")
        self.padding = "coarse" if gaps.any() else "fine"
        self._is_seen = np.ones(self.matrix.shape[0], bool)  # the rows that some response has
        if gaps.any():
            self._is_seen = self._rows_seen()
            request.model = request.model.coded_by(self.table, self._is_seen)
        # A later response may have a further category. The batch then has that one's parameters.
        refused = self.reasons
        candidates = np.arange(self.count)
        while len(candidates):
            self.reasons = dict(refused)
            fewest_gaps_first = np.argsort(gaps[candidates], kind="stable")
            self._choose_the_first(request, candidates[fewest_gaps_first])
            request.traces.pop(("example", self.padding), None)
            candidates = self._check_all(request, watch, threads)

    def _check_all(self, request: Request, watch: Watch, threads: int) -> np.ndarray:
        """Check every response. Return those that have all the first one's parameters, and more."""
        names = self.example(request).space.shapes.keys()

        def check(indices: np.ndarray) -> list[int]:
            if watch.ended:
                return []
            with programs.settings():
                stacks = self._valid(request, indices, only_checks=True)
            larger = (stack for stack in stacks if stack.first.space.shapes.keys() > names)
            return [index for stack in larger for index in stack.places.tolist()]

        with ThreadPoolExecutor(threads) as pool:
            found = sorted(chain.from_iterable(pool.map(check, self.blocks())))
        self.reasons = dict(sorted(self.reasons.items()))
        return np.array(found, int)

    def blocks(self) -> Iterator[np.ndarray]:
        length = max(_BLOCK_VALUES // self.matrix.shape[0], 1)
        return iter(np.split(self.numbers, range(length, self.count, length)))

    def _rows_seen(self) -> np.ndarray:
        valid = (indices[~np.isin(indices, list(self.reasons))] for indices in self.blocks())
        is_seen = np.any([~np.isnan(self.matrix.dense(own)).all(0) for own in valid], 0)
        return is_seen if is_seen.any() else ~is_seen

    def _choose_the_first(self, request: Request, order: np.ndarray) -> None:
        """Take the response that has the most parameters among the first few. If it still lacks
        some, it stands for the design with its gaps filled."""
        valid: list[tuple[Bound, Columns]] = []
        for index in order[~np.isin(order, list(self.reasons))].tolist():
            data = self.datasets(np.array([index]))[0]
            stacks, refusals = request.model.bind([data], request.options(self.padding))
            if refusals:
                self.reasons[index] = str(refusals[0])
                continue
            valid.append((stacks[0].first, data))
            if len(valid) == _TRIED or not stacks[0].first.coding.levels:
                break
        if not valid:
            (label,) = self.labels[:1].tolist()
            raise ValueError(f"no response can be fitted; for {label!r}, {self.reasons[0]}")
        bound, self.first = max(valid, key=lambda pair: pair[0].space.size)
        y = self.first[self.name]
        if np.isnan(y[self._is_seen]).any():
            filled = self.table | {
                self.name: np.where(np.isnan(y) & self._is_seen, np.nanmin(y), y)
            }
            stacks = request.model.bind([filled], request.options(self.padding)).stacks
            if stacks and stacks[0].first.space.size > bound.space.size:
                self.first = filled

    def datasets(self, indices: np.ndarray) -> Variants:
        block = self.matrix.dense(np.searchsorted(self.numbers, indices))
        return Variants([block], lambda arrays: self.table | {self.name: arrays[0]})

    def _valid(self, request: Request, indices: np.ndarray, only_checks: bool) -> list[Stack]:
        indices = indices[~np.isin(indices, list(self.reasons))]
        if not len(indices):
            return []
        stacks, refusals = self._bind(request, indices, only_checks=only_checks)
        self.reasons.update({index: str(error) for index, error in refusals.items()})
        for stack in stacks:
            if objection := self._objection(request, stack.first):
                self.reasons.update(dict.fromkeys(stack.places.tolist(), objection))
        return [stack for stack in stacks if stack.places[0] not in self.reasons]

    def _objection(self, request: Request, bound: Bound) -> str | None:
        """Return why a response cannot be fitted, if an option names a parameter that it lacks."""
        whole = self.example(request)
        if bound.coding == whole.coding:
            return None
        lacking = (whole.space.shapes.keys() - bound.space.shapes) | bound.not_estimable(whole)
        starts = request.start if isinstance(request.start, list) else [request.start]
        named = {name for given in (*starts, request.fixed) for name in given or ()}
        needed = sorted(lacking if request.log_prior is not None else lacking & named)
        return f"its rows cannot estimate {needed[0]!r}, which an option sets" if needed else None

    def in_common(self, request: Request, stack: Stack, record: Record) -> Record:
        whole = self.example(request)
        if stack.first.coding == whole.coding:
            return record
        for place, index in enumerate(record["replicate"].tolist()):
            self.own_records[index] = record.take([place])
        names, lacking = list(whole.space.shapes), stack.first.not_estimable(whole)
        kept = [name in names and name not in lacking for name in stack.first.space.shapes]
        places = [names.index(name) for name in np.array(list(stack.first.space.shapes))[kept]]
        blank = reporting.unfitted(request, whole, record["replicate"], Status.INVALID)
        return record.among(blank, np.flatnonzero(kept), np.array(places, int))

    def bind(self, request: Request, indices: np.ndarray) -> list[Stack]:
        return self._valid(request, indices, only_checks=False)

    def for_another_model(self) -> Source:
        other = copy.copy(self)
        other.reasons, other.own_records = dict(self.reasons), {}
        return other

    def part(self, indices: np.ndarray) -> Source:
        part = copy.copy(self)
        part.numbers = np.sort(indices)
        part.matrix = self.matrix.part(part.numbers)
        part.labels, part.reasons = part.matrix.labels, dict(self.reasons)
        part.own_records = {}
        return part
