import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mcem_jax import densities as d

ETA = np.array([-12.0, -1.5, 0.0, 0.3, 2.0])
COUNTS = np.array([0, 3, 1, 7, 9])
COV = np.array([[2.0, 0.6], [0.6, 1.0]])
CUTS = np.array([-1.0, 0.5, 2.0])
CUMULATIVE = np.column_stack([0 * ETA, special.expit(CUTS - ETA[:, None]), 1 + 0 * ETA])
CASES = [
    (d.normal, (ETA, 1, 2), stats.norm.logpdf(ETA, 1, 2)),
    (d.lognormal, (2.5, ETA, 2), stats.lognorm.logpdf(2.5, 2, scale=np.exp(ETA))),
    (d.student_t, (ETA, 3, 1, 2), stats.t.logpdf(ETA, 3, 1, 2)),
    (d.multivariate_normal, (ETA[:2], 0, COV), stats.multivariate_normal.logpdf(ETA[:2], cov=COV)),
    (d.gamma, (2.5, 3, 2), stats.gamma.logpdf(2.5, 3, scale=0.5)),
    (d.exponential, (2.5, 2), stats.expon.logpdf(2.5, scale=0.5)),
    (d.beta, (0.2, 3, 2), stats.beta.logpdf(0.2, 3, 2)),
    (d.bernoulli_logit, (COUNTS % 2, ETA), stats.bernoulli.logpmf(COUNTS % 2, special.expit(ETA))),
    (d.binomial_logit, (COUNTS, 9, ETA), stats.binom.logpmf(COUNTS, 9, special.expit(ETA))),
    (d.binomial_probit, (COUNTS, 9, ETA), stats.binom.logpmf(COUNTS, 9, special.ndtr(ETA))),
    (d.binomial_cloglog, (COUNTS, 9, ETA), stats.binom.logpmf(COUNTS, 9, -np.expm1(-np.exp(ETA)))),
    (d.poisson_log, (COUNTS, ETA), stats.poisson.logpmf(COUNTS, np.exp(ETA))),
    *(
        (
            d.negative_binomial_log,
            (COUNTS, ETA, k),
            stats.nbinom.logpmf(COUNTS, k, k / (k + np.exp(ETA))),
        )
        for k in (0.7, 300.0)
    ),
    (d.ordered_logit, (COUNTS % 4, ETA, CUTS), np.log(np.diff(CUMULATIVE)[range(5), COUNTS % 4])),
]


@pytest.mark.parametrize(("density", "arguments", "expected"), CASES)
def test_it_agrees_with_scipy(x64, density, arguments, expected):
    np.testing.assert_allclose(jax.jit(density)(*arguments), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-14)])
def test_softplus_and_its_slope_are_accurate_into_the_tails(x64, dtype, tolerance):
    x = np.linspace(-80, 80, 641)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(d.softplus)))(x.astype(dtype))
    assert value.dtype == dtype
    np.testing.assert_allclose(value, np.logaddexp(0, x), rtol=tolerance)
    np.testing.assert_allclose(slope, special.expit(x), rtol=tolerance)


def test_the_curvature_is_finite_where_exp_overflows():
    curvature = jax.vmap(jax.grad(jax.grad(lambda eta: d.bernoulli_logit(1, eta))))
    np.testing.assert_allclose(curvature(jnp.array([-1e4, 0, 1e4])), [0, -0.25, 0])
