"""The quadratic that pooled moments make of the log-likelihood: its steps and its errors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, Numbers, diagonal, namespace
from mcem_jax.fusion import stored
from mcem_jax.kernels.linalg import Spectrum
from mcem_jax.kernels.louis import Moments, batch_error
from mcem_jax.kernels.small import (
    dot,
    for_each,
    form,
    forms,
    product,
    times,
    trace_of_product,
    transposed,
)
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.structure.locality import MANY
from mcem_jax.newton.edges import LONGEST_STEP

_DAMPING = np.concatenate([[0.0], np.logspace(-8, 40, 145)])  # Levenberg's, in steps of 2.15
# Eigenvalues are of the information scaled to a unit diagonal.
_NULL = {"float64": 1e-11, "float32": 2e-5}  # below this an eigenvalue is rounding
_DEFINITE = 3.0  # Monte Carlo SDs by which an eigenvalue must pass 0
_SADDLE, _SADDLE_SDS = 0.01, 5.0  # how negative one must be to call for a step off it
_HIDING = 0.2  # so much missing information along a flat direction may hide a saddle
_STALLED = 0.2  # a Newton step of fewer standard errors has come to rest
_LEAST_CURVATURE = 0.03  # that a step off a saddle assumes
_SHORT = 0.02  # a step in a bounded coordinate over which the curvature does not change
_NOISE_SDS = 2.5  # a step this long could be noise alone
_FEW_SLOPES = 64  # of all the replicates together, for which NumPy's time is that of its calls
_ROUNDING = 1e-6  # a share of a variance that is not Monte Carlo variation


class Quadratic:
    """The model in the coordinates that are `free`, with its eigenvalues made safely positive.

    Attributes:
        cov: the inverse of the information.
        distance: the length of a full step, in standard errors.
        distance_noise: what Monte Carlo error alone would make it.
        value_noise: the Monte Carlo error of each eigenvalue.
    """

    def __init__(self, problem: Problem, moments: Moments, free: Array, moving: Array) -> None:
        self.xp = xp = namespace(moments.score)
        self.moments, self.bounded = moments, for_each(problem.space.is_bounded, free)
        self.units = round_up(problem.units, 0)
        information, score = stored(moments.information), moments.score
        identity = for_each(np.eye(len(free)), free)
        # Toward an edge the likelihood is nearly linear in the free coordinate; a floor under the
        # curvature keeps that coordinate's step moderate without damping the others.
        curvature = xp.abs(diagonal(information))
        floor = xp.maximum(xp.abs(score) / LONGEST_STEP - curvature, 0) * (self.bounded & moving)
        matrix = xp.where(free & free[:, None], information + floor * identity, identity)
        sizes = xp.maximum(curvature + floor, diagonal(moments.missing))
        self.sizes = stored(xp.where(free, sizes, 1))
        self.spectrum = Spectrum.of(matrix, self.sizes)
        self.basis = basis = stored(self.spectrum.basis * free[:, None])
        self.slopes = times(transposed(basis), score)
        self.deviations = moments.batches - information
        self.value_noise = batch_error(forms(self.deviations, transposed(basis)))
        self.null = xp.abs(self.spectrum.values) < _NULL[problem.dtype]
        self.values = xp.maximum(xp.abs(self.spectrum.values), 2 * self.value_noise)
        self.cov = cov = product(basis * xp.where(self.null, 0, 1 / self.values), transposed(basis))
        self.distance = xp.sqrt(xp.maximum(form(cov, score), 0))
        self.distance_noise = xp.sqrt(xp.maximum(trace_of_product(cov, moments.noise), 0))

    @cached_property
    def noise(self) -> Array:
        """The Monte Carlo covariance of a full step."""
        return product(product(self.cov, self.moments.noise), self.cov)

    @cached_property
    def definite(self) -> Array:
        """Whether the information is positive definite beyond its noise."""
        return ((self.spectrum.values > _DEFINITE * self.value_noise) & ~self.null).all(0)

    def step(self, radius: Array) -> tuple[Array, Array, Array]:
        """The least damped step within the trust radius, its length, and whether it is whole."""
        xp = self.xp
        slopes, values = xp.where(self.null, 0, self.slopes), xp.where(self.null, 1, self.values)
        steps = _Steps(self.basis, slopes, values, self.bounded, radius)
        # Trying every damping takes fewer operations, and bisection takes less arithmetic.
        tries_all = xp is not np or slopes.size <= _FEW_SLOPES
        damping = steps.least_damping() if tries_all else steps.bisected_damping()
        return *stored(steps.damped(damping)), damping == 0

    def escape(self) -> tuple[Array, Array]:
        """Whether this may be a saddle, and a step off it along the directions of least curvature.

        At a saddle, as where two components of a mixture coincide, the score is 0 and more draws
        will not move it.
        """
        xp, least, values, slopes = self.xp, self.basis[:, 0], self.spectrum.values, self.slopes
        lowest, noise = values[0], self.value_noise[0]
        hidden = (lowest < _DEFINITE * noise) & (form(self.moments.missing, least) > _HIDING)
        negative = values < -_SADDLE - _SADDLE_SDS * self.value_noise
        lengths = 1 / xp.sqrt(xp.maximum(-values, _LEAST_CURVATURE))
        stalled = self.distance < xp.maximum(_STALLED, _DEFINITE * self.distance_noise)
        shares = for_each(1.0 * (np.arange(len(values)) == 0), values)
        if len(values) > MANY:
            # Loadings that all start at 0 have as many standard errors to go as the root of the
            # units, in a direction for each factor, and need not wait for the other parameters.
            stalled |= negative[0] & (xp.abs(slopes[0]) * lengths[0] < _STALLED)
            shares = xp.where(negative, values / lowest * self.units**0.5, shares)
        step = times(self.basis, xp.where(slopes < 0, -1, 1) * shares * lengths)
        step = step / xp.maximum(xp.abs(step * self.bounded).max(0), 1)
        return stalled & ((hidden & ~self.null.any(0)) | negative[0]), step

    def is_exact_over(self, step: Array) -> Array:
        """Whether a step is so short that the model's own error is lost in Monte Carlo error.

        A step of d standard errors leaves about d² / 4 undone.
        """
        xp, noise = self.xp, self.distance_noise
        limit = xp.maximum(xp.sqrt(xp.maximum(noise, 1e-4)) / 2, _NOISE_SDS * noise)
        reach = xp.maximum(_SHORT, _NOISE_SDS * xp.sqrt(xp.abs(diagonal(self.noise))))
        return (self.distance <= limit) & (xp.abs(step * self.bounded) <= reach).all(0)

    def errors(self, jacobian: Array) -> tuple[Array, Array]:
        """The greatest MCSE of a reported parameter and of its standard error, both in SEs."""
        xp, pull = self.xp, product(jacobian, self.cov)
        variances = xp.maximum((pull * jacobian).sum(1), 1e-300)
        mcse = xp.sqrt((forms(self.moments.noise, pull) / variances).max(0))
        return mcse, (batch_error(forms(self.deviations, pull)) / (2 * variances)).max(0)

    def _informative(self, moments: Moments) -> tuple[Array, Array, Array]:
        """Each parameter's variance over draws and its Monte Carlo variance, on the scale of the
        estimate, and whether the first is more than rounding."""
        spread, noise = forms(moments.missing, self.cov), forms(moments.noise, self.cov)
        return spread, noise, spread > _ROUNDING * diagonal(self.cov)

    def effective_draws(self, draws: Array) -> Array:
        """The independent draws that would give the least precise parameter the same MCSE."""
        spread, noise, counts = self._informative(self.moments)
        least = self.xp.where(counts, spread / noise, np.inf).min(0)
        return self.xp.where(self.xp.isfinite(least), least, draws)

    def rhat(self, moments: Moments, chains: int, length: Array) -> Array:
        """Gelman and Rubin's ratio for one sample's estimates of the worst parameter."""
        xp, (spread, noise, counts) = self.xp, self._informative(moments)
        within = xp.maximum(spread - noise * chains, _ROUNDING * spread)
        ratio = spread / within * (1 - 1 / xp.maximum(length, 2))
        return xp.sqrt(xp.where(counts, ratio, 1).max(0))


class _Steps(NamedTuple):
    """Levenberg's, in the basis of eigenvectors."""

    basis: Array
    slopes: Array
    values: Array
    bounded: Array
    radius: Array

    def damped(self, damping: Numbers) -> tuple[Array, Array]:
        """A step and its length."""
        path = self.slopes / (self.values + damping)
        return times(self.basis, path), namespace(path).sqrt(dot(path, path))

    def allows(self, step: Array, length: Array) -> Array:
        longest = namespace(step).abs(step * self.bounded).max(0)
        return (length <= self.radius) & (longest <= LONGEST_STEP)

    def least_damping(self) -> Array:
        """Return the least of the dampings that is allowed, by trying them all."""
        xp, dampings = namespace(self.slopes), for_each(_DAMPING, self.slopes)
        paths = self.slopes[:, None] / (self.values[:, None] + dampings)
        each = self._replace(bounded=self.bounded[:, None])
        allowed = each.allows(product(self.basis, paths), xp.sqrt(dot(paths, paths)))
        return xp.where(allowed, dampings, _DAMPING[-1]).min(0)

    def bisected_damping(self) -> np.ndarray:
        """Return the same by bisection, in NumPy. Most replicates need no damping."""
        damping = np.zeros(self.radius.shape)
        rest = np.flatnonzero(~self.allows(*self.damped(0.0)))
        if not len(rest):
            return damping
        own = _Steps._make(part if part is self.bounded else part.take(rest, -1) for part in self)
        too_little, enough = 0 * rest, 0 * rest + len(_DAMPING) - 1
        while (enough - too_little > 1).any():
            middle = (too_little + enough + 1) // 2
            allowed = own.allows(*own.damped(_DAMPING[middle]))
            too_little, enough = np.where(allowed, (too_little, middle), (middle, enough))
        damping[rest] = _DAMPING[enough]
        return damping
