"""The default tests and intervals: their level, their df, and that all come from one place."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcem_jax as mc

MODEL = mc.glmm("y ~ arm + (1|g)")


def trial(seed=0, sd=1.0, sizes=(6,) * 8):
    random, g = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    data = pd.DataFrame({"g": g, "arm": np.where(g % 2, "b", "a"), "x": random.normal(size=len(g))})
    return data.assign(y=sd * random.normal(size=len(sizes))[g] + random.normal(size=len(g)))


def test_every_figure_after_ml_is_that_of_the_t_test_of_the_groups_means():
    data = trial()
    fit, means = mc.fit(MODEL, data), data.groupby("g").y.mean()
    exact = stats.ttest_ind(means[1::2], means[::2])
    limits = pytest.approx(exact.confidence_interval(), rel=1e-4)
    pair, name = fit.contrasts("arm"), "arm[T.b]"
    paper = fit.__maketables_coef_table__.loc[name]
    p_values = [fit.tests("arm").p_value[0], pair.p_value[0], paper["p"]]
    assert p_values == pytest.approx([exact.pvalue] * 3, rel=1e-4)
    assert fit.confint()[name] == limits and (-pair.upper[0], -pair.lower[0]) == limits
    assert tuple(fit.to_frame().loc[name, ["lower", "upper"]]) == limits
    assert fit.derive(lambda params: params[name]).confint() == limits
    assert (paper["ci95l"], paper["ci95u"]) == limits
    assert f"{exact.pvalue:.3g}" in fit.summary() and "restricted" in fit.summary()
    at_a = fit.predict({"arm": ["a"]}, level="population", interval="confidence")
    assert [at_a.lower[0], at_a.upper[0]] == pytest.approx(fit.confint()["Intercept"])
    assert fit.means("arm").upper[0] == pytest.approx(at_a.upper[0])
    by_z = fit.params[name] + 1.959964 * fit.se[name]
    assert fit.confint(df="normal")[name][1] == pytest.approx(by_z)
    assert fit.se[name] == pytest.approx(fit.tests(name).se[0] * (6 / 8) ** 0.5, rel=1e-4)


def test_a_prediction_interval_with_few_rows_is_students():
    data = trial(sizes=(1,) * 7)
    fit, x = mc.fit(mc.glmm("y ~ x"), data), np.column_stack([np.ones(7), data.x])
    variance = np.linalg.lstsq(x, data.y)[1] / 5 * (1 + np.diag(x @ np.linalg.pinv(x)))
    found = fit.predict(interval="prediction")
    exact = 2 * stats.t.ppf(0.975, 5) * np.sqrt(variance)
    assert np.mean((found.upper - found.lower) / exact) == pytest.approx(1, abs=0.04)


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from([0, 0.3, 2]),
    st.lists(st.integers(2, 30), min_size=6, max_size=12),
)
def test_a_contrast_between_clusters_has_no_more_df_than_they_allow(seed, sd, sizes):
    data = trial(seed, sd, sizes)
    by_ml, by_reml = (mc.fit(MODEL, data, reml=reml).tests("arm") for reml in (False, True))
    assert by_ml.df[0] <= len(sizes) - 2 + 1e-6
    assert [by_ml.se[0], by_ml.df[0]] == pytest.approx([by_reml.se[0], by_reml.df[0]], rel=0.01)


def test_the_df_do_not_jump_at_a_slopes_or_a_crossed_variance_of_0():
    random, (g, h, t) = np.random.default_rng(0), np.indices((10, 6, 2)).reshape(3, -1)
    table = {"g": g, "h": h, "t": t - 0.5, "kind": h % 2}
    ys = random.normal(size=(120, 40)) + random.normal(size=(10, 40))[g]
    slopes = mc.fit_many(mc.glmm("y ~ t + (t|g)"), table, responses=ys)
    crossed = mc.fit_many(mc.glmm("y ~ kind + (1|g) + (1|h)"), table, responses=ys)
    assert min(slopes.counts["boundary"], crossed.counts["boundary"]) > 10
    np.testing.assert_allclose(slopes.tests("t").df, 9, rtol=0.01)
    np.testing.assert_allclose(crossed.tests("kind").df, 4, rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_level_with_ten_unequal_clusters(family):
    random, data = np.random.default_rng(0), trial(sizes=np.geomspace(3, 30, 10).astype(int))
    eta = 0.4 * random.normal(size=(10, 3000))[data.g]
    ys = random.normal(eta) if family == "gaussian" else random.poisson(np.exp(eta + 0.5))
    fits = mc.fit_many(mc.glmm("y ~ arm + (1|g)", family), data, responses=ys)
    assert 0.035 < np.mean(fits.tests("arm").p_value < 0.05) < 0.065
    assert np.mean(fits.tests("arm", df="normal").p_value < 0.05) > 0.1
    covered = fits.study({"arm[T.b]": 0})["coverage"].item()
    assert covered == pytest.approx(np.mean(fits.tests("arm").p_value >= 0.05))


def test_a_dispersion_for_each_arm_gives_nearly_welchs_test():
    random, arm = np.random.default_rng(0), np.repeat([0, 1], [7, 60])
    y = random.normal(size=67) * (3 - 2 * arm)
    found = mc.fit(mc.glmm("y ~ arm", dispersion="~ arm"), {"y": y, "arm": arm}).tests("arm")
    exact = stats.ttest_ind(y[7:], y[:7], equal_var=False)
    assert found.statistic[0] == pytest.approx(exact.statistic, rel=0.02)
    assert found.df[0] == pytest.approx(exact.df, rel=0.05)


def test_a_family_of_ones_own_keeps_its_tests_in_a_file(tmp_path):
    poisson = mc.Family(
        "own", lambda params, y, eta: y * eta - jnp.exp(eta), lambda params, eta: jnp.exp(eta)
    )
    data = trial().assign(y=lambda own: np.round(np.exp(own.y / 2 + 1)))
    fit, built_in = (mc.fit(mc.glmm("y ~ arm + (1|g)", own), data) for own in (poisson, "poisson"))
    fit.save(tmp_path / "fit.mcem")
    for one in fit, mc.load(tmp_path / "fit.mcem"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_allclose(one.tests().to_frame(), built_in.tests().to_frame(), 0.02, 0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_covariates_origin_changes_no_mean(family):
    data = trial(sizes=(9,) * 10).assign(t=np.tile(np.arange(9.0), 10))
    data["y"] = np.round(np.exp(data.y / 2 + 1))
    model = mc.glmm("y ~ t + I(t^2) + I(t^3) + arm + (1|g)", family)
    near, far = (mc.fit(model, data.assign(t=data.t + origin)) for origin in (0, 2000))
    for df in "auto", "normal":
        found, expected = (fit.means("arm", scale="response", df=df) for fit in (far, near))
        np.testing.assert_allclose(found.to_frame(), expected.to_frame(), 0.005, 1e-4)
