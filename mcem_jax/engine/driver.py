"""Fitting replicates to their end: the run, any change of course, and the final figures."""

from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import stack, take
from mcem_jax.compiling import programs
from mcem_jax.control import Precision, ToPrecision
from mcem_jax.engine import figures, kernels, mixtures, restart, vectorised
from mcem_jax.engine.figures import Outcome, Path
from mcem_jax.engine.resources import Lanes
from mcem_jax.engine.selfcheck import Evidence
from mcem_jax.engine.single import Single
from mcem_jax.engine.watch import Watch
from mcem_jax.kernels.restraint import Restraint
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto
from mcem_jax.status import MAXIMA, Status
from mcem_jax.updates import Newton

_WORTH_A_RESTART = (
    Status.MAX_ITERATIONS,
    Status.DIVERGED,
    Status.UNIDENTIFIED,
    Status.NON_FINITE,
    Status.BAD_START,
)
_SETTLED = Status.RUNNING  # as a request of the sampler: nothing could change this verdict
_FULL_BUDGET = 200  # iterations; a user who allowed fewer does not want a second run
_AS_HIGH = 0.1  # a second run may end this far below the first, as Monte Carlo error
_ASSESSMENT = Method(Auto(), Newton(move=False), ToPrecision(0.02), Precision(0.02), 12, 200_000)


class Batch(NamedTuple):
    """Replicates of one shape, on the first axis of every array."""

    problems: Problem
    starts: np.ndarray
    keys: np.ndarray
    movable: np.ndarray  # (replicates, P): coordinates whose start nobody chose
    restraints: Restraint | None = None


def solve(method: Method, batch: Batch, watch: Watch, lanes: Lanes | None = None) -> Record:
    """Fit every replicate, side by side in `lanes` or else in turn. The method must be resolved.

    Side by side, a few replicates that need more are left to be fitted alone: their `waiting` is
    the status to ask the sampler for a fallback with, and is -1 for the others.
    """
    record = _from_the_best_start(method, batch, watch, lanes)
    spent = (record["status"] != Status.MAX_ITERATIONS) | (record["iterations"] >= _FULL_BUDGET)
    stuck = np.isin(record["status"], _WORTH_A_RESTART) & batch.movable.any(1) & spent
    cheap = batch.problems.space.size * batch.problems.work <= restart.LARGEST_SEARCH
    if not (stuck.any() and method.update.reports and cheap) or watch.ended:
        return record
    stuck &= (record["waiting"] < 0) & ~record["kinked"]
    if not stuck.any():
        return record
    if lanes and stuck.sum() <= vectorised.FEW:
        record["waiting"][stuck] = Status.RUNNING
        return record
    # A second start is kept only if it succeeds, so it cannot hide a true failure.
    again = take(batch, index := np.flatnonzero(stuck))
    with watch.stoppable():
        each = (take(again, i)[:4] for i in range(len(index)))
        starts = np.stack(
            [programs.call(restart.search, *one, deadline=watch.abandon_at) for one in each]
        )
        second = _solve(method, again._replace(starts=starts), watch, lanes)
        better = np.isin(second["status"], MAXIMA)
        better &= ~(_height(second) < _height(record)[index] - _AS_HIGH)
        record["waiting"][index[second["waiting"] >= 0]] = Status.RUNNING
        better &= second["waiting"] < 0
        return record.replaced(index[better], second.take(np.flatnonzero(better)))
    return record


def _height(record: Record) -> np.ndarray:
    return record["loglik"] + record["penalty"]


def _from_the_best_start(method: Method, batch: Batch, watch: Watch, lanes: Lanes | None) -> Record:
    """A mixture whose classes nobody gave a start takes several runs; a long one, on an excerpt."""
    coordinates = [place for group in mixtures.classes(batch.problems) for place in group.ravel()]
    open_ = batch.movable[:, coordinates].any(1)
    comparable = method.sampler.normalised or batch.problems.closed.loglik is not None
    if not (
        open_.any() and comparable and isinstance(method.update, Newton) and method.update.move
    ):
        return _solve(method, batch, watch, lanes)
    if open_.all() and (excerpt := mixtures.excerpt(batch.problems)):
        pilot = solve(method, batch._replace(problems=excerpt), watch)
        if np.isin(pilot["status"], MAXIMA).all():
            starts = mixtures.off_the_edges(excerpt, pilot["free"])
            record = _solve(method, batch._replace(starts=starts), watch, lanes)
            return Record(record | {"starts_disagree": pilot["starts_disagree"]})
    # The first run has only to find where the classes lie together.
    tied = method.replace(update=method.update.replace(_escapes=0)) if open_.all() else method
    record = _solve(tied, batch, watch, lanes)
    if len(index := np.flatnonzero(open_ & np.isfinite(record["loglik"]))) and not watch.ended:
        with watch.stoppable():
            return _with_other_starts(method, batch, watch, lanes, record, index)
    return record


