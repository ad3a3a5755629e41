"""NumPyro models give the estimates of their twins."""

import time
from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform
from scipy import stats

import mcem_jax as mc
from mcem_jax.written.density import Density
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

    space = mc.from_numpyro(model).bind([{}]).only().space
    assert space.size == 3 and np.equal(*space.bounds).tolist() == [False, True, False, False]


def total(model, data, theta, u):
    """The translated log-density at free coordinates, and the model's bound data."""
    bound = mc.from_numpyro(model).bind([data]).only()
    latents = [np.reshape(1.0 * np.asarray(u), (1, 1, 1, -1))]
    return Density(bound.written, {}).at(np.array([theta], float), latents).item(), bound


VECTOR, MATRIX = np.array([0.2, 0.3, 0.5]), np.eye(2)
FIRST_VALUES = [
    (constraints.circular, 0.5),
    (constraints.corr_cholesky, MATRIX),
    (constraints.corr_matrix, MATRIX),
    (constraints.l1_ball, VECTOR / 2),
    (constraints.nonnegative, 1.0),
    (constraints.ordered_vector, VECTOR),
    (constraints.positive_definite, MATRIX),
    (constraints.positive_ordered_vector, VECTOR),
    (constraints.positive_semidefinite, MATRIX),
    (constraints.real_matrix, MATRIX),
    (constraints.scaled_unit_lower_cholesky, MATRIX),
    (constraints.simplex, VECTOR),
    (constraints.softplus_lower_cholesky, MATRIX),
    (constraints.softplus_positive, 1.0),
]
WITH_LIMITS = [
    (constraints.greater_than(VECTOR), VECTOR + 1),
    (constraints.interval(-VECTOR, 2.0), VECTOR),
    (constraints.less_than(3.0), 1.0),
    (constraints.open_interval(1.0, 2.0), 1.2),
    (constraints.zero_sum(1), VECTOR - 1 / 3),
]


def with_a_parameter(constraint, first):
    def model():
        value = numpyro.param("it", first, constraint=constraint)
        numpyro.sample("u", dist.Normal(jnp.sum(value), 1))

    return model


@pytest.mark.parametrize(("constraint", "first"), [*FIRST_VALUES, *WITH_LIMITS], ids=str)
def test_a_parameter_starts_at_its_value_and_keeps_its_constraint(x64, constraint, first):
    bound = mc.from_numpyro(with_a_parameter(constraint, first)).bind([{}]).only()
    constrain = jax.jit(lambda free: bound.space.constrain(free)["it"])
    np.testing.assert_allclose(constrain(bound.start), first, atol=1e-12)
    assert np.all(constraint(constrain(bound.start + 4 * np.cos(np.arange(len(bound.start))))))


@pytest.mark.parametrize(
    "constraint",
    [constraints.boolean, constraints.positive_integer, constraints.sphere, constraints.complex],
    ids=str,
)
def test_a_constraint_that_no_parameter_can_have(x64, constraint):
    with pytest.raises(ValueError, match="site 'it' has the support"):
        mc.from_numpyro(with_a_parameter(constraint, np.array([1.0, 0]))).bind([{}]).only()


@pytest.mark.parametrize(
    ("distribution", "observed", "words"),
    [
        (lambda a, v, n: dist.Uniform(v, v + 1), None, "depends on a latent, 'v'"),
        (lambda a, v, n: dist.Binomial(n, 0.5), None, "depends on a latent, 'n'"),
        (lambda a, v, n: dist.TruncatedNormal(low=jnp.maximum(a, 9)), None, "a parameter, 'a'"),
        (lambda a, v, n: dist.Pareto(jnp.exp(a), 2.0), 5.0, "depends on a parameter, 'a'"),
        (lambda a, v, n: dist.Uniform(v - 1, v + 1), 0.0, "depends on a latent, 'v'"),
        (lambda a, v, n: dist.Uniform(1, 2), 3.0, "observed at a value outside"),
        (lambda a, v, n: dist.Binomial(2, 0.5), 3, "observed at a value outside"),
        (lambda a, v, n: dist.Normal(), np.nan, "observed at NaN"),
        (lambda a, v, n: dist.Delta(v), None, "has no density"),
        (lambda a, v, n: dist.LKJCholesky(2), None, "cannot be translated"),
        (
            lambda a, v, n: dist.TransformedDistribution(dist.Exponential(), AffineTransform(1, 2)),
            None,
            "support is too wide",
        ),
    ],
)
def test_a_support_that_moves_or_misleads_names_its_site(x64, distribution, observed, words):
    def model():
        a, v = numpyro.param("a", 0.0), numpyro.sample("v", dist.Normal())
        n = numpyro.sample("n", dist.DiscreteUniform(1, 5))
        numpyro.sample("it", distribution(a, v, n), obs=observed)

    with pytest.raises(ValueError, match=f"site 'it'.*{words}"):
        mc.from_numpyro(model).bind([{}]).only()


