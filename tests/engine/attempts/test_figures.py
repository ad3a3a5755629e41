"""The shortcuts for small matrices give what NumPy's library calls do."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcem_jax.engine.attempts import figures


@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 2**31))
def test_a_covariance_is_carried_to_the_natural_scale(natural, free, seed):
    random = np.random.default_rng(seed)
    jacobian, cov = random.normal(size=(7, natural, free)), random.normal(size=(7, free, free))
    expected = jacobian @ cov @ jacobian.mT
    np.testing.assert_allclose(figures._natural(jacobian, cov), expected, atol=1e-12)


@given(st.integers(1, 3), st.integers(0, 2**31))
def test_the_greatest_eigenvalue_is_found_among_complex_ones_too(size, seed):
    matrices = np.random.default_rng(seed).normal(size=(20, size, size))
    expected = np.linalg.eigvals(matrices).real.max(1)
    np.testing.assert_allclose(figures._greatest_eigenvalue(matrices), expected, atol=1e-9)
