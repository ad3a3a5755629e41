"""The verdict of the default method, from the reports of its Newton steps."""

from typing import NamedTuple

from mcem_jax.arrays import Array, Numbers, namespace
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.structure.locality import MANY
from mcem_jax.parts.method import Iteration
from mcem_jax.parts.report import Report
from mcem_jax.status import Status

RHAT = 1.1  # Gelman and Rubin's usual limit
SE_GROWTH = 1.25  # in one iteration; a run toward infinity gives √e
# Far out on a ridge one step may leave the standard errors as they were. So unsteady ones must
# repeat within this factor so many times in a row, before they are believed.
_SAME_SE, _REPEATS = 1.05, 3
NOISE_SDS = 3.0  # a step of fewer Monte Carlo SDs could be noise alone
_NEAR, _STILL, _CLOSE = 0.05, 0.01, 3.0  # Newton steps, in standard errors
_SE_ERROR = 0.01, 0.03  # the Monte Carlo error of an SE follows `precision` within these
_SMALLEST_STEP = 1e-3  # a trust region this small is pressed against where the density fails
# Each block normalises its own weights, which biases the information by about the square of its
# noise in standard errors, however many blocks there are.
_ROUGH = 0.1
_DEAR = 2**18  # rows times draws, from which a few larger samples cost as much as compiling chains
# Errors this large, in standard errors, after so many draws, come from a few wild derivatives.
_ERRATIC, _AMPLE = 0.08, 1000
# Once so many draws are pooled, it is clear what more would give. If all that are allowed would
# leave the SEs with so large an error, which no `precision` accepts, they are not worth making.
_TELLING, _HOPELESS = 2**18, 0.05
# How many iterations establish each failure.
_RUNAWAY, _SINGULAR, _DEGENERATE, _REFUSED, _NON_FINITE = 5, 2, 3, 25, 30
_SHARP_RUN, _ROUGH_RUN, _STALLED_RUN, _ERRATIC_RUN = 8, 3, 8, 3
_IF_KNOWN = 8  # with the verdict known, these only bring the other estimates near
_IF_LIKELY = 10  # with a verdict likely, a run that has a maximum after all has found it by then
_WEIGHTS_GRACE = 12  # weights may be poor so long, while the estimate is far off
_UNSURE = {"float64": 16, "float32": 6}  # in float32 the verdict only hands over to float64


class Counts(NamedTuple):
    """Of iterations with each symptom."""

    runaway: Array  # less those without it
    singular: Array  # in a row
    degenerate: Array  # in a row
    refused: Array  # in a row
    sharp: Array  # in a row, weighted
    rough: Array  # in a row
    repeated: Array  # in a row
    stalled: Array
    erratic: Array
    non_finite: Array
    unsure: Array


def is_near(report: Report) -> Array:
    """Whether the step is short, or no longer than noise would make it."""
    noise = NOISE_SDS * report.distance_noise
    return report.accepted & ((report.distance < _NEAR) | (report.distance < noise))


def runs_away(report: Report) -> Array:
    """On the way to a supremum at infinity the gain vanishes while standard errors keep growing.
    If that way is curved, the steps zigzag along it, and they grow and shrink by turns.

    The way to an edge looks the same, and is long where the likelihood has no slope at that edge.
    So the coordinates that are on it do not count.
    """
    noise, (most, least) = report.distance_noise, report.symptoms.inland_growth
    still = (report.distance < _STILL + 2 * noise) & (noise < 2 * _STILL)
    swings = (least > 0) & (least < 1 / SE_GROWTH) & (report.se_noise < _SE_ERROR[1])
    return is_near(report) & still & report.definite & ((most > SE_GROWTH) | swings)


def repeats_its_errors(report: Report, factor: float) -> Array:
    most, least = report.symptoms.se_growth
    return (most < factor) & (least > 1 / factor)


def crowding(parameters: int) -> float:
    """How many times `MANY` they are, or 1 if they are fewer."""
    return max(parameters / MANY, 1)


def shortfall(iteration: Iteration, precision: Numbers) -> Array:
    """How many times more draws the estimate, its standard errors and the log-likelihood need;
    NaN if that is unknown."""
    xp, report, sample = namespace(iteration.old), iteration.report, iteration.sample
    ratio = xp.maximum(report.mcse / precision, report.se_noise / xp.clip(precision, *_SE_ERROR))
    if not sample.sampler.normalised:
        return ratio**2
    # The log-likelihood may err by twice the precision, and by more past a thousand clusters or
    # with many parameters.
    allowed = xp.maximum(precision, 0.01) ** 2 * max(4, round_up(sample.problem.units, 0) / 256)
    allowed *= crowding(len(iteration.old))
    return xp.maximum(ratio**2, report.figures.loglik_variance / allowed)


def is_hopeless(report: Report, max_draws: int) -> Array:
    """Return whether the likelihood is too flat for so many draws to find its curvature."""
    at_best = report.se_noise * (report.draws / max_draws) ** 0.5
    return report.settled & (report.draws >= _TELLING) & (at_best > _HOPELESS)


def _is_stalled(report: Report) -> Array:
    """Short steps that neither noise nor a changing curvature explains are rounding's, and so is
    the refusal of a step too short to have lowered the likelihood. On a ridge both are usual."""
    symptoms = report.symptoms
    short = (report.distance < 2 * _NEAR) & (
        report.distance > 2 * NOISE_SDS * report.distance_noise
    )
    misjudged = ~report.accepted & symptoms.finite & (symptoms.length < _STILL)
    is_unexplained = ~report.settled & (symptoms.se_growth[0] < _SAME_SE)
    return (misjudged | (short & is_unexplained)) & ~symptoms.swollen


