"""Normalised log-densities, elementwise, written to be fast and stable under autodiff.

Each works in the precision of its floating-point arguments.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from jax.typing import ArrayLike

from mcem_jax.arrays import Array

__all__ = [
    "bernoulli_logit",
    "beta",
    "binomial_cloglog",
    "binomial_logit",
    "binomial_probit",
    "exponential",
    "gamma",
    "lognormal",
    "multivariate_normal",
    "negative_binomial_log",
    "normal",
    "ordered_logit",
    "poisson_log",
    "softplus",
    "student_t",
]

LARGEST_EXPONENT = 60  # its exp, times any count, is finite in float32
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def _floats(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*values, float)
    if floats := [v for v in values if jnp.issubdtype(jnp.result_type(v), jnp.floating)]:
        dtype = jnp.result_type(*floats)
    return [jnp.asarray(value, dtype) for value in values]


@jax.custom_jvp
def _sigmoid(x: Array) -> Array:
    small = jnp.exp(-jnp.abs(x))  # as in `_softplus`, so that the two share it
    return jnp.where(x > 0, 1, small) / (1 + small)


@_sigmoid.defjvp
def _sigmoid_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _sigmoid(*primals)
    return value, tangents[0] * (value * (1 - value))


def _log_ratio(degree: int) -> list[float]:
    """Coefficients in 2e - 1, highest first, that interpolate log(1 + e) / e at Chebyshev nodes."""
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return np.linalg.solve(np.vander(nodes), np.log1p((nodes + 1) / 2) * 2 / (nodes + 1)).tolist()


@jax.custom_jvp
@jax.jit  # so that its many small operations are traced once
def _softplus(x: Array) -> Array:
    # A polynomial for log(1 + e) / e on [0, 1] vectorises, where XLA's log1p does not.
    small = jnp.exp(-jnp.abs(x))
    centered, series = 2 * small - 1, 0.0
    for coefficient in _log_ratio(19 if x.dtype == jnp.float64 else 8):
        series = series * centered + coefficient  # type: ignore[assignment]
    return jnp.maximum(x, 0) + small * series


@_softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _softplus(*primals), tangents[0] * _sigmoid(*primals)


def softplus(x: ArrayLike) -> Array:
    """log(1 + exp(x)), with derivatives much cheaper than those of `jax.nn.softplus`."""
    return _softplus(*_floats(x))


def normal(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    """Normal with a mean and a standard deviation."""
    x, mean, sd = _floats(x, mean, sd)
    z = (x - mean) * (1 / sd)
    return -0.5 * z * z - (jnp.log(sd) + _HALF_LOG_TWO_PI)


def lognormal(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    """The density of x where log x is normal with this mean and standard deviation."""
    log_x = jnp.log(_floats(x, mean, sd)[0])
    return normal(log_x, mean, sd) - log_x


def student_t(x: ArrayLike, df: ArrayLike, center: ArrayLike, scale: ArrayLike) -> Array:
    """Student's t with `df` degrees of freedom, shifted and scaled."""
    x, df, center, scale = _floats(x, df, center, scale)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df * math.pi * scale**2)
    return constant - (df + 1) / 2 * jnp.log1p(((x - center) / scale) ** 2 / df)


