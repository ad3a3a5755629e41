"""The posterior of a density's effects at one θ, from the two programs that its fit compiled."""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import ceil_div, stack
from mcem_jax.estep import lattice
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.grouped.e_step import InLanes
from mcem_jax.estep.lattice import STREAMS
from mcem_jax.kernels import lattices
from mcem_jax.kernels.louis import normalised
from mcem_jax.kernels.small import contract
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Clusters
from mcem_jax.model.space import Value
from mcem_jax.samplers.importance import Lattice
from mcem_jax.written.uncompiled import in_numpy

_SETTLING = 2  # samples, which show the posteriors that are wider than their curvature says
_FOR_A_PICK = 16  # draws of a sample for each that is picked from it, so that few come twice


class _Sample(NamedTuple):
    u: np.ndarray  # (dim, levels, draws)
    log_weights: np.ndarray  # (levels, draws)

    @property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)


class DensityEffects:
    """The posterior of each level's effects, for a user's density with one grouping.

    It gives their means and SDs, draws of them, their importance weights and the clusters' scores.
    A member of a batch uses the batch's programs, which are wider than a single fit's.
    """

    def __init__(
        self,
        sampler: Lattice,
        problem: GroupedProblem,
        theta: np.ndarray,
        key: np.ndarray,
        fitted_draws: int,
        is_batch: bool,
    ) -> None:
        self._problem, self._theta, self._key = problem, theta, key
        self._random, self._points = np.random.default_rng(key), sampler.points(problem)
        self._ample_points = lattice.ample_points(problem, self._points, fitted_draws)
        self._ample_draws = STREAMS * self._ample_points
        self._e_step = InLanes.of(sampler, stack([problem]), Setting(is_batch=is_batch))
        self._ranks = np.argsort(self._e_step.ranking.levels[:, 0])  # of each level
        self._state = self._e_step.init(theta[:, None], key[:, None])
        for number in range(_SETTLING):
            sampling = self._sampling(number, self._points)
            _, found = self._e_step.on_lattices(self._points, theta[:, None], self._state, sampling)
            self._state = self._state.renewed(found)

    def _sampling(self, number: int, points: int) -> Sampling:
        return Sampling(self._key[:, None], np.array([number]), np.array([STREAMS * points]))

    def _sample(self) -> _Sample:
        """Draw as the fit does. The program that probes takes the draws in place of replicates."""
        mode, root, spread = self._state
        dim, levels, _ = mode.shape
        count = self._ample_draws
        shifts = self._random.random((dim, levels, STREAMS, 1))
        shifted = shifts + lattices.lattice(self._ample_points, dim)[:, None, None]
        white, log_proposal = lattices.flat_topped_at(shifted.reshape(dim, levels, count))
        u = mode + contract("ijlr,jlr->ilr", root, white * lattice.widening(root, spread))

        thetas = np.repeat(self._theta[:, None], count, 1)
        values, _ = self._e_step.select(np.zeros(count, int)).along(thetas, 0 * thetas, u)
        values = np.pad(values, ((0, levels - len(values)), (0, 0)))
        # Far in the tails a density may overflow, and such a draw has no weight.
        log_weights = np.where(np.isfinite(values), values - log_proposal, -np.inf)
        return _Sample(np.asarray(u[:, self._ranks]), log_weights[self._ranks])

    @cached_property
    def _first_sample(self) -> _Sample:
        """The moments and the weights' tail share this one."""
        return self._sample()

    def _as_reported(self, u: np.ndarray) -> dict[str, Value]:
        """Return `problem.effects` of each draw, with the draws on a first axis."""
        of_each = jax.vmap(partial(self._problem.effects, self._theta), -1)
        return in_numpy(of_each, (u,))

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Return the means and the standard deviations of `problem.effects`."""
        sample = self._first_sample
        weights = sample.weights

        def mean(values: np.ndarray) -> np.ndarray:
            counted = np.where(weights > 0, values.T, 0)
            return (counted * weights).sum(-1).T

        effects = self._as_reported(sample.u)
        means = jax.tree.map(mean, effects)
        sds = jax.tree.map(lambda own, centre: np.sqrt(mean((own - centre) ** 2)), effects, means)
        return means, sds

    def draws(self, count: int) -> dict[str, Value]:
        """Return equally weighted draws on a first axis."""
        from_each = ceil_div(self._ample_draws, _FOR_A_PICK)
        picked = []
        for _ in range(ceil_div(count, from_each)):
            sample = self._sample()
            picks = [self._random.choice(len(own), from_each, p=own) for own in sample.weights]
            picked.append(np.take_along_axis(sample.u, np.array(picks)[None], 2))
        return self._as_reported(np.concatenate(picked, 2)[..., :count])

    def log_weights(self) -> np.ndarray:
        """Return (levels, draws)."""
        more = ceil_div(lattice.TAIL_DRAWS, self._ample_draws) - 1
        samples = [self._first_sample, *(self._sample() for _ in range(more))]
        return np.hstack([sample.log_weights for sample in samples])

    def scores(self, clusters: Clusters) -> np.ndarray:
        """Return (clusters, P), each cluster's score."""
        e_step, sampling = self._e_step, self._sampling(_SETTLING, self._ample_points)
        by_rank = e_step.programs.level_scores(e_step.ranking, self._theta, self._state, sampling)
        return clusters.added_up(by_rank, e_step.ranking.levels[: len(by_rank), 0])
