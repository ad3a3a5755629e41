"""What the two E-steps for one grouping share: they sample each level on shifted lattices.

A level's sample is one lattice under four random shifts, its *streams*, whose spread gives the
Monte Carlo error of the score and of the information alike. A larger sample is a finer lattice,
whose error falls faster than that of more shifts. Far from the maximum an adaptive Gauss-Hermite
rule stands in for the draws.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mcem_jax.arrays import TINY, Array, among, diagonal, merged, namespace
from mcem_jax.estep.base import Audit, ByImportance, Measured, Probe, Sampling
from mcem_jax.estep.buckets import Ranking
from mcem_jax.kernels import audit, lattices
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.small import contract
from mcem_jax.model.data.layout import round_up, row_values
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts.traits import Traits
from mcem_jax.samplers.common import Tunable
from mcem_jax.samplers.importance import Lattice
from mcem_jax.status import Status

STREAMS = BATCHES
UNBIASED = STREAMS / (STREAMS - 1)  # the factor on a sum of squares about the streams' own mean
_MISMATCH = 1.5  # between a posterior's spread and its curvature's, from which the first is used
_NARROWING = 4  # at most, in one iteration, since a few draws may have had all the weight
_CANDIDATES = 2  # for each draw that the check sees
_DEGREES = 5  # of the Student's t from which they come, which has heavier tails than a posterior
_AMPLE_WORK = 2**17  # rows times draws, which take about a hundredth of a second
_COARSEST, _FINEST = 4, 64  # limits on how many times as fine as a fit's first such a lattice is
TAIL_DRAWS = 256  # at least, for the shape of the tail of a level's weights
# At most so many replicates run together on the host, with so many values in their rows and in one
# matrix of the controller's. Each stack ends in the check and in iterations of a few replicates,
# which hold Python's lock. With stacks of half the size, two cores would take a tenth longer.
_MOST_HELD, HELD_VALUES, _HELD_ENTRIES = 2**15, 2**24, 2**18


class Proposals(NamedTuple):
    """The state: where each level's posterior lay last. Arrays end in (ranks, replicates)."""

    mode: Array
    root: Array  # of the inverse curvature there
    # This is each latent's spread about the mode where the curvature misstates that, and else 0.
    # A posterior that ends in a cliff is sharply curved at its mode, and yet as wide as its prior
    # on the other side. One between two cliffs is narrow, and yet hardly curved.
    spread: Array

    def renewed(self, found: "Proposals") -> "Proposals":
        """Return those that were `found` for the first ranks, with the others as they were."""
        xp, ranks = namespace(found.mode), found.mode.shape[-2]
        return Proposals._make(
            xp.concatenate([new.astype(old.dtype), old[..., ranks:, :]], -2)
            for new, old in zip(found, self, strict=True)
        )


def widening(root: Array, spread: Array) -> Array:
    """Return how many times wider than the curvature would have it each proposal is."""
    return namespace(root).where(spread > 0, spread / diagonal(root), 1)


def next_spread(root: Array, spread: Array, reach: Array) -> Array:
    """Return `Proposals.spread` after a sample whose whitened draws had the RMS `reach`."""
    xp = namespace(root)
    reach = xp.maximum(reach, widening(root, spread) / _NARROWING)
    # Near a cliff the curvature may be right at one mode and far off at the next. Once is enough.
    is_misled = (xp.maximum(reach, 1 / reach) > _MISMATCH) | (spread > 0)
    return xp.where(is_misled, reach * diagonal(root), 0)


class Sums(NamedTuple):
    """What adds up over the levels; see `Moments`. A quadrature rule has 0 for all the errors."""

    score: Array
    score_bias: Array  # the first-order correction for normalising the weights
    noise: Array
    squared_noise: Array  # (P,): the sum of the squares of the levels' variances
    batches: Array
    missing: Array
    loglik: Array
    loglik_variance: Array
    carried: Array

    def moments(self, share: Array) -> Moments:
        xp = namespace(self.score)
        # Satterthwaite's degrees of freedom are taken for the worst parameter.
        unevenness = self.squared_noise / xp.maximum(diagonal(self.noise) ** 2, TINY)
        return Moments(
            score=self.score + self.score_bias,
            noise=self.noise,
            batches=self.batches,
            missing=self.missing,
            loglik=self.loglik + self.loglik_variance / 2,
            loglik_variance=self.loglik_variance,
            share=share,
            carried=self.carried,
            inverse_df=unevenness.max(0) / (STREAMS - 1),
        )


