"""Each further family and option against quadrature, and with no random term against R.

With the argument `record`, it asks R anew and rewrites tests/glmm/in_r.json.
"""

import json
import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np

import mcem_jax as mc
from benchmarks.measure import ROOT, run_r, show
from tests import oracles
from tests.glmm import extended

FILE = ROOT / "tests" / "glmm" / "in_r.json"
_TMB = """f <- glmmTMB({} ~ x, d, family = {}); p <- fixef(f); own <- length(p$disp)
    df <- exp(f$fit$par[names(f$fit$par) == "psi"])
    list(loglik = logLik(f)[1],
      params = unname(c(p$cond, p$zi, if (own > 1) p$disp else if (own) sigma(f)^{}, df)))"""
_SURVREG = """d$upper[d$upper == Inf] <- NA; power <- ifelse("{0}" == "weibull", -1, 1)
    f <- survreg(Surv(lower, upper, type = "interval2") ~ x, d, dist = "{0}")
    list(loglik = logLik(f)[1], params = unname(c(coef(f), f$scale^power)))"""
_SERIES = """f <- glmmTMB(y ~ x + (1|g) + ar1(0 + factor(time)|g), d); v <- VarCorr(f)$cond
    list(loglik = logLik(f)[1], params = unname(c(fixef(f)$cond, sqrt(v[[1]][1]), sqrt(v[[2]][1]),
      v[[2]][2] / v[[2]][1], sigma(f))))"""
_PLOTS = """f <- lmer(y ~ f * h + x + (1|g), d, REML = FALSE)
    m <- emmeans(f, "f", lmer.df = "asymptotic")
    s <- lmer(Reaction ~ Days + (Days|Subject), sleepstudy, REML = FALSE)
    list(means = summary(m), contrasts = summary(pairs(m)),
      drop1 = as.data.frame(drop1(f, test = "Chisq"))[-1, ],
      sleepstudy = confint(s, quiet = TRUE)[c(5, 6, 1, 3, 2, 4), ])"""


def _asked(data: Any, code: str) -> str:
    with tempfile.NamedTemporaryFile(delete=False) as file:
        data.to_csv(file.name)
    return f'{{d <- read.csv("{file.name}"); unlink("{file.name}"); {code}}}'


def record() -> None:
    jobs = {"series": _asked(extended.series(), _SERIES), "plots": _asked(extended.plots(), _PLOTS)}
    for name, case in extended.CASES.items():
        # That version's sigma is the gamma's coefficient of variation.
        code = _TMB.format(case.response, case.in_r, -2 if case.family == "gamma" else 1)
        if case.in_r:
            censored = case.response == extended.CENSORED
            jobs[name] = _asked(
                extended.table(name), _SURVREG.format(case.in_r) if censored else code
            )
    listed = ", ".join(f"`{name}` = {job}" for name, job in jobs.items())
    script = f'cat(toJSON(list({listed}), digits = 8, auto_unbox = TRUE, dataframe = "columns"))'
    found = json.loads(run_r(script, "glmmTMB", "lme4", "emmeans", "survival", "jsonlite"))
    FILE.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in found.items()) + "\n}\n"
    )


def row(name: str, in_r: dict[str, Any]) -> list[object]:
    data = extended.table(name)
    fit = mc.fit(extended.model(name), data)
    values, se = (np.array([*fields.values()]) for fields in (fit.params, fit.se))
    best, errors, height = oracles.maximize(partial(extended.loglik, name, data), values)
    cells = [
        name,
        fit.status,
        abs((values - best) / errors).max(),
        abs(se / errors - 1).max(),
        abs(fit.loglik - height),
    ]
    if name not in in_r:
        return [*cells, "", ""]
    fit = mc.fit(extended.model(name, ""), data)
    gaps = (np.array([*fit.params.values()]) - in_r[name]["params"]) / [*fit.se.values()]
    return [*cells, abs(gaps).max(), abs(fit.loglik - in_r[name]["loglik"])]


if __name__ == "__main__":
    if sys.argv[1:] == ["record"]:
        sys.exit(record())
    rows = [row(name, json.loads(FILE.read_text())) for name in sys.argv[1:] or extended.CASES]
    headings = ["", "status", "error, SEs", "of the SEs", "loglik", "from R, SEs", "loglik"]
    show(__doc__.splitlines()[0], headings, rows, left=2)
