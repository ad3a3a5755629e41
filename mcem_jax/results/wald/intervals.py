"""Wald intervals."""

import math

import numpy as np

from mcem_jax import checks
from mcem_jax.results.wald.distributions import critical_t


def wald(
    estimate: np.ndarray,
    se: np.ndarray,
    bounds: np.ndarray,
    level: float,
    df: np.ndarray | float = math.inf,
) -> np.ndarray:
    """(..., elements, 2): intervals on the log or logit scale of each bounded element."""
    checks.between("level", level, 0, 1)
    reach = np.where(se == 0, 0, se * critical_t(df, level))
    return moved(estimate[..., None], reach[..., None] * np.array([-1, 1]), bounds[..., None])


def moved(estimate: np.ndarray, reach: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A step that is `reach` to first order, made on the scale that keeps it within the bounds."""
    low, high = bounds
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
