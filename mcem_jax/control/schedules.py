"""Sample sizes that depend on the iteration alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mcem_jax import checks
from mcem_jax.arrays import Array, Numbers, namespace
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import static
from mcem_jax.parts.method import Draws, Iteration, Size
from mcem_jax.parts.sample import Stateless
from mcem_jax.parts.traits import Traits


class _Scheduled(Draws):
    runs_on_host = True

    def at(self, index: Array) -> Numbers:
        """The size in iteration `index`, counted from 0."""
        raise NotImplementedError

    def whole(self, index: Array) -> Array:
        xp = namespace(index)
        return xp.ceil(xp.clip(self.at(index), 1, 2.0**61) - 1e-9).astype(int)

    def first(self, problem: Problem, sampler: Traits) -> Array:
        return self.whole(namespace(jax.tree.leaves(self)[0]).array(0))

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        return Size(self.whole(iteration.index + 1))


class Fixed(_Scheduled):
    """The same number of draws in every iteration."""

    draws: int

    def __post_init__(self) -> None:
        checks.whole("draws", self.draws)

    def at(self, index: Array) -> Numbers:
        return self.draws


class Polynomial(_Scheduled):
    """mₜ = `start` + `scale` t to the `power`. For a power above 1, Σ 1/mₜ is finite."""

    start: int = 100
    scale: float = 1.0
    power: float = 2.0

    def __post_init__(self) -> None:
        checks.whole("start", self.start)
        checks.between("scale", self.scale)
        checks.between("power", self.power)

    def at(self, index: Array) -> Numbers:
        return self.start + self.scale * (1.0 * index) ** self.power


class Geometric(_Scheduled):
    """mₜ = `start` times `ratio` to the power t."""

    start: int = 100
    ratio: float = 1.1

    def __post_init__(self) -> None:
        checks.whole("start", self.start)
        checks.between("ratio", self.ratio, 1)

    def at(self, index: Array) -> Numbers:
        return self.start * self.ratio ** (1.0 * index)


class Schedule(_Scheduled):
    """mₜ = `function(t)`, rounded up, for a JAX function of the iteration t = 0, 1, …"""

    function: Callable[[Array], Numbers] = static()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"a Schedule needs a function of the iteration, not {self.function!r}")

    def first(self, problem: Problem, sampler: Traits) -> Array:
        return self.whole(jnp.array(0))

    def at(self, index: Array) -> Numbers:
        return self.function(index)


class NoDraws(Draws):
    """The rule for exact EM."""

    needs_draws = False

    def first(self, problem: Problem, sampler: Traits) -> int:
        return 0

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        return Size(iteration.draws)
