"""Fitting one batch of replicates, here or on a worker."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.batch.devices import SideBySide
from mcem_jax.batch.sources import Source, shape_of
from mcem_jax.core import programs
from mcem_jax.engine import driver
from mcem_jax.engine.request import Request
from mcem_jax.keys import for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.results.record import Record
from mcem_jax.status import Status


class _Lane(NamedTuple):
    replicate: int
    bound: Bound
    start: np.ndarray
    movable: np.ndarray


def fit_batch(
    request: Request,
    source: Source,
    indices: np.ndarray,
    size: int,
    report: Callable[[int], None] = lambda finished: None,
) -> Record:
    """Fit these replicates, in groups of equal shape. `size` is that of a full batch."""
    records: list[Record] = []

    def report_all(finished: int) -> None:
        report(finished + sum(record.count for record in records))

    with programs.settings():
        for lanes in _by_shape(request, source, indices):
            records.append(_fit_alike(request, lanes, size, report_all))
    return in_order(records)


def _by_shape(request: Request, source: Source, indices: np.ndarray) -> list[list[_Lane]]:
    groups: dict[Any, list[_Lane]] = defaultdict(list)
    known: dict[tuple[int, int], Any] = {}  # replicates often share their data and their start
    stand_in = cache(lambda: request.bind(source.first))
    for replicate, own in zip(indices, source.bind(request, indices), strict=True):
        start = request.start[replicate] if isinstance(request.start, list) else request.start
        if (key := (id(own), id(start))) not in known:
            # Invalid data get a stand-in, and a start of NaN that brings the right status.
            bound = own or stand_in()
            theta, movable = request.starting(bound, start)
            known[key] = groups[shape_of(bound)], bound, theta if own else theta * np.nan, movable
        group, *lane = known[key]
        group.append(_Lane(replicate, *lane))
    return list(groups.values())


def _fit_alike(
    request: Request, lanes: list[_Lane], size: int, report: Callable[[int], None]
) -> Record:
    replicates, bounds, starts, movables = zip(*lanes, strict=True)
    problems, problem = driver.stack([bound.problem for bound in bounds]), bounds[0].problem
    keys, method = for_replicates(request.seed, replicates), request.resolve(problem)
    batch = driver.Batch(problems, np.stack(starts), keys, np.stack(movables))
    record = driver.solve(method, batch, SideBySide(method, problem, size, len(lanes), report))
    unstarted = record["status"] == Status.BAD_START
    record["status"] = np.where(unstarted, Status.NON_FINITE, record["status"])
    record["replicate"] = np.array(replicates)
    record["observations"] = np.array([bound.observations or 0 for bound in bounds])
    return record


def in_order(records: list[Record]) -> Record:
    whole = Record.join(records)
    return whole.take(np.unique(whole["replicate"], return_index=True)[1])
