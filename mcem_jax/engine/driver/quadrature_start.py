"""The first iterations of the default method, by adaptive Gauss-Hermite quadrature.

They only have to come near the maximum. So they pool nothing, hold nothing at a boundary and give
no verdict, and a step costs a fraction of `Newton`'s.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, choose, diagonal, namespace
from mcem_jax.control import Fixed
from mcem_jax.engine.driver.loop import State
from mcem_jax.estep.base import EStep
from mcem_jax.estep.choosing import is_default
from mcem_jax.kernels.small import for_each
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton.moves import plan
from mcem_jax.newton.pooling import Pool
from mcem_jax.newton.quadratic import Quadratic
from mcem_jax.newton.trust import Trust, judge
from mcem_jax.parts.method import Iteration, Method, Step, Stop, Update, stop_if
from mcem_jax.parts.sample import Sample, Stateless
from mcem_jax.status import Status
from mcem_jax.updates.newton import Newton, NewtonState

_ARRIVED = 0.15  # a step of fewer SEs leaves so little undone that one sample may be enough
_MISLED = 1.0  # within so many SEs, a refused step shows the error of the quadrature rule
_FAR = 3.0  # standard errors
_LONGEST = 12  # iterations
_LEAST_BUDGET = 50  # iterations; a run that may take fewer draws in every one


class Course(NamedTuple):
    """The part of a `NewtonState` that these steps need, and the last step's length in SEs."""

    pool: Pool
    trust: Trust
    cov: Array
    escapes: Array
    stride: Array
    distance: Array

    def handed_over(self, fresh: NewtonState) -> NewtonState:
        return fresh._replace(
            pool=self.pool, trust=self.trust, cov=self.cov, escapes=self.escapes, stride=self.stride
        )


class _Approach(Update):
    newton: Newton
    streams = True
    runs_on_host = True

    def init(self, problem: Problem, theta: Array) -> Course:
        fresh = self.newton.init(problem, theta)
        distance = namespace(theta).full(theta.shape[1:], np.inf)
        return Course(fresh.pool, fresh.trust, fresh.cov, fresh.escapes, fresh.stride, distance)

    def step(self, sample: Sample, state: Course, iteration: Array) -> Step:
        xp, problem, new = namespace(sample.theta), sample.problem, Pool.of(sample)
        accepted, radius = judge(sample, state.pool, new, state.trust)
        pool = choose(accepted, new, state.pool)
        free = xp.ones(pool.theta.shape, bool) & (True if problem.held is None else ~problem.held)
        model = Quadratic(problem, pool.moments, free, xp.asarray(True))
        move = plan(model, radius, state.stride, accepted, self.newton._escapes - state.escapes)
        is_hasty = (iteration == 0) & _shrinks_a_scale_too_soon(problem, pool, free, move.step)
        step = xp.where(is_hasty, 0, move.step)
        trust = state.trust.after(accepted, radius, move.tried_length(model))
        escapes = state.escapes + move.escaped
        after = Course(pool, trust, model.cov, escapes, move.stride, model.distance)
        return Step(pool.theta + step, after, estimate=pool.theta, refused=~accepted)


def _shrinks_a_scale_too_soon(problem: Problem, pool: Pool, free: Array, step: Array) -> Array:
    """While a coefficient is far off, a scale would make up for it and then have to return. One
    that is too small must still grow at once, since it makes the posterior sharp."""
    space, moments = problem.space, pool.moments
    is_scale = for_each(space.edges[:, 0] & ~space.edges[:, 1], free)
    is_coefficient = for_each(~space.is_bounded, free) & free
    is_far = moments.score**2 > _FAR**2 * namespace(step).abs(diagonal(moments.information))
    return is_scale & (step < 0) & (is_coefficient & is_far).any(0)


class _Arrival(Stop):
    """`COMPLETED` once the rule has come as near the maximum as it can."""

    runs_on_host = True

    def check(self, iteration: Iteration, state: Stateless) -> tuple[Array, Stateless]:
        xp, course = namespace(iteration.old), iteration.step.state
        assert isinstance(course, Course)
        near = course.distance < xp.where(iteration.step.refused, _MISLED, _ARRIVED)
        status = stop_if(near | (iteration.index + 1 >= _LONGEST), Status.COMPLETED)
        return xp.where(course.pool.draws > 0, status, int(Status.NON_FINITE)), state


def has_room(method: Method) -> bool:
    """Return whether a method is the default, with iterations to spare for a better start."""
    assert method.max_iterations is not None
    return is_default(method) and method.max_iterations >= _LEAST_BUDGET


def phases(method: Method, e_step: EStep) -> list[Method]:
    """Return the methods that a run goes through, of which this one is the last."""
    nodes = e_step.traits.quadrature_nodes(e_step.problem)
    if not (nodes and has_room(method)):
        return [method]
    assert isinstance(method.update, Newton)
    parts = {"update": _Approach(method.update), "draws": Fixed(nodes), "stop": _Arrival()}
    return [method.replace(**parts), method]


def is_one(method: Method) -> bool:
    """Return whether a method is the first of two `phases`."""
    return isinstance(method.update, _Approach)


def taken_over(fresh: State, near: State) -> State:
    """Return a method's first state, moved to where the quadrature rule has led."""
    assert isinstance(near.update, Course) and isinstance(fresh.update, NewtonState)
    has_arrived = near.status == Status.COMPLETED
    return fresh._replace(
        theta=near.theta,
        estimate=near.estimate,
        iteration=near.iteration,
        status=namespace(has_arrived).where(has_arrived, int(Status.RUNNING), near.status),
        e_step=near.e_step,
        update=near.update.handed_over(fresh.update),
    )
