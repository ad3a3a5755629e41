"""Fitting the batches of a job, here or on a worker."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import latest, repeated
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import hardware, programs
from mcem_jax.engine import reporting
from mcem_jax.engine.attempts.queue import Queue, Share
from mcem_jax.engine.check import checked
from mcem_jax.engine.driver import capacity as capacities
from mcem_jax.engine.driver import driver
from mcem_jax.engine.driver.capacity import FEW, Capacity
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.engine.starts import given
from mcem_jax.estep import choosing
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import once
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.problems.problem import Problem
from mcem_jax.results.record import Record
from mcem_jax.status import Status
from mcem_jax.tracing import signature

_MANY = 2**16  # replicates, whose records take long enough to copy to repay threads


class Done(NamedTuple):
    """What a batch has come to.

    Attributes:
        waiting: for each of its hard replicates, the call that finishes it.
        leftovers: the replicates that it has put off; see `Share`.
    """

    record: Record
    waiting: dict[int, Callable[[], Record]]
    leftovers: tuple[int, ...] = ()

    @classmethod
    def join(cls, parts: "list[Done]") -> "Done":
        if len(parts) == 1 and (np.diff(parts[0].record["replicate"]) > 0).all():
            return parts[0]
        return cls(
            in_order([part.record for part in parts]),
            {index: call for part in parts for index, call in part.waiting.items()},
            tuple(index for part in parts for index in part.leftovers),
        )


def capacity_for(request: Request, problem: Problem, size: int) -> Capacity:
    """Return the capacity for batches of this `size`, which stays the same throughout a job."""

    def find() -> Capacity:
        method = request.resolve(problem)
        estimate = capacities.of(method, problem, size, request.count)
        if _is_traced(request, problem, size):
            return estimate
        kind = choosing.kind_for(method, problem)
        # The width is for the few replicates that may fall back on a sampler's own E-step.
        held = choosing.held_on_the_host(kind, problem) // len(hardware.devices())
        return estimate._replace(held=max(held // estimate.width, 2) * estimate.width)

    return once(request.traces, ("capacity", signature(problem), size), find)


def _is_traced(request: Request, problem: Problem, count: int) -> bool:
    kind = choosing.kind_for(request.resolve(problem), problem)
    return driver.stays_on_the_device(kind, repeated(problem, 1), count)


def is_accelerated(request: Request, source: Source, count: int) -> bool:
    """Return whether an accelerator does most of the work for so many of these replicates."""
    with programs.settings():
        problem = source.example(request).problem
        device = hardware.device_for(count * problem.work)
        return hardware.is_accelerator(device) and _is_traced(request, problem, count)


def replicates_held(request: Request, source: Source) -> int:
    """By this process's devices at once."""
    with programs.settings():
        return _held(request, source.example(request).problem, source.count)


def _held(request: Request, problem: Problem, size: int) -> int:
    return capacity_for(request, problem, size).held * len(hardware.devices())


def fit_batch(
    request: Request,
    source: Source,
    indices: np.ndarray,
    size: int,
    watch: Watch,
    share: Share = Share.ALL,
) -> Done:
    """Fit these replicates, in stacks of equal shape. `size` is that of a full batch, or 1 to fit
    them in turn."""
    fitter = _Fitter(request, source, size, len(indices), watch, share)
    with programs.settings():
        if share is Share.LEFTOVERS:
            stacks = source.bind(request, indices)
        else:
            stacks = _bound(request, source, indices, size)
        parts = [part for stack in stacks for part in fitter.parts(stack)]
        valid = np.concatenate([indices[:0], *(stack.places for stack in stacks)])
        if len(valid) < len(indices):
            invalid, example = np.setdiff1d(indices, valid), source.example(request)
            parts.append(Done(reporting.unfitted(request, example, invalid, Status.NON_FINITE), {}))
    return Done.join(parts)


