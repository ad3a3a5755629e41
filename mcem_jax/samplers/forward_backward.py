"""The integer states of a `StateSpace`: exact sums over their paths, or exact draws of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, total
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.kernels.louis import BATCHES, Block, Moments
from mcem_jax.keys import uniform
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.series import SeriesProblem
from mcem_jax.parts.sample import Sample, Sampler, Stateless
from mcem_jax.samplers.common import unweighted

_FEW_STATES = 8  # up to which a sum over them is written out, so that it fuses with its neighbours
_ARRAYS = 4  # like the table, that each parameter takes


def _filtered(table: Array) -> Array:
    """(states, times): the log-density of each state and the rows so far, less the greatest such
    at the time before. On the log scale no path underflows, however unlikely it is until later."""

    def step(before: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        now = jax.nn.logsumexp(before[:, None] + log_weights, 0)
        return now - now.max(), now

    return jax.lax.scan(step, _certain_start(table), jnp.moveaxis(table, -1, 0))[1].T


def _certain_start(table: Array) -> jax.Array:
    """A series forgets what came before it, so any one state will do."""
    return jnp.log(jnp.eye(len(table))[0])


class _Posterior(NamedTuple):
    """Of the paths, for a table (previous, state, times) of log-weights."""

    loglik: Array
    back: Array  # like the table: the chance of the previous state, given this one
    pairs: Array  # and of both

    @classmethod
    def of(cls, table: Array) -> "_Posterior":
        now = _filtered(table)
        tops = now.max(0)
        before = jnp.column_stack([_certain_start(table), (now - tops)[:, :-1]])
        possible = (table > -jnp.inf) & (before[:, None] > -jnp.inf)
        back = stored(jnp.where(possible, jnp.exp(table + (before[:, None] - now)), 0))
        last = jnp.exp(now[:, -1] - tops[-1])

        def earlier(chances: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (matrix * chances).sum(1), chances

        in_turn = jnp.moveaxis(back, -1, 0)
        states = jax.lax.scan(earlier, last / last.sum(), in_turn, reverse=True)[1]
        return cls(tops.sum() + jnp.log(last.sum()), back, stored(back * states.T))

    def half_covariances(self, terms: Array) -> Array:
        """Of two tables, each summed along a path, the covariance is the sum of one weighted by
        these for the other, and the reverse. They count earlier `terms` and half the present."""
        terms = jnp.where(self.back > 0, terms, 0)
        terms -= stored(_over_states(_over_states(self.pairs * terms)))

        def later(sums: jax.Array, step: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            matrix, own = step
            return jnp.add(_over_states(matrix * sums[:, None]), own), sums

        steps = jnp.moveaxis(self.back, -1, 0), stored(_over_states(self.back * terms)).T
        so_far = jax.lax.scan(later, jnp.zeros(len(terms)), steps)[1]  # given the previous state
        return stored(self.pairs * (stored(so_far.T)[:, None] + terms / 2))


def _over_states(values: Array) -> Array:
    return total(values) if len(values) <= _FEW_STATES else values.sum(0)


def smoothed(problem: SeriesProblem, theta: Array) -> tuple[Array, Array]:
    """Given all the data: each row's chances of the states, and its state in the most probable
    path."""
    table = problem.table(theta)
    return _Posterior.of(table).pairs.sum(0).T[problem.places], _viterbi(table)[problem.places]


def _viterbi(table: Array) -> Array:
    def forward(best: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        paths = best[:, None] + log_weights
        return paths.max(0) - paths.max(), paths.argmax(0)

    def backward(state: jax.Array, previous: jax.Array) -> tuple[jax.Array, jax.Array]:
        return previous[state], state

    last, previous = jax.lax.scan(forward, _certain_start(table), jnp.moveaxis(table, -1, 0))
    return jax.lax.scan(backward, last.argmax(), previous, reverse=True)[1]


class ForwardBackward(Sampler):
    """Its draws are by forward filtering and backward sampling. A Newton step needs none."""

    unpadded = True
    normalised = True

    def width(self, problem: Problem) -> int:
        return 16

    def moments(self, sample: Sample) -> Moments:
        problem, theta = sample.problem, sample.theta
        assert isinstance(problem, SeriesProblem)
        table, change_of_table = jax.linearize(problem.table, theta)
        posterior = _Posterior.of(stored(table))

        def slope(theta: Array, weights: Array) -> Array:
            return jax.vjp(problem.table, theta)[1](weights)[0]

        def half_of_hessian(unit: Array) -> Array:
            """Louis's formula: with its transpose, the mean curvature and the score's variance."""
            covariances = posterior.half_covariances(change_of_table(unit))
            return jax.jvp(slope, (theta, posterior.pairs / 2), (unit, covariances))[1]

        half = linalg.over_parameters(half_of_hessian, len(theta), _ARRAYS * table.size)
        score, loglik = slope(theta, posterior.pairs), posterior.loglik
        batches = jnp.broadcast_to(-(half + half.T), (BATCHES, *half.shape))
        return Moments.zeros(theta)._replace(
            score=score, batches=batches, loglik=loglik, share=jnp.ones(())
        )

    def draw(
        self, problem: Problem, theta: Array, state: Stateless, key: Array, index: Array
    ) -> tuple[Stateless, Block]:
        assert isinstance(problem, SeriesProblem)
        table = jnp.moveaxis(problem.table(theta), -1, 0)

        def forward(filtered: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            pairs = filtered[:, None] + weights
            return jax.nn.log_softmax(jax.nn.logsumexp(pairs, 0)), pairs

        def pick(log_weights: Array, uniforms: Array) -> jax.Array:
            below = jnp.cumsum(jax.nn.softmax(log_weights, 0), 0)[:-1]
            return (below < uniforms).sum(0)

        def backward(
            states: jax.Array, step: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            return pick(step[0][:, states], step[1]), states

        last, pairs = jax.lax.scan(forward, jnp.zeros(table.shape[1]), table)
        (random,) = uniform(key, 1, len(table) + 1, self.width(problem), float)
        path = jax.lax.scan(
            backward, pick(last[:, None], random[-1]), (pairs, random[:-1]), reverse=True
        )[1]
        return state, unweighted(problem, (1.0 * path[:, None],))
