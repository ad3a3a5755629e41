"""`fit_many`: thousands of fits through one compiled program."""

import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks
from mcem_jax.arrays import Params, ceil_div
from mcem_jax.batch import cluster, fingerprint, sources, work
from mcem_jax.batch.after import After
from mcem_jax.batch.checkpoint import Checkpoint
from mcem_jax.batch.pace import Pace
from mcem_jax.batch.responses import Responses
from mcem_jax.batch.simulated import Simulated
from mcem_jax.batch.threads import fit_here
from mcem_jax.compiling import hardware, programs
from mcem_jax.engine import reporting
from mcem_jax.engine.check import checked
from mcem_jax.engine.driver import capacity
from mcem_jax.engine.driver.progress import Progress
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.engine.starts import given
from mcem_jax.keys import Purpose, for_replicates
from mcem_jax.model.binding import variants
from mcem_jax.model.data import columns
from mcem_jax.model.kinds.base import BaseModel, HostSimulator
from mcem_jax.parts.method import Method
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Header, Record
from mcem_jax.results.storage import PathLike
from mcem_jax.status import ADVICE, ConvergenceWarning, Status

if TYPE_CHECKING:
    from distributed import Client


_TURNS = 4  # batches for each thread of a cluster, whose workers may be slow or die


def fit_many(
    model: BaseModel,
    data: Any,
    *,
    replicates: int | None = None,
    by: str | None = None,
    responses: object = None,
    layer: str | None = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    client: "Client | None" = None,
    batch_size: int | None = None,
    seed: int = 0,
    precision: float = PRECISION,
    method: Method | str | None = None,
    start: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    log_prior: Callable[[Params], ArrayLike] | None = None,
    reml: bool = False,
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
        responses: for a formula, a column for each fit, in place of the response in the table
            `data`: an array, a sparse array, a data frame, an AnnData, or a list of column names.
        layer: the layer of an AnnData that holds the responses, in place of its `X`.
        workers: how many batches run at once; by default one for each core that may be used, and
            at most four on an accelerator.
        checkpoint: a directory that keeps finished batches, so that the same call resumes. They
            are then sized to take about twenty seconds.
        client: a Dask `distributed.Client` whose workers fit the batches.
        batch_size: the replicates in a batch; by default it follows from the device's memory.
        start: as for `fit`, or a list with a start for each replicate.
        max_seconds: for the whole call. What is unfinished then is not put in the checkpoint.

    The other arguments are those of `fit`. Failed replicates keep their own status, and the batch
    warns once with their counts.

    Example:
        >>> model, data = mc.examples.logit_normal()
        >>> simulate = model.simulator(data, {"beta": 5.0, "sigma2": 2.0})
        >>> mc.fit_many(model, simulate, replicates=3).params["beta"].shape
        (3,)
    """
    request = Request.of(
        model,
        method,
        seed,
        start,
        precision,
        fixed,
        log_prior,
        reml,
        max_iterations=max_iterations,
        max_draws=max_draws,
    )
    watch = Watch(max_seconds)
    for name, value in {"batch_size": batch_size, "workers": workers}.items():
        checks.whole(name, 1 if value is None else value)
    if client is not None and workers is not None:
        raise ValueError("workers is for this machine's cores; a client has workers of its own")
    threads = None if client is None else cluster.threads(client)
    with programs.settings():
        # A checkpoint must describe the whole job, so for one the data are checked to their end.
        checking = Watch() if checkpoint else watch
        source = source_of(request, data, replicates, by, checking, responses, layer, workers)
        careful, about = _prepared(request, source)
        rows = source.count * source.example(careful).problem.work
        job = None if client is None else cluster.Job(client, careful, source, watch)
        if job is not None:
            about = replace(about, device=job.device)
        store = None
        if checkpoint is not None:
            store = Checkpoint(
                checkpoint, fingerprint.of(request, source), about, model.has_coefficients
            )

    with hardware.using_a_device_for(rows):
        threads = threads or workers or _usual_threads(careful, source, source.count)
        records = _fitted(careful, source, about, store, job, threads, batch_size, watch, progress)
    after = After(careful, source, about, workers or hardware.cores())
    fits = model.results(about, _gathered(careful, source, about, records, after.threads), after)
    _warn_of_failures(fits)
    return fits


def refitted(after: After, model: BaseModel, replicates: np.ndarray) -> Fits:
    """Fit some replicates of a finished batch again, by maximum likelihood and with this model.
    They must be in order, and each is fitted once."""
    request = replace(after.request, model=model, start=None, reml=False, traces={}, notes={})
    source = after.source.for_another_model()
    with programs.settings():
        request, about = _prepared(request, source)
        rows = len(replicates) * source.example(request).problem.work
    with hardware.using_a_device_for(rows):
        threads = min(after.threads, _usual_threads(request, source, len(replicates)))
        size, length = _sizes(request, source, len(replicates), threads, None)
        batches = Pace(replicates, length, length)
        results = fit_here(request, source, batches, size, threads, Watch())
        record = work.in_order([done.record for done in results])
    return model.results(about, record, After(request, source, about, after.threads))


def _fitted(
    request: Request,
    source: sources.Source,
    about: Header,
    store: Checkpoint | None,
    job: cluster.Job | None,
    threads: int,
    batch_size: int | None,
    watch: Watch,
    progress: bool,
) -> list[Record]:
    """Return the checkpoint's records and those of the batches that it lacked."""
    records = store.resume() if store else []
    todo = _missing(source.count, records)
    if batch_size is None:
        size, length = _sizes(request, source, source.count, threads, job)
    else:
        size = length = min(batch_size, source.count)
    # Only replicates that have ended go into a checkpoint, or are of use when the time runs out.
    # So for both, the batches are sized by the clock.
    is_paced = (store is not None or watch.deadline < math.inf) and batch_size is None
    first = _first_length(request, source, size) if is_paced else length
    batches = Pace(todo, first, length)
    if job is None:
        results = fit_here(request, source, batches, size, threads, watch)
    else:
        results = (work.Done(record, {}) for record in job.fit(batches, size, watch))
    with Progress(source.count, " fits", progress) as bar:
        tally = _Tally(bar, source.count - len(todo), source.count)
        watch.finished = tally.under_way
        for record, waiting, leftovers in results:
            batches.ended(record)
            _mark_invalid(record, about)
            if store:
                store.write(record)
            records.append(record)
            tally.add(record.count - len(waiting) - len(leftovers))
    return records


def source_of(
    request: Request,
    data: Any,
    replicates: int | None,
    by: str | None,
    watch: Watch,
    responses: object = None,
    layer: str | None = None,
    workers: int | None = None,
) -> sources.Source:
    if responses is not None:
        if replicates is not None or by is not None:
            raise ValueError("responses does not go with replicates or by; each is fitted once")
        return Responses(request, data, responses, layer, watch, workers or hardware.cores())
    if layer is not None:
        raise ValueError("layer names a layer of the AnnData that is given as responses")
    if replicates is not None:
        checks.whole("replicates", replicates)
    if by is not None:
        if replicates is not None:
            raise ValueError("replicates does not go with by, which fits each group once")
        return sources.Parts(request, data, by, watch)
    is_one_vector = isinstance(data, list) and data and isinstance(data[0], int | float)
    if isinstance(data, list) and not is_one_vector:
        if not data:
            raise ValueError("data is an empty list; it needs at least one data set")
        if replicates not in (None, len(data)):
            raise ValueError(f"replicates is {replicates}, but data lists {len(data)} data sets")
        return sources.Listed(request, variants.snapshots(data), watch)
    if replicates is None:
        raise ValueError("replicates is needed unless data is a list of data sets")
    if isinstance(data, HostSimulator):
        keys = for_replicates(request.seed, np.arange(replicates), Purpose.SIMULATION)
        return sources.Listed(request, list(map(data, keys)), watch)
    if callable(data):
        return Simulated(request, data, int(replicates))
    return sources.Repeated(request, columns.snapshots([data])[0], int(replicates))


def _prepared(request: Request, source: sources.Source) -> tuple[Request, Header]:
    """Check the starts and the density on the first data set. The request that comes back has any
    caution that this shows to be needed."""
    first = source.example(request)
    request.count = source.count
    starts = request.start if isinstance(request.start, list) else [request.start]
    if isinstance(request.start, list) and len(starts) != source.count:
        raise ValueError(f"start lists {len(starts)} starts for {source.count} replicates")
    request.reaches = [given.reach(request, first, start) for start in starts]
    request.resolve(first.problem)
    start = given.start_of(request, first, 0)
    careful = request.careful(checked.at_the_start(request, first, start.theta))
    about = reporting.header(careful, first, start.constraints)
    if isinstance(source, sources.Parts | Responses):
        about = replace(about, by=source.by, labels=source.labels, reasons=source.reasons)
    return careful, replace(about, hypotheses=first.hypotheses())


def _usual_threads(request: Request, source: sources.Source, count: int) -> int:
    if work.is_accelerated(request, source, count):
        return min(hardware.cores(), capacity.AT_ONCE)
    return hardware.cores()


def _sizes(
    request: Request, source: sources.Source, count: int, threads: int, job: cluster.Job | None
) -> tuple[int, int]:
    """The replicates that a program is sized for, or 1 to fit them in turn; and a batch's."""
    if count <= capacity.FEW:
        return 1, ceil_div(count, threads)
    held = work.replicates_held(request, source) if job is None else job.capacity
    shares = threads if job is None else threads * _TURNS
    if job is None and work.is_accelerated(request, source, count):
        shares = 1  # the capacity allows for the threads, and shorter batches would not fill it
    # Batches of equal length, as many for each thread, end together.
    batches = shares * ceil_div(count, shares * held)
    return count, max(ceil_div(count, batches), capacity.FEW + 1)


def _first_length(request: Request, source: sources.Source, size: int) -> int:
    """The fewest replicates that fill a program."""
    if size == 1:
        return 1
    with programs.settings():
        problem = source.example(request).problem
        return capacity.of(request.resolve(problem), problem, size, source.count).width


def _missing(count: int, records: list[Record]) -> np.ndarray:
    """The replicates that these records lack."""
    is_missing = np.ones(count, bool)
    for record in records:
        is_missing[record["replicate"]] = False
    return np.flatnonzero(is_missing)


class _Tally:
    """The replicates that have ended, for a progress bar."""

    def __init__(self, bar: Progress, done: int, total: int) -> None:
        self.bar, self.done, self.total = bar, done, total
        self.by_thread: dict[int, int] = {}  # in batches that are still running

    def under_way(self, count: int) -> None:
        self.by_thread[threading.get_ident()] = count
        self.bar.show(min(self.done + sum(self.by_thread.copy().values()), self.total))

    def add(self, count: int) -> None:
        self.done += count
        self.by_thread = {}
        self.bar.show(self.done)


def _mark_invalid(record: Record, about: Header) -> None:
    record["status"][np.isin(record["replicate"], list(about.reasons))] = Status.INVALID


def _gathered(
    request: Request, source: sources.Source, about: Header, records: list[Record], threads: int
) -> Record:
    left = _missing(source.count, records)
    if len(left):
        with programs.settings():
            rest = reporting.unfitted(request, source.example(request), left, Status.MAX_SECONDS)
        _mark_invalid(rest, about)
        records = [*records, rest]
    whole = work.in_order(records, threads)
    if (whole["status"] == Status.NON_FINITE).any() and not whole["iterations"].any():
        raise reporting.bad_start(whole["params"][0], about)
    return whole


def _warn_of_failures(fits: Fits) -> None:
    failed = {status: count for status, count in fits.counts.items() if status in ADVICE}
    if failed:
        counts = ", ".join(f"{count} {status}" for status, count in failed.items())
        warnings.warn(
            f"{sum(failed.values())} of {len(fits)} fits did not converge: {counts}; "
            "see fits.status, and fits[i].message for what to try",
            ConvergenceWarning,
            stacklevel=3,
        )
