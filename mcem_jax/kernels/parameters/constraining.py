"""Fixed values and a prior, as an adjustment of what an E-step returns.

Each fixed element takes over one coordinate, its *pivot*, which is solved for and which the
controller leaves alone. The sums over draws are then turned to coordinates in which a pivot is the
element itself, so its score is the slope of the profile likelihood.

All of it runs in NumPy or in a trace, and any replicates are on a last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, namespace
from mcem_jax.compiling.vectorising import repeat
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.parameters import natural_scale
from mcem_jax.kernels.small import for_each, inverse, product, times, transposed
from mcem_jax.model.problems.problem import Reporter
from mcem_jax.node import Node, static

_MOST_STEPS = 200  # of Newton's method for the pivots
_LONGEST_STEP = 2.0  # of one of those, on a log or logit scale
_SOLVED = 1e-11  # a step this small, as a share of the coordinate


class Constraints(Node):
    log_prior: Callable[[Array], Array] | None = static()  # of the elements in `visible`
    visible: Array
    targets: Array  # (elements,): NaN for one that is free
    sets: Array  # (P,): the element of which a coordinate is the pivot, or -1
    held: Array  # (P,): the pivots, coordinates that are fixed at an edge, and those they govern

    @property
    def is_pivot(self) -> Array:
        return self.sets >= 0

    @property
    def is_moving(self) -> Array:
        """Whether a coordinate changes with the free ones, as a pivot may."""
        return ~self.held | self.is_pivot


class _Chart(NamedTuple):
    """The neighbourhood of θ in the coordinates in which each pivot is its element."""

    params: Array
    jacobian: Array  # of those, in θ
    rates: Array  # (P, P): the derivative of θ in the new coordinates

    @classmethod
    def at(
        cls, constraints: Constraints, reporter: Reporter, theta: Array, is_batch: bool
    ) -> "_Chart":
        xp = namespace(theta)
        params, jacobian = natural_scale.natural(reporter, theta, is_batch)
        of_pivots = xp.take_along_axis(jacobian, constraints.sets[:, None], 0)
        of_pivots = xp.nan_to_num(of_pivots, posinf=0, neginf=0)
        identity = for_each(np.eye(len(theta)), theta)
        rates = inverse(xp.where(constraints.is_pivot[:, None], of_pivots, identity))
        return cls(params, jacobian, rates)


class _Solving(NamedTuple):
    theta: Array
    last_step: Array  # as a share of its coordinate
    steps: Array


def settle(constraints: Constraints, reporter: Reporter, theta: Array, is_batch: bool) -> Array:
    """Return θ with its pivots solved for, or NaN if the others leave no solution."""
    xp, is_pivot = namespace(theta), constraints.is_pivot
    is_bounded = for_each(reporter.space.is_bounded, theta)

    def step(now: _Solving) -> _Solving:
        chart = _Chart.at(constraints, reporter, now.theta, is_batch)
        gaps = xp.take_along_axis(constraints.targets - chart.params, constraints.sets, 0)
        move = times(chart.rates, xp.where(is_pivot, gaps, 0))
        move = xp.where(is_pivot, move, 0)
        share = (xp.abs(move) / (1 + xp.abs(now.theta))).max(0)
        move = xp.where(is_bounded, xp.clip(move, -_LONGEST_STEP, _LONGEST_STEP), move)
        # A replicate that is solved waits, so that it does not depend on the others.
        goes_on = now.last_step > _SOLVED
        moved = xp.where(goes_on, now.theta + move, now.theta)
        return _Solving(moved, xp.where(goes_on, share, now.last_step), now.steps + 1)

    def is_unsolved(now: _Solving) -> Array:
        return (now.last_step > _SOLVED).any() & (now.steps < _MOST_STEPS)

    with np.errstate(all="ignore"):
        first = _Solving(theta, xp.full(theta.shape[1:], np.inf), xp.array(0))
        last = repeat(is_unsolved, step, first)
    return xp.where(last.last_step <= _SOLVED, last.theta, np.nan)


def natural(
    constraints: Constraints, reporter: Reporter, theta: Array, is_batch: bool
) -> tuple[Array, Array]:
    """Return the parameters as users read them, and their Jacobian in the free coordinates."""
    xp = namespace(theta)
    is_free = xp.isnan(constraints.targets)
    settled = settle(constraints, reporter, theta, is_batch)
    with np.errstate(all="ignore"):
        chart = _Chart.at(constraints, reporter, settled, is_batch)
        jacobian = product(xp.nan_to_num(chart.jacobian), chart.rates)
    jacobian = xp.where(is_free[:, None] & ~constraints.held, jacobian, 0)
    return xp.where(is_free, chart.params, constraints.targets), jacobian


def _prior(constraints: Constraints, reporter: Reporter, theta: Array) -> Array:
    assert constraints.log_prior is not None
    return constraints.log_prior(reporter.report(theta)[constraints.visible])


def _prior_with_derivatives(
    constraints: Constraints, reporter: Reporter, theta: Array
) -> tuple[Array, Array, Array]:
    value, slope = jax.value_and_grad(_prior, 2)(constraints, reporter, theta)
    return value, slope, jax.hessian(_prior, 2)(constraints, reporter, theta)


def _expanded_prior(
    constraints: Constraints, reporter: Reporter, theta: Array, is_batch: bool
) -> tuple[Array, Array, Array]:
    """Return the log prior with its gradient and its Hessian in θ, which are 0 if there is none."""
    if constraints.log_prior is None:
        zeros = namespace(theta).zeros_like(theta)
        return zeros[0], zeros, zeros[None]
    expand = natural_scale.mapped(_prior_with_derivatives, theta, is_batch)
    return expand(constraints, reporter, theta)


def penalty(constraints: Constraints, reporter: Reporter, theta: Array, is_batch: bool) -> Array:
    """Return the log prior, which is 0 if there is none."""
    if constraints.log_prior is None:
        return namespace(theta).zeros_like(theta[0])
    settled = settle(constraints, reporter, theta, is_batch)
    return _expanded_prior(constraints, reporter, settled, is_batch)[0]


def turned_scores(
    constraints: Constraints, reporter: Reporter, theta: Array, scores: Array
) -> Array:
    """Return (clusters, P, ...) in the coordinates in which a pivot is its element."""
    chart = _Chart.at(constraints, reporter, theta, is_batch=False)
    return product(namespace(theta).where(constraints.is_moving, scores, 0), chart.rates)


def adjusted(
    constraints: Constraints,
    reporter: Reporter,
    theta: Array,
    sums: tuple[Moments, Array],
    is_batch: bool,
) -> tuple[Moments, Array]:
    """Return `Sample.sums` at a settled θ, with the prior and in the turned coordinates."""
    xp, is_moving = namespace(theta), constraints.is_moving
    moments, laplace = sums
    rates = _Chart.at(constraints, reporter, theta, is_batch).rates
    prior, pull, prior_hessian = _expanded_prior(constraints, reporter, theta, is_batch)
    score = times(transposed(rates), xp.where(is_moving, moments.score + pull, 0))

    # The pivots' scores are Lagrange's multipliers, by which their elements' curvature counts.
    elements = for_each(np.arange(len(constraints.targets)), theta)
    multipliers = xp.where(constraints.sets[:, None] == elements, score[:, None], 0).sum(0)
    bending = natural_scale.hessian(reporter, theta, multipliers, is_batch) - prior_hessian

    def turned(matrix: Array) -> Array:
        kept = xp.where(is_moving & is_moving[:, None], matrix, 0)
        return product(product(transposed(rates), kept), rates)

    moments = moments._replace(
        score=score,
        noise=turned(moments.noise),
        batches=xp.stack([turned(batch + bending) for batch in moments.batches]),
        missing=turned(moments.missing),
        loglik=moments.loglik + prior,
        carried=moments.carried * ~constraints.held,
    )
    return moments, laplace + prior
