import os

import jax
import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from mcem_jax import samplers
from mcem_jax.arrays import is_shared
from mcem_jax.batch import work
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import hardware
from mcem_jax.engine.driver import driver, on_device
from mcem_jax.estep.grouped import e_step as grouped
from mcem_jax.results import storage
from tests import oracles, rounds

MODEL, DATA = mc.examples.logit_normal()
SETS = oracles.logit_normal_sets(300)


@pytest.fixture(scope="module")
def fits():
    return mc.fit_many(MODEL, SETS, seed=1)


def assert_same(first, second):
    np.testing.assert_array_equal(first.status, second.status)
    for name in first.params:
        np.testing.assert_allclose(first.params[name], second.params[name], rtol=2e-5)


def test_a_study_matches_quadrature(fits):
    exact = np.array([oracles.logit_normal_maximum(data) for data in SETS])
    assert fits.converged.mean() > 0.99 and "boundary" in fits.counts
    for name, column in zip(fits.params, exact.T, strict=True):
        errors = np.abs(fits.params[name] - column) / np.nan_to_num(fits.se[name], nan=0.3)
        assert (errors < 0.03).mean() > 0.99


def test_a_replicate_ignores_the_batch_size_and_its_neighbours(fits):
    assert_same(mc.fit_many(MODEL, SETS[:5], seed=1, batch_size=1), fits[:5])
    assert_same(mc.fit_many(MODEL, SETS[:70], seed=1, batch_size=40), fits[:70])
    assert_same(mc.fit(MODEL, SETS[0], seed=1), fits[0])


def test_data_sets_of_unequal_size_share_a_program(fits):
    shorter = [
        {name: column[: 148 - i] for name, column in data.items()}
        for i, data in enumerate(SETS[:8])
    ]
    mixed = mc.fit_many(MODEL, SETS[:4] + shorter[4:], seed=1, batch_size=1)
    assert_same(mixed[:4], fits[:4])
    assert mixed[7].n_obs == 141
    assert mixed.loglik[7] == pytest.approx(
        mc.examples.logit_normal_loglik(mixed[7].params, shorter[7]), abs=2e-3
    )


def test_failed_replicates_harm_no_other_and_warn_once(fits):
    sets = [*SETS[:64]]
    sets[3], sets[9] = SETS[3] | {"y": np.ones(150, int)}, SETS[9] | {"x": 1e308 * SETS[9]["x"]}
    with pytest.warns(mc.ConvergenceWarning, match="2 of 64.*1 diverged, 1 non_finite") as caught:
        mixed = mc.fit_many(MODEL, sets, seed=1, start=[{"beta": 2 * (i == 9)} for i in range(64)])
    assert len(caught) == 1 and "leaves out the 2" in mixed.summary()
    assert_same(mixed[mixed.converged], fits[:64][mixed.converged])


def test_a_shared_design_is_bound_once_and_held_once(fits, monkeypatch):
    binds, bind, run = [], mc.Hierarchical._join, driver.run
    monkeypatch.setattr(mc.Hierarchical, "_join", lambda *a: binds.append(1) or bind(*a))
    for_the_check, one = [], Source.one
    monkeypatch.setattr(Source, "one", lambda *a: for_the_check.append(1) or one(*a))

    def checked(method, inputs, *rest):
        assert is_shared(inputs[0].rows["x"]) and not is_shared(inputs[0].rows["y"])
        return run(method, inputs, *rest)

    monkeypatch.setattr(driver, "run", checked)
    assert_same(mc.fit_many(MODEL, SETS[:130], seed=1, workers=3), fits[:130])
    assert len(binds) - len(for_the_check) <= 2 and len(for_the_check) <= 6
    with pytest.raises(ValueError, match="data set 70: column 'x' has NaN in row 0"):
        mc.fit_many(MODEL, [*SETS[:70], SETS[0] | {"x": np.full(150, np.nan)}])


@pytest.fixture
def general(monkeypatch):
    """The first fits by the sampler's own E-step, which the test then has too."""
    monkeypatch.setattr(grouped, "suits", lambda *arguments: False)
    return mc.fit_many(MODEL, SETS[:128], seed=1, batch_size=64)


