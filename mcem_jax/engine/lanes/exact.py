"""The kernels that the loop calls for a normal response, with replicates on a last axis."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns, PyTree, take
from mcem_jax.engine.iteration import kernels
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.lanes.kernels import SEE_THE_DATA, Mapped
from mcem_jax.engine.runners.outcome import Outcome
from mcem_jax.inference import axes
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.kernels.normal import problems as normal
from mcem_jax.kernels.normal import scoring
from mcem_jax.kernels.normal.likelihood import Likelihood
from mcem_jax.kernels.normal.products import Products
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem, Reporter

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
_SCORINGS, _SCORED = 4, 1e-3  # steps at most; and a gain in deviance that is left to Newton
_MOST_HELD = 2**12  # replicates; beside more, Python's own time is nothing
_HELD_VALUES = 2**22  # in each of their largest arrays


class Homes(NamedTuple):
    """All the state that this E-step has."""

    home: np.ndarray  # each replicate's place in the stack


def held(problem: GroupedProblem) -> int:
    """The replicates like this one that run together."""
    size = problem.space.size
    values = max(problem.work, normal.entries(problem), problem.dimension * size, size**3)
    return int(np.clip(_HELD_VALUES // values, 1, _MOST_HELD))


class ExactKernels:
    """A `loop.Run` that compiles nothing, unless there are fixed values or a prior."""

    def __init__(self, problems: GroupedProblem, is_batch: bool) -> None:
        self.density, self.is_batch = normal.density_of(problems), is_batch
        self.is_standard = problems.scaling is not None
        places, self.likelihoods = zip(*normal.likelihoods(problems), strict=True)
        self.has_one_design, self.count = len(places) == 1, sum(map(len, places))

    def __call__(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if kernel in SEE_THE_DATA or (kernel is kernels.natural and self.is_standard):
            return getattr(self, kernel.__name__)(*arguments)
        return Mapped(self.is_batch)(kernel, *arguments)

    def natural(self, reporter: Reporter, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.density.natural(reporter, theta)

    def begin(self, e_step: EStep, problem: Problem, theta: Array, key: Array) -> Homes:
        return Homes(np.arange(theta.shape[-1]))

    def prepare(self, e_step: EStep, problem: Problem, theta: Array, state: Homes) -> Homes:
        return state

    def measure(
        self, e_step: EStep, problem: Problem, theta: np.ndarray, state: Homes, *sample: Array
    ) -> tuple[tuple[Moments, Array], Homes]:
        thetas, restriction = theta.T, problem.restriction
        ratios = normal.ratios_at(problem, thetas)
        found = self._by_design(Likelihood.at, state.home, thetas, ratios, _directions(problem))
        information = np.negative(found.second.transpose(1, 2, 0), order="C")
        zero, zeros = np.zeros(len(state.home)), np.zeros(information.shape)
        moments = Moments(
            score=np.ascontiguousarray(found.first.T),
            noise=zeros,
            batches=np.broadcast_to(information, (BATCHES, *information.shape)),
            missing=zeros,
            loglik=found.value + (0 if restriction is None else restriction.constant),
            loglik_variance=zero,
            share=zero + 1,
            carried=zeros[0],
            inverse_df=zero,
        )
        return (moments, zero), state

    def _by_design(self, function: Callable[..., T], homes: np.ndarray, *arrays: PyTree) -> T:
        """A function of a likelihood, its products and these, which have replicates first."""
        if self.has_one_design:
            (likelihood,) = self.likelihoods
            products = likelihood.products
            products = products if len(homes) == self.count else products.of(homes)
            return function(likelihood, products, *arrays)
        each = [
            function(self.likelihoods[home], self.likelihoods[home].products, *take(arrays, place))
            for home, place in zip(homes, np.arange(len(homes))[:, None], strict=True)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *each)

    def scored(self, problem: Problem, theta: np.ndarray) -> np.ndarray:
        """A better start for each replicate, where `scoring` finds one."""
        if not self.is_standard:
            return theta
        best, restricted = theta.T.copy(), _directions(problem)
        homes, deviances, before = np.arange(self.count), np.inf, best.copy()
        for _ in range(_SCORINGS):
            entries = normal.ratios_at(problem, best[homes]).entries
            found = self._by_design(scoring.step, homes, entries, take(restricted, homes))
            variances = self.density.coordinates(problem.space, found.covariances, found.floors)
            point = np.column_stack([found.beta, variances, np.log(found.variance) / 2])
            has_risen = (found.deviance <= deviances + _SCORED) & np.isfinite(point).all(1)
            before[homes[has_risen]] = best[homes[has_risen]]
            best[homes] = np.where(has_risen[:, None], point, before[homes])
            goes_on = has_risen & (found.gain > _SCORED) & (deviances - found.deviance > _SCORED)
            homes, deviances = homes[goes_on], found.deviance[goes_on]
            if not len(homes):
                break
        return best.T.copy()

    def sensitivity(self, problem: Problem, outcome: Outcome) -> Columns:
        """`after.sensitivity.of` in closed form, while the cross-products are at hand. The outcome
        has replicates first, and no fixed value or prior."""
        assert outcome.report is not None
        thetas, cov = np.asarray(outcome.ending.free), np.nan_to_num(outcome.report.figures.cov)
        ratios, size = normal.ratios_at(problem, thetas), thetas.shape[1]
        width = size - ratios.jacobian.shape[-1]
        directions = axes.of_variances(cov, np.arange(size) >= width).swapaxes(0, 1)
        homes = np.arange(self.count)
        found = self._by_design(Likelihood.cov_slopes, homes, thetas, ratios, directions)
        to_users = np.asarray(outcome.ending.jacobian)[:, None, :, :width]
        return {"cov_slopes": to_users @ found @ to_users.mT, "drifts": 0 * directions}

    def audit(
        self, e_step: EStep, problem: Problem, theta: np.ndarray, state: Homes
    ) -> tuple[Array, ...]:
        entries = normal.ratios_at(problem, theta.T).entries
        coarse = self._by_design(_rounding_matters, state.home, entries)
        return coarse, np.zeros(len(coarse), bool), np.full(len(coarse), np.nan)


def _directions(problem: Problem) -> np.ndarray | None:
    restriction = problem.restriction
    return None if restriction is None else np.transpose(restriction.directions, (2, 0, 1))


def _rounding_matters(
    likelihood: Likelihood, products: Products, entries: np.ndarray
) -> np.ndarray:
    return likelihood.rounding_matters(entries)
