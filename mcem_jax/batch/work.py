"""Fitting one batch of replicates, here or on a worker."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcem_jax.batch.devices import SideBySide
from mcem_jax.batch.sources import Source, shape_of
from mcem_jax.core import programs
from mcem_jax.engine import driver
from mcem_jax.engine.request import Request
from mcem_jax.keys import for_replicates
from mcem_jax.results.record import Record
from mcem_jax.status import Status


def start_of(request: Request, replicate: int) -> Any:
    return request.start[replicate] if isinstance(request.start, list) else request.start


def fit_batch(
    request: Request,
    source: Source,
    indices: np.ndarray,
    size: int,
    report: Callable[[int], None] = lambda finished: None,
) -> Record:
    """Fit these replicates, in groups of equal shape. `size` is that of a full batch."""
    with programs.settings():
        bounds = source.bind(request, indices)
        groups: dict[Any, list[int]] = defaultdict(list)
        lanes, stand_in = [], None
        shapes: dict[int, Any] = {}
        for position, (replicate, bound) in enumerate(zip(indices, bounds, strict=True)):
            valid = bound is not None
            if bound is None:  # a start of NaN gives it the status that it deserves
                bound = stand_in = stand_in or request.bind(source.first)
            theta, movable = request.starting(bound, start_of(request, replicate))
            lanes.append((bound, theta if valid else theta * np.nan, movable))
            if id(bound) not in shapes:
                shapes[id(bound)] = groups[shape_of(bound)]
            shapes[id(bound)].append(position)

        records: list[Record] = []
        for positions in groups.values():
            members, starts, movables = zip(
                *(lanes[position] for position in positions), strict=True
            )
            problem, count = members[0].problem, len(positions)
            if all(member is members[0] for member in members):
                problems = jax.tree.map(
                    lambda x, n=count: np.broadcast_to(x, (n, *x.shape)), problem
                )
            else:
                problems = driver.stack([member.problem for member in members])
            keys = for_replicates(request.seed, indices[positions])
            method, done = request.method.resolve(problem), sum(r.count for r in records)
            side_by_side = SideBySide(
                method, problem, size, count, lambda n, done=done: report(done + n)
            )
            batch = driver.Batch(problems, np.stack(starts), keys, np.stack(movables))
            record = driver.solve(method, batch, side_by_side)
            unstarted = record["status"] == Status.BAD_START
            record["status"] = np.where(unstarted, Status.NON_FINITE, record["status"])
            record["replicate"] = indices[positions]
            record["observations"] = np.array([member.observations or 0 for member in members])
            records.append(record)
    return in_order(records)


def in_order(records: list[Record]) -> Record:
    whole = Record.join(records)
    return whole.take(np.unique(whole["replicate"], return_index=True)[1])
