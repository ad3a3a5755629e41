"""Stored results: `fixtures/` holds files of each format version, as its release wrote them."""

import io
import json
import os
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mcem_jax as mc
from mcem_jax.results import storage
from mcem_jax.results.record import Header, Record
from mcem_jax.results.wald import intervals
from tests import zoo
from tests.glmm import grammar

STORED = Path(__file__).parent.parent / "fixtures" / "v1"


@pytest.fixture
def fit():
    return mc.load(STORED / "bulls.mcem")


def test_a_version_1_fit_opens_whole(fit):
    zoo.assert_exact(fit, "bulls")
    assert fit.trace.params["mu"][-1] == fit.params["mu"] and fit.pareto_k < 0.7
    assert fit.aic == pytest.approx(303.2723, abs=1e-3) and fit.bic == pytest.approx(
        fit.aic - 6 + 3 * np.log(35)
    )
    np.testing.assert_allclose(np.diag(fit.cov), np.square(list(fit.se.values())))
    variance = 1 / (1 / fit.params["sigma2_u"] + 2 / fit.params["sigma2_e"])
    mean = variance * (
        fit.params["mu"] / fit.params["sigma2_u"] + (70 + 59) / fit.params["sigma2_e"]
    )
    np.testing.assert_allclose(fit.effects["bull"][2], [mean, np.sqrt(variance)], rtol=1e-3)


def test_a_version_1_formula_fit_predicts_and_keeps_labels_inert():
    fit = mc.load(STORED / "formula.mcem")
    slope, shift = fit.params["x"], fit.params["f[T.<b>$\x1b[2J]"]
    predicted = fit.predict({"x": [0.5], "f": ["<b>$\x1b[2J"], "subject": [4]})
    eta = fit.params["Intercept"] + 0.5 * slope + shift + fit.effects["subject"][4][0]
    assert predicted == pytest.approx(special.expit(eta)) and fit.rows_dropped == 1
    assert "Success: y = yes" in fit.summary() and "\x1b" not in fit.summary() + repr(fit)
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()
    assert mc.plots.paths(fit)._repr_png_().startswith(b"\x89PNG")


def test_a_version_1_batch_and_checkpoint_open(tmp_path):
    fits = mc.load(STORED / "fits.mcem")
    shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    resumed = mc.fit_many(
        *mc.examples.logit_normal(), replicates=4, checkpoint=tmp_path / "checkpoint"
    )
    assert resumed.to_frame().equals(fits.to_frame())
    np.testing.assert_allclose(
        fits.params["beta"], zoo.EXACT["logit_normal"]["estimate"]["beta"], atol=0.01
    )


def test_saving_again_loses_nothing(fit, tmp_path):
    fit.save(tmp_path / "again")
    again = mc.load(tmp_path / "again")
    assert again.summary() == fit.summary() and again.effects["bull"].to_frame().equals(
        fit.effects["bull"].to_frame()
    )


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "fit").write_text("old")
    with pytest.raises(ValueError, match="allow_pickle"):
        storage.write(path, "fit", {}, {"objects": np.array([{}])})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path, share):
    content = (STORED / "bulls.mcem").read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        mc.load(tmp_path / "cut")


def archive(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps({}), "not a file saved by"),
        (archive("other.npy", "x"), "not a file saved by"),
        (archive("mcem.json", json.dumps({"format": "mcem-jax", "version": 99})), "newer.*upgrade"),
    ],
    ids=["pickle", "zip", "newer"],
)
def test_a_foreign_or_newer_file_is_refused(tmp_path, content, words):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        mc.load(tmp_path / "file")


def test_wald_intervals_are_symmetric_on_the_free_scale():
    bounds = np.array([[-np.inf, 0, -1], [np.inf, np.inf, 1]])
    z = stats.norm.ppf([0.05, 0.95])
    expected = [0.5 + 2 * z, 0.5 * np.exp(4 * z), np.tanh(np.arctanh(0.5) + 2 / 0.75 * z)]
    np.testing.assert_allclose(
        intervals.wald(np.full(3, 0.5), np.full(3, 2.0), bounds, 0.9), expected
    )


