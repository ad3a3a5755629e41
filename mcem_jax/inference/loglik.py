"""The log-likelihood of a fit whose draws came from chains."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.compiling.programs import call
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.model.problem import Problem

_TARGET = 0.02  # the MCSE to reach
_WORK = 2**30  # rows times draws to spend at most
_SWEEPS = 2**14
_SPACING = 0.025  # of the quadrature nodes, in asinh of standard deviations


def _prepare(problem: Problem, chains: Any, theta: Array, key: Array) -> Any:
    problem = problem.astype(chains.precision)
    return chains.prepare(problem, theta, chains.init(problem, theta, as_key(key)))


def _anneal(
    problem: Problem, chains: Any, theta: Array, state: Any, key: Array, steps: Array
) -> Any:
    return chains.anneal(problem.astype(chains.precision), theta, state, as_key(key), steps)


def _by_coordinate(problem: Problem, geometry: Any) -> tuple[Array, Array]:
    """The log-likelihood and its error if the latents are independent; else the error is large.

    Each latent's log-density is recovered from its slope, and integrated by the trapezoid rule.
    """
    (mode,), (root,) = geometry.mode, geometry.root

    def at(step: Array) -> Any:
        total = lambda w: problem.log_density(geometry.theta, geometry.place(problem, (w,))).sum()  # noqa: E731
        white = jnp.full((*mode.shape, 1), step)
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(total), (white,), (white**0,))
        return value, slope.ravel(), bend.ravel()

    def side(sign: Array) -> Any:
        def step(carry: Any, node: Array) -> Any:
            last, slope, bend, height, sums = carry
            t = sign * jnp.sinh(node * _SPACING)
            value, new_slope, new_bend = at(t)
            height += (t - last) * (slope + new_slope) / 2 + (t - last) ** 2 * (
                bend - new_bend
            ) / 12
            height = jnp.where(height > -700, height, -jnp.inf)
            weights = jnp.cosh(node * _SPACING) * jnp.stack([1, 2 * (node % 2 == 0)]) * _SPACING
            return (t, new_slope, new_bend, height, sums + weights[:, None] * jnp.exp(height)), (
                value - top - height.sum()
            )

        first = (0 * sign, *center, jnp.zeros(mode.size), jnp.zeros((2, mode.size)))
        last, gaps = jax.lax.scan(step, first, jnp.arange(1, 321))
        return last[-1], gaps[30]

    top, *center = at(jnp.zeros(()))
    sums, gaps = jax.lax.map(side, jnp.array([-1.0, 1.0]))
    fine, coarse = jnp.log(sums.sum(0) + np.array([[1], [2]]) * _SPACING).sum(1)
    return top + jnp.log(root).sum() + fine, jnp.abs(fine - coarse) + jnp.abs(gaps).sum()


def annealed(
    problem: Problem, chains: Any, theta: np.ndarray, key: np.ndarray
) -> tuple[float, float]:
    """The log-likelihood at θ and its MCSE, by annealed importance sampling.

    The path is lengthened until the log-weights have a variance near 1, and then runs are added
    until the MCSE is small or the budget is spent.
    """
    run_keys = iter(for_replicates(int(key[0]) << 32 | int(key[1]), np.arange(_SWEEPS)))
    state = call(_prepare, problem, chains, theta, next(run_keys))
    if getattr(problem, "separable", False):
        estimate, error = call(_by_coordinate, problem, state.geometry)
        if error < _TARGET:
            return float(estimate), float(error)
    left = int(np.clip(_WORK // (problem.work * chains.width(problem)), 64, _SWEEPS))
    runs: list[np.ndarray] = []
    steps = 8
    while True:
        before = state.log_step
        state, log_weights = call(_anneal, problem, chains, theta, state, next(run_keys), steps)
        left -= steps
        if not runs and state.log_step < before - 0.15 and left > 4 * steps:
            continue  # the step was too long, and chains that stuck would spoil the weights
        runs.append(log_weights)
        pooled = np.concatenate(runs, axis=1)
        spread = np.nan_to_num(_spread(pooled), nan=4).max()
        longer = int(min(steps * np.clip(1.5 * spread, 2, 16), left))
        if spread > 1 and len(runs) <= 2 and longer >= 2 * steps:
            steps, runs = longer, []
            continue
        estimate, error = _combine(pooled)
        if left < steps or (error <= _TARGET and len(runs) > 1):
            return estimate, error


def _spread(log_weights: np.ndarray) -> np.ndarray:
    """Each unit's variance of log-weights, unswayed by a few runs that carry no weight."""
    middle = np.median(log_weights, axis=1, keepdims=True)
    floor = middle - 2 * (log_weights.max(1, keepdims=True) - middle)
    return np.maximum(log_weights, floor).var(1, ddof=1)


def _combine(log_weights: np.ndarray) -> tuple[float, float]:
    count = log_weights.shape[1]
    top = log_weights.max(1)
    weights = np.exp(log_weights - top[:, None])
    variances = weights.var(1, ddof=1) / weights.mean(1) ** 2 / count
    estimates = top + np.log(weights.mean(1)) + variances / 2
    # Where one weight would swamp the rest, the log-weights are sums of many small terms and so
    # close to normal; the lognormal mean is then the better estimate, with the honest error.
    spread = _spread(log_weights)
    wide = spread > np.log(count)
    estimates = np.where(wide, np.median(log_weights, axis=1) + spread / 2, estimates)
    # A sample that lacks its rare large weights understates both their mean and their variance.
    variances = np.maximum(variances, np.expm1(spread) / count)
    variances = np.where(wide, 1.6 * spread / count + spread**2 / (2 * (count - 1)), variances)
    return float(estimates.sum()), float(np.sqrt(variances.sum()))
