"""The sample that an iteration hands to the update and the rules."""

from dataclasses import replace
from typing import cast

from mcem_jax.arrays import Array, PyTree, ceil_div
from mcem_jax.engine.driver import restricting
from mcem_jax.estep.base import EStep, Sampling
from mcem_jax.kernels.louis import Moments
from mcem_jax.kernels.parameters import constraining, natural_scale
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.parts.sample import Sample, Sampler


class Summed(Sample):
    """A sample that an E-step has drawn, of which only the sums are left."""

    def __init__(self, e_step: EStep, theta: Array, state: PyTree, sampling: Sampling) -> None:
        traits, problem = e_step.traits, e_step.problem
        self.is_batch, self.theta, self.draws = e_step.setting.is_batch, theta, sampling.draws
        self.sampler = cast(Sampler, traits)  # a rule that reads only sums reads only these
        self.problem = problem.replace(dtype=traits.precision)
        self.width, self.streams = traits.width(problem), traits.streams(problem)
        self.blocks = ceil_div(self.draws, self.width)
        moments, laplace, self.end = e_step.measure(theta, state, sampling)

        def moments_at(point: Array) -> Moments:
            return e_step.measure(point, self.end, sampling).moments

        if problem.restriction is not None and not traits._is_exact:
            restriction = problem.restriction
            moments = restricting.adjusted(restriction, theta, moments, moments_at, traits.chains)
        self._sums = moments, laplace

    def sums(self) -> tuple[Moments, Array]:
        return self._sums

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return natural_scale.natural(self.problem.reporter, theta, self.is_batch)


class Constrained(Sample):
    """A sample as a Newton step sees it under fixed values or a prior."""

    def __init__(
        self, inner: Sample, theta: Array, constraints: Constraints, is_batch: bool
    ) -> None:
        vars(self).update(vars(inner), theta=theta)
        self.inner, self.constraints, self.is_batch = inner, constraints, is_batch
        padding = False if inner.problem.held is None else inner.problem.held
        self.problem = inner.problem.replace(held=constraints.held | padding)
        space = self.problem.space
        if constraints.log_prior is not None and space.stand_ins:  # a prior may tell them apart
            self.problem = self.problem.replace(space=replace(space, stand_ins=()))

    def sums(self) -> tuple[Moments, Array]:
        here = self.constraints, self.problem.reporter, self.inner.theta
        return constraining.adjusted(*here, self.inner.sums(), self.is_batch)

    def natural(self, theta: Array) -> tuple[Array, Array]:
        return constraining.natural(self.constraints, self.problem.reporter, theta, self.is_batch)