def test_running_out_of_memory_in_lanes_halves_the_batch(fits, monkeypatch):
    run, counts = driver.run, []

    def scarce(method, batch, *arguments, **options):
        counts.append(len(batch.keys))
        if counts[-1] > 200:
            raise MemoryError
        return run(method, batch, *arguments, **options)

    monkeypatch.setattr(driver, "run", scarce)
    assert_same(mc.fit_many(MODEL, SETS, seed=1, workers=1), fits)
    assert counts[0] == 300 and counts[-3:] == [128, 128, 44]


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_batch(general, monkeypatch, error):
    run, widths = driver.run, []

    def scarce(method, batch, watch, capacity, *others):
        widths.append(capacity.width)
        if len(widths) == 1:
            raise error("RESOURCE_EXHAUSTED: out of memory")
        capacity = capacity._replace(width=widths[0], held=2 * capacity.held)
        return run(method, batch, watch, capacity, *others)

    monkeypatch.setattr(driver, "run", scarce)
    assert_same(mc.fit_many(MODEL, SETS[:64], seed=1, workers=1), general[:64])
    assert widths == [64, 32]


def test_hard_replicates_wait_and_then_join_their_batch(general, monkeypatch, tmp_path):
    monkeypatch.setattr(on_device, "_WASTED_WORK", 0)
    alone, hard = work._Fitter.alone, []
    monkeypatch.setattr(work._Fitter, "alone", lambda *a: hard.append(1) or alone(*a))
    again, first = (
        mc.fit_many(MODEL, SETS[:128], seed=1, batch_size=64, checkpoint=tmp_path),
        general,
    )
    np.testing.assert_array_equal(again.status, first.status)
    for name, values in first.params.items():  # other programs round differently
        assert (abs(again.params[name] - values) <= 2e-5 * np.nan_to_num(first.se[name])).all()
    assert hard and sum(len(mc.load(file)) for file in tmp_path.iterdir()) == 128
    monkeypatch.delattr(work, "fit_batch")
    resumed = mc.fit_many(MODEL, SETS[:128], seed=1, batch_size=64, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.params["beta"], again.params["beta"])


def test_the_cores_are_those_that_the_process_may_use(monkeypatch):
    assert 1 <= hardware.cores() <= os.cpu_count()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert hardware.cores() == 1


def test_each_group_of_a_table_is_fitted_or_given_a_reason(fits, tmp_path):
    genes = ["a", "b", "c", "d"]
    frame = pd.concat(
        [pd.DataFrame(d).assign(gene=g) for g, d in zip(genes, SETS, strict=False)][::-1]
    )
    frame.loc[frame.gene == "c", "x"] = np.nan
    with pytest.warns(mc.ConvergenceWarning, match="1 invalid"):
        mc.fit_many(MODEL, frame, by="gene", seed=1).save(tmp_path / "fits")
    found = mc.load(tmp_path / "fits")
    assert_same(found[[0, 1, 3]], fits[[0, 1, 3]])
    assert (
        list(found.labels) == list(found.to_frame().index) == genes and found[1:].labels[0] == "b"
    )
    assert found.status[2] == "invalid" and "'x' has NaN" in found.to_frame().message["c"]


def test_runs_on_one_data_set_spread_by_their_mcse():
    runs = mc.fit_many(MODEL, DATA, replicates=128)
    assert 0.7 < runs.params["sigma2"].std() / np.sqrt((runs.mcse["sigma2"] ** 2).mean()) < 1.4


def test_a_simulator_and_its_study():
    truth = {"beta": 5.0, "sigma2": 2.25}
    simulate = MODEL.simulator(DATA, truth)
    labels = np.array([f"s{label}" for label in DATA["subject"]])
    fits = mc.fit_many(MODEL, lambda key: simulate(key) | {"subject": labels}, replicates=256)
    row, errors = fits.study(truth).loc["beta"], fits.params["beta"] - 5
    covered = np.abs(errors) < 1.959964 * fits.se["beta"]
    np.testing.assert_allclose(
        row[["bias", "bias_se", "rmse", "coverage"]].astype(float),
        [errors.mean(), errors.std(ddof=1) / 16, np.sqrt((errors**2).mean()), covered.mean()],
    )
    assert 0.9 < row["coverage"] < 0.99 and fits.to_frame().shape == (256, 9)


def test_a_second_study_with_one_simulator_compiles_nothing(compilations):
    simulate = MODEL.simulator(DATA, {"beta": 5.0, "sigma2": 2.25})
    first = mc.fit_many(MODEL, simulate, replicates=2)
    compilations.clear()
    second = mc.fit_many(MODEL, simulate, replicates=2)
    assert not compilations and (first.params["beta"] == second.params["beta"]).all()


