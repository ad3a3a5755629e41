"""A list of data sets is copied into arrays where it can be, and reads the same either way."""

import pickle

import numpy as np
import pandas as pd
import pytest

from mcem_jax.model.binding.variants import Variants, snapshots, some_of

DESIGN = {"g": np.arange(6) % 3, "arm": list("aabbcc")}


def tables():
    random = np.random.default_rng(0)
    return [DESIGN | {"y": random.integers(9, size=6), "x": random.random((6, 2))} for _ in "abcde"]


def with_one_changed(**changes):
    listed = tables()
    listed[3] |= changes
    return listed


def assert_equal(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert list(one) == list(other)
        for name in other:
            assert type(one[name]) is type(other[name])
            np.testing.assert_array_equal(one[name], other[name], strict=True)


def test_tables_on_one_design_become_arrays_that_the_caller_cannot_change():
    groups = DESIGN["g"].copy()
    listed = [table | {"g": groups} for table in tables()]
    held = snapshots(listed)
    listed[0]["g"][:], listed[2]["y"][:] = 7, -1
    assert isinstance(held, Variants)
    assert_equal(held, tables())


@pytest.mark.parametrize(
    "listed",
    [
        with_one_changed(y=np.arange(7)),
        with_one_changed(y=np.arange(6.0)),
        with_one_changed(y=np.ma.masked_array(np.arange(6))),
        with_one_changed(arm=list("abcabc")),
        with_one_changed(more=np.zeros(6)),
        [table | {"y": pd.Series(table["y"])} for table in tables()],
        [table | {"known": np.array(table["y"][0])} for table in tables()],
        [table | {"label": table["y"].astype(str)} for table in tables()],
    ],
)
def test_tables_that_differ_in_more_than_their_numbers_keep_their_own_columns(listed):
    assert_equal(snapshots(listed), listed)


def test_tables_that_are_listed_many_times_are_held_once():
    held = snapshots(tables() * 100)
    assert np.shares_memory(held[0]["y"], held[495]["y"])


@pytest.mark.parametrize("places", [[], [4], [1, 3, 3]])
def test_a_part_for_a_worker_has_its_own_tables(places):
    part = pickle.loads(pickle.dumps(some_of(snapshots(tables()), np.array(places, int))))
    assert_equal(part, [tables()[place] for place in places])
