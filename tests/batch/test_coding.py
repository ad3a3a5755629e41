"""A batch has one coding, one job in its checkpoint, and results that travel."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import mcem_jax as mc
from mcem_jax.batch import fingerprint
from mcem_jax.batch.fit_many import source_of
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import PRECISION, Request

MEANS = {"a": 0.0, "b": 2.0, "c": 5.0}
FORMULA = "y ~ f + (1|g)"


def balanced(levels, seed=0):
    random, g = np.random.default_rng(seed), np.arange(120) // 12
    frame = pd.DataFrame({"g": g, "f": np.resize(list(levels), 120)})
    return frame.assign(y=random.normal(frame.f.map(MEANS) + random.normal(size=10)[g], 0.3))


def surveyed(formula, data, family="gaussian", by=None):
    request = Request.of(mc.glmm(formula, family), None, 0, None, PRECISION)
    return request, source_of(request, data, None, by, Watch())


def designs(formula, data, family="gaussian"):
    request, source = surveyed(formula, data, family)
    return [source.one(request, index).design for index in range(len(data))]


def sites(*parts):
    return pd.concat([part.assign(site=index) for index, part in enumerate(parts)])


@pytest.fixture(scope="module")
def fits():
    parts = [
        balanced(levels, seed) for seed, levels in enumerate(["ab"] * 5 + ["bc", "abc", "abc"])
    ]
    with pytest.warns(mc.ConvergenceWarning, match="6 invalid"):
        return parts, mc.fit_many(mc.glmm(FORMULA), sites(*parts), by="site")


def test_the_groups_that_lack_a_level_are_the_invalid_ones(fits):
    parts, found = fits
    assert list(found.usable) == [False] * 6 + [True] * 2
    assert "level 'c' of 'f'" in found.messages[0] and "level 'a' of 'f'" in found.messages[5]
    means = parts[7].groupby("f").y.mean()
    assert found.params["f[T.c]"][7] == pytest.approx(means.c - means.a, abs=1e-3)


@pytest.mark.parametrize("term", ["f", "factor(code)", "w:f", "(f|g)"])
def test_no_group_need_have_every_level(x64, term):
    frame = sites(balanced("ac"), balanced("bc"))
    frame = frame.assign(code=frame.f.map(MEANS), w=np.cos(np.arange(240)))
    assert set(surveyed(f"y ~ {term}", frame, by="site")[1].reasons) == {0, 1}


def test_a_list_that_lacks_a_level_names_the_data_set(x64):
    with pytest.raises(ValueError, match="data set 0: it lacks the level 'a' of 'f'"):
        surveyed(FORMULA, [balanced("bc"), balanced("abc")])


def test_levels_and_the_success_label_take_one_order(x64):
    rows = balanced("abc").assign(won=lambda frame: np.where(frame.y > 2, "yes", "no"))
    other = rows.assign(
        f=pd.Categorical(rows.f, list("cab")), won=pd.Categorical(rows.won, ["yes", "no"])
    )
    first, second = designs("won ~ f + (1|g)", [rows, other], "binomial")
    np.testing.assert_array_equal(second.response.y, rows.y > 2)
    np.testing.assert_array_equal(first.predictors.main.x, second.predictors.main.x)


def test_dates_have_one_unit(x64):
    days = balanced("ab").assign(t=pd.to_timedelta(np.arange(120) % 5, "D"))
    first, _ = designs("y ~ t", [days, days.assign(t=days.t / 2)])
    assert first.predictors.main.x[1, 1] == 86_400
    assert pickle.loads(pickle.dumps(first)).predictors.main.x[1, 1] == 86_400


def test_a_checkpoint_knows_models_that_agree_on_the_first_data_set(x64):
    rows = balanced("ab").assign(x=1.0, other=lambda frame: frame.y)
    data = [rows, rows.assign(x=2.0, other=rows.y + 1)]
    formulas = "y ~ (1|g)", "y~ 1+(1 | g)", "other ~ (1|g)", "I(y * x) ~ (1|g)", "I(y / x) ~ (1|g)"
    jobs = [fingerprint.of(*surveyed(formula, data)) for formula in formulas]
    differ = [bool(jobs[at].difference(jobs[at + 1].job)) for at in range(4)]
    assert differ == [False, True, True, True]


def test_results_pickle_as_they_are_saved(fits):
    parts, found = fits
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())
    back = pickle.loads(pickle.dumps(found[7]))
    assert back.summary() == found[7].summary()
    np.testing.assert_allclose(back.predict(parts[7]), found[7].predict(parts[7]))


def test_a_fit_of_a_closure_pickles_and_a_copy_keeps_its_model():
    model, data = mc.examples.logit_normal()
    closure = mc.Hierarchical(
        lambda *a: model.log_lik(*a), effects=model.effects, params=model.params
    )
    fit = mc.fit(closure, data)
    back = pickle.loads(pickle.dumps(fit))
    assert back.effects["subject"][3] == fit.effects["subject"][3] and back.loglik == fit.loglik
    assert copy.copy(fit)._deferred is copy.deepcopy(fit)._deferred is fit._deferred


@pytest.mark.parametrize("chosen", [[], [0], [0, 7]])
def test_any_part_of_a_batch_is_saved_and_loaded(fits, tmp_path, chosen):
    part = fits[1][chosen]
    part.save(tmp_path / "part")
    loaded = mc.load(tmp_path / "part")
    assert loaded.summary() == part.summary() and list(loaded.labels) == chosen
    assert len(loaded.to_frame()) == len(loaded.trace.draws) == len(chosen)
