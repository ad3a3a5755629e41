"""A term's test is its Type III test, against the cells' means."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcem_jax as mc


def factorial(seed=0, without=()):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"a": random.choice(list("pqr"), 150, p=[0.5, 0.3, 0.2])})
    data["b"], data["x"] = random.choice(list("uvw"), 150), random.normal(2, 1, 150)
    data["y"] = random.normal(size=150) + (data.a == "q") * (data.b == "v")
    return data[~(data.a + data.b).isin(without)]


def f_of_the_means(data, weights):
    """The test that these combinations of the cells' means are 0."""
    cells = data.groupby(["a", "b"]).y
    values, df = weights @ cells.mean(), len(data) - cells.ngroups
    variance = ((data.y - cells.transform("mean")) ** 2).sum() / df
    cov = variance * weights / cells.size().to_numpy() @ weights.T
    return values @ np.linalg.solve(cov, values) / len(weights), df


@pytest.mark.parametrize("formula", ["y ~ a * b", "y ~ b * a", "y ~ a / b", "y ~ 0 + a * b"])
def test_it_compares_unweighted_means_whatever_the_formula(formula):
    data = factorial()
    statistic, df = f_of_the_means(data, np.kron([[-1, 1, 0], [-1, 0, 1]], np.ones(3)))
    found = mc.fit(mc.glmm(formula), data).tests("a")
    assert [found.statistic[0], found.df[0]] == pytest.approx([statistic, df], rel=1e-4)
    assert found.p_value[0] == pytest.approx(stats.f.sf(statistic, 2, df), rel=1e-3)


def test_two_levels_give_their_difference_and_a_coefficient_stays_itself():
    data = factorial().query("a != 'r'")
    fit, means = mc.fit(mc.glmm("y ~ a * b"), data), data.groupby(["a", "b"]).y.mean()
    assert fit.tests("a").estimate[0] == pytest.approx((means["q"] - means["p"]).mean())
    assert fit.tests("a[T.q]").estimate[0] == pytest.approx(means["q", "u"] - means["p", "u"])


def test_with_an_empty_cell_it_is_orthogonal_to_the_interaction():
    """Of the differences that leave out b, it takes those with no part of an interaction."""
    data = factorial(without=["qw", "ru", "rv", "rw"])
    statistic, _ = f_of_the_means(data, np.array([[-1.0, -1, 0, 1, 1]]))
    found = mc.fit(mc.glmm("y ~ a * b"), data).tests("a")
    assert found.statistic[0] ** 2 == pytest.approx(statistic, rel=1e-4)


@settings(max_examples=20)
@given(st.permutations("pqr"), st.permutations("uvw"), st.sets(st.sampled_from(["pu", "qv", "rv"])))
def test_no_order_of_the_levels_changes_it(of_a, of_b, without):
    data = factorial(without=without)
    recoded = data.assign(a=pd.Categorical(data.a, of_a), b=pd.Categorical(data.b, of_b))
    fits = [mc.fit(mc.glmm("y ~ a * b + a * poly(x, 2)"), own) for own in (data, recoded)]
    for term in "a", "b", "a:b", "poly(x, 2)":
        first, second = (fit.tests(term).p_value[0] for fit in fits)
        assert first == pytest.approx(second, rel=1e-4)


def test_a_term_that_another_spans_has_no_test():
    data = factorial().assign(cell=lambda own: own.a + own.b)
    found = mc.fit(mc.glmm("y ~ a + cell"), data).tests("a")
    assert np.isnan(found.p_value[0]) and "told apart" in found.note


def test_the_null_model_of_a_likelihood_ratio_has_that_hypothesis_and_a_saved_batch_keeps_it(
    tmp_path,
):
    data, model = factorial(without=["rw"]), mc.glmm("y ~ a * b")
    null, gone = model.under_the_null(data, "a", ())
    full, wald = mc.fit(model, data), mc.fit(model, data).tests("a")
    ratio = len(data) * np.log1p(2 * wald.statistic[0] / wald.df[0])
    assert len(gone) == 2 and 2 * (full.loglik - mc.fit(null, data).loglik) == pytest.approx(ratio)
    mc.fit_many(model, data, replicates=2).save(tmp_path / "fits.mcem")
    assert mc.load(tmp_path / "fits.mcem").tests("a").p_value == pytest.approx(wald.p_value[0])
