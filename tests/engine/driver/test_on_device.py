"""The default method in traced rounds, as on an accelerator, against the same fits on the host."""

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.arrays import is_on_a_device
from mcem_jax.compiling import hardware, solo
from mcem_jax.engine.driver import on_device, on_host
from tests import oracles

DENSITY = mc.examples.logit_normal()[0]


def trials(count, draw):
    """Each data set has covariates and sizes of groups of its own."""
    datasets = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        g = np.sort(np.append(np.arange(14), random.integers(0, 14, 100)))
        x = random.normal(size=len(g))
        y = draw(random, 0.3 + 0.5 * x + 0.8 * random.normal(size=14)[g])
        datasets.append({"g": g, "x": x, "n": 1 + g % 2, "y": y})
    return datasets


BINARY = trials(30, lambda random, eta: 1 * (random.logistic(eta) > 0))
COUNTS = trials(30, lambda random, eta: random.poisson(np.exp(eta)))
ITEMS = np.arange(len(COUNTS[0]["g"])) % 6


def crossed(seed):
    random, design = np.random.default_rng(seed), COUNTS[0]
    eta = 1 + random.normal(0, 0.6, 14)[design["g"]] + random.normal(0, 0.6, 6)[ITEMS]
    return design | {"item": ITEMS, "y": random.poisson(np.exp(eta))}


CROSSED = [crossed(seed) for seed in range(30)]
JOBS = {
    "a density": (DENSITY, oracles.logit_normal_sets(40), {}),
    "weights, a start and a fixed value": (
        mc.glmm("y ~ x + (1|g)", "binomial", weights="n"),
        BINARY,
        {"fixed": {"x": 0.4}, "start": {"Intercept": 1}},
    ),
    "REML": (mc.glmm("y ~ x + (1|g)", "poisson"), COUNTS, {"reml": True}),
    "crossed groupings": (mc.glmm("y ~ x + (1|g) + (1|item)", "poisson"), CROSSED, {}),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_batch_on_a_device_gives_the_hosts_answers(job, monkeypatch):
    model, datasets, options = JOBS[job]
    expected = mc.fit_many(model, datasets, **options)
    on_the_host, init = [], on_host.OnHost.__init__

    def noted(self, e_step, batch, watch):
        on_the_host.extend(batch.keys)
        init(self, e_step, batch, watch)

    monkeypatch.setattr(hardware, "is_accelerator", lambda device: True)
    monkeypatch.setattr(on_host.OnHost, "__init__", noted)
    found = mc.fit_many(model, datasets, **options)
    assert len(on_the_host) < len(datasets) / 2  # only those that need a finer lattice
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.loglik, expected.loglik, atol=2e-3)
    for name, values in expected.params.items():
        errors = np.nan_to_num(expected.se[name])
        assert (abs(found.params[name] - values) <= 2e-3 * errors + 1e-9).all()
        np.testing.assert_allclose(found.se[name], expected.se[name], rtol=0.01)
    np.testing.assert_array_equal(found[3].trace.draws, expected[3].trace.draws)


@pytest.mark.parametrize("kind", ["a density", "a formula"])
def test_simulated_data_never_come_to_the_host(kind, monkeypatch):
    if kind == "a density":
        model, data = mc.examples.logit_normal()
        simulator = model.simulator(data, {"beta": 5.0, "sigma2": 2.0})
    else:
        model = mc.glmm("y ~ x + (1|g)", "poisson")
        simulator = model.simulator(COUNTS[0], {"Intercept": 0.3, "x": 0.5, "sd(1|g)": 0.8})
    expected = mc.fit_many(model, simulator, replicates=40)
    responses, init = [], on_device.OnDevice.__init__

    def noted(self, e_step, on_the_host, batch, *others):
        responses.append(batch.problems.rows["y"])
        init(self, e_step, on_the_host, batch, *others)

    monkeypatch.setattr(hardware, "is_accelerator", lambda device: True)
    monkeypatch.setattr(hardware, "reads_numpy", lambda device: False)
    monkeypatch.setattr(on_device.OnDevice, "__init__", noted)
    device = solo.own()  # where a program that calls LAPACK runs
    monkeypatch.setattr(solo, "own", lambda: device)
    with jax.default_device(device):
        found = mc.fit_many(model, simulator, replicates=40, workers=1)
    assert is_on_a_device(responses[0]) and len(responses[0]) == 40
    np.testing.assert_array_equal(found.status, expected.status)
    for name, values in expected.params.items():
        errors = np.nan_to_num(expected.se[name])
        assert (abs(found.params[name] - values) <= 2e-3 * errors + 1e-9).all()


def test_the_leftovers_of_all_batches_run_together_and_reach_the_checkpoint(monkeypatch, tmp_path):
    model, datasets, _ = JOBS["a density"]
    options = {"precision": 0.001, "batch_size": 40, "workers": 2}
    expected = mc.fit_many(model, datasets * 2, **options)
    is_finer = np.array([fit.trace.draws.max() > 32 for fit in expected])
    assert is_finer[:40].any() and is_finer[40:].any() and not is_finer.all()
    stacks, init = [], on_host.OnHost.__init__

    def noted(self, e_step, batch, watch):
        stacks.append(len(batch.keys))
        init(self, e_step, batch, watch)

    monkeypatch.setattr(hardware, "is_accelerator", lambda device: True)
    monkeypatch.setattr(on_host.OnHost, "__init__", noted)
    found = mc.fit_many(model, datasets * 2, checkpoint=tmp_path, **options)
    resumed = mc.fit_many(model, datasets * 2, checkpoint=tmp_path, **options)
    assert stacks == [is_finer.sum()]
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.params["beta"], expected.params["beta"], rtol=1e-3)
    np.testing.assert_array_equal(resumed.params["beta"], found.params["beta"])


@pytest.mark.filterwarnings("ignore::mcem_jax.ConvergenceWarning")
def test_many_replicates_that_need_a_finer_lattice_stay_on_the_device(monkeypatch):
    datasets, options = oracles.logit_normal_sets(40), {"precision": 3e-4, "max_draws": 64}
    expected = mc.fit_many(DENSITY, datasets, **options)
    monkeypatch.setattr(hardware, "is_accelerator", lambda device: True)
    monkeypatch.setattr(on_device, "_WORTH_A_PROGRAM", 0)
    monkeypatch.setattr(on_host.OnHost, "__init__", None)
    found = mc.fit_many(DENSITY, datasets, **options)
    assert max(fit.trace.draws.max() for fit in found) == 64
    np.testing.assert_allclose(found.params["beta"], expected.params["beta"], rtol=1e-4)