def test_the_bootstrap_interval_is_the_quantiles_of_its_replicates():
    result = mc.study.bootstrap(MODEL, DATA, replicates=64)
    usable = np.sort(result.fits.params["beta"][result.fits.converged])
    assert list(result.confint()["beta"]) == [usable[1], usable[-2]]
    assert (
        usable[1] < result.fit.params["beta"] < usable[-2]
        and f"{result.failed} failed" in result.summary()
    )


def test_fits_are_saved_whole(fits, tmp_path):
    fits.save(tmp_path / "fits")
    loaded = mc.load(tmp_path / "fits")
    assert loaded.summary() == fits.summary() and loaded.to_frame().equals(fits.to_frame())
    np.testing.assert_array_equal(loaded[-1].trace.params["beta"], fits[299].trace.params["beta"])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA, {}, "replicates is needed"),
        ([], {}, "empty list"),
        (SETS[:2], {"replicates": 3}, "lists 2"),
        ([DATA, {"subject": [1]}], {}, "data set 1: .*no column"),
        (SETS[:2], {"batch_size": 0}, "batch_size"),
        (SETS[:2], {"workers": 0}, "workers"),
        (DATA, {"by": "gene"}, "no column 'gene'"),
        (DATA | {"x": np.nan * DATA["x"]}, {"by": "subject"}, "no group can be fitted"),
        (SETS[:2], {"client": "tcp"}, "distributed.Client"),
        (lambda key: {"y": np.asarray(jax.random.normal(key))}, {"replicates": 2}, "JAX function"),
    ],
)
def test_bad_input(data, options, words):
    with pytest.raises(ValueError, match=words):
        mc.fit_many(MODEL, data, **options)


def test_a_checkpoint_resumes_repairs_and_belongs_to_one_job(fits, tmp_path):
    def run(model=MODEL, data=SETS[:192], **options):
        return mc.fit_many(
            model, data, checkpoint=tmp_path, **{"seed": 1, "batch_size": 64} | options
        )

    def snapshot():
        return {
            file.name: (file.read_bytes(), file.stat().st_ino)
            for file in sorted(tmp_path.iterdir())
        }

    first, before = run(), snapshot()
    kept, lost, damaged = (tmp_path / name for name in before)
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-99])
    assert run().to_frame().equals(first.to_frame()) and snapshot()[kept.name] == before[kept.name]
    assert storage.read(damaged)[1]["replicate"][0] == 128

    halved = mc.Hierarchical(
        lambda *a: MODEL.log_lik(*a) / 2, effects=MODEL.effects, params=MODEL.params
    )
    before = snapshot()
    others = {"seed": {"seed": 2}, "data": {"data": SETS[1:193]}, "method": {"precision": 0.02}}
    for part, options in (others | {"model": {"model": halved}}).items():
        with pytest.raises(ValueError, match=f"another job.*{part}"):
            run(**options)
    assert snapshot() == before


def lowers_for_cuda(model, data, method):
    advance, arguments = rounds.a_round(model, [data] * 2, method, 2)
    flat, structure = jax.tree.flatten(arguments)
    program = jax.jit(lambda *flat: jax.tree.leaves(advance(*structure.unflatten(flat))))
    text = jax.export.export(program, platforms=["cuda"])(*flat).mlir_module()
    for_a_cpu = [word for word in ("callback", "lapack", "optimization_barrier") if word in text]
    return "stablehlo.while" in text and not for_a_cpu


def test_the_default_method_lowers_for_cuda(x64):
    assert lowers_for_cuda(MODEL, DATA, mc.methods.auto())
    assert lowers_for_cuda(mc.glmm("y ~ x + (x|subject)", "binomial"), DATA, mc.methods.auto())


@pytest.mark.parametrize(
    "name", sorted(set(samplers.__all__) - {"Auto", "Block", "Classic", "Sampler"})
)
def test_every_sampler_lowers_for_cuda(x64, name):
    class Still(mc.updates.Update):
        def step(self, sample, state, iteration):
            return mc.updates.Step(sample.theta + sample.store.log_totals.sum(), state)

    model, data = mc.examples.bulls()
    sampler = (
        samplers.Gibbs(lambda key, params, u, data: u)
        if name == "Gibbs"
        else getattr(samplers, name)()
    )
    if name == "Sitewise":
        model, data = (
            mc.Model(lambda p, u, y: p["a"] * u, params={"a": mc.real()}, latent=mc.integer(0, 3)),
            1.0,
        )
    method = mc.Method(sampler, Still(), mc.control.Fixed(9), mc.control.Iterations(2))
    assert lowers_for_cuda(model, data, mc.methods.em() if name == "Expectation" else method)