def with_parameters(fit, count, **fields):
    header = Header({"b": (count,)}, np.tile([[-np.inf], [np.inf]], count), count, "", 0, "")
    paths = np.arange(count) + 0.5 ** np.arange(fit.iterations + 1)[:, None]
    sized = {
        "params": paths[-1:],
        "mcse": paths[-1:],
        "cov": np.eye(count)[None],
        "trace_params": paths,
    }
    return mc.Fit(header, Record(fit._record | sized | fields))


def test_the_likelihood_ratio_test(fit):
    larger = with_parameters(fit, 5, loglik=np.array([fit.loglik + 3]))
    assert mc.lr_test(larger, fit).p_value == pytest.approx(np.exp(-3))
    with pytest.raises(ValueError, match="same data"):
        mc.lr_test(fit, with_parameters(fit, 5, observations=np.array([3])))


def test_the_plots_draw_what_the_fit_holds(fit):
    assert len(mc.plots.paths(with_parameters(fit, 30)).axes) == 30
    np.testing.assert_array_equal(
        mc.plots.paths(fit).axes[0].lines[0].get_ydata(), fit.trace.params["mu"]
    )
    np.testing.assert_array_equal(mc.plots.draws(fit).axes[0].lines[0].get_ydata(), fit.trace.draws)
    np.testing.assert_array_equal(
        mc.plots.effects(fit).axes[0].lines[0].get_xdata(), np.sort(fit.effects["bull"].mean)
    )


def test_a_missing_extra_names_its_install_command():
    from mcem_jax.extras import require

    with pytest.raises(ImportError, match=r"pip install 'mcem-jax\[plot\]'"):
        require("no_such_package", "plot")


def test_a_version_1_formula_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    """It has x:flag, a sum of tests, a value outside levels=, dates and tied knots."""
    mc.load(STORED / "dialect.mcem").save(tmp_path / "again")
    for path in (STORED / "dialect.mcem", tmp_path / "again"):
        for level, expected in json.loads((STORED / "dialect.json").read_text()).items():
            found = mc.load(path).predict(grammar.table()[:12], level=level)
            np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["formula_checkpoint", "parts_checkpoint"])
def test_a_version_1_checkpoint_resumes_halfway(tmp_path, name):
    shutil.copytree(STORED / name, folder := tmp_path / name)
    first, second = map(mc.load, sorted(folder.iterdir()))
    sorted(folder.iterdir())[1].unlink()
    data = grammar.table().eval("y = y + (0.3 * (g - 4) + 0.5 * sin(g) * w)")
    job, options = (mc.glmm("y ~ flag + tied + (w|g)"), data), {}
    if name == "parts_checkpoint":
        method = mc.methods.fixed(mc.control.Polynomial(50), 3)
        job, update = mc.examples.bulls(), mc.updates.Generalized(optax.sgd(0.01))
        start = {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}
        options = {"method": method.replace(update=update), "start": start}
    fits = mc.fit_many(*job, replicates=2, batch_size=1, checkpoint=folder, **options)
    for key, (value,) in second.params.items():
        assert fits.params[key][0] == first.params[key]
        assert fits.params[key][1] == pytest.approx(value, rel=1e-3, abs=1e-3)
    (old,), (new,) = (fit.effects.values() for fit in fits)
    np.testing.assert_allclose(old.mean, new.mean, atol=0.05)


@pytest.mark.skipif(os.name != "posix", reason="permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_permissions_and_flushes_the_folder(fit, tmp_path, monkeypatch, mode):
    (path := tmp_path / "fit").touch()
    path.chmod(mode)
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda handle: flushed.append(os.fstat(handle).st_ino))
    fit.save(path)
    assert path.stat().st_mode & 0o777 == mode
    assert flushed == [path.stat().st_ino, tmp_path.stat().st_ino]


def claiming(shape, kind="<f8"):
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return lambda content: buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "words"),
    [
        ("params.npy", claiming((10**13,)), "claims the shape"),
        ("sampler.npy", claiming((10**13,), "<U0"), "claims the shape"),
        ("cov.npy", lambda content: content + bytes(2**27), "unpacks to"),
        ("mcem.json", lambda text: text.replace(b'["x", []]', b'["x", [99999999999]]'), "damaged"),
        ("mcem.json", lambda text: text.replace(b"y ~ ", b"y ~ I(x*(99^99)^99^99) + "), "limit"),
        ("mcem.json", lambda text: text.replace(b"y ~ ", b"y ~ bs(x, df=I(2000)) + "), "limit"),
    ],
)
def test_limits_hold_for_a_loaded_file(tmp_path, member, change, words):
    with (
        zipfile.ZipFile(STORED / "formula.mcem") as good,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED) as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, change(good.read(name)) if name == member else good.read(name))
    with pytest.raises(ValueError, match=words):
        mc.load(tmp_path / "bad")


