"""What several samplers share."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mcem_jax import checks
from mcem_jax.model.grouped import GroupedProblem
from mcem_jax.model.problem import Latents, Problem
from mcem_jax.node import keyword
from mcem_jax.parts.sample import Block, Sampler
from mcem_jax.status import Status

_NUMERICAL_FAILURES = (Status.ROUNDING, Status.DIVERGED, Status.UNIDENTIFIED, Status.NON_FINITE)


def to_normal(uniforms: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def unweighted(problem: Problem, u: Latents) -> Block:
    return Block(u, jnp.zeros((problem.units, u[0].shape[-1]), problem.dtype))


class Tunable(Sampler):
    """A sampler that can work in either precision.

    `dtype=None` means float32 for a `Hierarchical` model, with a new start in float64 if
    rounding turns out to matter, and float64 for a `Model`.
    """

    dtype: str | None = keyword(default=None)
    _either: bool = keyword(default=False)

    def __post_init__(self) -> None:
        checks.one_of("dtype", self.dtype, (None, "float32", "float64"))

    @property
    def precision(self) -> str:
        return self.dtype or "float64"

    def resolve(self, problem: Problem) -> Sampler:
        if self.dtype is None and isinstance(problem, GroupedProblem) and not problem.fragile:
            return self.replace(dtype="float32", _either=True)
        return self

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        if self._either and status in _NUMERICAL_FAILURES:
            return self.replace(dtype="float64", _either=False)
        return None


class Following(Tunable):
    """A sampler with a geometry. With `follow`, Newton steps let the latents follow θ."""

    follow: bool = keyword(default=True)

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        if status == Status.KINKED:
            return self.replace(follow=False)
        return super().fallback(problem, status)
