"""Replicates of one shape, bound and stacked: as arrays where they share a design, else in turn."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import repeated, stack
from mcem_jax.engine.driver import Batch
from mcem_jax.engine.request import Request, Start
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
    if stacks is None or not suits(request, bound):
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


def suits(request: Request, bound: Bound) -> bool:
    """Whether replicates can start unbound. A formula's coordinates depend on its data."""
    return bound.design is None or not (request.start is not None or request.is_restrained)


def start_of(request: Request, bound: Bound, replicate: int) -> Start:
    if isinstance(request.start, list):
        return request.begin(bound, request.start[replicate], request.reaches[replicate])
    return request.begin(bound, request.start, request.reaches[0])


def of_alike(request: Request, bound: Bound, found: Alike, indices: np.ndarray) -> Group:
    replicates = indices[found.places]
    if bound.design is not None:
        start = Start(found.starts, np.zeros(found.starts.shape, bool), None)
    elif isinstance(request.start, list):
        start = stack([start_of(request, bound, replicate) for replicate in replicates])
    else:
        start = repeated(start_of(request, bound, 0), len(replicates))
    batch = Batch(found.problems, start[0], for_replicates(request.seed, replicates), *start[1:])
    rows = np.full(len(replicates), bound.observations or 0)
    return Group(replicates, batch, rows, found.at_fault)


def by_shape(
    request: Request, indices: np.ndarray, bounds: Sequence[Bound | None], stand_in: Bound
) -> list[tuple[Bound, Group]]:
    """Invalid data get the `stand_in`, and a start of NaN that brings the right status."""
    gathered: dict[Any, list[Any]] = defaultdict(list)
    known: dict[int, Start] = {}  # replicates often share their data
    for replicate, own in zip(indices, bounds, strict=True):
        if id(bound := own or stand_in) not in known or isinstance(request.start, list):
            known[id(bound)] = start_of(request, bound, replicate)
        start = known[id(bound)]
        if own is None:
            start = start._replace(theta=np.nan * start.theta, movable=start.movable & False)
        rows = (own and own.observations) or 0
        gathered[signature(bound.problem)].append((bound, start, replicate, rows, bound.at_fault))
    groups = []
    for members in gathered.values():
        joined, starts, *rest = zip(*members, strict=True)
        (replicates, *known_of_data), start = map(np.array, rest), stack(list(starts))
        problems, keys = (
            stack([one.problem for one in joined]),
            for_replicates(request.seed, replicates),
        )
        batch = Batch(problems, start[0], keys, *start[1:])
        groups.append((joined[0], Group(replicates, batch, *known_of_data)))
    return groups
