"""The E-step itself, and the posterior of one fit's effects from the same draws."""

from typing import NamedTuple, Self

import jax
import numpy as np

from mcem_jax.arrays import Array, latest, stack, take, to_first, to_last
from mcem_jax.caution import Caution
from mcem_jax.compiling import hardware
from mcem_jax.estep.adaptive import proposals
from mcem_jax.estep.adaptive.densities import Density
from mcem_jax.estep.adaptive.proposals import Weights
from mcem_jax.estep.adaptive.sums import ByLevel
from mcem_jax.estep.base import ByImportance, Measured, Sampling, Setting
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.opaque import (
    Conditionals,
    Levels,
    LevelsProblem,
    Proposals,
    first_proposals,
)
from mcem_jax.model.problems.problem import Clusters, Problem
from mcem_jax.model.space import Value
from mcem_jax.node import static

NAME = "Adaptive"  # as a result shows it
HELD = 32  # replicates that run together; only the controller gains by more than one
_DRAWS_FOR_A_LATENT = 20  # in the smallest sample
_AMPLE = 32  # times that sample, for a figure that is found once
_EXPLORING = 4  # times as many draws are in a large sample as in a round of the search before it
_WIDEST_SEARCH = 16  # times the smallest sample, in such a round
_RATE = 1.5  # a level's Monte Carlo variance falls about as this power of its draws
_FINENESS = -1, 3  # a level's draws are within these powers of 2 times the sample's
_CANDIDATES = 4  # weighted draws, for each that is picked from them


def suits(problem: Problem) -> bool:
    return isinstance(problem, LevelsProblem) or Caution.BY_VALUE in problem.caution


def could_serve(problem: Problem) -> bool:
    """Return whether it could fit a density that the E-steps with derivatives cannot."""
    has_one_grouping = isinstance(problem, GroupedProblem) and len(problem.terms) == 1
    is_a_users = has_one_grouping and problem.scaling is None and not problem.has_own_coordinates
    return is_a_users and problem.terms[0].space.is_moderate


def _levels_of(problem: Problem) -> Levels:
    if isinstance(problem, GroupedProblem):
        return Density(problem)
    assert isinstance(problem, LevelsProblem)
    return problem.levels


def _width(problem: Problem) -> int:
    return round_up(_DRAWS_FOR_A_LATENT * max(problem.terms[0].space.size, 2), 0)


