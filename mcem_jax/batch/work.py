"""Fitting the batches of a job, here or on a worker."""

import gc
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mcem_jax.arrays import stack, take
from mcem_jax.batch.groups import Group
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import cache, programs
from mcem_jax.engine import checked, driver, figures, resources, vectorised
from mcem_jax.engine.fit import as_reported
from mcem_jax.engine.request import Request
from mcem_jax.engine.resources import Lanes
from mcem_jax.engine.watch import POLL, Watch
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
            for part in _Fitter(request, source, bound, group, size, watch).parts(group)
        ]
    waiting = {index: call for part in done for index, call in part.waiting.items()}
    return Done(in_order([part.record for part in done]), waiting)


class _Fitter:
    """Of replicates with one shape."""

    def __init__(
        self, request: Request, source: Source, bound: Bound, group: Group, size: int, watch: Watch
    ) -> None:
        self.request, self.source, self.bound, self.watch = request, source, bound, watch
        self.problem, self.size = take(group.batch.problems, 0), size
        self.method = request.resolve(self.problem)

    def parts(self, group: Group) -> Iterator[Done]:
        """As many at a time as the devices hold. Running out of memory halves that for the job."""
        left, size = np.arange(len(group.replicates)), self.size
        while len(left):
            lanes = lanes_for(self.request, self.problem, size) if size > 1 else None
            count = lanes.pool * len(resources.devices()) if lanes else len(left)
            if done := self._fit_if_room(take(group, left[:count]), lanes):
                yield done
                left = left[count:]
                continue
            assert lanes is not None
            gc.collect()  # the arrays of the attempt that failed
            resources.require_room_to_compile()
            self.request.traces["lanes", signature(self.problem), size] = lanes.halved()

    def _fit_if_room(self, group: Group, lanes: Lanes | None) -> Done | None:
        try:
            return self.fit(group, self.method, lanes)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            full = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            if not (full and lanes and lanes.halved() != lanes):
                raise
        return None

    def fit(self, group: Group, method: Method, lanes: Lanes | None) -> Done:
        record = driver.solve(method, group.batch, self.watch, lanes)
        record["replicate"] = group.replicates
        refit = checked.verdict(self.request, record, partial(self._bind, group), self.watch)
        if self.watch.interrupt is not None:
            raise self.watch.interrupt
        codes, status = record["waiting"], record["status"]
        status = np.where(status == Status.BAD_START, Status.NON_FINITE, status)
        # If the time runs out, a hard replicate keeps the estimate that it has now.
        record["status"] = np.where(codes >= 0, Status.MAX_SECONDS, status)
        record = as_reported(record, self.bound, group.observations, group.at_fault)
        waiting = {
            int(group.replicates[i]): partial(
                self.alone, take(group, np.array([i])), codes[i], record.take([i])
            )
            for i in np.setdiff1d(np.flatnonzero(codes >= 0), refit.places)
        }
        if not len(refit.places):
            return Done(record, waiting)  # type: ignore[arg-type]
        careful, replicates = self.request.careful(refit.caution), group.replicates[refit.places]
        size = self.size if lanes and len(replicates) > vectorised.FEW else 1
        again = fit_batch(careful, self.source, replicates, size, self.watch)
        return Done(in_order([again.record, record]), waiting | again.waiting)  # type: ignore[arg-type, operator]

    def _bind(self, group: Group, place: int) -> Bound:
        """One replicate's data, bound anew, so that the check sees how they were stacked too."""
        return self.source.bind(self.request, group.replicates[[place]])[0] or self.bound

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


def out_of_time(request: Request, source: Source, indices: np.ndarray) -> Record:
    """Of replicates that have no estimate yet, made with no program."""
    bound, path = source.template(request), figures.Path()
    problem, method = bound.problem, request.resolve(bound.problem)
    theta, params = (
        np.full(n, np.nan) for n in (problem.space.size, problem.space.bounds.shape[1])
    )
    outcome = figures.Outcome.unfinished(method, problem, theta, None, params, Status.MAX_SECONDS)
    path.begin(np.arange(1), params[None])
    record = figures.record(method, problem, stack([outcome]), path)
    record = as_reported(record, bound, 0, bound.at_fault).take(0 * indices)
    return Record(record | {"replicate": indices, "caution": np.zeros(len(indices), np.int8)})


def on_threads(calls: Iterable[Callable[[], T]], threads: int, watch: Watch) -> Iterator[T]:
    """Their results as they come, and none of those that the time runs out on.

    XLA's programs release the GIL, so each thread keeps a core busy. The caller's own thread only
    waits, and so hears the clock and Ctrl-C while the others trace or compile.
    """
    device, calls = cache.chosen_device(), iter(calls)

    def run(call: Callable[[], T]) -> T:
        with jax.default_device(device):
            return call()

    pool, running = ThreadPoolExecutor(threads, "mcem-jax-batch"), set[Future[T]]()
    try:
        while time.monotonic() < watch.give_up_at:
            if not watch.ended:
                running |= {pool.submit(run, c) for c in islice(calls, threads - len(running))}
            if not running:
                break
            finished, running = wait(running, POLL, FIRST_COMPLETED)
            for future in finished:
                if not isinstance(future.exception(), programs.OutOfTime):
                    yield future.result()
    finally:
        if running and not watch.ended:  # an error or Ctrl-C, so the others should stop too
            watch.interrupt = KeyboardInterrupt()
        pool.shutdown(wait=False)


def in_order(records: list[Record]) -> Record:
    joined = Record.join(records)
    return joined.take(np.unique(joined["replicate"], return_index=True)[1])
