"""A model's log-density as a plain sum of terms over the rows of its data, in their own order."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from mcem_jax.arrays import Array
from mcem_jax.written.interpreter import Findings, Interpreter

Latents = Sequence[np.ndarray]  # for each grouping: (points or 1, draws, levels, dim)
_CHUNK = 2**18  # points times draws times rows in one pass, which bounds its memory


class Term(NamedTuple):
    """`function(theta, latents, row)` for each row, in free coordinates.

    `places` has an entry for each of those latents: its grouping, and each row's level in that.
    """

    name: str
    function: Callable[[Array, list[Array], object], Array]
    places: list[tuple[int, np.ndarray]]
    rows: object = None  # arrays with the rows on their first axis


class Written(NamedTuple):
    """What a model makes of one data set, before the engine has inferred anything."""

    terms: list[Term]
    levels: list[int]  # in each grouping
    is_ours: bool = False  # it has no code of a user's
    states: np.ndarray | None = None  # (values, dim), if the latents are a chain of integer states
    identity: Hashable = None  # of terms of ours that compute the same in every fit


@lru_cache(maxsize=32)
def _lasting_traces(identity: Hashable) -> dict[Hashable, object]:
    return {}


class Density:
    """`traces` keeps each term's trace for the data sets of one call of `fit` or `fit_many`."""

    def __init__(self, written: Written, traces: dict[Hashable, object]) -> None:
        self.written, self.findings = written, Findings()
        self.traces = traces if written.identity is None else _lasting_traces(written.identity)

    def at(self, thetas: np.ndarray, latents: Latents, **mode: bool) -> np.ndarray:
        """(points, draws): the log-density. `mode` is as for an `Interpreter`."""
        return np.sum(list(self.by_term(thetas, latents, **mode).values()), 0)

    def by_term(self, thetas: np.ndarray, latents: Latents, **mode: bool) -> dict[str, np.ndarray]:
        totals = {}
        for term in self.written.terms:
            shape = max(len(thetas), len(latents[0])), latents[0].shape[1]
            chunks = self._chunks(term, thetas, latents, mode)
            totals[term.name] = sum((values.sum(-1) for values in chunks), np.zeros(shape))
        return totals

    def _chunks(
        self, term: Term, thetas: np.ndarray, latents: Latents, mode: dict[str, bool]
    ) -> Iterator[np.ndarray]:
        """(points, draws, some rows): the term's values."""
        interpreter = Interpreter(term.name, self.findings, **mode)
        traced, columns = self.trace(term, thetas, latents), jax.tree.leaves(term.rows)
        lead = max(len(thetas), len(latents[0])), latents[0].shape[1]
        count, step = len(term.places[0][1]), max(_CHUNK // math.prod(lead), 1)
        for first in range(0, count, step):
            rows = slice(first, first + step)
            arguments = [thetas[:, None, None]]
            arguments += [_of_rows(latents[group], codes[rows]) for group, codes in term.places]
            arguments += [column[None, None, rows] for column in columns]
            with np.errstate(all="ignore"):
                (values,) = interpreter.run(traced, arguments)
            yield np.broadcast_to(values, (*lead, min(step, count - first)))

    def examples(self, term: Term, thetas: np.ndarray, latents: Latents) -> tuple:
        """The shapes of one row's arguments."""

        def without_first_axes(count: int, array: np.ndarray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape[count:], array.dtype)

        own = [without_first_axes(3, latents[group]) for group, _ in term.places]
        row = jax.tree.map(lambda column: without_first_axes(1, column), term.rows)
        return without_first_axes(1, thetas), own, row

    def trace(self, term: Term, thetas: np.ndarray, latents: Latents) -> ClosedJaxpr:
        examples = self.examples(term, thetas, latents)
        key = term.name, str(examples)
        if key not in self.traces:
            # JAX keeps its traces by the function's identity, so it is given a new one.
            self.traces[key] = jax.make_jaxpr(lambda *a: term.function(*a))(*examples)
        return self.traces[key]  # type: ignore[return-value]

    def tables(self, thetas: np.ndarray, **mode: bool) -> tuple[np.ndarray, ...]:
        """A chain's initial, transition and emission terms, each as (points, values, rows). A
        transition's values are the pairs of states."""
        states, (initial, transition, emission) = self.written.states, self.written.terms
        assert states is not None

        def table(term: Term, *values: np.ndarray) -> np.ndarray:
            rows = np.zeros(len(term.places[0][1]), int)
            everywhere = term._replace(places=[(group, rows) for group in range(len(values))])
            latents = [value[None, :, None] for value in values]
            empty = np.zeros((len(thetas), len(values[0]), 0))
            return np.concatenate([empty, *self._chunks(everywhere, thetas, latents, mode)], -1)

        pairs = states.repeat(len(states), 0), np.tile(states, (len(states), 1))
        return table(initial, states), table(transition, *pairs), table(emission, states)

    def summed(self, thetas: np.ndarray, **mode: bool) -> np.ndarray:
        """(points,): the log-likelihood of a chain of integer states, by the forward algorithm."""
        first, pairs, seen = self.tables(thetas, **mode)
        (points, count, _), (initial, transition, emission) = first.shape, self.written.terms
        firsts = np.repeat(first[:, None], count, 1)  # whatever the previous state
        steps = np.concatenate([firsts, pairs.reshape(points, count, count, -1)], -1)
        times = np.concatenate([initial.places[0][1], transition.places[1][1]])
        steps, observed = steps.take(np.argsort(times), -1), emission.places[0][1]
        emitted = np.zeros((points, count, len(times)))
        emitted[..., observed] = seen
        with np.errstate(all="ignore"):
            return _forward(steps + emitted[:, None])


def _of_rows(latents: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A single level broadcasts, so that what depends on no row is computed once."""
    return latents if latents.shape[2] == 1 else latents[:, :, levels]


_FEW_STATES = 6  # up to which multiplying neighbouring steps in pairs beats a loop over time


def _forward(steps: np.ndarray) -> np.ndarray:
    """The log of the sum over paths, for log-weights (points, previous, state, times)."""
    while steps.shape[-1] > 1 and steps.shape[1] <= _FEW_STATES:
        paired = steps.shape[-1] // 2 * 2
        through = steps[:, :, :, None, :paired:2] + steps[:, None, :, :, 1:paired:2]
        steps = np.concatenate([_log_sum(through, 2), steps[..., paired:]], -1)
    forward = steps[:, 0, :, 0]
    for step in np.moveaxis(steps, -1, 0)[1:].copy():
        forward = _log_sum(forward[..., None] + step, 1)
    return _log_sum(forward, 1)


def _log_sum(values: np.ndarray, axis: int) -> np.ndarray:
    top = values.max(axis)
    top[np.isinf(top)] = 0
    return top + np.log(np.exp(values - np.expand_dims(top, axis)).sum(axis))
