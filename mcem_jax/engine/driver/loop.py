"""The iterations of a method, as pure functions that run in NumPy or in a trace.

Replicates are the last axis of every array. An E-step that `is_for_one` replicate is traced with no
such axis, and then so is all of this, under `vmap`. Branches are written with `where`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, PyTree, choose, namespace
from mcem_jax.compiling.vectorising import repeat, share
from mcem_jax.engine import identity
from mcem_jax.engine.driver.samples import Constrained, Summed
from mcem_jax.estep.base import EStep, Sampling
from mcem_jax.estep.sampled.traced import Sampled
from mcem_jax.fusion import stored
from mcem_jax.kernels.parameters import constraining
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.parts.method import Iteration, Method
from mcem_jax.parts.report import Report
from mcem_jax.parts.sample import Sample
from mcem_jax.status import Status

ROUND = 8  # the most iterations between two returns to the host
_ROUND_WORK = 2**26  # rows times draws, after which a round ends early


class State(NamedTuple):
    theta: Array  # where the next sample is drawn
    estimate: Array
    key: Array
    iteration: Array
    draws: Array  # in the next sample
    status: Array
    # These are the states of the method's four parts.
    e_step: PyTree
    update: PyTree
    size: PyTree
    stop: PyTree
    report: Report | None
    constraints: Constraints | None

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.key, self.iteration, self.draws)


class TraceRow(NamedTuple):
    """One iteration in the trace."""

    params: Array  # in free coordinates, until the run has ended
    draws: Array
    mcse: Array
    refused: Array  # it found the iteration before it to have gone downhill
    restarted: Array
    reused: Array

    @classmethod
    def of_starts(cls, params: Array) -> "TraceRow":
        """Return the row before the first iteration."""
        xp, shape = namespace(params), params.shape[1:]
        no = xp.zeros(shape, bool)
        return cls(params, xp.zeros(shape, int), xp.full(shape, np.nan), no, no, no)

    def as_fields(self) -> Columns:
        """Return rows on the host as the fields of a record, which has them on the first axis."""
        columns = self._replace(params=self.params.T)._asdict()
        return {f"trace_{name}": column for name, column in columns.items() if name != "refused"}


def settled(e_step: EStep, state: State, theta: Array) -> Array:
    """Return θ with the coordinates that keep any fixed values solved for."""
    if state.constraints is None:
        return theta
    reporter, is_batch = e_step.problem.reporter, e_step.setting.is_batch
    return constraining.settle(state.constraints, reporter, theta, is_batch)


def init(
    method: Method, e_step: EStep, theta: Array, key: Array, constraints: Constraints | None
) -> State:
    xp, problem = namespace(theta), e_step.problem
    zero = xp.zeros(theta.shape[1:], int)
    first_draws = method.draws.first(problem, e_step.traits)
    elements = problem.space.bounds.shape[1]
    return State(
        theta=theta,
        estimate=theta,
        key=key,
        iteration=zero,
        draws=zero + xp.minimum(first_draws, method.max_draws),
        status=zero + int(Status.RUNNING),
        e_step=e_step.init(theta, key),
        update=method.update.init(problem, theta),
        size=method.draws.init(problem, theta),
        stop=method.stop.init(problem, theta),
        report=Report.blank(theta, elements) if method.update.reports else None,
        constraints=constraints,
    )


def _drawn(method: Method, e_step: EStep, state: State) -> tuple[Sample, Array]:
    """Return this iteration's sample, and its number of draws."""
    xp = namespace(state.theta)
    # A replicate that has ended may still run this code beside others, so it asks for no draws.
    sampling = state.sampling._replace(
        draws=xp.where(state.status == Status.RUNNING, state.draws, 0)
    )
    theta = settled(e_step, state, state.theta)
    if identity.reads_only_sums(method):
        return Summed(e_step, theta, state.e_step, sampling), sampling.draws
    assert isinstance(e_step, Sampled)
    sample = e_step.sample(theta, e_step.prepare(theta, state.e_step), sampling)
    if e_step.sampler.has_draws and not method.update.streams:
        sample.keep()
    return sample, sampling.draws


