"""Models written as transitions from each time to the next."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.model import columns, freezing, writing
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.guarding import guarded
from mcem_jax.model.layout import round_up
from mcem_jax.model.models import BaseModel, Traces, columns_read, once
from mcem_jax.model.problem import Alike, Band, Bound, Latents, Problem, Term, scalar
from mcem_jax.model.space import Space
from mcem_jax.model.supports import integer, real
from mcem_jax.node import static
from mcem_jax.tracing import Traced, signature

MOST_STATES = 512  # the work for each time grows with their square
MOST_TABLE = 2**28  # times by states squared
_HOW_TO_MASK = (
    "; for a missing observation, put any number there, add a column such as 'seen', and return "
    "jnp.where(row['seen'], ..., 0) from log_lik"
)


class SeriesProblem(Problem):
    """All series end to end. The latents are one vector by time: each state's free coordinates,
    or for an integer state its position among `state.values`."""

    log_initial: Callable[..., Any] = static()
    log_transition: Callable[..., Any] = static()
    log_lik: Callable[..., Any] = static()
    state: Space = static()
    rows: dict[str, Any]
    first: Any  # (times,): where a series begins
    places: Any  # (times,): where each of the user's rows is here

    def _log_initial(self, params: Any, free: Array, row: Any) -> Array:
        return scalar(self.log_initial(params, self.state.constrain(free), row), "log_initial")

    def _log_transition(self, params: Any, previous: Array, free: Array, row: Any) -> Array:
        before, u = self.state.constrain(previous), self.state.constrain(free)
        return scalar(self.log_transition(params, before, u, row), "log_transition")

    def _log_lik(self, params: Any, free: Array, row: Any) -> Array:
        seen = scalar(self.log_lik(params, self.state.constrain(free), row), "log_lik")
        return seen + self.state.log_jacobian(free)

    def _only(self, times: Array, arguments: Any) -> Any:
        """The arguments of these times, with a real one's standing in at the others. A function
        need not be finite where it does not apply, and there it would spoil the derivatives."""

        def filled(values: Array) -> Array:
            kept = jnp.expand_dims(times, range(1, values.ndim))
            return jnp.where(kept, values, values[jnp.argmax(times)])

        return jax.tree.map(filled, arguments)

    def _states(self, u: Array) -> Array:
        """(times, dim) from one draw's vector."""
        if self.has_integers:
            return jnp.asarray(1.0 * self.state.values.T)[u.astype(int)]
        return u.reshape(len(self.first), -1)

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        params, first = self.params(theta), self.first

        def one(u: Array) -> Array:
            states = self._states(u)
            steps = self._only(~first, (jnp.roll(states, 1, 0), states, self.rows))
            starts = self._only(first, (states, self.rows))
            initial = jax.vmap(partial(self._log_initial, params))(*starts)
            transition = jax.vmap(partial(self._log_transition, params))(*steps)
            seen = jax.vmap(partial(self._log_lik, params))(states, self.rows)
            return (jnp.where(first, initial, transition) + seen).sum()

        return jax.vmap(one, -1)(u[0][:, 0])[None].astype(self.dtype)

    def table(self, theta: Array) -> Array:
        """(previous, state, times): the log-density of each time's state and row, given the state
        before, for each pair of an integer state's values."""
        params, values, first = self.params(theta), 1.0 * self.state.values.T, self.first

        def by_state(function: Callable[..., Array], rows: Any, *previous: Array) -> Array:
            over_times = jax.vmap(partial(function, params, *previous), (None, 0))
            return jax.vmap(over_times, (0, None))(values, rows)

        initial = by_state(self._log_initial, self._only(first, self.rows))
        steps = partial(by_state, self._log_transition, self._only(~first, self.rows))
        seen = by_state(self._log_lik, self.rows)
        return (jnp.where(first, initial, jax.vmap(steps)(values)) + seen).astype(float)

    def as_written(self, u: Latents) -> list[Any]:
        return [u[0][:, 0].T.reshape(-1, len(self.first), self.state.size)]

    def natural(self, u: Latents) -> Any:
        return jax.vmap(self.state.constrain)(self._states(u[0][:, 0])[self.places])

    def effects(self, theta: Array, u: Latents) -> dict[str, Any]:
        return {"state": self.natural(u)}


