"""Batches on a real accelerator, against the same on its host. Without one they are skipped."""

import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.batch import after
from mcem_jax.compiling import hardware
from mcem_jax.engine.driver import on_device
from mcem_jax.glmm.working import on_a_device
from tests.batch import option_pairs

pytestmark = [
    pytest.mark.skipif(not hardware.is_accelerator(hardware.devices()[0]), reason="no accelerator"),
    pytest.mark.filterwarnings("ignore::mcem_jax.ConvergenceWarning"),
]
FEW_ROWS, ANY_ROWS = 2**11, 2**60  # for a run to go to the accelerator, and for none to
GROUPS = np.repeat(np.arange(30), 4 + 3 * (np.arange(30) % 7))
FORMULAS = {
    "a slope": ("y ~ x + (x|g)", "poisson", {}),
    "a negative binomial": ("y ~ x + (1|g)", "negative_binomial", {}),
    "extra zeros": ("y ~ x + (1|g)", "poisson", {"zero_inflation": "~ 1"}),
    "a dispersion": ("I(y + 0.5) ~ x + (1|g)", "gamma", {"dispersion": "~ x"}),
    "a wide factor": ("y ~ x + factor(f) + (1|g)", "poisson", {}),
    "nested groupings": ("y ~ x + (1|g/f)", "poisson", {}),
}


def assert_the_same_on_both(run, monkeypatch):
    monkeypatch.setattr(hardware, "LEAST_FOR_AN_ACCELERATOR", ANY_ROWS)
    expected = run("host")
    rounds, advance = [], on_device.OnDevice.advance
    monkeypatch.setattr(hardware, "LEAST_FOR_AN_ACCELERATOR", FEW_ROWS)
    monkeypatch.setattr(
        on_device.OnDevice, "advance", lambda self: rounds.append(None) or advance(self)
    )
    found = run("accelerator")
    assert rounds
    assert np.mean(found.status == expected.status) > 0.9
    both = found.usable & expected.usable
    assert both.mean() > 0.9
    for name, values in expected.params.items():
        noise = np.hypot(found.mcse[name], expected.mcse[name])
        allowed = (0.03 * expected.se[name] + 4 * noise + 1e-9)[both]
        assert not (abs(found.params[name][both] - values[both]) > allowed).any(), name


@pytest.mark.parametrize("job", list(option_pairs.jobs(("counts", "density", "crossed"))))
def test_each_pair_of_options_gives_the_hosts_answers(job, tmp_path, monkeypatch):
    assert_the_same_on_both(lambda on: option_pairs.fitted(job, tmp_path / on, 600), monkeypatch)


def counts():
    random = np.random.default_rng(0)
    design = {"g": GROUPS, "x": random.normal(size=len(GROUPS)), "f": np.arange(len(GROUPS)) % 9}
    datasets = []
    for _ in range(40):
        intercepts, slopes = random.normal(0, [[0.6], [0.4]], (2, 30))[:, GROUPS]
        means = np.exp(1 + intercepts + (0.3 + slopes) * design["x"])
        datasets.append(design | {"y": random.poisson(means) * (random.random(len(means)) > 0.15)})
    return datasets


@pytest.mark.parametrize("name", FORMULAS)
def test_each_kind_of_formula_gives_the_hosts_answers(name, monkeypatch):
    formula, family, options = FORMULAS[name]
    model, datasets = mc.glmm(formula, family, **options), counts()
    assert_the_same_on_both(lambda on: mc.fit_many(model, datasets), monkeypatch)


@pytest.mark.parametrize("name", ["a slope", "a negative binomial", "nested groupings"])
def test_the_accelerator_finds_the_hosts_df(name, monkeypatch):
    formula, family, _ = FORMULAS[name]
    first, second = (mc.fit_many(mc.glmm(formula, family), counts()) for _ in range(2))
    expected = first.tests("x")
    calls, blockwise = [], on_a_device.blockwise
    monkeypatch.setattr(hardware, "LEAST_FOR_AN_ACCELERATOR", FEW_ROWS)
    monkeypatch.setattr(after, "_LEAST_FOR_A_DEVICE", 0)
    monkeypatch.setattr(on_a_device, "blockwise", lambda *own: calls.append(0) or blockwise(*own))
    found = second.tests("x")
    assert calls
    for column in "se", "df":
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-6)
