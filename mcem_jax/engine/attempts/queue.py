"""Taking the replicates of a batch through their attempts; `rules` says which."""

from collections import defaultdict
from enum import Enum, auto
from functools import partial

import numpy as np

from mcem_jax.arrays import is_everything, take
from mcem_jax.caution import Caution
from mcem_jax.engine.attempts import figures, rules, running
from mcem_jax.engine.attempts.rules import Attempt, Plan, Result, Start
from mcem_jax.engine.driver.capacity import FEW, Capacity
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.starts import mixtures, restart
from mcem_jax.engine.starts.given import Batch
from mcem_jax.estep.choosing import Kind, kind_for
from mcem_jax.parts.method import Method
from mcem_jax.parts.traits import Traits
from mcem_jax.results.record import Record
from mcem_jax.status import MAXIMA, Status
from mcem_jax.updates import Newton


class Share(Enum):
    """The replicates that a queue sees to their end.

    Traced rounds leave a few for the host, where an iteration costs much the same for one as for a
    thousand. So the leftovers of all a job's batches can be put off, and run together.
    """

    ALL = auto()
    TRACED = auto()  # all but the leftovers
    LEFTOVERS = auto()  # it is given only those


class Queue:
    """The attempts of a batch. The replicates that need the same one run together.

    With a `capacity` they run side by side. A few that would need a program of their own are then
    left `waiting`, to be run `alone` once the other replicates are safe.
    """

    def __init__(
        self,
        method: Method,
        batch: Batch,
        watch: Watch,
        capacity: Capacity | None = None,
        share: Share = Share.ALL,
    ) -> None:
        """The method must be resolved."""
        self.method, self.batch, self.watch, self.capacity = method, batch, watch, capacity
        self.share = share
        self.plans, self.plan_of = _plans(method, batch)
        # Most replicates end with their first run, and get no entry here.
        self.results: dict[int, list[Result]] = {}
        self.waiting: list[int] = []
        self.leftovers: list[int] = []
        self._records: list[Record] = []  # of every run; a result's row counts through them all
        self._only_row = np.full(len(batch.keys), -1)  # of a replicate with no entry
        self._samplers: dict[str, Traits] = {}  # the fallbacks, by their names in attempts
        self._apart: dict[int, np.ndarray] = {}  # a mixture's other starts, by replicate

    def run(self) -> Record:
        """Each replicate's standing result. One whose attempts were cut short has that status."""
        queue: dict[Attempt, list[int]] = defaultdict(list)
        unfinished = np.ones(len(self.plan_of), bool)
        if self.results:
            self._add(queue, list(self.results))
        else:
            for number, plan in enumerate(self.plans):
                first = rules.first_attempt(plan)._replace(alone=self.share is Share.LEFTOVERS)
                queue[first] += np.flatnonzero(self.plan_of == number).tolist()
        with self.watch.stoppable():
            while queue and not self.watch.ended:
                # Searches come last, so that all the replicates that need one share a run.
                attempt = min(queue, key=lambda attempt: attempt.start == Start.SEARCHED)
                replicates = queue.pop(attempt)
                if self._must_wait(attempt, len(replicates)):
                    self.waiting += replicates
                    continue
                if self._is_put_off(attempt):
                    self.leftovers += replicates
                    continue
                may_go_on = self._make(attempt, np.array(replicates))
                ended = self._add(queue, may_go_on)
                unfinished[ended] = False
        unfinished &= self._only_row < 0
        if unfinished.any() and self.watch.ended:
            return self._cut_short(np.flatnonzero(unfinished).tolist(), self.watch.ended)
        return self._standing()

    def alone(self, replicate: int) -> "Queue":
        """The queue of one waiting replicate, which holds nothing of the others."""
        queue = Queue(self.method, take(self.batch, np.array([replicate])), self.watch)
        results = self.results[replicate]
        queue._records = [self._rows([result.row for result in results])]
        queue._samplers = self._samplers
        if replicate in self._apart:
            queue._apart[0] = self._apart[replicate]
        queue.results[0] = [result._replace(row=row) for row, result in enumerate(results)]
        return queue

    def _add(self, queue: dict[Attempt, list[int]], replicates: list[int]) -> list[int]:
        """Queue the next attempt of each. The result lists those that have come to their end."""
        ended = []
        for replicate in replicates:
            results = self.results[replicate]
            attempt = rules.next_attempt(self.plans[self.plan_of[replicate]], results)
            if attempt is not None:
                queue[attempt].append(replicate)
            elif results[-1].status not in rules.CUT_SHORT:
                ended.append(replicate)
        return ended

    def _must_wait(self, attempt: Attempt, count: int) -> bool:
        if self.capacity is None or attempt.on_excerpt:
            return False
        if not (attempt.alone or attempt.sampler or attempt.start == Start.SEARCHED):
            return False
        if kind_for(self._method(attempt), take(self.batch.problems, 0)) is Kind.SAMPLED:
            return attempt.alone or count <= FEW
        # The other E-steps take any number of replicates on the host, with the same programs.
        return bool(attempt.sampler) and count <= FEW and self.share is not Share.LEFTOVERS

    def _is_put_off(self, attempt: Attempt) -> bool:
        """A later attempt is not, since the runs before it would have to be made again."""
        is_the_first = attempt == Attempt(Start.GIVEN, alone=True)
        return self.share is Share.TRACED and is_the_first

    def _make(self, attempt: Attempt, replicates: np.ndarray) -> list[int]:
        """Run it for these replicates. The result lists those that may need another."""
        is_whole = is_everything(replicates, len(self.plan_of))
        batch = self.batch if is_whole else take(self.batch, replicates)
        if attempt.on_excerpt:
            batch = batch._replace(problems=mixtures.excerpt(batch.problems))
        batch = batch._replace(starts=self._starts(attempt, replicates, batch))
        if attempt.start == Start.ESTIMATE:
            batch = batch._replace(keys=~batch.keys)  # its draws are independent of the run's
        capacity = None if attempt.on_excerpt else self.capacity
        method = self._method(attempt)
        record, fallbacks = running.run(method, batch, self.watch, capacity, attempt.alone)
        statuses = record["status"]
        if attempt.start == Start.ESTIMATE:
            record = figures.assessed(self.method, self._runs(replicates, Start.GIVEN), record)
        return self._keep(attempt, replicates, statuses, record, fallbacks)

    def _method(self, attempt: Attempt) -> Method:
        method = self.method
        if attempt.start == Start.TOGETHER:
            method = method.replace(update=method.update.replace(_escapes=0))
        if attempt.start == Start.TOGETHER and attempt.on_excerpt:
            update = method.update.replace(_idle=mixtures.weights(self.batch.problems))
            method = method.replace(update=update, stop=mixtures.AtTheMiddle())
        if attempt.start == Start.APART and attempt.on_excerpt:
            method = method.replace(stop=mixtures.NearAMaximum())
        if attempt.start == Start.ESTIMATE:
            method = running.ASSESSMENT.resolve(self.batch.problems)
        if attempt.sampler:
            method = method.replace(sampler=self._samplers[attempt.sampler])
        return method

    def _starts(self, attempt: Attempt, replicates: np.ndarray, batch: Batch) -> np.ndarray:
        each = (take(batch, index)[:4] for index in range(len(replicates)))
        match attempt.start:
            case Start.APART:
                if attempt.number == 0:
                    middles = self._runs(replicates, Start.TOGETHER)["free"]
                    for replicate, one, middle in zip(replicates, each, middles, strict=True):
                        self._apart[replicate] = mixtures.starts(*one, middle, rules.OTHER_STARTS)
                return np.array([self._apart[index][attempt.number] for index in replicates])
            case Start.PILOT:
                pilots = [self.results[replicate] for replicate in replicates]
                pilots = [[r for r in results if r.attempt.on_excerpt] for results in pilots]
                rows = [rules.standing(results).result.row for results in pilots]
                return mixtures.off_the_edges(batch.problems, self._rows(rows)["free"])
            case Start.SEARCHED:
                return np.array([restart.searched(*one, self.watch.abandon_at) for one in each])
            case Start.ESTIMATE:
                return self._runs(replicates, Start.GIVEN)["free"]
        return batch.starts

    def _runs(self, replicates: np.ndarray, start: Start) -> Record:
        """The last run of each of these replicates from this start."""
        rows = []
        for replicate in replicates.tolist():
            *_, last = (r for r in self.results[replicate] if r.attempt.start == start)
            rows.append(last.row)
        return self._rows(rows)

    def _rows(self, rows: list[int] | np.ndarray) -> Record:
        return Record.picked(self._records, rows)

    def _keep(
        self,
        attempt: Attempt,
        replicates: np.ndarray,
        statuses: np.ndarray,
        record: Record,
        fallbacks: dict[int, Traits],
    ) -> list[int]:
        rows = sum(earlier.count for earlier in self._records) + np.arange(record.count)
        self._records.append(record)
        may_end = np.array([rules.ends_at_a_maximum(plan, attempt) for plan in self.plans])
        has_ended = may_end[self.plan_of[replicates]] & np.isin(statuses, MAXIMA)
        has_ended[list(fallbacks)] = False
        self._only_row[replicates[has_ended]] = rows[has_ended]
        for place in np.flatnonzero(~has_ended).tolist():
            fallback = repr(fallbacks[place]) if place in fallbacks else ""
            if fallback:
                self._samplers[fallback] = fallbacks[place]
            result = Result(
                attempt=attempt,
                status=Status(statuses[place]),
                iterations=int(record["iterations"][place]),
                height=float(record["loglik"][place] + record["penalty"][place]),
                noise=float(record["loglik_mcse"][place]),
                fallback=fallback,
                kinked=bool(record["kinked"][place]),
                row=int(rows[place]),
            )
            self.results.setdefault(int(replicates[place]), []).append(result)
        return replicates[~has_ended].tolist()

    def _standing(self) -> Record:
        rows, starts_disagree = self._only_row.copy(), np.zeros(len(self._only_row), bool)
        for replicate, results in self.results.items():
            best, starts_disagree[replicate] = rules.standing(results)
            rows[replicate] = best.row
        first = self._records[0]
        if self.capacity is not None and is_everything(rows, first.count):
            # A job copies its records when it gathers them. Until then only statuses are changed.
            standing = first | {"status": first["status"].copy()}
        else:
            standing = self._rows(rows)
        return Record(standing | {"starts_disagree": starts_disagree})

    def _cut_short(self, replicates: list[int], status: Status) -> Record:
        """A replicate with no run on its whole data gets one, which ends at its start."""
        unstarted = [
            replicate
            for replicate in replicates
            if all(result.attempt.on_excerpt for result in self.results.get(replicate, ()))
        ]
        if unstarted:
            self._make(Attempt(Start.GIVEN), np.array(unstarted))
        record = self._standing()
        record["status"][replicates] = status
        return record


def _plans(method: Method, batch: Batch) -> tuple[list[Plan], np.ndarray]:
    """The different ones, and which is each replicate's."""
    problems, update = batch.problems, method.update
    has_loglik = method.sampler.normalised or problems.closed.loglik is not None
    compares_starts = has_loglik and isinstance(update, Newton) and update.move
    classes = [place for group in mixtures.classes(problems) for place in group.ravel()]
    is_mixture = np.any(batch.movable[:, classes], axis=1) & compares_starts
    has_gradients = Caution.BY_VALUE not in problems.caution  # the search needs them
    may_restart = np.any(batch.movable, axis=1) & update.reports & has_gradients
    plan = partial(
        Plan,
        has_excerpt=mixtures.is_long(problems),
        is_small=problems.space.size * problems.work <= restart.LARGEST_SEARCH,
        needs_assessment=not update.reports,
    )
    plans = [plan(is_mixture=a, may_restart=b) for a in (False, True) for b in (False, True)]
    numbers = 2 * is_mixture + may_restart
    occurring = np.flatnonzero(np.bincount(numbers))
    return [plans[number] for number in occurring], np.searchsorted(occurring, numbers)