class StateSpace(BaseModel):
    """A Markov chain of hidden states, each of which gives one row of the data.

    Args:
        log_initial: `(params, u, row) -> float`, the log-density of a series' first state.
        log_transition: `(params, previous, u, row) -> float`, that of a later state.
        log_lik: `(params, u, row) -> float`, that of a row given its state.
        state: a support, or a dict of supports that are all continuous or all integer.
        params: a dict of supports.
        series: a column of labels, for many independent series. Each one's rows are in time order.
    """

    def __init__(
        self,
        log_initial: Callable[..., Any],
        log_transition: Callable[..., Any],
        log_lik: Callable[..., Any],
        *,
        state: Any,
        params: Any,
        series: str | None = None,
    ) -> None:
        self.functions = {
            "log_initial": log_initial,
            "log_transition": log_transition,
            "log_lik": log_lik,
        }
        for name, function in self.functions.items():
            super().__init__(function, name, params, None)
        self.state, self.series = Space.of(state, "state"), series
        if self.state.continuous.any() and not self.state.continuous.all():
            raise ValueError(
                "state has both integer and continuous parts, which StateSpace does not support; "
                "write the model as an mc.Model"
            )
        if self.state.combinations > MOST_STATES:
            raise ValueError(f"state has more values than the limit of {MOST_STATES}")

    def guarded(self) -> BaseModel:
        return self._with(functions={name: guarded(f) for name, f in self.functions.items()})

    def check_simulator(self) -> None:
        raise ValueError("a StateSpace cannot simulate; give fit_many a simulator of your own")

    def _arguments(self, params: Any, u: Any, row: Any) -> dict[str, tuple[Any, ...]]:
        states = {"log_initial": [u], "log_transition": [u, u], "log_lik": [u]}
        return {name: (params, *states[name], row) for name in self.functions}

    def _call(self, row: Any, names: Iterable[str] | None = None) -> None:
        params, u = (s.constrain(jnp.zeros(s.size)) for s in (self.space, self.state))
        arguments = self._arguments(params, u, row)
        for name in names or arguments:
            scalar(self.functions[name](*arguments[name]), name)

    def _checked(
        self, table: dict[str, np.ndarray], name: str, firsts: np.ndarray, traces: Traces | None
    ) -> np.ndarray:
        """A column's numbers. One that only transitions read, such as the time since the row
        before, may be missing in the rows `firsts`."""
        column = columns.numbers(table[name], f"column {name!r}", finite=False)
        if np.isnan(column[firsts]).any():
            call = partial(self._call, names=("log_initial", "log_lik"))
            if name not in once(traces, "read at first", lambda: columns_read(call, table, None)):
                column = column.copy()
                column[firsts] = 0
        try:
            return columns.numbers(column, f"column {name!r}")
        except ValueError as error:
            raise ValueError(f"{error}{_HOW_TO_MASK * ('NaN' in str(error))}") from None

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        """Check the data and join them to the model. They are never padded."""
        table = {name: columns.read(data, name) for name in columns.names_of(data)}
        if self.series is not None and self.series not in table:
            raise columns.missing_column(self.series, table)
        wanted = columns_read(self._call, table, traces)
        times = columns.common_length({n: table[n] for n in table if n in (self.series, *wanted)})
        labels, codes = {}, {}
        if self.series is not None:
            labels[self.series], codes[self.series] = columns.factorize(
                table[self.series], self.series
            )
        series = next(iter(codes.values()), np.zeros(times, int))
        order, count, dim = (
            np.argsort(series, kind="stable"),
            self.state.combinations,
            self.state.size,
        )
        first = np.diff(series[order], prepend=-1) > 0
        values = {name: self._checked(table, name, order[first], traces) for name in wanted}
        if times * count**2 > MOST_TABLE:
            raise ValueError(f"the rows times the states squared pass the limit of {MOST_TABLE:,}")
        continuous = self.state.continuous.all()
        latent = real(times * dim) if continuous else integer(0, count - 1, times)
        rows = {name: column[order] for name, column in values.items()}
        problem = SeriesProblem(
            space=self.space,
            terms=(Term("state", Space.of(latent, "state"), 1),),
            closed=ClosedForms(),
            work=round_up(latent.size, 0),
            dtype="float64",
            data=None,
            band=Band(2 * dim - 1, 0, np.arange(latent.size, dtype=np.int32))
            if continuous
            else None,
            state=self.state,
            rows=rows,
            first=first,
            places=np.argsort(order),
            **once(traces, ("functions", signature(rows)), lambda: self._traced(rows)),
        )
        written = writing.series(self.functions, self.space, self.state, rows, first)
        start = np.zeros(self.space.size)
        return Bound(problem, start, times, labels, values, codes, written, [self.state], order)

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        if self.series in stacks:
            return None
        read = {name: stack for name, stack in stacks.items() if name in bound.columns}
        return Alike.of(bound, read, rows=lambda stack: stack[:, bound.source])

    def _traced(self, rows: dict[str, np.ndarray]) -> dict[str, Any]:
        row = {name: jax.ShapeDtypeStruct(c.shape[1:], c.dtype) for name, c in rows.items()}
        params, u = (freezing.shapes_in(space, "float64") for space in (self.space, self.state))
        examples = self._arguments(params, u, row)
        return {name: Traced(f, name, examples[name]) for name, f in self.functions.items()}
