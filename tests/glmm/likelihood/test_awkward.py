"""Verdicts and errors on awkward data. Most of these share two or three programs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.model.binding.options import Options
from tests import stress
from tests.glmm.awkward import CASES, SLOPES, D, counts

pytestmark = pytest.mark.filterwarnings("ignore::mcem_jax.ConvergenceWarning")


def fitted(name, **options):
    formula, family, data, start, _ = CASES[name]
    return mc.fit(mc.glmm(formula, family), data, **{"start": start} | options)


@pytest.mark.parametrize("name", CASES)
def test_the_verdict_comes_within_a_few_iterations(name):
    if CASES[name][-1] == "refused":
        with pytest.raises(ValueError, match="'g' has 240 random effects for 240 rows"):
            fitted(name)
    else:
        fit = fitted(name)
        assert fit.status == CASES[name][-1] and fit.trace.draws.sum() < 10_000


def test_a_failure_names_its_parameters():
    ridge = fitted("one variance too many")
    assert all(f"'{name}'" in ridge.message for name in ridge.names[2:6])
    assert "sigma" not in ridge.message and np.isnan(ridge.se["Intercept"])
    assert "'sigma'" in fitted("a constant response").message
    assert "'sd(1|g)'" in fitted("no variation within groups").message


@pytest.mark.parametrize(
    ("formula", "family", "y", "status", "names"),
    [
        ("y ~ (1|g) + (1|same)", "gaussian", D.e, "unidentified", ["sd(1|g)", "sd(1|same)"]),
        ("y ~ (arm|g)", "gaussian", D.e, "unidentified", ["sd(1|g)", "sd(arm|g)", "cor(1,arm|g)"]),
        ("y ~ f + (1|row)", "binomial", D.e > 0, "unidentified", ["sd(1|row)"]),
        ("y ~ x + (1|g)", "gaussian", D.u + D.x, "diverged", ["sigma"]),
        ("y ~ x + (1|g)", "gamma", 2.0, "diverged", ["shape"]),
        ("y ~ x + (1|g)", "poisson", 0, "diverged", ["Intercept"]),
        ("y ~ x + (1|g)", "ordinal", D.g % 3, "diverged", ["sd(1|g)"]),
        ("y ~ x + (1|g) + (0 + f||g)", "gaussian", D.e, None, []),
        ("y ~ x + (1|row)", "poisson", counts(np.exp(D.e)), None, []),
        ("y ~ (1|g/f)", "gaussian", D.e, None, []),
    ],
)
def test_what_the_design_settles(x64, formula, family, y, status, names):
    data = D.assign(y=y, same=-D.g, arm=D.g % 2, row=D.index)
    bound = mc.glmm(formula, family).bind([data], Options(any_coordinates=True)).only()
    assert bound.problem.known_status == {None: 0, "diverged": 6, "unidentified": 7}[status]
    assert list(np.array(list(bound.space.shapes))[bound.suspects]) == names


def assert_as_if_the_effects_were_seen(fit, seen, mean, sd):
    assert fit.status == "converged"
    assert fit.params[sd] == pytest.approx(seen.std(ddof=0), rel=0.002)
    errors = seen.std(ddof=0) / np.sqrt([30, 60])
    np.testing.assert_allclose([fit.se[mean], fit.se[sd]], errors, rtol=0.005)


@pytest.mark.parametrize("name", ["counts near e^12", "counts near e^20"])
def test_a_sharp_posterior_keeps_its_standard_errors(name):
    seen = np.log(CASES[name][2].groupby("g").y.mean())
    assert_as_if_the_effects_were_seen(fitted(name), seen, "Intercept", "sd(1|g)")


def test_so_does_a_density_with_scaled_effects():
    model = mc.Hierarchical(
        lambda p, u, row: mc.densities.normal(row["y"], p["mu"] + p["sd"] * u["g"], 1e-4),
        effects={"g": mc.Effect(lambda p, u: mc.densities.normal(u, 0, 1))},
        params={"mu": mc.real(), "sd": mc.positive()},
    )
    data = D.assign(y=D.u + 1e-4 * D.e)
    assert_as_if_the_effects_were_seen(mc.fit(model, data), data.groupby("g").y.mean(), "mu", "sd")


def test_a_start_that_overflows_is_shortened_with_a_note():
    started, plain = (fitted("a start that overflows", start=s) for s in ({"x": 0.5}, None))
    assert started.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert "overflows" in started.notes[0] and not plain.notes


def test_a_start_is_where_the_path_begins():
    start = {"year": 0.2, "sd(1|g)": 3.0, "sd(year|g)": 0.002, "cor(1,year|g)": -0.5}
    path = fitted("a slope on the year", start=start, max_iterations=1).trace.params
    assert {name: path[name][0] for name in start} == pytest.approx(start)


@settings(max_examples=12)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-1e5, 1e5), st.sampled_from([-1, 1]))
def test_rows_labels_origins_and_units_leave_the_fit_alone(seed, power, origin, sign):
    model, random, unit = (
        mc.glmm("y ~ t + (t|g)", "binomial"),
        np.random.default_rng(seed),
        sign * 10**power,
    )
    names = np.array([f"site {number}" for number in random.permutation(30)])
    changed = SLOPES.assign(t=unit * (SLOPES.t + origin), g=names[SLOPES.g])
    first, second = mc.fit(model, SLOPES), mc.fit(model, changed.sample(frac=1, random_state=seed))
    assert second.status == "converged"
    assert abs(second.loglik - first.loglik) < 4 * np.hypot(first.loglik_mcse, second.loglik_mcse)
    assert unit * second.params["t"] == pytest.approx(first.params["t"], abs=0.03 * first.se["t"])


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 10, 45, 46, 47, 72, 73, 74, 118, 154, 182, 216, 233, 305, 326, 1310]
)
def test_a_sample_of_the_stress_study(seed):
    status, _, fault = stress.judge(seed)
    assert status in ("converged", "boundary") and not fault


def test_a_search_for_a_mode_follows_a_ridge_that_is_not_concave():
    """The data all but fix the 30 effects, so their SD has the error of a normal sample's."""
    fit = stress.Case(1205).fit()
    assert fit.status == "boundary" and fit.diagnostics.sampler == "Lattice"
    assert fit.se["sd(1|g)"] == pytest.approx(fit.params["sd(1|g)"] / np.sqrt(60), rel=0.01)


