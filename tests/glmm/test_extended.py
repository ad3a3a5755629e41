"""Further families, weights, zeros, dispersion, censoring and time.

`benchmarks/answers/families.py` fits every case; a few are fitted here. in_r.json has R's figures.
"""

import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcem_jax as mc
from mcem_jax.arrays import take
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.glmm.families import censoring
from mcem_jax.glmm.families.randomness import ByKey
from mcem_jax.glmm.likelihood.response import row_log_liks
from mcem_jax.glmm.rows.distribution import Distribution
from mcem_jax.glmm.rows.linear import Rows
from mcem_jax.model.binding.options import Options
from mcem_jax.model.binding.variants import Example
from tests import oracles
from tests.glmm import extended
from tests.glmm.extended import CASES

IN_R = json.loads((Path(__file__).parent / "in_r.json").read_text())


def at(name, point, data):
    """With no random term: the design, and its rows' distribution at a point."""
    bound = extended.model(name, "").bind([data]).only()
    params = dict(zip(bound.space.shapes, point, strict=True))
    return bound.design, Rows(bound.design, "population").distribution(params)


@pytest.mark.parametrize("name", CASES)
def test_each_density_is_scipys_and_rs(x64, name):
    case, data = CASES[name], extended.table(name)
    point = [0.9] * (case.family != "ordinal") + [0.4, *case.own]
    point = IN_R[name]["params"] if case.in_r else point
    design, rows = at(name, point, data)
    ours = call(partial(row_log_liks, design, rows.own), rows.etas, effort=Effort.NONE).sum()
    first = len(point) - len(case.own) + case.extra
    assert ours == pytest.approx(
        extended.loglik(name, data, [*point[:first], 0, *point[first:]]), abs=1e-6
    )
    assert not case.in_r or ours == pytest.approx(IN_R[name]["loglik"], abs=1e-3)


@pytest.mark.parametrize(
    "name",
    [n for n in CASES if n not in ("counts", "trials", "censored lognormal", "censored gaussian")],
)
def test_each_simulator_and_its_moments_agree_with_the_density(x64, name):
    case, data = CASES[name], extended.table(name).sample(6000, replace=True, random_state=0)
    _, rows = at(name, [0.9] * (case.family != "ordinal") + [0.4, *case.own], data)
    ours = call(Distribution.draw, rows, ByKey(jax.random.key(0)), effort=Effort.NONE)
    columns = {n: c.to_numpy() for n, c in data.items()}
    law = case.law(columns, rows.etas[""] - 0.9 * (case.family == "ordinal"), case.own)
    theirs = law.draw(np.random.default_rng(0))
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 0.01
    if case.family != "ordinal":
        trials = 1 if rows.sizes.trials is None else rows.sizes.trials
        z = (theirs / trials - rows.mean()) / np.sqrt(rows.variance())
        assert abs(z.mean()) < 0.04 and abs(z.var() - 1) < 0.15


@pytest.mark.parametrize("name", ["hurdle", "censored weibull"])
def test_a_fit_matches_quadrature_and_is_whole_once_loaded(name, tmp_path):
    data = extended.table(name)
    fit = mc.fit(extended.model(name), data)
    oracles.assert_matches(fit, fit.names, partial(extended.loglik, name, data))
    fit.save(tmp_path / "fit")
    loaded = mc.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary() and (loaded.predict(data) == fit.predict()).all()
    assert loaded.predict(level="marginal").mean() == pytest.approx(data.y.mean(), rel=0.1)


def test_a_share_of_zeros_that_goes_to_0_is_a_boundary():
    data = extended.table("hurdle").query("y > 0")
    fit = mc.fit(extended.model("hurdle"), data)
    assert fit.status == "boundary" and fit.params["zi:Intercept"] == -np.inf
    assert np.isnan(fit.se["zi:Intercept"]) and np.isfinite(fit.predict()).all()


def test_effects_in_the_zeros_join_those_of_their_grouping():
    model = mc.glmm(
        "y ~ x + (1|g)", "negative_binomial", zero_inflation="~ (1|g)", dispersion="~ x"
    )
    bound = model.bind([extended.table("zeros")]).only()
    names = "Intercept x zi:Intercept disp:Intercept disp:x sd(1|g) zi:sd(1|g)"
    assert list(bound.space.shapes) == names.split() and len(bound.problem.terms) == 1