def _bound(request: Request, source: Source, indices: np.ndarray, size: int) -> list[Stack]:
    """Bind the replicates on the device that will fit them, if it has room for them all."""
    problem = source.example(request).problem
    is_traced = size > 1 and _is_traced(request, problem, len(indices))
    if (
        is_traced
        and hardware.has_its_own_memory()
        and len(indices) <= _held(request, problem, size)
    ):
        with unless_full():
            return source.bind(replace(request, on_a_device=True), indices)
    return source.bind(request, indices)


@contextmanager
def unless_full() -> Iterator[None]:
    """Leave the block without an error if memory runs out."""
    try:
        yield
    except (MemoryError, ValueError, jax.errors.JaxRuntimeError) as error:
        # From a program's second call on, jaxlib raises a failure to allocate as a ValueError.
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise


@dataclass(frozen=True)
class _Fitter:
    request: Request
    source: Source
    size: int
    length: int  # of this batch
    watch: Watch
    share: Share

    def parts(self, stack: Stack) -> Iterator[Done]:
        """As many at a time as the devices hold. Running out of memory halves that for the job."""
        problem, left = stack.first.problem, np.arange(len(stack.places))
        if self.size == 1:
            yield self._fit(stack, None)
            return
        batches = 1 if self.share is Share.LEFTOVERS else self.request.count / self.length
        while len(left):
            capacity = capacity_for(self.request, problem, self.size)
            count = capacity.held * len(hardware.devices())
            done = self._fit_if_room(stack.part(left[:count]), capacity._replace(batches=batches))
            if done is not None:
                yield done
                left = left[count:]
                continue
            gc.collect()  # the arrays of the run that failed
            hardware.require_room_to_compile()
            self.request.traces["capacity", signature(problem), self.size] = capacity.halved()

    def _fit_if_room(self, stack: Stack, capacity: Capacity) -> Done | None:
        is_the_least = capacity.halved() == capacity
        with nullcontext() if is_the_least else unless_full():
            return self._fit(stack, capacity)
        return None

    def _fit(self, stack: Stack, capacity: Capacity | None) -> Done:
        method = self.request.resolve(stack.first.problem)
        batch = given.batch_of(self.request, stack)
        return self._checked(stack, Queue(method, batch, self.watch, capacity, self.share))

    def _checked(self, stack: Stack, queue: Queue) -> Done:
        """Run the queue, and fit again with more caution whatever the check asks for."""
        record, replicates = queue.run(), stack.places
        record["replicate"] = replicates

        def bind(place: int) -> Bound:
            return self.source.one(self.request, replicates[place])

        refit = checked.verdict(self.request, record, bind, self.watch)
        if self.watch.interrupt is not None:
            raise self.watch.interrupt
        record["status"][record["status"] == Status.BAD_START] = Status.NON_FINITE
        # If the time runs out before its turn, a hard replicate keeps the estimate that it has now.
        record["status"][queue.waiting + queue.leftovers] = Status.MAX_SECONDS
        record = self.source.in_common(self.request, stack, reporting.reported(record, stack))
        waiting: dict[int, Callable[[], Record]] = {}
        for place in sorted(set(queue.waiting) - set(refit.places.tolist())):
            own = stack.part(np.array([place]))
            waiting[int(replicates[place])] = partial(self.alone, own, queue.alone(place))
        leftovers = replicates[sorted(set(queue.leftovers) - set(refit.places.tolist()))]
        done = Done(record, waiting, tuple(leftovers.tolist()))
        if not len(refit.places):
            return done
        careful = self.request.careful(refit.caution)
        size = self.size if len(refit.places) > FEW else 1
        again = fit_batch(careful, self.source, replicates[refit.places], size, self.watch)
        return Done.join([done, again])

    def alone(self, stack: Stack, queue: Queue) -> Record:
        with programs.settings():
            return self._checked(stack, queue).record


def whole(done: Done) -> Record:
    """With its hard replicates finished here and now."""
    return in_order([done.record, *(call() for call in done.waiting.values())])


def in_order(records: list[Record], threads: int = 1) -> Record:
    """Copy the records into one, by replicate. A replicate's last record counts."""
    replicates = np.concatenate([record["replicate"] for record in records])
    return Record.picked(records, latest(replicates), threads if len(replicates) >= _MANY else 1)
