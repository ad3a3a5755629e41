"""A sampler's E-step for one replicate, as functions for JAX to trace."""

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, PyTree
from mcem_jax.estep.base import Audit, EStep, Measured, Probe, Sampling
from mcem_jax.kernels import audit, following, louis
from mcem_jax.keys import as_key, derive
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.structure.locality import is_local
from mcem_jax.node import static
from mcem_jax.parts.sample import Sample, Sampler


class Sampled(EStep[PyTree]):
    """It holds only as much of a method as it needs, so methods with one sampler share programs.

    Attributes:
        identity: a digest of any code of the user's in the method.
        may_follow: whether the update lets the latents follow θ.
    """

    sampler: Sampler
    identity: str = static()
    may_follow: bool = static()
    is_for_one = True

    @property
    def traits(self) -> Sampler:
        return self.sampler

    @property
    def _typed(self) -> Problem:
        return self.problem.astype(self.sampler.precision)

    def init(self, theta: Array, key: Array) -> PyTree:
        return self.sampler.init(self._typed, theta, as_key(key[::-1]))

    def prepare(self, theta: Array, state: PyTree) -> PyTree:
        """Return the sampler's state at a new θ, which for most is the posterior's shape there."""
        return self.sampler.prepare(self._typed, theta, state)

    def sample(self, theta: Array, prepared: PyTree, sampling: Sampling) -> Sample:
        key = derive(as_key(sampling.key), sampling.iteration)
        return Sample(self._typed, self.sampler, theta, prepared, key, sampling.draws)

    def measure_prepared(self, theta: Array, prepared: PyTree, sampling: Sampling) -> Measured:
        sample = self.sample(theta, prepared, sampling)
        return Measured(*sample.sums(), self.sampler.carry_over(sample))

    def measure(self, theta: Array, state: PyTree, sampling: Sampling) -> Measured:
        return self.measure_prepared(theta, self.prepare(theta, state), sampling)

    def measure_still(self, theta: Array, state: PyTree, sampling: Sampling) -> louis.Moments:
        return louis.moments(self.sample(theta, self.prepare(theta, state), sampling), None)

    def audit(self, theta: Array, state: PyTree) -> Audit:
        problem, sampler, closed = self.problem, self.sampler, self.problem.closed
        u = sampler.position(self._typed, state) if sampler.precision == "float32" else None
        geometry = sampler.geometry(state) if self.may_follow else None
        is_too_coarse = audit.rounding_matters(problem, theta, u) if u else False
        is_kinked = False if geometry is None else audit.is_kinked(problem, theta, geometry)
        params = problem.space.named(theta)
        loglik = closed.loglik(params, problem.data) if closed.loglik else jnp.nan
        return Audit(jnp.asarray(is_too_coarse), jnp.asarray(is_kinked), jnp.asarray(loglik, float))

    def probe_at(
        self, theta: Array, state: PyTree, key: Array, quantiles: Array, direction: Array
    ) -> Probe:
        """Probe by the formulas that `measure` uses. Weighted draws are picked at these `quantiles`
        of their weights, which are (units, draws)."""
        wide = self.problem.astype("float64")
        u = self.sampler.last_draws(self._typed, state)
        if u is not None:
            u = tuple(term[..., : quantiles.shape[1]] for term in u)
        else:
            _, block = self.sampler.draw(self._typed, theta, state, as_key(key), jnp.array(0))
            totals = jnp.cumsum(jnp.exp(block.log_weights - block.log_weights.max(1)[:, None]), 1)
            picks = (totals[:, None, :-1] < (quantiles * totals[:, -1:])[..., None]).sum(-1)[None]
            u = tuple(jnp.take_along_axis(t, picks, 2, mode="promise_in_bounds") for t in block.u)
        u = tuple(term.astype(float) for term in u)
        if not is_local(wide):
            return Probe(u, *jax.jvp(lambda at: wide.log_density(at, u), (theta,), (direction,)))
        scores = following.derivatives(wide, theta, None, u, None)[0]
        is_moving = (direction != 0)[:, None, None]
        slopes = jnp.tensordot(direction, jnp.where(is_moving, scores, 0), 1)
        return Probe(u, wide.log_density(theta, u), slopes)
