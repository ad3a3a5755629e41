"""Running batches on this machine's cores."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import islice
from typing import ClassVar, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from mcem_jax.arrays import ceil_div
from mcem_jax.batch import work
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import hardware, programs, solo
from mcem_jax.compiling.cache import chosen_device
from mcem_jax.engine.attempts.queue import Share
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import Request
from mcem_jax.results.record import Record

T = TypeVar("T")
_LONGEST_WAIT = 0.5  # seconds; on Windows a thread that waits does not hear Ctrl-C
_ROWS_FOR_A_THREAD = 2**14  # of leftovers; with fewer, most of their time holds Python's lock


class _SerialBlas:
    """BLAS keeps to one thread while any call has batches side by side, since its own would only
    spin on their cores. The limit is the whole process's, so the last call to end lifts it."""

    def __init__(self) -> None:
        self._calls = 0
        self._counting = threading.Lock()
        self._limit = ExitStack()

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        """Looking for them takes longer than a small batch, so it is done once."""
        return ThreadpoolController()

    def begin(self) -> None:
        with self._counting:
            if not self._calls:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._calls += 1

    def end(self) -> None:
        with self._counting:
            self._calls -= 1
            if not self._calls:
                self._limit.close()


_serial_blas = _SerialBlas()


class _Pool(ThreadPoolExecutor):
    """These threads run batches, and may each keep to a CPU device of their own; see `solo`.

    The last pool to fall idle waits for the next call. New threads would get other arenas from the
    C library, and spend a tenth of a short job in faulting their memory in.
    """

    _idle: ClassVar[list["_Pool"]] = []
    _resting = threading.Lock()

    def __init__(self, threads: int, keeps_apart: bool) -> None:
        self._kind = threads, keeps_apart
        self._devices = solo.borrow(threads) if keeps_apart else []
        super().__init__(threads, "mcem-jax-batch", solo.keep_to_one_of, (self._devices.copy(),))

    @classmethod
    def of(cls, threads: int, keeps_apart: bool) -> "_Pool":
        with cls._resting:
            if cls._idle and cls._idle[0]._kind == (threads, keeps_apart):
                return cls._idle.pop()
        return cls(threads, keeps_apart)

    def rest(self) -> None:
        with self._resting:
            for other in self._idle:
                other.dismiss()
            self._idle[:] = [self]

    def dismiss(self) -> None:
        self.shutdown(wait=False)
        solo.give_back(self._devices)


if hasattr(os, "register_at_fork"):  # a child process has none of its parent's threads
    os.register_at_fork(after_in_child=_Pool._idle.clear)


def on_threads(calls: Iterable[Callable[[], T]], threads: int, watch: Watch) -> Iterator[T]:
    """Their results as they come, and none of those that the time runs out on.

    XLA's programs release the GIL, so each thread keeps a core busy. The caller's own thread only
    waits, and so hears the clock and Ctrl-C while the others trace or compile.
    """
    hardware.keep_freed_memory()
    device, calls = chosen_device(), iter(calls)

    def run(call: Callable[[], T]) -> T:
        with jax.default_device(device):
            return call()

    keeps_apart = threads > 1 and hardware.cores() > 1
    pool = _Pool.of(threads, keeps_apart)
    running = set[Future[T]]()
    if keeps_apart:
        _serial_blas.begin()
    try:
        while time.monotonic() < watch.give_up_at:
            if not watch.ended:
                running |= {pool.submit(run, c) for c in islice(calls, threads - len(running))}
            if not running:
                break
            patience = min(watch.give_up_at - time.monotonic(), _LONGEST_WAIT)
            finished, running = wait(running, patience, FIRST_COMPLETED)
            for future in finished:
                if not isinstance(future.exception(), programs.OutOfTime):
                    yield future.result()
    finally:
        if running and not watch.ended:  # an error or Ctrl-C, so the others should stop too
            watch.interrupt = KeyboardInterrupt()
        if running or watch.ended:  # a thread or its device may still be busy
            pool.dismiss()
        else:
            pool.rest()
        if keeps_apart:
            _serial_blas.end()


def fit_here(
    request: Request,
    source: Source,
    batches: Iterable[np.ndarray],
    size: int,
    threads: int,
    watch: Watch,
) -> Iterator[work.Done]:
    """Yield each batch as it ends, then their leftovers, and last each of the hard replicates."""
    hard: list[Callable[[], Record]] = []
    leftovers: list[int] = []

    def fitted(batches: Iterable[np.ndarray], share: Share, threads: int) -> Iterator[work.Done]:
        calls = (
            partial(work.fit_batch, request, source, batch, size, watch, share) for batch in batches
        )
        for done in on_threads(calls, threads, watch):
            hard.extend(done.waiting.values())
            leftovers.extend(done.leftovers)
            yield done

    # A replicate that is put off begins anew, and would lose its estimate if the time then ran out.
    share = Share.TRACED if watch.deadline == math.inf else Share.ALL
    yield from fitted(batches, share, threads)
    if leftovers:
        with programs.settings():
            rows = len(leftovers) * source.example(request).problem.work
        groups = min(ceil_div(rows, _ROWS_FOR_A_THREAD), threads, len(leftovers))
        yield from fitted(np.array_split(np.sort(leftovers), groups), Share.LEFTOVERS, groups)
    for record in on_threads(hard, threads, watch):
        yield work.Done(record, {})
