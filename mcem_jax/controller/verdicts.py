"""The verdict of the default method, from the reports of its Newton steps."""

from typing import NamedTuple

from mcem_jax.arrays import Array, namespace
from mcem_jax.model.layout import round_up
from mcem_jax.parts.method import Iteration
from mcem_jax.parts.report import Report
from mcem_jax.status import Status

RHAT = 1.1  # Gelman and Rubin's usual limit
SE_GROWTH = 1.25  # in one iteration; a run toward infinity gives √e
NOISE_SDS = 3.0  # a step of fewer Monte Carlo SDs could be noise alone
_NEAR, _STILL, _CLOSE = 0.05, 0.01, 3.0  # Newton steps, in standard errors
_SE_ERROR = 0.01, 0.03  # the Monte Carlo error of an SE follows `precision` within these
_SMALLEST_STEP = 1e-3  # a trust region this small is pressed against where the density fails
# How many iterations establish each failure.
_RUNAWAY, _SINGULAR, _DEGENERATE, _REFUSED, _NON_FINITE = 5, 2, 3, 25, 30
_FOREGONE = 8  # with the verdict known, these only bring the other estimates near
_WEIGHTS_GRACE = 12  # weights may be poor so long, while the estimate is far off
_UNSURE = {"float64": 16, "float32": 6}  # in float32 the verdict only hands over to float64


class Counts(NamedTuple):
    """Of iterations with each symptom."""

    runaway: Array  # less those without it
    singular: Array  # in a row
    degenerate: Array  # in a row
    refused: Array  # in a row
    non_finite: Array
    unsure: Array


def is_near(report: Report) -> Array:
    """Whether the step is short, or no longer than noise would make it."""
    noise = NOISE_SDS * report.distance_noise
    return report.accepted & ((report.distance < _NEAR) | (report.distance < noise))


def shortfall(iteration: Iteration, precision: Array) -> Array:
    """How many times more draws the estimate, its standard errors and the log-likelihood need;
    NaN if that is unknown."""
    xp, report, sample = namespace(iteration.old), iteration.report, iteration.sample
    ratio = xp.maximum(report.mcse / precision, report.se_noise / xp.clip(precision, *_SE_ERROR))
    if not sample.sampler.normalised:
        return ratio**2
    # The log-likelihood may err by twice the precision, and past a thousand clusters by more.
    allowed = xp.maximum(precision, 0.01) ** 2 * max(4, round_up(sample.problem.units, 0) / 256)
    return xp.maximum(ratio**2, report.figures.loglik_variance / allowed)


def _counted(iteration: Iteration, counts: Counts) -> Counts:
    xp, report = namespace(iteration.old), iteration.report
    symptoms, near, accepted = report.symptoms, is_near(report), report.accepted
    # On the way to a supremum at infinity the gain vanishes while standard errors keep growing.
    runaway = near & (report.distance < _STILL) & (symptoms.se_growth[0] > SE_GROWTH)
    runaway = (2 * (runaway & report.definite) - 1) * (accepted & ~symptoms.singular)
    degenerate = symptoms.share < iteration.sample.sampler.least_share
    return Counts(
        runaway=xp.maximum(counts.runaway + runaway, 0),
        singular=(counts.singular + 1) * (near & symptoms.singular),
        degenerate=xp.where(accepted, (counts.degenerate + 1) * degenerate, counts.degenerate),
        refused=(counts.refused + 1) * ~accepted,
        non_finite=counts.non_finite + ~symptoms.finite,
        unsure=counts.unsure + (near & ~report.definite & (report.distance_noise < _NEAR)),
    )


def decide(iteration: Iteration, counts: Counts, precision: Array) -> tuple[Array, Counts]:
    xp, report, counts = namespace(iteration.old), iteration.report, _counted(iteration, counts)
    symptoms, patience = report.symptoms, _UNSURE[iteration.sample.problem.dtype]
    stable = (symptoms.se_growth[0] < SE_GROWTH) & (symptoms.se_growth[1] > 1 / SE_GROWTH)
    sound = (counts.degenerate == 0) & ~(report.rhat > RHAT)
    precise = report.settled & report.definite & stable & sound
    precise &= shortfall(iteration, precision) <= 1
    singular = counts.singular >= _SINGULAR
    cornered = (report.draws == 0) | (symptoms.length < _SMALLEST_STEP)
    close = (report.distance < _CLOSE) | (iteration.index >= _WEIGHTS_GRACE)
    verdicts = {  # the first that holds
        Status.BOUNDARY: precise & report.figures.pinned.any(),
        Status.CONVERGED: precise,
        Status.DIVERGED: symptoms.unbounded
        | (counts.runaway >= _RUNAWAY)
        | (singular & (counts.runaway > 0)),
        Status.NON_FINITE: ~symptoms.finite & (cornered | (counts.non_finite >= _NON_FINITE)),
        Status.BAD_WEIGHTS: ((counts.degenerate >= _DEGENERATE) & close)
        | (counts.refused >= _REFUSED),
        Status.UNIDENTIFIED: singular | (counts.unsure >= patience),
    }
    status = xp.array(int(Status.RUNNING))
    for verdict, reached in reversed(verdicts.items()):
        status = xp.where(reached, int(verdict), status)
    if (foregone := iteration.sample.problem.foregone) is not None:
        enough = is_near(report) | (iteration.index + 1 >= _FOREGONE) | (status != Status.RUNNING)
        status = xp.where((foregone > 0) & enough, foregone, status)
    return status, counts
