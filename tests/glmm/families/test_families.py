import jax
import numpy as np
import pytest
from scipy import special, stats

import mcem_jax as mc
from mcem_jax.glmm import families
from mcem_jax.glmm.families import Response
from mcem_jax.glmm.families.randomness import ByKey
from tests import oracles

# The family, its link, its own parameter, and the response's distribution in SciPy.
CASES = {
    "probit": ("binomial", "probit", {}, lambda eta: stats.bernoulli(special.ndtr(eta))),
    "cloglog": ("binomial", "cloglog", {}, lambda eta: stats.bernoulli(-np.expm1(-np.exp(eta)))),
    "poisson": ("poisson", None, {}, lambda eta: stats.poisson(np.exp(eta))),
    "negbin": (
        "negative_binomial",
        None,
        {"theta": 2.0},
        lambda eta, k: stats.nbinom(k, k / (k + np.exp(eta))),
    ),
    "gamma": ("gamma", None, {"shape": 3.0}, lambda eta, k: stats.gamma(k, scale=np.exp(eta) / k)),
    "lognormal mean": (
        "gaussian",
        "log",
        {"sigma": 0.5},
        lambda eta, s: stats.norm(np.exp(eta), s),
    ),
}


def log_density(distribution, y):
    return (
        getattr(distribution, "logpmf", None)
        if hasattr(distribution.dist, "pmf")
        else distribution.logpdf
    )(y)


@pytest.mark.parametrize("case", CASES)
def test_density_mean_and_draws_agree_with_scipy(x64, case):
    name, link, own, distribution = CASES[case]
    family, eta = families.family(name, link), np.linspace(-2, 2, 20_000)
    law = distribution(eta, *own.values())
    y, params = 1.0 * law.rvs(random_state=0), {key: np.array(value) for key, value in own.items()}
    found = jax.jit(family.log_lik)(params, family.rows(Response(y)), eta)
    np.testing.assert_allclose(found, log_density(law, y), atol=1e-9)
    np.testing.assert_allclose(family.mean(params, eta), law.mean(), rtol=1e-9)
    drawn = jax.jit(family.draw)(ByKey(jax.random.key(0)), params, eta, None)
    z = (drawn - law.mean()) / law.std()
    assert abs(z.mean()) < 0.03 and abs(z.var() - 1) < 0.1


@pytest.mark.parametrize("case", ["probit", "cloglog", "poisson", "negbin", "gamma"])
def test_a_fit_with_an_offset_matches_quadrature(case):
    name, link, own, distribution = CASES[case]
    random = np.random.default_rng(1)
    g, x, t = np.repeat(np.arange(25), 8), random.normal(size=200), random.uniform(0.5, 2, 200)
    eta = 0.4 * x + np.log(t) + 0.7 * random.normal(size=25)[g]
    y = distribution(eta, *own.values()).rvs(random_state=random)
    fit = mc.fit(
        mc.glmm("y ~ x + offset(log(t)) + (1|g)", name, link), {"y": y, "x": x, "t": t, "g": g}
    )

    def loglik(p):
        eta = (p[0] + p[1] * x + np.log(t))[:, None] + p[2] * oracles.NODES
        with np.errstate(all="ignore"):
            return oracles.marginal(log_density(distribution(eta, *p[3:]), y[:, None]), g)

    oracles.assert_matches(fit, ["Intercept", "x", "sd(1|g)", *own], loglik)
