"""What can be estimated, and which models are nested."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from mcem_jax.glmm.analysis import nesting
from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.results.record import Header
from tests.glmm.analysis import factorial
from tests.glmm.equivalence import ways

IN_R = json.loads((Path(__file__).parent / "in_r.json").read_text())
DATA = ways.generated("poisson", {"slope"}, 0).data.eval("y = y + 1").eval("twice = 2 * x + 1")
DATA = DATA.assign(school=DATA.g + 100)


@pytest.mark.parametrize("seed", range(len(IN_R)))
def test_means_contrasts_and_anova_are_those_of_emmeans_and_lme4(seed):
    assert factorial.differences(factorial.answers(factorial.generated(seed)), IN_R[seed]) == []


def test_an_empty_cell_has_no_prediction_and_cancels_only_on_the_scale_of_the_link():
    data = DATA.query("f != 'c' or h != 'q'")
    fit = mc.fit(mc.glmm("y ~ half + f * h + (1|g)", "poisson"), data)
    assert np.isnan(fit.means("half").estimate).all()
    assert fit.contrasts("half").estimate == pytest.approx([-fit.params["half"]])
    assert np.isnan(fit.contrasts("half", scale="response").estimate).all()
    new = {"half": [0, 0], "f": ["c", "c"], "h": ["p", "q"]}
    assert np.isnan(fit.predict(new, level="population")).tolist() == [False, True]


def test_the_empty_cells_of_nested_factors_do_not_count_toward_the_limit_of_columns():
    plot = np.arange(240) % 40
    data = pd.DataFrame({"site": plot // 10, "strain": plot // 2, "plot": plot}).map("l{}".format)
    data["y"] = np.random.default_rng(0).normal(size=240)
    fit = mc.fit(mc.glmm("y ~ site / strain / plot"), data)  # 3,200 columns, of which 40 are kept
    assert fit.n_params == 41 and fit.notes[0].endswith("and 3,140 more")
    assert fit.means("site").estimate == pytest.approx(data.groupby("site").y.mean().to_numpy())


def unfitted(formula, family="gaussian", fixed=None, data=DATA, link=None, **options):
    """All that nesting reads of a fit."""
    bound = mc.glmm(formula, family, link, **options).bind([data]).only()
    header = Header(bound.space.shapes, bound.space.bounds, 0, "", 0, "", fixed=fixed or {})
    return FormulaFit(bound.design, header, None)


PLAIN = "y ~ x + (1|g)"
SHUFFLED = DATA.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("y ~ twice + (1|school)", "y ~ x + z + (x|g)", True),
        ("y ~ x + (x||g)", "y ~ x + (twice|g)", True),
        ("y ~ x + (x|g)", "y ~ x + z + f + (x||g)", False),
        ("y ~ x + (x||g)", "y ~ x + z + (twice||g)", False),
        ("y ~ x + (0 + z|g)", "y ~ x + (x|g)", False),
        ("y ~ x + (1|g/f)", "y ~ x + (f|g)", True),
        ("y ~ x + (1|g:h)", "y ~ x + (f|g)", False),
        (PLAIN, "y ~ x + z + (1|g:half)", False),
        (PLAIN, "y ~ x + ar1(t|g)", True),
        ("y ~ x + (1|g:t)", "y ~ x + ar1(t|g)", True),
        ("y ~ (1|g/t)", "y ~ x + ar1(t|g)", False),
        ("y ~ ar1(t|g)", "y ~ x + ar1(I(t * t)|g)", False),
        ("y ~ ar1(t|g)", "y ~ x + ar1(I(7 * t)|school)", True),
        ("y ~ offset(x) + (1|g)", PLAIN, True),
        ("y ~ offset(z) + (1|g)", PLAIN, False),
        ("y ~ (1|g)", "y ~ x + offset(z) + (1|g)", False),
        ("y ~ x:z + (1|g)", "y ~ I(x * z) + f + (1|g)", True),
        ("y ~ bs(x, df=4) + (1|g)", "y ~ bs(x, df=5) + (1|g)", False),
    ],
)
def test_terms_are_nested_by_their_spans_in_any_order_of_rows(small, large, is_nested):
    assert nesting.is_within(unfitted(small), unfitted(large, data=SHUFFLED)) == is_nested


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ({}, {"family": "student_t"}, True),
        ({}, {"family": "lognormal"}, False),
        ({}, {"link": "log"}, False),
        ({}, {"family": "student_t", "fixed": {"df": 4}}, False),
        ({}, {"dispersion": "~ f"}, True),
        ({}, {"dispersion": "~ 0 + z"}, False),
        ({"dispersion": "~ z"}, {"family": "student_t"}, False),
        ({"fixed": {"sigma": 2}}, {}, True),
        ({"fixed": {"x": 0, "sigma": 1}}, {"fixed": {"x": 1}}, False),
        ({"fixed": {"sd(1|g)": 0, "x": 0}}, {"fixed": {"sd(1|g)": 1}}, False),
        ({"family": "poisson"}, {"family": "negative_binomial_1", "zero_inflation": "~ 1"}, True),
        ({"family": "poisson"}, {"family": "truncated_negative_binomial"}, False),
        ({"family": "poisson", "zero_inflation": "~ 1"}, {"family": "negative_binomial"}, False),
        ({"family": "gamma", "fixed": {"shape": 1}}, {"family": "weibull"}, True),
        ({"family": "gamma"}, {"family": "weibull"}, False),
    ],
)
def test_families_options_and_fixed_values_are_nested_or_not(small, large, is_nested):
    assert nesting.is_within(unfitted(PLAIN, **small), unfitted(PLAIN, **large)) == is_nested


def test_neither_test_gives_a_p_value_unless_the_models_are_nested():
    small, large = (mc.fit(mc.glmm(f), DATA) for f in ("y ~ z + (1|g)", "y ~ x + f + (1|g)"))
    for test in mc.lr_test(small, large), mc.anova(small, large):
        assert np.isnan(test.p_value).all() and "not nested" in test.note


def test_a_probability_and_a_density_are_not_of_the_same_data():
    data = DATA.assign(upper=DATA.y.where(DATA.y < 9), gaps=DATA.y * (DATA.h == "p"))
    for first, second in [
        (unfitted("y ~ x", data=data), unfitted("censored(y, upper) ~ x", data=data)),
        (
            unfitted("gaps ~ x", data=data),
            unfitted("gaps ~ x", "gamma", data=data, zero_inflation="~ 1"),
        ),
    ]:
        shared = first._digests.keys() & second._digests.keys()
        assert any(first._digests[key] != second._digests[key] for key in shared)
