"""The starts that a request asks for."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import repeated, stack
from mcem_jax.engine.request import Request
from mcem_jax.engine.starts import fixing, restart
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.keys import for_replicates
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import once
from mcem_jax.model.binding.stack import Stack
from mcem_jax.model.problems.problem import Problem
from mcem_jax.tracing import Traced
from mcem_jax.updates.newton import Newton


class Start(NamedTuple):
    theta: np.ndarray
    movable: np.ndarray  # the coordinates that nobody chose, which another start may change
    constraints: Constraints | None

    def applied_to(self, thetas: np.ndarray) -> tuple[np.ndarray, Constraints | None]:
        """Return other points under these constraints, and the constraints for each. An iteration
        solves for the pivots anew, so only the other held coordinates are set here."""
        if self.constraints is None:
            return thetas, None
        is_set = self.constraints.held & (self.constraints.sets < 0)
        return np.where(is_set, self.theta, thetas), repeated(self.constraints, len(thetas))


class Batch(NamedTuple):
    """Replicates of one shape, ready to run, on the first axis of every array."""

    problems: Problem
    starts: np.ndarray
    keys: np.ndarray
    movable: np.ndarray
    constraints: Constraints | None = None


def batch_of(request: Request, data: Stack) -> Batch:
    """The stack's places are the numbers of its replicates."""
    keys = for_replicates(request.seed, data.places)
    if request.start is None and not request.is_constrained:
        movable = np.broadcast_to(data.first.start_at(None)[1], data.starts.shape)
        return Batch(data.problems, data.starts, keys, movable)
    if data.chosen is not None:  # they were bound together, and share their constraints
        first = start_of(request, data.first, 0)
        within_reach = data.starts + request.reaches[0] * (data.chosen - data.starts)
        thetas, constraints = first.applied_to(within_reach)
        return Batch(data.problems, thetas, keys, repeated(first.movable, len(keys)), constraints)
    made: dict[tuple[Bound, int], Start] = {}  # replicates often share their data and their start
    starts = []
    for bound, replicate in zip(data.members, data.places.tolist(), strict=True):
        key = bound, replicate if isinstance(request.start, list) else 0
        if key not in made:
            made[key] = start_of(request, *key)
        starts.append(made[key])
    thetas, movable, constraints = stack(starts)
    return Batch(data.problems, thetas, keys, movable, constraints)


def start_of(request: Request, bound: Bound, replicate: int) -> Start:
    is_listed = isinstance(request.start, list)
    theta, movable = _free(request, bound, request.start[replicate] if is_listed else request.start)
    share = request.reaches[replicate if is_listed else 0]
    if share < 1:
        usual = bound.start_at(None)[0]
        theta = usual + share * (theta - usual)
    if not request.is_constrained:
        return Start(theta, movable, None)
    values = bound.space.targets(request.fixed)
    theta, constraints = fixing.constrained(bound, theta, values, prior(request, bound))
    return Start(theta, movable & ~constraints.held, constraints)


def reach(request: Request, bound: Bound, start: Any) -> float:
    """How much of the way from the default start to this one a fit begins: all of it, unless the
    density overflows there, which would take Newton's method hundreds of steps to leave."""
    theta = _free(request, bound, start)[0]
    update = request.method.update
    if start is request.model.start or not (isinstance(update, Newton) and update.move):
        return 1.0
    share = restart.reach(bound, theta, request.written_traces)
    if share < 1:
        note = f"the fit began only {share:.2g} of the way from the default start to yours"
        request.notes[f"{note}, at which the density overflows"] = None
    return share


def prior(request: Request, bound: Bound) -> Traced | None:
    if request.log_prior is None:
        return None
    trace = partial(fixing.traced_prior, bound.space, request.log_prior)
    return once(request.traces, "prior", trace)


def _free(request: Request, bound: Bound, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """See `Bound.start_at`."""
    if request.fixed is not None:
        start = fixing.with_room(bound.space, start, bound.space.targets(request.fixed))
    return bound.start_at(start)
