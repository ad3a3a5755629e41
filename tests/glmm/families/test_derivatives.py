"""Each family's written-out derivatives, against JAX's of its log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcem_jax.glmm import families
from mcem_jax.glmm.families.base import Response
from mcem_jax.model import expansions
from mcem_jax.model.expansions import Expansion

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 200
RANDOM = np.random.default_rng(0)
ETA = RANDOM.normal(0, 2.5, ROWS)
COUNTS = 1.0 * RANDOM.poisson(np.exp(RANDOM.normal(1, 1.5, ROWS)))
TRIALS = 1.0 * RANDOM.integers(1, 30, ROWS)
POSITIVE = np.exp(RANDOM.normal(size=ROWS))
# A fifth of the rows each are exact, in an interval, open below, open above and open at both ends.
ENDS = np.array([[1, 0.7, -np.inf, 1, -np.inf], [1, 1.6, 1, np.inf, np.inf]])
ENDS = POSITIVE * ENDS[:, np.arange(ROWS) % 5]
RESPONSES = {
    "binary": Response(1.0 * (COUNTS > 2)),
    "trials": Response(1.0 * RANDOM.binomial(TRIALS.astype(int), RANDOM.random(ROWS)), TRIALS),
    "counts": Response(COUNTS),
    "from 1": Response(COUNTS + 1),
    "positive": Response(POSITIVE),
    "weighted": Response(POSITIVE, precisions=TRIALS),
    "censored": Response(POSITIVE, ends=ENDS),
    "shares": Response(RANDOM.uniform(0.01, 0.99, ROWS)),
}
LINKS = "logit", "probit", "cloglog"
CASES = [
    *(("binomial", link, kind) for link in LINKS for kind in ("binary", "trials")),
    *(("beta_binomial", link, "trials") for link in LINKS),
    *(("beta", link, "shares") for link in LINKS),
    *((name, None, "counts") for name in ("poisson", "nbinom2", "nbinom1")),
    *((name, None, "from 1") for name in ("truncated_poisson", "truncated_nbinom2")),
    *((name, None, "positive") for name in ("gamma", "student_t", "lognormal", "weibull")),
    *((name, None, "censored") for name in ("gaussian", "lognormal", "weibull")),
    *(("gaussian", link, "weighted") for link in ("identity", "log")),
]


def written_out(family, rows, point, xp=np, dtype=float):
    rows = {name: xp.asarray(column, dtype) for name, column in rows.items()}
    point = xp.asarray(point, dtype)
    own = [Expansion.variable(value, at) for at, value in enumerate(point[1:], 1)]
    found = family.expand(rows, point[0], own) + family.expand_rest(rows, own)
    zeros, numbers = np.zeros(ROWS), range(len(point))
    gradient = [zeros + found.gradient.get(i, 0) for i in numbers]
    hessian = [
        [zeros + found.hessian.get((min(i, j), max(i, j)), 0) for j in numbers] for i in numbers
    ]
    return found.value, np.array(gradient), np.array(hessian)


def by_jax(log_lik, rows, point):
    def each(point, row):
        return log_lik(point, row), jax.grad(log_lik)(point, row), jax.hessian(log_lik)(point, row)

    mapped = jax.jit(jax.vmap(each, -1, -1), compiler_options={"xla_backend_optimization_level": 0})
    return mapped(point, {name: 1 * column for name, column in rows.items()})


def assert_alike(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("name", "link", "kind"), CASES)
def test_a_family_has_the_derivatives_of_its_log_likelihood(name, link, kind):
    family = families.family(name, link)
    rows = family.rows(RESPONSES[kind])
    logs = np.random.default_rng(1).uniform(
        -1.5, 4 if family.discrete else 1.5, (len(family.own), ROWS)
    )
    point = np.vstack([ETA / (3 if link == "cloglog" or name == "weibull" else 1), logs])

    def log_lik(point, row):
        return family.log_lik(dict(zip(family.own, jnp.exp(point[1:]), strict=True)), row, point[0])

    expected = by_jax(log_lik, rows, point)
    assert_alike(written_out(family, rows, point), expected, 1e-6)
    assert_alike(written_out(family, rows, point, dtype="float32"), expected, 3e-3)
    traced = jax.eval_shape(
        lambda eta: (
            family.expand(
                {name: jnp.asarray(column, "float32") for name, column in rows.items()},
                eta,
                [Expansion.variable(eta, at + 1) for at in range(len(family.own))],
            ).value
        ),
        np.float32(ETA),
    )
    assert traced.dtype == "float32"


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_an_ordinal_row_has_the_derivatives_of_its_two_thresholds(link):
    family, y = families.family("ordinal", link), np.arange(ROWS) % 3
    thresholds = np.array([-0.7, 0.9])
    point = np.array([ETA, thresholds[np.maximum(y - 1, 0)], thresholds[np.minimum(y, 1)]])

    def log_lik(point, row):
        eta, lower, upper = point
        first = jnp.where(row["y"] == 0, upper, jnp.where(row["y"] == 1, lower, -9))
        second = jnp.where(row["y"] == 1, upper, jnp.where(row["y"] == 2, lower, 9))
        return family.log_lik({"thresholds": jnp.array([first, second])}, row, eta)

    found = written_out(family, {"y": y, "has upper": y < 2}, point)
    assert_alike(found, by_jax(log_lik, {"y": y}, point), 1e-6)


def test_the_far_tail_of_a_probit_keeps_its_curvature():
    """log Φ(z) is -z²/2 - log(-z) and a constant, to within 1/z²."""
    z = -np.logspace(1.2, 8, 30)
    found = expansions.log_ndtr(Expansion.variable(z, 0))
    np.testing.assert_allclose(found.gradient[0], -z - 1 / z, rtol=1e-4)
    np.testing.assert_allclose(found.hessian[0, 0], -1 + 1 / z**2, rtol=2e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_negative_binomial_with_a_vast_theta_is_poisson(dtype):
    counts, poisson = (families.family(name, None) for name in ("nbinom2", "poisson"))
    point = np.array([ETA, np.full(ROWS, 30.0)])
    value, gradient, hessian = written_out(
        counts, counts.rows(RESPONSES["counts"]), point, np, dtype
    )
    expected = written_out(poisson, poisson.rows(RESPONSES["counts"]), point[:1])
    assert_alike((value, gradient[:1], hessian[:1, :1]), expected, 1e-4)
