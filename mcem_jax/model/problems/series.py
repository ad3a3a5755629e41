"""The problem of a state-space model."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Params, Row
from mcem_jax.model.problems.problem import Clusters, Latents, Problem, scalar
from mcem_jax.model.space import Space, Value
from mcem_jax.node import static
from mcem_jax.tracing import Traced

T = TypeVar("T")


class SeriesProblem(Problem):
    """All series end to end. The latents are one vector by time: each state's free coordinates,
    or for an integer state its position among `state.values`."""

    log_initial: Traced = static()
    log_transition: Traced = static()
    log_lik: Traced = static()
    state: Space = static()
    rows: Row
    first: Array  # (times,): where a series begins
    places: Array  # (times,): where each of the user's rows is here

    def _log_initial(self, params: Params, free: Array, row: Row) -> Array:
        return scalar(self.log_initial(params, self.state.constrain(free), row), "log_initial")

    def _log_transition(self, params: Params, previous: Array, free: Array, row: Row) -> Array:
        before, u = self.state.constrain(previous), self.state.constrain(free)
        return scalar(self.log_transition(params, before, u, row), "log_transition")

    def _log_lik(self, params: Params, free: Array, row: Row) -> Array:
        seen = scalar(self.log_lik(params, self.state.constrain(free), row), "log_lik")
        return seen + self.state.log_jacobian(free)

    def _only(self, times: Array, arguments: T) -> T:
        """The arguments of these times, with a real one's standing in at the others. A function
        need not be finite where it does not apply, and there it would spoil the derivatives."""

        def filled(values: Array) -> Array:
            kept = jnp.expand_dims(times, range(1, values.ndim))
            # Its terms are left out, so its slopes would be long sums of zeros.
            stand_in = jax.lax.stop_gradient(values)[jnp.argmax(times)]
            return jnp.where(kept, values, stand_in)

        return jax.tree.map(filled, arguments)

    def _states(self, u: Array) -> Array:
        """(times, dim, ...) from the latents' vector, which may have draws on a further axis."""
        if self.has_integers:
            return jnp.asarray(1.0 * self.state.values)[:, u.astype(int)].swapaxes(0, 1)
        return u.reshape(len(self.first), -1, *u.shape[1:])

    def summands(self, theta: Array, u: Latents) -> Array:
        """(times, draws). The draws stay last throughout, as the solves with a band have them."""
        params, first = self.params(theta), self.first
        states = self._states(u[0][:, 0])

        def by_time(function: Callable[..., Array], rows: Row, *states: Array) -> Array:
            over_draws = jax.vmap(partial(function, params), (*[-1] * len(states), None))
            return jax.vmap(over_draws)(*states, rows)

        starts = self._only(first, (self.rows, states))
        steps = self._only(~first, (self.rows, jnp.roll(states, 1, 0), states))
        initial = by_time(self._log_initial, *starts)
        transition = by_time(self._log_transition, *steps)
        seen = by_time(self._log_lik, self.rows, states)
        return jnp.where(first[:, None], initial, transition) + seen

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        return self.summands(theta, u).sum(0, keepdims=True).astype(self.dtype)

    def clusters(self) -> Clusters:
        """The series."""
        series = np.cumsum(self.first) - 1
        return Clusters(series, (series.repeat(self.dimension // len(series))[:, None],))

    def table(self, theta: Array) -> Array:
        """(previous, state, times): the log-density of each time's state and row, given the state
        before, for each pair of an integer state's values."""
        params, values, first = self.params(theta), 1.0 * self.state.values.T, self.first

        def by_state(function: Callable[..., Array], rows: Row, *previous: Array) -> Array:
            over_times = jax.vmap(partial(function, params, *previous), (None, 0))
            return jax.vmap(over_times, (0, None))(values, rows)

        initial = by_state(self._log_initial, self._only(first, self.rows))
        steps = partial(by_state, self._log_transition, self._only(~first, self.rows))
        seen = by_state(self._log_lik, self.rows)
        return (jnp.where(first, initial, jax.vmap(steps)(values)) + seen).astype(float)

    def as_written(self, u: Latents) -> list[Array]:
        return [u[0][:, 0].T.reshape(-1, len(self.first), self.state.size)]

    def natural(self, u: Latents) -> Any:
        return jax.vmap(self.state.constrain)(self._states(u[0][:, 0])[self.places])

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        return {"state": self.natural(u)}
