"""Choosing a sampler from the structure of the model."""

from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.series import SeriesProblem
from mcem_jax.model.space import LARGEST_LATTICE, LARGEST_UNIT
from mcem_jax.model.structure.blocks import BlockProblem
from mcem_jax.node import static
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.antithetic import Antithetic
from mcem_jax.samplers.blocked import Blocked
from mcem_jax.samplers.enumerated import Enumerated
from mcem_jax.samplers.forward_backward import ForwardBackward
from mcem_jax.samplers.given import Exact, Gibbs
from mcem_jax.samplers.importance import Lattice, StudentImportance
from mcem_jax.samplers.joint import Hamiltonian
from mcem_jax.samplers.prior import PriorMetropolis, can_draw_priors
from mcem_jax.samplers.sitewise import MOST_VALUES, Sitewise, most_values

_SMALL_DESIGN = 320  # latents
_LATTICE_SCORES = 2**24  # numbers in the scores of one block, which a lattice cannot make smaller


def chain_for(problem: Problem) -> Blocked | Hamiltonian:
    """The Markov chain that suits a problem."""
    if not isinstance(problem, GroupedProblem | BlockProblem):
        return Hamiltonian()
    # With few levels a dense geometry is cheap, and sees how crossed effects trade off.
    small = problem.dimension <= _SMALL_DESIGN and problem.work <= 2**13
    return Hamiltonian() if len(problem.terms) > 1 and small else Blocked()


def _small_units(problem: Problem) -> bool:
    return len(problem.terms) == 1 and problem.terms[0].space.size <= LARGEST_LATTICE


def _for_reals(problem: Problem, chain: Sampler) -> Sampler:
    lattice, dim = Lattice(_rescue=chain), problem.terms[0].space.size
    if _small_units(problem):
        scores = lattice.width(problem) * round_up(problem.units, 0) * problem.space.size
        if dim <= 2 or scores <= _LATTICE_SCORES:
            return lattice
    by_level = len(problem.terms) == 1 and isinstance(problem, GroupedProblem | BlockProblem)
    return Antithetic(_rescue=chain) if by_level and dim <= LARGEST_UNIT else chain


def _has_integer_states(problem: Problem) -> bool:
    return isinstance(problem, SeriesProblem) and problem.has_integers


class Auto(Sampler):
    """The default method's sampler: importance sampling where units are small, else chains."""

    def resolve(self, problem: Problem) -> Sampler:
        chain, closed = chain_for(problem), problem.closed
        sampler: Sampler = chain
        if _has_integer_states(problem):
            sampler = ForwardBackward()
        elif problem.has_integers and Enumerated.suits(problem):
            sampler = Enumerated(_rescue=chain)
        elif not problem.has_integers:
            sampler = _for_reals(problem, chain)
        elif (
            len(problem.terms) == 1
            and not problem.has_reals
            and most_values(problem) <= MOST_VALUES
        ):
            sampler = Sitewise(
                Exact() if closed.posterior else Gibbs() if closed.conditionals else chain
            )
        elif closed.posterior or closed.conditionals:
            sampler = Exact() if closed.posterior else Gibbs()
        return sampler.resolve(problem)


class Classic(Sampler):
    """The sampler of the published methods: exact draws if the model has them, and otherwise

    - with `independent`, Student t importance sampling if units are small;
    - the model's Gibbs conditionals, or McCulloch's sampler if the effects of one grouping can be
      drawn, or a Metropolis-Hastings chain that needs only the density.
    """

    independent: bool = static(default=False)

    def resolve(self, problem: Problem) -> Sampler:
        sampler: Sampler
        if _has_integer_states(problem):
            sampler = ForwardBackward()
        elif problem.closed.posterior:
            sampler = Exact()
        elif self.independent and _small_units(problem) and not problem.has_integers:
            sampler = StudentImportance(follow=False)
        elif problem.closed.conditionals:
            sampler = Gibbs()
        elif len(problem.terms) == 1 and can_draw_priors(problem):
            sampler = PriorMetropolis()
        elif isinstance(problem, GroupedProblem):
            sampler = Blocked(follow=False)
        else:
            sampler = Hamiltonian(follow=False)
        return sampler.resolve(problem)