def test_the_likelihood_ratio_test_needs_the_same_data(tmp_path):
    data = grammar.table().eval("y = exp(y)")
    mc.fit(mc.glmm("y ~ x"), data).save(tmp_path / "small")
    small = mc.load(tmp_path / "small")
    assert mc.lr_test(small, mc.fit(mc.glmm("y ~ x + w"), data[::-1])).df == 1
    for formula, other, words in (
        ("log(y) ~ x + w", data, "the response"),
        ("y ~ x + w", data.assign(x=data.x.to_numpy()[::-1]), "column 'x' against the response"),
    ):
        with pytest.raises(ValueError, match=f"differ in {words};"):
            mc.lr_test(small, mc.fit(mc.glmm(formula), other))


def test_files_of_version_4_open_whole(tmp_path):
    folder = STORED.with_name("v4")
    expected = json.loads((folder / "expected.json").read_text())
    fit, fits = (mc.load(folder / f"{name}.mcem") for name in ("formula", "fits"))
    np.testing.assert_allclose(fit.predict()[:3], expected["predictions"], rtol=1e-10)
    np.testing.assert_allclose(fit.tests("scale(x)")["p_value"], expected["p"])
    np.testing.assert_allclose(fit.tests("scale(x)", robust=True)["p_value"], expected["robust_p"])
    shutil.copytree(folder / "checkpoint", tmp_path, dirs_exist_ok=True)
    model = mc.glmm("y ~ scale(x) + (1|subject)", "binomial")
    again = mc.fit_many(model, mc.examples.logit_normal()[1], replicates=2, checkpoint=tmp_path)
    for batch in fits, again:
        np.testing.assert_allclose(batch.tests("scale(x)")["p_value"], expected["batch_p"])
    assert again.params["scale(x)"].tolist() == fits.params["scale(x)"].tolist()


def test_files_of_version_3_open_whole(tmp_path):
    folder = STORED.with_name("v3")
    expected = json.loads((folder / "expected.json").read_text())
    fit, fits = (mc.load(folder / f"{name}.mcem") for name in ("reml", "fits"))
    assert fit.reml and fits.reml and fit.loglik == expected["loglik"]
    for tests in fit.tests("x", df="satterthwaite"), fits[:1].tests("x"):
        assert tests["df"][0] == pytest.approx(expected["df"], rel=1e-6)
    shutil.copytree(folder / "checkpoint", tmp_path, dirs_exist_ok=True)
    model, data = mc.glmm("y ~ x + (1|subject)"), mc.examples.logit_normal()[1]
    again = mc.fit_many(model, data, replicates=2, checkpoint=tmp_path, reml=True)
    assert again.params["sigma"].tolist() == fits.params["sigma"].tolist()


def test_files_of_version_2_open_whole(tmp_path):
    folder = STORED.with_name("v2")
    expected = json.loads((folder / "expected.json").read_text())
    formula, states, groups = (
        mc.load(folder / f"{name}.mcem") for name in ("formula", "states", "groups")
    )
    np.testing.assert_allclose(formula.predict()[:5], expected["predictions"], rtol=1e-10)
    np.testing.assert_allclose(states.effects["state"].probabilities[0], expected["chances"])
    assert (formula.n_params, formula.se["x"]) == (4, 0) and "zi:Intercept" in formula.summary()
    assert not formula.reml and formula.tests("Intercept")["df"][0] > 0
    assert list(groups.labels) == ["a", "b"] and "NaN" in groups.messages[1]
    shutil.copytree(folder / "checkpoint", tmp_path, dirs_exist_ok=True)
    again = mc.fit_many(
        *mc.examples.logit_normal(), replicates=2, checkpoint=tmp_path, fixed={"beta": 6}
    )
    assert again.params["sigma2"].tolist() == expected["sigma2"]
