"""The kernels that the loop calls, for replicates on a last axis."""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar, TypeVarTuple

import jax
import numpy as np

from mcem_jax.arrays import Array, PyTree
from mcem_jax.compiling import programs
from mcem_jax.compiling.programs import Effort
from mcem_jax.engine.iteration import kernels
from mcem_jax.engine.iteration.kernels import EStep
from mcem_jax.engine.lanes import auditing
from mcem_jax.engine.lanes.calling import Located, Programs
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.problem import Problem
from mcem_jax.samplers.common import Tunable

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
SEE_THE_DATA = kernels.begin, kernels.prepare, kernels.measure, kernels.audit, kernels.witness
_MAPPED, _FEW_MAPPED = 2**10, 8  # replicates in one call of a small kernel: of a batch, or not


class Kernels:
    """A `loop.Run`. The kernels that see the data have methods of the same names here. The small
    ones that see only θ are mapped over the replicates."""

    def __init__(self, programs: Programs) -> None:
        self.programs, self.is_batch = programs, programs.is_batch

    def __call__(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if kernel not in SEE_THE_DATA:
            return Mapped(self.is_batch)(kernel, *arguments)
        return getattr(self, kernel.__name__)(*arguments)

    def begin(self, e_step: EStep, problem: Problem, theta: Array, key: Array) -> Located:
        dim, count = problem.terms[0].space.size, theta.shape[-1]
        mode = np.full((dim, problem.units, count), problem.first_real)
        return Located(np.arange(count), mode, np.eye(dim)[..., None, None] + 0 * mode, 0 * mode)

    def prepare(self, e_step: EStep, problem: Problem, theta: Array, state: Located) -> Located:
        return state  # `measure` finds the modes, while it has a block's rows at hand

    def measure(
        self, e_step: EStep, problem: Problem, theta: Array, state: Located, *sample: Array
    ) -> tuple[tuple[Moments, Array], Located]:
        return self.programs.measure(theta, state, *sample)

    def audit(
        self, e_step: EStep, problem: Problem, theta: np.ndarray, state: Located
    ) -> tuple[Array, ...]:
        coarse = np.zeros(len(state.home), bool)
        if isinstance(e_step.sampler, Tunable) and e_step.sampler._either:  # else it has no remedy
            coarse = auditing.rounding_matters(self.programs, theta, state)
        return coarse, self.is_kinked(theta, state), np.full(len(coarse), np.nan)

    def witness(
        self, e_step: EStep, problem: Problem, theta: np.ndarray, state: Located, *rest: np.ndarray
    ) -> PyTree:
        return auditing.witness(self.programs, theta, state, *rest)

    def is_kinked(self, theta: np.ndarray, state: Located) -> np.ndarray:
        if not self.programs.may_have_corners:
            return np.zeros(len(state.home), bool)
        return auditing.is_kinked(self.programs, theta, state)


class Mapped:
    """A `loop.Run` for a small kernel, which runs for each replicate."""

    def __init__(self, is_batch: bool) -> None:
        self.width, self.effort = (_MAPPED, Effort.FULL) if is_batch else (_FEW_MAPPED, Effort.NONE)

    def __call__(self, kernel: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        count, parts = jax.tree.leaves(arguments)[-1].shape[-1], []
        for first in range(0, count, self.width):
            own = jax.tree.map(partial(_window, first, self.width), arguments)
            parts.append(programs.launch(_mapped(kernel), *own, effort=self.effort))
        parts = programs.fetch_soon(parts)
        return jax.tree.map(lambda *own: np.concatenate(own, -1)[..., :count], *parts)


def _window(first: int, width: int, leaf: np.ndarray) -> np.ndarray:
    """So many replicates from the `first`, or as many copies of the last as that takes."""
    own = leaf[..., first : first + width]
    whole = np.empty((*leaf.shape[:-1], width), leaf.dtype)
    whole[..., : own.shape[-1]], whole[..., own.shape[-1] :] = own, own[..., -1:]
    return whole


@cache
def _mapped(kernel: Callable[..., T]) -> Callable[..., T]:
    def over_replicates(*arguments: PyTree) -> T:
        return jax.vmap(kernel, -1, -1)(*arguments)

    over_replicates.__name__ = over_replicates.__qualname__ = f"each_{kernel.__qualname__}"
    return over_replicates
