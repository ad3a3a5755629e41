"""Latent series and maps, beside TMB and statsmodels. Arguments, if any, name the cases.

The errors are the worst estimate's in SEs, the worst SE's, and the log-likelihood's.
"""

import json
import tempfile
from functools import partial
from typing import Any

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, compare, peer, run_r, timed
from tests import oracles, zoo
from tests.model.structure import models

_TEMPLATE = """#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {{
  DATA_VECTOR(y); PARAMETER_VECTOR(p); PARAMETER_VECTOR(u); {} }}
"""
_VOLATILITY = """Type phi = tanh(p(1)), s = exp(p(2));
  Type f = dnorm(u(0), p(0), s / sqrt(1 - phi * phi), true);
  for (int t = 1; t < u.size(); t++) f += dnorm(u(t), p(0) + phi * (u(t - 1) - p(0)), s, true);
  return -f - dnorm(y, Type(0), exp(u / 2), true).sum();"""
_COUNTS = """DATA_IVECTOR(a); DATA_IVECTOR(b); DATA_VECTOR(e);
  Type rho = invlogit(p(1)), square = 4 * (u * u).sum();
  for (int k = 0; k < a.size(); k++) square -= 2 * rho * u(a(k)) * u(b(k));
  Type f = log(4 - rho * e).sum() / 2 - square / 2 / exp(2 * p(2));
  f += dpois(y, vector<Type>(exp(p(0) + u)), true).sum();
  return u.size() * (p(2) + log(2 * M_PI) / 2) - f;"""
_TMB = """setwd("{folder}"); data <- fromJSON("data.json")
built <- system.time(compile("m.cpp"))[["elapsed"]]; dyn.load(dynlib("m"))
fitted <- system.time({{
  f <- MakeADFun(data, list(p = rep(0, 3), u = 0 * data$y), random = "u", silent = TRUE)
  best <- nlminb(f$par, f$fn, f$gr); sdreport(f) }})[["elapsed"]]
cat("\\n", toJSON(c(built + fitted, fitted, -best$objective), digits = 8))"""


def tmb(body: str, data: dict[str, np.ndarray]) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/m.cpp", "w") as code, open(f"{folder}/data.json", "w") as numbers:
            code.write(_TEMPLATE.format(body))
            json.dump({name: column.tolist() for name, column in data.items()}, numbers)
        *seconds, loglik = json.loads(
            run_r(_TMB.format(folder=folder), "TMB", "jsonlite").splitlines()[-1]
        )
    return Measured(seconds, np.nan, f"loglik {loglik:.2f}")


def _errors(fit: mc.Fit, loglik: Any) -> str:
    values, se = (np.hstack([*fields.values()]) for fields in (fit.params, fit.se))
    exact, errors, height = oracles.maximize(loglik, values)
    worst = abs((values - exact) / errors).max(), abs(se / errors - 1).max(), fit.loglik - height
    return f"{fit.status}: " + "{:.3f}, {:.1%}, {:.3f}".format(*worst)


def ours(model: Any, data: Any, judge: Any, calls: int = 2) -> Measured:
    found = timed(lambda: mc.fit(model, data), calls)
    return found._replace(result=judge(found.result))


def returns(length: int | None = None) -> dict[str, np.ndarray]:
    daily = zoo.table("MASS/SP500").dat.to_numpy()
    return {"y": np.resize(daily - daily.mean(), length or len(daily))}


def volatility(name: str) -> Measured:
    def judge(fit: mc.Fit) -> str:
        return f"{fit.status}: " + "{:.3f}, {:.1%}, {:.3f}".format(
            *zoo.gaps(fit, "sp500_volatility")
        )

    return ours(getattr(models, name), returns(), judge)


def _walk(slope: bool, length: int) -> np.ndarray:
    steps = np.random.default_rng(0).normal(size=(3, length))
    return np.cumsum(0.7 * steps[0] + slope * np.cumsum(0.15 * steps[1])) + steps[2]


def _kalman(slope: bool, length: int) -> Any:
    kind = peer("statsmodels.tsa.api").UnobservedComponents
    model = kind(_walk(slope, length), "local linear trend" if slope else "local level")
    model.ssm.initialize_known(np.zeros(1 + slope), 100 * np.eye(1 + slope))
    model.loglikelihood_burn = 0
    return model


def gaussian(slope: bool, length: int) -> Measured:
    def judge(fit: mc.Fit) -> str:
        exact = _kalman(slope, length)
        return _errors(fit, lambda x: exact.loglike(np.roll(x, 1) ** 2))

    data = {"y": _walk(slope, length), "seen": np.ones(length)}
    return ours(models.trend if slope else models.level, data, judge)


def statsmodels(slope: bool, length: int) -> Measured:
    peer("statsmodels.tsa.api")
    return timed(lambda: f"SE {_kalman(slope, length).fit(disp=False).bse[0]:.3f}")


def normal_map() -> Measured:
    data = models.map_data(50)
    return ours(models.spatial, data, partial(_errors, loglik=models.map_loglik(data, 50)), 1)


def counts() -> dict[str, np.ndarray]:
    data = models.map_data(50)
    return data | {"y": np.random.default_rng(0).poisson(np.exp(data["y"] - 2))}


def count_map(second_sampler: bool) -> Measured:
    method = mc.methods.auto().replace(sampler=mc.samplers.Langevin()) if second_sampler else None
    precision = 0.05 if second_sampler else 0.01
    found = timed(
        partial(mc.fit, models.count_map, counts(), method=method, precision=precision),
        2 - second_sampler,
    )
    fit = found.result
    shown = ", ".join(
        f"{v:.4f} ({fit.se[n]:.4f}, {fit.mcse[n]:.4f})" for n, v in fit.params.items()
    )
    return found._replace(result=f"{fit.status}: {shown}")


def count_map_by_tmb() -> Measured:
    data = counts()
    (a, b), e = data["pairs"].T, data["eigenvalues"]
    return tmb(_COUNTS, {"y": data["y"], "a": a, "b": b, "e": e})


CASES = {
    "volatility": {
        "Model": partial(volatility, "plain_volatility"),
        "StateSpace": partial(volatility, "volatility"),
        "TMB": partial(tmb, _VOLATILITY, returns()),
    },
    "level": {
        "5,000 steps": partial(gaussian, False, 5000),
        "statsmodels": partial(statsmodels, False, 5000),
        "50,000 steps": partial(gaussian, False, 50_000),
    },
    "trend": {
        "1,000 steps": partial(gaussian, True, 1000),
        "statsmodels": partial(statsmodels, True, 1000),
    },
    "map": {
        "counts, TMB": count_map_by_tmb,
        "normal": normal_map,
        "counts": partial(count_map, False),
        "counts, by Langevin": partial(count_map, True),
    },
}

if __name__ == "__main__":
    compare(CASES)
