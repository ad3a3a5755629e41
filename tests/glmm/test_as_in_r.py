"""Formulas mean what they do in R. `benchmarks/answers/formulas.py` writes `spans_in_r.json`."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from mcem_jax.glmm.frame import Frame
from tests.glmm import grammar

pytestmark = pytest.mark.usefixtures("x64")
DATA = grammar.table()


def design(formula, data=DATA, family="gaussian"):
    return mc.glmm(formula, family).bind([data]).only().design


def test_random_formulas_span_what_they_do_in_r():
    answers = json.loads(Path(__file__).with_name("spans_in_r.json").read_text())
    assert len(answers) == 400
    assert [
        f for f, spans in answers.items() if not grammar.agree(grammar.spans(f, DATA), spans)
    ] == []


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("flag + I(x > 0)", "Intercept; flag; I(x > 0)"),
        ("0 + flag", "flag[False]; flag[True]"),
        ("x:flag", "Intercept; x:flag[False]; x:flag[True]"),
        ("h:flag", "Intercept; flag; h[T.hi]:flag[False]; h[T.hi]:flag[True]"),
        ("kids", "Intercept; kids[T.1]; kids[T.2]; kids[T.3+]"),
        (
            "C(k, levels=c('3', 1, 2))",
            "Intercept; C(k, levels=c('3', 1, 2))[T.1]; C(k, levels=c('3', 1, 2))[T.2]",
        ),
    ],
)
def test_the_names_of_factors_columns(terms, names):
    assert design(f"y ~ {terms}").predictors.names == names.split("; ")


def test_a_crossing_of_groupings_is_each_and_their_combination():
    assert [g.name for g in design("y ~ (1|a*b)").predictors.groupings] == ["a", "b", "a:b"]


def test_an_empty_cell_is_dropped_and_named():
    found = design("y ~ f*cell")
    assert found.notes() == ["dropped as aliased with earlier columns: f[T.c]:cell[T.v]"]
    assert found.predictors.main.x_on(Frame.of(DATA[:2], ["f", "cell"])).shape == (2, 5)


@pytest.mark.parametrize(
    ("column", "values", "unit"),
    [
        (np.array(["1970-01-03", "1970-02-01"], "M8[D]"), [2, 31], "days since 1970"),
        ([datetime.date(1970, 1, 3), datetime.date(1970, 2, 1)], [2, 31], "days since 1970"),
        (
            pd.to_datetime([60, 7200], unit="s", utc=True).tz_convert("Asia/Tokyo"),
            [60, 7200],
            "seconds",
        ),
        (pd.to_timedelta([2, 31], "D"), [2, 31], "days"),
        (pd.to_timedelta([2, 31], "min"), [120, 1860], "seconds"),
    ],
)
def test_dates_and_durations_are_numbers_with_a_named_unit(column, values, unit):
    found = design("y ~ 0 + t", {"y": [0.5, 1], "t": column})
    assert (
        list(found.predictors.main.x[:, 0]) == values and f"counted in {unit}" in found.notes()[0]
    )


def test_new_dates_keep_the_unit_of_the_fit():
    new = Frame.of({"day": ["1970-01-02 12:00"]}, ["day"])
    assert design("y ~ 0 + day").predictors.main.x_on(new).item() == 1.5


def test_responses_that_are_expressions():
    np.testing.assert_allclose(
        design("scale(y) ~ x").response.y, (DATA.y - DATA.y.mean()) / DATA.y.std()
    )
    assert list(design("factor(k %% 2) ~ x", family="binomial").response.y) == list(DATA.k % 2)
    assert list(design("factor(k) ~ x", family="ordinal").response.y) == list(DATA.k - 1)
    shares = {"p": np.arange(50) / 49, "n": np.full(50, 49)}
    found = design("cbind(p*n, n - p*n) ~ 1", shares, "binomial").response
    assert list(found.y) == list(range(50)) and set(found.trials) == {49}


@pytest.mark.parametrize("term", ["bs(x, df=5)", "ns(x, df=1)", "ns(x, 3):f", "cr(x, df=3)"])
def test_splines_go_on_beyond_the_training_range(term):
    new = Frame.of({"x": [8.0, 9, 10], "f": ["a"] * 3}, ["x", "f"])
    values = design(f"y ~ {term}").predictors.main.x_on(new)
    assert np.abs(np.diff(values, axis=0)).max() > 0.01
    assert np.allclose(np.diff(values, 2, axis=0), 0) == (term[:2] != "bs")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ factor(k, levels=c(1, 2))", "'k' has the value 3 in row"),
        ("y ~ I(f > 'a')", "orders labels"),
        ("y ~ log(f)", "'f' holds labels"),
        ("y ~ I(sqrt(x) > 1)", r"'sqrt\(x\)' has the value nan"),
        ("y ~ poly(k, 3)", "distinct values"),
        ("y ~ bs(x, knots=9)", "within the boundary"),
        ("y ~ x - offset(w)", "offset must stand alone"),
        ("y ~ x + y", "response is also"),
        ("y ~ poly(x, 30):poly(w, 30)", "limit of 500 columns"),
        ("y ~ (poly(x, 21)|g)", "limit of 20"),
    ],
)
def test_what_cannot_mean_the_same_is_refused(formula, words):
    with pytest.raises(ValueError, match=words):
        design(formula)


def test_a_word_among_numbers_is_a_slip_unless_it_recurs():
    assert "factor, since it has '3+'" in design("y ~ kids").notes()[0]
    with pytest.raises(ValueError, match="'l' in row 5"):
        design("y ~ kids", DATA.assign(kids=DATA.kids.mask(DATA.index == 5, "l")))


def test_losing_most_rows_warns_and_names_the_column():
    with pytest.warns(UserWarning, match="only 100 of 360 rows.*column 'w'"):
        design("y ~ x + w", DATA.assign(w=DATA.w[:100], x=DATA.x[:300]))
