"""The default rules: spend draws near the maximum, and stop at a stated Monte Carlo error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mcem_jax import checks
from mcem_jax.core.louis import batched_blocks
from mcem_jax.core.method import Draws, Iteration, Report, Size, Stop
from mcem_jax.core.sample import Sampler
from mcem_jax.model.layout import round_up
from mcem_jax.model.problem import Problem
from mcem_jax.status import Status

_RHAT = 1.1
_WORK = 2**26  # rows times draws in one iteration, so that iterations stay short


def _shortfall(iteration: Iteration, precision: Any) -> Array:
    """How many times more draws the estimate, its standard errors and the log-likelihood need;
    NaN if that is unknown."""
    report, sample = iteration.report, iteration.sample
    ratio = jnp.maximum(report.mcse / precision, report.se_noise / jnp.clip(precision, 0.01, 0.03))
    if not sample.sampler.normalised:
        return ratio**2
    # The log-likelihood's error grows with the clusters, and past a thousand is allowed to.
    allowed = jnp.maximum(precision, 0.01) ** 2 * max(4, round_up(sample.problem.units, 0) / 256)
    return jnp.maximum(ratio**2, report.loglik_variance / allowed)


def _near(report: Report) -> Array:
    """Whether the step is short, or no longer than noise would make it."""
    return report.accepted & (report.distance < jnp.maximum(0.05, 3 * report.distance_noise))


class ToPrecision(Draws):
    """Few draws while steps are long, then as many as `Precision` will need."""

    precision: float = 0.01
    needs_report = True

    def __post_init__(self) -> None:
        checks.between("precision", self.precision)

    def first(self, problem: Problem, sampler: Sampler) -> int:
        return sampler.least_blocks(problem) * sampler.width(problem)

    def next(self, iteration: Iteration, state: Any) -> Size:
        report, sample, draws = iteration.report, iteration.sample, iteration.draws
        least = self.first(sample.problem, sample.sampler)
        unit = batched_blocks(sample.sampler) * sample.width
        shortfall = _shortfall(iteration, self.precision)
        wanted = report.draws * (1.15 * shortfall - report.settled)
        wanted = jnp.where(jnp.isnan(shortfall), unit, jnp.minimum(wanted, 4 * report.draws))
        noisy = report.distance < 3 * report.distance_noise
        wanted = jnp.where(noisy & ~(report.settled & report.definite), 2 * draws, wanted)
        wanted = jnp.minimum(wanted, min(_WORK // sample.problem.work, 2**16))
        # Chains that disagree need to be longer, whatever the cost.
        wanted = jnp.maximum(wanted, jnp.where(report.rhat > _RHAT, 2 * draws, draws))
        wanted = jnp.where(wanted > least, jnp.ceil(wanted / unit).astype(int) * unit, least)
        # A run that has left a saddle or a plateau does not need the draws that it took there.
        fewer = jnp.where(report.distance > 0.5 + 20 * report.distance_noise, least, draws)
        return Size(jnp.where(_near(report) | report.settled, wanted, fewer))


class _Counts(NamedTuple):
    """Iterations in a row, except the last two, which are totals, and `runaway`, a net count."""

    runaway: Array
    singular: Array
    degenerate: Array
    refused: Array
    non_finite: Array
    unsure: Array


class Precision(Stop):
    """Stop when every MCSE is at most `precision` standard errors, or say why that cannot be."""

    precision: float = 0.01
    needs_report = True

    def __post_init__(self) -> None:
        checks.between("precision", self.precision)

    def init(self, problem: Problem, theta: Array) -> _Counts:
        return _Counts(*[jnp.array(0)] * 6)

    def check(self, iteration: Iteration, state: _Counts) -> tuple[Array, Any]:
        report, near = iteration.report, _near(iteration.report)
        stable = (report.growth[0] < 1.25) & (report.growth[1] > 0.8)
        # On the way to a supremum at infinity the gain vanishes while standard errors keep growing.
        runaway = near & (report.distance < 0.01) & (report.growth[0] > 1.25) & report.definite
        degenerate = report.accepted & (report.share < iteration.sample.sampler.least_share)
        counts = _Counts(
            jnp.maximum(
                state.runaway + (2 * runaway - 1) * (report.accepted & ~report.singular), 0
            ),
            (state.singular + 1) * (near & report.singular),
            jnp.where(report.accepted, (state.degenerate + 1) * degenerate, state.degenerate),
            (state.refused + 1) * ~report.accepted,
            state.non_finite + ~report.finite,
            state.unsure + (near & ~report.definite & (report.distance_noise < 0.05)),
        )
        trusted = report.settled & report.definite & stable & ~degenerate & ~(report.rhat > _RHAT)
        precise = trusted & (_shortfall(iteration, self.precision) <= 1)
        cornered = (report.draws == 0) | (report.length < 1e-3) | (counts.non_finite >= 30)
        close = (report.distance < 3) | (iteration.index >= 12)
        # In float32 the verdict only hands the fit over to float64, so it need not wait long.
        patience = 16 if iteration.sample.problem.dtype == "float64" else 6
        verdicts = {
            Status.BOUNDARY: precise & report.pinned.any(),
            Status.CONVERGED: precise,
            Status.DIVERGED: report.collapsing
            | (counts.runaway >= 5)
            | ((counts.singular >= 2) & (counts.runaway >= 1)),
            Status.NON_FINITE: ~report.finite & cornered,
            Status.BAD_WEIGHTS: ((counts.degenerate >= 3) & close) | (counts.refused >= 25),
            Status.UNIDENTIFIED: (counts.singular >= 2) | (counts.unsure >= patience),
        }
        status = jnp.array(int(Status.RUNNING))
        for verdict, reached in reversed(verdicts.items()):
            status = jnp.where(reached, int(verdict), status)
        return status, counts
