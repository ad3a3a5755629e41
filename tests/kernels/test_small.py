"""With replicates on a last axis, each gets what it would alone."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcem_jax.kernels import small


@given(st.integers(1, 6), st.integers(1, 5), st.integers(0, 2**31))
def test_each_replicate_gets_numpy_s_own_result(size, count, seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, size, size, count))
    v, symmetric = random.normal(size=(size, count)), a + small.transposed(a)
    values, vectors = small.eigh(symmetric)
    for r in range(count):
        one, other, vector = a[..., r], b[..., r], v[:, r]
        pairs = [
            (small.times(a, v), one @ vector),
            (small.form(a, v), vector @ one @ vector),
            (small.product(a, b), one @ other),
            (small.forms(np.stack([a, b]), b)[0], np.diag(other @ one @ other.T)),
            (values, np.linalg.eigvalsh(one + one.T)),
            (small.product(vectors * values, small.transposed(vectors)), one + one.T),
        ]
        for found, expected in pairs:
            np.testing.assert_allclose(found[..., r], expected, atol=1e-12)
