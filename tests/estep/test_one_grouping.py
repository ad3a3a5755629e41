"""Models with one grouping, whose levels run side by side."""

import os
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import mcem_jax as mc
from mcem_jax.compiling import executable, hardware, solo
from mcem_jax.engine.driver import watch
from mcem_jax.estep import choosing
from mcem_jax.estep.grouped import dealing, packing
from mcem_jax.estep.grouped import e_step as grouped
from tests import oracles, stress

MODEL = mc.glmm("y ~ x + (1|g)", "binomial")
DENSITY = mc.Hierarchical(
    lambda p, u, row: mc.densities.bernoulli_logit(
        row["y"], p["Intercept"] + p["x"] * row["x"] + p["sd(1|g)"] * u["g"]
    ),
    effects={"g": mc.Effect(lambda p, u: mc.densities.normal(u, 0, 1))},
    params={"Intercept": mc.real(), "x": mc.real(), "sd(1|g)": mc.positive()},
)
NAMES = ["Intercept", "x", "sd(1|g)"]


def trial(seed, groups=20, most=12, sd=1.0):
    """Groups of unequal size, in shuffled rows."""
    random = np.random.default_rng(seed)
    g = random.permutation(np.repeat(np.arange(groups), random.integers(1, most + 1, groups)))
    x = random.normal(size=len(g))
    chances = expit(0.3 + x + sd * random.normal(size=groups)[g])
    return {"g": g, "x": x, "y": 1.0 * (random.random(len(g)) < chances)}


def on_one_design(count, **shape):
    first, random = trial(0, **shape), np.random.default_rng(1)
    effects = random.normal(size=(count, first["g"].max() + 1))[:, first["g"]]
    ys = random.logistic(size=effects.shape) < first["x"] + effects
    return [first | {"y": 1.0 * y} for y in ys]


def loglik(data, nodes=oracles.NODES):
    log_weights = -(nodes**2) / 2 - np.logaddexp.reduce(-(nodes**2) / 2)

    def at(p):
        eta = (p[0] + p[1] * data["x"])[:, None] + p[2] * nodes
        return oracles.marginal(oracles.bernoulli_rows(data["y"], eta), data["g"], log_weights)

    return at


def gaps(first, second):
    """The greatest difference of an estimate, in standard errors."""
    return max(
        np.max(abs(first.params[n] - second.params[n]) / np.nan_to_num(first.se[n], nan=1))
        for n in first.params
    )


UNEQUAL = [trial(seed, 15 + 3 * seed, 4 + seed % 20, 1.5) for seed in range(30)]


@pytest.fixture(scope="module")
def fits():
    return mc.fit_many(MODEL, UNEQUAL)


def test_unequal_data_sets_match_quadrature(fits):
    assert fits.converged.all()
    for place in np.flatnonzero(fits.status == "converged")[::4]:
        oracles.assert_matches(fits[place], NAMES, loglik(UNEQUAL[place]))


def test_a_formula_and_what_follows_its_fit_compile_nothing(compilations):
    for formula, family in ("y ~ x + (1|g)", "binomial"), ("y ~ x + (x|g)", "poisson"):
        fit = mc.fit(mc.glmm(formula, family), UNEQUAL[17])
        assert fit.converged and np.isfinite(fit.effects["g"].sd).all()
        assert np.isfinite(fit.confint(method="profile", names="sd(1|g)")["sd(1|g)"]).all()
    assert mc.fit_many(MODEL, on_one_design(30)).converged.all() and not compilations


def test_what_follows_a_densitys_fit_uses_its_programs(compilations):
    formula = mc.fit(MODEL, UNEQUAL[17])
    for fit in mc.fit(DENSITY, UNEQUAL[17]), mc.fit_many(DENSITY, UNEQUAL)[17]:
        compilations.clear()
        effects, expected = fit.effects["g"], formula.effects["g"]
        sd = formula.params["sd(1|g)"]  # the density's effects are standard
        np.testing.assert_allclose(sd * effects.mean, expected.mean, atol=0.01)
        np.testing.assert_allclose(sd * effects.sd, expected.sd, atol=0.01)
        draws = sd * fit.sample_effects(2000)["g"]
        np.testing.assert_allclose(draws.mean(0), expected.mean, atol=0.12)
        np.testing.assert_allclose(draws.std(0), expected.sd, rtol=0.1)
        assert fit.pareto_k < 0.7 and np.isfinite(fit.tests(robust=True).se).all()
        assert not compilations


