"""The E-step of a normal response, which needs no draws; see `kernels.normal`."""

import math

from mcem_jax.caution import Caution
from mcem_jax.kernels.normal import problems
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.normal import NormalDensity
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.auto import Auto
from mcem_jax.status import Status


class NormalPosterior(Sampler):
    """It gives Newton steps their sums, and runs only on the host."""

    normalised = True
    refines = True
    _is_exact = True

    @staticmethod
    def suits(problem: Problem) -> bool:
        if not isinstance(problem, GroupedProblem) or Caution.PLAIN in problem.caution:
            return False
        return isinstance(problem.log_lik, NormalDensity) and problems.entries(problem) < math.inf

    def width(self, problem: Problem) -> int:
        return 1

    def least_blocks(self, problem: Problem) -> int:
        return 1

    @staticmethod
    def drawing(problem: Problem) -> Sampler:
        """The sampler that the model would have without it."""
        return Auto().resolve(problem)

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        """Cross-products lose a residual that is many orders of magnitude below the effects."""
        if status != Status.ROUNDING:
            return None
        drawing = self.drawing(problem)
        return drawing.fallback(problem, status) or drawing
