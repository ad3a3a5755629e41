"""Covariance structures against dense likelihoods, nlme, mgcv and long runs.

Any arguments name the tables.
"""

import io
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

import mcem_jax as mc
from benchmarks.measure import run_r, show
from tests.glmm.correlated import dense, filtering, long_run

DESIGNS, CURVES, DRAWS = 280, 40, 100_000
# For each study of short series: the SDs of the groups and of the series, and its correlation.
SERIES = {"both": (0.6, 0.7, 0.5), "only a series": (0.0, 0.7, 0.7), "no series": (0.8, 0.0, 0.0)}
SEEDS, SMOOTHEST = 20, 0.97  # above that correlation, the filter's grid is too coarse


def in_r(script: str, data: pd.DataFrame, package: str) -> np.ndarray:
    """The numbers that a script prints, with the data as `d`."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name)
        reading = f'd <- read.csv("{file.name}", stringsAsFactors=TRUE); options(digits=12)'
        return np.loadtxt(io.StringIO(run_r(f"{reading}\n{script}", package)), ndmin=1)


def normal() -> None:
    rows = []
    for seed in range(DESIGNS):
        case = dense.case(seed)
        fit = mc.fit(case.model, case.data, reml=True)
        gaps = abs(case.loglik(fit.params) - fit.loglik), case.highest() - fit.loglik
        rows.append([case.kind, not fit.converged, *gaps])
    table = pd.DataFrame(rows).groupby(0).agg({0: "size", 1: "sum", 2: "max", 3: "max"})
    headings = ["", "designs", "with no maximum", "from the dense value", "below its maximum"]
    show("Restricted log-likelihoods", headings, list(table.itertuples()))


def nlme() -> None:
    correlations = {
        "us": "corSymm(form=~visit+1|id)",
        "cs": "corCompSymm(form=~1|id)",
        "toep": "corARMA(form=~visit|id, p=3)",
        "ar1": "corARMA(0.1, form=~visit|id, p=1)",
        "ou": "corCAR1(form=~time|id)",
    }
    rows = []
    for kind in dense.RESIDUALS:
        case, has_sds = dense.case(7, kind, ""), kind == "us" or kind.endswith("h")
        fit = mc.fit(case.model, case.data, reml=True)
        options = correlations[kind.removesuffix("h")] + ", varIdent(form=~1|visit)" * has_sds
        script = f"f <- gls(y ~ arm + x, d, {options}); cat(logLik(f), sqrt(diag(vcov(f))))"
        loglik, *se = in_r(script, case.data.sort_values(["id", "visit"]), "nlme")
        rows.append([kind, fit.loglik - loglik, abs(fit.tests().se / se - 1).max()])
    show("Against gls", ["", "the log-likelihood, less its", "the worst SE's error"], rows)


def mgcv() -> None:
    rows = []
    for seed in range(CURVES):
        random, count = np.random.default_rng(seed), [80, 300, 1500][seed % 3]
        x, f, g = (
            random.gamma(4, size=count),
            random.choice(["a", "b"], count),
            np.arange(count) % 12,
        )
        eta = np.sin(x * random.uniform(0.3, 1.5)) * (1 + (f == "b")) + random.normal(0, 0.5, 12)[g]
        data = pd.DataFrame(
            {"x": x, "f": f, "g": [f"g{own}" for own in g], "y": random.normal(eta)}
        )
        terms = ["s(x)", "f + s(x, k=15)", "f + s(x, by=f)", "s(x) + (1|g)"][seed % 4]
        fit = mc.fit(mc.glmm(f"y ~ {terms}"), data, reml=True)
        theirs = terms.replace("(1|g)", 's(g, bs="re")')
        fitting = f'gam(y ~ {theirs}, data=d, method="REML")'
        script = f"p <- predict({fitting}, se.fit=TRUE); cat(p$fit, p$se.fit)"
        values, se = in_r(script, data, "mgcv").reshape(2, -1)
        rows.append([terms, abs((fit.predict() - values) / se).max()])
    table = pd.DataFrame(rows).groupby(0)[1].agg(["size", "max"])
    show("Against gam", ["", "data sets", "the worst fitted value, SEs"], list(table.itertuples()))


def drawn() -> None:
    rows = []
    for make in long_run.on_a_pedigree, long_run.on_a_field:
        for family in "binomial", "poisson":
            study = make(family)
            fit = mc.fit(study.model, study.data)
            ours, mcse = (np.array([*own.values()]) for own in (fit.params, fit.mcse))
            exact, laplace = study.maximum(ours, DRAWS, steps=2), study.maximum(ours, 0, steps=8)
            errors = (abs(own - exact.params) / exact.se for own in (ours, laplace.params))
            in_mcse, logliks = abs(ours - exact.params) / mcse, np.r_[fit.loglik, laplace.loglik]
            figures = *map(max, errors), max(in_mcse), *(logliks - exact.loglik)
            rows.append([f"{make.__name__[5:]}, {family}", *figures])
    headings = ["", "the worst estimate, SEs", "Laplace's", "ours in MCSEs", "loglik", "Laplace's"]
    show(f"Against {DRAWS:,} importance draws", headings, rows)


def _one_series(model: object, family: str, truth: tuple[float, ...], seed: int) -> dict:
    data, began = filtering.simulated(seed, family, *truth), time.perf_counter()
    fit = mc.fit(model, data, progress=False)
    found = {"status": str(fit.status), "seconds": time.perf_counter() - began}
    ours, se, mcse = (np.array([*own.values()]) for own in (fit.params, fit.se, fit.mcse))
    if fit.status == "converged" and abs(ours[-1]) < SMOOTHEST:
        step, exact_se = filtering.newton_step(data, family, ours)
        found |= {"error": max(abs(step) / se), "of the SE": max(abs(se / exact_se - 1))}
        found["covered"] = np.mean(abs(step) < 1.96 * mcse)
    return found


def series() -> None:
    rows = []
    for family, response in ("poisson", "y"), ("binomial", "cbind(y, 4 - y)"):
        model = mc.glmm(f"{response} ~ x + (1|g) + ar1(t|g)", family)
        for name, truth in SERIES.items():
            fits = pd.DataFrame(_one_series(model, family, truth, seed) for seed in range(SEEDS))
            statuses = ", ".join(
                f"{n} {status}" for status, n in fits.status.value_counts().items()
            )
            errors = fits.error.max(), fits["of the SE"].max(), fits.covered.mean()
            times = fits.seconds.median(), fits.seconds.max()
            rows.append([f"{family}, {name}", statuses, *errors, *times])
    headings = ["", "", "worst error, SEs", "worst SE", "within 1.96 MCSE", "median, s", "most, s"]
    show("Against a forward filter", headings, rows, left=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("normal", "nlme", "mgcv", "drawn", "series"):
        globals()[name]()