def test_other_sizes_and_finer_samples_of_a_density_compile_nothing(compilations):
    fits = mc.fit_many(DENSITY, on_one_design(30), workers=1)
    compilations.clear()
    for groups, most in (7, 30), (300, 3), (40, 100):
        assert mc.fit_many(DENSITY, on_one_design(30, groups=groups, most=most)).converged.all()
    precise = mc.fit_many(DENSITY, on_one_design(30), precision=5e-7)
    assert precise.converged.all() and not compilations
    finer, usual = ([fit.trace.draws.max() for fit in batch] for batch in (precise, fits))
    assert np.median(finer) > 2 * np.median(usual)


def test_a_replicate_does_not_depend_on_its_neighbours_or_on_the_calls(fits, monkeypatch):
    assert gaps(fits[:26], mc.fit_many(MODEL, UNEQUAL[:26], workers=1)) < 1e-4
    assert gaps(fits[0], mc.fit(MODEL, UNEQUAL[0])) < 1e-4
    of_a_density = mc.fit_many(DENSITY, UNEQUAL)
    assert gaps(fits, of_a_density) < 0.01
    for folds in 6, 17:
        monkeypatch.setattr(dealing, "_best_folds", lambda *a, folds=folds: folds)
        assert gaps(of_a_density, mc.fit_many(DENSITY, UNEQUAL)) < 1e-9


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ x + (1 + x|g)"])
def test_a_lattice_in_parts_has_the_same_sums(formula, monkeypatch):
    monkeypatch.setattr(choosing, "kind_for", lambda *a: choosing.Kind.GROUPED)
    model, options = mc.glmm(formula, "binomial"), {"precision": 1e-6, "max_draws": 2048}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        in_parts = mc.fit(model, UNEQUAL[17], **options)
        monkeypatch.setattr(dealing, "_parts", lambda points: 1)
        whole = mc.fit(model, UNEQUAL[17], **options)
    assert in_parts.trace.draws.max() >= 128 and gaps(whole, in_parts) < 2e-5
    assert in_parts.loglik == pytest.approx(whole.loglik, abs=1e-4)


def test_threads_with_devices_of_their_own_give_the_same_fits(monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 2)
    monkeypatch.setenv("PJRT_NPROC", "3")
    datasets, used, compiled = on_one_design(60), set(), executable.Executable.compiled

    def noted(program):
        if solo.keeps_to_itself():
            used.add(solo.own())
            assert program.can_move
        return compiled(program)

    monkeypatch.setattr(executable.Executable, "compiled", noted)
    apart = mc.fit_many(DENSITY, datasets)
    assert len(used) == 2 and os.environ["PJRT_NPROC"] == "3"
    mc.fit_many(DENSITY, datasets)
    assert len(used) == 2  # the next call has the same threads, with their devices
    first, second = solo.borrow(2), solo.borrow(2)  # as two other jobs at once would
    solo.give_back(first + second)
    assert len({*used, *first, *second}) == 6 and os.environ["PJRT_NPROC"] == "3"
    monkeypatch.setattr(solo, "keeps_to_itself", lambda: False)
    assert gaps(apart, mc.fit_many(DENSITY, datasets)) == 0


