"""Updates that add something to another update."""

import jax.numpy as jnp
import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array, PyTree, choose
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Step, Update
from mcem_jax.parts.sample import Sample, Sampler
from mcem_jax.updates.maximize import Maximize


class _Wrapper(Update):
    inner: Update = Maximize()

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Update) or self.inner.streams:
            raise ValueError(
                f"{type(self).__name__} wraps an EM update such as Maximize(), not {self.inner!r}; "
                "Newton steps already pool their samples and guard their steps"
            )

    @property
    def needs_draws(self) -> bool:  # type: ignore[override]
        return self.inner.needs_draws

    def resolve(self, problem: Problem, sampler: Sampler) -> Update:
        return self.replace(inner=self.inner.resolve(problem, sampler))

    def gains(self, iterations: int) -> np.ndarray:
        return self.inner.gains(iterations)

    def averaging(self, iterations: int) -> np.ndarray:
        return self.inner.averaging(iterations)


class Averaged(_Wrapper):
    """Report the mean, in free coordinates, of the iterates that follow the first `after`."""

    after: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("after", self.after, 0)

    def init(self, problem: Problem, theta: Array) -> tuple[PyTree, Array]:
        return self.inner.init(problem, theta), theta

    def step(self, sample: Sample, state: tuple[PyTree, Array], iteration: Array) -> Step:
        step = self.inner.step(sample, state[0], iteration)
        mean = state[1] + (step.theta - state[1]) / jnp.maximum(iteration - self.after + 1, 1)
        return step._replace(state=(step.state, mean), estimate=mean)

    def averaging(self, iterations: int) -> np.ndarray:
        used = np.arange(iterations) >= min(self.after, iterations - 1)
        return used / used.sum()


class Stable(_Wrapper):
    """Fort and Moulines's safeguard: an update that leaves a compact set restarts the run.

    After p restarts the set is the box about the start, in free coordinates, with half-width
    `radius * growth**p`.
    """

    radius: float = 10.0
    growth: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.between("radius", self.radius)
        checks.between("growth", self.growth, 1)

    def init(self, problem: Problem, theta: Array) -> tuple[PyTree, Array, Array]:
        return self.inner.init(problem, theta), theta, jnp.zeros(())

    def step(self, sample: Sample, state: tuple[PyTree, Array, Array], iteration: Array) -> Step:
        inner, origin, restarts = state
        step = self.inner.step(sample, inner, iteration)
        inside = (jnp.abs(step.theta - origin) <= self.radius * self.growth**restarts).all()
        inner = choose(inside, step.state, self.inner.init(sample.problem, origin))
        return step._replace(
            theta=jnp.where(inside, step.theta, origin),
            state=(inner, origin, restarts + ~inside),
            restarted=~inside,
        )
