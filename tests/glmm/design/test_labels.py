"""A label keeps its identity, however it is stored."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mcem_jax as mc
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.frame import Frame

pytestmark = pytest.mark.usefixtures("x64")
LONG = [2**53 + 1, 2**53 + 2, 2**53 + 3]
DAYS = [datetime.date(2024, 3, day) for day in (1, 2, 3)]
# In each family, every column holds the same three labels; some then have a missing value.
FAMILIES = {
    "whole": [
        [1, 2, 3],
        [1, 2, 3, np.nan],
        np.array([1, 2, 3], "f4"),
        ["1", "2", "3", None],
        ["1.0", "2.0", "3.0"],
        np.array([b"1", b"2", b"3"]),
        np.array(["1", "2", "3"], np.dtypes.StringDType()),
        np.ma.array([1, 2, 3, 1], mask=[0, 0, 0, 1]),
        pd.Series([1, 2, 3, None], dtype="Int64"),
        pd.Categorical([1, 2, 3, None]),
        pl.Series(["1", "2", "3", None], dtype=pl.Categorical),
        [Decimal(1), Decimal(2), Decimal(3)],
    ],
    "long": [
        np.array(LONG),
        [*LONG, np.nan],
        pd.Series([*LONG, None], dtype="Int64"),
        pd.Series([*LONG, None], dtype="int64[pyarrow]"),
        pl.Series([*LONG, None]),
        [str(label) for label in LONG],
        [Decimal(label) for label in LONG],
    ],
    "fractions": [[0.1, 0.2, 0.3], np.array([0.1, 0.2, 0.3], "f4"), ["0.1", "0.2", "0.3"]],
    "dates": [
        DAYS,
        pd.Series(pd.to_datetime([*DAYS, None])),
        np.array(DAYS, "M8[ns]"),
        pl.Series([*DAYS, None]),
        pd.Categorical(pd.to_datetime(DAYS)),
        [str(day) for day in DAYS],
    ],
}


def design(column, formula="y ~ factor(g) + (1|g)"):
    return (
        mc.glmm(formula, "poisson").bind([{"y": np.arange(len(column)), "g": column}]).only().design
    )


def reloaded(found):
    about, arrays = found.stored()
    return Design.restore(json.loads(json.dumps(about)), arrays, [])


def codes(found, column):
    return list(found.predictors.groupings[0].codes_on(Frame.of({"g": column}, ["g"])))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_storage_finds_the_levels_of_each_other(family):
    for trained in FAMILIES[family]:
        for found in (first := design(trained), reloaded(first)):
            assert found.predictors.names == first.predictors.names
            for new in FAMILIES[family]:
                texts = [c[0].decode() if isinstance(c[0], bytes) else c[0] for c in (trained, new)]
                if all(isinstance(text, str) for text in texts) and texts[0] != texts[1]:
                    continue  # two spellings of text are two labels
                assert codes(found, new) == [0, 1, 2], (trained, new)
                x = found.predictors.main.x_on(Frame.of({"g": new}, ["g"]))
                np.testing.assert_array_equal(x, first.predictors.main.x)


def test_a_missing_value_leaves_whole_numbers_their_names():
    for column in (pd.Series([1, 2, None], dtype="Int64"), pl.Series([1, 2, None]), [1, 2, np.nan]):
        assert design(column).predictors.names == ["Intercept", "factor(g)[T.2]"]


def test_new_groups_are_told_from_slips():
    numbers, words = design([1, 2, 3]), design(["01", "1", "Oslo"])
    assert codes(numbers, ["new"]) == [-1] and codes(numbers, [2, "new"]) == [1, -1]
    assert codes(words, ["001", "1"]) == [-1, 1]
    with pytest.warns(UserWarning, match="no label in column 'g'"):
        assert codes(numbers, [7, 8]) == [-1, -1]
    with pytest.raises(ValueError, match="no label in column 'g'"):
        codes(numbers, ["s1", "s2"])
    with pytest.raises(ValueError, match="could be '01' or '1'"):
        codes(words, [1])
    with pytest.raises(ValueError, match="'oslo ' where the fit had 'Oslo'"):
        codes(words, ["oslo "])


def test_levels_that_differ_in_case_or_spaces_are_named():
    assert "'Oslo' and 'oslo '" in design(["Oslo", "oslo ", "Bern"]).notes()[0]
    model, data = mc.examples.logit_normal()
    bound = model.bind([data | {"subject": np.array(["a", "A", "b"]).repeat(50)}]).only()
    assert "'A' and 'a'" in bound.notes()[0]
