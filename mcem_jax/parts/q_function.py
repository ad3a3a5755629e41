"""Qₘ, the Monte Carlo estimate of the expected complete-data log-likelihood, on a kept sample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array
from mcem_jax.model.problems.problem import Latents
from mcem_jax.parts.sample import Sample


class Expansion(NamedTuple):
    """A function's value, gradient and negative Hessian at one point."""

    value: Array
    gradient: Array
    information: Array


def _block(sample: Sample, theta: Array, u: Latents, weights: Array) -> Array:
    values = sample.problem.log_density(theta, u)
    return (weights * jnp.where(weights > 0, values, 0).astype(float)).sum()


def value(sample: Sample, theta: Array) -> Array:
    return sample.total(lambda u, weights: _block(sample, theta, u, weights))


def value_and_gradient(sample: Sample, theta: Array) -> tuple[Array, Array]:
    return sample.total(lambda u, w: jax.value_and_grad(_block, 1)(sample, theta, u, w))


def expand(sample: Sample, theta: Array, with_value: bool = False) -> Expansion:
    """The value is 0 unless asked for, since it costs nearly as much as both derivatives."""

    def block(u: Latents, weights: Array) -> Expansion:
        def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            both = jax.value_and_grad(_block, 1)(sample, theta, u, weights)
            return both[1], both

        hessian, both = jax.jacfwd(slope, has_aux=True)(theta)
        return Expansion(both[0] if with_value else jnp.zeros(()), both[1], -hessian)

    return sample.total(block)


def scores(sample: Sample, theta: Array, u: Latents) -> Array:
    """(parameters, units, width): the complete-data score of each draw."""

    def along(unit: Array) -> Array:
        return jax.jvp(lambda theta: sample.problem.log_density(theta, u), (theta,), (unit,))[1]

    return jax.vmap(along)(jnp.eye(len(theta)))


def score_moments(sample: Sample, theta: Array) -> tuple[Array, Array]:
    """The Monte Carlo covariance of ∇Qₘ, and the posterior covariance of the score."""

    def block(u: Latents, weights: Array) -> tuple[Array, Array, Array]:
        values = jnp.where(weights > 0, scores(sample, theta, u), 0).astype(float)
        squares = jnp.einsum("pus,qus->pq", weights * values, values)
        return sample.by_stream(weights * values), sample.by_stream(weights), squares

    totals, weights, squares = sample.total(block)
    means = totals.sum(-1)
    return sample.error(totals, weights)[1], squares - means @ means.T


def gain(sample: Sample, old: Array, new: Array) -> tuple[Array, Array]:
    """Qₘ(new) - Qₘ(old), and its Monte Carlo standard error."""
    density = sample.problem.log_density
    mean, variance = sample.estimate(lambda u: (density(new, u) - density(old, u))[None])
    return mean[0], jnp.sqrt(variance[0, 0])


def statistics(sample: Sample) -> Any:
    """The posterior mean of the sufficient statistics, exact if the sampler has no draws."""
    problem = sample.problem
    closed: Any = problem.closed
    if not sample.sampler.has_draws:
        return closed.expected_statistics(problem.space.constrain(sample.theta), problem.data)

    def block(u: Latents, weights: Array) -> Any:
        wide = tuple(term.astype(float) for term in u)
        values = jax.vmap(lambda u: closed.statistics(problem.natural(u), problem.data), -1, -1)(
            wide
        )
        return jax.tree.map(lambda value: (value * weights[0]).sum(-1), values)

    return sample.total(block)
