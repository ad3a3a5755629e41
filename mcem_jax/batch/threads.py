"""Running batches on this machine's cores."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import TypeVar

import jax
import numpy as np

from mcem_jax.batch import work
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import cache, programs, solo
from mcem_jax.engine.request import Request
from mcem_jax.engine.runners import resources
from mcem_jax.engine.runners.watch import POLL, Watch
from mcem_jax.results.record import Record

T = TypeVar("T")


def on_threads(calls: Iterable[Callable[[], T]], threads: int, watch: Watch) -> Iterator[T]:
    """Their results as they come, and none of those that the time runs out on.

    XLA's programs release the GIL, so each thread keeps a core busy. The caller's own thread only
    waits, and so hears the clock and Ctrl-C while the others trace or compile.
    """
    device, calls = cache.chosen_device(), iter(calls)

    def run(call: Callable[[], T]) -> T:
        with jax.default_device(device):
            return call()

    is_beside_others = threads > 1 and resources.devices()[0].platform == "cpu"
    borrowed = solo.borrow(threads) if resources.cores() > 1 and is_beside_others else []
    pool = ThreadPoolExecutor(threads, "mcem-jax-batch", solo.join_a_batch, (borrowed.copy(),))
    running = set[Future[T]]()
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
        solo.give_back(borrowed)


def fit_here(
    request: Request,
    source: Source,
    batches: Iterable[np.ndarray],
    size: int,
    threads: int,
    watch: Watch,
) -> Iterator[tuple[Record, bool]]:
    """Each batch, and whether it is whole. One with hard replicates comes again, after the rest."""
    calls = (partial(work.fit_batch, request, source, batch, size, watch) for batch in batches)
    unfinished = []
    for done in on_threads(calls, threads, watch):
        if done.waiting:
            unfinished.append(done)
        yield done.record, not done.waiting
    batch_of = {index: done for done in unfinished for index in done.waiting}
    hard = [call for done in unfinished for call in done.waiting.values()]
    refitted: dict[int, Record] = {}
    for record in on_threads(hard, threads, watch):
        index = int(record["replicate"][0])
        refitted[index] = record
        done = batch_of[index]
        parts = [refitted[other] for other in done.waiting if other in refitted]
        yield work.in_order([*parts, done.record]), len(parts) == len(done.waiting)
