"""The method of a run's first iterations, with a quadrature rule in place of draws.

It only has to come near the maximum. So it pools nothing, pins nothing and gives no verdict, and
its steps cost a fraction of `Newton`'s.
"""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, choose, diagonal
from mcem_jax.control import Fixed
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


class Course(NamedTuple):
    """The part of a `NewtonState` that steering needs, and the last step's length in SEs."""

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


class _Steer(Update):
    newton: Newton
    streams = True

    def init(self, problem: Problem, theta: Array) -> Course:
        fresh = self.newton.init(problem, theta)
        distance = np.full(theta.shape[1:], np.inf)
        return Course(fresh.pool, fresh.trust, fresh.cov, fresh.escapes, fresh.stride, distance)

    def step(self, sample: Sample, state: Course, iteration: Array) -> Step:
        problem, new = sample.problem, Pool.of(sample)
        accepted, radius = judge(sample, state.pool, new, state.trust)
        pool = choose(accepted, new, state.pool)
        free = np.ones(pool.theta.shape, bool) if problem.held is None else ~problem.held
        model = Quadratic(problem, pool.moments, free, np.asarray(True))
        move = plan(model, radius, state.stride, accepted, self.newton._escapes - state.escapes)
        is_hasty = (iteration == 0) & _shrinks_a_scale_too_soon(problem, pool, free, move.step)
        step = np.where(is_hasty, 0, move.step)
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
    is_far = moments.score**2 > _FAR**2 * np.abs(diagonal(moments.information))
    return is_scale & (step < 0) & (is_coefficient & is_far).any(0)


class _Arrival(Stop):
    """`COMPLETED` once the rule has steered as near the maximum as it can."""

    def check(self, iteration: Iteration, state: Stateless) -> tuple[Array, Stateless]:
        course = iteration.step.state
        assert isinstance(course, Course)
        near = course.distance < np.where(iteration.step.refused, _MISLED, _ARRIVED)
        status = stop_if(near | (iteration.index + 1 >= _LONGEST), Status.COMPLETED)
        return np.where(course.pool.draws > 0, status, int(Status.NON_FINITE)), state


def before(method: Method, problem: Problem) -> Method:
    """The method that steers for this one."""
    assert isinstance(method.update, Newton)
    nodes = Fixed(method.sampler.steering_nodes(problem))
    return method.replace(update=_Steer(method.update), draws=nodes, stop=_Arrival())
