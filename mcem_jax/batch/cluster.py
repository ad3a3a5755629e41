"""Sending batches to the workers of a Dask cluster."""

import pickle
import time
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from mcem_jax.batch import work
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import cache
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.extras import require
from mcem_jax.results.record import Record


def threads(client: Any) -> int:
    if not isinstance(client, require("distributed", "cluster").Client):
        raise ValueError(f"client must be a distributed.Client, not {client!r}")
    return max(sum(client.nthreads().values()), 1)


@lru_cache(maxsize=2)
def _opened(job: bytes) -> tuple[Request, Source]:
    """A worker unpickles a job and traces its functions once."""
    return pickle.loads(job)


def _survey(job: bytes) -> tuple[int, str]:
    return work.capacity(*_opened(job)), cache.device().device_kind


def _fit(job: bytes, part: Source | None, indices: np.ndarray, size: int, until: float) -> Record:
    (request, source), watch = _opened(job), Watch(max(until - time.time(), 1e-9))
    return work.whole(work.fit_batch(request, part or source, indices, size, watch))


class Job:
    """A job on a cluster. It is the result of a task, so Dask hands it to each worker once, and can
    make it again if they die. `capacity` and `device` are a worker's."""

    def __init__(self, client: Any, request: Request, source: Source) -> None:
        import cloudpickle

        self.client, self.source = client, source
        common = cloudpickle.dumps((request, source.part(np.arange(0)) or source))
        self.common = client.submit(bytes, common, pure=False)
        self.capacity, self.device = client.submit(_survey, self.common).result()

    def fit(self, batches: list[np.ndarray], size: int, watch: Watch) -> Iterator[Record]:
        """Yield each batch as it ends. Dask runs a batch again if its worker dies."""
        from distributed import as_completed

        until = time.time() + watch.deadline - time.monotonic()  # by a clock that workers share
        client, waiting, running = self.client, iter(batches), as_completed(loop=self.client.loop)

        def top_up() -> None:
            # Only a few batches wait at a time, so the scheduler never holds all the data.
            for indices in islice(waiting, max(3 * threads(client) - running.count(), 0)):
                task = self.common, self.source.part(indices), indices, size, until
                running.add(client.submit(_fit, *task, pure=False))

        try:
            top_up()
            for future in running:
                yield future.result()
                top_up()
        finally:
            client.cancel(list(running.futures))
