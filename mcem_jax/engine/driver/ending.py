"""The end of a run: its estimate on the natural scale, and whether it can be trusted."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, diagonal, namespace
from mcem_jax.engine.driver.loop import State, settled
from mcem_jax.estep.base import EStep
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.parameters import constraining, natural_scale
from mcem_jax.kernels.small import for_each
from mcem_jax.model.space import Space
from mcem_jax.model.supports import EDGE
from mcem_jax.parts.method import Method
from mcem_jax.parts.report import Report
from mcem_jax.status import Status

_LAST_BLOCKS = 16, 64  # the least and the most in the sample that gives an EM-type run its MCSE
_LINEAR = 1e-9  # an entry of a Jacobian that is more than rounding
_ROUNDING = 1e-15  # in a correlation
_COARSE = 0.002  # standard errors between neighbouring values of a parameter in float32


class Ending(NamedTuple):
    params: Array  # on the natural scale, with pinned coordinates at their edges
    jacobian: Array  # of `params` in the coordinates that are not pinned
    status: Array  # after the audit
    loglik: Array  # the model's own, or NaN
    moments: Moments | None  # of a last sample at the estimate, for an EM-type update
    draws: Array  # in that sample
    free: Array  # the estimate, with any pivots solved for
    exact: Array  # the elements that are known exactly
    penalty: Array  # the log prior
    gone: Array  # the elements that have gone to infinity with a coordinate, or lost their meaning


class Outcome(NamedTuple):
    """What a result needs of a run."""

    status: Array  # as the run ended, before the audit
    iterations: Array
    report: Report | None
    ending: Ending

    @classmethod
    def unfinished(
        cls, method: Method, theta: Array, params: Array, iterations: Array | int, status: Status
    ) -> "Outcome":
        """Return the outcome of a run that could not be brought to its end, from its last θ."""
        code = np.full(theta.shape[1:], int(status))
        report = Report.blank(theta, len(params)) if method.update.reports else None
        needs_moments = report is None and method.sampler.has_draws
        ending = Ending(
            params=params,
            jacobian=np.full((len(params), *theta.shape), np.nan),
            status=code,
            loglik=code * np.nan,
            moments=Moments.zeros(theta) if needs_moments else None,
            draws=0 * code,
            free=theta,
            exact=np.zeros(params.shape, bool),
            penalty=0.0 * code,
            gone=np.zeros(params.shape, bool),
        )
        return cls(code, np.array(iterations), report, ending)


def finish(e_step: EStep, state: State) -> Outcome:
    """End a run, in NumPy or in a trace."""
    xp, report = namespace(state.theta), state.report
    traits, problem = e_step.traits, e_step.problem
    theta, space = settled(e_step, state, state.estimate), problem.space
    pinned = xp.zeros(theta.shape, int) if report is None else report.figures.pinned
    params, jacobian, penalty, exact = _natural(e_step, state, theta, pinned)
    # An element that is linear in a pinned coordinate has gone with it, and one that only matters
    # off that edge means nothing.
    irrelevant = space.governed(pinned != 0)
    at_infinity = (pinned != 0) & for_each(space.linear_edges, theta)
    gone = ((xp.abs(jacobian) > _LINEAR) & (at_infinity | irrelevant)).any(1)
    jacobian = xp.nan_to_num(jacobian) * (pinned == 0)
    if space.mirrored.any():  # a correlation of ±1 comes from a root only up to rounding
        is_correlation = for_each(space.bounds[0] == -1, theta)
        is_perfect = is_correlation & (xp.abs(params) > 1 - _ROUNDING) & pinned.any(0)
        params = xp.where(is_perfect, xp.sign(params), params)
        jacobian = jacobian * ~is_perfect[:, None]

    moments, draws = None, 0 * state.draws
    if report is None and traits.has_draws:
        width = traits.width(problem)
        draws = xp.clip(state.draws // width, *_LAST_BLOCKS) * width
        moments = e_step.measure_still(theta, state.e_step, state.sampling._replace(draws=draws))
    is_too_coarse, is_kinked, loglik = e_step.audit(theta, state.e_step)
    if report is not None and traits.precision == "float32":
        is_too_coarse = is_too_coarse | _lies_between_floats(space, theta, report)
    status = xp.where(is_too_coarse, int(Status.ROUNDING), state.status)
    status = xp.where(is_kinked, int(Status.KINKED), status)
    ending = Ending(params, jacobian, status, loglik, moments, draws, theta, exact, penalty, gone)
    return Outcome(state.status, state.iteration, report, ending)


def _natural(
    e_step: EStep, state: State, theta: Array, pinned: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the parameters at their edges, their Jacobian, the log prior, and which are exact."""
    xp, problem, is_batch = namespace(theta), e_step.problem, e_step.setting.is_batch
    space, constraints = problem.space, state.constraints
    at_edges = xp.where(pinned == 0, theta, EDGE * pinned * for_each(~space.mirrored, theta))
    no = xp.zeros(theta.shape[1:], bool)
    exact = for_each(np.equal(*space.bounds), theta) | no
    if constraints is None:
        return *natural_scale.natural(problem.reporter, at_edges, is_batch), 0.0 * no, exact
    params, jacobian = constraining.natural(constraints, problem.reporter, at_edges, is_batch)
    penalty = constraining.penalty(constraints, problem.reporter, theta, is_batch)
    return params, jacobian, penalty, exact | ~xp.isnan(constraints.targets)


def _lies_between_floats(space: Space, theta: Array, report: Report) -> Array:
    """Return whether some estimate is more precise than float32 can say."""
    sizes = namespace(theta).maximum(abs(theta), for_each(space.is_bounded, theta))
    spacing = np.finfo("float32").eps * sizes
    variances = diagonal(report.figures.cov)
    return ((variances > 0) & (spacing**2 > _COARSE**2 * variances)).any(0)
