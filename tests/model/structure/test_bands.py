"""Continuous latents with a banded Hessian, against the Kalman filter and closed forms."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.kernels import banded
from mcem_jax.model.problems.problem import Band
from tests import oracles, zoo
from tests.model.structure import models


@settings(max_examples=5)
@given(st.integers(1, 9), st.integers(0, 3), st.integers(30, 70))
def test_a_factor_solves_and_multiplies_as_the_dense_one_does(x64, width, border, size):
    random, places = np.random.default_rng(size), np.arange(size)
    kept = (abs(places - places[:, None]) <= width) | (
        np.maximum(places, places[:, None]) >= size - border
    )
    matrix = random.normal(size=(size, size)) * kept
    matrix, vectors = matrix + matrix.T + 25 * np.eye(size), random.normal(size=(size, 2))

    @jax.jit
    def ours(vectors):
        factor = banded.cholesky(
            banded.from_products(lambda v: matrix @ v, Band(width, border, places)), 0.0
        )
        return factor.solve(vectors), factor.solve_transposed(vectors), factor.lower.times(vectors)

    root = np.linalg.cholesky(matrix)
    expected = np.linalg.solve(root, vectors), np.linalg.solve(root.T, vectors), root @ vectors
    np.testing.assert_allclose(ours(vectors), expected, atol=1e-10)


def test_the_structure_is_found_from_the_density(x64):
    def found(log_joint, data=1.0):
        return (
            mc.Model(log_joint, params={"a": mc.real()}, latent=mc.real(300))
            .bind([data])
            .only()
            .problem
        )

    assert found(lambda p, u, y: -(u**4).sum()).separable
    assert found(lambda p, u, y: p["a"] * (u[2:] * u[:-2]).sum() - u @ u).band.width == 1
    near = np.eye(300, k=1) + np.eye(300, k=-1)
    assert found(lambda p, u, near: u @ near @ u, near).band.width == 1
    dense = found(lambda p, u, y: -(u.sum() ** 2))
    assert dense.band is None and not dense.separable


def test_a_map_with_a_level_that_touches_every_site(x64):
    data = models.map_data(18)
    band = models.spatial.bind([data]).only().problem.band
    assert band.width <= 19 and (band.border, band.order[-1]) == (1, 0)
    oracles.assert_matches(mc.fit(models.spatial, data), ["rho", "sd"], models.map_loglik(data, 18))


def test_a_local_linear_trend_with_gaps(tmp_path):
    random = np.random.default_rng(0)
    level = np.cumsum(np.cumsum(0.15 * random.normal(size=300)) + 0.7 * random.normal(size=300))
    data = {"y": level + random.normal(size=300), "seen": random.random(300) < 0.9}
    fit = mc.fit(models.trend, data)
    oracles.assert_matches(
        fit, ["steps", "noise"], lambda x: models.kalman(*data.values(), x[:2], x[2])[0]
    )
    fit.save(tmp_path / "fit")
    state, last = (
        mc.load(tmp_path / "fit").effects["state"],
        models.kalman(*data.values(), **fit.params)[1],
    )
    np.testing.assert_array_less(abs(state.mean[-1] - last), 0.1 * state.sd[-1])


def test_stochastic_volatility_as_a_plain_model():
    returns = zoo.table("MASS/SP500").dat
    fit = mc.fit(models.plain_volatility, {"y": returns - returns.mean()}, precision=0.02)
    zoo.assert_exact(fit, "sp500_volatility")
