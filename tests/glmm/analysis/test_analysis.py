"""What follows a formula fit, against lme4 and emmeans (in_r.json) and against closed forms."""

import json

import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.cli.main import main
from tests import zoo
from tests.glmm import extended
from tests.glmm.test_extended import IN_R

DATA, FORMULA, R = extended.plots(), "y ~ f * h + x + (1|g)", IN_R["plots"]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Loaded from a file, which must make no difference."""
    mc.fit(mc.glmm(FORMULA), DATA).save(path := tmp_path_factory.mktemp("analysis") / "fit")
    return mc.load(path)


def test_means_and_contrasts_are_those_of_emmeans(fit):
    variances = {
        name: fit.params[name] for name in fit.names if name.startswith(("sd", "cor", "sigma"))
    }
    known = mc.fit(mc.glmm(FORMULA), DATA, fixed=variances)  # as lme4's standard errors take them
    means, pairs = (call("f", df="normal").to_frame() for call in (known.means, known.contrasts))
    np.testing.assert_allclose(fit.contrasts("f", df="normal").se, pairs["se"], rtol=5e-3)
    assert list(means.index) == R["means"]["f"] and list(pairs.index) == R["contrasts"]["contrast"]
    theirs = [R["means"][name] for name in ("emmean", "SE", "asymp.LCL", "asymp.UCL")]
    np.testing.assert_allclose(means[["estimate", "se", "lower", "upper"]].T, theirs, rtol=2e-4)
    theirs = [R["contrasts"][name] for name in ("estimate", "SE")]
    np.testing.assert_allclose(pairs[["estimate", "se"]].T, theirs, rtol=2e-4)
    np.testing.assert_allclose(pairs.p_value, R["contrasts"]["p.value"], rtol=0.05, atol=1e-8)
    assert np.diff(fit.means("x", at={"x": [1, 3]}).estimate) == pytest.approx(2 * fit.params["x"])


def test_a_mean_over_an_empty_cell_is_not_given():
    found = mc.fit(mc.glmm(FORMULA), DATA.query("f != 'c' or h != 'v'"))
    assert np.isnan(found.means("f").estimate).tolist() == [False, False, True]


def test_drop1_and_anova_are_lme4s(fit):
    table = fit.drop1().to_frame()
    assert list(table.index) == ["x", "f:h"] and list(table.df) == R["drop1"]["npar"]
    np.testing.assert_allclose(
        table[["statistic", "aic"]].T, [R["drop1"]["LRT"], R["drop1"]["AIC"]], atol=0.02
    )
    smaller, other = (
        mc.fit(mc.glmm(f"y ~ {terms} + (1|g)"), DATA) for terms in ("f * h", "I(x^2)")
    )
    tests = mc.anova(fit, smaller, other).to_frame()
    assert tests.statistic.iloc[2] == pytest.approx(table.statistic["x"], abs=0.02)
    assert tests.p_value.isna().tolist() == [True, True, False]


def test_intervals_are_hendersons(fit):
    x, z = fit._design.predictors.main.x, np.eye(15)[DATA.g]
    sd, sigma, both = fit.params["sd(1|g)"], fit.params["sigma"], np.hstack([x, z])
    cov = np.linalg.inv(both.T @ both / sigma**2 + np.diag([0] * 7 + [sd**-2] * 15))
    variances = {
        ("conditional", "confidence"): (both @ cov * both).sum(1),
        ("conditional", "prediction"): (both @ cov * both).sum(1) + sigma**2,
        ("population", "confidence"): (x @ cov[:7, :7] * x).sum(1),
        ("marginal", "prediction"): (x @ cov[:7, :7] * x).sum(1) + sigma**2 + sd**2,
    }
    for (level, kind), variance in variances.items():
        found = fit.predict(level=level, interval=kind, df="normal")
        assert np.mean((found.upper - found.lower) / np.sqrt(variance)) == pytest.approx(
            3.92, rel=0.03
        )
        np.testing.assert_allclose(found.mean, fit.predict(level=level), atol=0.03)


def test_residuals_and_shares_of_variance(fit):
    sd, sigma, fixed = (
        fit.params["sd(1|g)"],
        fit.params["sigma"],
        fit.predict(level="population").var(),
    )
    np.testing.assert_allclose(fit.residuals("pearson") * sigma, DATA.y - fit.predict())
    assert fit.icc().estimate == pytest.approx([sd**2 / (sd**2 + sigma**2)])
    assert fit.r2().estimate == pytest.approx(
        np.array([fixed, fixed + sd**2]) / (fixed + sd**2 + sigma**2)
    )
    assert np.corrcoef(fit.residuals("quantile"), fit.residuals())[0, 1] > 0.85


def test_check_finds_overdispersion_and_passes_a_true_model():
    model = mc.glmm("y ~ x + (1|g)", "poisson")
    true, wide = (mc.fit(model, extended.table(name)).check() for name in ("counts", "nbinom1"))
    assert true.p_value.min() > 0.01 > wide.p_value[:2].max() and len(wide.plot().axes) == 2


def test_fixed_values_and_a_prior_overturn_what_the_design_settles():
    single = DATA.groupby("g").first().reset_index()
    found = mc.fit(mc.glmm("y ~ (1|g)"), single, fixed={"sigma": 0.5})
    assert found.params["sd(1|g)"] ** 2 == pytest.approx(single.y.var(ddof=0) - 0.25, rel=0.01)
    flat = mc.fit(mc.glmm(FORMULA), DATA, fixed={"sd(1|g)": 0, "Intercept": 1})
    x = flat._design.predictors.main.x[:, 1:]
    np.testing.assert_allclose(
        [*flat.params.values()][1:7], np.linalg.lstsq(x, DATA.y - 1)[0], atol=1e-3
    )


def test_profiles_of_correlated_effects_are_lme4s():
    found = mc.fit(mc.glmm("Reaction ~ Days + (Days|Subject)"), zoo.table("lme4/sleepstudy"))
    np.testing.assert_allclose(
        [*found.confint(method="profile").values()], R["sleepstudy"], rtol=0.01
    )


def test_the_command_line_and_its_report(tmp_path, capsys):
    DATA.replace({"a": "<script>a"}).to_csv(file := tmp_path / "plots.csv")
    flags = [
        "--confint",
        "profile",
        "--drop1",
        "--means",
        "f",
        "--json",
        "--report",
        str(tmp_path / "r.html"),
    ]
    assert main(["fit", str(file), FORMULA, *flags]) == 0
    found, page = json.loads(capsys.readouterr().out), (tmp_path / "r.html").read_text()
    assert found["drop1"]["rows"] == ["x", "f:h"] and found["confint"]["lower"][-1] > 0
    assert "&lt;script&gt;a" in page and "<script" not in page and page.count("data:image/png") == 3
