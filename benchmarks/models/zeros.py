"""Zero-inflated and hurdle models of glmmTMB's Salamanders and Owls, beside glmmTMB.

Our times are of first calls in a new process, after its imports. The distance is that of the worst
parameter from the maximum by quadrature, in standard errors.
"""

import io
import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import mcem_jax as mc
from benchmarks.measure import Missing, run_r, show
from benchmarks.speed.groupings import first_call
from tests import oracles
from tests.glmm.extended import Inflated, Plain, Truncated, nbinom

_SITES = "Salamanders", "count ~ spp + mined + (1|site)", "~ spp + mined"
_NESTS = (
    "Owls",
    "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1|Nest)",
    "~ 1",
)
MODELS = [
    (*_SITES[:2], "~ mined", "poisson", "poisson"),
    (*_SITES[:2], "~ mined", "negative_binomial", "nbinom2"),
    (*_SITES, "truncated_negative_binomial", "truncated_nbinom2"),
    (*_NESTS, "poisson", "poisson"),
    (*_NESTS, "negative_binomial", "nbinom2"),
    (*_NESTS, "truncated_poisson", "truncated_poisson"),
]
_R = """d <- rapply({0}, as.character, "factor", how = "replace")
invisible(Sys.setlocale("LC_COLLATE", "C"))
s <- min(replicate(2, system.time(f <<- glmmTMB({1}, d, {4}, ziformula = {2}))[[3]])); p <- fixef(f)
cat(toJSON(c(s, p$cond, p$zi, sqrt(VarCorr(f)$cond[[1]][1]), exp(p$disp)), digits = 8))"""


def loglik(design: Any, point: np.ndarray) -> float:
    (main, zeros), nodes = design.predictors.parts.values(), oracles.NODES[80:241:2]
    beta, gamma, (sd, *theta) = np.split(point, np.cumsum([len(main.names), len(zeros.names)]))
    eta = (main.x @ beta + main.offset)[:, None] + 1.2 * sd * nodes
    law = nbinom(eta, *theta) if theta else stats.poisson(np.exp(eta))
    inner = Plain(law) if design.family.has_zeros else Truncated(law)
    rows = Inflated(inner, (zeros.x @ gamma)[:, None]).log(design.response.y[:, None])
    return oracles.marginal(rows, design.predictors.groupings[0].codes, -((1.2 * nodes) ** 2) / 2)


def row(name: str, formula: str, zeros: str, family: str, in_r: str) -> list[object]:
    data = pd.read_csv(io.StringIO(run_r(f"write.csv({name})", "glmmTMB")))
    model = mc.glmm(formula, family, zero_inflation=zeros)
    fit = mc.fit(model, data)
    first, after = first_call(formula, data, family, zeros)
    script = _R.format(name, formula, zeros, family, in_r)
    seconds, *theirs = json.loads(run_r(script, "glmmTMB", "jsonlite"))
    cells = [f"{name}, {family}", fit.status, first, seconds, seconds / first, after]
    if fit.status != "converged":
        return [*cells, "", ""]
    values, se = (np.array([*fields.values()]) for fields in (fit.params, fit.se))
    height, root = (
        partial(loglik, model.bind([data]).only().design),
        np.linalg.cholesky(fit.cov),
    )
    best = (
        values + root @ optimize.minimize(lambda z: -height(values + root @ z), 0 * se, tol=1e-4).x
    )
    return [*cells, *(abs((estimate - best) / se).max() for estimate in (values, theirs))]


if __name__ == "__main__":
    headings = [
        "",
        "status",
        "first, s",
        "glmmTMB, s",
        "its time ÷ ours",
        "what follows, s",
        "our distance",
        "its distance",
    ]
    try:
        show(__doc__.splitlines()[0], headings, [row(*model) for model in MODELS], left=2)
    except Missing as missing:
        print(f"skipped, since the data come with the peer; install it with: {missing}")
