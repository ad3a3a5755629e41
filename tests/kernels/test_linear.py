"""The written-out derivatives of a formula model, against autodiff of its whole density."""

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.kernels import following, linear
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.model.binding.options import Options
from tests.glmm import grammar


def both(problem, theta, geometry, u, weights):
    found = [
        kind.derivatives(problem, theta, geometry, (u,), weights) for kind in (linear, following)
    ]
    return [(scores, hessian + hessian.T) for scores, hessian in found]


@pytest.mark.parametrize(
    ("formula", "family", "padding"),
    [
        ("y ~ x + offset(w) + (x|g) + (0 + w|g)", "gaussian", "shared"),
        ("k ~ x + (1|g)", "ordinal", "none"),
        ("flag ~ 0 + (0 + x|b)", "binomial", "fine"),
    ],
)
def test_they_agree_for_any_geometry(x64, monkeypatch, formula, family, padding):
    shared = padding == "shared"
    options = Options("fine" if shared else padding, shared, any_coordinates=True)
    problem = mc.glmm(formula, family).bind([grammar.table()[:60]], options).only().problem
    random = np.random.default_rng(0)
    theta = random.normal(size=problem.space.size) / 2
    shapes = jax.eval_shape(lambda theta: Geometry.initial(problem, theta, "levels"), theta)
    geometry = jax.tree.map(lambda leaf: random.normal(size=leaf.shape) / 2, shapes)
    u = random.normal(size=(*geometry.mode[0].shape, 3))
    weights = random.dirichlet(np.ones(3), problem.units)
    # The control variate has mean 0 and no counterpart in autodiff.
    monkeypatch.setattr(linear, "_control_variate", lambda *arguments: 0)
    ours, autodiff = call(both, problem, theta, geometry, u, weights, effort=Effort.NONE)
    for found, expected in zip(ours, autodiff, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
