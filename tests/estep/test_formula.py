"""The formula's written-out E-step, against automatic differentiation on the same draws."""

import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling import programs
from mcem_jax.estep.base import Sampling, Setting
from mcem_jax.estep.formula import blocks, passes
from mcem_jax.estep.formula import e_step as formula
from mcem_jax.estep.grouped.e_step import InWholeArrays
from mcem_jax.model.binding.options import Options

pytestmark = pytest.mark.usefixtures("x64")
LATTICE = mc.samplers.Lattice(dtype="float64")


def table(seed):
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(14), random.permutation([1, 2, 2, 3, 5, 6, 6, 7, 8, 9, 9, 10, 12, 16]))
    x, w = random.normal(size=(2, len(g)))
    eta = 0.4 + 0.5 * x + 0.7 * random.normal(size=14)[g]
    latent = random.logistic(eta)
    columns = {"g": g, "x": x, "w": w, "n": 1 + g % 3, "binary": 1 * (latent > 0), "real": latent}
    counts = random.poisson(np.exp(eta) * random.gamma(3, 1 / 3, len(g)))
    return columns | {"count": counts, "grade": np.digitize(latent, [-1, 0.5, 2])}


def stack_of(model, seeds, standard=True):
    options = Options("coarse", any_coordinates=standard)
    return model.bind([table(seed) for seed in seeds], options).only_stack()


def measured(e_step, stack, draws):
    theta = stack.starts.T + 0.1
    key = np.arange(2 * theta.shape[1], dtype=np.uint32).reshape(2, -1)
    sampling = Sampling(key, np.zeros(theta.shape[1], int), np.full(theta.shape[1], draws))

    def measure(e_step, theta, sampling):
        return e_step.measure(theta, e_step.init(theta, sampling.key), sampling).moments

    if e_step.fixed_draws:
        return programs.call(measure, e_step, theta, sampling, effort=programs.Effort.LIGHT)
    return measure(e_step, theta, sampling)


@pytest.mark.parametrize(
    ("model", "standard"),
    [
        (mc.glmm("binary ~ x + (1|g)", "binomial", weights="n"), True),
        (mc.glmm("count ~ x + (x|g)", "negative_binomial"), True),
        (mc.glmm("count ~ 1 + (x|g)", "poisson"), False),
        (mc.glmm("grade ~ x + (x||g)", "ordinal"), True),
        (mc.glmm("real ~ 0 + (0 + x|g)", "student_t"), True),
        (mc.glmm("count ~ x + (1|g)", "nbinom2", zero_inflation="~ w", dispersion="~ x"), True),
        (mc.glmm("count ~ x + (x|g)", "truncated_poisson", zero_inflation="~ 1"), True),
        (mc.glmm("real ~ x + (1|g)", "student_t", dispersion="~ w + offset(x / 9)"), False),
    ],
    ids=str,
)
def test_its_moments_are_those_of_automatic_differentiation(model, standard):
    """The two let the latents follow θ a little differently, so they agree within their noise."""
    stack = stack_of(model, [0, 1], standard)
    draws = 4 * LATTICE.points(stack.problems)
    ours = measured(formula.FormulaEStep.of(LATTICE, stack.problems, Setting()), stack, draws)
    theirs = measured(InWholeArrays.of(LATTICE, stack.problems).drawing(draws), stack, draws)
    np.testing.assert_allclose(ours.loglik, theirs.loglik, rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.share, theirs.share, rtol=1e-8)
    np.testing.assert_allclose(ours.loglik_variance, theirs.loglik_variance, rtol=1e-5)
    errors = np.sqrt(np.diagonal(theirs.noise).T)
    assert (abs(ours.score - theirs.score) < 0.3 * errors + 1e-9).all()
    np.testing.assert_allclose(np.sqrt(np.diagonal(ours.noise).T), errors, rtol=0.1, atol=1e-9)
    np.testing.assert_allclose(ours.missing, theirs.missing, rtol=0.1, atol=0.02)
    noise = np.std(theirs.batches, 0) + np.std(ours.batches, 0)
    assert (abs(ours.information - theirs.information) < 3 * noise + 1e-4).all()


