"""A case for each further family and option: its data, and its density written with SciPy.

A case's `law(data, eta, own)` is a distribution given the linear predictor and the parameters
after the SD, in the order of the fit.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import mcem_jax as mc
from tests import oracles

expit = special.expit
NODES = oracles.NODES[::2]


def nbinom(eta, theta):
    return stats.nbinom(theta, theta / (theta + np.exp(eta)))


class Plain:
    def __init__(self, law):
        self.law = law
        self.log = law.logpmf if hasattr(law.dist, "pmf") else law.logpdf

    def draw(self, random):
        return 1.0 * self.law.rvs(random_state=random)


class Truncated:
    def __init__(self, law):
        self.law = law

    def log(self, y):
        return np.where(y > 0, self.law.logpmf(y) - np.log(-np.expm1(self.law.logpmf(0))), -np.inf)

    def draw(self, random):
        return self.law.ppf(random.uniform(self.law.pmf(0), 1))


class Inflated:
    def __init__(self, inner, logit):
        self.inner, self.share = inner, expit(logit)

    def log(self, y):
        rest = np.log1p(-self.share) + self.inner.log(y)
        return np.where(y == 0, np.logaddexp(np.log(self.share), rest), rest)

    def draw(self, random):
        y = self.inner.draw(random)
        return y * (random.random(y.shape) > self.share)


class Graded:
    def __init__(self, eta, thresholds):
        self.eta, self.cuts = eta, np.r_[-np.inf, thresholds, np.inf]

    def log(self, y):
        low, high = (self.cuts[y.astype(int) + step] - self.eta for step in (0, 1))
        return np.log(special.ndtr(high) - special.ndtr(low) + 1e-300)

    def draw(self, random):
        return np.digitize(random.normal(self.eta), self.cuts[1:-1])


class Case(NamedTuple):
    family: str
    own: list[float]
    law: Any
    in_r: str = ""  # glmmTMB's arguments, or survreg's distribution
    options: dict = {}  # noqa: RUF012
    response: str = "y"
    extra: int = 0  # of `own`, those that are coefficients and so come before the SD


def _beta(eta, k):
    return expit(eta) * k, expit(-eta) * k


ONE, BY_X = {"zero_inflation": "~ 1"}, {"dispersion": "~ x"}
CENSORED = "censored(lower, upper)"
CASES = {
    "beta": Case("beta", [8], lambda d, e, p: Plain(stats.beta(*_beta(e, p[0]))), "beta_family()"),
    "beta_binomial": Case(
        "beta_binomial",
        [6],
        lambda d, e, p: Plain(stats.betabinom(d["n"], *_beta(e, p[0]))),
        "betabinomial()",
        response="cbind(y, n - y)",
    ),
    "student_t": Case(
        "student_t", [0.6, 4], lambda d, e, p: Plain(stats.t(p[1], e, p[0])), "t_family()"
    ),
    "lognormal": Case(
        "lognormal", [0.5], lambda d, e, p: Plain(stats.lognorm(p[0], scale=np.exp(e)))
    ),
    "nbinom1": Case(
        "negative_binomial_1",
        [1.5],
        lambda d, e, p: Plain(nbinom(e, np.exp(e) / p[0])),
        "nbinom1()",
    ),
    "truncated": Case(
        "truncated_poisson",
        [],
        lambda d, e, p: Truncated(stats.poisson(np.exp(e))),
        "truncated_poisson()",
    ),
    "hurdle": Case(
        "truncated_negative_binomial",
        [-0.5, 3],
        lambda d, e, p: Inflated(Truncated(nbinom(e, p[1])), p[0]),
        "truncated_nbinom2(), ziformula = ~1",
        ONE,
        extra=1,
    ),
    "zeros": Case(
        "poisson",
        [-1, 0.8],
        lambda d, e, p: Inflated(Plain(stats.poisson(np.exp(e))), p[0] + p[1] * d["x"]),
        "poisson(), ziformula = ~x",
        {"zero_inflation": "~ x"},
        extra=2,
    ),
    "gamma hurdle": Case(
        "gamma",
        [-1, 3],
        lambda d, e, p: Inflated(Plain(stats.gamma(p[1], scale=np.exp(e) / p[1])), p[0]),
        "ziGamma('log'), ziformula = ~1",
        ONE,
        extra=1,
    ),
    "dispersion": Case(
        "negative_binomial",
        [0.5, 0.4],
        lambda d, e, p: Plain(nbinom(e, np.exp(p[0] + p[1] * d["x"]))),
        "nbinom2(), dispformula = ~x",
        BY_X,
        extra=2,
    ),
    "probit ordinal": Case(
        "ordinal", [0, 0.8, 1.7], lambda d, e, p: Graded(e + 0.9, p), options={"link": "probit"}
    ),
    "precisions": Case(
        "gaussian",
        [1.2],
        lambda d, e, p: Plain(stats.norm(e, p[0] / np.sqrt(d["n"]))),
        options={"weights": "n"},
    ),
    "counts": Case(
        "poisson",
        [],
        lambda d, e, p: Plain(stats.poisson(np.exp(e))),
        "poisson(), weights = w",
        {"weights": "w"},
    ),
    "trials": Case(
        "binomial",
        [],
        lambda d, e, p: Plain(stats.binom(d["n"], expit(e))),
        "binomial(), weights = n",
        {"weights": "n"},
        "I(y / n)",
    ),
    "censored gaussian": Case(
        "gaussian", [0.8], lambda d, e, p: Plain(stats.norm(e, p[0])), "gaussian", response=CENSORED
    ),
    "censored lognormal": Case(
        "lognormal",
        [0.7],
        lambda d, e, p: Plain(stats.lognorm(p[0], scale=np.exp(e))),
        "lognormal",
        response=CENSORED,
    ),
    "censored weibull": Case(
        "weibull",
        [1.6],
        lambda d, e, p: Plain(stats.weibull_min(p[0], scale=np.exp(e))),
        "weibull",
        response=CENSORED,
    ),
}


def table(name, seed=5):
    case, random = CASES[name], np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(320) // 8, "x": random.normal(size=320)})
    data["n"], data["w"] = random.integers(2, 12, 320), random.integers(1, 4, 320)
    eta = (
        0.9 * (case.family != "ordinal")
        + 0.4 * data.x.to_numpy()
        + 0.6 * random.normal(size=40)[data.g]
    )
    data["y"] = y = case.law({n: c.to_numpy() for n, c in data.items()}, eta, case.own).draw(random)
    low, a, b, high = np.quantile(y, [0.15, 0.4, 0.55, 0.8])
    kinds = [y < low, (a < y) & (y < b), y > high]
    return data.assign(
        lower=np.select(kinds, [np.nan, a, high], y), upper=np.select(kinds, [low, b, np.inf], y)
    )


def model(name, random=" + (1|g)"):
    case = CASES[name]
    return mc.glmm(f"{case.response} ~ x{random}", case.family, **case.options)


def loglik(name, data, point):
    """By quadrature, with the parameters in the order of a fit."""
    case, columns = CASES[name], {n: c.to_numpy()[:, None] for n, c in data.items()}
    level, slope, *rest = [-0.9, *point] if case.family == "ordinal" else point
    sd = rest.pop(case.extra)
    with np.errstate(all="ignore"):
        law = case.law(columns, level + slope * columns["x"] + sd * NODES, rest)
        rows = law.log(columns["y"]) * (columns["w"] if name == "counts" else 1)
        if case.response == CENSORED:
            lower, upper = np.nan_to_num(columns["lower"], nan=-np.inf), columns["upper"]
            rows = np.where(
                lower == upper, rows, np.log(law.law.cdf(upper) - law.law.cdf(lower) + 1e-300)
            )
    return oracles.marginal(rows, data.g, -(NODES**2) / 2 - special.logsumexp(-(NODES**2) / 2))


def series():
    """A normal response with an intercept and an autoregression in each group, and gaps."""
    random, times = np.random.default_rng(1), np.arange(14)
    root = np.linalg.cholesky(0.7 ** abs(times - times[:, None]))
    g, time = np.divmod(np.arange(30 * 14), 14)
    x, effects = random.normal(size=len(g)), (random.normal(size=(30, 14)) @ root.T).ravel()
    y = 1 + 0.5 * x + effects + 0.8 * random.normal(size=30)[g] + 0.6 * random.normal(size=len(g))
    return pd.DataFrame({"g": g, "time": time, "x": x, "y": y}).sample(frac=0.8, random_state=0)


def plots():
    """An unbalanced experiment with two factors and a covariate."""
    random = np.random.default_rng(2)
    g, f, h = (random.integers(count, size=150) for count in (15, 3, 2))
    x = random.normal(10, 2, 150)
    y = 0.5 * f + 0.4 * f * h + 0.2 * x + random.normal(size=15)[g] + random.normal(size=150)
    return pd.DataFrame(
        {"g": g, "f": np.array([*"abc"])[f], "h": np.array([*"uv"])[h], "x": x, "y": y}
    )
