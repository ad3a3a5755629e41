"""Wald intervals and likelihood-ratio tests."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from mcem_jax import checks


def wald(estimate: np.ndarray, se: np.ndarray, bounds: np.ndarray, level: float) -> np.ndarray:
    """(..., elements, 2): intervals on the log or logit scale of each bounded element."""
    checks.between("level", level, 0, 1)
    z = NormalDist().inv_cdf((1 + level) / 2) * np.array([-1, 1])
    low, high = bounds[..., None]
    estimate, reach = estimate[..., None], se[..., None] * z
    with np.errstate(all="ignore"):
        above, below = estimate - low, high - estimate
        odds = above / below * np.exp(reach * (1 / above + 1 / below))
        return np.select(
            [reach == 0, np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
            [
                estimate,
                high - (high - low) / (1 + odds),
                low + above * np.exp(reach / above),
                high - below * np.exp(-reach / below),
            ],
            estimate + reach,
        )


@dataclass(frozen=True)
class LikelihoodRatio:
    """Twice the gain in log-likelihood, with its Monte Carlo error and χ² p-value."""

    statistic: float
    mcse: float
    df: int
    p_value: float


def lr_test(first: Any, second: Any) -> LikelihoodRatio:
    """Compare two fits, in either order, of nested models on the same data.

    The χ² p-value is conservative if the smaller model puts a variance at 0;
    `study.bootstrap_test` needs no such approximation.
    """
    from scipy.special import chdtrc

    small, large = sorted((first, second), key=lambda fit: fit.n_params)
    if small.n_params == large.n_params:
        raise ValueError(f"both fits have {small.n_params} parameters, so neither is nested")
    if small.n_obs != large.n_obs:
        raise ValueError(
            f"the fits used {small.n_obs} and {large.n_obs} rows; they must use the same data"
        )
    for key, digest in small._digests.items():
        if large._digests.get(key, digest) != digest:
            raise ValueError(f"the fits differ in {key}; they must use the same data")
    for fit in (small, large):
        if not (fit.converged or fit.status == "completed"):
            raise ValueError(f"a fit with status {fit.status!r} has no maximum to compare")
    statistic, df = 2 * (large.loglik - small.loglik), large.n_params - small.n_params
    mcse = 2 * math.hypot(large.loglik_mcse, small.loglik_mcse)
    return LikelihoodRatio(statistic, mcse, df, float(chdtrc(df, max(statistic, 0))))
