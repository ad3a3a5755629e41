"""A batch's corrections, found together on the host or a device, against each replicate's own."""

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.arrays import is_on_a_device
from mcem_jax.batch import after
from mcem_jax.compiling import hardware, solo
from mcem_jax.glmm.working import on_a_device, sharing
from mcem_jax.glmm.working.corrections import Corrections

pytestmark = pytest.mark.filterwarnings("ignore::mcem_jax.ConvergenceWarning")
COUNT = 12
GROUPS = np.random.default_rng(0).permutation(np.repeat(np.arange(14), 3 + 2 * (np.arange(14) % 5)))
ROWS = len(GROUPS)
ITEMS = np.arange(ROWS) % 5
DRAWS = {
    "binomial": lambda random, eta: 1 * (random.logistic(eta) > 0),
    "poisson": lambda random, eta: random.poisson(np.exp(1 + eta)),
    "negative_binomial": lambda random, eta: random.poisson(
        np.exp(1 + eta) * random.gamma(2, 0.5, ROWS)
    ),
    "gaussian": lambda random, eta: random.normal(eta),
    "lognormal": lambda random, eta: random.lognormal(eta),
}
# Each has a formula, a family, the model's options and the fit's.
CASES = {
    "weights": ("y ~ x + arm + (1|g)", "binomial", {"weights": "n"}, {}),
    "a slope": ("y ~ x * arm + (x0|g)", "poisson", {}, {}),
    "a fixed coefficient": (
        "y ~ x + x0 + arm + (1|g)",
        "negative_binomial",
        {},
        {"fixed": {"x0": 0}},
    ),
    "nested, by REML": ("y ~ x + arm + (1|g/half)", "poisson", {}, {"reml": True}),
    "crossed": ("y ~ x + arm + (1|g) + (1|item)", "poisson", {}, {}),
}
EXACT = {
    "normal": ("y ~ x + arm + (x0|g)", "gaussian", {}, {}),
    "normal, by REML": ("y ~ x + arm + (1|g) + (1|item)", "gaussian", {}, {"reml": True}),
    "lognormal": ("y ~ x + arm + (1|g)", "lognormal", {}, {}),
}


def trials(family, varies):
    """Return data sets that have their own responses, and covariates too if those vary."""
    x0, datasets = np.random.default_rng(99).normal(size=ROWS), []
    design = {"g": GROUPS, "item": ITEMS, "half": ITEMS % 2, "n": 1 + ITEMS % 2, "x0": x0}
    for seed in range(COUNT):
        covariates = np.random.default_rng(seed if varies else 0)
        x = 2000 + covariates.normal(size=ROWS)
        arm = covariates.permutation(np.arange(14) % 2)[GROUPS]
        random = np.random.default_rng(100 + seed)
        intercepts, slopes = random.normal(0, [[0.7], [0.3]], (2, 14))[:, GROUPS]
        eta = 0.4 * (x - 2000) + intercepts + slopes * x0 + random.normal(0, 0.4, 5)[ITEMS]
        datasets.append(design | {"x": x, "arm": arm, "y": DRAWS[family](random, eta)})
    return datasets


def fitter(case, datasets):
    formula, family, options, of_the_fit = (CASES | EXACT)[case]
    model = mc.glmm(formula, family, **options)
    return lambda: mc.fit_many(model, datasets, **of_the_fit)


def one_at_a_time(fits, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sharing, "alike", lambda example, varied, _: np.zeros(len(varied.y), bool))
        return corrected(fits)


def corrected(fits):
    return np.array([fits.tests(term)[name] for term in ("x", "arm") for name in ("se", "df")])


def count_those_alone(monkeypatch):
    alone, of_one = [], Corrections.of_one
    monkeypatch.setattr(Corrections, "of_one", lambda *own: alone.append(own) or of_one(*own))
    return alone


