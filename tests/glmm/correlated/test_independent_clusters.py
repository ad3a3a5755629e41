"""Correlated effects that fall into independent clusters, with a response that is not normal."""

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from tests.glmm.correlated import filtering
from tests.glmm.correlated.test_drawn import assert_is_the_plain_fit, vectors

BOTH = mc.glmm("y ~ x + (1|g) + ar1(t|g)", "poisson")


@pytest.mark.parametrize("family, response", [("poisson", "y"), ("binomial", "cbind(y, 4 - y)")])
def test_many_short_series_with_gaps_have_the_filters_fit(family, response):
    data = filtering.simulated(0, family, 0.6, 0.7, 0.5, groups=170, kept=0.7)
    fit = mc.fit(mc.glmm(f"{response} ~ x + (1|g) + ar1(t|g)", family), data)
    ours, se, _ = vectors(fit)
    step, exact_se = filtering.newton_step(data, family, ours)
    assert fit.status == "converged" and fit.diagnostics.sampler == "Dense"
    assert fit.trace.draws.sum() < 20_000
    assert (abs(step) < 0.04 * se).all()
    np.testing.assert_allclose(se, exact_se, 0.04)
    assert abs(fit.loglik - filtering.loglik(data, family, ours)) < 0.07

    means, sds = filtering.intercepts(data, family, ours)
    np.testing.assert_allclose(np.ravel(fit.effects["g"].mean), means, atol=0.02)
    np.testing.assert_allclose(np.ravel(fit.effects["g"].sd), sds, 0.08)


def test_batches_that_agree_by_chance_do_not_end_a_run():
    """With the spread of four batches alone, this fit's SE of sd(1|g) would be 14% too small."""
    data = filtering.simulated(10, "binomial", 0.0, 0.7, 0.7)
    fit = mc.fit(mc.glmm("cbind(y, 4 - y) ~ x + (1|g) + ar1(t|g)", "binomial"), data)
    ours, se, _ = vectors(fit)
    np.testing.assert_allclose(se, filtering.newton_step(data, "binomial", ours)[1], 0.05)


def test_runs_on_lattices_spread_by_their_mcse():
    data = filtering.simulated(3, "poisson", 0.6, 0.7, 0.4)
    fits = mc.fit_many(BOTH, data, replicates=30)
    estimates, _, mcse = vectors(fits)
    ratios = estimates.std(1, ddof=1) / np.sqrt((mcse**2).mean(1))
    assert fits.usable.all() and (ratios < 1.5).all() and (ratios > 0.3).all()


@pytest.mark.parametrize(
    "family, options",
    [("negative_binomial", {"weights": "w"}), ("poisson", {"zero_inflation": "~ 1"})],
)
def test_a_known_identity_within_unequal_clusters_is_the_nested_model(family, options):
    random = np.random.default_rng(1)
    school = np.sort(random.integers(24, size=90))
    a, x = random.integers(90, size=700), random.normal(size=700)
    of_schools = random.normal(0, 0.5, (24, 2))[school[a]]
    eta = 1 + of_schools[:, 0] + (0.5 + of_schools[:, 1]) * x + random.normal(0, 0.6, 90)[a]
    y = random.poisson(random.gamma(4, np.exp(eta) / 4))
    y *= random.random(700) > 0.2 * (family == "poisson")
    data = {"a": a, "school": school[a], "x": x, "y": y, "w": random.integers(1, 3, 700)}
    formula = "y ~ x + (x|school) + (1|a)"
    plain = mc.fit(mc.glmm(formula, family, **options), data)
    known = {"a": pd.DataFrame(np.eye(90))}
    fit = mc.fit(mc.glmm(formula, family, known=known, **options), data)
    assert_is_the_plain_fit(fit, plain)
    for name, theirs in plain.effects.items():
        assert (abs(fit.effects[name].mean - theirs.mean) < 0.15 * theirs.sd).all()
        np.testing.assert_allclose(fit.effects[name].sd, theirs.sd, 0.15)


@pytest.fixture(scope="module")
def level_series():
    """Its groups differ, and their likelihood rises as a series' correlation nears 1."""
    return filtering.simulated(4, "poisson", 0.8, 0.0, 0.0)


@pytest.mark.parametrize("series", ["ar1", "ou"])
@pytest.mark.parametrize("terms, reml", [("(1|g)", False), ("(1|g)", True), ("(x||g)", False)])
def test_a_series_that_becomes_the_intercept_beside_it_is_dropped(
    level_series, series, terms, reml
):
    without = mc.fit(mc.glmm(f"y ~ x + {terms}", "poisson"), level_series, reml=reml)
    model = mc.glmm(f"y ~ x + {terms} + {series}(t|g)", "poisson")
    fit = mc.fit(model, level_series, reml=reml)
    assert fit.status == "boundary" and fit.params[f"sd({series}|g)"] == 0
    assert fit.trace.draws.sum() < 30_000 and abs(fit.loglik - without.loglik) < 0.06
    for name, se in without.se.items():
        assert abs(fit.params[name] - without.params[name]) <= 0.05 * np.nan_to_num(se)
        assert fit.se[name] == pytest.approx(se, 0.05, nan_ok=True)


def test_such_a_series_stays_if_it_is_needed(level_series):
    total = mc.fit(mc.glmm("y ~ x + (1|g)", "poisson"), level_series).params["sd(1|g)"]
    held = mc.fit(BOTH, level_series, fixed={"sd(1|g)": 0.3})
    assert np.hypot(0.3, held.params["sd(ar1|g)"]) == pytest.approx(total, 0.01)

    def log_prior(params):
        return -(((params["sd(ar1|g)"] - 0.4) / 0.05) ** 2) / 2

    told_apart = mc.fit(BOTH, level_series, log_prior=log_prior)
    assert told_apart.params["sd(ar1|g)"] == pytest.approx(0.4, abs=0.01)
