"""Models that pass through 0/0, NaN or infinity on the way to a sound likelihood."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.engine.starts import fixing
from mcem_jax.model.structure import locality
from mcem_jax.samplers import forward_backward
from tests.twins import judging, pieces

normal = mc.densities.normal
EFFECTS = {"g": mc.Effect(lambda p, u: normal(u, 0, 0.3))}


@pytest.mark.parametrize("states", [3, 9])
def test_the_sum_over_paths_and_the_best_path_with_any_weights(x64, states):
    paths, times = np.array([*itertools.product(range(states), repeat=4)]), np.arange(4)
    before = np.column_stack([0 * paths[:, 0], paths[:, :-1]])
    summed = jax.jit(forward_backward._Posterior.of)
    halves = jax.jit(jax.vmap(forward_backward._Posterior.half_covariances, (None, 0)))
    best = jax.jit(forward_backward._viterbi)

    @given(st.integers(0, 2**32), st.sampled_from([1, 1e3, 1e5]))
    def agree(seed, size):
        random = np.random.default_rng(seed)
        table = size * random.normal(size=(states, states, 4))
        table[(random.random(table.shape) < 0.5) & (np.eye(states) == 0)[..., None]] = -np.inf
        weights = table[before, paths, times].sum(1)
        exact, chances = np.logaddexp.reduce(weights), np.zeros(table.shape)
        np.add.at(chances, (before, paths, times), np.exp(weights - exact)[:, None])
        found = summed(table)
        assert found.loglik == pytest.approx(exact)
        assert list(best(table)) == list(paths[weights.argmax()])
        np.testing.assert_allclose(found.pairs, chances, atol=1e-8)

        terms = random.normal(size=(2, *table.shape))
        along_paths = terms[:, before, paths, times].sum(-1)
        cov = np.cov(along_paths, aweights=np.exp(weights - exact), ddof=0)
        half = np.einsum("aijt,bijt->ab", halves(found, terms), terms)
        np.testing.assert_allclose(half + half.T, cov, atol=1e-7)

    agree()


def test_zeros_fixed_in_a_transition_matrix_and_its_path(tmp_path):
    random = np.random.default_rng(0)
    states = np.minimum(np.cumsum(random.random((10, 20)) < 0.15, 1), 2)
    states -= states[:, :1]
    y = random.normal(8.0 * states)
    model = mc.StateSpace(
        lambda p, u, row: jnp.log(1.0 * (u == 1)),
        lambda p, before, u, row: jnp.log(p["moves"][before - 1, u - 1]),
        lambda p, u, row: normal(row["y"], 8.0 * (u - 1), 1),
        state=mc.integer(1, 3),
        params={"moves": mc.simplex(3, 3)},
        series="id",
    )
    fixed = {"moves": [[np.nan, np.nan, 0], [0, np.nan, np.nan], [np.nan, np.nan, 1]]}
    start = {"moves": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]}
    data = {"y": y.T.ravel(), "id": np.tile(np.arange(10), 20)}
    fit, counts = mc.fit(model, data, fixed=fixed, start=start), np.zeros((3, 3))
    np.add.at(counts, (states[:, :-1], states[:, 1:]), 1)
    shares = counts / counts.sum(1, keepdims=True)
    assert (fit.status, fit.n_params) == ("converged", 2)
    np.testing.assert_allclose(fit.params["moves"], shares, atol=1e-4)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(1, keepdims=True))
    np.testing.assert_allclose(fit.se["moves"], errors, atol=1e-3)
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        mc.load(tmp_path / "fit").effects["state"].path, 1 + states.T.ravel()
    )


@given(st.lists(st.booleans(), min_size=4, max_size=4).filter(lambda zeros: not all(zeros)))
def test_any_zeros_of_a_simplex_are_edges_of_its_coordinates(x64, zeros):
    space = mc.Model(print, params={"w": mc.simplex(4)}, latent=mc.real()).space
    sides, _ = fixing._edges(space, np.where(zeros, 0, np.nan))
    assert list(space.report(800.0 * sides) == 0) == zeros


def test_a_first_row_may_lack_what_only_a_transition_reads(x64):
    model = mc.StateSpace(
        lambda p, u, row: normal(u, 0, 1),
        lambda p, before, u, row: normal(u, before, p["sd"] * jnp.sqrt(row["dt"])),
        lambda p, u, row: normal(row["y"], u, 1),
        state=mc.real(),
        params={"sd": mc.positive()},
    )
    problem = model.bind([{"y": np.zeros(3), "dt": np.array([np.nan, 1, 4])}]).only().problem
    u = (np.array([0.0, 1, 3])[:, None, None],)
    assert jax.grad(lambda theta: problem.log_density(theta, u).sum())(np.zeros(1)) == 0
    with pytest.raises(ValueError, match="'dt' has NaN in row 1"):
        model.bind([{"y": np.zeros(3), "dt": np.array([1, np.nan, 4])}]).only()


def test_zero_over_zero_at_the_default_start():
    def curve(xp, a, b, u):
        return (a * a - b * b) / (a - b) + xp.expm1(u) / u

    def log_lik(p, u, row):
        return normal(row["y"], curve(jnp, p["a"], p["b"] * row["x"], u["g"]), 0.5)

    def loglik(p):
        u = np.linspace(-2, 2, 400)[:, None, None]
        rows = pieces.normal(np, y, curve(np, p["a"], p["b"] * x, u), 0.5).sum(2)
        return np.log(np.exp(rows + pieces.normal(np, u[..., 0], 0, 0.3)).sum(0) * 4 / 399).sum()

    random, x = np.random.default_rng(0), np.arange(1.0, 5)
    y = random.normal(curve(np, 1, 0.7 * x, random.normal(0, 0.3, (15, 1))), 0.5)
    model = mc.Hierarchical(log_lik, effects=EFFECTS, params={"a": mc.real(), "b": mc.real()})
    fit = mc.fit(model, {"g": np.arange(60) // 4, "x": np.tile(x, 15), "y": y.ravel()})
    assert fit.converged and not judging.fault_of(fit, loglik)


def test_a_scan_that_fails_in_float32_alone_and_a_contracted_matrix(x64):
    def log_lik(p, u, row):
        steps = jnp.linspace(0, 1, 3)
        mean = jax.lax.scan(lambda total, step: (total + step * u["g"], None), row["y"], steps)[0]
        return normal(row["y"], mean + jnp.tensordot(row["x"], p["b"]), 1)

    model = mc.Hierarchical(log_lik, effects=EFFECTS, params={"b": mc.real(4, 5)})
    problem = model.bind([{"g": [0, 1], "y": [0.0, 1.0], "x": np.ones((2, 4, 5))}]).only().problem
    assert mc.methods.auto().resolve(problem).sampler.precision == "float64"
    assert not locality.is_local(problem)


def test_the_parameter_that_runs_off_is_the_one_named():
    random = np.random.default_rng(2)
    answers = 1 * (random.logistic(1.5 * random.normal(size=(150, 1)), size=(150, 4)) > 0)
    answers[:, 1] = 1
    with pytest.warns(mc.ConvergenceWarning, match=r"'threshold\[1"):
        mc.fit(*mc.examples.item_response(answers))


def test_a_library_density_at_a_chance_of_exactly_0():
    random, site = np.random.default_rng(0), np.arange(150) // 5
    y = 1 * (random.random(30) < 0.6)[site] * (random.random(150) < 0.5)
    bernoulli, counts = jax.scipy.stats.bernoulli.logpmf, np.bincount(site, y)
    occupied = mc.Effect(lambda p, u: bernoulli(u, p["there"]), latent=mc.integer(0, 1))
    model = mc.Hierarchical(
        lambda p, u, row: bernoulli(row["y"], u["site"] * p["seen"]),
        effects={"site": occupied},
        params=dict.fromkeys(("there", "seen"), mc.interval(0, 1)),
    )

    def loglik(p):
        if_there = p["seen"] ** counts * (1 - p["seen"]) ** (5 - counts)
        return np.log(p["there"] * if_there + (1 - p["there"]) * (counts == 0)).sum()

    fit = mc.fit(model, {"site": site, "y": y})
    assert fit.status == "converged" and not judging.fault_of(fit, loglik)
