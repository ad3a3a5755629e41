"""Shortcuts for stacks of small arrays, against NumPy's plain ways."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcem_jax.estep.grouped.bundles import Bundle
from mcem_jax.glmm.design.groupings import level_sums
from mcem_jax.kernels.normal.matrices import definite_inverse, product

seeds, sizes = st.integers(0, 2**16), st.integers(1, 8)


@given(seeds, sizes)
def test_a_swept_inverse_in_any_units(seed, size):
    random = np.random.default_rng(seed)
    x, units = random.normal(size=(3, 2, 20, size)), 10.0 ** random.integers(-6, 7, size)
    inverses, log_dets = definite_inverse((x * units).mT @ (x * units))
    np.testing.assert_allclose(inverses * units * units[:, None], np.linalg.inv(x.mT @ x), 1e-8)
    expected = np.linalg.slogdet(x.mT @ x)[1] + 2 * np.log(units).sum()
    np.testing.assert_allclose(log_dets, expected, atol=1e-9)


def test_a_matrix_that_is_not_definite_spoils_no_other(x64):
    matrices = np.array([2 * np.eye(2), np.ones((2, 2)), np.zeros((2, 2)), -np.eye(2)])
    inverses, log_dets = definite_inverse(matrices)
    np.testing.assert_allclose(log_dets, [np.log(4), np.nan, np.nan, np.nan])
    assert np.isfinite(inverses).all() and (inverses[0] == np.eye(2) / 2).all()


@given(seeds, st.lists(st.integers(1, 3), min_size=4, max_size=4))
def test_a_product(seed, lengths):
    random, (count, rows, inner, columns) = np.random.default_rng(seed), lengths
    left, right = (
        random.normal(size=(count, rows, inner)),
        random.normal(size=(3, 1, inner, columns)),
    )
    np.testing.assert_allclose(product(left, right), left @ right)


def test_a_product_over_no_columns_is_zero():
    np.testing.assert_array_equal(product(np.ones((3, 0)), np.ones((0, 2))), np.zeros((3, 2)))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=12), st.booleans())
def test_sums_by_level_in_any_order_and_with_empty_levels(codes, is_sorted):
    codes = np.array(sorted(codes) if is_sorted else codes)
    values = np.arange(2 * len(codes)).reshape(2, -1)
    expected = values @ (codes[:, None] == np.arange(codes.max() + 1))
    np.testing.assert_array_equal(level_sums(values, codes), expected)


@given(st.integers(0, 2**32 - 1), st.integers(0, 1))
def test_a_bundle_opens_as_it_was(word, shared):
    places = (np.arange(3) << 32) + word
    tree = {"key": np.full((2, 3), word, np.uint32), "rest": (places, np.float32([0.1, np.inf, 3]))}
    opened = Bundle.of(tree, shared).opened()
    for after, before in zip(
        [opened["key"], *opened["rest"]], [tree["key"], *tree["rest"]], strict=True
    ):
        np.testing.assert_array_equal(after, before, strict=True)
