"""The written-out derivatives of a formula's parameters, against JAX's."""

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.arrays import as_a_stack
from mcem_jax.glmm.likelihood import binding
from mcem_jax.kernels import small

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
TABLE = {"g": np.arange(120) % 12, "h": np.arange(120) % 7, "y": RANDOM.integers(0, 4, 120)}
TABLE |= {"x": RANDOM.normal(3, 2, 120), "w": RANDOM.normal(size=120)}


@pytest.mark.parametrize("is_standard", [True, False])
@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (x + w|g) + (1|h)", "nbinom2"), ("y ~ x + (x|g)", "ordinal"), ("y ~ x", "poisson")],
)
def test_a_reporter_has_the_derivatives_of_its_report(formula, family, is_standard):
    bound = mc.glmm(formula, family).bind([TABLE]).only()
    bound = bound if is_standard else binding.plain(bound.design, "none")
    reporter = bound.problem.reporter
    theta, weights = np.random.default_rng(1).normal(size=(2, reporter.space.size))
    stacked, thetas = as_a_stack((reporter, theta))
    found = *stacked.written_out(thetas), stacked.hessian_written_out(thetas, weights[:, None])

    def by_jax(theta):
        hessian = jax.hessian(lambda point: weights @ reporter.report(point))(theta)
        return *reporter.with_jacobian(theta), hessian

    for ours, theirs in zip(found, jax.jit(by_jax)(theta), strict=True):
        np.testing.assert_allclose(ours[..., 0], theirs, rtol=1e-6, atol=1e-7)


def test_a_singular_matrix_spoils_no_other_inverse():
    inverses = small.inverse(np.stack([np.ones((2, 2)), np.diag([2.0, 4.0])], -1))
    assert np.isnan(inverses[..., 0]).all()
    np.testing.assert_array_equal(inverses[..., 1], np.diag([0.5, 0.25]))
