"""The E-step for nested and crossed formulas, against an oracle and against one grouping's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mcem_jax as mc
from mcem_jax.estep.clusters import e_step, lanes, sample
from mcem_jax.kernels.normal.clustering import components
from tests.estep import crossed
from tests.glmm import extended

MODEL = mc.glmm("y ~ x + (1|subject) + (1|item)", "binomial")


def experiment(seed, subjects=16, items=12):
    random = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = (subject + item) % 2 - 0.5
    eta = 0.4 * x + random.normal(size=subjects)[subject] + random.normal(size=items)[item]
    return pd.DataFrame(
        {"subject": subject, "item": item, "x": x, "y": 1.0 * (random.logistic(eta) > 0)}
    )


def vector(values):
    return np.array(list(values.values()), float)


def assert_alike(fit, expected):
    assert (fit.diagnostics.sampler, fit.status) == (e_step.NAME, expected.status)
    gaps = (vector(fit.params) - vector(expected.params)) / (vector(expected.se) + 1e-9)
    assert np.nanmax(abs(gaps)) < 0.03
    np.testing.assert_allclose(vector(fit.se), vector(expected.se), rtol=0.03)
    assert fit.loglik == pytest.approx(expected.loglik, abs=0.06)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7, 8, 9, 12])
def test_generated_designs_are_at_the_oracles_maximum(seed):
    case = crossed.Case.of(seed)
    fit = case.fit()
    assert fit.converged and fit.diagnostics.sampler == e_step.NAME
    np.testing.assert_array_less(crossed.errors(case, fit), [0.03, 0.06, 0.001])


def twins(name, terms="(0 + a|g) + (0 + b|{})", **options):
    """A model with one grouping, and the same with a copy of that grouping for one effect."""
    case, data = extended.CASES[name], extended.table(name)
    data = data.eval("copy = g").assign(a=[1.8, 0.2] * 160, b=[0.2, 1.8] * 160)
    formulas = (f"{case.response} ~ x + {terms.format(own)}" for own in ("copy", "g"))
    models = (mc.glmm(formula, case.family, **case.options) for formula in formulas)
    return [mc.fit(model, data, **options) for model in models]


@pytest.mark.parametrize("name", sorted(extended.CASES.keys() - {"precisions"}))
def test_each_family_has_the_fit_of_one_grouping(name):
    assert_alike(*twins(name))


@pytest.mark.parametrize("terms", ["(a|g) + (0 + x|{})", "(x + a|g) + (0 + w|{})"])
def test_so_do_correlated_effects(terms):
    assert_alike(*twins("counts", terms))


@pytest.mark.parametrize("options", [{"reml": True}, {"fixed": {"x": 0.3}}], ids=str)
def test_so_do_restricted_fits(options):
    assert_alike(*twins("counts", **options))


def test_what_follows_a_fit_is_that_of_one_grouping():
    fit, expected = twins("zeros")
    drawn = fit.sample_effects(2000)
    for column, name in enumerate(["g", "copy"]):
        mean, sd = (
            own[:, column] for own in (expected.effects["g"].mean, expected.effects["g"].sd)
        )
        for own in (
            (fit.effects[name].mean, fit.effects[name].sd),
            (drawn[name].mean(0), drawn[name].std(0)),
        ):
            np.testing.assert_allclose((own[0].ravel() - mean) / sd, 0, atol=0.12)
            np.testing.assert_allclose(own[1].ravel(), sd, rtol=0.1)
    np.testing.assert_allclose(vector(fit.robust_se), vector(expected.robust_se), rtol=0.02)
    ours, theirs = (own.tests("x", df="satterthwaite")["df"] for own in (fit, expected))
    np.testing.assert_allclose(1 / ours, 1 / theirs, atol=0.002)
    assert fit.pareto_k < 0.7


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_replicate_does_not_depend_on_its_batch(is_shared):
    tables = [experiment(seed) for seed in range(30)]
    if not is_shared:
        tables = [table.sample(180, random_state=seed) for seed, table in enumerate(tables)]
    whole, apart = (mc.fit_many(MODEL, tables, batch_size=size) for size in (None, 7))
    errors = np.fmax(vector(whole.se), 0.1)
    np.testing.assert_allclose((vector(whole.params) - vector(apart.params)) / errors, 0, atol=1e-6)
    alone = mc.fit(MODEL, tables[17])
    assert_alike(whole[17], alone)
    assert whole.tests("x")["p_value"][17] == pytest.approx(
        alone.tests("x")["p_value"][0], rel=0.05
    )


def test_cutting_a_sample_into_parts_changes_nothing(monkeypatch):
    whole = mc.fit(MODEL, experiment(0))
    monkeypatch.setattr(sample, "_KEPT", 0)
    monkeypatch.setattr(lanes, "_VALUES", 1)
    cut = mc.fit(MODEL, experiment(0))
    np.testing.assert_allclose(vector(cut.params), vector(whole.params), rtol=1e-9)
    np.testing.assert_allclose(cut.cov, whole.cov, rtol=1e-7)


def test_chains_take_over_where_the_weights_are_poor(monkeypatch):
    expected = mc.fit(MODEL, experiment(0))
    monkeypatch.setattr(e_step.ClusterEStep, "least_share", 1.0)
    fit = mc.fit(MODEL, experiment(0))
    assert fit.converged and fit.diagnostics.sampler == "Hamiltonian"
    np.testing.assert_allclose(vector(fit.params), vector(expected.params), atol=0.015)
    np.testing.assert_allclose(fit.effects["item"].mean, expected.effects["item"].mean, atol=0.06)


def test_a_fit_and_what_follows_it_compile_nothing(compilations, tmp_path):
    fit = mc.fit(MODEL, experiment(1), start={"x": 0.3})
    assert fit.converged and fit.summary() and fit.effects and fit.tests() and fit.drop1()
    fit.predict(interval="confidence")
    assert fit.check() and fit.simulate(2).shape == (2, 192)
    fit.predict(interval="prediction")
    lower, upper = fit.confint(method="profile", names="x")["x"]
    held = mc.fit(MODEL, experiment(1), fixed={"x": upper})
    assert lower < fit.params["x"] and fit.loglik - held.loglik == pytest.approx(1.92, abs=0.1)
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(mc.load(tmp_path / "fit").predict(), fit.predict())
    assert not compilations


@given(st.lists(st.tuples(*[st.integers(0, 15)] * 3), min_size=1, max_size=20))
def test_clusters_are_the_connected_components(rows):
    codes = [np.unique(column, return_inverse=True)[1] for column in np.transpose(rows)]
    touches = sparse.csr_array(np.hstack([np.eye(own.max() + 1)[own] for own in codes]))
    expected = sparse.csgraph.connected_components(touches.T @ touches)[1]
    np.testing.assert_array_equal(np.concatenate(components(codes)), expected)