def _with_other_starts(
    method: Method,
    batch: Batch,
    watch: Watch,
    lanes: Lanes | None,
    record: Record,
    index: np.ndarray,
) -> Record:
    again = take(batch, index)
    starts = np.stack([mixtures.starts(*take(batch, i)[:4], record["free"][i]) for i in index], 1)
    for start in starts:
        other, best = _solve(method, again._replace(starts=start), watch, lanes), record.take(index)
        valid, rival = (np.isin(r["status"], MAXIMA) for r in (best, other))
        gain = _height(other) - _height(best)
        noise = _AS_HIGH / 10 + 4 * np.hypot(other["loglik_mcse"], best["loglik_mcse"])
        differ = best["starts_disagree"] | (valid & rival & (np.abs(gain) > noise))
        better = np.flatnonzero(rival & (~valid | (gain > noise)))
        record = record.replaced(index[better], other.take(better))
        record["waiting"][index] = np.where(
            np.maximum(best["waiting"], other["waiting"]) < 0, -1, 0
        )
        record["starts_disagree"][index] = differ
    return record


def _solve(method: Method, batch: Batch, watch: Watch, lanes: Lanes | None) -> Record:
    """Run the method, and run it again with another sampler wherever this one failed."""
    problems = batch.problems
    if lanes and not watch.abandoned:
        inputs = *batch[:3], batch.restraints
        outcome, path, evidence = vectorised.run(method, inputs, watch, lanes)
    else:
        outcome, path, evidence = _in_turn(method, batch, watch)
    asked = _with_bad_starts(outcome, batch)
    foregone = np.zeros_like(asked) if problems.foregone is None else problems.foregone
    asked = np.where((foregone > 0) & (outcome.status == foregone), _SETTLED, asked)
    # The check judges a corner before any run is spent on it, since it may be one that moves.
    kinked = (asked == Status.KINKED) & getattr(method.update, "move", False)
    asked = np.where(kinked, _SETTLED, asked)
    fallbacks = {
        code: sampler
        for code in np.unique(asked)
        if (sampler := method.sampler.fallback(problems, Status(code))) is not None
    }
    again = np.isin(asked, list(fallbacks))
    status = np.where(np.isin(asked, (Status.ROUNDING, _SETTLED)), outcome.status, asked)
    # With no other sampler left, bad weights mean that no number of draws was going to do.
    status = np.where(status == Status.BAD_WEIGHTS, Status.MAX_DRAWS, status)
    if ended := watch.ended:
        status, fallbacks = np.where(again, ended, status), {}
    iterations = np.where(status == Status.BAD_START, 0, outcome.iterations)
    record = figures.record(
        method, problems, outcome._replace(status=status, iterations=iterations), path
    )
    record["waiting"] = np.where(outcome.status == Status.RUNNING, 0, -1)
    record["kinked"] = kinked
    record["evidence"] = np.fromiter(map(evidence.get, range(record.count)), object)

    kept = np.flatnonzero(~again & (status != Status.BAD_START))
    if len(kept) and not (method.update.reports or watch.ended):
        at_the_end = take(batch._replace(starts=outcome.estimate, keys=~batch.keys), kept)
        errors = _solve(_ASSESSMENT.resolve(problems), at_the_end, watch, lanes)
        own = figures.assessed(method, record.take(kept), take(outcome.ending, kept), errors)
        record = record.replaced(kept, own)
        record["waiting"][kept[errors["waiting"] >= 0]] = Status.RUNNING
    for name in dict.fromkeys(map(repr, fallbacks.values())):
        codes = [code for code, other in fallbacks.items() if repr(other) == name]
        index = np.flatnonzero(np.isin(asked, codes))
        if lanes and len(index) <= vectorised.FEW:
            record["waiting"][index] = codes[0]
            continue
        redone = _solve(
            method.replace(sampler=fallbacks[codes[0]]), take(batch, index), watch, lanes
        )
        redone["waiting"][redone["waiting"] >= 0] = codes[0]
        # A second run that was cut short knows less than the first did.
        cut = np.isin(redone["status"], (Status.MAX_SECONDS, Status.INTERRUPTED))
        record["status"][index[cut]] = redone["status"][cut]
        record = record.replaced(index[~cut], redone.take(np.flatnonzero(~cut)))
    return record


def _in_turn(
    method: Method, batch: Batch, watch: Watch
) -> tuple[Outcome, Path, dict[int, Evidence]]:
    outcomes, path, evidence = [], Path(), {}
    for index in range(len(batch.keys)):
        problem, theta, key, _, restraint = take(batch, index)
        run = Single(method, problem, watch, path, index)
        ahead = None if method.update.reports else _ASSESSMENT.resolve(problem)
        outcomes.append(run.whole(theta, key, restraint, ahead))
        if method.update.reports and run.sampler_state is not None:
            evidence[index] = run.evidence(outcomes[-1], run.sampler_state, key)
    return stack(outcomes), path, evidence


def _with_bad_starts(outcome: Outcome, batch: Batch) -> np.ndarray:
    """The statuses. Only a run that failed at once pays for the program that tells why."""
    status = np.array(outcome.ending.status)
    for index in np.flatnonzero((outcome.status == Status.NON_FINITE) & (outcome.iterations == 1)):
        one = take(batch, index)
        if not programs.call(kernels.is_possible, *one[:2], effort=programs.Effort.NONE):
            status[index] = Status.BAD_START
    return status
