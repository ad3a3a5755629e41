"""NumPyro models give the estimates of their twins."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints

import mcem_jax as mc
from tests import oracles, zoo


def one_grouping(subject, x, y):
    beta, sigma2 = (
        numpyro.param("beta", 0.0),
        numpyro.param("sigma2", 1.0, constraint=constraints.positive),
    )
    with numpyro.plate("subjects", int(subject.max())):
        u = numpyro.sample("u", dist.Normal(0, jnp.sqrt(sigma2)))
    numpyro.sample("y", dist.Bernoulli(logits=beta * x + u[subject - 1]), obs=y)


def crossed(a, b, y, levels):
    sd = numpyro.param("sd", jnp.ones(3), constraint=constraints.positive)
    first, second = (
        numpyro.sample(name, dist.Normal(0, sd[k]).expand([levels])) for k, name in enumerate("uv")
    )
    numpyro.sample("y", dist.Normal(first[a] + second[b], sd[2]), obs=y)


def series(y):
    rho = numpyro.param("rho", 0.2, constraint=constraints.interval(-1, 1))
    noise = numpyro.param("noise", 1.0, constraint=constraints.positive)

    def step(before, seen):
        now = numpyro.sample("state", dist.Normal(rho * before, 1))
        numpyro.sample("y", dist.Normal(now, noise), obs=seen)
        return now, None

    scan(step, 0.0, y)


def normal(y, cov):
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y)) / 2


def test_one_grouping():
    fit = mc.fit(mc.from_numpyro(one_grouping), mc.examples.logit_normal()[1])
    zoo.assert_exact(fit, "logit_normal")
    assert (fit.diagnostics.sampler, fit.n_obs, fit.effects["u"].mean.shape) == (
        "Lattice",
        150,
        (10,),
    )


def test_crossed():
    random, (a, b) = np.random.default_rng(0), np.divmod(np.arange(64), 8)
    y = random.normal(size=8)[a] + random.normal(size=8)[b] + random.normal(size=64)
    fit = mc.fit(mc.from_numpyro(crossed), {"a": a, "b": b, "y": y, "levels": 8})
    parts = np.array([a == a[:, None], b == b[:, None], np.eye(64)])
    oracles.assert_matches(fit, ["sd"], lambda sd: normal(y, np.tensordot(sd**2, parts, 1)))


def test_a_latent_series():
    def cov(x):
        root = np.linalg.inv(np.eye(60) - x[0] * np.eye(60, k=-1))
        return root @ root.T + x[1] ** 2 * np.eye(60)

    y = np.linalg.cholesky(cov([0.8, 1])) @ np.random.default_rng(0).normal(size=60)
    oracles.assert_matches(
        mc.fit(mc.from_numpyro(series), {"y": y}), ["rho", "noise"], lambda x: normal(y, cov(x))
    )


@pytest.mark.parametrize(
    ("latent", "y", "words"),
    [
        (dist.Poisson, 1, "site 'u' has the support.*largest value"),
        (lambda a: dist.Uniform(0, a), 1, "site 'u' depends on a parameter"),
        (dist.Exponential, -1, "site 'y' is observed at a value outside"),
    ],
)
def test_what_cannot_be_translated_names_its_site(latent, y, words):
    def model(y):
        u = numpyro.sample("u", latent(numpyro.param("a", 1.0, constraint=constraints.positive)))
        numpyro.sample("y", dist.Poisson(u + 1), obs=y)

    with pytest.raises(ValueError, match=words):
        mc.fit(mc.from_numpyro(model), {"y": y})


def test_other_constraints_go_by_numpyros_own_bijection(x64):
    def model():
        root = numpyro.param("root", np.eye(2), constraint=constraints.lower_cholesky)
        numpyro.sample("u", dist.MultivariateNormal(0, scale_tril=root))

    space = mc.from_numpyro(model).bind({}).space
    assert space.size == 3 and np.equal(*space.bounds).tolist() == [False, True, False, False]
