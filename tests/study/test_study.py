"""Batches of one keep these to the programs that a single fit compiles."""

import functools

import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax import study
from mcem_jax.batch.fit_many import fit_many
from tests import zoo

BULLS, START = mc.examples.bulls(), {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}


@pytest.fixture(autouse=True)
def one_at_a_time(monkeypatch):
    monkeypatch.setattr(study.convergence, "fit_many", functools.partial(fit_many, batch_size=1))


def test_em_ascends_and_mcem_fails_to_less_often_as_m_grows():
    found = study.ascent(*BULLS, START, draws=[None, 10, 10_000], iterations=8, replicates=8)
    exact, few, many = found.share_falling
    assert exact == 0 and few > 0.25 and many < few / 3
    assert found.loglik[0][0, 0] == pytest.approx(mc.examples.bulls_loglik(START, BULLS[1]))


@pytest.mark.parametrize(
    ("name", "update"),
    [("bulls", None), ("logit_normal", mc.updates.EMGradient()), ("linkage", None)],
)
def test_the_rate_is_the_fraction_of_missing_information(name, update):
    rate = study.linear_rate(*getattr(mc.examples, name, zoo.linkage)(), update=update)
    assert [rate.observed, rate.predicted] == pytest.approx(
        [zoo.EXACT[name]["em_rate"]] * 2, abs=0.01
    )


def test_the_chance_of_entering_a_ball_rises_to_one():
    found = study.hitting_probability(*BULLS, START, draws=[10, 300, 10_000], replicates=30)
    assert found.probability[0] < 0.5 < found.probability[1] <= found.probability[2] == 1


def test_a_fixed_sample_leaves_noise_and_a_growing_one_does_not():
    noise = study.lasting_noise(
        *BULLS, draws=[100, 1600, mc.control.Polynomial(100, 4)], replicates=20
    )
    middle, late = noise[15:30].mean(), noise[45:].mean()
    assert late[100] / late[1600] == pytest.approx(4, rel=0.3) and late[100] / middle[100] > 0.75
    assert late.iloc[2] < 0.6 * middle.iloc[2]


def test_a_comparison_of_methods():
    found = study.compare(
        *BULLS, {"default": "auto", "plain": mc.methods.fixed(100, 30)}, start=START, replicates=5
    )
    assert found.rmse["default"] < 0.001 < found.rmse["plain"] and found.draws["plain"] == 3000
    assert len(mc.plots.cost(found).axes[0].lines) == 2


@pytest.mark.parametrize("search", [study.multi_start, study.cross_entropy, study.genetic])
def test_a_search_finds_the_global_maximum(search):
    random = np.random.default_rng(0)
    y = np.concatenate(
        [random.normal(0, 0.5, 30), random.normal(4, 0.5, 20), random.normal(12, 0.5, 14)]
    )
    options = {"batch_size": 1, "precision": 0.03} | (
        {} if search is study.multi_start else {"generations": 2}
    )
    poor = mc.fit(zoo.mixture(), y, start={"mean": [0, 7], "sd": [0.5, 4]})
    found = search(zoo.mixture(), y, {"mean": (-1, 13), "sd": (0.02, 4)}, population=16, **options)
    heights = [maximum.fit.loglik for maximum in found.maxima]
    assert found.best.loglik > poor.loglik + 0.2 and found.best.params[
        "mean"
    ].max() == pytest.approx(12, abs=0.4)
    assert np.isclose(heights, poor.loglik, atol=0.01).sum() == 1 and heights == sorted(
        heights, reverse=True
    )
    assert found.best.params["sd"].min() > 0.1


def test_a_component_that_collapses_is_never_a_maximum():
    y = np.append(np.random.default_rng(0).normal(size=63), 9.0)
    found = study.multi_start(
        zoo.mixture(), y, {"mean": ([-1, 8], [1, 10])}, population=4, batch_size=1
    )
    assert (
        len(found.collapsed) == 4 and not found.maxima and "4 starts collapsed" in found.summary()
    )
    assert [fit.params["sd"].min() < 1e-3 for fit in found.collapsed] == [True] * 4


def test_the_bootstrap_test_of_a_variance():
    models = mc.glmm("Yield ~ 1"), mc.glmm("Yield ~ 1 + (1|Batch)")
    found = study.bootstrap_test(*models, zoo.table("lme4/Dyestuff"), replicates=200, batch_size=1)
    # In a balanced design the test is the F test, with p = 0.0044, and P(estimate = 0) = 0.66.
    assert found.failed == 0 and found.p_value < 0.03
    assert (found.statistics < 1e-3).mean() == pytest.approx(0.66, abs=0.1)