def _search_size(here: Conditionals, draws: int, width: int) -> int:
    """Return the draws in a round of the search for other modes before this sample, or 0 for none.

    A density that may have corners is searched every time. A smooth one seldom has a second mode,
    so it is searched only as its sample grows fourfold.
    """
    if here.is_smooth:
        is_due = draws > width and (draws // width).bit_length() % 2
        return is_due * int(np.clip(draws // _EXPLORING**2, width, _WIDEST_SEARCH * width))
    size = max(draws // _EXPLORING, min(draws, _EXPLORING * width))
    return min(size, _WIDEST_SEARCH * width)


def _sampled(
    here: Conditionals, learnt: Proposals, draws: np.ndarray, random: np.random.Generator
) -> ByLevel:
    """Return each level's sums over its own number of draws. The proposals learn from the same
    draws, in place. A level whose proposal has missed its posterior adapts, and draws once more."""
    parts: list[ByLevel] = []
    places: list[np.ndarray] = []

    def draw(levels: np.ndarray) -> None:
        for size in np.unique(draws[levels]).tolist():
            for drawn in proposals.in_pieces(
                here, learnt, levels[draws[levels] == size], size, random
            ):
                derivatives = here.derivatives(drawn.levels, drawn.u)
                logs = derivatives.log_density - drawn.log_proposal
                weights = Weights.of(logs)
                parts.append(ByLevel.of(derivatives, weights))
                places.append(drawn.levels)
                proposals.learn(learnt, drawn, weights, logs)

    draw(np.arange(len(draws)))
    missed = np.concatenate(places)[np.concatenate([part.effective_share for part in parts]) == 0]
    proposals.adapt(here, learnt, missed, int(draws.min()), random)
    draw(missed)
    order = latest(np.concatenate(places))
    return ByLevel._make(np.concatenate(part)[order] for part in zip(*parts, strict=True))


class Learnt(NamedTuple):
    """What earlier samples have shown of each level.

    Attributes:
        hardness: the log₂ of its share in the Monte Carlo variance, had all drawn alike.
    """

    proposals: Proposals
    hardness: np.ndarray

    def allotted(self, draws: int, least: int) -> np.ndarray:
        """Return each level's draws. Their mean is about this, and their variance is the least."""
        best = self.hardness / (1 + _RATE)
        powers = np.round(best - np.log2(np.exp2(best).mean())).clip(*_FINENESS)
        return np.maximum(draws * 2**powers * (draws > least), least).astype(int)


class AdaptiveEStep(ByImportance[Learnt]):
    """The E-step that learns a proposal for each level. A hard level gets more draws.

    Attributes:
        places: where each of the present replicates is among the `datasets`.
    """

    datasets: list[Levels] = static()
    places: np.ndarray
    least_share = 0.001
    is_checked = False

    @classmethod
    def of(cls, problems: Problem, setting: Setting) -> Self:
        hardware.keep_freed_memory()
        places = np.arange(len(jax.tree.leaves(problems)[0]))
        datasets = [_levels_of(take(problems, place)) for place in places]
        return cls(to_last(problems), setting, datasets, places)

    @property
    def _name(self) -> str:
        return NAME

    def width(self, problem: Problem) -> int:
        return _width(problem)

    def init(self, theta: Array, key: Array) -> Learnt:
        nothing = Learnt(first_proposals(self.problem), np.zeros(self.problem.units))
        return to_last(stack([nothing] * len(self.places)))

    def measure(self, theta: Array, state: Learnt, sampling: Sampling) -> Measured:
        arguments = to_first((np.asarray(theta), state, sampling))
        found = [
            self._measure_one(self.datasets[place], *take(arguments, at))
            for at, place in enumerate(self.places)
        ]
        moments, state = to_last(stack(found))
        return Measured(moments, np.zeros(len(found)), state)

    def _measure_one(
        self, levels: Levels, theta: np.ndarray, last: Learnt, sampling: Sampling
    ) -> tuple[Moments, Learnt]:
        random = np.random.default_rng([*sampling.key, int(sampling.iteration)])
        draws, width = int(sampling.draws), _width(self.problem)
        allotted = last.allotted(draws, width)
        try:
            here = levels.given(theta, last.proposals, self.setting.deadline)
            learnt = here.proposals
            # A larger sample follows only a short step, which leaves the proposals good.
            if draws <= width or np.isnan(last.proposals.theta).any():
                proposals.adapt(here, learnt, np.arange(len(allotted)), width, random)
            if size := _search_size(here, draws, width):
                proposals.explore(here, learnt, size, random)
            sums = _sampled(here, learnt, allotted, random)
        except np.linalg.LinAlgError:  # θ is so far out that the step will be refused
            return Moments._make(np.nan * part for part in Moments.zeros(theta)), last
        hardness = np.nan_to_num(np.log2(sums.noise_shares()) + _RATE * np.log2(allotted / draws))
        moments = Moments._make(map(np.asarray, sums.moments()))
        return moments, Learnt(learnt, (last.hardness + hardness) / 2)


class AdaptiveEffects:
    """The posterior of the effects of a fit that this E-step made."""

    def __init__(self, problem: Problem, theta: np.ndarray, key: np.ndarray) -> None:
        self.key, self.width = key, _width(problem)
        levels, random = _levels_of(problem), np.random.default_rng([*key, 0])
        first = levels.given(theta, first_proposals(problem), np.inf)
        everyone = np.arange(problem.units)
        proposals.adapt(first, first.proposals, everyone, _WIDEST_SEARCH * self.width, random)
        self.here = levels.given(theta, first.proposals, np.inf)

    def _weighted(self, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Return (levels, latents, draws), and their log-weights."""
        here, random = self.here, np.random.default_rng(self.key)
        count, dim = here.proposals.mean.shape
        u, logs = np.empty((count, dim, draws)), np.empty((count, draws))
        for drawn in proposals.in_pieces(here, here.proposals, np.arange(count), draws, random):
            u[drawn.levels] = drawn.u
            logs[drawn.levels] = here.log_density(drawn.levels, drawn.u) - drawn.log_proposal
        return u, logs

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        u, logs = self._weighted(_AMPLE * self.width)
        shares, effects = Weights.of(logs).shares, self.here.effects(u)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.einsum("ld,dl...->l...", shares, values)

        means = jax.tree.map(mean, effects)
        return means, jax.tree.map(lambda v, m: np.sqrt(mean((v - m) ** 2)), effects, means)

    def draws(self, count: int) -> dict[str, Value]:
        u, logs = self._weighted(round_up(max(_CANDIDATES * count, _AMPLE * self.width), 0))
        random = np.random.default_rng([*self.key, 1])
        picks = [random.choice(len(own), count, p=own) for own in Weights.of(logs).shares]
        return self.here.effects(np.take_along_axis(u, np.array(picks)[:, None], 2))

    def log_weights(self) -> np.ndarray:
        return np.fmax(self._weighted(_AMPLE * self.width)[1], -np.inf)

    def scores(self, clusters: Clusters) -> np.ndarray:
        learnt = jax.tree.map(np.copy, self.here.proposals)
        draws = np.full(len(learnt.mean), _AMPLE * self.width)
        sums = _sampled(self.here, learnt, draws, np.random.default_rng(self.key))
        return clusters.added_up(sums.score, np.arange(len(sums.score)))
