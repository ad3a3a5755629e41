"""What a finished batch needs of its model and its data, found when it is first asked for."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from mcem_jax.arrays import Columns, ceil_div
from mcem_jax.batch import work
from mcem_jax.batch.responses import Responses
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import hardware, programs
from mcem_jax.compiling.cache import chosen_device
from mcem_jax.engine import reporting
from mcem_jax.engine.after import sensitivity
from mcem_jax.engine.after.deferred import Deferred
from mcem_jax.engine.driver.capacity import AT_ONCE, FEW
from mcem_jax.engine.driver.progress import Progress
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.engine.starts import given
from mcem_jax.model.binding.variants import Example
from mcem_jax.results.fit import Fit
from mcem_jax.results.record import Header, Record

_BLOCK_VALUES = 2**20  # of the responses that one thread has at hand
_BLOCK_ON_A_DEVICE = 2**22  # the same for an accelerator, which so many fill
# With fewer rows over all the replicates, a core finds the corrections of their tests in less time
# than it takes to compile those for an accelerator.
_LEAST_FOR_A_DEVICE = 2**25


@dataclass(frozen=True, eq=False)
class After:
    """The `results.tested_fits.AfterFits` of one call."""

    request: Request
    source: Source
    header: Header
    threads: int

    def _deferred(self, record: Record) -> Deferred:
        index = int(record["replicate"][0])
        return Deferred(self.request, partial(self.source.one, index=index), record, index)

    def member(self, record: Record) -> Fit:
        request, source, deferred = self.request, self.source, self._deferred(record)
        with programs.settings():
            bound, whole = deferred.bound, source.example(request)
            if not isinstance(source, Responses) or bound.coding == whole.coding:
                return request.model.result(self.header, record, deferred, bound)
            index = int(record["replicate"][0])
            if index not in source.own_records:  # it was fitted elsewhere, or by an earlier call
                work.whole(work.fit_batch(request, source, np.array([index]), 1, Watch()))
            own = Record(source.own_records[index])
            header = reporting.header(
                request, bound, given.start_of(request, bound, index).constraints
            )
            fit = request.model.result(header, own, self._deferred(own), bound)
        fit._not_estimable = bound.not_estimable(whole)
        return fit

    @property
    def example(self) -> Example:
        with programs.settings():
            return Example(self.source.first, self.source.example(self.request))

    def blocks(self, count: int, values: int = _BLOCK_VALUES) -> list[np.ndarray]:
        """Return the places of so many replicates, in parts whose data can be at hand at once."""
        blocks = ceil_div(count * self.example.bound.problem.work, values)
        return np.array_split(np.arange(count), min(blocks, count))

    def _is_for_a_device(self, count: int) -> bool:
        """Return whether an accelerator is to find the corrections of so many replicates."""
        is_large = count * self.example.bound.problem.work >= _LEAST_FOR_A_DEVICE
        is_accelerated = is_large and work.is_accelerated(self.request, self.source, count)
        return is_accelerated and hardware.has_its_own_memory()

    def _corrections(
        self, record: Record, wanted: str, on_a_device: bool
    ) -> list[tuple[np.ndarray, Columns]]:
        """Return some places in the record at a time, with their fields. If the device's memory
        runs out, the host finds them."""
        model, source = self.request.model, self.source
        replicates = record["replicate"]
        options = replace(self.request, on_a_device=on_a_device).options()
        arguments = self.example, self.header, record, wanted, options
        if not on_a_device:
            return list(model.corrections(source.datasets(replicates), *arguments))
        with work.unless_full():
            return list(model.corrections(source.for_a_device(replicates), *arguments))
        return self._corrections(record, wanted, False)

    def restricted(self, record: Record, wanted: str) -> Columns:
        """Each of the record's replicates has a maximum."""
        device = chosen_device()
        on_a_device = self._is_for_a_device(record.count)
        each = self.blocks(record.count, _BLOCK_ON_A_DEVICE if on_a_device else _BLOCK_VALUES)
        threads = min(self.threads, AT_ONCE) if on_a_device else self.threads

        def find(places: np.ndarray) -> list[tuple[np.ndarray, Columns]]:
            with jax.default_device(device), programs.settings():
                parts = self._corrections(record.take(places), wanted, on_a_device)
            return [(places[among], fields) for among, fields in parts]

        with (
            ThreadPoolExecutor(threads) as pool,
            Progress(record.count, " tests", True) as bar,
        ):
            parts = []
            for places, found in zip(each, pool.map(find, each), strict=True):
                parts += found
                bar.show(int(places[-1]) + 1)
        return _side_by_side(parts, record.count)

    @property
    def has_sensitivity(self) -> bool:
        with programs.settings():
            variances = (~self.source.example(self.request).coefficients).sum()
        return bool(variances <= sensitivity.MOST_VARIANCES)

    def sensitivity(self, record: Record) -> Columns:
        """See `sensitivity.of`. Each of the record's replicates has a maximum."""
        request, source = self.request, self.source
        replicates, firsts = np.unique(record["replicate"], return_index=True)
        wanted, record, parts = record["replicate"], record.take(firsts), []
        with programs.settings(), Progress(record.count, " tests", True) as bar:
            # Those that took more caution, or come from an early checkpoint, are taken one by one.
            is_usual = (record["caution"] == request.caution) & ~np.isnan(record["free"]).all(1)
            usual, length = replicates[is_usual], work.replicates_held(request, source)
            for first in range(0, len(usual), length):
                bar.show(first)
                for stack in source.bind(request, usual[first : first + length]):
                    capacity = work.capacity_for(request, stack.first.problem, source.count)
                    shared = capacity if source.count > FEW else None
                    own = record.take(np.searchsorted(replicates, stack.places))
                    parts.append((stack.places, sensitivity.of(request, stack, own, shared)))
        for place in np.flatnonzero(~is_usual):
            parts.append((replicates[[place]], self._deferred(record.take([place])).sensitivity()))
        return sensitivity.in_order(parts, wanted)


def _side_by_side(parts: list[tuple[np.ndarray, Columns]], count: int) -> Columns:
    """Join fields that come with their places. Zeros make up for a second axis that is shorter."""
    whole = {}
    for name, first in parts[0][1].items():
        if not all(name in fields for _, fields in parts):  # it is found again if it is wanted
            continue
        longest = max(fields[name].shape[1] for _, fields in parts)
        whole[name] = np.zeros((count, longest, *first.shape[2:]))
        for places, fields in parts:
            whole[name][places, : fields[name].shape[1]] = fields[name]
    return whole
