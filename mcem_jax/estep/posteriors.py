"""The posterior of a fit's effects from the E-step that made it, which needs no new program."""

from typing import Protocol, runtime_checkable

import numpy as np

from mcem_jax.estep.adaptive import e_step as adaptive
from mcem_jax.estep.choosing import Kind, kind_for
from mcem_jax.estep.clusters import e_step as clusters
from mcem_jax.estep.clusters.effects import ClusterEffects
from mcem_jax.estep.dense import e_step as dense
from mcem_jax.estep.dense.effects import DenseEffects
from mcem_jax.estep.formula.effects import FormulaEffects
from mcem_jax.estep.grouped.effects import DensityEffects
from mcem_jax.kernels.marginal.problem import MarginalProblem
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Clusters, Problem
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.model.space import Value
from mcem_jax.parts.method import Method
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto, Lattice


class Posterior(Protocol):
    """The posterior of all the effects at one θ. Effects are as users read them, by grouping."""

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Return their means and their standard deviations."""

    def draws(self, count: int) -> dict[str, Value]:
        """Return equally weighted draws on a first axis."""

    def log_weights(self) -> np.ndarray:
        """Return (units, draws), the importance weights of a sample of each independent unit."""


@runtime_checkable
class Scoring(Posterior, Protocol):
    """A posterior that can tell its independent clusters apart."""

    def scores(self, clusters: Clusters) -> np.ndarray:
        """Return (clusters, P), the score of each."""


def at(
    method: Method,
    problem: Problem,
    record: Record,
    theta: np.ndarray,
    key: np.ndarray,
    is_batch: bool,
) -> Posterior | None:
    """Return the posterior at θ for the fit in this record, or None if a sampler has to give it,
    as after chains or any other fallback."""
    if isinstance(problem, MarginalProblem):
        return problem.structure.posterior(problem, theta, key)
    if adaptive.suits(problem):
        return adaptive.AdaptiveEffects(problem, theta, key)
    if record["sampler"][0] == dense.NAME and isinstance(problem, RootedProblem):
        return DenseEffects(problem, theta, key)
    if record["chains"][0] or not isinstance(problem, GroupedProblem):
        return None
    if record["sampler"][0] == clusters.NAME:
        return ClusterEffects.of(problem, theta, key)
    last_draws = int(record["trace_draws"][-1])
    if problem.is_built_in and type(Auto().resolve(problem)) is Lattice:
        return FormulaEffects(problem, theta, key, last_draws)
    if kind_for(method, problem) is not Kind.GROUPED:
        return None
    sampler = method.sampler
    assert isinstance(sampler, Lattice)
    kept_its_sampler = record["sampler"][0] == Lattice.__name__
    kept_its_precision = record["float32"][0] == (sampler.precision == "float32")
    if not (kept_its_sampler and kept_its_precision):
        return None
    return DensityEffects(sampler, problem, theta, key, last_draws, is_batch)
