"""Running the check on a record's replicates, so that none says `converged` without it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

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


class Refit(NamedTuple):
    """The replicates to fit again, by their positions, and the further caution to take."""

    places: np.ndarray
    caution: Caution


def verdict(request: Request, record: Record, bind: Callable[[int], Bound], watch: Watch) -> Refit:
    """`bind` gives the data of the replicate at a position. A maximum that there is no time left
    to check, or to find again, is not reported as one."""
    evidence, kinked = record.pop("evidence"), record.pop("kinked")
    record["caution"] = np.full(record.count, int(request.caution), np.int8)
    refit = Refit(np.arange(record.count), Caution.NONE)
    with watch.stoppable():
        if caution := _further(request, record, evidence, bind) & ~request.caution:
            refit = Refit(refit.places, caution)
        else:
            refit = Refit(
                np.flatnonzero(kinked & (Caution.STILL not in request.caution)), Caution.STILL
            )
    if not (ended := watch.ended):
        return refit
    doubtful = refit.places[np.isin(record["status"][refit.places], MAXIMA)]
    record["status"][np.union1d(doubtful, np.flatnonzero(kinked))] = ended
    return Refit(np.arange(0), Caution.NONE)


def _further(
    request: Request, record: Record, evidence: np.ndarray, bind: Callable[[int], Bound]
) -> Caution:
    traces, thetas = request.written_traces, record["free"]
    failed = np.isin(record["status"], (Status.NON_FINITE, Status.BAD_START))
    if Caution.GUARDED not in request.caution:
        for at in np.flatnonzero(failed & np.isfinite(thetas).all(1))[:_MOST_FORESEEN].tolist():
            with _naming(record, at):
                if caution := selfcheck.foresee(bind(at), thetas[at], traces, request.notes):
                    return caution
    has_estimate = np.isin(record["status"], (*MAXIMA, Status.COMPLETED))
    stopped = np.isin(record["status"], (Status.MAX_SECONDS, Status.INTERRUPTED))
    for at in np.flatnonzero(evidence.astype(bool) & ~failed & ~stopped).tolist():
        with _naming(record, at):
            caution = selfcheck.examine(
                evidence[at], bind(at), thetas[at], not has_estimate[at], traces
            )
        if caution:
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