def test_a_fit_with_more_levels_than_one_call_holds():
    data = trial(3, groups=packing.NARROW.lanes * packing.NARROW.blocks // 2 - 10, most=4)
    few = mc.fit_many(DENSITY, data, replicates=5, workers=1)  # each call ends inside a replicate
    for fit in few[2], few[4]:
        oracles.assert_matches(fit, NAMES, loglik(data))


def test_one_very_long_level_is_left_to_the_sampler():
    def can_replace(data):
        return grouped.suits(DENSITY.bind([data]).only().problem)

    data = trial(0, groups=2000, most=9)
    assert can_replace(data) and not can_replace(data | {"g": np.minimum(data["g"], 1000)})


@pytest.mark.parametrize("parameters", [8, 9])
def test_a_density_of_over_eight_parameters_is_left_to_it_too(parameters):
    model = mc.Hierarchical(
        lambda params, u, row: -((row["y"] - u["g"] - params["b"].sum()) ** 2),
        effects={"g": mc.Effect(lambda params, u: -(u**2))},
        params={"b": mc.real(parameters)},
    )
    problem = model.bind([trial(0)]).only().problem
    assert grouped.suits(problem) == (parameters == 8)


def test_nodes_steer_and_draws_give_the_estimate(fits):
    for fit in fits[:10]:
        steering = fit.trace.draws == 0
        assert steering[0] and not steering[-1] and (np.diff(1 * steering) <= 0).all()
        assert np.isnan(fit.trace.mcse[steering]).all() and fit.mcse["x"] > 0


def test_a_run_that_stops_while_it_steers_claims_no_monte_carlo_error(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(watch.Watch, "ended", property(lambda _: 13 if next(ticks) > 2 else None))
    with pytest.warns(mc.ConvergenceWarning, match="max_seconds"):
        fit = mc.fit(MODEL, UNEQUAL[9], max_seconds=1000)
    assert fit.iterations and not fit.trace.draws.any()
    assert np.isnan([fit.mcse["x"], fit.loglik_mcse]).all() and np.isfinite(fit.params["x"])


def test_a_short_budget_of_iterations_draws_in_all():
    with pytest.warns(mc.ConvergenceWarning, match="max_iterations"):
        assert mc.fit(MODEL, UNEQUAL[9], max_iterations=2).trace.draws.all()


@pytest.mark.parametrize("move", [True, False])
def test_a_small_fixed_sample_in_a_batch(fits, move):
    parts = mc.updates.Newton(move), mc.control.Fixed(64), mc.control.Iterations(7)
    method = mc.Method(mc.samplers.Auto(), *parts)
    found = mc.fit_many(MODEL, UNEQUAL[9], replicates=26, method=method, start=fits[9].params)
    assert found.counts == {"completed": 26} and (found[3].trace.draws == 64).all()
    assert gaps(fits[9], found[25]) < 0.01


def test_posteriors_that_end_in_a_cliff():
    """Few groups have both outcomes, so the SD is large and most groups' effects are unbounded."""
    datasets = [trial(seed, 30, 14, sd=8.0) for seed in range(26)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = mc.fit_many(MODEL, datasets)
    assert set(fits.counts) <= {"converged", "diverged"} and fits.converged.sum() > 20
    for place in np.argsort(-fits.params["sd(1|g)"] * fits.converged)[:3]:
        assert fits.params["sd(1|g)"][place] > 10
        exact = loglik(datasets[place], np.linspace(-8, 8, 4001))
        oracles.assert_matches(fits[place], NAMES, exact)


def test_separated_data_whose_ridge_is_curved_diverge_in_few_draws():
    """Each subject's responses rise with x, so the likelihood does with β and the SD together."""
    model, data = mc.examples.logit_normal()
    zeros = np.array([0, 1, 6, 0, 1, 3, 0, 0, 0, 0])
    y = 1 * (np.arange(15) >= zeros[:, None]).ravel()
    with pytest.warns(mc.ConvergenceWarning, match="diverged"):
        fit = mc.fit(model, dict(data) | {"y": y})
    assert fit.iterations < 60 and fit.trace.draws.max() < 20_000


def test_no_point_of_a_flat_ridge_passes_for_a_maximum():
    """Noisy steps take some runs so far out that the likelihood is flat to 1e-7. One response out
    of order gives a finite maximum."""
    (model, data), random = mc.examples.logit_normal(), np.random.default_rng(0)
    ys = 1 * (np.arange(15) >= random.integers(-3, 8, (100, 10, 1)))
    ys[80:, 0] = [0, 0, 0, 1, 0, *[1] * 10]
    with pytest.warns(mc.ConvergenceWarning, match="80 diverged"):
        fits = mc.fit_many(model, [dict(data) | {"y": y.ravel()} for y in ys])
    assert fits.converged[80:].all() and fits.params["beta"][80:].min() > 20


def test_a_vague_prior_ends_such_a_ridge():
    """The oracle is the trapezoid rule."""
    model, data = mc.examples.logit_normal()
    y = 1 * (np.arange(15) >= np.array([0, 1, 6, 0, 1, 3, 0, 0, 0, 0])[:, None])
    nodes = np.linspace(-9, 9, 20001)

    def height(logs):
        beta, sd = np.exp(logs)
        eta = beta * data["x"][:15, None] + sd * nodes
        subjects = np.exp(y @ eta - np.logaddexp(0, eta).sum(0) - nodes**2 / 2).sum(1)
        return np.log(subjects).sum() - (beta / 1000) ** 2 / 2

    best = minimize(lambda logs: -height(logs), [4.5, 3], method="Nelder-Mead", tol=1e-8)
    fit = mc.fit(
        model,
        dict(data) | {"y": y.ravel()},
        log_prior=lambda p: mc.densities.normal(p["beta"], 0, 1000),
    )
    assert fit.converged and fit.params["beta"] == pytest.approx(np.exp(best.x[0]), rel=0.01)


def test_a_refused_retreat_from_an_edge_leaves_room_for_the_next_steps():
    """The variance's maximum is at about 0.01, where the likelihood is all but flat."""
    model, data = mc.examples.logit_normal()
    as_bits = np.array([15359, 7935, 28671, 20479, 24575, 32767, 32767, 32767, 24063, 15871])
    y = (as_bits[:, None] >> np.arange(14, -1, -1) & 1).ravel()
    fit = mc.fit(model, dict(data) | {"y": y})
    assert fit.converged and fit.iterations < 22


@pytest.mark.parametrize("sigma", [0.02, 1e-4])
def test_a_sharp_posterior_gives_the_closed_form(sigma, compilations):
    """With equal groups, the maximum and its errors follow from the two mean squares."""
    random, (groups, rows) = np.random.default_rng(0), (25, 6)
    y = 3 + random.normal(size=(groups, 1)) + sigma * random.normal(size=(groups, rows))
    data = {"y": np.exp(y).ravel(), "g": np.arange(y.size) // rows}
    fit = mc.fit(mc.glmm("y ~ 1 + (1|g)", "lognormal"), data)
    assert fit.diagnostics.sampler == "Lattice" and not compilations
    within, between = y.var(1, ddof=1).mean(), y.mean(1).var()
    sd = np.sqrt(between - within / rows)
    variances = between / groups, between**2 / (2 * groups * sd**2)
    errors = np.sqrt([*variances, within / (2 * (y.size - groups))])
    found = np.array([*fit.params.values()])
    assert fit.converged and (abs(found - [y.mean(), sd, np.sqrt(within)]) < 0.01 * errors).all()
    np.testing.assert_allclose([*fit.se.values()], errors, rtol=0.003)


def test_fixed_values_and_a_prior_in_a_batch():
    datasets = on_one_design(26)
    options = {"fixed": {"x": 0.8}, "log_prior": lambda p: -(p["Intercept"] ** 2)}
    fits = mc.fit_many(MODEL, datasets, **options)
    assert (fits.params["x"] == 0.8).all()
    for place in np.flatnonzero(fits.status == "converged")[-2:]:
        whole, found = loglik(datasets[place]), fits[place].params
        exact, se, _ = oracles.maximize(lambda p, f=whole: f([p[0], 0.8, p[1]]) - p[0] ** 2, [0, 1])
        errors = [found["Intercept"] - exact[0], found["sd(1|g)"] - abs(exact[1])]
        assert (np.abs(errors) < 0.03 * se).all()


@pytest.mark.parametrize("family", ["negative_binomial", "gamma"])
def test_slopes_and_a_dispersion_agree_with_the_sampler_s_own_e_step(family, monkeypatch):
    data, random = trial(5, groups=40, most=16), np.random.default_rng(2)
    effects = random.normal(size=(2, 40))[:, data["g"]]
    data["y"] = random.gamma(3, np.exp(1 + 0.7 * effects[0] + 0.4 * effects[1] * data["x"]) / 3)
    data["y"] = data["y"] if family == "gamma" else random.poisson(data["y"])
    model = mc.glmm("y ~ x + (x|g)", family)
    fit = mc.fit(model, data)
    monkeypatch.setattr(choosing, "kind_for", lambda *a: choosing.Kind.SAMPLED)
    general = mc.fit(model, data)
    assert not fit.trace.draws[0] and general.trace.draws.all() and gaps(fit, general) < 0.01
    assert abs(fit.loglik - general.loglik) < 0.01
    np.testing.assert_allclose([*fit.se.values()], [*general.se.values()], rtol=0.01)


def test_a_search_for_a_mode_does_not_step_over_a_cliff():
    """With a million trials and an SD of 10, the search would go over and back by turns."""
    fit = stress.Case(102).fit(max_iterations=50)
    assert fit.status == "converged" and fit.iterations < 25
    assert fit.params["sd(1|g)"] == pytest.approx(10, abs=3 * fit.se["sd(1|g)"])
