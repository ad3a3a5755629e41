"""Sending batches to the workers of a Dask cluster."""

import pickle
import time
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from mcem_jax.batch.sources import Listed, Source
from mcem_jax.batch.work import fit_batch
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.extras import require
from mcem_jax.results.record import Record


def workers(client: Any) -> int:
    if not isinstance(client, require("distributed", "cluster").Client):
        raise ValueError(f"client must be a distributed.Client, not {client!r}")
    return max(len(client.nthreads()), 1)


@lru_cache(maxsize=2)
def _opened(job: bytes) -> tuple[Request, Source | None]:
    """Compiled programs are keyed by the model's functions, so a worker unpickles a job once."""
    return pickle.loads(job)


def _fit_on_worker(
    job: bytes, part: Source | None, indices: np.ndarray, size: int, until: float
) -> Record:
    request, whole = _opened(job)
    source = part or whole
    assert source is not None
    return fit_batch(request, source, indices, size, Watch(max(until - time.time(), 1e-9)))


def fit_batches(
    client: Any,
    request: Request,
    source: Source,
    batches: list[np.ndarray],
    size: int,
    watch: Watch,
) -> Iterator[Record]:
    """Yield each batch as it ends. Dask runs a batch again if its worker dies."""
    import cloudpickle
    from distributed import as_completed

    until = time.time() + watch.deadline - time.monotonic()  # by a clock that workers share
    listed = isinstance(source, Listed)
    job = cloudpickle.dumps((request, None if listed else source))
    waiting, running = iter(batches), as_completed(loop=client.loop)

    def top_up() -> None:
        # Only a few batches wait at a time, so the scheduler never holds all the data.
        for indices in islice(waiting, max(3 * workers(client) - running.count(), 0)):
            part = source.part(indices) if listed else None
            running.add(client.submit(_fit_on_worker, job, part, indices, size, until, pure=False))

    try:
        top_up()
        for future in running:
            yield future.result()
            top_up()
    finally:
        client.cancel(list(running.futures))
