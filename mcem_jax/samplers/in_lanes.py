"""The default sampler as `kernels.lanes` runs it."""

from mcem_jax.caution import Caution
from mcem_jax.kernels.lanes.streams import STREAMS
from mcem_jax.kernels.lattices import hermite
from mcem_jax.model.data.layout import round_up, row_values
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import keyword
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.common import FIRST_ORDER, Tunable
from mcem_jax.samplers.importance import Lattice
from mcem_jax.status import Status

_MOST_LATENTS = 4  # in a level; their matrices are written out
# Rows in a level, on average and at most. Longer ones would leave most lanes idle.
_LONGEST_MEAN, LONGEST_LEVEL = 512, 4096
# A row's work grows with the square of the parameters, and slowest for a linear predictor. With
# more, the general kernels are quicker: they differentiate a row only in what it reads.
_MOST_PARAMETERS, _MOST_LINEAR = 8, 17
_WIDEST_ROW = 64  # values; a row with long vectors fills the processor's own


class LatticeInLanes(Lattice):
    """A larger sample is here a finer lattice, whose error falls faster than that of more shifts.

    Attributes:
        steers: whether a quadrature rule takes the first steps.
    """

    steers: bool = keyword(default=True)
    refines = True

    @staticmethod
    def can_replace(sampler: Sampler, problem: Problem) -> bool:
        if not (type(sampler) is Lattice and sampler._any_kernel):
            return False
        if not isinstance(problem, GroupedProblem) or Caution.PLAIN in problem.caution:
            return False
        if problem.fragile and not problem.is_linear:  # see `sharpest`; it would soon give up
            return False
        padding = 0 if problem.held is None else int(problem.held.sum())
        most = _MOST_LINEAR if problem.is_linear else _MOST_PARAMETERS
        return (
            problem.closed.loglik is None
            and problem.space.size - padding <= most
            and row_values(problem.rows.values()) <= _WIDEST_ROW
            and problem.terms[0].space.size <= _MOST_LATENTS
            and problem.work <= _LONGEST_MEAN * round_up(problem.units, 0)
            and problem.longest_level <= LONGEST_LEVEL
        )

    @property
    def _name(self) -> str:
        return Lattice.__name__

    def streams(self, problem: Problem) -> int:
        return STREAMS

    def steering_nodes(self, problem: Problem) -> int:
        return len(hermite(problem.terms[0].space.size)[1]) if self.steers else 0

    def sharpest(self, problem: Problem) -> float:
        """Latents follow θ to second order only for a linear predictor."""
        return Tunable.sharpest(self, problem) if problem.is_linear else FIRST_ORDER

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        """The general kernels have what any other sharp posterior needs."""
        if status == Status.SHARP and not problem.is_linear:
            fields = {name: value for name, value in vars(self).items() if name != "steers"}
            general = Lattice(**fields).replace(_any_kernel=False)
            return general.fallback(problem, status) or general
        return None if status == Status.ROUGH else super().fallback(problem, status)
