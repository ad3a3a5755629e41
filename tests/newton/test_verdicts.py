"""One model and one shape of data, so that these tests share their compiled programs."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import mcem_jax as mc
from mcem_jax.newton import verdicts
from tests import oracles, zoo


def density(params, row, eta):
    return zoo.bernoulli(params, row, eta) + jnp.where(params["x"] > row["wall"], jnp.nan, 0)


MODEL = zoo.mixed(density, ["one", "x"], {"g": "sd"})
GROUP = np.repeat(np.arange(100), 2)


def pairs(seed=0, **changes):
    """Binary pairs with a large variance, on which the Laplace approximation fails."""
    random = np.random.default_rng(seed)
    x = random.normal(size=200)
    y = random.random(200) < expit(0.5 + x + 3 * random.normal(size=100)[GROUP])
    return {"g": GROUP, "one": x**0, "x": x, "y": 1 * y, "wall": np.full(200, 1e30)} | changes


@pytest.fixture(scope="module")
def fit():
    return mc.fit(MODEL, pairs())


def failing(status, named, data, **options):
    with pytest.warns(mc.ConvergenceWarning, match=f"{status}.*{named}") as caught:
        fit = mc.fit(MODEL, data, **options)
    assert len(caught) == 1 and fit.status == status and not fit.converged
    return fit


def test_binary_pairs_match_quadrature(fit):
    data = pairs()

    def loglik(p):
        eta = (p[0] + p[1] * data["x"])[:, None] + p[2] * oracles.NODES
        return oracles.marginal(oracles.bernoulli_rows(data["y"], eta), GROUP)

    oracles.assert_matches(fit, ["one", "x", "sd"], loglik)


def test_the_mcse_is_the_spread_over_seeds():
    runs = [mc.fit(MODEL, pairs(), seed=seed) for seed in range(100)]
    for name in ("one", "x", "sd"):
        spread = np.std([run.params[name] for run in runs], ddof=1)
        assert 0.7 < spread / np.sqrt(np.mean([run.mcse[name] ** 2 for run in runs])) < 1.4
    assert 0.7 < np.std([run.loglik for run in runs]) / np.mean([r.loglik_mcse for r in runs]) < 1.4


def test_new_data_and_a_growing_sample_compile_nothing(fit, compilations):
    precise = mc.fit(MODEL, pairs(1), precision=0.0005)
    draws = mc.fit(MODEL, pairs(1), precision=2e-7).trace.draws
    assert not compilations and draws.max() > 8 * draws[draws > 0][0]
    assert precise.mcse["sd"] <= 0.00055 * precise.se["sd"]


def test_the_seed_decides_the_result(fit):
    assert mc.fit(MODEL, pairs()).params == fit.params != mc.fit(MODEL, pairs(), seed=1).params


def test_groups_that_are_all_alike_give_the_boundary():
    data = pairs(y=np.tile([0, 1], 100))
    fit = mc.fit(MODEL, data)
    exact, se, height = oracles.maximize(
        lambda p: oracles.bernoulli_rows(data["y"], (p[0] + p[1] * data["x"])[:, None]).sum(),
        [0, 0],
    )
    assert (fit.status, fit.converged, fit.params["sd"]) == ("boundary", True, 0)
    assert np.isnan(fit.se["sd"]) and fit.iterations < 20 and abs(fit.loglik - height) < 1e-3
    np.testing.assert_allclose([fit.params["one"], fit.params["x"]], exact, atol=0.01 * se.min())
    np.testing.assert_allclose([fit.se["one"], fit.se["x"]], se, rtol=0.01)


def test_complete_separation_diverges():
    fit = failing("diverged", "'x'|'one'", pairs(y=1 * (pairs()["x"] > 0)))
    assert np.isnan(fit.se["x"])


@pytest.mark.parametrize("seed", range(8))
def test_quasi_complete_separation_diverges(seed):
    treated = 1.0 * (np.arange(200) < 20)
    failing("diverged", "'x'", pairs(x=treated, y=np.where(treated, 1, pairs()["y"])), seed=seed)


def test_collinear_columns_are_unidentified():
    failing("unidentified", "'x'|'one'", pairs(one=3 * pairs()["x"]))


def test_a_density_that_turns_nan_keeps_the_last_good_estimate():
    fit = failing("non_finite", "", pairs(wall=np.full(200, 0.6)))
    assert 0.3 < fit.params["x"] <= 0.6 and np.isfinite(fit.params["sd"])


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (30, 500), (1, 2000)])
def test_a_rescaled_covariate_gives_the_same_fit(fit, scale, shift):
    other = mc.fit(MODEL, pairs(x=scale * pairs()["x"] + shift))
    assert other.status == "converged"
    assert abs(scale * other.params["x"] - fit.params["x"]) < 0.03 * fit.se["x"]
    assert scale * other.se["x"] == pytest.approx(fit.se["x"], rel=0.03)


@pytest.mark.parametrize(
    "start", [{"one": 6, "x": -4, "sd": 12}, {"sd": 1e-4}, {"x": 30}, {"sd": 60}]
)
def test_a_distant_start_reaches_the_maximum(fit, start):
    other = mc.fit(MODEL, pairs(), start=start)
    assert other.status == "converged" and other.trace.params["sd"][0] == pytest.approx(
        start.get("sd", 1)
    )
    assert all(abs(other.params[name] - fit.params[name]) < 0.05 * fit.se[name] for name in fit.se)


@pytest.mark.parametrize("sd", [1e-4, 1e-7, 1e-15])
def test_a_start_where_rounding_hides_the_slope_is_not_taken_for_the_boundary(fit, sd):
    for seed in range(6):
        other = mc.fit(MODEL, pairs(), start={"sd": sd}, seed=seed)
        assert other.status == "converged"
        assert other.params["sd"] == pytest.approx(fit.params["sd"], abs=0.05 * fit.se["sd"])


def test_each_budget_has_its_status():
    assert failing("max_iterations", "", pairs(), max_iterations=2).iterations == 2
    assert failing("max_draws", "", pairs(), max_draws=100, precision=1e-5).trace.draws.max() <= 100


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_row_order_and_label_names_move_the_estimate_only_by_its_mcse(fit, seed):
    random = np.random.default_rng(seed)
    order, names = random.permutation(200), np.array([f"s{k}" for k in random.permutation(100)])
    other = mc.fit(MODEL, {k: v[order] for k, v in pairs(g=names[GROUP]).items()})
    for name in fit.params:
        assert abs(other.params[name] - fit.params[name]) < 4 * np.hypot(
            other.mcse[name], fit.mcse[name]
        )


def test_two_variances_that_only_add_up_are_unidentified():
    y = np.random.default_rng(0).normal(size=64)
    model = zoo.mixed(zoo.gaussian, [], {"g": "sd"}, sigma=mc.positive())
    with pytest.warns(mc.ConvergenceWarning, match="unidentified"):
        mc.fit(
            model,
            {"g": np.arange(64), "y": y},
            method=mc.methods.auto(sampler=mc.samplers.Lattice(dtype="float64")),
            start={"sd": 1, "sigma": 1},
        )


@pytest.mark.parametrize("seed", [27, 223])
def test_a_maximum_just_inside_a_correlation_of_one_is_not_pinned_there(seed):
    """The edge is a minimum, though it is less than 0.001 lower."""
    random, g = np.random.default_rng(seed), np.arange(400) % 40
    x, effects = np.random.default_rng(0).normal(size=400), random.normal(size=(2, 40))[:, g]
    y = 1 * (random.logistic(0.2 + 0.7 * effects[0] + (0.3 + 0.5 * effects[1]) * x) > 0)
    fit = mc.fit(mc.glmm("y ~ x + (x|g)", "binomial"), {"g": g, "x": x, "y": y})
    assert fit.status == "converged" and fit.trace.draws.max() < 5000

    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    first, second = np.repeat(nodes, 25), np.tile(nodes, 25)
    log_weights = np.log(np.outer(weights, weights).ravel() / (2 * np.pi))

    def loglik(p):
        eta = p[0] + p[2] * first + x[:, None] * (p[1] + p[3] * first + p[4] * second)
        return oracles.marginal(oracles.bernoulli_rows(y, eta), g, log_weights)

    best, _, height = oracles.maximize(loglik, np.array([0.2, 0.3, 0.7, 0, 0.3]))
    assert fit.loglik == pytest.approx(height, abs=0.02)
    for name, value in {"x": best[1], "sd(x|g)": np.hypot(*best[3:])}.items():
        assert abs(fit.params[name] - value) < 0.05 * fit.se[name]


def test_a_run_ends_early_if_all_its_draws_could_not_give_its_standard_errors(monkeypatch):
    """The limit is lowered, since a likelihood that is flat enough for the real one is dear."""
    model, options = mc.glmm("y ~ x + (1|g)", "binomial"), {"precision": 1e-9, "max_draws": 4096}
    with pytest.warns(mc.ConvergenceWarning, match="max_draws"):
        whole = mc.fit(model, pairs(), **options)
        monkeypatch.setattr(verdicts, "_HOPELESS", 1e-12)
        too_soon_to_tell = mc.fit(model, pairs(), **options)
        monkeypatch.setattr(verdicts, "_TELLING", 1)
        early = mc.fit(model, pairs(), **options)
    assert early.status == whole.status == "max_draws"
    assert early.iterations < whole.iterations == too_soon_to_tell.iterations
