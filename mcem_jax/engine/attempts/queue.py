"""Taking the replicates of a batch through their attempts; `rules` says which."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import partial

import numpy as np

from mcem_jax.arrays import take
from mcem_jax.compiling import programs
from mcem_jax.engine.attempts import figures, rules, running
from mcem_jax.engine.attempts.rules import Attempt, Plan, Result, Start
from mcem_jax.engine.runners.resources import Capacity
from mcem_jax.engine.runners.vectorised import FEW
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.engine.starts import mixtures, restart
from mcem_jax.engine.starts.given import Batch
from mcem_jax.parts.method import Method
from mcem_jax.parts.sample import Sampler
from mcem_jax.results.record import Record
from mcem_jax.status import Status
from mcem_jax.updates import Newton

_STATUSES = list(Status)  # by their codes


class Queue:
    """The attempts of a batch. Those that differ only in their replicate run together.

    With a `capacity` they run side by side. A few that would need a program of their own are then
    left `waiting`, to be run `alone` once the other replicates are safe.
    """

    def __init__(
        self, method: Method, batch: Batch, watch: Watch, capacity: Capacity | None = None
    ) -> None:
        """The method must be resolved."""
        self.method, self.batch, self.watch, self.capacity = method, batch, watch, capacity
        self.plans = _plans(method, batch)
        self.results: list[list[Result]] = [[] for _ in self.plans]
        self.waiting: list[int] = []
        self._rows = Record()  # of every result
        self._samplers: dict[str, Sampler] = {}  # the fallbacks, by their names in attempts

    def run(self) -> Record:
        """Each replicate's standing result. One whose attempts were cut short has that status."""
        queue: dict[Hashable, list[Attempt]] = defaultdict(list)
        self._add(queue, range(len(self.plans)))
        unfinished = set(range(len(self.plans)))
        with self.watch.stoppable():
            while queue and not self.watch.ended:
                attempts = queue.pop(next(iter(queue)))
                replicates = [attempt.replicate for attempt in attempts]
                if self._must_wait(attempts):
                    self.waiting += replicates
                    continue
                self._make(attempts)
                unfinished.difference_update(self._add(queue, replicates))
        if unfinished and self.watch.ended:
            return self._cut_short(sorted(unfinished), self.watch.ended)
        return self._standing()

    def alone(self, replicate: int) -> "Queue":
        """The queue of one waiting replicate, which holds nothing of the others."""
        queue = Queue(self.method, take(self.batch, np.array([replicate])), self.watch)
        results = self.results[replicate]
        queue._rows = self._rows.take([result.row for result in results])
        queue._samplers = self._samplers
        queue.results[0] = [
            result._replace(attempt=result.attempt._replace(replicate=0), row=row)
            for row, result in enumerate(results)
        ]
        return queue

    def _add(self, queue: dict[Hashable, list[Attempt]], replicates: Iterable[int]) -> list[int]:
        """Queue the next attempt of each. The result lists those that have come to their end."""
        ended = []
        for replicate in replicates:
            results = self.results[replicate]
            attempt = rules.next_attempt(replicate, self.plans[replicate], results)
            if attempt is not None:
                queue[attempt[1:]].append(attempt)
            elif results[-1].status not in rules.CUT_SHORT:
                ended.append(replicate)
        return ended

    def _must_wait(self, attempts: list[Attempt]) -> bool:
        attempt = attempts[0]
        if self.capacity is None or attempt.on_excerpt:
            return False
        is_unusual = bool(attempt.sampler) or attempt.start == Start.SEARCHED
        return attempt.alone or (is_unusual and len(attempts) <= FEW)

    def _make(self, attempts: list[Attempt]) -> None:
        """Run attempts that differ only in their replicate."""
        attempt, replicates = attempts[0], np.array([one.replicate for one in attempts])
        is_whole = np.array_equal(replicates, np.arange(len(self.plans)))
        batch = self.batch if is_whole else take(self.batch, replicates)
        if attempt.on_excerpt:
            batch = batch._replace(problems=mixtures.excerpt(batch.problems))
        batch = batch._replace(starts=self._starts(attempt, replicates, batch))
        if attempt.start == Start.ESTIMATE:
            batch = batch._replace(keys=~batch.keys)  # its draws are independent of the run's
        capacity = None if attempt.on_excerpt else self.capacity
        record, fallbacks = running.run(self._method(attempt), batch, self.watch, capacity)
        statuses = record["status"]
        if attempt.start == Start.ESTIMATE:
            record = figures.assessed(self.method, self._runs(replicates, Start.GIVEN), record)
        self._keep(attempts, statuses, record, fallbacks)

    def _method(self, attempt: Attempt) -> Method:
        method = self.method
        if attempt.start == Start.TOGETHER:
            method = method.replace(update=method.update.replace(_escapes=0))
        if attempt.start == Start.ESTIMATE:
            method = running.ASSESSMENT.resolve(self.batch.problems)
        if attempt.sampler:
            method = method.replace(sampler=self._samplers[attempt.sampler])
        return method

    def _starts(self, attempt: Attempt, replicates: np.ndarray, batch: Batch) -> np.ndarray:
        each = (take(batch, index)[:4] for index in range(len(replicates)))
        match attempt.start:
            case Start.APART:
                middles = self._runs(replicates, Start.TOGETHER)["free"]
                spread = partial(mixtures.starts, count=rules.OTHER_STARTS)
                pairs = zip(each, middles, strict=True)
                return np.array([spread(*one, middle)[attempt.number] for one, middle in pairs])
            case Start.PILOT:
                pilots = [self.results[replicate] for replicate in replicates]
                pilots = [[r for r in results if r.attempt.on_excerpt] for results in pilots]
                rows = [rules.standing(results).result.row for results in pilots]
                return mixtures.off_the_edges(batch.problems, self._rows["free"][rows])
            case Start.SEARCHED:
                deadline = self.watch.abandon_at
                found = [programs.call(restart.search, *one, deadline=deadline) for one in each]
                return np.array(found)
            case Start.ESTIMATE:
                return self._runs(replicates, Start.GIVEN)["free"]
        return batch.starts

    def _runs(self, replicates: np.ndarray, start: Start) -> Record:
        """The last run of each of these replicates from this start."""
        rows = []
        for replicate in replicates.tolist():
            *_, last = (r for r in self.results[replicate] if r.attempt.start == start)
            rows.append(last.row)
        return self._rows.take(rows)

    def _keep(
        self,
        attempts: list[Attempt],
        statuses: np.ndarray,
        record: Record,
        fallbacks: list[Sampler | None],
    ) -> None:
        names = {id(None): ""}
        for sampler in fallbacks:
            if sampler is not None and id(sampler) not in names:
                names[id(sampler)] = repr(sampler)
                self._samplers[repr(sampler)] = sampler
        first = self._rows.count if self._rows else 0
        self._rows = Record.join([self._rows, record]) if self._rows else record
        results = map(
            Result,
            attempts,
            [_STATUSES[code] for code in statuses.tolist()],
            record["iterations"].tolist(),
            (record["loglik"] + record["penalty"]).tolist(),
            record["loglik_mcse"].tolist(),
            [names[id(sampler)] for sampler in fallbacks],
            record["kinked"].tolist(),
            range(first, first + record.count),
        )
        for result in results:
            self.results[result.attempt.replicate].append(result)

    def _standing(self) -> Record:
        found = [rules.standing(results) for results in self.results]
        record = self._rows.take([one.result.row for one in found])
        record["starts_disagree"] = np.array([one.starts_disagree for one in found])
        return record

    def _cut_short(self, replicates: list[int], status: Status) -> Record:
        """A replicate with no run on its whole data gets one, which ends at its start."""
        unstarted = [
            Attempt(replicate, Start.GIVEN)
            for replicate in replicates
            if all(result.attempt.on_excerpt for result in self.results[replicate])
        ]
        if unstarted:
            self._make(unstarted)
        record = self._standing()
        record["status"][replicates] = status
        return record


def _plans(method: Method, batch: Batch) -> list[Plan]:
    problems, update = batch.problems, method.update
    has_loglik = method.sampler.normalised or problems.closed.loglik is not None
    compares_starts = has_loglik and isinstance(update, Newton) and update.move
    classes = [place for group in mixtures.classes(problems) for place in group.ravel()]
    is_mixture = np.any(batch.movable[:, classes], axis=1) & compares_starts
    may_restart = np.any(batch.movable, axis=1) & update.reports
    plan = partial(
        Plan,
        has_excerpt=mixtures.is_long(problems),
        is_small=problems.space.size * problems.work <= restart.LARGEST_SEARCH,
        needs_assessment=not update.reports,
    )
    kinds = list(zip(is_mixture.tolist(), may_restart.tolist(), strict=True))
    plans = {kind: plan(is_mixture=kind[0], may_restart=kind[1]) for kind in set(kinds)}
    return [plans[kind] for kind in kinds]
