import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.glmm.supports import Spread

# Each support, and the elements of its value that are free.
SUPPORTS = {
    "real": (mc.real(2, 2), jnp.ravel),
    "positive": (mc.positive(3), jnp.ravel),
    "interval": (mc.interval(-2, 5, 2), jnp.ravel),
    "upper bound": (mc.interval(-np.inf, 1, 2), jnp.ravel),
    "simplex": (mc.simplex(4), lambda value: value[:-1]),
    "ordered": (mc.ordered(3, 2), jnp.ravel),
    "correlation": (mc.correlation(4), lambda value: value[np.tril_indices(4, -1)]),
    "covariance": (mc.covariance(3), lambda value: value[np.tril_indices(3)]),
}
coordinates = st.lists(st.floats(-3, 3), min_size=6, max_size=6).map(np.array)


@pytest.mark.parametrize("support", [s for s, _ in SUPPORTS.values()] + [Spread((3, 3))])
@given(free=coordinates)
def test_the_transform_lands_inside_and_inverts(x64, support, free):
    free = free[: support.size]
    value = np.asarray(jax.jit(support.report)(free))
    assert support.contains(value)
    np.testing.assert_allclose(support.unconstrain(value), free, atol=1e-7)


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_log_jacobian_agrees_with_autodiff(x64, name):
    support, independent = SUPPORTS[name]
    jacobian = jax.jit(jax.jacfwd(lambda free: independent(support.constrain(free)).ravel()))
    claimed = jax.jit(support.log_jacobian)

    @given(coordinates)
    def check(free):
        free = free[: support.size]
        assert claimed(free) == pytest.approx(np.linalg.slogdet(jacobian(free))[1], abs=1e-7)

    check()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.interval(2, 1), "low < high"),
        (lambda: mc.simplex(1), "at least 2"),
        (lambda: mc.real(0), "shape"),
        (lambda: mc.integer(0.5, 3), "whole numbers"),
        (lambda: mc.Model(print, params={"k": mc.integer(0, 3)}, latent=mc.real()), "latents only"),
        (lambda: mc.Model(print, params={"k": 3}, latent=mc.real()), r"params\['k'\]"),
    ],
)
def test_an_impossible_support_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
