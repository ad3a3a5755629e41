"""Models written as transitions from each time to the next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.model import columns, freezing
from mcem_jax.model.closed_forms import ClosedForms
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

    def terms_at(self, params: Any, previous: Array, free: Array, row: Any, first: Array) -> Array:
        """The log-density of one time's state and row, given the state before."""
        before, u = self.state.constrain(previous), self.state.constrain(free)
        initial = scalar(self.log_initial(params, u, row), "log_initial")
        transition = scalar(self.log_transition(params, before, u, row), "log_transition")
        seen = scalar(self.log_lik(params, u, row), "log_lik") + self.state.log_jacobian(free)
        return jnp.where(first, initial, transition) + seen

    def _states(self, u: Array) -> Array:
        """(times, dim) from one draw's vector."""
        if self.has_integers:
            return jnp.asarray(1.0 * self.state.values.T)[u.astype(int)]
        return u.reshape(len(self.first), -1)

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        def one(u: Array) -> Array:
            states, each = self._states(u), jax.vmap(self.terms_at, (None, 0, 0, 0, 0))
            return each(
                self.params(theta), jnp.roll(states, 1, 0), states, self.rows, self.first
            ).sum()

        return jax.vmap(one, -1)(u[0][:, 0])[None].astype(self.dtype)

    def table(self, theta: Array) -> Array:
        """(previous, state, times): `terms_at` for each pair of an integer state's values."""
        values, each = 1.0 * self.state.values.T, jax.vmap(self.terms_at, (None, None, None, 0, 0))
        pairs = jax.vmap(jax.vmap(each, (None, None, 0, None, None)), (None, 0, None, None, None))
        return pairs(self.params(theta), values, values, self.rows, self.first).astype(float)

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

    def check_simulator(self) -> None:
        raise ValueError("a StateSpace cannot simulate; give fit_many a simulator of your own")

    def _arguments(self, params: Any, u: Any, row: Any) -> dict[str, tuple[Any, ...]]:
        states = {"log_initial": [u], "log_transition": [u, u], "log_lik": [u]}
        return {name: (params, *states[name], row) for name in self.functions}

    def _call(self, row: Any) -> None:
        params, u = (s.constrain(jnp.zeros(s.size)) for s in (self.space, self.state))
        for name, arguments in self._arguments(params, u, row).items():
            scalar(self.functions[name](*arguments), name)

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        """Check the data and join them to the model. They are never padded."""
        table = {name: columns.read(data, name) for name in columns.names_of(data)}
        if self.series is not None and self.series not in table:
            raise columns.missing_column(self.series, table)
        wanted = columns_read(self._call, table, traces)
        times = columns.common_length({n: table[n] for n in table if n in (self.series, *wanted)})
        try:
            values = {name: columns.numbers(table[name], f"column {name!r}") for name in wanted}
        except ValueError as error:
            raise ValueError(f"{error}{_HOW_TO_MASK * ('NaN' in str(error))}") from None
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
            first=np.diff(series[order], prepend=-1) > 0,
            places=np.argsort(order),
            **once(traces, ("functions", signature(rows)), lambda: self._traced(rows)),
        )
        return Bound(problem, np.zeros(self.space.size), times, labels, values, codes, order)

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
