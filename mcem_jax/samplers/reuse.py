"""Samplers that use one sample, or one set of random numbers, across iterations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcem_jax import checks
from mcem_jax.arrays import Array, PyTree, choose
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import as_key, split
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts.sample import Sample, Sampler
from mcem_jax.samplers.auto import Classic
from mcem_jax.status import Status

_Keyed = tuple[PyTree, Array]  # the inner sampler's state, and the one key


class _State(NamedTuple):
    inner: PyTree
    theta: Array  # where the sample was drawn
    key: Array
    share: Array  # (units,): the effective share of its draws there
    reusing: Array
    age: Array


class _Wrapper(Sampler):
    inner: Sampler = Classic()
    needs_passes = True

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Sampler) or not self.inner.has_draws:
            name = type(self).__name__
            raise ValueError(f"{name} wraps a sampler that makes draws, not {self.inner!r}")

    @property
    def chains(self) -> bool:  # type: ignore[override]
        return self.inner.chains

    @property
    def unpadded(self) -> bool:  # type: ignore[override]
        return self.inner.unpadded

    @property
    def precision(self) -> str:
        return self.inner.precision

    def resolve(self, problem: Problem) -> Sampler:
        return self.replace(inner=self.inner.resolve(problem))

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        inner = self.inner.fallback(problem, status)
        return inner and self.replace(inner=inner)

    def width(self, problem: Problem) -> int:
        return self.inner.width(problem)

    def streams(self, problem: Problem) -> int:
        return self.inner.streams(problem)


class Frozen(_Wrapper):
    """The same random numbers in every iteration, which makes the EM map deterministic."""

    @property
    def weighted(self) -> bool:  # type: ignore[override]
        return self.inner.weighted

    def init(self, problem: Problem, theta: Array, key: Array) -> _Keyed:
        return self.inner.init(problem, theta, key), jax.random.key_data(split(key, 2)[1])

    def prepare(self, problem: Problem, theta: Array, state: _Keyed) -> _Keyed:
        return self.inner.prepare(problem, theta, state[0]), state[1]

    def warmup(self, state: _Keyed) -> Array | int:
        return self.inner.warmup(state[0])

    def sample_key(self, state: _Keyed, key: Array) -> Array:
        return as_key(state[1])

    def reuses(self, state: _Keyed) -> bool:
        return True

    def position(self, problem: Problem, state: _Keyed) -> Latents | None:
        return self.inner.position(problem, state[0])

    def draw(
        self, problem: Problem, theta: Array, state: _Keyed, key: Array, index: Array
    ) -> tuple[_Keyed, Block]:
        inner, block = self.inner.draw(problem, theta, state[0], key, index)
        return (inner, state[1]), block


class Reuse(_Wrapper):
    """Levine and Casella: draw afresh for `burn_in` iterations, then reweight the last sample.

    The draws are made again from their keys, so memory does not grow. A new sample is drawn when
    a unit's effective size falls below `refresh` times what it was, since weights on a distant
    sample would leave the estimate resting on a few draws.
    """

    burn_in: int = 15
    refresh: float = 0.5
    weighted = True

    def __post_init__(self) -> None:
        checks.whole("burn_in", self.burn_in, 0)
        checks.between("refresh", self.refresh, 0, 1)
        super().__post_init__()

    def init(self, problem: Problem, theta: Array, key: Array) -> _State:
        inner, share = self.inner.init(problem, theta, key), jnp.ones(problem.units)
        return _State(inner, theta, jax.random.key_data(key), share, jnp.array(False), jnp.array(0))

    def prepare(self, problem: Problem, theta: Array, state: _State) -> _State:
        fresh = state._replace(inner=self.inner.prepare(problem, theta, state.inner), theta=theta)
        return choose(state.reusing, state, fresh)

    def warmup(self, state: _State) -> Array | int:
        return self.inner.warmup(state.inner)

    def sample_key(self, state: _State, key: Array) -> Array:
        data = jnp.where(state.reusing, state.key, jax.random.key_data(key))
        return as_key(data)

    def reuses(self, state: _State) -> Array:
        return state.reusing

    def position(self, problem: Problem, state: _State) -> Latents | None:
        return self.inner.position(problem, state.inner)

    def draw(
        self, problem: Problem, theta: Array, state: _State, key: Array, index: Array
    ) -> tuple[_State, Block]:
        inner, (u, log_weights) = self.inner.draw(problem, state.theta, state.inner, key, index)
        change = problem.log_density(theta, u) - problem.log_density(state.theta, u)
        return state._replace(inner=inner), Block(u, log_weights + change)

    def carry_over(self, sample: Sample) -> _State:
        start, now = sample.start, sample.store.effective / sample.draws
        share = jnp.where(start.reusing, start.share, now)
        reusing = (start.age >= self.burn_in) & (now > self.refresh * share).all()
        inner = choose(reusing, start.inner, sample.end.inner)
        key = jax.random.key_data(sample.key)
        return _State(inner, start.theta, key, share, reusing, start.age + 1)
