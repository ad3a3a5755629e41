"""The posterior of a formula's effects at one θ, for all that follows a fit. It is all NumPy."""

from collections.abc import Callable

import jax
import numpy as np

from mcem_jax.arrays import Array, ceil_div, stack
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.formula.blocks import Block, Found, Place
from mcem_jax.estep.formula.e_step import FormulaEStep, to_theta
from mcem_jax.estep.formula.motion import Posterior
from mcem_jax.estep.formula.sample import Sample
from mcem_jax.estep.lattice import STREAMS, TAIL_DRAWS, ample_points
from mcem_jax.kernels.small import contract, padded
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Clusters
from mcem_jax.model.space import Value
from mcem_jax.samplers.importance import Lattice


class FormulaEffects:
    """Each method draws a sample of its own in float64, with random numbers from the `key`."""

    def __init__(
        self, problem: GroupedProblem, theta: np.ndarray, key: np.ndarray, fitted_draws: int
    ) -> None:
        lattice = Lattice(dtype="float64")
        self._problem, self._key, self._points = problem, key, lattice.points(problem)
        self._ample_points = ample_points(problem, self._points, fitted_draws)
        self._e_step = FormulaEStep.of(lattice, stack([problem]), Setting())
        self._chart = self._e_step.chart(theta[:, None])
        # A first sample shows which posteriors are wider than their curvature says.
        first = Sampling(key[:, None], np.zeros(1, int), np.array([STREAMS * self._points]))
        state = self._e_step.init(theta[:, None], key[:, None])
        self._state = self._e_step.measure(theta[:, None], state, first).state

    def _by_level(
        self, function: Callable[[Sample], Array], points: int, samples: int = 1
    ) -> np.ndarray:
        """Return a function of so many independent samples, as (..., levels, samples), with the
        levels in their own order."""

        def for_each_sample(array: Array) -> np.ndarray:
            return np.broadcast_to(array, (*array.shape[:-1], samples))

        psi, state, key = jax.tree.map(
            for_each_sample, (self._chart.psi, self._state, self._key[:, None])
        )
        sampling = Sampling(key, 1 + np.arange(samples), np.full(samples, STREAMS * points))

        def of_a_block(block: Block, place: Place) -> Found:
            found = self._e_step.climb(place, state)(block).by_level
            assert isinstance(found, Posterior)
            draw = self._e_step.draw(place, points, found, state, sampling)
            return Found((function(draw.sample(block)),))

        (by_rank,) = self._e_step.over_blocks(of_a_block, psi, STREAMS * points).by_level
        levels = self._e_step.ranking.levels[: by_rank.shape[-2], 0]
        return np.asarray(by_rank)[..., np.argsort(levels), :]

    def _as_reported(self, sample: Sample) -> Array:
        """Return (dim, levels, draws, samples), the effects in the users' own units."""
        name, identity = self._problem.terms[0].name, np.eye(self._e_step.dim)
        basis = self._problem.reporter.effects({name: identity})[name]
        assert not isinstance(basis, dict)
        root = contract("ki,kjr->ijr", basis, sample.rows.root)
        return contract("ijr,jldr->ildr", root, sample.u)

    def _named(self, effects: np.ndarray) -> dict[str, Value]:
        """Name an array that ends in the effects of a level. A lone effect has no such axis."""
        return {self._problem.terms[0].name: effects if effects.shape[-1] > 1 else effects[..., 0]}

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Return the means and the standard deviations of `problem.effects`."""

        def mean_and_sd(sample: Sample) -> Array:
            effects = self._as_reported(sample)
            mean = contract("ildr,ldr->ilr", effects, sample.weights)
            variance = contract("ildr,ldr->ilr", (effects - mean[:, :, None]) ** 2, sample.weights)
            return np.stack([mean, np.sqrt(variance)])

        mean, sd = self._by_level(mean_and_sd, self._ample_points)[..., 0]
        return self._named(mean.T), self._named(sd.T)

    def draws(self, count: int) -> dict[str, Value]:
        """Return equally weighted draws on a first axis, each picked from a sample of its own."""
        random = np.random.default_rng(self._key)

        def picked(sample: Sample) -> Array:
            thresholds = random.random(sample.loglik.shape)[:, None]
            picks = (sample.weights.cumsum(1)[:, :-1] < thresholds).sum(1, keepdims=True)
            return np.take_along_axis(self._as_reported(sample), picks[None], 2)[:, :, 0]

        return self._named(self._by_level(picked, self._points, count).T)

    def log_weights(self) -> np.ndarray:
        """Return (levels, draws), the log-weights of several samples."""

        def unnormalised(sample: Sample) -> Array:
            return sample.log_weights.swapaxes(0, 1)

        samples = ceil_div(TAIL_DRAWS, STREAMS * self._points)
        found = self._by_level(unnormalised, self._points, samples).swapaxes(0, 1)
        return found.reshape(len(found), -1)

    def scores(self, clusters: Clusters) -> np.ndarray:
        """Return (clusters, P), each cluster's score."""

        def in_psi(sample: Sample) -> Array:
            rows = sample.rows
            rest = rows.gradient(rows.expand_rest(), 1)[:, :, 0]
            return sample.level_scores() + padded(rest, 0, len(rows.root_rates))

        scores = self._by_level(in_psi, self._ample_points)
        by_level = to_theta(scores, self._chart.jacobian)[..., 0]
        return clusters.added_up(np.asarray(by_level.T), np.arange(by_level.shape[1]))
