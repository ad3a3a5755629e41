"""The default rules: spend draws near the maximum, and stop at a stated Monte Carlo error."""

from mcem_jax import checks
from mcem_jax.arrays import Array, namespace
from mcem_jax.kernels.louis import batched_blocks, is_wide
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton import verdicts
from mcem_jax.parts.method import Draws, Iteration, Size, Stop
from mcem_jax.parts.report import Report
from mcem_jax.parts.sample import Stateless
from mcem_jax.parts.traits import Traits

_MARGIN = 1.15  # on the draws that seem needed, so that one more iteration usually does
_GROWTH = 4  # of the draws in one iteration at most, since the need is itself an estimate
_MOST_WORK, _MOST_DRAWS = 2**26, 2**16  # rows times draws, and draws: iterations stay short
_LEFT, _LEFT_SDS = 0.5, 20  # a step of over so many SEs and Monte Carlo SDs has left a plateau
# After a step of fewer SEs the next sample may be the last. A lattice that was too coarse must not
# get a second chance then, since its few shifts may happen to agree.
_NEXT_TO_LAST = 0.3


class ToPrecision(Draws):
    """A few draws while steps are long, then as many draws as `Precision` will need."""

    precision: float = 0.01
    needs_report = True
    runs_on_host = True

    def __post_init__(self) -> None:
        checks.between("precision", self.precision)

    def first(self, problem: Problem, sampler: Traits) -> int:
        return _least(problem, sampler)

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        report, sample, draws = iteration.report, iteration.sample, iteration.draws
        xp, least = namespace(sample.theta), _least(sample.problem, sample.sampler)
        unit = batched_blocks(sample.sampler) * sample.width
        shortfall = verdicts.shortfall(iteration, self.precision)
        wanted = report.draws * xp.minimum(_MARGIN * shortfall - report.settled, _GROWTH)
        # Where blocks are dear, one more that repeats the standard errors may show them sound.
        hopeful = ~report.settled & is_wide(sample)
        wanted = xp.where(xp.isnan(shortfall), xp.where(hopeful, least, unit), wanted)
        noisy = report.distance < verdicts.NOISE_SDS * report.distance_noise
        wanted = xp.where(noisy & ~(report.settled & report.definite), 2 * draws, wanted)
        if sample.sampler.refines:
            # A second lattice like the last would add little, and one twice as fine has a quarter
            # of the error or far less. With so few sizes, hard replicates also share their calls.
            if sample.sampler._gains_slowly:
                growth = xp.where(wanted > draws, 2, 1)
                growth = xp.where(wanted > 2 * draws, _GROWTH, growth)
            else:
                growth = xp.where(report.settled | (wanted > draws), 2, 1)
            wanted = draws * growth
        wanted = xp.minimum(wanted, min(_MOST_WORK // sample.problem.work, _MOST_DRAWS))
        # Chains that disagree need to be longer, whatever the cost.
        wanted = xp.maximum(wanted, xp.where(report.rhat > verdicts.RHAT, 2 * draws, draws))
        wanted = xp.where(wanted > least, xp.ceil(wanted / unit).astype(int) * unit, least)
        fewer = xp.where(report.distance > _LEFT + _LEFT_SDS * report.distance_noise, least, draws)
        is_near = verdicts.is_near(report) | report.settled
        if sample.sampler.refines:
            is_near |= report.accepted & (report.distance < _NEXT_TO_LAST)
        useful = is_near & ~verdicts.runs_away(report)
        if sample.sampler._gains_slowly:
            # On the way to an edge the steps are short, but no sample can be the last while the
            # standard errors still change. So it need only show where the next step leads.
            is_stable = verdicts.repeats_its_errors(report, verdicts.SE_GROWTH)
            useful &= is_stable | noisy | report.settled
        return Size(xp.where(useful, wanted, fewer))


def _least(problem: Problem, sampler: Traits) -> int:
    return sampler.least_blocks(problem) * sampler.width(problem)


class Precision(Stop):
    """Stop when every MCSE is at most `precision` standard errors, or say why that cannot be."""

    precision: float = 0.01
    needs_report = True
    runs_on_host = True

    def __post_init__(self) -> None:
        checks.between("precision", self.precision)

    def init(self, problem: Problem, theta: Array) -> verdicts.Counts:
        zero = namespace(theta).zeros(theta.shape[1:], int)
        return verdicts.Counts._make(zero for _ in verdicts.Counts._fields)

    def check(self, iteration: Iteration, state: verdicts.Counts) -> tuple[Array, verdicts.Counts]:
        return verdicts.decide(iteration, state, self.precision)

    def _is_out_of_reach(self, report: Report, max_draws: int) -> Array:
        return verdicts.is_hopeless(report, max_draws)
