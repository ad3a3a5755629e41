"""The quadratic that pooled moments make of the log-likelihood: its steps and its errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.core import louis
from mcem_jax.core.linalg import Spectrum, diagonal
from mcem_jax.fusion import stored
from mcem_jax.model.problem import Problem
from mcem_jax.updates.edges import LONGEST_STEP

_DAMPING = np.concatenate([[0.0], np.logspace(-8, 40, 145)])


class Quadratic:
    """The model in the coordinates that are `free`, with its eigenvalues made safely positive.

    Attributes:
        cov: the inverse of the information.
        noise: the Monte Carlo covariance of a full step.
        distance: the length of a full step, in standard errors.
        distance_noise: what Monte Carlo error alone would make it.
        wobble: the Monte Carlo error of each eigenvalue.
    """

    def __init__(self, problem: Problem, moments: louis.Moments, free: Array, move: bool) -> None:
        self.moments, self.bounded = moments, problem.space.edges.any(1)
        information, score = stored(moments.information), moments.score
        # Toward an edge the likelihood is nearly linear in the free coordinate; a floor under the
        # curvature keeps that coordinate's step moderate without damping the others.
        curvature = jnp.abs(diagonal(information))
        floor = jnp.where(self.bounded & move, jnp.maximum(jnp.abs(score) / 2 - curvature, 0), 0)
        identity = np.eye(len(score))
        matrix = jnp.where(free & free[:, None], information + floor * identity, identity)
        self.sizes = stored(
            jnp.where(free, jnp.maximum(curvature + floor, diagonal(moments.missing)), 1)
        )
        self.spectrum = Spectrum.of(matrix, self.sizes)
        self.basis = basis = stored(self.spectrum.basis * free[:, None])
        self.deviations = moments.batches - information
        self.wobble = _standard_error(((self.deviations @ basis) * basis).sum(1))
        magnitudes = jnp.abs(self.spectrum.values)
        self.null = magnitudes < (1e-11 if problem.dtype == "float64" else 2e-5)
        self.values = jnp.maximum(magnitudes, 2 * self.wobble)
        self.cov = cov = (basis * jnp.where(self.null, 0, 1 / self.values)) @ basis.T
        self.noise = cov @ moments.noise @ cov
        self.distance = jnp.sqrt(score @ cov @ score)
        self.distance_noise = jnp.sqrt(jnp.maximum((cov * moments.noise).sum(), 0))

    @property
    def definite(self) -> Array:
        """Whether the information is positive definite beyond its noise."""
        return ((self.spectrum.values > 3 * self.wobble) & ~self.null).all()

    @property
    def weakest(self) -> Array:
        """(P,): each coordinate's part in the direction of least curvature."""
        scale = jnp.sqrt(jnp.where(self.sizes > 0, self.sizes, 1))
        return jnp.abs(self.spectrum.basis[:, 0]) * scale

    def step(self, radius: Array) -> tuple[Array, Array, Array]:
        """The least damped step within the trust radius, its length, and whether it is whole."""
        pull = self.moments.score @ self.basis
        paths = jnp.where(self.null, 0, pull / (self.values + _DAMPING[:, None]))
        steps, lengths = paths @ self.basis.T, jnp.sqrt((paths**2).sum(1))
        allowed = (lengths <= radius) & (jnp.abs(steps * self.bounded).max(1) <= LONGEST_STEP)
        choice = jnp.where(allowed, np.arange(len(_DAMPING)), len(_DAMPING) - 1).min()
        return *stored((steps[choice], lengths[choice])), choice == 0

    def escape(self) -> tuple[Array, Array]:
        """Whether this may be a saddle, and a step off it along the direction of least curvature.

        At a saddle, as where two components of a mixture coincide, the score is 0 and more draws
        will not move it.
        """
        least, lowest, wobble = self.basis[:, 0], self.spectrum.values[0], self.wobble[0]
        hidden = (lowest < 3 * wobble) & (least @ self.moments.missing @ least > 0.2)
        stalled = (self.distance < jnp.maximum(0.2, 3 * self.distance_noise)) & ~self.null.any()
        uphill = jnp.where(self.moments.score @ least < 0, -1, 1)
        push = least * uphill * jax.lax.rsqrt(jnp.maximum(-lowest, 0.03))
        push /= jnp.maximum(jnp.abs(push * self.bounded).max(), 1)
        return stalled & (hidden | (lowest < -0.01 - 5 * wobble)), push

    def is_exact_over(self, step: Array) -> Array:
        """Whether a step is so short that the model's own error is lost in Monte Carlo error."""
        noise = self.distance_noise
        short = self.distance <= jnp.maximum(jnp.sqrt(jnp.maximum(noise, 1e-4)) / 2, 2.5 * noise)
        reach = jnp.maximum(0.02, 2.5 * jnp.sqrt(diagonal(self.noise)))
        return short & (jnp.abs(step * self.bounded) <= reach).all()

    def errors(self, jacobian: Array) -> tuple[Array, Array]:
        """The greatest MCSE of a reported parameter and of its standard error, both in SEs."""
        pull = jacobian @ self.cov
        variances = jnp.maximum((pull * jacobian).sum(1), 1e-300)
        mcse = jnp.sqrt(((pull @ self.moments.noise * pull).sum(1) / variances).max())
        se_noise = _standard_error(((pull @ self.deviations) * pull).sum(2)) / (2 * variances)
        return mcse, se_noise.max()

    def _informative(self, moments: louis.Moments) -> tuple[Array, Array, Array]:
        """Each parameter's variance over draws and its Monte Carlo variance, on the scale of the
        estimate, and whether the first is more than rounding."""
        cov = self.cov
        spread, noise = ((cov @ matrix * cov).sum(1) for matrix in (moments.missing, moments.noise))
        return spread, noise, spread > 1e-6 * diagonal(cov)

    def effective_draws(self, draws: Array) -> Array:
        """The independent draws that would give the least precise parameter the same MCSE."""
        spread, noise, counts = self._informative(self.moments)
        least = jnp.where(counts, spread / noise, jnp.inf).min()
        return jnp.where(jnp.isfinite(least), least, draws)

    def rhat(self, moments: louis.Moments, chains: int, length: Array) -> Array:
        """Gelman and Rubin's ratio for one sample's estimates of the worst parameter."""
        spread, noise, counts = self._informative(moments)
        within = jnp.maximum(spread - noise * chains, 1e-6 * spread)
        ratio = spread / within * (1 - 1 / jnp.maximum(length, 2))
        return jnp.sqrt(jnp.where(counts, ratio, 1).max())


def _standard_error(deviations: Array) -> Array:
    """Of a mean over batches, the first axis."""
    return jnp.sqrt((deviations**2).mean(0) / (louis.BATCHES - 1))
