"""Fixed values and a prior, as an adjustment of what the other kernels return.

Each fixed element takes over one coordinate, its *pivot*, which is solved for and which the
controller leaves alone. The sums over draws are then turned to coordinates in which a pivot is the
element itself, so its score is the slope of the profile likelihood.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.problem import Reporter
from mcem_jax.node import Node, static

_MOST_STEPS, _LONGEST_STEP = 200, 2.0  # of Newton's method; on a log or logit scale
_SOLVED = 1e-11  # a step this small, as a share of the coordinate


class Constraints(Node):
    log_prior: Callable[[Array], Array] | None = static()  # of the elements in `visible`
    visible: Array
    targets: Array  # (elements,): NaN for one that is free
    sets: Array  # (P,): the element of which a coordinate is the pivot, or -1
    held: Array  # (P,): the pivots, coordinates that are fixed at an edge, and those they govern

    def _values(self, reporter: Reporter, theta: Array) -> Array:
        """θ, with each pivot's element in its place."""
        return jnp.where(self.sets >= 0, reporter.report(theta)[self.sets], theta)

    def _chart(self, reporter: Reporter, theta: Array) -> Array:
        """The derivative of θ in its `_values`."""
        rates = jnp.nan_to_num(jax.jacfwd(self._values, 1)(reporter, theta), posinf=0, neginf=0)
        return jnp.linalg.inv(rates)

    def _penalty(self, reporter: Reporter, theta: Array) -> Array:
        prior = self.log_prior
        return jnp.zeros(()) if prior is None else prior(reporter.report(theta)[self.visible])


def settle(constraints: Constraints, reporter: Reporter, theta: Array) -> Array:
    """θ with its pivots solved for; NaN if the others leave no solution."""
    pivots, bounded = constraints.sets >= 0, reporter.space.is_bounded

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, count = carry
        gaps = constraints.targets[constraints.sets] - constraints._values(reporter, theta)
        move = constraints._chart(reporter, theta) @ jnp.where(pivots, gaps, 0)
        move = jnp.where(pivots, move, 0)
        short = jnp.where(bounded, jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP), move)
        return theta + short, (jnp.abs(move) / (1 + jnp.abs(theta))).max(), count + 1

    def is_unsolved(carry: tuple[Array, Array, Array]) -> Array:
        _, moved, count = carry
        return (moved > _SOLVED) & (count < _MOST_STEPS)

    first: tuple[Array, Array, Array] = theta, jnp.array(jnp.inf), jnp.array(0)
    theta, moved, _ = jax.lax.while_loop(is_unsolved, step, first)
    return jnp.where(moved <= _SOLVED, theta, jnp.nan)


def natural(
    constraints: Constraints, reporter: Reporter, theta: Array
) -> tuple[Array, Array, Array]:
    """The elements, their Jacobian in the free coordinates, and the log prior."""
    theta, free = settle(constraints, reporter, theta), jnp.isnan(constraints.targets)
    params, jacobian = reporter.with_jacobian(theta)
    jacobian = jnp.nan_to_num(jacobian) @ constraints._chart(reporter, theta)
    jacobian = jnp.where(free[:, None] & ~constraints.held, jacobian, 0)
    return (
        jnp.where(free, params, constraints.targets),
        jacobian,
        constraints._penalty(reporter, theta),
    )


def turned_scores(
    constraints: Constraints, reporter: Reporter, theta: Array, scores: Array
) -> Array:
    """(..., P), from the problem's coordinates to those in which a pivot is its element."""
    moving = ~constraints.held | (constraints.sets >= 0)
    return jnp.where(moving, scores, 0) @ constraints._chart(reporter, theta)


def adjusted(
    constraints: Constraints, reporter: Reporter, theta: Array, moments: Moments, laplace: Array
) -> tuple[Moments, Array]:
    """`Sample.sums` at a settled θ, with the prior and in the turned coordinates."""
    moving, chart = ~constraints.held | (constraints.sets >= 0), constraints._chart(reporter, theta)
    penalty, pull = jax.value_and_grad(constraints._penalty, 1)(reporter, theta)
    score = turned_scores(constraints, reporter, theta, moments.score + pull)

    def lagrangian(theta: Array) -> Array:
        return score @ constraints._values(reporter, theta) - constraints._penalty(reporter, theta)

    def turned(matrix: Array) -> Array:
        return chart.T @ jnp.where(moving & moving[:, None], matrix, 0) @ chart

    moments = moments._replace(
        score=score,
        noise=turned(moments.noise),
        batches=turned(moments.batches + jax.hessian(lagrangian)(theta)),
        missing=turned(moments.missing),
        loglik=moments.loglik + penalty,
        carried=moments.carried * ~constraints.held,
    )
    return moments, laplace + penalty
