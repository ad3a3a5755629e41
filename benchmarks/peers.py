"""Binary mixed models by this package and by its peers.

Each function fits a list of data sets, `calls` times over. Its result has a row for each data set:
the coefficients of `columns`, then the SD of each of `groupings`.
"""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measure import Measured, peer, run_r, timed


class Task(NamedTuple):
    sets: list[dict[str, np.ndarray]]  # each has `y`
    columns: list[str]  # an intercept is a column of ones
    groupings: list[str]
    calls: int = 2

    @property
    def formula(self) -> str:
        return "y ~ 0 + " + " + ".join([*self.columns, *(f"(1|{g})" for g in self.groupings)])


def mcem_jax(task: Task, precision: float = 0.01) -> Measured:
    import mcem_jax as mc

    model = mc.glmm(task.formula, "binomial")
    fits = (
        mc.fit(model, data, precision=precision) for _ in range(task.calls) for data in task.sets
    )
    return timed(
        lambda: np.array([list(next(fits).params.values()) for _ in task.sets]), task.calls
    )


def rust_glmm(task: Task) -> Measured:
    glmm, nodes = peer("glmm"), 7 if len(task.groupings) == 1 else 1
    sets = [
        {k: v.astype(str if k in task.groupings else float) for k, v in d.items()}
        for d in task.sets
    ]

    def one(data: Any) -> list[float]:
        fit = glmm.fit(data, task.formula, family="binomial", nagq=nodes, anova_test="Wald")
        variances = {
            group[0]: block[0] for group, block in zip(fit.re_groups, fit.varcorr, strict=True)
        }
        return [*fit.beta, *np.sqrt([variances[g] for g in task.groupings])]

    return timed(lambda: np.array([one(data) for data in sets]), task.calls)


def gpboost(task: Task) -> Measured:
    package = peer("gpboost")

    def one(data: Any) -> list[float]:
        large = len(task.groupings) > 1 and len(data["y"]) > 2000
        model = package.GPModel(
            group_data=np.column_stack([data[g] for g in task.groupings]),
            likelihood="bernoulli_logit",
            matrix_inversion_method="iterative" if large else "cholesky",
        )
        model.fit(y=1.0 * data["y"], X=np.column_stack([data[c] for c in task.columns]))
        return [*np.array(model.get_coef())[0], *np.sqrt(np.array(model.get_cov_pars())[0])]

    return timed(lambda: np.array([one(data) for data in task.sets]), task.calls)


_R = """
all <- read.csv("{file}"); sets <- split(all, all$set); seconds <- c()
one <- function(d) {{
  f <- suppressMessages(suppressWarnings({call}))
  c({fixed}, sapply(c({groupings}), function(g) sqrt({variances}[[g]][1])))
}}
for (i in 1:{calls}) seconds <- c(seconds, system.time(r <- sapply(sets, one))[["elapsed"]])
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat("[[", paste(seconds, collapse = ","), "],", peak / 1024, ",[", paste(r, collapse = ","), "]]")
"""


def _in_r(task: Task, package: str, call: str, fixed: str, variances: str) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "sets.csv"
        pd.concat(pd.DataFrame(d).assign(set=i) for i, d in enumerate(task.sets)).to_csv(file)
        groupings = ", ".join(map(repr, task.groupings))
        parts = {"call": call, "fixed": fixed, "variances": variances}
        script = _R.format(file=file, groupings=groupings, calls=task.calls, **parts)
        output = run_r(script, package)
    seconds, peak, values = json.loads(output)
    return Measured(seconds, peak, np.reshape(values, (len(task.sets), -1)))


def lme4(task: Task) -> Measured:
    nodes = 25 if len(task.groupings) == 1 else 1
    control = 'glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)'
    call = f"glmer({task.formula}, d, binomial, nAGQ = {nodes}, control = {control})"
    return _in_r(task, "lme4", call, "fixef(f)", "VarCorr(f)")


def glmmtmb(task: Task) -> Measured:
    call = f"glmmTMB({task.formula}, d, binomial)"
    return _in_r(task, "glmmTMB", call, "fixef(f)$cond", "VarCorr(f)$cond")


def crossed_data(rows: int, levels: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Two crossed groupings with SDs 1.5 and 1."""
    random = np.random.default_rng(seed)
    (a, b), x = random.integers(levels, size=(2, rows)), random.normal(size=rows)
    eta = 0.2 + 0.5 * x + 1.5 * random.normal(size=levels)[a] + random.normal(size=levels)[b]
    return {"y": 1 * (random.logistic(size=rows) < eta), "one": x**0, "x": x, "a": a, "b": b}
