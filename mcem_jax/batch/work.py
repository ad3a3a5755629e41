"""Fitting the batches of a job, here or on a worker."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import take
from mcem_jax.batch.groups import Group
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import cache, programs
from mcem_jax.engine import driver, resources, vectorised
from mcem_jax.engine.fit import as_reported
from mcem_jax.engine.request import Request
from mcem_jax.engine.resources import Lanes
from mcem_jax.engine.watch import Watch
from mcem_jax.model.models import once
from mcem_jax.model.problem import Bound, Problem
from mcem_jax.parts.method import Method
from mcem_jax.results.record import Record
from mcem_jax.status import Status
from mcem_jax.tracing import signature

T = TypeVar("T")


class Done(NamedTuple):
    """A batch's record, and the calls that fit its hard replicates again, one each."""

    record: Record
    waiting: dict[int, Callable[[], Record]]

    @property
    def finished(self) -> Record:
        return self.record.take(np.flatnonzero(~np.isin(self.record["replicate"], [*self.waiting])))


def lanes_for(request: Request, problem: Problem, size: int) -> Lanes:
    """An accelerator that an estimate leaves partly idle is sized by a compiled program."""

    def find() -> Lanes:
        lanes = resources.lanes(method := request.resolve(problem), problem, size, request.count)
        if resources.devices()[0].platform == "cpu" or lanes.pool >= size:
            return lanes
        measured = vectorised.measured_bytes(method, problem, lanes)
        return resources.lanes(method, problem, size, request.count, measured)

    return once(request.traces, ("lanes", signature(problem), size), find)


def capacity(request: Request, source: Source) -> int:
    """The replicates that this process's devices hold at once."""
    with programs.settings():
        lanes = lanes_for(request, source.template(request).problem, source.count)
    return lanes.pool * len(resources.devices())


def fit_batch(
    request: Request, source: Source, indices: np.ndarray, size: int, watch: Watch
) -> Done:
    """Fit these replicates, in groups of equal shape. `size` is that of a full batch, or 1 to fit
    them in turn."""
    with programs.settings():
        done = [
            part
            for bound, group in source.groups(request, indices)
            for part in _Fitter(request, bound, take(group.batch.problems, 0), watch).parts(
                group, size
            )
        ]
    waiting = {index: call for part in done for index, call in part.waiting.items()}
    return Done(in_order([part.record for part in done]), waiting)


class _Fitter:
    """Of replicates with one shape."""

    def __init__(self, request: Request, bound: Bound, problem: Problem, watch: Watch) -> None:
        self.request, self.bound, self.problem, self.watch = request, bound, problem, watch
        self.method = request.resolve(problem)

    def parts(self, group: Group, size: int) -> Iterator[Done]:
        """As many at a time as the devices hold. Running out of memory halves that for the job."""
        left = np.arange(len(group.replicates))
        while len(left):
            lanes = lanes_for(self.request, self.problem, size) if size > 1 else None
            count = lanes.pool * len(resources.devices()) if lanes else len(left)
            try:
                yield self.fit(take(group, left[:count]), self.method, lanes)
                left = left[count:]
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                full = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
                if not (full and lanes and lanes.halved() != lanes):
                    raise
                self.request.traces["lanes", signature(self.problem), size] = lanes.halved()

    def fit(self, group: Group, method: Method, lanes: Lanes | None) -> Done:
        record = driver.solve(method, group.batch, self.watch, lanes)
        if self.watch.interrupt is not None:
            raise self.watch.interrupt
        codes, status = record["waiting"], record["status"]
        status = np.where(status == Status.BAD_START, Status.NON_FINITE, status)
        # If the time runs out, a hard replicate keeps the estimate that it has now.
        record["status"] = np.where(codes >= 0, Status.MAX_SECONDS, status)
        record["replicate"] = group.replicates
        record = as_reported(record, self.bound, group.observations, group.at_fault)
        waiting = {
            int(group.replicates[i]): partial(
                self.alone, take(group, np.array([i])), codes[i], record.take([i])
            )
            for i in np.flatnonzero(codes >= 0)
        }
        return Done(record, waiting)  # type: ignore[arg-type]

    def alone(self, group: Group, code: int, so_far: Record) -> Record:
        sampler = self.method.sampler.fallback(self.problem, Status(code)) or self.method.sampler
        if self.watch.ended:
            return so_far
        with programs.settings():
            record = self.fit(group, self.method.replace(sampler=sampler), None).record
        cut = record["status"][0] == Status.MAX_SECONDS
        return so_far if cut and record["iterations"][0] < so_far["iterations"][0] else record


def whole(done: Done) -> Record:
    return in_order([done.finished, *(call() for call in done.waiting.values())])


def on_threads(calls: Iterable[Callable[[], T]], threads: int, watch: Watch) -> Iterator[T]:
    """Their results in order. XLA's programs release the GIL, so each thread keeps a core busy."""
    if threads == 1:
        yield from (call() for call in calls)
        return
    device, calls = cache.chosen_device(), iter(calls)

    def run(call: Callable[[], T]) -> T:
        with jax.default_device(device):
            return call()

    pool = ThreadPoolExecutor(threads, "mcem-jax-batch")
    ahead = deque(pool.submit(run, call) for call in islice(calls, 4 * threads))
    try:
        while ahead:
            programs.awaited(ahead[0])
            ahead.extend(pool.submit(run, call) for call in islice(calls, 1))
            yield ahead.popleft().result()
    finally:
        if ahead:  # an error or Ctrl-C, so the other threads should stop too
            watch.interrupt = KeyboardInterrupt()
        pool.shutdown(wait=False, cancel_futures=True)


def in_order(records: list[Record]) -> Record:
    joined = Record.join(records)
    return joined.take(np.unique(joined["replicate"], return_index=True)[1])
