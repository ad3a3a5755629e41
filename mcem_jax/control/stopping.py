"""The published stopping rules."""

import jax.numpy as jnp
from jax import jacfwd
from jax.scipy.special import ndtri

from mcem_jax import checks
from mcem_jax.arrays import Array
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.node import static
from mcem_jax.parts.method import Iteration, Stop, stop_if
from mcem_jax.parts.sample import Sample, Stateless
from mcem_jax.status import Status


class Iterations(Stop):
    """Stop after a fixed number of iterations, with the status `completed`."""

    iterations: int
    needs_draws = False
    runs_on_host = True

    def __post_init__(self) -> None:
        checks.whole("iterations", self.iterations)

    def length(self) -> int:
        return self.iterations

    def check(self, iteration: Iteration, state: Stateless) -> tuple[Array, Stateless]:
        return stop_if(iteration.index + 1 >= self.iterations, Status.COMPLETED), state


class RelativeChange(Stop):
    """Stop when max |Δθ| / (size + `delta`) < `epsilon` holds `times` in a row.

    The size of a parameter is its own value (`relative_to="value"`), which a parameter near 0
    may never satisfy, or its standard error by Louis's formula (`relative_to="se"`).
    """

    epsilon: float = 0.005
    delta: float = 0.001
    times: int = 3
    relative_to: str = static(default="value")

    def __post_init__(self) -> None:
        checks.between("epsilon", self.epsilon)
        checks.between("delta", self.delta)
        checks.whole("times", self.times)
        checks.one_of("relative_to", self.relative_to, ("value", "se"))

    @property
    def needs_draws(self) -> bool:  # type: ignore[override]
        return self.relative_to == "se"

    needs_passes = needs_draws  # type: ignore[assignment]

    def init(self, problem: Problem, theta: Array) -> Array:
        return jnp.array(0)

    def check(self, iteration: Iteration, state: Array) -> tuple[Array, Array]:
        report = iteration.sample.problem.space.report
        size = new = report(iteration.new)
        if self.relative_to == "se":
            jacobian = jacfwd(report)(iteration.new)
            observed = iteration.information - iteration.score_moments[1]
            # An indefinite information gives NaN here, and the rule is then not met.
            size = jnp.sqrt(
                (jnp.linalg.solve(jnp.linalg.cholesky(observed), jacobian.T) ** 2).sum(0)
            )
        change = jnp.abs(new - report(iteration.old)) / (jnp.abs(size) + self.delta)
        run = jnp.where((change < self.epsilon).all(), state + 1, 0)
        return stop_if(run >= self.times), run


class GainBound(Stop):
    """Caffo, Jank and Jones: stop when the upper 1 - `gamma` bound on ΔQ is below `tolerance`."""

    tolerance: float = 0.001
    gamma: float = 0.05
    interrupts = True
    needs_passes = True

    def __post_init__(self) -> None:
        checks.between("tolerance", self.tolerance)
        checks.between("gamma", self.gamma, 0, 0.5)

    def check(self, iteration: Iteration, state: Stateless) -> tuple[Array, Stateless]:
        gain, error = iteration.gain
        return stop_if(gain + ndtri(1 - self.gamma) * error < self.tolerance), state


class LikelihoodChange(Stop):
    """Chan and Ledolter: stop when the change in log-likelihood is within `multiple` standard
    errors of 0, but not within the first `after` iterations."""

    multiple: float = 2.0
    after: int = 1
    needs_passes = True

    def __post_init__(self) -> None:
        checks.between("multiple", self.multiple)
        checks.whole("after", self.after)

    def init(self, problem: Problem, theta: Array) -> Array:
        return theta

    def check(self, iteration: Iteration, state: Array) -> tuple[Array, Array]:
        change, error = likelihood_change(iteration.sample, state)
        small = jnp.abs(change) <= self.multiple * error
        return stop_if(small & (iteration.index >= self.after)), iteration.old


def likelihood_change(sample: Sample, previous: Array) -> tuple[Array, Array]:
    """ℓ(θ) - ℓ(previous) = -log E[exp(ℓc(previous) - ℓc(θ))] from draws at θ, and its error."""
    density = sample.problem.log_density

    def sums(u: Latents, weights: Array) -> tuple[Array, Array]:
        ratios = jnp.exp((density(previous, u) - density(sample.theta, u)).astype(float))
        totals = sample.by_stream(jnp.where(weights > 0, weights * ratios, 0))
        return totals, sample.by_stream(weights)

    totals, weights = sample.total(sums)
    means = totals.sum(1) / weights.sum(1)
    variance = sample.error((totals / means[:, None])[None], weights)[1]
    return -jnp.log(means).sum(), jnp.sqrt(variance[0, 0])
