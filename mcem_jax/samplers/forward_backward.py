"""The integer states of a `StateSpace`: exact sums over their paths, or exact draws of them."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mcem_jax.arrays import PyTree
from mcem_jax.kernels import linalg
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.keys import uniform
from mcem_jax.model.problem import Problem
from mcem_jax.model.state_space import SeriesProblem
from mcem_jax.parts.sample import Block, Sample, Sampler
from mcem_jax.samplers.common import unweighted

# Up to so many states, stretches of time run side by side, each from every possible start. That is
# more work, but in vectors and in far fewer turns of a loop.
_FEW_STATES = 8
_FLOOR = -600.0  # a possible step keeps this log-weight at least, so that no path's underflows


def _log_total(table: Array) -> Array:
    """The log of the sum over all paths, for a table (previous, state, times) of log-weights."""
    states, _, times = table.shape
    top = jax.lax.stop_gradient(table.max((0, 1)))
    possible = table > -jnp.inf
    weights = possible * jnp.exp(jnp.maximum(jnp.where(possible, table - top, 0), _FLOOR))
    stretches = math.isqrt(times) if states <= _FEW_STATES else 1
    length, identity = -(-times // stretches), jnp.eye(states)[..., None]
    filler = jnp.broadcast_to(identity, (states, states, length * stretches - times))
    steps = jnp.concatenate([weights, filler], -1).reshape(states, states, stretches, length)

    def step(product: Array, weights: Array) -> tuple[Array, Array]:
        product = (product[:, :, None] * weights).sum(1)
        scale = jax.lax.stop_gradient(product.sum(1))
        return product / jnp.where(scale > 0, scale, 1)[:, None], jnp.log(scale)

    starts = identity if stretches > 1 else identity[:1]  # a series forgets what came before it
    starts = jnp.broadcast_to(starts, (len(starts), states, stretches))
    products, scales = jax.lax.scan(step, starts, jnp.moveaxis(steps, -1, 0))

    def join(chances: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
        product, scales = stretch
        level = jax.lax.stop_gradient(
            jnp.where(chances > 0, jnp.log(chances) + scales, -jnp.inf).max()
        )
        joined = (chances * jnp.exp(jnp.minimum(scales - level, -_FLOOR))) @ product
        return (joined / joined.sum())[: len(chances)], level + jnp.log(joined.sum())

    first = jnp.eye(len(starts))[0]
    return (
        top.sum()
        + jax.lax.scan(join, first, (jnp.moveaxis(products, -1, 0), scales.sum(0).T))[1].sum()
    )


def probabilities(problem: SeriesProblem, theta: Array) -> Array:
    """(rows, states), given all the data: the slope of the log-likelihood in each log-weight."""
    return jax.grad(_log_total)(problem.table(theta)).sum(0).T[problem.places]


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
        self, problem: Problem, theta: Array, state: PyTree, key: Array, index: Array
    ) -> tuple[PyTree, Block]:
        assert isinstance(problem, SeriesProblem)
        table = jnp.moveaxis(problem.table(theta), -1, 0)

        def forward(filtered: Array, weights: Array) -> tuple[Array, Array]:
            pairs = filtered[:, None] + weights
            return jax.nn.log_softmax(jax.nn.logsumexp(pairs, 0)), pairs

        def pick(log_weights: Array, uniforms: Array) -> Array:
            below = jnp.cumsum(jax.nn.softmax(log_weights, 0), 0)[:-1]
            return (below < uniforms).sum(0)

        def backward(states: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return pick(step[0][:, states], step[1]), states

        last, pairs = jax.lax.scan(forward, jnp.zeros(table.shape[1]), table)
        (random,) = uniform(key, 1, len(table) + 1, self.width(problem), float)
        path = jax.lax.scan(
            backward, pick(last[:, None], random[-1]), (pairs, random[:-1]), reverse=True
        )[1]
        return state, unweighted(problem, (1.0 * path[:, None],))
