"""The log-likelihood by annealed importance sampling, for fits whose draws came from chains."""

from typing import Any

import numpy as np
from jax import Array

from mcem_jax.core.programs import as_key, call, keys
from mcem_jax.model.problem import Problem

_TARGET = 0.02  # the MCSE to reach
_WORK = 2**30  # rows times draws to spend at most
_SWEEPS = 2**16


def _prepare(problem: Problem, chains: Any, theta: Array, key: Array) -> Any:
    problem = problem.astype(chains.precision)
    return chains.prepare(problem, theta, chains.init(problem, theta, as_key(key)))


def _anneal(problem: Problem, chains: Any, theta: Array, state: Any, key: Array, steps: Array) -> Any:
    return chains.anneal(problem.astype(chains.precision), theta, state, as_key(key), steps)


def annealed(problem: Problem, chains: Any, theta: np.ndarray, key: np.ndarray) -> tuple[float, float]:
    """The log-likelihood at θ and its MCSE.

    The path is lengthened until the log-weights have a variance near 1, and then runs are added
    until the MCSE is small or the budget is spent.
    """
    run_keys = iter(keys(int(key[0]) << 32 | int(key[1]), np.arange(_SWEEPS)))
    state = call(_prepare, problem, chains, theta, next(run_keys))
    left = int(np.clip(_WORK // (problem.work * chains.width(problem)), 64, _SWEEPS))
    steps, runs = 8, []
    while True:
        state, log_weights = call(_anneal, problem, chains, theta, state, next(run_keys), steps)
        runs.append(log_weights)
        left -= steps
        pooled = np.concatenate(runs, axis=1)
        spread = np.nan_to_num(pooled.var(1), nan=4).max()
        longer = int(min(steps * np.clip(1.5 * spread, 2, 16), left))
        if spread > 1 and len(runs) <= 2 and longer >= 2 * steps:
            steps, runs = longer, []
            continue
        estimate, error = _combine(pooled)
        if left < steps or (error <= _TARGET and len(runs) > 1):
            return estimate, error


def _combine(log_weights: np.ndarray) -> tuple[float, float]:
    count = log_weights.shape[1]
    top = log_weights.max(1)
    weights = np.exp(log_weights - top[:, None])
    variances = weights.var(1, ddof=1) / weights.mean(1) ** 2 / count
    estimates = top + np.log(weights.mean(1)) + variances / 2
    # Where one weight would swamp the rest, the log-weights are sums of many small terms and so
    # close to normal; the lognormal mean is then the better estimate, with the honest error.
    spread = log_weights.var(1, ddof=1)
    wide = spread > np.log(count) / 2
    estimates = np.where(wide, log_weights.mean(1) + spread / 2, estimates)
    variances = np.where(wide, spread / count + spread**2 / (2 * (count - 1)), variances)
    return float(estimates.sum()), float(np.sqrt(variances.sum()))
