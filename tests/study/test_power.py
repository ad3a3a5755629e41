"""Power, against the noncentral t and F."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mcem_jax as mc
from mcem_jax.cli.main import main
from mcem_jax.compiling import programs
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.rows import planning, simulation

MODEL = mc.glmm("y ~ arm + (1|g)")
PARAMS = {"Intercept": 1, "arm": 1.0, "sd(1|g)": 1, "sigma": 1}


def trial(groups):
    g = np.arange(groups).repeat(10)
    return {"g": g, "arm": g % 2, "time": np.tile(np.arange(10), groups), "n": 5 + 0 * g}


def exact(groups):
    limit, shift = stats.t.ppf(0.975, groups - 2), np.sqrt(groups / 4.4)
    return stats.nct.sf(limit, groups - 2, shift) + stats.nct.cdf(-limit, groups - 2, shift)


def assert_near(found, expected, replicates):
    errors = np.sqrt(expected * (1 - expected) / replicates)
    np.testing.assert_array_less(abs(found - expected), 3 * errors)


def test_a_balanced_normal_trial_has_the_power_of_the_noncentral_t():
    sizes = np.array([10, 20, 30, 44])
    curve = mc.study.power(MODEL, trial, PARAMS, test="arm", sizes=sizes, replicates=3000)
    assert list(curve.to_frame()) == ["size", "power", "lower", "upper", "failed"]
    assert_near(curve.power, exact(sizes), 3000)
    wilson = stats.binomtest(round(3000 * curve.power[0]), 3000).proportion_ci(method="wilson")
    assert (curve.lower[0], curve.upper[0]) == pytest.approx(tuple(wilson))
    size = curve.size_for(0.8)
    assert size.lower < optimize.brentq(lambda n: exact(n) - 0.8, 30, 44) < size.upper < size + 2
    with pytest.warns(UserWarning, match="outside the sizes tried, above"):
        assert curve.size_for(0.99).outside
    assert curve.plot()._repr_png_()
    null = mc.study.power(MODEL, trial(10), PARAMS | {"arm": 0}, test="arm", replicates=6000)
    assert_near(null.power, 0.05, 6000)


def test_a_likelihood_ratio_fits_the_null_to_the_same_data():
    # In a balanced design the ratio is G log(1 + t² / (G - 2)).
    limit = np.sqrt(18 * np.expm1(stats.chi2.ppf(0.95, 1) / 20))
    options = {"test": "arm", "statistic": "lr", "replicates": 2000}
    dropped = mc.study.power(MODEL, trial(20), PARAMS, **options)
    assert_near(dropped.power, stats.nct.sf(limit, 18, np.sqrt(20 / 4.4)), 2000)
    options["replicates"] = 60
    held = mc.study.power(MODEL, trial(20), PARAMS, start={"sigma": 1}, **options)
    assert held.power == mc.study.power(MODEL, trial(20), PARAMS, **options).power


def test_an_analysis_that_ignores_the_groups_rejects_as_the_design_effect_says():
    options = {"test": "arm", "analysis": mc.glmm("score ~ arm"), "replicates": 2000}
    found = mc.study.power(MODEL, trial(100), PARAMS | {"arm": 0}, **options)
    assert_near(found.power, 2 * stats.norm.sf(1.96 / 5.5**0.5), 2000)


def test_an_analysis_reads_the_responses_as_it_would_real_ones():
    options, logged = {"test": "arm", "replicates": 2000}, mc.glmm("log(y) ~ arm + (1|g)")
    skewed = mc.glmm("y ~ arm + (1|g)", "lognormal")
    found = mc.study.power(skewed, trial(20), PARAMS, analysis=logged, **options)
    assert_near(found.power, exact(20), 2000)
    with pytest.raises(ValueError, match="must have the response of the model"):
        mc.study.power(logged, trial(20), PARAMS, analysis=MODEL, **options)
    counts = mc.glmm("y ~ arm + (1|g)", "poisson")
    with pytest.raises(ValueError, match='"poisson" needs counts'):
        mc.study.power(MODEL, trial(20), PARAMS, analysis=counts, test="arm", replicates=5)


def test_a_proportion_is_simulated_with_its_trials():
    design = trial(20) | {"n": 2 + np.arange(200) % 7}
    options = {"params": {"Intercept": 0, "arm": 0.5, "sd(1|g)": 0.5}, "test": "arm"}
    by_weights = mc.glmm("p ~ arm + (1|g)", "binomial", weights="n")
    by_counts = mc.glmm("cbind(y, n - y) ~ arm + (1|g)", "binomial")
    first = mc.study.power(by_weights, design, analysis=MODEL, replicates=60, **options)
    shares = mc.glmm("I(y/n) ~ arm + (1|g)")
    second = mc.study.power(by_counts, design, analysis=shares, replicates=60, **options)
    assert 0.2 < first.power == second.power < 0.8


def test_rows_that_a_design_loses_are_not_lost_silently():
    design = trial(10) | {"arm": np.append(trial(10)["arm"][:-2], [np.nan] * 2)}
    with pytest.warns(UserWarning, match="the design loses 2 of its rows"):
        mc.study.power(MODEL, design, PARAMS, test="arm", replicates=30)


def test_a_seed_gives_the_responses_by_which_a_stored_checkpoint_knows_its_job():
    """The totals are those of commit 42b245b."""
    model, params = mc.glmm("y ~ arm + (1|g)", "binomial"), {"Intercept": 0, "arm": 1, "sd(1|g)": 1}
    _, responses = model.planned(trial(4), params, 8, 0)
    assert responses.sum(0).tolist() == [21, 21, 19, 15, 29, 20, 21, 35]


def test_failed_fits_are_counted_and_left_out():
    model, params = (
        mc.glmm("y ~ arm + (1|g)", "poisson"),
        {"Intercept": -4, "arm": 0, "sd(1|g)": 0.5},
    )
    with pytest.warns(mc.ConvergenceWarning, match="leaves out fits that failed .* invalid"):
        found = mc.study.power(model, trial(10), params, test="arm", replicates=40)
    assert 10 < found.failed[0] < 40 and found.power[0] == 0
    assert found.upper[0] == pytest.approx(1 / (1 + (40 - found.failed[0]) / 1.96**2), rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "options", "params"),
    [
        ("cbind(y, n - y) ~ arm + (1|g)", "binomial", {}, {"sd(1|g)": 0.5}),
        ("y ~ arm + (1|g)", "beta", {}, {"sd(1|g)": 0.5, "precision": 5}),
        ("y ~ arm + (1|g)", "poisson", {"weights": "n"}, {"sd(1|g)": 0.5}),
        ("y ~ arm", "poisson", {"zero_inflation": "~ 1"}, {"zi:Intercept": -1}),
        ("y ~ arm + (1|g)", "ordinal", {}, {"sd(1|g)": 0.5, "mid|high": 1, "low|mid": -1}),
        ("y ~ arm + ar1(time|g)", "gaussian", {}, {"sd(ar1|g)": 2, "rho(ar1|g)": 0.7, "sigma": 1}),
    ],
)
def test_planned_responses_have_the_moments_of_the_simulators(formula, family, options, params):
    model = mc.glmm(formula, family, **options)
    params = params | {"arm": 0.5} | ({} if family == "ordinal" else {"Intercept": 0.2})
    table, ours = model.planned(trial(4), params, 6000, 0)
    np.testing.assert_array_equal(ours[:, :50], model.planned(trial(4), params, 50, 0)[1])
    design = Design.of(model.formula, model.family, table)
    with programs.settings():
        sample = simulation.response_sampler(design, planning.checked(design, params))
        theirs = np.asarray(jax.vmap(sample)(jax.random.split(jax.random.key(0), 6000))).T
    np.testing.assert_allclose(ours.mean(1), theirs.mean(1), atol=0.09 * theirs.std())
    np.testing.assert_allclose(np.cov(ours[:12]), np.cov(theirs[:12]), atol=0.15 * theirs.var())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"arm": 1}}, r"lacks \['Intercept'.*the parameters are.*'sigma'"),
        ({"params": PARAMS | {"Arm": 1}}, r"names \['Arm'\].*the parameters are.*'arm'"),
        ({"test": "amr"}, "did you mean 'arm'"),
        ({"sizes": [10]}, "sizes goes with"),
        ({"fixed": {"arm": 1}}, "held fixed, so it has no test"),
        ({"statistic": "lr", "reml": True}, "is by ML"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.study.power(MODEL, trial(10), **{"params": PARAMS, "test": "arm"} | changes)


def test_a_pilot_stands_for_the_parameters_here_and_on_the_command_line(tmp_path, capsys):
    table, responses = MODEL.planned(trial(10), PARAMS, 1, 0)
    pilot = mc.fit(MODEL, table | {"y": responses[:, 0]})
    options = {"test": "arm", "sizes": [10, 40], "replicates": 200}
    expected = mc.study.power(MODEL, trial, pilot.params, **options).power
    np.testing.assert_array_equal(mc.study.power(MODEL, trial, pilot, **options).power, expected)
    pilot.save(tmp_path / "pilot.mcem")
    pd.DataFrame(trial(2)).to_csv(tmp_path / "design.csv")
    arguments = ["power", str(tmp_path / "design.csv"), "y ~ arm + (1|g)", "--test", "arm"]
    arguments += ["--pilot", str(tmp_path / "pilot.mcem"), "--along", "g", "--sizes", "30", "44"]
    arguments += [
        word for name in PARAMS if name != "Intercept" for word in ("--param", f"{name}=1")
    ]
    assert main([*arguments, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_near(np.array(printed["power"]), exact(np.array([30, 44])), 1000)
    assert 30 < printed["size_for"]["size"] < 44 and not printed["size_for"]["outside"]
    assert main([*arguments, "--table", str(tmp_path / "power.csv")]) == 0
    assert "The size for a power of 0.8" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "power.csv")["power"].tolist() == printed["power"]


def test_an_error_names_a_row_by_the_designs_index():
    design = pd.DataFrame({"g": [1, 1, 2, 2], "dose": [1, 2, -1, 2]}, index=[11, 12, 13, 14])
    with pytest.raises(ValueError, match="in row 13"):
        mc.study.power(mc.glmm("y ~ sqrt(dose) + (1|g)"), design, {}, test="sqrt(dose)")
    params = {"Intercept": 0, "dose": 1, "sd(1|g)": 1, "sigma": 1}
    model, analysis = mc.glmm("y ~ dose + (1|g)"), mc.glmm("y ~ sqrt(dose) + (1|g)")
    with pytest.raises(ValueError, match="in row 13"):
        mc.study.power(model, design, params, test="sqrt(dose)", analysis=analysis)


def test_a_normal_response_is_simulated_with_its_weights_and_gaps():
    design = trial(4) | {"w": np.tile([1.0, 4.0], 20), "arm": np.r_[np.nan, np.arange(39) % 2]}
    model = mc.glmm("y ~ arm + (1|g)", weights="w")
    with pytest.warns(UserWarning, match="loses 1 of its rows"):
        ys, fewer = (model.planned(design, PARAMS | {"sigma": 2}, n, 0)[1] for n in (20_000, 9))
    same_group = design["g"][1:] == design["g"][1:, None]
    np.testing.assert_allclose(ys[1:].mean(1), 1 + design["arm"][1:], atol=0.06)
    np.testing.assert_allclose(np.cov(ys[1:]), same_group + np.diag(4 / design["w"][1:]), atol=0.2)
    np.testing.assert_array_equal(fewer, ys[:, :9])
