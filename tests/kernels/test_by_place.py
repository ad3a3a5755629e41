"""Sums by place on a device, against NumPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcem_jax.compiling import programs
from mcem_jax.kernels import by_place


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 1, 2, 5, 150]), min_size=1).filter(any), st.booleans())
def test_they_are_those_of_bincount(counts, is_shuffled):
    random, places = np.random.default_rng(0), np.arange(len(counts)).repeat(counts)
    places = random.permutation(places) if is_shuffled else places
    values = random.normal(size=(2, len(places)))
    expected = [np.bincount(places, own, len(counts)) for own in values]
    with programs.settings():
        found = jax.jit(lambda own: by_place.sums(own, places, len(counts), -1))(values)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("huge", [1e30, np.inf, np.nan])
def test_one_place_does_not_reach_another(huge):
    with programs.settings():
        found = by_place.sums(np.array([huge, 1.0, 2.0, 1.0]), np.array([0, 1, 1, 0]), 2, 0)
    np.testing.assert_array_equal(found, [huge, 3.0])
