"""What a Newton step knows of the maximum, grouped by who reads it."""

from typing import NamedTuple

from mcem_jax.arrays import Array, namespace


class Figures(NamedTuple):
    """For the result. Matrices are in free coordinates."""

    cov: Array  # the inverse of the observed information
    noise: Array  # the Monte Carlo covariance of the estimate
    missing: Array  # the posterior covariance of the complete-data score
    loglik: Array
    loglik_variance: Array
    ess: Array
    pinned: Array  # (P,): -1 or 1 where a coordinate is held at an edge, else 0
    slope: Array  # (P,): the score at the estimate, which is not 0 in a coordinate that is held
    slope_variance: Array
    fault_shares: Array  # each reported element's part in a failure


class Symptoms(NamedTuple):
    """For the verdict."""

    finite: Array  # the last sample gave finite sums
    singular: Array  # the information is singular to within rounding, or at the end of a ridge
    unbounded: Array  # the likelihood rises without limit toward an edge
    se_growth: Array  # the greatest and least ratio of a standard error to its last value
    inland_growth: Array  # the same, without the coordinates that head for an edge
    unsteady: Array  # one has grown threefold over steps that gained nothing
    swollen: Array  # and tenfold, beyond any noise
    share: Array  # see `Moments.share`
    sharpness: Array  # the greatest ratio of `Moments.carried` to the information
    block_noise: Array  # the MCSE that one block alone would give, in standard errors
    length: Array  # the proposed step, in units that ignore correlations


class Report(NamedTuple):
    """For the rules: how far the run has come."""

    distance: Array  # the length of a full Newton step, in standard errors
    distance_noise: Array  # what Monte Carlo error alone would make it
    mcse: Array  # the greatest MCSE of a parameter, in its standard errors
    se_noise: Array  # the greatest relative Monte Carlo error of a standard error; NaN if unknown
    draws: Array  # behind the estimate
    rhat: Array
    accepted: Array  # the last step did not lower the likelihood
    settled: Array  # the quadratic model is exact to within Monte Carlo error
    definite: Array  # the information is positive definite beyond its noise
    figures: Figures
    symptoms: Symptoms

    @classmethod
    def blank(cls, theta: Array, elements: int) -> "Report":
        xp, replicates = namespace(theta), theta.shape[1:]
        zero, no = xp.zeros(replicates), xp.zeros(replicates, bool)
        vector, matrix = xp.zeros(theta.shape), xp.zeros((len(theta), *theta.shape))
        pinned, fault_shares = xp.zeros(theta.shape, int), xp.zeros((elements, *replicates))
        figures = Figures(
            matrix, matrix, matrix, zero, zero, zero, pinned, vector, vector, fault_shares
        )
        pair = xp.zeros((2, *replicates))
        symptoms = Symptoms(no, no, no, pair, pair, no, no, zero, zero, zero, zero)
        return cls(zero, zero, zero, zero, zero, zero, no, no, no, figures, symptoms)
