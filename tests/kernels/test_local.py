"""Derivatives by a row's local values, against autodiff in every parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.kernels import following, geometry, mode
from mcem_jax.model.structure import locality

d = mc.densities


def log_lik(p, u, row):
    pair = jnp.exp(p["a"] / 3)[row["i"]]
    eta = pair[row["j"]] * u["g"][0] + row["x"] @ p["b"] * u["g"][1] + p["a"][row["j"], 0]
    return d.normal(row["x"][0], jnp.tanh(eta), jnp.where(p["s"] > 0, p["s"], 1))


MODEL = mc.Hierarchical(
    log_lik,
    effects={"g": mc.Effect(lambda p, u: d.gamma(u, 2 + p["s"], 1).sum(), latent=mc.positive(2))},
    params={"a": mc.ordered(2, 7), "b": mc.real(4), "s": mc.positive()},
)


def everything(problem, theta, u, weights):
    found = geometry.Geometry.initial(problem, theta, "levels").moved_to(problem, theta, True)
    scores, hessian = following.derivatives(problem, theta, found, (u,), weights)
    return found.shift, found.stretch, scores, hessian + hessian.T


def test_they_agree(x64, monkeypatch):
    random = np.random.default_rng(0)
    data = {
        name: random.integers(count, size=40) for name, count in {"g": 9, "i": 7, "j": 2}.items()
    }
    problem = MODEL.bind([data | {"x": random.normal(size=(40, 4))}]).only().problem
    assert locality.is_local(problem) and locality.split(problem).size == 6
    theta, u = random.normal(size=19) / 2, random.normal(size=(2, problem.units, 3))
    arguments = problem, theta, u, random.dirichlet(np.ones(3), problem.units)
    ours = call(everything, *arguments, effort=Effort.NONE)
    for module in (following, geometry, mode):
        monkeypatch.setattr(module, "is_local", lambda problem: False)
    plain = call(lambda *given: everything(*given), *arguments, effort=Effort.NONE)
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-8)
