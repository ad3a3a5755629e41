"""The log-likelihood of a fit whose draws came from chains, by annealing in both directions.

A log-weight from annealing a Gaussian into the posterior is too low on average, and one from
annealing the posterior back is too high. Bennett's acceptance ratio finds the truth between them.
"""

import math

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import call
from mcem_jax.inference import separable
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.model.problems.problem import Problem
from mcem_jax.samplers.chains import ChainState, WhitenedChains

_TARGET = 0.02  # the MCSE to reach
_WORK, _SWEEPS = 2**30, (96, 2**14)  # to spend at most: rows times draws, within these sweeps
# Each look at the runs reads them all, so their number grows by a factor within these in between.
_GROWTH = 1.1, 4.0
_FIRST_PATH = 8  # steps
_WIDEST = 1.5  # a gap between the two directions' means from which a longer path pays
_OVERLAP = 10  # runs that must lie where the two directions meet, for Bennett's ratio to hold
_LOPSIDED = 0.1  # without that, the share of the gap by which its middle may miss
_FORWARD, _BACKWARD, _RESTING = (0.0, 1.0), (1.0, 0.0), (1.0, 1.0)

_Path = tuple[ChainState, ChainState, Array, Array]  # see `WhitenedChains.anneal`


def _prepare(
    problem: Problem, chains: WhitenedChains, theta: Array, key: Array, state: ChainState | None
) -> ChainState:
    problem = problem.astype(chains.precision)
    return chains.prepare(problem, theta, state or chains.init(problem, theta, as_key(key)))


def _anneal(
    problem: Problem, chains: WhitenedChains, theta: Array, key: Array, path: _Path
) -> tuple[ChainState, Array]:
    return chains.anneal(problem.astype(chains.precision), theta, as_key(key), *path)


def annealed(
    problem: Problem, chains: WhitenedChains, theta: Array, key: Array
) -> tuple[float, float]:
    """The log-likelihood at θ and its MCSE.

    The path is lengthened until the two directions overlap well, and then runs are added until
    the MCSE is small or the budget is spent.
    """
    keys = iter(for_replicates(int(key[0]) << 32 | int(key[1]), np.arange(_SWEEPS[1])))
    posterior = base = call(_prepare, problem, chains, theta, next(keys), None)
    if getattr(problem, "separable", False):
        estimate, error = map(float, call(separable.loglik, problem, base.geometry))
        if error < _TARGET:
            return _with_rounding(estimate, error, "float64")

    def run(ends: tuple[float, float], steps: int) -> tuple[ChainState, Array]:
        path = base, posterior, np.array(ends), np.array(steps)
        return call(_anneal, problem, chains, theta, next(keys), path)

    left = int(np.clip(_WORK // (problem.work * chains.width(problem)), *_SWEEPS))
    # Short rests tune the step. Integers start far from their posterior, and mix slowly.
    for rest in [2] * 8 + [left // 16] * problem.has_integers:
        posterior = run(_RESTING, rest)[0]
    if problem.has_integers:
        posterior = base = call(_prepare, problem, chains, theta, next(keys), posterior)
    steps, runs, wanted = _FIRST_PATH, [], 1
    while True:
        posterior = run(_RESTING, steps // 2)[0]
        runs.append([run(ends, steps)[1] for ends in (_FORWARD, _BACKWARD)])
        left -= 5 * steps // 2
        is_spent = 2 * left < 5 * steps
        if len(runs) < wanted and not is_spent:
            continue
        low, high = np.concatenate(runs, axis=2)
        gap = np.nan_to_num(np.median(high, 1) - np.median(low, 1), nan=4, posinf=4).max()
        longer = int(min(steps * np.clip(gap, 2, 16), 2 * left // 5))
        if gap > _WIDEST and len(runs) == 1 and longer >= 2 * steps:
            steps, runs = longer, []
            continue
        estimate, error = bridge(low, high, len(runs))
        if is_spent or (error <= _TARGET and len(runs) > 1):
            return _with_rounding(estimate, error, chains.precision)
        shortfall = np.nan_to_num((error / _TARGET) ** 2, nan=np.inf)
        wanted = math.ceil(len(runs) * np.clip(shortfall, *_GROWTH))


def _with_rounding(estimate: float, error: float, precision: str) -> tuple[float, float]:
    return float(estimate), float(
        np.hypot(error, 16 * np.finfo(precision).eps * (abs(estimate) + 1))
    )


def bridge(low: np.ndarray, high: np.ndarray, runs: int) -> tuple[float, float]:
    """The log-likelihood and its error from forward and backward log-weights, (units, n).

    The backward runs start from the same chains each time, so their error goes by chain.
    """
    from scipy.special import expit

    finite, count = np.isfinite(low), low.shape[1]
    both = np.ma.masked_invalid(np.hstack([low, high]))
    below, above = both.min(1).filled(np.nan) - 40, both.max(1).filled(np.nan) + 40
    for _ in range(60):
        middle = (below + above) / 2
        up, down = expit(low - middle[:, None]), expit(middle[:, None] - high)
        rises = up.mean(1) > down.mean(1)
        below, above = np.where(rises, middle, below), np.where(rises, above, middle)
    by_chain = down.reshape(len(down), runs, -1).mean(1)
    noise = up.var(1, ddof=1) / count + by_chain.var(1, ddof=1) / by_chain.shape[1]
    # Where the directions do not meet, each is a sum of many small terms and so close to normal.
    # The truth is then halfway, with Hummer's correction for unequal variances.
    kept = np.ma.masked_array(low, ~finite)
    means, spreads = (
        (kept.mean(1).filled(np.nan), high.mean(1)),
        (kept.var(1).filled(np.nan), high.var(1)),
    )
    skew = (spreads[0] - spreads[1]) / 12
    halfway = sum(means) / 2 + skew + np.log(finite.mean(1))
    doubt = sum(spreads) / (4 * count) + skew**2 + (_LOPSIDED * (means[1] - means[0])) ** 2
    meet = 2 * up.sum(1) >= min(_OVERLAP, count / 2)
    variances = np.where(meet, noise / up.mean(1) ** 2, doubt)
    return float(np.where(meet, middle, halfway).sum()), float(np.sqrt(variances.sum()))