def test_an_observed_value_is_impossible_beyond_an_integer_latent(x64):
    def model(y):
        n = numpyro.sample("n", dist.DiscreteUniform(1, 4))
        numpyro.sample("y", dist.DiscreteUniform(0, n), obs=y)
        numpyro.factor("a", numpyro.param("b", 0.0))

    found = [total(model, {"y": np.array([3])}, [0], [n])[0] for n in (2, 3)]
    assert found == [-np.inf, pytest.approx(-np.log(16))]


def _by_handler(y, seen):
    mean = _mean()
    with numpyro.handlers.mask(mask=seen):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def _mean():
    return numpyro.param("mu", 0.0) + numpyro.sample("u", dist.Normal().mask(False))


MASKS = {
    "handler": _by_handler,
    "method": lambda y, seen: numpyro.sample("y", dist.Normal(_mean(), 1).mask(seen), obs=y),
    "isnan": lambda y, seen: _by_handler(y, ~jnp.isnan(y)),
    "numpy": lambda y, seen: numpyro.sample("y", dist.Normal(_mean(), 1), obs=y[~np.isnan(y)]),
    "index": lambda y, seen: numpyro.sample("y", dist.Normal(_mean(), 1), obs=y[seen]),
}
GAPS = {
    "nan": np.array([1, np.nan, 3]),
    "none": [1, None, 3],
    "masked": np.ma.masked_equal([1, -99, 3], -99),
    "pandas": pd.array([1, pd.NA, 3]),
}


@pytest.mark.parametrize(("mask", "gap"), [*zip(MASKS, cycle(GAPS)), ("handler", "pandas")])
def test_each_way_to_leave_a_value_out(x64, mask, gap):
    value, bound = total(
        MASKS[mask], {"y": GAPS[gap], "seen": np.array([1, 0, 1]) > 0}, [0.5], [0.5]
    )
    assert value == pytest.approx(-2 - np.log(2 * np.pi)) and bound.observations == 2


def test_a_missing_value_with_no_mask_names_its_site(x64):
    def model(x):
        numpyro.sample("y", dist.Normal(_mean() * x, 1), obs=1.0)

    with pytest.raises(ValueError, match=r"site 'y' reads a missing value of \['x'\]"):
        mc.from_numpyro(model).bind([{"x": GAPS["masked"]}]).only()


def test_obs_mask_integrates_over_the_missing_values_alone():
    def model(x, seen, y):
        with numpyro.plate("rows", len(y)):
            x = numpyro.sample("x", dist.Normal(numpyro.param("mu", 0.0), 1), obs=x, obs_mask=seen)
            numpyro.sample("y", dist.Normal(x, 1), obs=y)

    def loglik(mu):
        both = stats.norm.logpdf(x, mu[0]) + stats.norm.logpdf(y, x)
        return np.where(seen, both, stats.norm.logpdf(y, mu[0], 2**0.5)).sum()

    random = np.random.default_rng(0)
    x, seen = random.normal(1, 1, 30), random.random(30) < 0.6
    y = random.normal(x)
    fit = mc.fit(mc.from_numpyro(model), {"x": np.where(seen, x, np.nan), "seen": seen, "y": y})
    oracles.assert_matches(fit, ["mu"], loglik)


def test_supports_follow_each_data_set_on_two_threads():
    def model(y, top):
        time.sleep(0.005)
        v = numpyro.sample("v", dist.Uniform(0, top[0]))
        numpyro.sample("y", dist.Normal(numpyro.param("mu", 0.0) + v, 1), obs=y)

    sets = [{"y": np.array([2.0]), "top": np.array([top])} for top in (1.0, 3.0)]
    fits = mc.fit_many(mc.from_numpyro(model), sets, workers=2)
    assert fits.params["mu"] == pytest.approx([1.5, 0.5], abs=0.02)


def test_a_parameter_has_one_support_in_a_batch():
    def model(top):
        numpyro.sample(
            "u", dist.Normal(numpyro.param("a", 0.5, constraint=constraints.less_than(top)))
        )

    with pytest.raises(ValueError, match="data set 1: .*parameter 'a' another support"):
        mc.fit_many(mc.from_numpyro(model), [{"top": 1.0}, {"top": 2.0}])
