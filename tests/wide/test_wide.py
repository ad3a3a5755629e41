"""Models with many parameters, against quadrature."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import mcem_jax as mc
from tests import oracles
from tests.wide import exact


def flat(fields):
    return np.hstack([np.ravel(value) for value in fields.values()])


def assert_at_the_maximum(fit, slope):
    best, se = exact.newton(slope, flat(fit.params))
    assert fit.status == "converged"
    np.testing.assert_array_less(abs(flat(fit.params) - best), 0.05 * se)
    np.testing.assert_allclose(flat(fit.se), se, rtol=0.05)


def test_two_parameter_items_with_gaps_from_loadings_of_0():
    answers = exact.answers(200, 32)
    answers[::3, :5] = np.nan
    model, data = mc.examples.item_response(answers)
    fit = mc.fit(model, data, start={"loading": 0, "threshold": 0})
    assert_at_the_maximum(fit, exact.two_parameter(answers))
    assert "(24 more of loading" in fit.summary() and len(repr(fit)) < 300
    assert len(fit.to_frame()) == 64 and len(mc.plots.paths(fit).axes) == 2


def test_a_factor_with_many_levels():
    data = exact.factor_data(2000, 100, 50)
    assert_at_the_maximum(
        mc.fit(mc.glmm("y ~ f + (1|g)", "binomial"), data), exact.one_factor(data)
    )


@pytest.mark.parametrize(
    "formula", ["y ~ f + (1|g)", "y ~ x + f + w + (1|g)", "y ~ 0 + f + x + (1|g)"]
)
def test_a_factor_with_many_levels_keeps_orthonormal_sparse_columns(formula):
    data = exact.factor_data(2000, 100, 50)
    data["x"], data["w"] = np.random.default_rng(1).normal(size=(2, 2000)) + 2010
    part = mc.glmm(formula, "binomial").bind([data]).only().design.predictors.main
    x, cells = part.standard_x, part.cells
    np.testing.assert_allclose(x.T @ x / 2000, np.eye(x.shape[1]), atol=1e-8)
    np.testing.assert_allclose(x[:, :50], np.eye(50)[cells.codes] * cells.heights[:, None])


def test_such_a_factor_beside_a_covariate_with_a_sharp_normal_response():
    """With groups that each hold every level and every x alike, least squares is the maximum."""
    random, (g, f, x) = np.random.default_rng(0), np.indices((5, 50, 2)).reshape(3, -1)
    y = (
        random.normal(size=50)[f]
        + 0.3 * x
        + random.normal(size=5)[g]
        + 1e-3 * random.normal(size=500)
    )
    fit = mc.fit(mc.glmm("y ~ x + factor(f) + (1|g)", "gaussian"), {"y": y, "x": x, "f": f, "g": g})
    best = np.linalg.lstsq(np.column_stack([x**0, x, np.eye(50)[f, 1:]]), y)[0]
    assert fit.converged
    np.testing.assert_array_less(abs(flat(fit.params)[:51] - best), 0.05 * flat(fit.se)[:51])
    assert fit.se["x"] == pytest.approx(fit.params["sigma"] * 2 / 500**0.5, rel=0.01)


def test_a_joint_model():
    model, data = mc.examples.joint_model(subjects=60)
    fit = mc.fit(model, data)
    values, se = exact.flat_joint(fit.params), exact.flat_joint(fit.se)
    best, errors, height = oracles.maximize(partial(exact.joint_loglik, data), values)
    assert fit.converged and abs(fit.loglik - height) < 0.1
    np.testing.assert_array_less(abs(values - best), 0.05 * errors)
    np.testing.assert_allclose(se, errors, rtol=0.05)


def test_eight_skewed_latents_in_a_level_keep_importance_sampling():
    """They are independent, so each is a level of its own to the oracle."""
    random, (g, k) = np.random.default_rng(0), np.divmod(np.arange(320), 8)
    y = random.poisson(np.exp(0.5 + 0.8 * random.normal(size=320)))
    model = mc.Hierarchical(
        lambda p, u, row: mc.densities.poisson_log(
            row["y"], p["mean"] + p["sd"] * u["g"][row["k"]]
        ),
        effects={
            "g": mc.Effect(lambda p, u: mc.densities.normal(u, 0, 1).sum(), latent=mc.real(8))
        },
        params={"mean": mc.real(), "sd": mc.positive()},
    )
    fit = mc.fit(model, {"y": y, "g": g, "k": k})

    def loglik(x):
        rows = stats.poisson.logpmf(y[:, None], np.exp(x[0] + x[1] * oracles.NODES))
        return oracles.marginal(rows, np.arange(320))

    assert fit.diagnostics.sampler == "Antithetic"
    oracles.assert_matches(fit, ["mean", "sd"], loglik)


def test_limits_and_bad_input():
    with pytest.raises(ValueError, match="limit of 2,000"):
        mc.Model(lambda *a: 0, params={"a": mc.real(2001)}, latent=mc.real())
    with pytest.raises(ValueError, match="a row for each of the 3 items"):
        mc.examples.item_response(np.eye(3), np.ones((2, 1)))
    with pytest.raises(ValueError, match="at most its end"):
        mc.examples.joint_model({"id": [1], "time": [2], "y": [0], "end": [1], "event": [1]})