def step(method: Method, e_step: EStep, state: State) -> tuple[State, TraceRow]:
    """Take one E-step and one M-step, and apply the two rules."""
    xp = namespace(state.theta)
    drawn, draws = _drawn(method, e_step, state)
    sample = drawn
    if state.constraints is not None:
        sample = Constrained(drawn, state.theta, state.constraints, e_step.setting.is_batch)
    update = method.update.step(sample, state.update, state.iteration)
    iteration, report = Iteration(state.iteration, sample, update), update.report
    size = method.draws.next(iteration, state.size)
    verdict, stop = method.stop.check(iteration, state.stop)
    verdict = xp.where(size.repeat & (not method.stop.interrupts), int(Status.RUNNING), verdict)

    is_finite = xp.isfinite(update.theta).all(0) & (True if report is None else report.draws > 0)
    spent, room = _budget(method, iteration, size.draws, size.repeat)
    status = xp.where(verdict == Status.RUNNING, spent, verdict)
    status = stored(xp.where(is_finite, status, int(Status.NON_FINITE)).astype(int))
    estimate = update.theta if update.estimate is None else update.estimate
    estimate = xp.where(is_finite, estimate, state.estimate)
    no = xp.zeros(status.shape, bool)
    refused = no | update.refused
    is_summed = isinstance(drawn, Summed)
    carried = drawn.end if is_summed else drawn.sampler.carry_over(drawn)
    advanced = state._replace(
        theta=update.theta,
        estimate=estimate,
        iteration=state.iteration + 1,
        e_step=choose(refused | ~is_finite, state.e_step, carried),
        update=update.state,
        size=size.state,
        stop=stop,
        report=report,
    )
    # With the same iteration number and E-step's state, a larger sample extends the same draws.
    after = choose(size.repeat & (status == Status.RUNNING), state, advanced)
    row = TraceRow(
        params=update.theta if method.update.streams else estimate,
        draws=xp.where(sample.is_quadrature | e_step.traits._is_exact, 0, draws),
        mcse=xp.full(status.shape, np.nan) if report is None else report.mcse,
        refused=refused,
        restarted=no | update.restarted,
        reused=no if is_summed else no | drawn.sampler.reuses(drawn.start),
    )
    next_draws = xp.minimum(size.draws, room) + xp.zeros_like(draws)
    return after._replace(status=status, draws=next_draws), row


def _budget(
    method: Method, iteration: Iteration, wanted: Array, repeats: Array | bool
) -> tuple[Array, Array]:
    """Return the status if a budget has run out, and the most draws for the next sample."""
    assert method.max_draws is not None and method.max_iterations is not None
    xp, report = namespace(iteration.old), iteration.step.report
    room = xp.asarray(method.max_draws)
    exhausted = (wanted > room) & (iteration.draws >= room)
    if report is not None:
        left = room - report.draws.astype(int)
        exhausted |= report.settled & (left <= 0)
        exhausted |= method.stop._is_out_of_reach(report, method.max_draws)
        room = xp.where(report.settled, xp.maximum(left, iteration.sample.width), room)
    is_last = (iteration.index + 1 >= method.max_iterations) & xp.logical_not(repeats)
    status = xp.where(is_last, int(Status.MAX_ITERATIONS), int(Status.RUNNING))
    return xp.where(exhausted, int(Status.MAX_DRAWS), status), room


def a_round(method: Method, e_step: EStep, state: State) -> tuple[State, TraceRow]:
    """Take some iterations in a trace. The rows have `ROUND` entries on their first axis, of which
    those beyond a replicate's last new iteration mean nothing."""
    first, draws = state.iteration, state.draws
    if isinstance(e_step, Sampled):  # so that its rows are converted once, outside the loop
        e_step = e_step.replace(problem=e_step.problem.astype(e_step.sampler.precision))

    def goes_on(state: State, work: Array) -> Array:
        # A replicate whose sample has changed waits for the next round, among others like it.
        is_alike = state.draws == draws if e_step.fixed_draws else state.draws <= draws
        is_short = (state.iteration < first + ROUND) & (work < _ROUND_WORK)
        return (state.status == Status.RUNNING) & is_alike & is_short

    def iterate(carry: tuple[State, TraceRow, Array]) -> tuple[State, TraceRow, Array]:
        state, rows, work = carry
        after, row = step(method, e_step, state)
        slots = jnp.arange(ROUND).reshape(ROUND, *[1] * first.ndim)
        is_its_slot = slots == state.iteration - first
        rows = TraceRow(
            jnp.where(is_its_slot[:, None], row.params, rows.params),
            *(jnp.where(is_its_slot, new, old) for new, old in zip(row[1:], rows[1:], strict=True)),
        )
        if not e_step.is_for_one:  # `vmap` would do this itself
            after = choose(goes_on(state, work), after, state)
        return after, rows, work + 1 + state.draws * e_step.problem.work

    def is_unfinished(carry: tuple[State, TraceRow, Array]) -> Array:
        running = goes_on(carry[0], carry[2])
        # Once half of the replicates are idle, it is cheaper to regroup the rest.
        return running & (share(running) > 0.5) if e_step.is_for_one else running.mean() > 0.5

    blank = TraceRow.of_starts(state.theta)
    rows = jax.tree.map(lambda entry: jnp.zeros((ROUND, *entry.shape), entry.dtype), blank)
    carry: tuple[State, TraceRow, Array] = state, rows, jnp.zeros_like(first)
    state, rows, _ = repeat(is_unfinished, iterate, carry)
    return state, rows
