"""The loop, as pure functions of one replicate: `init`, `step`, `advance` and `finish`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcem_jax.core import louis
from mcem_jax.core.lanes import choose, repeat, share
from mcem_jax.core.method import Iteration, Method, Report
from mcem_jax.core.sample import Sample
from mcem_jax.fusion import stored
from mcem_jax.inference import audit
from mcem_jax.keys import as_key, derive
from mcem_jax.model.problem import Problem
from mcem_jax.status import Status

ROUND = 8  # the most iterations between two returns to the host
_ROUND_WORK = 2**26  # rows times draws, after which a round ends early
_EDGE = 800.0  # a free coordinate at which every support gives its edge exactly


class State(NamedTuple):
    theta: Array
    estimate: Array
    key: Array
    iteration: Array
    draws: Array
    status: Array
    sampler: Any
    update: Any
    size: Any
    stop: Any
    report: Report | None


class Row(NamedTuple):
    """One iteration in the trace."""

    params: Array
    draws: Array
    mcse: Array
    refused: Array  # it found the iteration before it to have gone downhill
    restarted: Array
    reused: Array


def init(method: Method, problem: Problem, theta: Array, key: Array) -> tuple[State, Array]:
    """The first state, and the start on the natural scale."""
    possible = jnp.isfinite(problem.log_density(theta, problem.first_latents(theta))).all()
    problem = problem.astype(method.sampler.precision)
    state = State(
        theta=theta,
        estimate=theta,
        key=key,
        iteration=jnp.array(0),
        draws=jnp.minimum(method.draws.first(problem, method.sampler), method.max_draws),  # type: ignore[arg-type]
        status=jnp.where(possible, int(Status.RUNNING), int(Status.BAD_START)),
        sampler=method.sampler.init(problem, theta, as_key(key[::-1])),
        update=method.update.init(problem, theta),
        size=method.draws.init(problem, theta),
        stop=method.stop.init(problem, theta),
        report=Report.blank(len(theta)) if method.update.reports else None,
    )
    return state, problem.space.report(theta)


def _sample(method: Method, problem: Problem, state: State, theta: Array, draws: Array) -> Sample:
    prepared = method.sampler.prepare(problem, theta, state.sampler)
    key = derive(as_key(state.key), state.iteration)
    return Sample(problem, method.sampler, theta, prepared, key, draws)


def step(method: Method, problem: Problem, state: State) -> tuple[State, Row]:
    """One E-step and M-step, and what the two rules make of them."""
    # A finished lane of a batch still runs this code, so it asks for no draws.
    draws = jnp.where(state.status == Status.RUNNING, state.draws, 0)
    sample = _sample(method, problem, state, state.theta, draws)
    if method.sampler.has_draws and not method.update.streams:
        sample.keep()
    update = method.update.step(sample, state.update, state.iteration)
    iteration, report = Iteration(state.iteration, sample, update), update.report
    size = method.draws.next(iteration, state.size)
    verdict, stop = method.stop.check(iteration, state.stop)
    verdict = jnp.where(size.repeat & (not method.stop.interrupts), Status.RUNNING, verdict)

    limit: Any = method.max_draws
    exhausted, room = (size.draws > limit) & (draws >= limit), limit
    finite = jnp.isfinite(update.theta).all()
    if report is not None:
        spent = report.draws.astype(int)
        exhausted |= report.settled & (spent >= limit)
        room = jnp.where(report.settled, jnp.maximum(limit - spent, sample.width), limit)
        finite &= report.draws > 0
    budget: Any = method.max_iterations
    last = (state.iteration + 1 >= budget) & jnp.logical_not(size.repeat)
    status = jnp.where(last, Status.MAX_ITERATIONS, Status.RUNNING)
    status = jnp.where(exhausted, Status.MAX_DRAWS, status)
    status = jnp.where(verdict == Status.RUNNING, status, verdict)
    status = stored(jnp.where(finite, status, Status.NON_FINITE).astype(int))

    estimate = update.theta if update.estimate is None else update.estimate
    estimate = jnp.where(finite, estimate, state.estimate)
    refused = jnp.array(False) if report is None else ~report.accepted
    advanced = state._replace(
        theta=update.theta,
        estimate=estimate,
        iteration=state.iteration + 1,
        sampler=choose(refused | ~finite, state.sampler, method.sampler.carry_over(sample)),
        update=update.state,
        size=size.state,
        stop=stop,
        report=report,
    )
    # With the same iteration number and sampler state, a larger sample extends the same draws.
    after = choose(size.repeat & (status == Status.RUNNING), state, advanced)
    row = Row(
        problem.space.report(estimate if report is None else update.theta),
        draws,
        jnp.array(jnp.nan) if report is None else report.mcse,
        refused,
        jnp.asarray(update.restarted),
        jnp.asarray(method.sampler.reuses(sample.start)),
    )
    return after._replace(status=status, draws=jnp.minimum(size.draws, room)), row


def advance(method: Method, problem: Problem, state: State) -> tuple[State, Row]:
    """One round of iterations. The rows beyond the last new iteration mean nothing."""
    problem = problem.astype(method.sampler.precision)
    first, draws = state.iteration, state.draws

    def body(carry: tuple[State, Row, Array]) -> tuple[State, Row, Array]:
        state, rows, work = carry
        slot = jnp.arange(ROUND) == state.iteration - first
        after, row = step(method, problem, state)
        rows = jax.tree.map(lambda old, new: jnp.where(slot, new[..., None], old), rows, row)
        return after, rows, work + 1 + state.draws * problem.work

    def unfinished(carry: tuple[State, Row, Array]) -> Array:
        state, _, work = carry
        # A lane whose sample has grown waits for the next round, among lanes like it.
        short = (state.iteration < first + ROUND) & (work < _ROUND_WORK) & (state.draws <= draws)
        running = (state.status == Status.RUNNING) & short
        # Once half the lanes are idle, it is cheaper to regroup the rest.
        return running & (share(running) > 0.5)

    flags, elements = jnp.zeros(ROUND, bool), problem.space.bounds.shape[1]
    rows = Row(jnp.zeros((elements, ROUND)), jnp.zeros(ROUND, int), jnp.zeros(ROUND), *[flags] * 3)
    state, rows, _ = repeat(unfinished, body, (state, rows, jnp.array(0)))
    return state, rows._replace(params=rows.params.T)


class Ending(NamedTuple):
    params: Array  # on the natural scale, with pinned coordinates at their edges
    jacobian: Array  # of `params` in the coordinates that are not pinned
    status: Array
    loglik: Array  # the model's own, or NaN
    moments: louis.Moments | None  # of a last sample at the estimate, for an EM-type update
    draws: Array  # in that sample


def finish(method: Method, problem: Problem, state: State) -> Ending:
    """Put the estimate on the natural scale, and check that the run can be trusted."""
    sampler, space, report, theta = method.sampler, problem.space, state.report, state.estimate
    pinned = jnp.zeros(len(theta), int) if report is None else report.pinned
    edge = jnp.where(pinned == 0, theta, _EDGE * pinned)
    jacobian = jnp.nan_to_num(jax.jacfwd(space.report)(edge)) * (pinned == 0)

    moments, status, draws = None, state.status, jnp.array(0)
    narrow = problem.astype(sampler.precision)
    if report is None and sampler.has_draws:
        width = sampler.width(problem)
        draws = jnp.clip(state.draws // width, 16, 64) * width
        moments = louis.moments(_sample(method, narrow, state, theta, draws), None)

    started = status != Status.BAD_START
    if sampler.precision == "float32" and (u := sampler.position(narrow, state.sampler)):
        variances = jnp.inf if report is None else (jacobian @ report.cov * jacobian).sum(1)
        coarse = audit.rounding_matters(
            problem, theta, u, jnp.where(variances > 0, variances, jnp.inf)
        )
        status = jnp.where(started & coarse, Status.ROUNDING, status)
    if report is not None and (geometry := sampler.geometry(state.sampler)) is not None:
        kinked = audit.is_kinked(problem, theta, geometry)
        status = jnp.where(started & kinked, Status.KINKED, status)

    loglik = jnp.array(jnp.nan)
    if problem.closed.loglik is not None:
        loglik = jnp.asarray(problem.closed.loglik(space.constrain(theta), problem.data), float)
    return Ending(space.report(edge), jacobian, status, loglik, moments, draws)
