"""The integer states of a `StateSpace`: exact sums over their paths, or exact draws of them."""

import math

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, ceil_div
from mcem_jax.kernels import linalg
from mcem_jax.kernels.louis import BATCHES, Block, Moments
from mcem_jax.keys import uniform
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.series import SeriesProblem
from mcem_jax.parts.sample import Sample, Sampler, Stateless
from mcem_jax.samplers.common import unweighted

# Up to so many states, stretches of time run side by side, each from every possible start. That is
# more work, but in vectors and in far fewer turns of a loop.
_FEW_STATES = 8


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


def _log_total(table: Array) -> Array:
    """The log of the sum over all paths, for a table (previous, state, times) of log-weights.

    The value comes from `_filtered`. That also scales each weight to the chance of the previous
    state given this one, and the derivatives are those of a plain product of such chances.
    """
    now = _filtered(jax.lax.stop_gradient(table))
    tops = now.max(0)
    before = jnp.column_stack([_certain_start(table), (now - tops)[:, :-1]])
    possible = (table > -jnp.inf) & (before[:, None] > -jnp.inf)
    chances = possible * jnp.exp(jnp.where(possible, table + (before[:, None] - now), 0))
    return tops.sum() + jnp.log(_column_sums(chances) @ jnp.exp(now[:, -1] - tops[-1]))


def _column_sums(matrices: Array) -> Array:
    """Of the product of the matrices (states, states, times)."""
    states, _, times = matrices.shape
    stretches = math.isqrt(times) if states <= _FEW_STATES else 1
    length, identity = ceil_div(times, stretches), jnp.eye(states)[..., None]
    filler = jnp.broadcast_to(identity, (states, states, length * stretches - times))
    steps = jnp.concatenate([matrices, filler], -1).reshape(states, states, stretches, length)

    def step(product: jax.Array, matrix: jax.Array) -> tuple[jax.Array, None]:
        return (product[:, :, None] * matrix).sum(1), None

    starts = identity if stretches > 1 else jnp.ones((1, states, 1))
    starts = jnp.broadcast_to(starts, (len(starts), states, stretches))
    products = jax.lax.scan(step, starts, jnp.moveaxis(steps, -1, 0))[0]
    if stretches == 1:
        return products[0, :, 0]
    in_turn = jnp.moveaxis(products, -1, 0)
    return jax.lax.scan(lambda sums, matrix: (sums @ matrix, None), jnp.ones(states), in_turn)[0]


def smoothed(problem: SeriesProblem, theta: Array) -> tuple[Array, Array]:
    """Given all the data: each row's chances of the states, which are the slopes of the
    log-likelihood in the log-weights, and its state in the most probable path."""
    table = problem.table(theta)
    return jax.grad(_log_total)(table).sum(0).T[problem.places], _viterbi(table)[problem.places]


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
        both = jax.value_and_grad(lambda theta: _log_total(problem.table(theta)))
        (loglik, score), linear = jax.linearize(both, theta)
        work = problem.work * problem.state.combinations**2
        hessian = linalg.over_parameters(lambda unit: linear(unit)[1], len(theta), 8 * work)
        batches = jnp.broadcast_to(-(hessian + hessian.T) / 2, (BATCHES, *hessian.shape))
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
