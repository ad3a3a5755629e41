"""Bennett's ratio on log-weights whose truth is known: normal ones, a variance apart."""

import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.inference import loglik
from mcem_jax.inference.loglik import bridge


@pytest.mark.parametrize("variance", [0.1, 2, 12, 100])
def test_it_is_unbiased_and_its_error_covers(variance):
    random, found = np.random.default_rng(0), []
    for _ in range(300):
        low, high = random.normal([[[-variance / 2]], [[variance / 2]]], variance**0.5, (2, 1, 64))
        found.append(bridge(low - 7, high - 7, 1))
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() + 7) < 4 * estimates.std() / np.sqrt(300)
    assert (np.abs(estimates + 7) < 1.96 * errors).mean() > 0.9


def test_impossible_draws_count_against_the_likelihood():
    low = np.where(np.arange(400) % 4, -np.inf, 0)[None]
    assert bridge(low, np.zeros((1, 400)), 1)[0] == pytest.approx(np.log(0.25))


def test_an_error_that_never_meets_its_target_is_looked_at_only_a_few_times(monkeypatch):
    model, data = mc.examples.logit_normal()
    by_lattices = mc.fit(model, data)
    by_chains = mc.fit(
        model, data, method=mc.methods.auto().replace(sampler=mc.samplers.Hamiltonian())
    )
    looks = []
    monkeypatch.setattr(loglik, "_TARGET", 1e-9)
    monkeypatch.setattr(loglik, "_SWEEPS", (96, 4000))
    monkeypatch.setattr(loglik, "bridge", lambda *runs: looks.append(runs[2]) or bridge(*runs))
    assert by_chains.loglik == pytest.approx(by_lattices.loglik, abs=0.03)
    assert looks[-1] > 50 and len(looks) < 8
