"""Fixed values, priors, profiles, derived quantities and posterior draws, for any model."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import mcem_jax as mc
from mcem_jax.engine.starts import fixing
from tests import oracles
from tests.results import profiles

MODEL, DATA = mc.examples.logit_normal()


def loglik(point):
    return mc.examples.logit_normal_loglik({"beta": point[0], "sigma2": abs(point[1])}, DATA)


@pytest.fixture(scope="module")
def fit():
    return mc.fit(MODEL, DATA)


def test_a_fixed_value_is_held_and_counted(fit, tmp_path):
    held = mc.fit(MODEL, DATA, fixed={"sigma2": 4})
    oracles.assert_matches(held, ["beta"], lambda x: loglik([x[0], 4]))
    assert (held.params["sigma2"], held.se["sigma2"], held.n_params) == (4, 0, 1)
    assert list(held.confint()["sigma2"]) == [4, 4] and mc.lr_test(held, fit).df == 1
    assert mc.fit(MODEL, DATA, fixed={"sigma2": 4, "beta": 5}).loglik == pytest.approx(
        loglik([5, 4]), abs=0.01
    )
    many = mc.fit_many(MODEL, [DATA] * 2, fixed={"sigma2": 4}, checkpoint=tmp_path)
    np.testing.assert_allclose(many.params["beta"], held.params["beta"], rtol=1e-3)
    with pytest.raises(ValueError, match="another job.*fixed values"):
        mc.fit_many(MODEL, [DATA] * 2, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("support", "value", "pivots", "known"),
    [
        (mc.simplex(3), [np.nan, np.nan, 0.2], 1, 1),
        (mc.simplex(3), [0.5, 0.3, 0.2], 2, 3),
        (mc.ordered(3), [np.nan, -4, 9], 2, 2),
        (mc.covariance(2), [[np.nan, 0], [np.nan, np.nan]], 1, 2),
        (mc.correlation(2), [[1, 0.6], [0.6, 1]], 1, 4),
    ],
)
def test_single_elements_of_any_support(x64, support, value, pivots, known):
    bound = (
        mc.Model(lambda p, u, y: -(u**2), params={"a": support}, latent=mc.real())
        .bind([1.0])
        .only()
    )
    wanted = bound.space.targets({"a": value})
    theta, constraints = fixing.constrained(bound, bound.start, wanted, None)
    assert (constraints.held.sum(), np.isfinite(constraints.targets).sum()) == (pivots, known)
    np.testing.assert_allclose(
        np.where(np.isnan(wanted), np.nan, bound.space.report(theta)), wanted, atol=1e-9
    )


def test_a_prior_moves_the_maximum_and_stays_out_of_the_likelihood(fit):
    def log_prior(params):
        return jnp.log(params["sigma2"]) / 2 - params["beta"] ** 2 / 8

    found = mc.fit(MODEL, DATA, log_prior=log_prior)
    values = np.array([*found.params.values()])
    best, se, _ = oracles.maximize(lambda x: loglik(x) + np.log(x[1]) / 2 - x[0] ** 2 / 8, values)
    np.testing.assert_allclose([values, [*found.se.values()]], [best, se], rtol=0.01)
    assert (
        found.loglik == pytest.approx(loglik(values), abs=0.01) and "penalised" in found.summary()
    )
    with pytest.raises(ValueError, match="penalised"):
        mc.lr_test(found, mc.fit(MODEL, DATA, fixed={"beta": 6}))


def test_profile_limits_are_exact_and_compile_nothing_for_another_parameter(fit, compilations):
    assert len(fit.profile("beta").plot().axes) == 1
    compilations.clear()
    limits = fit.confint(method="profile")
    assert not compilations
    estimate, se = (np.array([*fields.values()]) for fields in (fit.params, fit.se))
    for element, ends in enumerate(limits.values()):
        assert max(profiles.excess(loglik, estimate, se, element, end) for end in ends) < 0.02


def test_a_profile_at_a_boundary_begins_at_0():
    data = DATA | {"y": np.tile(DATA["y"][:15], 10)}
    found = mc.fit(MODEL, data)
    lower, upper = found.confint(method="profile")["sigma2"]
    assert found.status == "boundary" and lower == 0

    def at_upper(x):
        return mc.examples.logit_normal_loglik({"beta": x[0], "sigma2": upper}, data)

    assert 2 * (found.loglik - oracles.maximize(at_upper, [3.0])[2]) == pytest.approx(
        3.84, abs=0.03
    )


def test_the_delta_method(fit):
    found = fit.derive(lambda p: jnp.array([p["beta"], p["beta"] / jnp.sqrt(p["sigma2"])]))
    beta, sigma2 = fit.params.values()
    slope = np.array([sigma2**-0.5, -beta / 2 * sigma2**-1.5])
    np.testing.assert_allclose(found.se, [fit.se["beta"], np.sqrt(slope @ fit.cov @ slope)])
    np.testing.assert_allclose(
        [found.mcse[0], *found.confint()[0]], [fit.mcse["beta"], *fit.confint()["beta"]]
    )
    assert found.to_frame().shape == (2, 3) and fit.derive(lambda p: p["beta"]).confint().shape == (
        2,
    )


@pytest.mark.parametrize("sampler", [None, mc.samplers.Blocked()], ids=["weights", "chains"])
def test_draws_of_the_effects_follow_their_posterior(fit, sampler):
    fit = (
        fit
        if sampler is None
        else mc.fit(MODEL, DATA, method=mc.methods.auto(sampler=sampler), precision=0.1)
    )
    draws, nodes = (
        fit.sample_effects(3000, seed=1)["subject"],
        oracles.NODES * np.sqrt(fit.params["sigma2"]),
    )
    rows = oracles.bernoulli_rows(DATA["y"], fit.params["beta"] * DATA["x"][:, None] + nodes)
    weights = softmax(rows.reshape(10, 15, -1).sum(1) + oracles.LOG_WEIGHTS, 1)
    below = (draws[..., None] <= nodes + (nodes[1] - nodes[0]) / 2).mean(0)
    assert draws.shape == (3000, 10) and abs(below - weights.cumsum(1)).max() < 0.04


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"bta": 1}}, "did you mean 'beta'"),
        ({"fixed": {"sigma2": -1}}, "outside its support"),
        ({"fixed": {"beta": [1, 2]}}, "shape"),
        ({"fixed": {"beta": 1}, "method": "saem"}, "belong to the default method"),
        ({"log_prior": lambda p: p["sd"]}, "asks for 'sd'"),
        ({"log_prior": lambda p: jnp.ones(2)}, "log_prior must return a scalar"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        mc.fit(MODEL, DATA, **options)
