"""Running the check on a record's replicates, so that none says `converged` without it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from mcem_jax.caution import Caution
from mcem_jax.engine import selfcheck
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.model.problem import Bound
from mcem_jax.results.record import Record
from mcem_jax.status import MAXIMA, Status

_MOST_FORESEEN = 3  # replicates that met NaN, of which to ask whether guards would help


def at_the_start(request: Request, bound: Bound, theta: np.ndarray) -> Request:
    """The request, with guards if its density shows at once that it needs them."""
    return request.careful(selfcheck.foresee(bound, theta, request.written_traces, request.notes))


def verdict(
    request: Request, record: Record, bind: Callable[[int], Bound], watch: Watch
) -> Caution:
    """The further caution with which to fit these replicates again, or none if the record stands.

    `bind` gives the data of the replicate at a position. A maximum that there is no time left to
    check is not reported as one.
    """
    evidence = record.pop("evidence")
    record["caution"] = np.full(record.count, int(request.caution), np.int8)
    with watch.stoppable():
        return _further(request, record, evidence, bind) & ~request.caution
    record["status"][np.isin(record["status"], MAXIMA)] = watch.ended or Status.MAX_SECONDS
    return Caution.NONE


def _further(
    request: Request, record: Record, evidence: np.ndarray, bind: Callable[[int], Bound]
) -> Caution:
    traces, thetas, covs = request.written_traces, record["free"], record["free_cov"]
    failed = np.isin(record["status"], (Status.NON_FINITE, Status.BAD_START))
    if Caution.GUARDED not in request.caution:
        for at in np.flatnonzero(failed & np.isfinite(thetas).all(1))[:_MOST_FORESEEN]:
            with _naming(record, at):
                if caution := selfcheck.foresee(bind(at), thetas[at], traces, request.notes):
                    return caution
    has_errors = np.isfinite(covs).all((1, 2))
    has_estimate = np.isin(record["status"], (*MAXIMA, Status.COMPLETED))
    for at in np.flatnonzero(evidence.astype(bool) & has_estimate):
        cov = covs[at] if has_errors[at] else np.zeros_like(covs[at])
        with _naming(record, at):
            if caution := selfcheck.examine(evidence[at], bind(at), thetas[at], cov, traces):
                return caution
    return Caution.NONE


@contextmanager
def _naming(record: Record, place: int) -> Iterator[None]:
    """In a batch, an error says whose data it is about."""
    try:
        yield
    except selfcheck.Unfittable as error:
        if "replicate" not in record:
            raise
        raise selfcheck.Unfittable(f"data set {record['replicate'][place]}: {error}") from error
