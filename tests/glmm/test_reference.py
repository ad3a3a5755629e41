import numpy as np
import pytest

import mcem_jax as mc
from tests import zoo


# benchmarks/answers/accuracy.py also runs the data sets left out here.
@pytest.mark.parametrize("name", ["cbpp", "salamander", "sleepstudy", "wine"])
def test_a_reference_formula(name):
    fit = mc.fit(*zoo.by_formula(name), seed=1)
    zoo.assert_exact(fit, name, scalars=zoo.formula_scalars)
    if name == "sleepstudy":
        check_effects_and_predictions(fit, zoo.table("lme4/sleepstudy"))
    if name == "wine":
        np.testing.assert_allclose(fit.predict(level="marginal").sum(1), 1)


def check_effects_and_predictions(fit, data):
    """Against the best linear unbiased predictor."""
    p, z = fit.params, np.column_stack([np.ones(10), np.arange(10)])
    sds, cor = np.array([p["sd(1|Subject)"], p["sd(Days|Subject)"]]), p["cor(1,Days|Subject)"]
    cov = np.linalg.inv(
        z.T @ z / p["sigma"] ** 2 + np.linalg.inv(np.outer(sds, sds) * [[1, cor], [cor, 1]])
    )
    line = z @ [p["Intercept"], p["Days"]]
    mean = cov @ z.T @ (data.Reaction[data.Subject == 330] - line) / p["sigma"] ** 2
    np.testing.assert_allclose(
        fit.effects["Subject"][330], [mean, np.sqrt(np.diag(cov))], rtol=1e-3
    )
    new = {"Days": [2, 2, np.nan], "Subject": [330, 1, 330]}
    np.testing.assert_allclose(
        fit.predict(new), [line[2] + z[2] @ mean, line[2], np.nan], rtol=1e-4
    )
    np.testing.assert_allclose(fit.predict({"Days": [2]}, level="population"), line[2])
    simulated = fit.simulate(400)[:, data.Days == 0]
    assert simulated.var() == pytest.approx(sds[0] ** 2 + p["sigma"] ** 2, rel=0.06)


def test_no_variation_between_groups():
    fit = mc.fit(*zoo.by_formula("dyestuff2"))
    zoo.assert_exact(fit, "dyestuff2", "boundary")
    assert fit.params["sd(1|Batch)"] == 0 and np.isnan(fit.se["sd(1|Batch)"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_of_one_is_the_boundary(sign):
    data = zoo.table("lme4/sleepstudy")
    random = np.random.default_rng(0)
    noise, days = random.normal(size=(18, 10)), np.arange(10)
    # Noise with no intercept or slope of its own leaves the effects exactly on a line.
    noise -= np.polynomial.polynomial.polyval(
        days, np.polynomial.polynomial.polyfit(days, noise.T, 1)
    )
    reaction = random.normal(size=(18, 1)) * (3 + sign * 0.5 * days) + noise
    fit = mc.fit(zoo.by_formula("sleepstudy")[0], data.assign(Reaction=reaction.ravel()))
    name = "cor(1,Days|Subject)"
    assert (fit.status, fit.params[name]) == ("boundary", sign)
    assert [key for key, se in fit.se.items() if np.isnan(se)] == [name]
