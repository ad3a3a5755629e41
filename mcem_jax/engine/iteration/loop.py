"""The loop, as pure functions: `init`, `step`, `advance` and `finish`.

Each can be traced whole, for one replicate. Or it runs in NumPy, given a `run` that compiles the
kernels it calls; every array may then have replicates on a last axis.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, PyTree, ceil_div, choose, diagonal, namespace
from mcem_jax.compiling.vectorising import repeat, share
from mcem_jax.engine.iteration import kernels, restricting
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.fusion import stored
from mcem_jax.kernels import constraining
from mcem_jax.kernels.constraining import Constraints
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.small import for_each
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.supports import EDGE
from mcem_jax.parts.method import Iteration, Method
from mcem_jax.parts.report import Report
from mcem_jax.parts.sample import Sample
from mcem_jax.status import Status

ROUND = 8  # the most iterations between two returns to the host
_ROUND_WORK = 2**26  # rows times draws, after which a round ends early
_LINEAR = 1e-9  # an entry of a Jacobian that is more than rounding
_ROUNDING = 1e-15  # in a correlation
_COARSE = 0.002  # standard errors between neighbouring values of a parameter in float32

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Run(Protocol):
    """A way to call a kernel: as a program of its own, or `inline` in a larger one."""

    def __call__(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T: ...


def inline(kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    return kernel(*arguments)


class State(NamedTuple):
    theta: Array
    estimate: Array
    key: Array
    iteration: Array
    draws: Array
    status: Array
    sampler: PyTree
    update: PyTree
    size: PyTree
    stop: PyTree
    report: Report | None
    constraints: Constraints | None


class TraceRow(NamedTuple):
    """One iteration in the trace."""

    params: Array  # from `step`, in free coordinates; see `natural`
    draws: Array
    mcse: Array
    refused: Array  # it found the iteration before it to have gone downhill
    restarted: Array
    reused: Array

    @classmethod
    def of_starts(cls, params: Array, count: int) -> "TraceRow":
        """The row before the first iteration, for so many replicates."""
        no = np.zeros(count, bool)
        return cls(params, np.zeros(count, int), np.full(count, np.nan), no, no, no)


class _Summed(Sample):
    """A sample that a kernel has drawn, of which only the sums came back."""

    def __init__(
        self, method: Method, problem: Problem, state: State, draws: Array, run: Run
    ) -> None:
        e_step, self.run = EStep.of(method), run
        self.sampler, self.theta, self.draws = method.sampler, state.theta, draws
        self.problem = problem.replace(dtype=method.sampler.precision)
        self.width, self.streams = self.sampler.width(problem), self.sampler.streams(problem)
        self.blocks = ceil_div(draws, self.width)
        self.start = run(kernels.prepare, e_step, problem, state.theta, state.sampler)
        where = state.theta, self.start, state.key, state.iteration
        (moments, laplace), self.end = run(kernels.measure, e_step, problem, *where, draws)

        def moments_at(theta: Array) -> Moments:
            start = run(kernels.prepare, e_step, problem, theta, self.end)
            return run(kernels.measure, e_step, problem, theta, start, *where[2:], draws)[0][0]

        if problem.restriction is not None and not self.sampler._is_exact:
            here = problem.restriction, state.theta, moments
            moments = restricting.adjusted(*here, moments_at, self.sampler.chains)
        self._sums = moments, laplace

    def sums(self) -> tuple[Moments, Array]:
        return self._sums

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return self.run(kernels.natural, self.problem.reporter, theta)


class _Constrained(Sample):
    """A sample as a Newton step sees it under fixed values or a prior."""

    def __init__(self, inner: Sample, theta: Array, constraints: Constraints, run: Run) -> None:
        vars(self).update(vars(inner), theta=theta)
        self.inner, self.run, self.under = inner, run, (constraints, inner.problem.reporter)
        held = constraints.held | (False if inner.problem.held is None else inner.problem.held)
        self.problem = inner.problem.replace(held=held)

    def sums(self) -> tuple[Moments, Array]:
        return self.run(constraining.adjusted, *self.under, self.inner.theta, *self.inner.sums())

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return self.run(constraining.natural, *self.under, theta)[:2]


def _settled(problem: Problem, state: State, theta: Array, run: Run) -> Array:
    if state.constraints is None:
        return theta
    return run(constraining.settle, state.constraints, problem.reporter, theta)


def natural(
    problem: Problem, constraints: Constraints | None, theta: Array, run: Run = inline
) -> Array:
    """θ as a trace shows it."""
    if constraints is None:
        return run(kernels.natural, problem.reporter, theta)[0]
    return run(constraining.natural, constraints, problem.reporter, theta)[0]


def init(
    method: Method,
    problem: Problem,
    theta: Array,
    key: Array,
    constraints: Constraints | None = None,
    run: Run = inline,
) -> State:
    xp, elements = namespace(theta), problem.space.bounds.shape[1]
    zero = xp.zeros(theta.shape[1:], int)
    return State(
        theta=theta,
        estimate=theta,
        key=key,
        iteration=zero,
        draws=zero + xp.minimum(method.draws.first(problem, method.sampler), method.max_draws),
        status=zero + int(Status.RUNNING),
        sampler=run(kernels.begin, EStep.of(method), problem, theta, key),
        update=method.update.init(problem, theta),
        size=method.draws.init(problem, theta),
        stop=method.stop.init(problem, theta),
        report=Report.blank(theta, elements) if method.update.reports else None,
        constraints=constraints,
    )


def step(
    method: Method, problem: Problem, state: State, run: Run = inline
) -> tuple[State, TraceRow]:
    """One E-step and M-step, and what the two rules make of them."""
    xp, sampler = namespace(state.theta), method.sampler
    # A finished replicate of a batch still runs this code, so it asks for no draws.
    draws = xp.where(state.status == Status.RUNNING, state.draws, 0)
    theta = _settled(problem, state, state.theta, run)
    if run is inline:
        prepared = kernels.prepare(EStep.of(method), problem, theta, state.sampler)
        where = theta, prepared, state.key, state.iteration
        sample = kernels.sample(sampler, problem, *where, draws)
        if sampler.has_draws and not method.update.streams:
            sample.keep()
    else:
        sample = _Summed(method, problem, state._replace(theta=theta), draws, run)
    drawn = sample
    if state.constraints is not None:
        sample = _Constrained(drawn, state.theta, state.constraints, run)
    update = method.update.step(sample, state.update, state.iteration)
    iteration, report = Iteration(state.iteration, sample, update), update.report
    size = method.draws.next(iteration, state.size)
    verdict, stop = method.stop.check(iteration, state.stop)
    verdict = xp.where(size.repeat & (not method.stop.interrupts), int(Status.RUNNING), verdict)

    finite = xp.isfinite(update.theta).all(0) & (True if report is None else report.draws > 0)
    spent, room = _budget(method, iteration, size.draws, size.repeat)
    status = xp.where(verdict == Status.RUNNING, spent, verdict)
    status = stored(xp.where(finite, status, int(Status.NON_FINITE)).astype(int))
    estimate = update.theta if update.estimate is None else update.estimate
    estimate = xp.where(finite, estimate, state.estimate)
    refused = xp.asarray(update.refused)
    advanced = state._replace(
        theta=update.theta,
        estimate=estimate,
        iteration=state.iteration + 1,
        sampler=choose(refused | ~finite, state.sampler, sampler.carry_over(drawn)),
        update=update.state,
        size=size.state,
        stop=stop,
        report=report,
    )
    # With the same iteration number and sampler state, a larger sample extends the same draws.
    after = choose(size.repeat & (status == Status.RUNNING), state, advanced)
    row = TraceRow(
        params=update.theta if method.update.streams else estimate,
        draws=xp.where(sample.steers | sampler._is_exact, 0, draws),
        mcse=xp.array(np.nan) if report is None else report.mcse,
        refused=refused,
        restarted=xp.asarray(update.restarted),
        reused=xp.asarray(sampler.reuses(sample.start)),
    )
    next_draws = xp.minimum(size.draws, room) + xp.zeros_like(draws)
    return after._replace(status=status, draws=next_draws), row


def _budget(
    method: Method, iteration: Iteration, wanted: Array, repeats: Array | bool
) -> tuple[Array, Array]:
    """The status if a budget has run out, and the most draws that the next iteration may take."""
    assert method.max_draws is not None and method.max_iterations is not None
    xp, report = namespace(iteration.old), iteration.step.report
    room = xp.asarray(method.max_draws)
    exhausted = (wanted > room) & (iteration.draws >= room)
    if report is not None:
        left = room - report.draws.astype(int)
        exhausted |= report.settled & (left <= 0)
        room = xp.where(report.settled, xp.maximum(left, iteration.sample.width), room)
    last = (iteration.index + 1 >= method.max_iterations) & xp.logical_not(repeats)
    status = xp.where(last, int(Status.MAX_ITERATIONS), int(Status.RUNNING))
    return xp.where(exhausted, int(Status.MAX_DRAWS), status), room


def advance(method: Method, problem: Problem, state: State) -> tuple[State, TraceRow]:
    """One traced round of iterations. The rows beyond the last new iteration mean nothing."""
    problem = problem.astype(method.sampler.precision)
    first, draws = state.iteration, state.draws

    def body(carry: tuple[State, TraceRow, Array]) -> tuple[State, TraceRow, Array]:
        state, rows, work = carry
        slot = jnp.arange(ROUND) == state.iteration - first
        after, row = step(method, problem, state)
        row = row._replace(params=natural(problem, state.constraints, row.params))
        rows = jax.tree.map(lambda old, new: jnp.where(slot, new[..., None], old), rows, row)
        return after, rows, work + 1 + state.draws * problem.work

    def unfinished(carry: tuple[State, TraceRow, Array]) -> Array:
        state, _, work = carry
        # A replicate whose sample has grown waits for the next round, among others like it.
        short = (state.iteration < first + ROUND) & (work < _ROUND_WORK) & (state.draws <= draws)
        running = (state.status == Status.RUNNING) & short
        # Once half of a batch is idle, it is cheaper to regroup the rest.
        return running & (share(running) > 0.5)

    flags, elements = jnp.zeros(ROUND, bool), problem.space.bounds.shape[1]
    rows = TraceRow(
        jnp.zeros((elements, ROUND)), jnp.zeros(ROUND, int), jnp.zeros(ROUND), *[flags] * 3
    )
    carry: tuple[State, TraceRow, Array] = state, rows, jnp.array(0)
    state, rows, _ = repeat(unfinished, body, carry)
    return state, rows._replace(params=rows.params.T)


class Ending(NamedTuple):
    params: Array  # on the natural scale, with pinned coordinates at their edges
    jacobian: Array  # of `params` in the coordinates that are not pinned
    status: Array
    loglik: Array  # the model's own, or NaN
    moments: Moments | None  # of a last sample at the estimate, for an EM-type update
    draws: Array  # in that sample
    free: Array  # the estimate, with any pivots solved for
    exact: Array  # the elements that are known exactly
    penalty: Array  # the log prior
    gone: Array  # the elements that have gone to infinity with a coordinate, or lost their meaning


def finish(method: Method, problem: Problem, state: State, run: Run = inline) -> Ending:
    """Put the estimate on the natural scale, and check that the run can be trusted."""
    xp, sampler, report = namespace(state.theta), method.sampler, state.report
    theta, space = _settled(problem, state, state.estimate, run), problem.space
    pinned = xp.zeros(theta.shape, int) if report is None else report.figures.pinned
    edge = xp.where(pinned == 0, theta, EDGE * pinned * for_each(~space.mirrored, theta))
    penalty = xp.zeros(theta.shape[1:])
    exact = for_each(np.equal(*space.bounds), theta)
    exact = xp.broadcast_to(exact, (len(exact), *penalty.shape))
    if state.constraints is None:
        params, jacobian = run(kernels.natural, problem.reporter, edge)
    else:
        params, jacobian, _ = run(constraining.natural, state.constraints, problem.reporter, edge)
        penalty = run(constraining.natural, state.constraints, problem.reporter, theta)[2]
        exact = exact | ~xp.isnan(state.constraints.targets)
    # An element that is linear in a pinned coordinate has gone with it, and one that only matters
    # off that edge means nothing.
    irrelevant = space.governed(pinned != 0)
    at_infinity = (pinned != 0) & for_each(space.linear_edges, theta)
    gone = ((xp.abs(jacobian) > _LINEAR) & (at_infinity | irrelevant)).any(1)
    jacobian = xp.nan_to_num(jacobian) * (pinned == 0)
    if space.mirrored.any():  # a correlation of ±1 comes from a root only up to rounding
        is_correlation = for_each(space.bounds[0] == -1, theta)
        perfect = is_correlation & (xp.abs(params) > 1 - _ROUNDING) & pinned.any(0)
        params = xp.where(perfect, xp.sign(params), params)
        jacobian = jacobian * ~perfect[:, None]

    e_step, moments, draws = EStep.of(method), None, 0 * state.draws
    if report is None and sampler.has_draws:
        width = sampler.width(problem)
        draws = xp.clip(state.draws // width, *kernels.LAST_BLOCKS) * width
        where = theta, state.sampler, state.key, state.iteration
        moments = run(kernels.last_moments, e_step, problem, *where, draws)
    coarse, kinked, loglik = run(kernels.audit, e_step, problem, theta, state.sampler)
    if report is not None and sampler.precision == "float32":
        sizes = xp.maximum(xp.abs(theta), for_each(space.is_bounded, theta))
        spacing = np.finfo("float32").eps * sizes
        variances = diagonal(report.figures.cov)
        coarse = coarse | ((variances > 0) & (spacing**2 > _COARSE**2 * variances)).any(0)
    status = xp.where(coarse, int(Status.ROUNDING), state.status)
    status = xp.where(kinked, int(Status.KINKED), status)
    return Ending(params, jacobian, status, loglik, moments, draws, theta, exact, penalty, gone)
