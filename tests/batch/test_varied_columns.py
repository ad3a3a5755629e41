"""Responses, weights, offsets and covariates that vary are bound as arrays, to the same effect."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import mcem_jax as mc
from mcem_jax.arrays import is_on_a_device, take
from mcem_jax.compiling import programs
from mcem_jax.glmm.design import stacked
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.model.binding.options import Options
from mcem_jax.model.binding.variants import Example
from tests.glmm.testing.test_in_batches import as_on_an_accelerator, count_those_alone

pytestmark = pytest.mark.filterwarnings("ignore::mcem_jax.ConvergenceWarning")
COUNT, ROWS = 26, 96
# Each has a formula, a family, its weights, and the columns that vary.
CASES = {
    "successes": ("cbind(s, n - s) ~ x + (1|g)", "binomial", None, "s"),
    "trials": ("cbind(s, f) ~ x + (z|g)", "binomial", None, "s f"),
    "trials, counted": ("cbind(s, f) ~ x + (1|g)", "beta_binomial", "w", "s f w x"),
    "shares": ("share ~ x + (1|g)", "binomial", "n", "share s n"),
    "shares worked out": ("I(s / n) ~ x + (1|g) + (1|item)", "binomial", "n", "s n"),
    "a comparison": ("I(count > 2) ~ x + offset(z / 4) + (1|g)", "binomial", "w", "count z w"),
    "ratings": ("rating ~ x + (1|g)", "ordinal", None, "rating"),
    "exposures": ("count ~ x + offset(log(n)) + (1|g)", "negative_binomial", None, "count n"),
    "only the counts of rows": ("count ~ x + (1|g)", "poisson", "w", "w"),
    "a transform": ("log10(count + 1) ~ x + (z|g)", "gaussian", None, "count"),
    "a change": ("I(level - x) ~ x + offset(-z) + (1|g)", "gaussian", None, "level x z"),
    "precisions": ("level ~ x + (1|g)", "gaussian", "w", "level w"),
    "transformed covariates": ("count ~ x + I(x**2) + log(n):z + (1|g)", "poisson", None, "x n"),
    "truths": ("count ~ x + treated + x:I(n > 4) + (1|g)", "poisson", None, "treated n"),
    "a slope for each truth": ("level ~ x + treated:z + (1|g)", "gaussian", None, "treated"),
    "a series": ("sqrt(count) ~ x + offset(z) + ar1(t|g)", "gaussian", None, "count z"),
}
WITH_DRAWS = [name for name, (_, family, *_) in CASES.items() if family != "gaussian"]


def table(seed, shared):
    """Return columns that are drawn one after another, unless they are shared."""
    random, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(ROWS), 6)
    columns = {"g": g, "t": t, "item": (g + t) % 7} | shared

    def add(name, values):
        return columns.setdefault(name, values)

    x, z = add("x", random.normal(size=ROWS)), add("z", random.normal(size=ROWS))
    n = add("n", random.integers(2, 9, ROWS))
    add("treated", random.random(ROWS) < 0.5)
    add("w", random.integers(1, 4, ROWS))
    effects = random.normal(0, [[0.8], [0.4]], (2, 16))[:, g]
    eta = 0.4 * x + effects[0] + effects[1] * z + random.normal(0, 0.4, 7)[columns["item"]]
    s = add("s", random.binomial(n, expit(eta + random.normal(0, 0.5, ROWS))))
    add("f", random.integers(0, 5, ROWS))
    add("share", s / n)
    add("count", random.poisson(np.exp(1 + eta) * random.gamma(3, 1 / 3, ROWS)))
    add("rating", np.array([1, 2, 5])[np.digitize(random.logistic(eta), [-0.7, 0.7])])
    add("level", random.normal(eta))
    return columns


def study(case):
    formula, family, weights, varying = CASES[case]
    shared = {name: own for name, own in table(0, {}).items() if name not in varying.split()}
    return mc.glmm(formula, family, weights=weights), [table(i, shared) for i in range(COUNT)]


def bound(model, datasets, on_a_device=False):
    options = Options(any_coordinates=True, any_units=True, on_a_device=on_a_device)
    with programs.settings():
        example = Example(datasets[0], model.bind(datasets[:1], options).only())
        return model.bind(datasets, options, example), model.bind(datasets, options)


@pytest.mark.parametrize(
    ("case", "on_a_device"), [(case, False) for case in CASES] + [(c, True) for c in WITH_DRAWS]
)
def test_they_give_the_problems_and_starts_of_single_fits(case, on_a_device):
    ((together,), refusals), (stacks, _) = bound(*study(case), on_a_device)
    assert len(together.places) == COUNT and len(set(together.members)) == 1 and not refusals
    assert any(map(is_on_a_device, jax.tree.leaves(together.problems))) == on_a_device
    for alone in stacks:
        found = jax.tree.leaves(take((together.problems, together.starts), alone.places))
        expected = jax.tree.leaves((alone.problems, alone.starts))
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-9)


def figures(fits):
    return np.array([fits.loglik, *(fits.tests("x")[name] for name in ("estimate", "se", "df"))])


@pytest.mark.parametrize("case", CASES)
def test_their_fits_and_tests_are_those_of_data_read_one_at_a_time(case, monkeypatch):
    model, datasets = study(case)
    options = {"reml": case in ("successes", "precisions", "a transform")}
    with monkeypatch.context() as patch:
        patch.setattr(Varied, "of", lambda design, differing: None)
        expected = figures(mc.fit_many(model, datasets, **options))
    alone = count_those_alone(monkeypatch)
    np.testing.assert_allclose(
        figures(mc.fit_many(model, datasets, **options)), expected, rtol=2e-3
    )
    assert np.isfinite(expected).mean() > 0.9 and not alone


@pytest.mark.parametrize("case", ["trials, counted", "a comparison"])
def test_a_device_finds_their_df(case, monkeypatch):
    expected, fits = figures(mc.fit_many(*study(case))), mc.fit_many(*study(case))
    places = as_on_an_accelerator(monkeypatch)
    np.testing.assert_allclose(figures(fits), expected, rtol=1e-6)
    assert places and all(places)


def changed(column, value, rows=slice(1)):
    def change(data):
        data[column] = data[column].copy()
        data[column][rows] = value

    return change


EVERY_ROW = slice(None)
ODD_ONES = [
    ("successes", changed("s", 99)),
    ("trials", changed("f", -1)),
    ("trials", lambda data: data.update(s=data["s"] % 2, f=1 - data["s"] % 2)),
    ("trials, counted", lambda data: data.update(s=data["s"] % 2, f=1 - data["s"] % 2)),
    ("trials, counted", changed("w", 0)),
    ("shares", changed("share", 0.123)),
    ("shares", changed("share", np.nan)),
    ("shares", lambda data: data.update(share=data["share"].round())),
    ("a comparison", changed("z", 0, EVERY_ROW)),
    ("ratings", changed("rating", 3)),
    ("ratings", lambda data: data.update(rating=data["rating"].clip(2))),
    ("exposures", changed("n", 0)),
    ("only the counts of rows", changed("w", -1)),
    ("a transform", changed("count", -1)),
    ("transformed covariates", changed("n", -1)),
    ("truths", changed("treated", True, EVERY_ROW)),
    ("truths", changed("treated", False, EVERY_ROW)),
    ("a change", changed("z", np.inf)),
]


@pytest.mark.parametrize(("case", "change"), ODD_ONES)
def test_a_data_set_that_is_faulty_or_of_another_kind_is_read_by_itself(case, change):
    model, datasets = study(case)
    change(datasets[3])
    (stacks, refusals), (_, expected) = bound(model, datasets[:6])
    assert stacks[0].places.tolist() == [0, 1, 2, 4, 5]
    assert list(map(str, refusals.values())) == list(map(str, expected.values()))


def test_each_data_set_has_its_own_verdict():
    model, datasets = study("trials")
    is_sure = datasets[0]["g"] % 2
    datasets[2] |= {"s": 3 * is_sure, "f": 2 * (1 - is_sure)}
    datasets[4]["f"] = 0 * is_sure
    ((together,), _), ((alone,), _) = bound(model, datasets[:6])
    assert np.flatnonzero(alone.problems.known_status).tolist() == [2, 4]
    found, expected = (
        take((s.problems.known_status, s.suspects), [2, 4]) for s in (together, alone)
    )
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("structure", ["ou(z|g)", "s(z)", "(z|g)"])
def test_an_offset_that_a_random_term_also_reads_is_not_taken_together(structure):
    _, datasets = study("a change")
    datasets = [data | {"x": datasets[0]["x"]} for data in datasets[:3]]
    (stacks, _), _ = bound(mc.glmm(f"level ~ offset(z) + {structure}"), datasets)
    assert len({member for stack in stacks for member in stack.members}) == 3


def test_a_categorical_of_0_and_1_keeps_the_order_of_its_levels():
    _, datasets = study("successes")
    frames = [
        pd.DataFrame(data).assign(y=pd.Categorical(1 * (data["s"] > 2), [1, 0]))
        for data in datasets
    ]
    model = mc.glmm("y ~ x + (1|g)", "binomial")
    fits, one = mc.fit_many(model, frames), mc.fit(model, frames[5])
    assert fits.params["x"][5] == pytest.approx(one.params["x"], abs=0.02 * one.se["x"])


def test_a_null_hypothesis_keeps_the_covariates_that_it_absorbs():
    _, datasets = study("a change")
    model = mc.glmm("level ~ x + z + (1|g)")
    datasets = [data | {"x": datasets[0]["x"]} for data in datasets[:3]]
    null = model._with(formula=model.formula.under({"z": {"x": 1.0}}))
    (stacks, _), _ = bound(null, datasets)
    assert len({member for stack in stacks for member in stack.members}) == 3


def larger(inner):
    functions = st.sampled_from(["abs({})", "sin({})", "log1p(abs({}))", "log(n + abs({}), 2)"])
    operators = st.sampled_from(["+", "-", "*", ">", "<=", "=="])
    return st.one_of(
        st.builds(str.format, functions, inner),
        st.builds("({} {} {})".format, inner, operators, inner),
        st.builds(str.format, st.sampled_from(["(-{})", "({} / n)", "({}**2)"]), inner),
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.recursive(st.sampled_from(["x", "z", "treated", "2", "scale(w)"]), larger, max_leaves=5))
def test_an_expression_has_the_values_that_it_has_in_each_data_set(text):
    formula = Formula(f"I(level + {text}) ~ 1")
    datasets = [table(seed, {"w": np.arange(ROWS)}) for seed in range(3)]
    designs = [Design.of(formula, mc.glmm("y ~ 1").family, data) for data in datasets]
    names = set(formula.columns) - {"w"}
    differing = {name: np.array([data[name] for data in datasets], float) for name in names}
    (node,) = formula.response
    assert stacked.is_arithmetic(node, designs[0], differing)
    expected = [Evaluator(own.frame).numbers(node, own.frame) for own in designs]
    np.testing.assert_allclose(stacked.values(node, designs[0], differing), expected, rtol=1e-12)