class OnLattices(ByImportance[Proposals]):
    """An E-step that makes the draws of a `Lattice` sampler, with its options and its fallbacks."""

    lattice: Lattice
    ranking: Ranking
    draws: int | None = static(default=None)  # the one size of sample in a traced round
    stratified = True
    least_share = Lattice.least_share

    @property
    def precision(self) -> str:
        return self.lattice.precision

    @property
    def _name(self) -> str:
        return Lattice.__name__

    @property
    def _hands_over(self) -> bool:
        return self.lattice._hands_over

    @property
    def dim(self) -> int:
        """The latents in a level."""
        return self.problem.terms[0].space.size

    def width(self, problem: Problem) -> int:
        return STREAMS * self.lattice.points(problem)

    def quadrature_nodes(self, problem: Problem) -> int:
        return len(lattices.hermite(self.dim)[1])

    def fallback(self, problem: Problem, status: Status) -> Traits | None:
        """Rough weights need no other sampler, since a larger sample is a finer lattice."""
        if status == Status.ROUGH:
            return None
        if status in (Status.BAD_WEIGHTS, Status.KINKED):
            return self.lattice.fallback(problem, status)
        return Tunable.fallback(self.lattice, problem, status)

    def follows(self, state: Proposals) -> bool:
        return self.lattice.follow

    def drawing(self, draws: int) -> Self:
        return self.replace(draws=draws)

    @property
    def fixed_draws(self) -> int | None:
        return self.draws

    def init(self, theta: Array, key: Array) -> Proposals:
        xp = namespace(theta)
        zeros = xp.zeros((self.dim, self.problem.units, theta.shape[-1]))
        identity = np.eye(self.dim)[..., None, None]
        return Proposals(zeros + self.problem.first_real, zeros + identity, zeros)

    def measure(self, theta: Array, state: Proposals, sampling: Sampling) -> Measured:
        """Replicates with the same size of sample are measured together."""
        sizes = [self.draws] if self.draws else np.unique(sampling.draws).tolist()
        if len(sizes) == 1:
            return self._measured(sizes[0], theta, state, sampling)
        groups = [np.flatnonzero(sampling.draws == size) for size in sizes]
        parts = [
            self.select(group)._measured(size, *among((theta, state, sampling), group))
            for size, group in zip(sizes, groups, strict=True)
        ]
        return merged(parts, groups)

    def _measured(self, draws: int, theta: Array, state: Proposals, sampling: Sampling) -> Measured:
        points = 0 if draws < self.width(self.problem) else draws // STREAMS
        moments, found = self.on_lattices(points, theta, state, sampling)
        return Measured(moments, namespace(theta).zeros(theta.shape[1:]), state.renewed(found))

    def on_lattices(
        self, points: int, theta: Array, state: Proposals, sampling: Sampling
    ) -> tuple[Moments, Proposals]:
        """Measure on lattices of so many `points`, or by the quadrature rule for 0. The proposals
        may leave out the ranks that no replicate has."""
        raise NotImplementedError

    def rounding_errors(self, theta: Array, u: Array) -> Array:
        """Return (ranks, replicates): what float32 adds to each level's log-density at one draw."""
        raise NotImplementedError

    def along(self, theta: Array, direction: Array, u: Array) -> tuple[Array, Array]:
        """Return each level's log-density at one draw, and its slope in a `direction` of θ."""
        raise NotImplementedError

    def is_kinked(self, theta: Array, state: Proposals) -> Array | bool:
        return False

    def audit(self, theta: Array, state: Proposals) -> Audit:
        xp = namespace(theta)
        is_too_coarse = xp.zeros(theta.shape[1:], bool)
        if self.lattice._either:  # otherwise there is no remedy
            errors = self.rounding_errors(theta, state.mode + state.root.sum(1))
            mean_square = (errors**2).sum(0) / (self.ranking.lengths > 0).sum(0)
            is_too_coarse = ~(mean_square < audit.COARSE**2)
        return Audit.of(is_too_coarse, self.is_kinked(theta, state))

    def probe(
        self,
        theta: np.ndarray,
        state: Proposals,
        random: np.random.Generator,
        direction: np.ndarray,
    ) -> Probe:
        """Draws are picked by their weights among candidates, which stand in for replicates."""
        levels, draws = self.problem.units, audit.probed_draws(self.problem)
        count = _CANDIDATES * draws
        is_real = self.ranking.lengths > 0
        white = random.standard_t(_DEGREES, (self.dim, levels, count))
        white[..., 0] = 0  # the mode is possible, if nothing else is
        u = is_real * (state.mode + contract("ijlr,jlr->ilr", state.root, white))
        thetas, directions = (np.repeat(each[:, None], count, 1) for each in (theta, direction))
        found = self.select(np.zeros(count, int)).along(thetas, directions, u)
        values, slopes = (np.pad(each, ((0, levels - len(each)), (0, 0))) for each in found)
        values = np.where(is_real, values, -self.dim * math.log(2 * math.pi) / 2)

        log_proposal = -(_DEGREES + 1) / 2 * np.log1p(white**2 / _DEGREES).sum(0)
        log_weights = np.nan_to_num(values - log_proposal, nan=-np.inf)
        totals = np.cumsum(np.exp(log_weights - log_weights.max(1, keepdims=True)), 1)
        thresholds = random.random((levels, draws)) * totals[:, -1:]
        picks = (totals[:, None, :-1] < thresholds[..., None]).sum(-1)
        ranks = np.argsort(self.ranking.levels[:, 0])[:, None]  # of each level
        picks = picks[ranks[:, 0]]
        return Probe((u[:, ranks, picks],), values[ranks, picks], slopes[ranks, picks])


def ample_points(problem: Problem, points: int, fitted_draws: int) -> int:
    """Return the size of a lattice for a figure that is found once, after a fit whose first lattice
    had so many `points` and whose last sample had `fitted_draws`."""
    draws = max(fitted_draws, _AMPLE_WORK // problem.work)
    fineness = round_up(max(draws // (STREAMS * points), _COARSEST), 0)
    return points * min(fineness, _FINEST)


def held(problem: GroupedProblem) -> int:
    """Return how many replicates like this one a loop in NumPy should take at once."""
    laid_out = [*problem.rows.values(), np.asarray(problem.used)]
    slots = math.prod(laid_out[0].shape[:2])
    values = slots * max(row_values(problem.rows.values()), 1)
    return min(HELD_VALUES // values, _HELD_ENTRIES // problem.space.size**2, _MOST_HELD)


def without_rows(problems: Problem) -> Problem:
    """Return what the controller reads of problems with groupings."""
    return problems.replace(rows={}, used=None, codes=None, counts=None, data=None)
