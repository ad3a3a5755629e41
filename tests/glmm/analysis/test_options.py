"""A formula's options and edges in what follows a fit, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import mcem_jax as mc
from mcem_jax.glmm import families
from mcem_jax.glmm.families import censoring
from tests.glmm.equivalence import ways

DATA = ways.generated("gaussian", {"dispersion"}, 1).data


def test_r2_takes_the_mean_of_the_rows_variances():
    fit = mc.fit(mc.glmm("y ~ x + (1|g)", dispersion="~ h"), DATA)
    found = fit.params
    own = np.exp(2 * (found["disp:Intercept"] + found["disp:h[T.q]"] * (DATA.h == "q"))).mean()
    sums = np.cumsum([np.var(found["x"] * DATA.x), found["sd(1|g)"] ** 2, own])
    assert fit.r2().estimate == pytest.approx(sums[:2] / sums[2])


def test_a_prediction_interval_reads_the_new_weights_or_warns():
    fit = mc.fit(mc.glmm("y ~ 1", weights="w"), DATA)
    found = fit.predict({"w": [1, 16]}, interval="prediction")
    sds = np.hypot(fit.params["sigma"] / np.array([1, 4]), fit.se["Intercept"])
    assert found.upper - found.lower == pytest.approx(3.92 * sds, rel=0.06)
    with pytest.warns(UserWarning, match="lack the column 'w'"):
        assert "weight of 1" in fit.predict({"x": [0]}, interval="prediction").note


def test_tables_say_that_a_response_is_still_transformed():
    fit = mc.fit(mc.glmm("log(y + 9) ~ f + (1|g)"), DATA)
    assert "log(y + 9), and is not transformed back" in fit.means("f", scale="response").note


def test_the_icc_of_small_truncated_counts_is_nearly_the_delta_methods():
    data = ways.generated("truncated_poisson", set(), 0).data
    held = {"Intercept": -2, "sd(1|g)": 0.5}
    fit = mc.fit(mc.glmm("y ~ z + (1|g)", "truncated_poisson"), data, fixed=held)
    rate = np.exp(-2 + 0.5**2 / 2 + fit.params["z"] * data.z.mean())
    mean = rate / -np.expm1(-rate)
    information = mean * (1 + rate - mean)
    assert fit.icc().estimate == pytest.approx([0.25 / (0.25 + 1 / information)], rel=0.05)


@pytest.mark.parametrize("zeros", ["~ f + z", "~ h + f + z", "~ f * z"])
def test_a_level_with_no_zeros_is_an_edge_that_leaves_the_others_their_errors(zeros, tmp_path):
    is_zero = (DATA.f != "b") & (np.random.default_rng(0).random(len(DATA)) < 0.45)
    data = DATA.assign(y=np.exp(DATA.y / 9) * ~is_zero)
    fit, others = (
        mc.fit(mc.glmm("y ~ 0 + f", "lognormal", zero_inflation=zeros, dispersion="~ 0 + f"), rows)
        for rows in (data, data[data.f != "b"])
    )
    assert (fit.status, others.status) == ("boundary", "converged")
    fit.save(tmp_path / "fit")
    asked = {"scale": "response", "at": {"f": ["a", "c"], "z": 0.3}}
    expected = others.means("f", **asked).to_frame()[["estimate", "se"]]
    for one in fit, mc.load(tmp_path / "fit"):
        found = one.means("f", **asked).to_frame()[["estimate", "se"]]
        np.testing.assert_allclose(found, expected, rtol=5e-3)
    assert fit.se["zi:z"] == pytest.approx(others.se["zi:z"], rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"dispersion": "~ 1"}])
def test_a_vague_theta_leaves_a_prediction_interval_nearly_poissons(options):
    counts = stats.poisson.ppf((np.arange(200) + 0.5) / 200, 12)
    counts[[0, -1]] += -1, 2
    fit = mc.fit(mc.glmm("y ~ 1", "negative_binomial", **options), {"y": counts})
    theta = fit.params["theta"] if not options else np.exp(fit.params["disp:Intercept"])
    assert fit.status == "converged" and theta > 300
    found = fit.predict({"y": [0]}, interval="prediction")
    assert abs(np.r_[found.lower, found.upper] - stats.poisson.ppf([0.025, 0.975], 12)).max() <= 1


def test_a_row_that_is_open_at_both_ends_is_dropped():
    data = pd.DataFrame({"lower": [0, 0, 1, 2, 3, 5], "upper": [np.nan, 4, 1, np.inf, 3, 5]})
    model = mc.glmm("censored(lower, upper) ~ 1", "weibull")
    with_it, without = (mc.fit(model, rows) for rows in (data, data[1:]))
    assert (with_it.loglik, with_it.bic, with_it.rows_dropped) == (without.loglik, without.bic, 1)
    ends = with_it.simulate(3, censored=True)
    assert ends.shape == (3, 6, 2) and np.isnan(ends[:, 0]).all()


@given(st.integers(0, 10**6), st.sampled_from(["visits", "own visits", "one inspection"]))
def test_new_times_are_seen_no_more_finely_than_the_data_were(seed, scheme):
    random = np.random.default_rng(seed)
    times, new = random.weibull(1.5, (2, 60)) * 5
    visits = {
        "visits": np.tile([1, 2, 4, 8], (60, 1)),
        "own visits": random.uniform(1, 3, (60, 4)).cumsum(1),
        "one inspection": random.uniform(1, 8, (60, 1)),
    }[scheme]
    lower = np.where(visits < times[:, None], visits, 0).max(1)
    upper = np.where(visits >= times[:, None], visits, np.inf).min(1)
    response = censoring.of_ends(families.family("weibull", None), lower, upper)
    low, high = censoring.Limits.of(response).applied(new)
    assert ((low <= new) & (new <= high) & (low < high)).all()
    if scheme != "own visits":
        ends = np.column_stack([low, high])
        assert (np.isinf(ends) | (ends[..., None] == visits[:, None]).any(2)).all()


def test_an_autoregression_on_dates_is_fitted_by_its_own_step():
    days = 14
    data = ways.generated("gaussian", {"ar1"}, 3).data
    data["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days * data.t, "D")
    model = mc.glmm("y ~ 1 + ar1(date|g)")
    same, lags = (
        data.g.to_numpy() == data[["g"]].to_numpy(),
        abs(np.subtract.outer(*[data.t.to_numpy()] * 2)),
    )

    def fall(point, rho=None):
        mean, sd, free, sigma = point
        cov = sd**2 * same * (np.tanh(free) if rho is None else rho) ** lags
        return -stats.multivariate_normal.logpdf(
            data.y - mean, None, cov + sigma**2 * np.eye(len(data))
        )

    best = optimize.minimize(fall, [0, 1, -0.3, 1])
    fit = mc.fit(model, data)
    rho = fit.params["rho(ar1|g)"]
    assert fit.loglik == pytest.approx(-best.fun, abs=0.03)
    assert -(abs(rho) ** days) == pytest.approx(np.tanh(best.x[2]), abs=0.01) and rho < 0
    held = mc.fit(model, data, fixed={"rho(ar1|g)": -(0.3 ** (1 / days))})
    assert held.loglik == pytest.approx(-optimize.minimize(fall, best.x, -0.3).fun, abs=0.03)
    with pytest.raises(ValueError, match="changes sign every 14"):
        fit.predict(data.assign(date=data.date + pd.Timedelta(days=1)))


def test_a_member_of_a_saved_batch_says_what_it_lacks():
    fits = pickle.loads(pickle.dumps(mc.fit_many(mc.glmm("y ~ f + (1|g)"), DATA, by="h")))
    for call in (lambda: fits[0].means("f")), (lambda: fits[0].profile("sigma")):
        with pytest.raises(ValueError, match="which a saved batch lacks"):
            call()
    assert not hasattr(fits[0], "predict")


@pytest.mark.parametrize(
    ("terms", "simpler"), [("(x|g)", "(1|g)"), ("(x + z|g)", "(z|g)")], ids=["two", "three"]
)
def test_an_sd_fixed_at_0_takes_its_correlations_with_it(terms, simpler):
    held = mc.fit(mc.glmm(f"y ~ x + {terms}"), DATA, fixed={"sd(x|g)": 0})
    plain = mc.fit(mc.glmm(f"y ~ x + {simpler}"), DATA)
    assert held.converged and held.aic == pytest.approx(plain.aic, abs=0.01)
    assert held.se["x"] == pytest.approx(plain.se["x"], rel=0.005)


def test_a_family_fixed_at_its_limit_is_the_simpler_one():
    held = mc.fit(mc.glmm("n ~ x", "negative_binomial_1"), DATA, fixed={"alpha": 0})
    plain = mc.fit(mc.glmm("n ~ x", "poisson"), DATA)
    assert held.aic == pytest.approx(plain.aic, abs=0.05)
    np.testing.assert_allclose(held.cov[:2, :2], plain.cov, rtol=0.005)


def test_ordered_numbers_are_simulated_and_predicted_as_themselves():
    numbers = np.random.default_rng(0).choice([10, 20, 50], 90)
    data = {"x": np.arange(90.0), "y": pd.Categorical(numbers, ordered=True)}
    fit = mc.fit(mc.glmm("y ~ x", "ordinal"), data)
    assert set(fit.simulate()) == {10, 20, 50}
    np.testing.assert_allclose(
        fit.predict(interval="prediction").mean, fit.predict() @ [10, 20, 50]
    )


def test_a_covariate_that_is_also_a_grouping_is_held_at_its_mean():
    random = np.random.default_rng(0)
    year = random.geometric(0.3, 120)
    data = {"year": year, "f": ["a", "b"] * 60, "y": year + random.normal(size=120)}
    fit = mc.fit(mc.glmm("y ~ f + year + (1|year)"), data)
    expected = fit.params["Intercept"] + fit.params["year"] * year.mean()
    assert fit.means("f").estimate[0] == pytest.approx(expected)


def test_precisions_are_not_compared_with_counts():
    random = np.random.default_rng(0)
    data = {"y": random.standard_t(3, 80), "k": random.integers(1, 4, 80)}
    fits = [mc.fit(mc.glmm("y ~ 1", own, weights="k"), data) for own in ("gaussian", "student_t")]
    with pytest.raises(ValueError, match="a precision or a count"):
        mc.lr_test(*fits)
