"""Replacing the user's functions in a problem by their traces; see `tracing`."""

import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from mcem_jax.arrays import PyTree, Shapes
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.problems.grouped import Effect, GroupedProblem
from mcem_jax.model.problems.problem import JointProblem, Problem
from mcem_jax.model.space import Space
from mcem_jax.tracing import Traced

_PRECISIONS = ("float64", "float32")


def shapes_in(space: Space, dtype: str, *levels: int) -> Shapes:
    """The shapes of what `space.constrain` gives, for one level or for several."""
    shapes = {
        entry.name: jax.ShapeDtypeStruct(
            (*levels, *entry.support.shape), dtype if entry.support.continuous else "int64"
        )
        for entry in space.entries
    }
    return shapes[space.entries[0].name] if space.bare else shapes


def _key() -> Shapes:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def joint(problem: JointProblem) -> dict[str, Any]:
    """The fields to replace."""
    params, u = shapes_in(problem.space, "float64"), shapes_in(problem.terms[0].space, "float64")
    return {
        "log_joint": Traced(problem.log_joint, "log_joint", (params, u, shapes_of(problem.data))),
        "closed": _closed(problem, u),
    }


def row_arguments(problem: GroupedProblem, dtype: str) -> tuple[Shapes, Shapes, Shapes]:
    """The shapes of what `log_lik` receives."""
    kinds = {"f": dtype, "i": dtype.replace("float", "int")}
    row = {
        name: jax.ShapeDtypeStruct(rows.shape[2:], kinds[rows.dtype.kind])
        for name, rows in problem.rows.items()
    }
    u = {term.name: shapes_in(term.space, dtype) for term in problem.terms}
    return shapes_in(problem.space, dtype), u, row


def grouped(problem: Problem) -> dict[str, Any]:
    """The fields to replace."""
    assert isinstance(problem, GroupedProblem)
    examples = [row_arguments(problem, dtype) for dtype in _PRECISIONS]
    u = {term.name: shapes_in(term.space, "float64", term.levels) for term in problem.terms}
    pairs = zip(problem.terms, problem.priors, strict=True)
    log_lik = Traced(problem.log_lik, "log_lik", *examples)
    priors = tuple(_effect(problem.space, term.name, effect) for term, effect in pairs)
    # A constant that a density makes is float64, which JAX refuses to mix into a float32 loop.
    densities: list[Any] = [log_lik, *(prior.log_density for prior in priors)]
    fragile = not all(density.is_whole for density in densities)
    return {"log_lik": log_lik, "priors": priors, "closed": _closed(problem, u), "fragile": fragile}


def _effect(space: Space, name: str, effect: Effect) -> Effect:
    examples = [(shapes_in(space, kind), shapes_in(effect.space, kind)) for kind in _PRECISIONS]
    traced = copy.copy(effect)
    vars(traced).update(
        log_density=Traced(effect.log_density, f"the log_density of effect {name!r}", *examples),
        sample=effect.sample
        and Traced(effect.sample, f"the sample of effect {name!r}", (_key(), examples[0][0])),
    )
    return traced


def shapes_of(data: PyTree) -> Shapes:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), data)


def _closed(problem: Problem, u: Shapes) -> ClosedForms:
    closed = problem.closed
    if not closed.used_in_fitting:
        return ClosedForms()
    params, data, key = shapes_in(problem.space, "float64"), shapes_of(problem.data), _key()
    examples = {
        "posterior": (key, params, data),
        "statistics": (u, data),
        "expected_statistics": (params, data),
        "loglik": (params, data),
    }
    found: dict[str, Any] = {}
    for name, example in examples.items():
        if getattr(closed, name) is not None:
            found[name] = Traced(getattr(closed, name), name, example)
    if closed.maximize:
        source = (found.get("statistics") or found["expected_statistics"]).first
        means = source and jax.tree.map(lambda s: s.update(dtype=jnp.float64), source.shapes)
        found["maximize"] = Traced(closed.maximize, "maximize", (means, data))
    sweep = [Traced(f, "a conditional", (key, params, u, data)) for f in closed.conditionals]
    return replace(closed, **found, conditionals=tuple(sweep), simulate=None)
