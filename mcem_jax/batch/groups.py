"""Replicates of one shape, bound and stacked: as arrays where they share a design, else in turn."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import stack
from mcem_jax.engine.driver import Batch
from mcem_jax.engine.request import Request
from mcem_jax.keys import for_replicates
from mcem_jax.model import columns
from mcem_jax.model.problem import Alike, Bound
from mcem_jax.tracing import signature

Stacks = dict[Any, np.ndarray]  # columns, with data sets on a first axis


class Group(NamedTuple):
    """Each array has the replicates on its first axis."""

    replicates: np.ndarray
    batch: Batch
    observations: np.ndarray
    at_fault: np.ndarray


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def stacked(datasets: Sequence[Any], first: Any) -> Stacks | None:
    """The columns that are not the `first` data set's own, if all are alike in shape and kind."""
    if not is_table(first) or any(type(data) is not type(first) for data in datasets):
        return None
    stacks = {}
    try:
        for name in columns.names_of(first):
            raw, model = [data[name] for data in datasets], first[name]
            if all(column is model for column in raw):
                continue
            kinds = {(type(column), getattr(column, "dtype", None)) for column in [model, *raw]}
            masked = isinstance(model, np.ma.MaskedArray) or not hasattr(model, "dtype")
            if len(kinds) > 1 or masked:
                return None
            stacks[name] = np.stack(raw)
    except Exception:  # whatever is wrong with a data set, binding it alone will name it
        return None
    return stacks


def alike(request: Request, first: Any, bound: Bound, stacks: Stacks | None) -> list[Alike] | None:
    """See `BaseModel.bind_alike`; `bound` is of the `first` data set."""
    if stacks is None or (bound.design is not None and request.start is not None):
        return None
    varying = {}
    for name, values in stacks.items():
        if values.shape[1:] != np.shape(own := np.asarray(first[name])):
            return None
        if values.dtype.kind == "O" and columns.is_missing(values.ravel()).any():
            return None
        if not (values == own).all():
            varying[name] = values
    return request.model.bind_alike(bound, varying)


def _start(request: Request, bound: Bound, replicate: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(request.start, list):
        return request.starting(bound, request.start[replicate], request.reaches[replicate])
    return request.starting(bound, request.start, request.reaches[0])


def of_alike(request: Request, bound: Bound, found: Alike, indices: np.ndarray) -> Group:
    replicates, starts = indices[found.places], found.starts
    movable = np.zeros(starts.shape, bool)
    if bound.design is None:
        each = replicates if isinstance(request.start, list) else replicates[:1]
        chosen = zip(*(_start(request, bound, replicate) for replicate in each), strict=True)
        starts, movable = (np.broadcast_to(part, starts.shape).copy() for part in chosen)
    batch = Batch(found.problems, starts, for_replicates(request.seed, replicates), movable)
    return Group(
        replicates, batch, np.full(len(replicates), bound.observations or 0), found.at_fault
    )


def by_shape(
    request: Request, indices: np.ndarray, bounds: Sequence[Bound | None], stand_in: Bound
) -> list[tuple[Bound, Group]]:
    """Invalid data get the `stand_in`, and a start of NaN that brings the right status."""
    gathered: dict[Any, list[Any]] = defaultdict(list)
    for replicate, own in zip(indices, bounds, strict=True):
        theta, movable = _start(request, bound := own or stand_in, replicate)
        rows = (own and own.observations) or 0
        member = bound, replicate, theta if own else theta * np.nan, movable & bool(own), rows
        gathered[signature(bound.problem)].append(member)
    groups = []
    for members in gathered.values():
        bounds_, *rest = zip(*members, strict=True)
        replicates, starts, movable, observations = map(np.array, rest)
        problems = stack([bound.problem for bound in bounds_])
        batch = Batch(problems, starts, for_replicates(request.seed, replicates), movable)
        at_fault = np.array([bound.at_fault for bound in bounds_])
        groups.append((bounds_[0], Group(replicates, batch, observations, at_fault)))
    return groups
