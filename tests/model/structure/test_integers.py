"""Integer latents that are summed over, against the forward algorithm and enumeration."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.engine.attempts import running
from mcem_jax.engine.starts import mixtures
from tests import oracles
from tests.model.structure import models

Y = models.regimes(500)
SERIES = np.random.default_rng(0).integers(12, size=500)


def assert_maximum(fit, values, errors, loglik):
    exact, se, height = oracles.maximize(loglik, values + 0.2 * errors)
    assert fit.status == "converged" and abs(fit.loglik - height) < 0.01
    np.testing.assert_array_less(abs(values - exact), 0.02 * se)
    np.testing.assert_allclose(errors, se, rtol=0.02)


@pytest.fixture(scope="module")
def interleaved():
    """Twelve series of unequal length, whose rows are mixed."""
    y = np.empty(500)
    y[np.argsort(SERIES, kind="stable")] = Y
    data = {"y": y, "who": SERIES}
    return data, mc.fit(models.hidden_markov(2, "who"), data)


def test_hidden_markov_series_from_no_start(interleaved):
    data, fit = interleaved

    def loglik(x):
        moves = np.column_stack([x[:2], 1 - x[:2]])
        return sum(
            models.forward(data["y"][s == SERIES], moves, x[2:4], x[4])[0] for s in range(12)
        )

    flat = (np.hstack([v["moves"][:, 0], v["mean"], v["sd"]]) for v in (fit.params, fit.se))
    assert_maximum(fit, *flat, loglik)
    assert abs(np.diff(fit.params["mean"])) > 2 and fit.mcse["sd"] < 1e-3 * fit.se["sd"]


def test_the_smoothed_state_is_in_the_order_of_the_rows(interleaved, tmp_path):
    data, fit = interleaved
    fit.save(tmp_path / "fit")
    state, rows = mc.load(tmp_path / "fit").effects["state"], np.flatnonzero(SERIES == 3)
    np.testing.assert_allclose(
        state.probabilities[rows[-1]], models.forward(data["y"][rows], **fit.params)[1]
    )
    np.testing.assert_allclose(state.mean, state.probabilities[:, 1])


def test_a_published_method_draws_paths(interleaved):
    data, fit = interleaved
    run = mc.fit(
        models.hidden_markov(2, "who"), data, method=mc.methods.fixed(300, 6), start=fit.params
    )
    assert run.diagnostics.sampler == "ForwardBackward"
    for name, value in fit.params.items():
        np.testing.assert_array_less(abs(run.params[name] - value), 4 * run.mcse[name])
        assert (run.mcse[name] < 0.15 * fit.se[name]).all()


def test_a_long_series_finds_the_middle_of_its_classes_in_few_steps(monkeypatch):
    run, pilots = running.run, []
    monkeypatch.setattr(running, "run", lambda *a: pilots.append(run(*a)) or pilots[-1])
    y = models.regimes(mixtures._LONG, 3)
    fit = mc.fit(models.hidden_markov(3), {"y": y})
    together = pilots[0][0]
    assert together["iterations"][0] < 30 and np.ptp(together["params"][0, 9:12]) < 0.01
    np.testing.assert_allclose(np.sort(fit.params["mean"]), [50, 52.5, 55], atol=0.1)


def test_a_batch_of_series():
    sets = [{"y": models.regimes(200, seed=seed)} for seed in range(4)]
    fits = mc.fit_many(models.hidden_markov(2), sets, batch_size=4)
    for fit, data in zip(fits, sets, strict=True):
        assert fit.converged and abs(np.diff(fit.params["mean"])) > 2
        assert fit.loglik == pytest.approx(models.forward(data["y"], **fit.params)[0], abs=1e-4)


def test_a_growth_mixture():
    data = models.growth_data(200)
    fit = mc.fit(models.growth, data)
    flat = (np.hstack([*fields.values()])[[0, 2, 3, 4, 5, 6, 7]] for fields in (fit.params, fit.se))
    assert_maximum(fit, *flat, partial(models.growth_loglik, data))


def test_an_n_mixture_has_no_monte_carlo_error():
    data = models.site_data(200)
    fit = mc.fit(models.n_mixture, data)
    oracles.assert_matches(fit, ["abundance", "detection"], partial(models.site_loglik, data))
    assert 0 < fit.mcse["abundance"] < 1e-4 * fit.se["abundance"]


@pytest.mark.parametrize(
    ("changes", "data", "words"),
    [
        (
            {"log_transition": lambda p, before, u, row: jnp.ones(2) * u},
            {},
            "log_transition must return a scalar",
        ),
        ({"state": {"a": mc.real(), "b": mc.integer(0, 1)}}, {}, "state has both"),
        ({"state": mc.integer(0, 9, 40)}, {}, "limit of 512"),
        ({"series": "site"}, {}, "no column 'site'"),
        ({}, {"y": np.array([1, np.nan])}, "'y' has NaN in row 1.*jnp.where"),
    ],
)
def test_bad_input_names_its_cause(changes, data, words):
    model = models.hidden_markov(2)
    options = model.functions | {"state": mc.integer(0, 1), "params": model.params} | changes
    with pytest.raises(ValueError, match=words):
        mc.fit(mc.StateSpace(**options), {"y": Y} | data)


def _sites(p, size, data):
    seen = models.n_mixture.log_lik(p, {"site": size[data["site"]]}, data)
    return seen.sum() + mc.densities.poisson_log(size, p["abundance"]).sum()


def test_the_independent_sites_of_a_plain_model_are_summed_over():
    data = models.site_data(60)
    fit = mc.fit(
        mc.Model(_sites, params=models.n_mixture.params, latent=mc.integer(0, 60, 60)), data
    )
    oracles.assert_matches(fit, ["abundance", "detection"], partial(models.site_loglik, data))
    assert fit.diagnostics.sampler == "Enumerated" and fit.effects["latent"].mean.shape == (60,)
