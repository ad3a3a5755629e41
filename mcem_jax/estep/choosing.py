"""Which E-step serves a method on a stack of problems."""

from enum import Enum, auto

from mcem_jax.arrays import to_last
from mcem_jax.caution import Caution
from mcem_jax.control import Fixed, Iterations, Precision, ToPrecision
from mcem_jax.estep import lattice, marginal, normal
from mcem_jax.estep.adaptive import e_step as adaptive
from mcem_jax.estep.base import EStep, Setting
from mcem_jax.estep.clusters import e_step as clusters
from mcem_jax.estep.dense import e_step as dense
from mcem_jax.estep.formula.e_step import FormulaEStep
from mcem_jax.estep.grouped import e_step as grouped
from mcem_jax.estep.sampled import compiled
from mcem_jax.kernels.marginal.problem import MarginalProblem
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.normal import NormalDensity
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.parts.method import Method
from mcem_jax.samplers.common import Tunable
from mcem_jax.samplers.importance import Lattice
from mcem_jax.updates import Newton

# A fixed sample of so many blocks is one finer lattice. For a larger one the sampler's own E-step
# does as well, and keeps the user's choice of many shifts.
_SMALL_SAMPLES = range(1, 9)


class Kind(Enum):
    NORMAL = auto()  # a formula with a normal response: exact sums, and no draws
    MARGINAL = auto()  # the same, if its effects or its residuals are correlated
    FORMULA = auto()  # any other formula with a built-in family and one grouping
    CLUSTERS = auto()  # one with nested or crossed groupings
    DENSE = auto()  # one with a kinship, a field or a smooth
    ADAPTIVE = auto()  # dosing records, or a density that has no derivatives
    GROUPED = auto()  # a small density with one grouping
    SAMPLED = auto()  # any model, by the method's own sampler


def is_default(method: Method) -> bool:
    """Return whether a method has the default's update and rules, with any tolerance."""
    update = method.update
    moves = type(update) is Newton and update.move
    return moves and type(method.draws) is ToPrecision and type(method.stop) is Precision


def can_do_without_chains(method: Method, problem: Problem) -> bool:
    """Return whether the E-step for clusters, or the dense one, gives all that a method asks."""
    assert method.max_draws is not None
    e_step = dense if isinstance(problem, RootedProblem) else clusters
    return is_default(method) and method.max_draws >= e_step.WIDTH and e_step.suits(problem)


def kind_for(method: Method, problem: Problem) -> Kind:
    """Return the kind of E-step for a resolved method."""
    if isinstance(problem, MarginalProblem):
        return Kind.MARGINAL
    if adaptive.suits(problem):
        return Kind.ADAPTIVE
    if isinstance(method.sampler, Tunable) and method.sampler._only_if_needed:
        if isinstance(problem, RootedProblem):
            return Kind.DENSE
        assert isinstance(problem, GroupedProblem)
        return Kind.NORMAL if isinstance(problem.log_lik, NormalDensity) else Kind.CLUSTERS
    if not (isinstance(problem, GroupedProblem) and _may_refine_lattices(method, problem)):
        return Kind.SAMPLED
    if problem.is_built_in:
        return Kind.FORMULA
    return Kind.GROUPED if grouped.suits(problem) else Kind.SAMPLED


def _may_refine_lattices(method: Method, problem: Problem) -> bool:
    """Return whether an `OnLattices` E-step gives all that the method asks of its sampler."""
    sampler, draws = method.sampler, method.draws
    if not (type(sampler) is Lattice and sampler._may_refine and type(method.update) is Newton):
        return False
    if Caution.PLAIN in problem.caution or problem.closed.loglik is not None:
        return False
    assert method.max_draws is not None
    width = lattice.STREAMS * sampler.points(problem)
    is_small = type(draws) is Fixed and draws.draws in [n * width for n in _SMALL_SAMPLES]
    has_known_parts = is_default(method) or (is_small and type(method.stop) is Iterations)
    return has_known_parts and method.max_draws >= width


def on_the_host(kind: Kind, method: Method, problems: Problem, setting: Setting) -> EStep:
    """Return the E-step for a loop in NumPy. A sampler's takes one problem at a time."""
    if kind is Kind.SAMPLED:
        return compiled.Compiled.of(method, problems, setting)
    if kind is Kind.ADAPTIVE:
        return adaptive.AdaptiveEStep.of(problems, setting)
    if isinstance(problems, RootedProblem):
        return dense.DenseEStep.of(method.sampler, problems, setting)
    if isinstance(problems, MarginalProblem):
        return marginal.MarginalEStep.of(problems, setting)
    assert isinstance(problems, GroupedProblem)
    if kind is Kind.NORMAL:
        return normal.NormalEStep.of(method.sampler, problems, setting)
    if kind is Kind.CLUSTERS:
        return clusters.ClusterEStep.of(method.sampler, problems, setting)
    assert isinstance(method.sampler, Lattice)
    make = FormulaEStep.of if kind is Kind.FORMULA else grouped.InLanes.of
    return make(method.sampler, problems, setting)


def can_be_traced(kind: Kind, problems: Problem) -> bool:
    """A normal response's iterations read only a few cross-products, and no device would speed
    them. A program for clusters holds the groups as constants. The dense and the adaptive E-steps
    are NumPy."""
    if kind is Kind.CLUSTERS:
        assert isinstance(problems, GroupedProblem)
        return problems.share_their_groups
    return kind not in (Kind.NORMAL, Kind.MARGINAL, Kind.DENSE, Kind.ADAPTIVE)


def values_in_a_row(method: Method, problem: Problem) -> int:
    """Return at how many points an E-step evaluates each row at once."""
    if kind_for(method, problem) is Kind.CLUSTERS:
        assert isinstance(problem, GroupedProblem)
        return clusters.values_in_a_row(problem)
    return method.sampler.width(problem)


def traced(kind: Kind, method: Method, problems: Problem) -> EStep:
    """Return the E-step for rounds that are traced, if it `can_be_traced`."""
    if kind is Kind.SAMPLED:
        return compiled.traced(method, to_last(problems))
    assert isinstance(problems, GroupedProblem)
    if kind is Kind.CLUSTERS:
        return clusters.InATrace.of(method.sampler, problems)
    assert isinstance(method.sampler, Lattice)
    if kind is Kind.FORMULA:
        return FormulaEStep.of(method.sampler, problems, Setting(), traced=True)
    return grouped.InWholeArrays.of(method.sampler, problems)


def held_on_the_host(kind: Kind, problem: Problem) -> int:
    """Return how many replicates like this one a loop in NumPy should take at once."""
    if isinstance(problem, MarginalProblem):
        return marginal.held(problem)
    if kind is Kind.DENSE:
        return dense.HELD
    if kind is Kind.ADAPTIVE:
        return adaptive.HELD
    assert isinstance(problem, GroupedProblem)
    if kind is Kind.CLUSTERS:
        return clusters.held(problem)
    return normal.held(problem) if kind is Kind.NORMAL else lattice.held(problem)
