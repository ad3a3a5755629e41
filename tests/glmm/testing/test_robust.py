"""Robust tests, against dense formulas for least squares and against Hotelling's T²."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcem_jax as mc


def clustered(sizes, seed=0):
    random, g = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    data = pd.DataFrame({"g": g, "x": random.normal(size=len(g)), "few": 1 * (g < 3)})
    return data.assign(y=random.normal(size=len(sizes))[g] + random.normal(size=len(g)))


def test_the_bias_and_the_df_are_those_of_the_sandwichs_quadratic_form():
    data = clustered(np.arange(2, 14))
    fit = mc.fit(mc.glmm("y ~ x + few + (1|g)"), data, reml=True)
    x, members = (
        np.column_stack([data.g * 0 + 1, data.x, data.few]),
        pd.get_dummies(data.g).to_numpy(float),
    )
    cov = fit.params["sd(1|g)"] ** 2 * members @ members.T + fit.params["sigma"] ** 2 * np.eye(
        len(x)
    )
    estimator = np.linalg.solve(x.T @ np.linalg.solve(cov, x), np.linalg.solve(cov, x).T)
    found = fit.tests(robust=True)
    for at, weights in enumerate(estimator):
        parts = members.T * weights @ (np.eye(len(x)) - x @ estimator)
        spectrum = np.linalg.eigvalsh(parts @ cov @ parts.T)
        unbiased = ((parts @ data.y) ** 2).sum() * (weights @ cov @ weights) / spectrum.sum()
        assert found.df[at] == pytest.approx(spectrum.sum() ** 2 / (spectrum**2).sum(), rel=1e-3)
        assert found.statistic[at] == pytest.approx(weights @ data.y / unbiased**0.5, rel=1e-3)
    assert found.df[2] < 4


def test_an_f_test_within_balanced_clusters_is_hotellings(tmp_path):
    data = clustered([4] * 9).assign(f=list("abcd") * 9)
    model, ys = mc.glmm("y ~ f + (1|g)"), data.y.to_numpy().reshape(9, 4)
    gaps = ys[:, 1:] - ys[:, :1]
    statistic = 9 * gaps.mean(0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(0)) * 6 / (3 * 8)
    fits = mc.fit_many(model, data, responses=["y"], reml=True)
    tests = [one.tests("f", robust=True) for one in (fits, fits[0])]
    fits.save(tmp_path / "fits.mcem")
    for found in *tests, mc.load(tmp_path / "fits.mcem").tests("f", robust=True):
        assert found.p_value[0] == pytest.approx(stats.f.sf(statistic, 3, 6), rel=1e-3)


def test_what_one_cluster_decides_has_no_p_value():
    data = clustered([5] * 12).assign(kind=lambda own: np.where(own.g == 0, "z", own.g % 2))
    fit = mc.fit(mc.glmm("y ~ kind + x + (1|g)"), data)
    assert np.isnan(fit.tests(robust=True).p_value).tolist() == [False, False, True, False]
    assert np.isnan(fit.tests("kind", robust=True).p_value[0])


def test_with_no_random_term_the_rows_are_the_clusters_as_often_as_they_count():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=40), "k": random.integers(1, 4, 40)})
    data["y"] = random.negative_binomial(2, 0.3, 40)
    singly = data.loc[data.index.repeat(data.k)]
    fit = mc.fit(mc.glmm("y ~ x", "poisson"), singly)
    x, mean = np.column_stack([np.ones(len(singly)), singly.x]), fit.predict()
    influences = np.linalg.solve(x.T * mean @ x, x.T * (singly.y.to_numpy() - mean))
    white = np.sqrt((influences**2).sum(1) * len(x) / (len(x) - 1))
    np.testing.assert_allclose(list(fit.robust_se.values()), white, rtol=1e-3)
    counted = mc.fit(mc.glmm("y ~ x", "poisson", weights="k"), data)
    tables = (one.tests(robust=True).to_frame() for one in (counted, fit))
    np.testing.assert_allclose(*tables, rtol=2e-3)
