"""Stored results: `fixtures/` holds files of each format version, as its release wrote them."""

import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mcem_jax as mc
from mcem_jax.results import intervals, storage
from mcem_jax.results.record import Header, Record
from tests import zoo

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