def test_an_autoregression_with_gaps_is_glmmtmbs():
    data = extended.series()
    fit = mc.fit(mc.glmm("y ~ x + (1|g) + ar1(time|g)"), data)
    assert fit.names[3:5] == ["sd(ar1|g)", "rho(ar1|g)"] and fit.status == "converged"
    assert mc.glmm(fit._title).bind([data]).only().problem.band.width < 30  # for chains
    assert fit.loglik_mcse == 0
    np.testing.assert_allclose([*fit.params.values()], IN_R["series"]["params"], atol=2e-3)
    assert fit.loglik == pytest.approx(IN_R["series"]["loglik"], abs=1e-3)

    _, slope, level, sd, rho, sigma = fit.params.values()
    own, times = data[data.g == 0], np.arange(-2, 17)
    cov = level**2 + sd**2 * rho ** abs(times[:, None] - own.time.to_numpy())
    rest = own.y - fit.params["Intercept"] - slope * own.x
    best = cov @ np.linalg.solve(cov[own.time + 2] + sigma**2 * np.eye(len(own)), rest)
    found = fit.predict({"g": 0 * times, "time": times, "x": 0 * times})
    np.testing.assert_allclose(found - fit.params["Intercept"], best, atol=0.03)
    first, second = fit.simulate(3000)[:, (data.g == 0) & data.time.isin(own.time.nsmallest(2))].T
    lag = np.ptp(own.time.nsmallest(2))
    assert np.cov(first, second)[0, 1] == pytest.approx(level**2 + sd**2 * rho**lag, abs=0.12)


def test_a_family_of_your_own(tmp_path):
    family = mc.Family(
        "exponential",
        lambda params, y, eta: -eta - y * jnp.exp(-eta),
        lambda params, eta: jnp.exp(eta),
        valid=lambda y: y > 0,
    )
    data = extended.table("lognormal")
    fit = mc.fit(mc.glmm("y ~ 1", family), data)
    assert fit.predict()[0] == pytest.approx(data.y.mean(), rel=1e-3)
    fit.save(tmp_path / "fit")
    assert "exponential" in (loaded := mc.load(tmp_path / "fit")).summary()
    with pytest.raises(ValueError, match="mean function of family 'exponential'"):
        loaded.predict()


def test_weights_of_0_drop_rows_and_counts_are_simulated_as_rows(x64):
    data, model = extended.table("counts").assign(w=np.arange(320) % 3), extended.model("counts")
    assert model.bind([data]).only().observations == 213
    simulated = model.simulator(data, {"Intercept": 0, "x": 0, "sd(1|g)": 1})(jax.random.key(0))
    assert model.bind([simulated]).only().observations == data.w.sum()


def test_new_responses_are_censored_as_the_data_were():
    data = extended.table("censored weibull")
    response = extended.model("censored weibull").bind([data]).only().design.response
    limits, y = censoring.Limits.of(response), data.y.to_numpy()
    np.testing.assert_allclose(limits.applied(y), response.ends)
    assert (limits.applied(y + 1e3)[0] == data.lower.max()).all()


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        ("y ~ x", "poisson", {"weights": "x"}, "weights 'x' has the value -0.8.* in row 0"),
        ("y ~ x", "truncated_poisson", {}, 'value 0 in row \\d.*family "poisson" would take it'),
        ("I(y / 9) ~ x", "beta", {}, '"gamma" with zero_inflation'),
        ("x ~ 1", "lognormal", {}, 'in row 0.*"gaussian" would'),
        ("I(1 / (n + 1)) ~ x", "binomial", {"weights": "n"}, "must be whole"),
        ("y ~ x", "poisson", {"dispersion": "~ x"}, "no dispersion parameter"),
        ("y ~ x", "poisson", {"zero_inflation": "y ~ x"}, "begins with '~'"),
        ("y ~ x", "poisson", {"weights": [1, 2]}, "must name a column"),
        ("censored(n, y) ~ x", "gaussian", {}, "must be at most 'y'"),
        ("censored(y, y) ~ x", "poisson", {}, "censored.. is for"),
        ("y ~ ar1(x|g)", "poisson", {}, "in row 0; ar1 needs whole numbers"),
        ("y ~ ar1(n + w|g)", "poisson", {}, "one time and one grouping"),
    ],
)
def test_bad_input_names_its_cause(formula, family, options, words):
    with pytest.raises(ValueError, match=words):
        mc.fit(mc.glmm(formula, family, **options), extended.table("zeros"))


@pytest.mark.parametrize("term", ["(1|g)", "(x|g)"])
@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("poisson", "counts"),
        ("negative_binomial_1", "counts"),
        ("gaussian", "precisions"),
        ("student_t", "precisions"),
    ],
)
def test_responses_on_one_design_are_bound_as_each_is_alone(x64, family, name, term):
    model, data = mc.glmm(f"y ~ x + {term}", family), extended.table(name)[["g", "x", "y"]]
    ys = np.array([data.y[::-1], 0 * data.y, np.nan * data.y])
    datasets, options = [data.assign(y=1.0 * y) for y in ys], Options(any_coordinates=True)
    data = data.assign(y=1.0 * data.y)
    example = Example(data, model.bind([data], options).only())
    (found,), refusals = model.bind(datasets, options, example)
    assert list(found.places) == [0, 1] and found.first is example.bound and list(refusals) == [2]
    for place in found.places:
        alone = model.bind([datasets[place]], options).only()
        expected = alone.problem, alone.standard.start(alone.start), alone.suspects
        stacked = found.problems, found.starts, found.suspects
        jax.tree.map(np.testing.assert_array_equal, take(stacked, place), expected)