def multivariate_normal(x: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> Array:
    """Normal in k dimensions, the last axis of `x`, with one k by k covariance matrix."""
    x, mean, cov = _floats(x, mean, cov)
    root = jnp.linalg.cholesky(cov)
    whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    z = jnp.sum(whiten * (x - mean)[..., None, :], axis=-1)
    return -0.5 * jnp.sum(z * z, axis=-1) - jnp.sum(jnp.log(jnp.diag(root)) + _HALF_LOG_TWO_PI)


def gamma(x: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> Array:
    """Gamma with mean shape / rate."""
    x, shape, rate = _floats(x, shape, rate)
    return (shape - 1) * jnp.log(x) - rate * x + (shape * jnp.log(rate) - gammaln(shape))


def exponential(x: ArrayLike, rate: ArrayLike) -> Array:
    """Exponential with mean 1 / rate."""
    x, rate = _floats(x, rate)
    return jnp.log(rate) - rate * x


def beta(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    """Beta with mean a / (a + b)."""
    x, a, b = _floats(x, a, b)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) + constant


def bernoulli_logit(y: ArrayLike, eta: ArrayLike) -> Array:
    """y is 0 or 1, with log-odds `eta`."""
    y, eta = _floats(y, eta)
    return -_softplus((1 - 2 * y) * eta)


def _logit_kernel(y: Array, n: Array, eta: Array) -> Array:
    # Counting the rarer outcome keeps the gradient accurate when every trial succeeds.
    flip = 2 * y > n
    rarer, eta = jnp.where(flip, n - y, y), jnp.where(flip, -1, 1).astype(eta.dtype) * eta
    return rarer * eta - n * _softplus(eta)


def _probit_kernel(y: Array, n: Array, eta: Array) -> Array:
    return y * log_ndtr(eta) + (n - y) * log_ndtr(-eta)


def _cloglog_kernel(y: Array, n: Array, eta: Array) -> Array:
    inside = jnp.clip(eta, -16, 4)
    success = jnp.log(-jnp.expm1(-jnp.exp(inside))) + jnp.where(eta < -16, eta + 16, 0)
    return y * success - (n - y) * jnp.exp(jnp.minimum(eta, LARGEST_EXPONENT))


# The binomial log-densities without their coefficient, for callers that work it out once.
BINOMIAL_KERNELS = {"logit": _logit_kernel, "probit": _probit_kernel, "cloglog": _cloglog_kernel}


def _binomial(link: str, *arguments: ArrayLike) -> Array:
    y, n, eta = _floats(*arguments)
    return BINOMIAL_KERNELS[link](y, n, eta) + (
        gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
    )


def binomial_logit(y: ArrayLike, n: ArrayLike, eta: ArrayLike) -> Array:
    """y successes in n trials, with log-odds `eta`."""
    return _binomial("logit", y, n, eta)


def binomial_probit(y: ArrayLike, n: ArrayLike, eta: ArrayLike) -> Array:
    """y successes in n trials, each with probability Φ(eta)."""
    return _binomial("probit", y, n, eta)


def binomial_cloglog(y: ArrayLike, n: ArrayLike, eta: ArrayLike) -> Array:
    """y successes in n trials, each with probability 1 - exp(-exp(eta))."""
    return _binomial("cloglog", y, n, eta)


def poisson_log(y: ArrayLike, eta: ArrayLike) -> Array:
    """A count with mean exp(eta)."""
    y, eta = _floats(y, eta)
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def stirling_rest(x: Array) -> Array:
    """log Γ(x) - (x - ½) log x + x - ½ log 2π, to 10⁻¹² from x = 12."""
    square = 1 / (x * x)
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / x


def negative_binomial_log(y: ArrayLike, eta: ArrayLike, theta: ArrayLike) -> Array:
    """A count with mean μ = exp(eta) and variance μ + μ² / theta."""
    y, eta, theta = _floats(y, eta, theta)
    # log Γ(y + θ) - log Γ(θ) - y log θ cancels badly for a large θ, so Stirling takes over there.
    large = theta > 20
    small, big = jnp.where(large, 1, theta), jnp.where(large, theta, 20)
    direct = gammaln(y + small) - gammaln(small) - y * jnp.log(small)
    stirling = (
        (y + big - 0.5) * jnp.log1p(y / big) - y + stirling_rest(y + big) - stirling_rest(big)
    )
    constant = jnp.where(large, stirling, direct) - gammaln(y + 1)
    return y * eta - (y + theta) * _softplus(eta - jnp.log(theta)) + constant


def ordered_logit(y: ArrayLike, eta: ArrayLike, thresholds: ArrayLike) -> Array:
    """Category y in 0..k, where P(y <= j) = expit(thresholds[j] - eta) for k rising thresholds."""
    eta, thresholds = _floats(eta, thresholds)
    y, k = jnp.asarray(y, int), len(thresholds)
    lower, upper = thresholds[jnp.maximum(y - 1, 0)], thresholds[jnp.minimum(y, k - 1)]
    inner = (y > 0) & (y < k)
    gap = jnp.where(inner, jnp.log(-jnp.expm1(-jnp.where(inner, upper - lower, 1))), 0)
    return gap - (y > 0) * _softplus(lower - eta) - (y < k) * _softplus(eta - upper)


def beyond_stirling(x: Array) -> Array:
    """`stirling_rest` for any x above 0. Unlike `gammaln`, it has cheap derivatives."""
    small = jnp.where(x < 8, x, 1)
    steps = jnp.log(math.prod(small + k for k in range(1, 8)))
    shifted = (small + 7.5) * jnp.log(small + 8) - (small + 0.5) * jnp.log(small) - 8 - steps
    return stirling_rest(jnp.where(x < 8, x + 8, x)) + jnp.where(x < 8, shifted, 0)


def log_rising(x: Array, n: ArrayLike) -> Array:
    """log Γ(x + n) - log Γ(x) - n log x, which goes to 0 as x grows."""
    return (x + n - 0.5) * jnp.log1p(n / x) - n + beyond_stirling(x + n) - beyond_stirling(x)


def normal_between(low: Array, high: Array, has_low: Array, has_high: Array) -> Array:
    """The log-probability of a standard normal between two ends, either of which may be absent."""
    flip, both = has_low & (~has_high | (low + high > 0)), has_low & has_high
    top, bottom = log_ndtr(jnp.where(flip, -low, high)), log_ndtr(jnp.where(flip, -high, low))
    return top + jnp.where(both, jnp.log(-jnp.expm1(jnp.where(both, bottom - top, -1))), 0)