def as_on_an_accelerator(monkeypatch):
    """Return a list that will have whether each call over the rows read its data on the device."""
    places, blockwise = [], on_a_device.blockwise

    def noted(function, arrays, traces):
        places.append(is_on_a_device(jax.tree.leaves(arrays)[0]))
        return blockwise(function, arrays, traces)

    device = solo.own()  # where a program that calls LAPACK runs
    monkeypatch.setattr(solo, "own", lambda: device)
    monkeypatch.setattr(after, "chosen_device", lambda: device)
    monkeypatch.setattr(after, "_LEAST_FOR_A_DEVICE", 0)
    monkeypatch.setattr(hardware, "is_accelerator", lambda device: True)
    monkeypatch.setattr(hardware, "reads_numpy", lambda device: False)
    monkeypatch.setattr(on_a_device, "blockwise", noted)
    return places


@pytest.mark.parametrize("case", CASES | EXACT)
def test_covariates_that_vary_are_corrected_together(case, monkeypatch):
    fit = fitter(case, trials((CASES | EXACT)[case][1], varies=True))
    expected = one_at_a_time(fit(), monkeypatch)
    alone = count_those_alone(monkeypatch)
    np.testing.assert_allclose(corrected(fit()), expected, rtol=1e-4)
    assert np.isfinite(expected).mean() > 0.9 and not alone


def test_covariates_of_other_units_or_at_another_level_are_corrected_alone(monkeypatch):
    datasets = trials("poisson", varies=True)
    datasets[3]["x"] = datasets[3]["x"] * 1e-4
    datasets[5]["x"] = 2000 + np.linspace(-1, 1, 14)[GROUPS]
    datasets[7]["arm"] = ITEMS % 2
    fit = fitter("crossed", datasets)
    expected = one_at_a_time(fit(), monkeypatch)
    alone = count_those_alone(monkeypatch)
    np.testing.assert_allclose(corrected(fit()), expected, rtol=1e-4)
    assert [record["replicate"][0] for _, _, record in alone] == [3, 5, 7]


@pytest.mark.parametrize("case", CASES)
def test_a_device_gives_the_hosts_corrections(case, monkeypatch):
    fit = fitter(case, trials(CASES[case][1], varies=case in ("weights", "a fixed coefficient")))
    expected, fits = corrected(fit()), fit()
    places = as_on_an_accelerator(monkeypatch)
    np.testing.assert_allclose(corrected(fits), expected, rtol=1e-6)
    assert places and all(places)


def test_simulated_ordinal_responses_are_corrected_on_the_device(monkeypatch):
    data = trials("poisson", varies=False)[0]
    data["y"] = np.minimum(data["y"] // 2, 2)
    model = mc.glmm("y ~ x + arm + (1|g)", "ordinal")
    simulator = model.simulator(data, mc.fit(model, data).params)
    expected, fits = (mc.fit_many(model, simulator, replicates=COUNT) for _ in range(2))
    expected = corrected(expected)
    places = as_on_an_accelerator(monkeypatch)
    np.testing.assert_allclose(corrected(fits), expected, rtol=1e-6)
    assert places and all(places)


def test_an_exact_working_model_stays_on_the_host(monkeypatch):
    fit = fitter("lognormal", trials("lognormal", varies=True))
    expected, fits = corrected(fit()), fit()
    places = as_on_an_accelerator(monkeypatch)
    np.testing.assert_allclose(corrected(fits), expected, rtol=1e-9)
    assert not places


def test_the_host_takes_over_if_the_device_is_full(monkeypatch):
    fit = fitter("weights", trials("binomial", varies=False))
    expected, fits, tries = corrected(fit()), fit(), []

    def full(*arguments):
        tries.append(arguments)
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory")

    as_on_an_accelerator(monkeypatch)
    monkeypatch.setattr(on_a_device, "blockwise", full)
    np.testing.assert_array_equal(corrected(fits), expected)
    assert tries


def test_the_host_takes_over_where_effects_dwarf_the_residual(monkeypatch):
    datasets = trials("poisson", varies=False)
    random = np.random.default_rng(0)
    for data in datasets:
        effects = random.normal(0, 1, 14)[GROUPS] + random.normal(0, 1, 5)[ITEMS]
        data["y"] = random.poisson(np.exp(17 + effects))
    fit = fitter("crossed", datasets)
    expected, fits = corrected(fit()), fit()
    places = as_on_an_accelerator(monkeypatch)
    np.testing.assert_array_equal(corrected(fits), expected)
    assert places == [True] and np.isfinite(expected).any()
