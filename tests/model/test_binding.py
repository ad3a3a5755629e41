import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.model.data.layout import arrange

MODEL, DATA = mc.examples.logit_normal()


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=30),
    st.sampled_from(["none", "fine", "coarse"]),
)
def test_a_layout_holds_each_row_once_in_a_tile_of_its_own_level(sizes, padding):
    codes = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    layout = arrange([codes], [len(sizes)], padding)
    used = np.ones(layout.source.shape, bool) if layout.used is None else layout.used
    owners = np.arange(len(sizes)) if layout.codes is None else layout.codes[0]
    assert sorted(layout.source[used]) == list(range(len(codes)))
    assert (codes[layout.source] == owners)[used].all()
    assert layout.source.size <= 3 * len(codes)


def spoiled(name, value):
    column = DATA[name].astype(float)
    column[17] = value
    return DATA | {name: column}


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"subject": DATA["subject"], "X": DATA["x"], "y": DATA["y"]}, {}, "'x'; did you mean 'X'"),
        ({"x": DATA["x"], "y": DATA["y"]}, {}, "no column 'subject'"),
        (DATA | {"y": DATA["y"][1:]}, {}, "differ in length: 'y' has 149"),
        ({name: column[:0] for name, column in DATA.items()}, {}, "no rows"),
        (spoiled("x", np.nan), {}, "'x' has NaN in row 17"),
        (spoiled("y", -np.inf), {}, "'y' has infinity in row 17"),
        (spoiled("subject", np.nan), {}, "'subject' has no label in row 17"),
        (DATA | {"x": ["a"] * 150}, {}, "'x' has 'a' in row 0"),
        (np.zeros(3), {}, "dict of columns"),
        (DATA, {"start": {"sigma2": -1}}, "'sigma2' = -1.0.*support"),
        (DATA, {"start": {"beta": np.nan}}, "'beta' = nan"),
        (DATA, {"start": {"beta": [1, 2]}}, "'beta'.*shape"),
        (DATA, {"start": {"sigma": 1}}, "'sigma'; did you mean 'sigma2'"),
        (DATA, {"precision": 0}, "precision"),
        (DATA, {"seed": 1.5}, "seed"),
        (DATA, {"max_draws": 0}, "max_draws"),
        (DATA, {"method": "acsent"}, "did you mean 'ascent'"),
    ],
)
def test_bad_input_names_its_cause(data, options, words):
    with pytest.raises(ValueError, match=words):
        mc.fit(MODEL, data, **options)


@pytest.mark.parametrize(
    ("log_joint", "data", "words"),
    [
        (lambda p, u, data: p["a"] * u, {}, "log_joint must return a scalar"),
        (lambda p, u, data: jnp.log(p["a"]) + u.sum(), {}, "not finite at the start"),
        (lambda p, u, data: data["z"], {"y": 1.0}, "no column 'z'"),
        (lambda p, u, data: 0.0, {"y": [1.0, np.nan]}, r"data\['y'\] has NaN in row 1"),
    ],
)
def test_a_bad_density_is_refused(log_joint, data, words):
    with pytest.raises(ValueError, match=words):
        mc.fit(mc.Model(log_joint, params={"a": mc.real()}, latent=mc.real(2)), data)


def test_columns_that_the_density_never_reads_may_hold_anything(x64):
    frame = pd.DataFrame(DATA).assign(note="text", blank=np.nan)
    assert set(MODEL.bind([frame]).only().problem.rows) == {"x", "y"}


def test_labels_of_mixed_types_stay_distinct(x64):
    labels = [1, "1", (1, 2), 2.5, "b"] * 30
    assert len(MODEL.bind([DATA | {"subject": labels}]).only().labels["subject"]) == 5
