"""The default method, with no tuning, against exact maxima."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import mcem_jax as mc
from tests import oracles, zoo

d = mc.densities


# Formula tests cover the other reference data sets, and the benchmark `accuracy` covers them all.
@pytest.mark.parametrize(
    "name", ["bulls", "toenail", "pump", "orange", "linkage", "polio", "affairs"]
)
def test_a_reference_model(name):
    fit = mc.fit(*getattr(zoo, name)(), seed=1)
    zoo.assert_exact(fit, name)
    assert all(fit.mcse[key] <= 0.0105 * fit.se[key] for key in fit.se)


def test_a_mixture_with_a_label_for_each_observation():
    random = np.random.default_rng(1)
    y = np.concatenate([random.normal(0, 1, 180), random.normal(4, 0.7, 120)])
    fit = mc.fit(zoo.mixture(), y, seed=1)

    def loglik(x):
        return logsumexp(
            np.log([x[0], 1 - x[0]]) + stats.norm.logpdf(y[:, None], x[1:3], x[3:]), 1
        ).sum()

    found, errors = (np.hstack([v["weight"][0], v["mean"], v["sd"]]) for v in (fit.params, fit.se))
    exact, se, height = oracles.maximize(loglik, found + 0.02)
    assert fit.status == "converged" and abs(found[1] - found[2]) > 3
    assert (np.abs(found - exact) < 0.05 * se).all() and abs(fit.loglik - height) < 0.01
    np.testing.assert_allclose(errors, se, rtol=0.05)


def test_dependent_integers_turn_from_weights_to_chains():
    """A hidden Markov chain, against the forward algorithm."""
    random = np.random.default_rng(2)
    y = 2.5 * (np.cumsum(random.random(40) < 0.2) % 2) + random.normal(size=40)

    def log_joint(p, states, y):
        moves = jnp.where(states[1:] == states[:-1], p["stay"], 1 - p["stay"])
        return jnp.log(moves).sum() + jnp.log(0.5) + d.normal(y, p["gap"] * states, 1.0).sum()

    def loglik(x):
        alpha = np.full(2, 0.5)
        for value in y:
            alpha = alpha * stats.norm.pdf(value, [0, x[1]]) @ [[x[0], 1 - x[0]], [1 - x[0], x[0]]]
        return np.log(alpha.sum())

    params = {"stay": mc.interval(0, 1), "gap": mc.real()}
    fit = mc.fit(mc.Model(log_joint, params=params, latent=mc.integer(0, 1, 40)), y)
    assert fit.diagnostics.rhat < 1.1
    oracles.assert_matches(fit, params, loglik)


def test_effects_whose_density_has_a_corner():
    random = np.random.default_rng(3)
    group = np.repeat(np.arange(60), 3)
    y = 1 + random.laplace(size=60)[group] + random.normal(size=180)
    model = mc.Hierarchical(
        lambda p, u, row: d.normal(row["y"], p["mu"] + u["g"], 1.0),
        effects={"g": mc.Effect(lambda p, u: -jnp.abs(u) / p["b"] - jnp.log(2 * p["b"]))},
        params={"mu": mc.real(), "b": mc.positive()},
    )
    nodes = np.linspace(-12, 12, 2401)

    def loglik(x):
        prior = stats.laplace.logpdf(nodes, scale=x[1]) + np.log(0.01)
        return oracles.marginal(stats.norm.logpdf(y[:, None], x[0] + nodes), group, prior)

    oracles.assert_matches(mc.fit(model, {"g": group, "y": y}), ["mu", "b"], loglik)


def test_a_thousand_poisson_clusters_with_a_covariate_up_to_a_thousand():
    random = np.random.default_rng(4)
    group, x = np.repeat(np.arange(1000), 3), random.uniform(0, 1000, 3000)
    y = random.poisson(np.exp(-0.5 + 0.002 * x + 0.7 * random.normal(size=1000)[group]))
    model = zoo.mixed(zoo.poisson, ["one", "x"], {"g": "sd"})
    fit = mc.fit(model, {"g": group, "one": x**0, "x": x, "y": y})
    for values in (fit.params, fit.se):
        values["x"] = 1000 * values["x"]

    def loglik(p):
        eta = (p[0] + p[1] * x / 1000)[:, None] + p[2] * oracles.NODES
        constant = stats.poisson.logpmf(y, 1).sum() + len(y)
        return oracles.marginal(y[:, None] * eta - np.exp(eta), group) + constant

    oracles.assert_matches(fit, ["one", "x", "sd"], loglik)