@pytest.mark.parametrize(("draws", "zeros"), [(16, "~ w"), (136, None)])
def test_blocks_buckets_and_the_library_change_only_the_rounding(draws, zeros, monkeypatch):
    stack = stack_of(mc.glmm("count ~ x + w + (x|g)", "nbinom2", zero_inflation=zeros), range(3))
    whole = formula.FormulaEStep.of(LATTICE, stack.problems, Setting())
    monkeypatch.setattr(formula, "_LEAST_SAVING", 1)
    in_buckets = formula.FormulaEStep.of(LATTICE, stack.problems, Setting())
    assert len(whole.buckets) == 1 and len(in_buckets.buckets) > 3
    expected = measured(whole, stack, draws)
    traced = measured(whole.drawing(draws), stack, draws)
    monkeypatch.setattr(blocks, "_VALUES", 3000)
    monkeypatch.setattr(blocks, "WIDEST", 2)  # so that one replicate is alone in a block
    for found in traced, measured(in_buckets, stack, draws):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("draws", [16, 4 * 34])
def test_programs_with_padded_levels_and_replicates_agree_with_numpy(draws, monkeypatch):
    """The 14 levels do not fill two programs, and the 11 replicates leave a remainder for NumPy."""
    stack = stack_of(mc.glmm("count ~ x + w + (x|g)", "nbinom2"), range(11))
    monkeypatch.setattr(blocks, "WIDEST", 9)
    monkeypatch.setattr(passes, "_EMPTIEST", 2)
    large = formula.FormulaEStep.of(LATTICE, stack.problems, Setting(True, replicates=1e6))
    small = formula.FormulaEStep.of(LATTICE, stack.problems, Setting(True, replicates=11))
    assert all(large.compiled) and not any(small.compiled)
    for ours, theirs in zip(*(measured(one, stack, draws) for one in (large, small)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_a_large_batch_has_the_answers_of_a_small_one_where_far_draws_overflow(
    monkeypatch, compilations
):
    """Most groups have no count, so their posteriors are wide, and exp(η) overflows in float32."""
    random, g = np.random.default_rng(0), np.arange(60) % 20
    design = {"g": g, "x": random.normal(size=60)}
    means = np.exp(-2 + 2.5 * random.normal(size=(300, 20)))[:, g].clip(max=500)
    tables = [design | {"y": y} for y in random.poisson(means)]
    model = mc.glmm("y ~ x + (1|g)", "poisson")
    small = mc.fit_many(model, tables, workers=1)
    assert not any("_in_turn" in str(name) for name in compilations)
    for name in "_WORTH_A_LATTICE", "_WORTH_QUADRATURE", "_REPAID_AT_ONCE":
        monkeypatch.setattr(passes, name, 1)
    large = mc.fit_many(model, tables, workers=1)
    assert any("_in_turn" in str(name) for name in compilations)
    assert large.counts == small.counts
    for name, values in small.params.items():
        gaps = abs(large.params[name] - values) / small.se[name]
        assert np.nanmax(gaps) < 0.03 and np.nanmedian(gaps) < 1e-3


@pytest.mark.parametrize(
    "model",
    [
        mc.glmm("binary ~ x + (1|g)", "binomial", link="probit"),
        mc.glmm("grade ~ x + (x|g)", "ordinal"),
        mc.glmm("count ~ x + (1|g)", "poisson", zero_inflation="~ 1"),
        mc.glmm("real ~ x + (1|g)", dispersion="~ w"),
    ],
    ids=str,
)
def test_a_fit_with_its_summary_and_effects_compiles_nothing(model, compilations):
    fit = mc.fit(model, table(2))
    assert fit.converged and fit.summary() and fit.effects
    assert not compilations
