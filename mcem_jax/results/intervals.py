"""Wald intervals and likelihood-ratio tests."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from mcem_jax import checks
from mcem_jax.results.tables import Table


def wald(estimate: np.ndarray, se: np.ndarray, bounds: np.ndarray, level: float) -> np.ndarray:
    """(..., elements, 2): intervals on the log or logit scale of each bounded element."""
    checks.between("level", level, 0, 1)
    z = NormalDist().inv_cdf((1 + level) / 2) * np.array([-1, 1])
    return moved(estimate[..., None], se[..., None] * z, bounds[..., None])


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
    small, large = sorted((first, second), key=lambda fit: fit.n_params)
    if small.n_params == large.n_params:
        raise ValueError(f"both fits have {small.n_params} parameters, so neither is nested")
    return ratio(small, large)


def ratio(small: Any, large: Any) -> LikelihoodRatio:
    from scipy.special import chdtrc

    if small.n_obs != large.n_obs:
        raise ValueError(
            f"the fits used {small.n_obs} and {large.n_obs} rows; they must use the same data"
        )
    for key, digest in small._digests.items():
        if large._digests.get(key, digest) != digest:
            raise ValueError(f"the fits differ in {key}; they must use the same data")
    for fit in (small, large):
        fit._check_maximum("compare")
    statistic, df = 2 * (large.loglik - small.loglik), large.n_params - small.n_params
    mcse = 2 * math.hypot(large.loglik_mcse, small.loglik_mcse)
    p_value = float(chdtrc(df, max(statistic, 0))) if df else math.nan
    return LikelihoodRatio(statistic, mcse, df, p_value)


def test_columns(fits: Sequence[Any], tests: Sequence[LikelihoodRatio | None]) -> dict[str, Any]:
    """The columns of a table of tests."""
    columns = {name: [getattr(fit, name) for fit in fits] for name in ("n_params", "loglik", "aic")}
    names = ("statistic", "mcse", "df", "p_value")
    return columns | {name: [getattr(test, name, math.nan) for test in tests] for name in names}


def anova(*fits: Any) -> Table:
    """Each fit against the one with the next fewer parameters, by likelihood ratio and AIC.

    Two formulas that are plainly not nested get no p-value.
    """
    if len(fits) < 2 or not all(hasattr(fit, "aic") for fit in fits):
        raise ValueError("anova compares two or more fits; for the terms of one, use fit.drop1()")
    numbers, fits = zip(*sorted(enumerate(fits, 1), key=lambda pair: pair[1].n_params), strict=True)
    tests, note = list[LikelihoodRatio | None]([None]), ""
    for small, large in pairwise(fits):
        test = ratio(small, large)
        if not (test.df and small._is_within(large)):
            test, note = replace(test, p_value=math.nan), "A model that is not nested has no test."
        tests.append(test)
    names = [fit._title or f"model {number}" for number, fit in zip(numbers, fits, strict=True)]
    return Table("Likelihood-ratio tests", names, test_columns(fits, tests), note, "model")
