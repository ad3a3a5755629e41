"""The published rules that set the sample size from the Monte Carlo error."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, ndtri

from mcem_jax import checks
from mcem_jax.arrays import Array
from mcem_jax.control.stopping import likelihood_change
from mcem_jax.kernels.linalg import safe_inverse
from mcem_jax.keys import derive
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.parts import q_function
from mcem_jax.parts.method import Draws, Iteration, Size
from mcem_jax.parts.sample import Sample, Stateless
from mcem_jax.parts.traits import Traits


class _Growing(Draws):
    start: int = 100
    alpha: float = 0.25
    k: float = 3.0
    needs_passes = True

    def __post_init__(self) -> None:
        checks.whole("the first number of draws", self.start, 2)
        checks.between("alpha", self.alpha, 0, 0.5)
        checks.between("k", self.k)

    def first(self, problem: Problem, sampler: Traits) -> int:
        return self.start

    def _grown(self, draws: Array) -> Array:
        return draws + jnp.ceil(draws / self.k).astype(int)


class BoothHobert(_Growing):
    """m grows by m/`k` if the old estimate lies in the new one's 1 - `alpha` ellipsoid."""

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        # The update's covariance is A⁻¹BA⁻¹, so its inverse applied to the step is A B⁻¹ A.
        pull = iteration.information @ (iteration.new - iteration.old)
        statistic = pull @ safe_inverse(iteration.score_moments[0]) @ pull
        swamped = gammainc(len(pull) / 2, statistic / 2) < 1 - self.alpha
        return Size(jnp.where(swamped, self._grown(iteration.draws), iteration.draws))


class LevineCasella(_Growing):
    """m grows by m/`k` if the score at the old estimate lies in the 1 - `alpha` interval about the
    score at the new one, for every parameter."""

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        sample = iteration.sample
        old = q_function.value_and_gradient(sample, iteration.old)[1]
        new, error = subsampled_score(sample, iteration.new)
        swamped = (jnp.abs(old - new) <= ndtri(1 - self.alpha / 2) * error).all()
        return Size(jnp.where(swamped, self._grown(iteration.draws), iteration.draws))


def subsampled_score(sample: Sample, theta: Array) -> tuple[Array, Array]:
    """∇Qₘ, and its standard error from a subsample of nearly independent draws.

    Along a chain the k-th gap is 1 + Poisson(√k). Independent draws are all used.
    """

    def visit(carry: Any, u: Latents, weights: Array, index: Array) -> Any:
        due, taken, total, sums = carry
        scores = jnp.where(weights > 0, q_function.scores(sample, theta, u), 0).astype(float)
        take = index == due
        chosen = weights * take
        moments = [chosen, chosen**2, chosen * scores, chosen**2 * scores, (chosen * scores) ** 2]
        sums = [old + new.sum(-1) for old, new in zip(sums, moments, strict=True)]
        gap = 1
        if sample.sampler.chains:
            key = derive(derive(sample.key, 2**31), taken)
            gap += jax.random.poisson(key, jnp.sqrt(taken + 1.0))  # type: ignore[assignment]
        return due + take * gap, taken + take, total + (weights * scores).sum((1, 2)), sums

    units, each = jnp.zeros(sample.problem.units), jnp.zeros((len(theta), sample.problem.units))
    first = (jnp.array(0), jnp.array(0), jnp.zeros_like(theta), [units, units, each, each, each])
    _, _, total, (weight, square, mean, cross, second) = sample.fold(visit, first)
    mean /= weight
    return total, jnp.sqrt(((second - 2 * mean * cross + mean**2 * square) / weight**2).sum(1))


class AscentBased(_Growing):
    """Caffo, Jank and Jones: append m/`k` draws until ΔQ is above 0 with confidence 1 - `alpha`.

    The next iteration starts with enough draws to see the same gain with power 1 - `beta`.
    """

    beta: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.between("beta", self.beta, 0, 0.5)

    def next(self, iteration: Iteration, state: Stateless) -> Size:
        (gain, error), draws = iteration.gain, iteration.draws
        z_alpha, z_beta = ndtri(1 - self.alpha), ndtri(1 - self.beta)
        ascends = (gain - z_alpha * error > 0) | (error == 0)
        wanted = jnp.where(gain > 0, draws * (error * (z_alpha + z_beta) / gain) ** 2, 0)
        start = jnp.maximum(draws, jnp.ceil(wanted).astype(int))
        return Size(jnp.where(ascends, start, self._grown(draws)), repeat=~ascends)


class Pilot(Draws):
    """Chan and Ledolter: a pilot run with `start` draws picks the size of the main run.

    Near the maximum the standard error s of the change in log-likelihood falls as 1/m. It is
    pooled over the last 10 of the pilot's `iterations`, and m is scaled to bring it to `target`.
    """

    start: int = 500
    iterations: int = 50
    target: float = 2e-4
    needs_passes = True

    def __post_init__(self) -> None:
        checks.whole("the pilot's draws", self.start, 2)
        checks.whole("the pilot's iterations", self.iterations, 11)
        checks.between("target", self.target)

    def init(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        return theta, jnp.zeros(())

    def first(self, problem: Problem, sampler: Traits) -> int:
        return self.start

    def next(self, iteration: Iteration, state: tuple[Array, Array]) -> Size:
        previous, variance = state
        left = self.iterations - 1 - iteration.index
        error = likelihood_change(iteration.sample, previous)[1]
        variance += jnp.where(left < 10, error**2 / 10, 0)
        scaled = jnp.ceil(self.start * jnp.clip(jnp.sqrt(variance) / self.target, 1, 1e9))
        draws = jnp.where(left == 0, scaled.astype(int), iteration.draws)
        return Size(draws, (iteration.old, variance))
