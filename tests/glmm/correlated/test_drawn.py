"""Other responses with correlated effects, against importance sampling that shares no code."""

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from tests.glmm.correlated import long_run


def vectors(fit):
    return (np.array([*values.values()]) for values in (fit.params, fit.se, fit.mcse))


def assert_is_the_plain_fit(fit, plain):
    assert fit.diagnostics.sampler == "Dense" and abs(fit.loglik - plain.loglik) < 0.06
    for name, se in plain.se.items():
        assert abs(fit.params[name] - plain.params[name]) < 0.05 * se
        assert fit.se[name] == pytest.approx(se, 0.05)


@pytest.mark.parametrize(
    "study", [long_run.on_a_pedigree("binomial", 40, 4), long_run.on_a_field("poisson", 40)]
)
def test_the_fit_is_the_long_runs(study):
    fit = mc.fit(study.model, study.data, precision=0.02)
    ours, se, _ = vectors(fit)
    exact = study.maximum(ours, 20_000, steps=1)
    assert fit.status == "converged" and fit.diagnostics.sampler == "Dense"
    assert (abs(ours - exact.params) < 0.08 * exact.se).all()
    assert abs(fit.loglik - exact.loglik) < 0.1
    np.testing.assert_allclose(se, exact.se, 0.08)
    np.testing.assert_allclose(fit.predict(study.data), fit.predict(), 1e-3)
    assert (fit.tests().se >= 0.99 * se[:2]).all()


def test_chains_give_the_same_fit():
    study = long_run.on_a_field("poisson", 30)
    method = mc.methods.auto(sampler=mc.samplers.Hamiltonian())
    chains = mc.fit(study.model, study.data, precision=0.04, method=method)
    theirs, se, _ = vectors(chains)
    ours, _, _ = vectors(mc.fit(study.model, study.data))
    assert chains.diagnostics.sampler == "Hamiltonian"
    assert (abs(ours - theirs) < 0.15 * se).all()


def test_runs_spread_by_their_mcse():
    study = long_run.on_a_field("poisson", 50)
    fits = mc.fit_many(study.model, study.data, replicates=24, precision=0.03)
    estimates, _, mcse = vectors(fits)
    ratios = estimates.std(1, ddof=1) / np.sqrt((mcse**2).mean(1))
    assert fits.usable.all() and (ratios < 1.5).all() and (ratios > 0.3).all()


@pytest.mark.parametrize(
    "family, options",
    [("negative_binomial", {}), ("poisson", {"zero_inflation": "~ 1"}), ("gamma", {})],
)
def test_a_known_identity_beside_another_grouping_is_the_plain_model(family, options):
    random = np.random.default_rng(3)
    a, b, x = np.arange(240) % 20, np.arange(240) // 30, random.normal(size=240)
    mean = np.exp(1 + x / 2 + random.normal(0, 0.7, 20)[a] + random.normal(0, 0.6, 8)[b])
    y = random.gamma(4, mean / 4)
    if family != "gamma":
        y = random.poisson(y) * (random.random(240) > 0.2 * bool(options))
    data, formula = {"a": a, "b": b, "x": x, "y": y}, "y ~ x + (1|a) + (1|b)"
    plain = mc.fit(mc.glmm(formula, family, **options), data)
    known = {"a": pd.DataFrame(np.eye(20))}
    fit = mc.fit(mc.glmm(formula, family, known=known, **options), data)
    assert_is_the_plain_fit(fit, plain)


def test_huge_counts_fix_a_field_as_their_logs_would():
    random = np.random.default_rng(0)
    places = random.uniform(0, 10, (50, 2))
    apart = np.linalg.norm(places - places[:, None], axis=2)
    eta = 14 + np.linalg.cholesky(np.exp(-apart / 2)) @ random.normal(size=50)
    data = {"east": places[:, 0], "north": places[:, 1], "y": random.poisson(np.exp(eta))}
    counts = mc.fit(mc.glmm("y ~ mat(east + north|1)", "poisson"), data)
    logs = mc.fit(mc.glmm("log(y) ~ mat(east + north|1)"), data, fixed={"sigma": 0})
    assert counts.status == "converged"
    for name, se in counts.se.items():
        assert abs(counts.params[name] - logs.params[name]) < 0.05 * se
        assert logs.se[name] == pytest.approx(se, 0.05)


def test_short_series_of_counts_are_the_long_runs():
    random, (group, time) = np.random.default_rng(2), np.divmod(np.arange(60), 12)
    apart = np.where(group == group[:, None], abs(time - time[:, None]), np.inf)
    data = pd.DataFrame({"g": group, "t": time, "x": random.normal(size=60)})
    effects = np.linalg.cholesky(0.7**apart) @ random.normal(size=60)
    data["y"] = random.poisson(np.exp(1 + data.x / 2 + effects))
    model = mc.glmm("y ~ x + ar1(t|g)", "poisson")
    fit = mc.fit(model, data)
    ours, se, _ = vectors(fit)
    study = long_run.Study(model, data, np.arange(60), lambda rho: rho**apart, False)
    exact = study.maximum(ours, 20_000, steps=1)
    assert fit.diagnostics.sampler == "Dense" and (abs(ours - exact.params) < 0.06 * se).all()
    np.testing.assert_allclose(se, exact.se, 0.06)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_a_kinship_that_explains_nothing_is_dropped_after_few_draws(family):
    random = np.random.default_rng(0)
    g, x, animal = np.arange(200) // 10, random.normal(size=200), random.integers(40, size=200)
    mean = np.exp(0.3 + 0.4 * x + random.normal(0, 0.8, 20)[g])
    draws = {
        "poisson": lambda: random.poisson(mean),
        "binomial": lambda: random.binomial(1, mean / (1 + mean)),
        "gamma": lambda: random.gamma(3, mean / 3),
    }
    data = {"g": g, "x": x, "animal": animal, "y": draws[family]()}
    siblings = pd.DataFrame(np.kron(np.eye(10), (1 + np.eye(4)) / 2))
    model = mc.glmm("y ~ x + (1|g) + (1|animal)", family, known={"animal": siblings})
    fit, without = mc.fit(model, data), mc.fit(mc.glmm("y ~ x + (1|g)", family), data)
    assert fit.status == "boundary" and fit.params["sd(1|animal)"] == 0
    assert fit.diagnostics.sampler == "Dense" and fit.trace.draws.sum() < 30_000
    assert abs(fit.loglik - without.loglik) < 0.06
    for name, se in without.se.items():
        assert abs(fit.params[name] - without.params[name]) < 0.05 * se
        assert fit.se[name] == pytest.approx(se, 0.05)
