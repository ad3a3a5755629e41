"""All that the loop asks of the model and the data. Each can be a program."""

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, PyTree
from mcem_jax.inference import audit as audits
from mcem_jax.kernels import following, linear, louis
from mcem_jax.keys import as_key, derive
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Latents, Problem, Reporter
from mcem_jax.model.structure.locality import is_local
from mcem_jax.node import Node, static
from mcem_jax.parts.method import Method
from mcem_jax.parts.sample import Sample, Sampler

LAST_BLOCKS = 16, 64  # the least and most in the sample that gives an EM-type run its MCSE
_WITNESSED = 2, 16  # the least and most draws that the check sees
_WITNESSED_WORK = 2**15  # rows times draws, within those


class EStep(Node):
    """As much of a method as kernels depend on, so that methods with one sampler share them."""

    sampler: Sampler
    identity: str = static()
    follows: bool = static()  # the latents may follow θ

    @classmethod
    def of(cls, method: Method) -> "EStep":
        return cls(method.sampler, method._identity, method.update.reports)


def begin(e_step: EStep, problem: Problem, theta: Array, key: Array) -> PyTree:
    return e_step.sampler.init(problem.astype(e_step.sampler.precision), theta, as_key(key[::-1]))


def prepare(e_step: EStep, problem: Problem, theta: Array, state: PyTree) -> PyTree:
    """The sampler's state at a new θ: for most, the posterior's mode and curvature."""
    return e_step.sampler.prepare(problem.astype(e_step.sampler.precision), theta, state)


def sample(
    sampler: Sampler,
    problem: Problem,
    theta: Array,
    state: PyTree,
    key: Array,
    index: Array,
    draws: Array,
) -> Sample:
    key = derive(as_key(key), index)
    return Sample(problem.astype(sampler.precision), sampler, theta, state, key, draws)


def measure(
    e_step: EStep,
    problem: Problem,
    theta: Array,
    state: PyTree,
    key: Array,
    index: Array,
    draws: Array,
) -> tuple[tuple[louis.Moments, Array], PyTree]:
    """The sums of a `sample`, and the sampler's state after it."""
    drawn = sample(e_step.sampler, problem, theta, state, key, index, draws)
    return drawn.sums(), drawn.end


def last_moments(
    e_step: EStep, problem: Problem, theta: Array, state: PyTree, *rest: Array
) -> louis.Moments:
    """Of a `sample` whose latents stay still, as an EM step's do."""
    prepared = prepare(e_step, problem, theta, state)
    return louis.moments(sample(e_step.sampler, problem, theta, prepared, *rest), None)


def natural(reporter: Reporter, theta: Array) -> tuple[Array, Array]:
    return reporter.with_jacobian(theta)


def is_possible(problem: Problem, theta: Array) -> Array:
    return jnp.isfinite(problem.log_density(theta, problem.first_latents(theta))).all()


def audit(e_step: EStep, problem: Problem, theta: Array, state: PyTree) -> tuple[Array, ...]:
    """Whether float32 was too coarse, whether the density has a corner, and any exact `loglik`."""
    sampler, closed = e_step.sampler, problem.closed
    is_narrow = sampler.precision == "float32"
    u = sampler.position(problem.astype("float32"), state) if is_narrow else None
    geometry = sampler.geometry(state) if e_step.follows else None
    coarse = audits.rounding_matters(problem, theta, u) if u else False
    kinked = False if geometry is None else audits.is_kinked(problem, theta, geometry)
    loglik = closed.loglik(problem.space.named(theta), problem.data) if closed.loglik else jnp.nan
    return jnp.asarray(coarse), jnp.asarray(kinked), jnp.asarray(loglik, float)


def witnessed_draws(problem: Problem) -> int:
    least, most = _WITNESSED
    if problem.is_built_in:  # it has no branch of a user's that only some draws would reach
        return least
    return min(max(_WITNESSED_WORK // problem.work, least), most)


def witness(
    e_step: EStep,
    problem: Problem,
    theta: Array,
    state: PyTree,
    key: Array,
    quantiles: Array,
    direction: Array,
) -> tuple[Latents, Array, Array]:
    """A few posterior draws, and at each every unit's log-density and its slope along `direction`.

    They are in float64, by the formulas that `measure` uses, with the latents still. Weighted
    draws are picked at these `quantiles` of their weights, (units, draws).
    """
    sampler = e_step.sampler
    own, wide = problem.astype(sampler.precision), problem.astype("float64")
    u = sampler.last_draws(own, state)
    if u is not None:
        u = tuple(term[..., : quantiles.shape[1]] for term in u)
    else:
        block = sampler.draw(own, theta, state, as_key(key), jnp.array(0))[1]
        totals = jnp.cumsum(jnp.exp(block.log_weights - block.log_weights.max(1)[:, None]), 1)
        picks = (totals[:, None, :-1] < (quantiles * totals[:, -1:])[..., None]).sum(-1)
        u = tuple(jnp.take_along_axis(t, picks[None], 2, mode="promise_in_bounds") for t in block.u)
    u = tuple(term.astype(float) for term in u)
    geometry = sampler.geometry(state) if e_step.follows else None
    if isinstance(wide, GroupedProblem) and linear.applies(own, geometry):
        scores = linear.still_scores(wide, theta, u)
    elif is_local(wide):
        scores = following.derivatives(wide, theta, None, u, None)[0]
    else:
        values, slopes = jax.jvp(lambda theta: wide.log_density(theta, u), (theta,), (direction,))
        return u, values, slopes
    moving = (direction != 0)[:, None, None]
    slopes = jnp.tensordot(direction, jnp.where(moving, scores, 0), 1)
    return u, wide.log_density(theta, u), slopes
