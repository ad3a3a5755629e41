"""Fitting one batch of replicates, here or on a worker."""

from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import stack
from mcem_jax.batch.sources import Source, shape_of
from mcem_jax.compiling import programs
from mcem_jax.engine import driver, vectorised
from mcem_jax.engine.fit import as_reported
from mcem_jax.engine.request import Request
from mcem_jax.engine.watch import Watch
from mcem_jax.keys import for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.results.record import Record
from mcem_jax.status import Status


class _Replicate(NamedTuple):
    replicate: int
    bound: Bound
    start: np.ndarray
    movable: np.ndarray


def fit_batch(
    request: Request, source: Source, indices: np.ndarray, size: int, watch: Watch
) -> Record:
    """Fit these replicates, in groups of equal shape. `size` is that of a full batch."""
    with programs.settings():
        groups = _by_shape(request, source, indices)
        return in_order([_fit_alike(request, group, size, watch) for group in groups])


def _by_shape(request: Request, source: Source, indices: np.ndarray) -> list[list[_Replicate]]:
    groups: dict[Any, list[_Replicate]] = defaultdict(list)
    known: dict[tuple[int, int], Any] = {}  # replicates often share their data and their start
    stand_in = cache(lambda: request.bind(source.first))
    for replicate, own in zip(indices, source.bind(request, indices), strict=True):
        start, reach = request.start, request.reaches[0]
        if isinstance(start, list):
            start, reach = start[replicate], request.reaches[replicate]
        if (key := (id(own), id(start))) not in known:
            # Invalid data get a stand-in, and a start of NaN that brings the right status.
            bound = own or stand_in()
            theta, movable = request.starting(bound, start, reach)
            known[key] = groups[shape_of(bound)], bound, theta if own else theta * np.nan, movable
        group, *rest = known[key]
        group.append(_Replicate(replicate, *rest))
    return list(groups.values())


def _fit_alike(request: Request, group: list[_Replicate], size: int, watch: Watch) -> Record:
    replicates, bounds, starts, movables = zip(*group, strict=True)
    problems, problem = stack([bound.problem for bound in bounds]), bounds[0].problem
    keys, method = for_replicates(request.seed, replicates), request.resolve(problem)
    batch = driver.Batch(problems, np.stack(starts), keys, np.stack(movables))
    record = driver.solve(method, batch, watch, vectorised.width_for(method, problem, size))
    if watch.interrupt is not None:
        raise watch.interrupt
    unstarted = record["status"] == Status.BAD_START
    record["status"] = np.where(unstarted, Status.NON_FINITE, record["status"])
    record["replicate"] = np.array(replicates)
    return as_reported(record, bounds)


def in_order(records: list[Record]) -> Record:
    whole = Record.join(records)
    return whole.take(np.unique(whole["replicate"], return_index=True)[1])
