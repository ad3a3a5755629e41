"""`fit_many`: thousands of fits through one compiled program."""

import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mcem_jax import checks
from mcem_jax.batch import cluster, fingerprint, groups, sources, work
from mcem_jax.batch.checkpoint import Checkpoint
from mcem_jax.compiling import programs
from mcem_jax.engine import checked, resources, vectorised
from mcem_jax.engine.deferred import Deferred
from mcem_jax.engine.fit import bad_start, header
from mcem_jax.engine.progress import Progress
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.engine.watch import Watch
from mcem_jax.model.models import BaseModel
from mcem_jax.parts.method import Method
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Header, Record
from mcem_jax.results.storage import PathLike
from mcem_jax.status import ADVICE, ConvergenceWarning, Status


def fit_many(
    model: BaseModel,
    data: Any,
    *,
    replicates: int | None = None,
    by: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: dict[str, Any] | list[dict[str, Any]] | None = None,
    fixed: dict[str, Any] | None = None,
    log_prior: Callable[[dict[str, Any]], Any] | None = None,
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
        by: a column of the table `data`. Each of its labels' rows are then a data set.
        workers: how many batches run at once; by default one for each core that may be used.
        checkpoint: a directory that keeps finished batches, so that the same call resumes.
        client: a Dask `distributed.Client` whose workers fit the batches.
        batch_size: the replicates in a batch; by default it follows from the device's memory.
        start: as for `fit`, or a list with a start for each replicate.
        max_seconds: for the whole call. What is unfinished then is not put in the checkpoint.

    The other arguments are those of `fit`. Failed replicates keep their own status, and the batch
    warns once with their counts.
    """
    request = Request.of(
        model,
        method,
        seed,
        start,
        precision,
        fixed,
        log_prior,
        max_iterations=max_iterations,
        max_draws=max_draws,
    )
    watch = Watch(max_seconds)
    for name, value in {"batch_size": batch_size, "workers": workers}.items():
        checks.whole(name, 1 if value is None else value)
    if client is not None and workers is not None:
        raise ValueError("workers is for this machine's cores; a client has workers of its own")
    threads = (workers or resources.threads()) if client is None else cluster.threads(client)
    with programs.settings():
        source = sources.source(request, data, replicates, by, None if checkpoint else watch)
        first, request.count = source.template(request), source.count
        if isinstance(start, list) and len(start) != source.count:
            raise ValueError(f"start lists {len(start)} starts for {source.count} replicates")
        for one in request.start if isinstance(start, list) else [request.start]:
            request.reaches.append(request.reach(first, one))
        request.resolve(first.problem)
        theta, _, restraint = groups.start_of(request, first, 0)
        as_given, request = request, checked.at_the_start(request, first, theta)
        about = header(request, first, restraint)
        if isinstance(source, sources.Parts):
            about = replace(about, by=str(by), labels=source.labels, reasons=source.reasons)
        job = None if client is None else cluster.Job(client, request, source, watch)
        about = replace(about, device=job.device) if job else about
        store = None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, fingerprint.describe(as_given, source), about)

    records = store.resume() if store else []
    todo = np.delete(np.arange(source.count), [i for r in records for i in r["replicate"].tolist()])
    size = min(batch_size or source.count, source.count)
    if batch_size is None and source.count <= vectorised.FEW:
        size, length = 1, -(-source.count // threads)
    elif batch_size is None:
        # Batches of equal length, as many for each thread, end together.
        room, shares = (
            job.capacity if job else work.capacity(request, source),
            threads * (4 if job else 1),
        )
        length = max(-(-size // (shares * -(-size // (shares * room)))), vectorised.FEW + 1)
    else:
        length = size
    batches = [todo[at : at + length] for at in range(0, len(todo), length)]
    with Progress(source.count, " fits", progress) as bar:
        done, under_way = source.count - len(todo), dict[int, int]()

        def show(count: int) -> None:
            under_way[threading.get_ident()] = count
            bar.show(min(done + sum(list(under_way.values())), source.count))

        watch.finished = show
        here = _fit_here(request, source, batches, size, threads, watch)
        provisional: list[Record] = []
        for record, final in ((r, True) for r in job.fit(batches, size, watch)) if job else here:
            _mark_invalid(record, about)
            if store:
                store.write(record)
            (records if final else provisional).append(record)
            done, under_way = done + record.count * final, {}
            bar.show(done)
    records += reversed(provisional)  # of a replicate's records, the first counts
    if len(left := np.setdiff1d(todo, [i for r in records for i in r["replicate"].tolist()])):
        with programs.settings():
            records.append(_mark_invalid(work.out_of_time(request, source, left), about))
    whole = work.in_order(records)
    if (whole["status"] == Status.NON_FINITE).any() and not whole["iterations"].any():
        raise bad_start(whole["params"][0], about)

    def deferred(record: Record) -> Deferred:
        def bind(request: Request) -> Any:
            with programs.settings():
                return source.bind(request, record["replicate"])[0] or first

        return Deferred(request, bind, record, int(record["replicate"][0]))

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


def _mark_invalid(record: Record, about: Header) -> Record:
    record["status"][np.isin(record["replicate"], list(about.reasons))] = Status.INVALID
    return record


def _fit_here(
    request: Request,
    source: sources.Source,
    batches: list[np.ndarray],
    size: int,
    threads: int,
    watch: Watch,
) -> Iterator[tuple[Record, bool]]:
    """Each batch, and whether it is whole. One with hard replicates comes again, after the rest."""
    calls = (partial(work.fit_batch, request, source, batch, size, watch) for batch in batches)
    unfinished = []
    for done in work.on_threads(calls, threads, watch):
        if done.waiting:
            unfinished.append(done)
        yield done.record, not done.waiting
    batch_of = {index: done for done in unfinished for index in done.waiting}
    refitted: dict[int, Record] = {}
    hard = [call for done in unfinished for call in done.waiting.values()]
    for record in work.on_threads(hard, threads, watch):
        index = int(record["replicate"][0])
        refitted[index], done = record, batch_of[index]
        parts = [refitted[other] for other in done.waiting if other in refitted]
        yield work.in_order([*parts, done.record]), len(parts) == len(done.waiting)
