"""The exact E-step, against lme4's answers and against the dense normal likelihood."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import stats

import mcem_jax as mc
from mcem_jax.kernels.normal import clustering
from tests import restricted
from tests.glmm.normal import designs

IN_R = json.loads((Path(__file__).parent / "in_r.json").read_text())


@pytest.mark.parametrize("seed", range(len(IN_R)))
def test_a_generated_design_agrees_with_lmertest(seed):
    ours = designs.answers(*designs.generated(seed), "arm")
    assert designs.outcome(ours, IN_R[seed]) in ("agrees", "a higher maximum")


def dense(fit, data, weights):
    """From the parameters in the fit's order: X, y less Xβ, the effects' Z and G, and Cov(y)."""
    predictors = fit._design.predictors

    def parts(point):
        params, zs, blocks = dict(zip(fit.names, point, strict=True)), [], []
        for grouping in predictors.groupings:
            indicators = np.eye(len(grouping.levels))[grouping.codes]
            zs.append((indicators[..., None] * grouping.z[:, None]).reshape(len(data), -1))
            blocks.append(np.kron(np.eye(len(grouping.levels)), grouping.covariance(params)))
        cov = np.diag(params["sigma"] ** 2 / (data[weights] if weights else np.ones(len(data))))
        cov += sum(z @ block @ z.T for z, block in zip(zs, blocks, strict=True))
        mean = predictors.main.x @ point[: len(predictors.names)] + predictors.main.offset
        return data["y"].to_numpy() - mean, zs, blocks, cov

    return parts


def inside(terms):
    """A small generated design with these random terms, whose maximum is on no edge."""
    for seed in range(designs.RANDOM_TERMS.index(terms), 3000, len(designs.RANDOM_TERMS)):
        formula, weights, data = designs.generated(seed)
        if len(data) < 150:
            fit = mc.fit(mc.glmm(formula, weights=weights), data)
            if fit.status == "converged" and (fit._se[5:] < 0.7).all():
                return fit, data, weights
    raise AssertionError(terms)


@pytest.mark.parametrize(
    "terms", ["(x|a)", "(x|a) + (1|a:b)", "(1|a) + (1|a:b) + (1|a:b:c)", "(x|a) + (w|item)"]
)
def test_the_information_the_effects_and_the_sandwich_are_those_of_the_dense_likelihood(terms):
    fit, data, weights = inside(terms)
    parts, point = dense(fit, data, weights), fit._record["params"][0]

    def loglik(point, rows=slice(None)):
        residuals, *_, cov = parts(point)
        residuals, cov = residuals[rows], cov[rows][:, rows]
        return (
            -(np.linalg.slogdet(2 * np.pi * cov)[1] + residuals @ np.linalg.solve(cov, residuals))
            / 2
        )

    assert fit.loglik == pytest.approx(loglik(point), abs=1e-7) and fit.loglik_mcse == 0
    assert not any(fit.mcse.values()) and not fit.trace.draws.any()
    np.testing.assert_allclose(restricted.slopes(loglik, point) * fit._se, 0, atol=1e-4)
    cov = np.linalg.inv(restricted.information(loglik, point, 1e-4))
    np.testing.assert_allclose(fit._se, np.sqrt(np.diag(cov)), rtol=2e-3)

    residuals, zs, blocks, cov = parts(point)
    for effects, z, block in zip(fit.effects.values(), zs, blocks, strict=True):
        gain = np.linalg.solve(cov, z @ block).T
        np.testing.assert_allclose(effects.mean.ravel(), gain @ residuals, atol=1e-8)
        np.testing.assert_allclose(effects.sd.ravel() ** 2, np.diag(block - gain @ z @ block), 1e-6)

    if "item" in terms:
        with pytest.raises(ValueError, match="crossed effects"):
            fit.tests(robust=True)
        return
    clusters = [np.flatnonzero(data["a"] == label) for label in data["a"].unique()]
    scores = restricted.slopes(lambda p: np.array([loglik(p, rows) for rows in clusters]), point)
    robust = np.sqrt(((fit.cov @ scores) ** 2).sum(1) * len(clusters) / (len(clusters) - 1))
    np.testing.assert_allclose([*fit.robust_se.values()], robust, rtol=1e-3)


def balanced(groups=8, rows=6, sd=1.0, seed=0, count=None):
    random, g = np.random.default_rng(seed), np.arange(groups).repeat(rows)
    design = {"g": g, "arm": g % 2 * 1.0}
    ys = random.normal(sd * random.normal(size=(count or 1, groups))[:, g])
    return [design | {"y": y} for y in ys] if count else design | {"y": ys[0]}


def by_means(data):
    means = np.bincount(data["g"], data["y"]) / np.bincount(data["g"])
    return stats.ttest_ind(means[1::2], means[::2])


MODEL = mc.glmm("y ~ arm + (1|g)")


def test_a_fit_with_its_tests_and_effects_compiles_nothing(compilations):
    for seed in 5, 8:
        formula, weights, data = designs.generated(seed)
        fit = mc.fit(mc.glmm(formula, weights=weights), data, reml=True)
        assert fit.summary() and fit.effects and fit.tests("arm")
    assert not compilations


def test_a_batch_of_balanced_trials_has_the_t_tests_of_their_means():
    datasets = balanced(sd=0.5, count=300)
    fits = mc.fit_many(MODEL, datasets, reml=True)
    tests, is_inside = fits.tests("arm"), fits.status == "converged"
    assert fits.converged.all() and 10 < (~is_inside).sum() < 100
    expected = np.array([by_means(data).pvalue for data in datasets])
    np.testing.assert_allclose(tests["p_value"][is_inside], expected[is_inside], rtol=2e-3)
    np.testing.assert_allclose(tests["df"], 6, rtol=2e-3)
    by_lmer = fits.tests("arm", df="satterthwaite")["df"]
    np.testing.assert_allclose(by_lmer, np.where(is_inside, 6, 46), rtol=2e-3)
    np.testing.assert_allclose(tests["p_adjusted"], stats.false_discovery_control(tests["p_value"]))
    assert tests.to_frame().index.equals(fits.to_frame().index)
    again = mc.fit_many(MODEL, datasets, reml=True, batch_size=37)
    np.testing.assert_allclose(again.params["sd(1|g)"], fits.params["sd(1|g)"], rtol=1e-9)


@pytest.mark.parametrize("seeds", [(1, 11, 21), (8, 8, 8), (6, 16, 26)])
def test_each_member_of_a_list_is_its_single_fit(seeds):
    model, random = (
        mc.glmm(designs.generated(seeds[0])[0], weights="weight"),
        np.random.default_rng(0),
    )
    datasets = [designs.generated(seed)[2] for seed in seeds]
    datasets = [data.assign(y=data["y"] + random.normal(size=len(data))) for data in datasets]
    fits = mc.fit_many(model, datasets, reml=True)
    for place, data in enumerate(datasets):
        single = mc.fit(model, data, reml=True)
        assert fits.loglik[place] == pytest.approx(single.loglik, abs=1e-6)
        assert fits.tests("arm")["df"][place] == pytest.approx(single.tests("arm")["df"][0], 1e-3)


@given(
    strategies.floats(-6, 6),
    strategies.sampled_from([0, 1e3, 1e7]),
    strategies.sampled_from([1, 1e3, 1e5]),
)
def test_no_unit_origin_or_sharpness_changes_a_test(log_unit, origin, sd):
    data = balanced(sd=sd)
    fit = mc.fit(MODEL, data | {"y": 10**log_unit * (data["y"] + origin)}, reml=True)
    assert fit.diagnostics.sampler == "NormalPosterior"
    assert fit.tests("arm")["p_value"][0] == pytest.approx(by_means(data).pvalue, rel=1e-3)


def test_a_residual_is_kept_beside_effects_ten_million_times_its_size():
    data = balanced(sd=1e7)
    fit = mc.fit(MODEL, data)
    within = data["y"].reshape(8, 6).var(1, ddof=1).mean()
    assert fit.diagnostics.sampler == "NormalPosterior" and fit.status == "converged"
    assert fit.params["sigma"] == pytest.approx(within**0.5, rel=1e-5)


def test_a_design_past_the_limits_and_a_censored_response_keep_their_samplers(monkeypatch):
    data = balanced()
    censored = mc.fit(mc.glmm("censored(y, y) ~ arm + (1|g)"), data, reml=True)
    exact = mc.fit(MODEL, data, reml=True)
    assert censored.diagnostics.sampler == "Lattice"
    assert censored.loglik == pytest.approx(exact.loglik, abs=0.005)
    np.testing.assert_allclose(censored.tests()["df"], 6, rtol=0.01)
    crossed = [np.arange(4000).repeat(2), np.arange(1, 8001) // 2 % 4000]
    assert clustering.entries(crossed, [1, 1]) == np.inf
    assert clustering.entries([crossed[0], crossed[0] // 2], [1, 1]) < 2e4


def test_fixed_values_are_held_under_reml():
    formula, _, data = designs.generated(21)
    assert formula.endswith("(x|a)")
    fit = mc.fit(mc.glmm(formula), data, reml=True, fixed={"w": 0.5, "cor(1,x|a)": 0})
    simpler = formula.replace("+ w", "+ offset(w / 2)").replace("(x|a)", "(x||a)")
    expected = mc.fit(mc.glmm(simpler), data, reml=True)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-4) and not any(fit.mcse.values())
    for robust in False, True:
        ours, theirs = (one.tests(robust=robust).to_frame() for one in (fit, expected))
        np.testing.assert_allclose(ours.drop("w"), theirs, rtol=5e-3)


def test_known_variances_give_a_meta_analysis():
    random = np.random.default_rng(0)
    variances = random.uniform(0.1, 1, 15)
    data = {"y": random.normal(1, np.sqrt(1 + variances)), "w": 1 / variances, "g": np.arange(15)}
    fit = mc.fit(mc.glmm("y ~ (1|g)", weights="w"), data, reml=True, fixed={"sigma": 1})
    weights = 1 / (variances + fit.params["sd(1|g)"] ** 2)
    residuals = data["y"] - np.average(data["y"], weights=weights)
    assert weights**2 @ (residuals**2 + 1 / weights.sum()) == pytest.approx(weights.sum(), 1e-4)
    assert fit.se["Intercept"] == pytest.approx(weights.sum() ** -0.5, rel=1e-3)


def test_a_variance_is_profiled_by_reml_and_a_coefficient_by_ml():
    data = balanced(groups=12)
    fit, by_ml = (mc.fit(MODEL, data, reml=reml) for reml in (True, False))
    limits = fit.confint(method="profile")
    np.testing.assert_allclose(limits["arm"], by_ml.confint(method="profile")["arm"], atol=1e-4)
    for limit in limits["sd(1|g)"]:
        held = mc.fit(MODEL, data, reml=True, fixed={"sd(1|g)": limit})
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
