"""How heavy the tail of a sample's importance weights is."""

import math

import numpy as np

_LEAST_RATES = 30  # that are tried
_PRIOR_DRAWS, _PRIOR_SHAPE = 10, 0.5  # toward which a short tail's estimate is shrunk


def pareto_k(log_weights: np.ndarray) -> np.ndarray:
    """Return the generalised Pareto shape of the upper tail of each row's weights, as in
    Pareto-smoothed importance sampling. Equal weights have no tail, and get -∞."""
    draws = log_weights.shape[1]
    count = min(draws // 5, int(3 * math.sqrt(draws)))
    weights = np.exp(np.sort(log_weights, 1)[:, -count - 1 :] - log_weights.max(1, keepdims=True))
    excesses = weights[:, 1:] - weights[:, :1]

    def shapes(rate: np.ndarray) -> np.ndarray:
        return np.log1p(-rate[:, None] * excesses).mean(1)

    # This is Zhang and Stephens's estimate: a mean of rates on a grid, by their profile likelihood.
    tried = _LEAST_RATES + math.isqrt(count)
    spacings = 1 - np.sqrt(tried / (np.arange(tried) + 0.5))
    with np.errstate(all="ignore"):
        rates = 1 / excesses[:, -1] + spacings[:, None] / (3 * excesses[:, (count + 2) // 4 - 1])
        each = np.array([shapes(rate) for rate in rates])
        logliks = count * (np.log(-rates / each) - each)
        chances = np.exp(logliks - logliks.max(0))
        found = shapes((chances * rates).sum(0) / chances.sum(0))
    found = (count * found + _PRIOR_DRAWS * _PRIOR_SHAPE) / (count + _PRIOR_DRAWS)
    return np.where(np.isfinite(found), found, -np.inf)