def test_rounding_cannot_close_the_trust_region():
    case = stress.Case(112)  # counts near 3,000, whose float32 log-likelihood is rough
    assert [case.fit(seed=seed).status for seed in range(8)] == ["converged"] * 8


def test_a_few_huge_groups_do_not_set_the_start_of_a_log_link():
    case = stress.Case(1295)  # an intercept of 0 and an SD of 3, so the mean is 100 medians
    bound = mc.glmm("y ~ (1|g)", "gaussian", "log").bind([{"y": case.y, "g": case.g}]).only()
    assert abs(bound.start[0]) < 0.5 and np.exp(bound.start[1]) > 1.5


def test_a_budget_of_time_keeps_the_last_good_estimate(monkeypatch):
    from mcem_jax.engine.driver import watch

    ticks = iter(range(10**6))
    monkeypatch.setattr(watch.Watch, "ended", property(lambda _: 13 if next(ticks) > 5 else None))
    fit = fitted("a slope on the year", max_seconds=1000)
    assert (fit.status, fit.converged, fit.iterations) == ("max_seconds", False, 4)
    assert fit.params["year"] == fit.trace.params["year"][-1] != fit.trace.params["year"][0]


def test_a_budget_that_ends_at_once_and_a_bad_one(tmp_path):
    fit = fitted("counts near e^12", max_seconds=1e-9)
    assert (fit.status, fit.iterations) == (
        "max_seconds",
        0,
    ) and "raise max_seconds" in fit.summary()
    job = mc.glmm("y ~ x + (1|g)"), D.eval("y = u + e")
    fits = mc.fit_many(*job, replicates=3, max_seconds=1e-9, checkpoint=tmp_path)
    assert fits.counts == {"max_seconds": 3} and not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="max_seconds"):
        fitted("counts near e^12", max_seconds=0)


def test_a_likelihood_that_is_level_at_an_sd_of_zero_has_not_diverged():
    """In these few of many data sets it falls with the fourth power of the SD, or nearly so."""
    random = np.random.default_rng([10, 3])
    g = np.arange(10).repeat(np.geomspace(3, 36, 10).astype(int))
    table = {"g": g, "arm": g % 2, "late": np.arange(len(g)) % 2, "x": random.normal(size=len(g))}
    means = np.exp(0.3 + 0.3 * table["x"][:, None] + 0.3 * random.normal(size=(10, 20_000))[g])
    ys = random.negative_binomial(2, 2 / (2 + means))[:, [1549, 2434, 5588, 7429, 16243, 18744]]
    mixed, plain = (
        mc.fit_many(mc.glmm(f"y ~ arm + late + x{term}", "negative_binomial"), table, responses=ys)
        for term in (" + (1|g)", "")
    )
    assert mixed.converged.all() and np.isfinite(mixed.tests("arm")["p_value"]).all()
    np.testing.assert_allclose(mixed.loglik, plain.loglik, atol=1e-3)
