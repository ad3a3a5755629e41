"""The presets and the parts that they combine, on the paper's two examples."""

import numpy as np
import optax
import pytest

import mcem_jax as mc
from mcem_jax import control, samplers, updates
from tests import zoo

BULLS_START = {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}
BULLS, EXACT = mc.examples.bulls(), zoo.EXACT["bulls"]
START = {"beta": 2, "sigma2": 1}


def path(fit):
    return np.column_stack(list(fit.trace.params.values()))


def test_exact_em_follows_the_reference_path_and_ascends():
    fit = mc.fit(*BULLS, method=mc.methods.em(iterations=20), start=BULLS_START)
    for step, values in EXACT["exact_em"].items():
        np.testing.assert_allclose(path(fit)[int(step)], values, atol=1e-4)
    heights = [
        mc.examples.bulls_loglik(dict(zip(BULLS_START, row, strict=True)), BULLS[1])
        for row in path(fit)
    ]
    assert (np.diff(heights) > 0).all() and fit.loglik == pytest.approx(heights[-1], abs=1e-9)
    assert fit.status == "completed" and not fit.converged and fit.mcse["mu"] == 0


def test_mcem_follows_that_path_within_its_stated_error():
    runs = [
        mc.fit(*BULLS, method=mc.methods.fixed(10_000, 20), start=BULLS_START, seed=s)
        for s in range(40)
    ]
    mcse = np.mean([list(run.mcse.values()) for run in runs], axis=0)
    for step, values in EXACT["exact_em"].items():
        assert (np.abs(path(runs[0])[int(step)] - values) < 4 * mcse).all()
    ratios = np.std([path(run)[-1] for run in runs], axis=0, ddof=1) / mcse
    assert ((ratios > 0.7) & (ratios < 1.4)).all()


def test_the_papers_binary_run_and_a_run_that_stops_short():
    model, data = mc.examples.logit_normal()
    fit = mc.fit(model, data, method=mc.methods.fixed(draws=10_000, iterations=35), start=START)
    assert (fit.status, fit.diagnostics.sampler) == ("completed", "PriorMetropolis")
    assert (fit.trace.draws == 10_000).all() and len(fit.trace.params["beta"]) == 36
    assert np.abs(path(fit)[-1] - list(zoo.EXACT["logit_normal"]["estimate"].values())).max() < 0.15
    assert "Warning" not in fit.summary()
    short = mc.fit(model, data, method=mc.methods.fixed(draws=1000, iterations=3), start=START)
    assert short.diagnostics.newton_distance > 0.3 and "stopped short" in short.summary()


@pytest.mark.parametrize(
    "preset", ["booth_hobert", "levine_casella", "ascent", "chan_ledolter", "saem", "em_gradient"]
)
def test_a_preset_needs_no_closed_forms(preset):
    fit, exact = mc.fit(*zoo.logit_normal(), method=preset, start=START), zoo.EXACT["logit_normal"]
    assert fit.status == ("completed" if preset in ("saem", "em_gradient") else "converged")
    for name, se in exact["se"].items():
        assert abs(fit.params[name] - exact["estimate"][name]) < 0.3 * se
        assert fit.se[name] == pytest.approx(se, rel=0.25) and 0 < fit.mcse[name] < 0.1 * se
    if preset != "saem":
        assert fit.trace.draws[-1] > fit.trace.draws[0] and (np.diff(fit.trace.draws) >= 0).all()


def test_stable_mcem_restarts_until_its_set_holds_the_maximum():
    start = {"mu": 45, "sigma2_u": 45, "sigma2_e": 260}
    fit = mc.fit(*BULLS, method=mc.methods.stable(radius=1, growth=2), start=start)
    assert fit.trace.restarts[-1] == 4  # 16 is the first half-width above 53.3 - 45
    restarted = np.flatnonzero(np.diff(fit.trace.restarts, prepend=0)) + 1
    np.testing.assert_allclose(fit.trace.params["mu"][restarted], 45)
    assert abs(fit.params["mu"] - EXACT["estimate"]["mu"]) < 0.1


@pytest.mark.parametrize(
    "update",
    [
        updates.Generalized(),
        updates.Generalized(optax.sgd(0.05), 30),
        updates.StochasticApproximation(20),
        updates.Averaged(after=20),
    ],
    ids=["lbfgs", "sgd", "statistics", "averaged"],
)
def test_an_update_reaches_the_maximum(update):
    method = mc.Method(
        samplers.Exact(), update, control.Geometric(500, 1.02), control.Iterations(60)
    )
    fit = mc.fit(*BULLS, method=method, start=BULLS_START)
    assert all(abs(fit.params[k] - v) < 0.1 * EXACT["se"][k] for k, v in EXACT["estimate"].items())
    assert fit.trace.draws[10] == np.ceil(500 * 1.02**10)


def parts(**changes):
    usual = {"sampler": samplers.Classic(), "update": updates.Maximize()}
    return mc.Method(
        **usual | {"draws": control.Fixed(10), "stop": control.Iterations(1)} | changes
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.methods.em(), "expected_statistics"),
        (lambda: mc.methods.em(draws=5), "em does not use the option 'draws'"),
        (lambda: mc.methods.fixed(draws=0), "draws"),
        (lambda: mc.methods.saem(iterations=10, burn_in=10), "burn_in"),
        (lambda: parts(sampler="gibbs"), "sampler must be a Sampler"),
        (lambda: parts(stop=control.Precision()), "Precision needs the observed information"),
        (lambda: parts(update=updates.Newton(), draws=control.AscentBased()), "does not keep"),
        (lambda: parts(update=updates.Newton(), sampler=samplers.Reuse()), "does not keep"),
        (lambda: parts(update=updates.Averaged(updates.Newton())), "wraps an EM update"),
        (lambda: parts(update=updates.ClosedForm()), "statistics"),
        (lambda: parts(draws=control.NoDraws()), "sample size"),
        (lambda: parts(sampler=samplers.PriorMetropolis()), "sample="),
        (lambda: parts(sampler=samplers.Gibbs()), "conditionals"),
        (lambda: parts(sampler=samplers.Sitewise()), "integers"),
    ],
)
def test_a_combination_that_cannot_work_says_why(make, words):
    with pytest.raises(ValueError, match=words):
        mc.fit(*zoo.logit_normal(), method=make())


def test_precision_is_refused_by_a_method_that_ignores_it():
    with pytest.raises(ValueError, match="precision belongs to the default method"):
        mc.fit(*BULLS, method="ascent", precision=0.01)
