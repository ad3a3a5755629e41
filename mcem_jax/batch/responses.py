"""One design with many responses."""

import copy
from collections import Counter
from collections.abc import Iterator

import numpy as np

from mcem_jax.batch.codings import Agreed
from mcem_jax.batch.matrices import Matrix
from mcem_jax.batch.sources import Source
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.binding.variants import Simulations
from mcem_jax.model.data import columns

_BLOCK_VALUES = 2**20  # of the responses that are dense at once while they are checked
_TRIED = 4  # valid responses, of which the one with the most levels stands for all


class Responses(Source):
    """Each is checked before any is fitted, and one that cannot be fitted keeps its reason."""

    by = "response"

    def __init__(self, request: Request, data: object, responses: object, watch: Watch) -> None:
        self.name, self.table = request.model.design_for_responses(data)
        self.matrix = Matrix.of(responses, data, columns.common_length(self.table))
        self.labels, self.reasons = self.matrix.labels, dict(self.matrix.reasons)
        self.count = len(self.labels)
        self.numbers = np.arange(self.count)  # of the matrix's columns; a worker has only some
        gaps = self.matrix.gaps()
        for index in np.flatnonzero(self.matrix.zeros() + gaps == self.matrix.shape[0]).tolist():
            self.reasons.setdefault(index, "the response is 0 or missing in every row")
        self.padding = "coarse" if gaps.any() else "fine"
        self._choose_the_first(request, np.argsort(gaps, kind="stable"))
        for indices in self.blocks():
            if not watch.ended:
                self._valid(request, indices, only_checks=True)

    def blocks(self) -> Iterator[np.ndarray]:
        length = max(_BLOCK_VALUES // self.matrix.shape[0], 1)
        return iter(np.split(self.numbers, range(length, self.count, length)))

    def _choose_the_first(self, request: Request, order: np.ndarray) -> None:
        valid = {}
        for index in order[~np.isin(order, list(self.reasons))].tolist():
            data = self.datasets(np.array([index]))[0]
            stacks, refusals = request.model.bind([data], request.options(self.padding))
            if refusals:
                self.reasons[index] = str(refusals[0])
                continue
            valid[index] = coding = stacks[0].first.coding
            if len(valid) == _TRIED or not coding.levels:
                break
        if not valid:
            (label,) = self.labels[:1].tolist()
            raise ValueError(f"no response can be fitted; for {label!r}, {self.reasons[0]}")
        self.agreed = Agreed(Counter(valid.values()))
        best = next(index for index, coding in valid.items() if coding == self.agreed.best)
        self.first = self.datasets(np.array([best]))[0]

    def datasets(self, indices: np.ndarray) -> Simulations:
        block = self.matrix.dense(np.searchsorted(self.numbers, indices))
        return Simulations([block], lambda arrays: self.table | {self.name: arrays[0]})

    def _valid(self, request: Request, indices: np.ndarray, only_checks: bool) -> list[Stack]:
        indices = indices[~np.isin(indices, list(self.reasons))]
        if not len(indices):
            return []
        stacks, refusals = self._bind(request, indices, only_checks=only_checks)
        self.reasons.update({index: str(error) for index, error in refusals.items()})
        for stack in stacks:
            if objection := self.agreed.objection(stack.first.coding):
                self.reasons.update(dict.fromkeys(stack.places.tolist(), objection))
        return [stack for stack in stacks if stack.places[0] not in self.reasons]

    def bind(self, request: Request, indices: np.ndarray) -> list[Stack]:
        return self._valid(request, indices, only_checks=False)

    def part(self, indices: np.ndarray) -> Source:
        part = copy.copy(self)
        part.numbers = np.sort(indices)
        part.matrix = self.matrix.part(part.numbers)
        part.labels, part.reasons = part.matrix.labels, dict(self.reasons)
        return part
