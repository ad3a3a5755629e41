"""A plain `Model` whose latents fall into independent rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling import programs
from mcem_jax.model.binding.options import Options
from mcem_jax.model.structure.blocks import BlockProblem
from tests import zoo

DATA = {"g": np.arange(24) % 8, "x": np.linspace(-1, 2, 24)}


def bound(log_joint, data=DATA):
    model = mc.Model(log_joint, params={"a": mc.real(2)}, latent=mc.positive(8, 2))
    return model.bind([data], Options(any_units=True)).only().problem, model.bind(
        [data]
    ).only().problem


@pytest.mark.parametrize(
    "log_joint",
    [
        lambda p, u, d: 3 - (u**2).sum(0).sum() / p["a"][0] + d["x"] @ jnp.sin(u[d["g"], 1]),
        lambda p, u, d: -p["a"][1] * jax.nn.logsumexp(u, 1).sum() + mc.densities.softplus(u[3, 0]),
        lambda p, u, d: jnp.cumsum(u, 1).sum() - (p["a"][1 * (u[:, 0] > 1)] * (u @ p["a"])).sum(),
    ],
)
def test_the_units_add_up_and_each_reads_its_own_row(x64, log_joint):
    (blocks, plain), theta = bound(log_joint), np.array([0.5, 2.0])
    u = np.random.default_rng(0).normal(size=(2, 8, 1)).repeat(2, 2)
    u[:, 5, 1] += 1
    values = blocks.log_density(theta, (u,))
    whole = plain.log_density(theta, (u.swapaxes(0, 1).reshape(16, 1, 2),))
    np.testing.assert_allclose(values.sum(0), whole[0])
    assert np.flatnonzero(values[:, 0] != values[:, 1]).tolist() == [5]


@pytest.mark.parametrize(
    "log_joint",
    [
        lambda p, u, d: (u[1:] * u[:-1]).sum(),
        lambda p, u, d: jnp.log(u.sum()),
        lambda p, u, d: jnp.where(u > 1e9, u[::-1], u).sum(),
        lambda p, u, d: (u[d["g"], 0] * u[jnp.minimum(d["g"], 6), 1]).sum(),
        lambda p, u, d: (u * jnp.sort(u, 0)).sum() + jnp.cumsum(u, 0).sum(),
        lambda p, u, d: (u * u[jnp.arange(8) + (p["a"][0] > 5)]).sum(),
    ],
)
def test_any_possible_link_between_rows_is_seen(x64, log_joint):
    assert not isinstance(bound(log_joint)[0], BlockProblem)


@pytest.mark.parametrize(
    ("origin", "scale", "narrows"), [(0, 1.0, True), (1e6, 1.0, True), (0, np.ones(1), False)]
)
def test_a_large_one_is_right_in_either_precision(origin, scale, narrows):
    def log_joint(p, u, data):
        rows = mc.densities.normal(data["y"], p["mu"] + scale * u[data["g"]], 1)
        return rows.sum() + mc.densities.normal(u, 0, p["sd"]).sum()

    random, g = np.random.default_rng(0), np.arange(4096) // 8
    data = {"g": g, "y": origin + random.normal(size=512)[g] + random.normal(size=4096)}
    model = mc.Model(log_joint, params={"mu": mc.real(), "sd": mc.positive()}, latent=mc.real(512))
    with programs.settings():
        assert model.bind([data], Options(any_units=True)).only().problem.suits_float32 == narrows
    fit, means = mc.fit(model, data, start={"mu": origin}), data["y"].reshape(-1, 8).mean(1)
    exact = means.mean(), np.sqrt(means.var() - 1 / 8)
    assert fit.converged and [*fit.params.values()] == pytest.approx(exact, abs=5e-4)
    assert fit.se["mu"] == pytest.approx(means.std() / 512**0.5, rel=0.01)


def test_it_reaches_the_lattice():
    def log_joint(p, u, data):
        rows = mc.densities.bernoulli_logit(data["y"], p["beta"] * data["x"] + u[data["subject"]])
        return rows.sum() + mc.densities.normal(u, 0, jnp.sqrt(p["sigma2"])).sum()

    twin, data = mc.examples.logit_normal()
    data = data | {"subject": np.unique(data["subject"], return_inverse=True)[1]}
    fit = mc.fit(mc.Model(log_joint, params=twin.params, latent=mc.real(10)), data)
    zoo.assert_exact(fit, "logit_normal")
    assert fit.diagnostics.sampler == "Lattice" and fit.pareto_k < 0.7
