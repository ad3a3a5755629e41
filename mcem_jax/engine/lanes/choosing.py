"""Which methods and problems run in lanes."""

from mcem_jax.control import Fixed, Iterations, Precision, ToPrecision
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.in_lanes import LatticeInLanes
from mcem_jax.samplers.normal import NormalPosterior
from mcem_jax.updates import Newton

_ROOM_TO_STEER = 50  # iterations; a run that may take fewer draws in every one
# Blocks in a fixed sample. A small one shares the default's programs; for a large one the general
# kernels do as well, and keep the user's choice of many shifts over one fine lattice.
_SMALL_SAMPLES = range(1, 9)


def _is_default(method: Method) -> bool:
    """A published method's errors come from the general kernels, which compile while it runs."""
    update = method.update
    moves = type(update) is Newton and update.move
    return moves and type(method.draws) is ToPrecision and type(method.stop) is Precision


def may_steer(method: Method) -> bool:
    assert method.max_iterations is not None
    return _is_default(method) and method.max_iterations >= _ROOM_TO_STEER


def in_lanes(method: Method, problem: Problem) -> Method:
    """The resolved method, with its sampler in lanes if that suits both it and the problem."""
    assert method.max_draws is not None
    draws = method.draws
    if type(method.update) is not Newton or not LatticeInLanes.can_replace(method.sampler, problem):
        return method
    sampler = LatticeInLanes(**vars(method.sampler), steers=may_steer(method))
    width = sampler.width(problem)
    is_small = type(draws) is Fixed and draws.draws in [n * width for n in _SMALL_SAMPLES]
    suits = _is_default(method) or (is_small and type(method.stop) is Iterations)
    return method.replace(sampler=sampler) if suits and method.max_draws >= width else method


def runs_in_lanes(method: Method, problem: Problem) -> bool:
    """Whether `running` takes it: with a lattice in lanes, or with an exact E-step."""
    return isinstance(in_lanes(method, problem).sampler, LatticeInLanes | NormalPosterior)
