"""`fit_many`: thousands of fits through one compiled program."""

import warnings
from typing import Any

import numpy as np

from mcem_jax import checks
from mcem_jax.batch import cluster, fingerprint, sources
from mcem_jax.batch.checkpoint import Checkpoint
from mcem_jax.batch.work import fit_batch, in_order
from mcem_jax.compiling import programs
from mcem_jax.engine import vectorised
from mcem_jax.engine.deferred import Deferred
from mcem_jax.engine.fit import bad_start, header
from mcem_jax.engine.progress import Progress
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.engine.watch import Watch
from mcem_jax.model.models import BaseModel
from mcem_jax.parts.method import Method
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Record
from mcem_jax.results.storage import PathLike
from mcem_jax.status import ADVICE, ConvergenceWarning


def fit_many(
    model: BaseModel,
    data: Any,
    *,
    replicates: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: dict[str, Any] | list[dict[str, Any]] | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Fits:
    """Fit many replicates. Replicate i depends on `seed`, i and its own data only.

    Args:
        data: one data set, for independent runs on it; a list of data sets; or a JAX function
            from a random key to a data set, for a simulation study.
        replicates: how many; needed unless `data` is a list.
        checkpoint: a directory that keeps finished batches, so that the same call resumes.
        client: a Dask `distributed.Client` whose workers fit the batches.
        batch_size: the replicates in a batch; by default it follows from the device's memory.
        start: as for `fit`, or a list with a start for each replicate.
        max_seconds: for the whole call. What is unfinished then is not put in the checkpoint.

    The other arguments are those of `fit`. Failed replicates keep their own status, and the batch
    warns once with their counts.
    """
    request = Request.of(
        model, method, seed, start, precision, max_iterations=max_iterations, max_draws=max_draws
    )
    watch = Watch(max_seconds)
    if batch_size is not None:
        checks.whole("batch_size", batch_size)
    workers = 0 if client is None else cluster.workers(client)
    with programs.settings():
        source = sources.source(request, data, replicates)
        first = request.bind(source.first)
        if isinstance(start, list) and len(start) != source.count:
            raise ValueError(f"start lists {len(start)} starts for {source.count} replicates")
        for one in request.start if isinstance(start, list) else [request.start]:
            request.reaches.append(request.reach(first, one))
        size = vectorised.batch_size(request.resolve(first.problem), first.problem)
        if workers:
            size = min(size, -(-source.count // (4 * workers)))
        size = min(batch_size or size, source.count)
        width = 1 if batch_size is None and source.count <= vectorised.FEW else size
        about = header(request, first)
        store = None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, fingerprint.describe(request, source), about)

    records = store.resume() if store else []
    todo = np.setdiff1d(
        np.arange(source.count), [i for r in records for i in r["replicate"]]
    ).astype(int)
    batches = [todo[at : at + size] for at in range(0, len(todo), size)]
    with Progress(source.count, " fits", progress) as bar:
        done = source.count - len(todo)
        if workers:
            finished = cluster.fit_batches(client, request, source, batches, width, watch)
        else:
            watch.finished = lambda count: bar.show(done + count)
            finished = (fit_batch(request, source, b, width, watch) for b in batches)
        for record in finished:
            if store:
                store.write(record)
            records.append(record)
            done += record.count
            bar.show(done)
    whole = in_order(records)
    if not whole["iterations"].any() and not watch.ended:
        raise bad_start(whole["params"][0], about)

    def deferred(record: Record) -> Deferred:
        def bind() -> Any:
            with programs.settings():
                return source.bind(request, record["replicate"])[0] or first

        return Deferred(bind, record, request.seed, int(record["replicate"][0]))

    fits = Fits(about, whole, deferred)
    if failed := {status: count for status, count in fits.counts.items() if status in ADVICE}:
        counts = ", ".join(f"{count} {status}" for status, count in failed.items())
        warnings.warn(
            f"{sum(failed.values())} of {len(fits)} fits did not converge: {counts}; "
            "see fits.status, and fits[i].message for what to try",
            ConvergenceWarning,
            stacklevel=2,
        )
    return fits
