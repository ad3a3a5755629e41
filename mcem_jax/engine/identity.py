"""What the users' own code in a method computes now, so that no stale program stands in for it."""

import secrets
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.keys import as_key
from mcem_jax.model.problems.problem import Problem
from mcem_jax.node import Node
from mcem_jax.parts.method import Iteration, Method, Step
from mcem_jax.parts.report import Report
from mcem_jax.parts.sample import Sample
from mcem_jax.tracing import Program, Traced


def parts(part: Node) -> Iterator[Node]:
    """A part and all those inside it."""
    yield part
    for value in vars(part).values():
        if isinstance(value, Node):
            yield from parts(value)


def is_users_class(part: Node) -> bool:
    return not type(part).__module__.startswith("mcem_jax.")


def has_users_code(part: Node) -> bool:
    def is_code(value: object) -> bool:
        if isinstance(value, tuple):
            return any(map(is_code, value))
        return callable(value) and not isinstance(value, Traced)

    return any(is_users_class(p) or any(map(is_code, vars(p).values())) for p in parts(part))


def reads_only_sums(method: Method) -> bool:
    """Return whether the update and the rules need only a sample's sums, in either library."""
    rules = (method.update, method.draws, method.stop)
    return all(part.runs_on_host and not has_users_code(part) for part in rules)


def identified(method: Method, problem: Problem) -> Method:
    """The resolved method, marked with a digest of the users' code in it."""
    if not has_users_code(method):
        return method
    arguments = method, problem, np.zeros(problem.space.size), np.zeros(2, np.uint32)
    try:
        digest = Program(_call_users_code, arguments).digest
    except Exception:  # a fault of its own comes again in the fit; else it shares no program
        digest = secrets.token_hex()
    return method.replace(_identity=digest)


class _SampleOnDemand(Sample):
    @cached_property
    def store(self) -> Any:  # type: ignore[override]
        return vars(self.keep())["store"]


def _call_users_code(method: Method, problem: Problem, theta: Array, key: Array) -> object:
    """One iteration, with the package's own parts left out as far as they can be."""
    sampler, update, index = method.sampler, method.update, jnp.array(0)
    problem = problem.astype(sampler.precision)
    state = sampler.init(problem, theta, as_key(key))
    draws = jnp.asarray(method.draws.first(problem, sampler))
    own_sampler = has_users_code(sampler)
    if own_sampler:
        state = sampler.prepare(problem, theta, state)
    sample = _SampleOnDemand(problem, sampler, theta, state, as_key(key), draws)
    results: list[object] = [sampler.carry_over(sample.keep()) if own_sampler else None]
    step = Step(
        theta,
        (),
        report=Report.blank(theta, problem.space.bounds.shape[1]) if update.reports else None,
    )
    if has_users_code(update):
        step = update.step(sample, update.init(problem, theta), index)
    iteration = Iteration(index, sample, step)
    if has_users_code(method.draws):
        results.append(method.draws.next(iteration, method.draws.init(problem, theta)))
    if has_users_code(method.stop):
        results.append(method.stop.check(iteration, method.stop.init(problem, theta)))
    return draws, step, results
