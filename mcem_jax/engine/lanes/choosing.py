"""Which methods and problems run in lanes."""

from mcem_jax.control.precision import Precision, ToPrecision
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.in_lanes import LatticeInLanes
from mcem_jax.updates import Newton

_ROOM_TO_STEER = 50  # iterations; a run that may take fewer draws in every one


def in_lanes(method: Method, problem: Problem) -> Method:
    """The resolved method, with its sampler in lanes if that suits both it and the problem."""
    assert method.max_draws is not None and method.max_iterations is not None
    parts = type(method.update), type(method.draws), type(method.stop)
    if parts != (Newton, ToPrecision, Precision):
        return method
    assert isinstance(method.update, Newton)
    if not method.update.move:  # a published method has the general kernels compiled by then
        return method
    if not LatticeInLanes.can_replace(method.sampler, problem):
        return method
    steers = method.max_iterations >= _ROOM_TO_STEER
    sampler = LatticeInLanes(**vars(method.sampler), steers=steers)
    return method.replace(sampler=sampler) if method.max_draws >= sampler.width(problem) else method