def _counted(iteration: Iteration, counts: Counts, precision: Numbers) -> Counts:
    xp, report = namespace(iteration.old), iteration.report
    symptoms, near, accepted = report.symptoms, is_near(report), report.accepted
    sampler, problem = iteration.sample.sampler, iteration.sample.problem
    # A normal likelihood has no supremum at infinity. Its errors grow so only beside an edge.
    runaway = (2 * runs_away(report) - 1) * (
        accepted & ~symptoms.singular & (not sampler._is_exact)
    )
    degenerate = symptoms.share < sampler.least_share
    sharp = symptoms.sharpness > sampler.sharpest(problem)
    # At a saddle the information is near 0, which looks the same.
    evidence = xp.where(report.definite, _SHARP_RUN // 2, 1)
    refinable = sampler.fallback(problem, Status.ROUGH) is not None
    rough = (symptoms.block_noise > _ROUGH) & (report.distance < _CLOSE) & refinable
    if sampler._gains_slowly:  # more draws would do, so it is only a question of their cost
        is_dear = iteration.draws * problem.work >= _DEAR
        rough &= is_dear & (shortfall(iteration, precision) > 1)
    # The audit alone knows when exact sums are too coarse.
    may_be_rounding = not (sampler._is_exact or sampler.fallback(problem, Status.ROUNDING) is None)
    erratic = (xp.fmax(report.mcse, report.se_noise) > _ERRATIC) & (iteration.draws >= _AMPLE)
    erratic &= accepted & (report.distance < _CLOSE) & ~symptoms.swollen & sampler.normalised
    return Counts(
        runaway=xp.maximum(counts.runaway + runaway, 0),
        singular=(counts.singular + 1) * (near & symptoms.singular),
        degenerate=xp.where(accepted, (counts.degenerate + 1) * degenerate, counts.degenerate),
        refused=(counts.refused + 1) * ~accepted,
        sharp=xp.where(accepted, (counts.sharp + evidence) * sharp, counts.sharp),
        rough=xp.where(accepted, (counts.rough + 1) * rough, counts.rough),
        repeated=(counts.repeated + 1) * (accepted & repeats_its_errors(report, _SAME_SE)),
        stalled=counts.stalled + _is_stalled(report) * may_be_rounding,
        erratic=counts.erratic + (erratic & (may_be_rounding or sampler._hands_over)),
        non_finite=counts.non_finite + ~symptoms.finite,
        unsure=counts.unsure + (near & ~report.definite & (report.distance_noise < _NEAR)),
    )


def decide(iteration: Iteration, counts: Counts, precision: Numbers) -> tuple[Array, Counts]:
    xp, report = namespace(iteration.old), iteration.report
    counts = _counted(iteration, counts, precision)
    symptoms, patience = report.symptoms, _UNSURE[iteration.sample.problem.dtype]
    stable = repeats_its_errors(report, SE_GROWTH)
    stable &= ~symptoms.unsteady | (counts.repeated >= _REPEATS)
    stable |= iteration.sample.sampler._is_exact  # and so at rest, if it has settled
    sound = (counts.degenerate + counts.sharp + counts.rough == 0) & ~(report.rhat > RHAT)
    precise = report.settled & report.definite & stable & sound & ~symptoms.singular
    precise &= shortfall(iteration, precision) <= 1
    singular = counts.singular >= _SINGULAR
    cornered = (report.draws == 0) | (symptoms.length < _SMALLEST_STEP)
    close = (report.distance < _CLOSE) | (iteration.index >= _WEIGHTS_GRACE)
    is_erratic = counts.erratic >= _ERRATIC_RUN
    verdicts = {  # the first that holds
        Status.BOUNDARY: precise & report.figures.pinned.any(0),
        Status.CONVERGED: precise,
        Status.DIVERGED: symptoms.unbounded
        | (counts.runaway >= _RUNAWAY)
        | (singular & ((counts.runaway > 0) | symptoms.swollen)),
        Status.NON_FINITE: ~symptoms.finite & (cornered | (counts.non_finite >= _NON_FINITE)),
        Status.SHARP: counts.sharp >= _SHARP_RUN,
        Status.ERRATIC: is_erratic & iteration.sample.sampler._hands_over,
        Status.ROUNDING: (counts.stalled >= _STALLED_RUN) | is_erratic,
        Status.ROUGH: counts.rough >= _ROUGH_RUN,
        Status.BAD_WEIGHTS: ((counts.degenerate >= _DEGENERATE) & close)
        | (counts.refused >= _REFUSED),
        Status.UNIDENTIFIED: singular | (counts.unsure >= patience),
    }
    status = xp.array(int(Status.RUNNING))
    for verdict, reached in reversed(verdicts.items()):
        status = xp.where(reached, int(verdict), status)
    known = iteration.sample.problem.known_status
    if known is not None:
        enough = is_near(report) | (iteration.index + 1 >= _IF_KNOWN) | (status != Status.RUNNING)
        status = xp.where((known > 0) & enough, known, status)
        is_late = (status == Status.RUNNING) & (iteration.index + 1 >= _IF_LIKELY)
        status = xp.where((known < 0) & is_late, -known, status)
    return status, counts
